"""The error and the beam time to expect of a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.response import ios_response

from .bumps import BUMPS
from .design import KNOWN_TO, Design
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
_STEERING_STEPS = 3.5
# Without steering, gains that are off by some 6 % add this to the error of known offsets.
ERROR_FROM_AFAR = 0.06 * KNOWN_TO / math.sqrt(3)
_TYPICAL_JITTER = 0.6e-6  # m rms at the BPMs of a ring, from kicks in all its quadrupoles
# The computing for one fit of n parameters to m readings takes about n²·(n + m) of these.
_SECONDS_PER_OPERATION = 6e-10  # on 2 cores of a first-generation EPYC
_SECTION, _LARGEST_SECTION = 58, 75  # BPMs: a larger machine is fitted in sections
_BPMS_PER_SECTION = 40  # without those that it shares with its neighbours


class Forecast(NamedTuple):
    error: list[float]  # rms, in each plane
    seconds: float  # of beam time, without computing
    fitted_points: Sequence[int]  # how many each fit after a pass has
    sides: tuple[int, ...] = (1, -1)
    averages: int = 1


def with_forecast(
    machine: Machine, design: Design, forecast: Callable[[Machine, Design], Forecast]
) -> Design:
    """Return the design with the error and the time to expect on a beam with typical jitter."""
    expected = forecast(machine, _with_typical_jitter(machine, design))
    computing = computing_time(machine, design, expected.fitted_points)
    return replace(
        design, expected_error=expected.error, beam_time=expected.seconds, computing_time=computing
    )


def computing_time(machine: Machine, design: Design, fitted_points: Sequence[int]) -> float:
    """Return roughly how long the machine waits for the fits, with the steering between them."""
    bpms, lattice = len(machine.bpms), machine.lattice
    focusing = np.count_nonzero(np.any([lattice.column(k) for k in ("k1", "k2", "k3")], axis=0))
    parameters = 5 * len(design.members) + 2 * focusing + machine.is_rf.size + 4 * bpms
    sections, size = (1, bpms) if bpms <= _LARGEST_SECTION else (bpms / _BPMS_PER_SECTION, _SECTION)
    count = parameters * size / bpms
    operations = sum(count**2 * (count + 2 * size * points) for points in fitted_points)
    return float(_SECONDS_PER_OPERATION * sections * operations)


def _with_typical_jitter(machine: Machine, design: Design) -> Design:
    """Return the design with each group's error per noise as a ring's jitter would raise it.

    Jitter is made of the same kicks that a modulated magnet gives, so many BPMs do not average it
    away. A line's comes from its start, and they do.
    """
    if not machine.is_ring or design.first_turn:
        return design
    lattice, factors = machine.lattice, []
    kicks = optics_of(machine).response(
        lattice.sites(machine.bpms), np.flatnonzero(lattice.column("k1"))
    )
    size = _TYPICAL_JITTER / design.expected_noise / rms(np.linalg.norm(kicks, axis=2))
    kicks = kicks * size[:, None, None]
    weights = np.linalg.inv(np.eye(len(machine.bpms)) + kicks @ kicks.swapaxes(1, 2))
    for group in design.groups:
        shifts = ios_response(machine, design.shares(group), design.sides)
        moving, still = (
            np.trace(np.linalg.pinv(normal, hermitian=True), axis1=1, axis2=2)
            for normal in shifts.swapaxes(1, 2) @ np.array([weights @ shifts, shifts])
        )
        factors.append(np.sqrt(np.divide(moving, still, out=np.ones(2), where=still > 0)))
    return replace(design, error_per_noise=np.multiply(design.error_per_noise, factors).tolist())


def white_error(design: Design, plan: Pass) -> Array:
    """Of one pass, in rms over its magnets, if the BPMs' noise is all."""
    groups = design.group_of[design.paired & np.isin(design.group_of, plan.groups)]
    sides = np.array([len(plan.sides_of(group)) for group in groups])
    unit = rms(np.array(design.error_per_noise)[groups] / sides[:, None], 0)
    return unit * design.expected_noise / math.sqrt(plan.averages)


def error_of_readings(design: Design, sides: tuple[int, ...], count: float) -> Array:
    """The same for all groups, with so many readings at each point."""
    return white_error(design, Pass(tuple(design.groups), sides, 1)) / math.sqrt(count)


def starting_time(machine: Machine, design: Design) -> float:
    """Return the time that the starting orbit takes to read."""
    return first_averages(machine, design) * machine.timing.orbit_read_s


def steering_time(machine: Machine, design: Design) -> float:
    return _STEERING_STEPS * corrector_step(machine) * len(design.stages)


def stepped(
    machine: Machine, design: Design, error_of: Callable[[Design, Pass], Array] = white_error
) -> Forecast:
    """For each stage a quick pass, steering, and the quickest way on to the wanted precision."""
    sweeps = len(BUMPS) if design.order > 1 else 1

    def time_of(plan: Pass) -> float:
        return sweeps * (plan.seconds(machine) + corrector_step(machine))

    points = len(design.groups) * len(design.sides) + 1
    seconds = starting_time(machine, design)
    seconds += machine.moves.precycles * points * magnet_move(machine)
    errors, plans, fitted_points = [], [], list[int]()
    for stage in map(tuple, design.stages):
        options = []
        for sides, count in product(design.possible_sides, averages_for(machine, design)):
            error = error_of(design, plan := confirming_pass(design, stage, sides, count))
            for repeats in range(1, MOST_REPEATS + 1):
                left = error / math.sqrt(repeats)
                shortfall = max(left.max() / design.precision, 1)
                options.append((shortfall, repeats * time_of(plan), plan, left, repeats))
        _, time, plan, left, repeats = min(options, key=lambda option: option[:2])
        quick, members = Pass(stage, design.possible_sides[0], 1), np.isin(design.group_of, stage)
        seconds += time + time_of(quick)
        if members.sum() == 1:  # no crosstalk spoils the quick pass; half of it goes on the gain
            left = left / np.sqrt(1 + (left / (error_of(design, quick) + 1e-300)) ** 2 / 2)
        errors += [left] * int((design.paired & members).sum())
        plans.append(plan)
        passes = [quick, *[plan] * repeats]
        fitted_points += accumulate(sweeps * (len(each.points) + 1) for each in passes)
    longest = max(plans, key=lambda plan: (len(plan.sides), plan.averages))
    return Forecast(
        rms(np.array(errors), 0).tolist(),
        _SETBACKS * seconds,
        fitted_points,
        longest.sides,
        longest.averages,
    )
