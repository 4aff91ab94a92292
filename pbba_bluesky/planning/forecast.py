"""The error and the beam time to expect of a design."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.machines.description import Machine

from .bumps import BUMPS
from .design import Design
from .timing import (
    MOST_REPEATS,
    Pass,
    averages_for,
    confirming_pass,
    corrector_step,
    first_averages,
    magnet_move,
)

_SETBACKS = 1.12  # on the time: steering takes a few steps, and some runs need another pass


class Forecast(NamedTuple):
    error: list[float]  # rms, in each plane
    seconds: float
    sides: tuple[int, ...] = (1, -1)
    averages: int = 1


def white_error(design: Design, plan: Pass) -> Array:
    """Of one pass, in rms over its magnets, if the BPMs' noise is all."""
    groups = design.group_of[design.paired & np.isin(design.group_of, plan.groups)]
    unit = rms(np.array(design.error_per_noise)[groups], 0)
    return unit * design.expected_noise / len(plan.sides) / math.sqrt(plan.averages)


def stepped(
    machine: Machine, design: Design, error_of: Callable[[Design, Pass], Array] = white_error
) -> Forecast:
    """For each stage a quick pass, steering, and the quickest way on to the wanted precision."""
    sweeps = len(BUMPS) if design.order > 1 else 1

    def time_of(plan: Pass) -> float:
        return sweeps * (plan.seconds(machine) + corrector_step(machine))

    points = len(design.groups) * len(design.sides) + 1
    seconds = first_averages(machine, design) * machine.timing.orbit_read_s
    seconds += machine.moves.precycles * points * magnet_move(machine)
    errors, plans = [], []
    for stage in map(tuple, design.stages):
        options = []
        for sides, count in product(design.possible_sides, averages_for(machine, design)):
            error = error_of(design, plan := confirming_pass(design, stage, sides, count))
            for repeats in range(1, MOST_REPEATS + 1):
                left = error / math.sqrt(repeats)
                shortfall = max(left.max() / design.precision, 1)
                options.append((shortfall, repeats * time_of(plan), plan, left))
        _, time, plan, left = min(options, key=lambda option: option[:2])
        quick, members = Pass(stage, design.possible_sides[0], 1), np.isin(design.group_of, stage)
        seconds += time + time_of(quick)
        if members.sum() == 1:  # no crosstalk spoils the quick pass; half of it goes on the gain
            left = left / np.sqrt(1 + (left / (error_of(design, quick) + 1e-300)) ** 2 / 2)
        errors += [left] * int((design.paired & members).sum())
        plans.append(plan)
    longest = max(plans, key=lambda plan: (len(plan.sides), plan.averages))
    return Forecast(
        rms(np.array(errors), 0).tolist(), _SETBACKS * seconds, longest.sides, longest.averages
    )
