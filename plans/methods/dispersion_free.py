"""Dispersion-free steering of a line, after T. Raubenheimer and R. Ruth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.readings import TRAJECTORY
from pbba_bluesky.estimation.trajectory import best_change
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.planner import check_counts, check_positive
from pbba_bluesky.planning.scaling import scaled_alike
from pbba_bluesky.planning.timing import Pass, averages_for

from ..announcing import USUAL_PASSES, announce_passes
from ..guard import run_guarded
from ..measuring.computing import compute
from ..measuring.fitting import fit_after_pass
from ..measuring.passes import measure_pass
from ..measuring.run import Run
from ..measuring.setup import Request
from ..measuring.steering import walk
from ..recording import Plan
from ..safety.following import LIKELY_CAUSES
from .record import Method, Task

_MOST_ITERATIONS = 6
_WORTHWHILE = 0.8  # steering must be expected to cut the shift to this part, in one plane
_FIRST_AVERAGES = 4
_NOISE_PART = 0.03  # of the first shift: the noise to which later ones are averaged
_WORSE = 1.5  # a shift that grows by this factor is not under control


def steer_dispersion_free(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    modulation: float | None = None,
    correctors: str | Sequence[str] | None = None,
    bpm_error_um: float = 100.0,
    averages: int | None = None,
    iterations: int | None = None,
    keep_orbit: bool = False,
    calibration: Any = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Find the trajectory of a line that moves least when all its quadrupoles are scaled alike.

    Scaling them stands for a change of energy. The shift that it makes is minimised together with
    the BPMs' readings. The result is a trajectory and its corrector changes, and no offsets.

    Parameters
    ----------
    magnets
        Globs of the quadrupoles to scale. By default, all.
    modulation
        Their relative change, to either side. By default, the largest that is safe.
    correctors
        Globs of the only correctors to use.
    bpm_error_um
        How well the BPMs' offsets are known. The smaller it is, the nearer their readings stay to
        zero, and the more shift is left.
    averages
        Readings per point. By default, as many as the noise and the jitter call for.
    iterations
        Steer exactly this often, in place of stopping once more would not help.
    keep_orbit
        Leave the correctors on the trajectory found, if the run's result is `ok`.

    The other options are as for `align`.
    """
    check_counts(averages=averages, iterations=iterations)
    check_positive(modulation=modulation, bpm_error_um=bpm_error_um)
    planning = {"magnets": magnets, "modulation": modulation, "correctors": correctors}
    arguments = {"bpm_error_um": bpm_error_um, "averages": averages, "iterations": iterations}
    request = Request(
        "steer_dispersion_free",
        _METHOD,
        planning,
        arguments,
        calibration,
        keep_orbit=keep_orbit,
        passes_per_stage=lambda run: (iterations or 2) + 1,
    )

    def method(run: Run) -> Plan[None]:
        first, count = None, averages or _FIRST_AVERAGES
        most_steps = iterations or _MOST_ITERATIONS
        for steps in range(most_steps + 1):
            yield from measure_pass(run, Pass((0,), run.design.sides, count), run.kicks)
            if not run.has_magnets(0):
                raise MachineError("No quadrupole is left to scale.")
            yield from fit_after_pass(run)
            kicks, (now, expected) = yield from compute(
                run, lambda: best_change(run.fit, ~run.log.correctors_out, bpm_error_um * MICRO)
            )
            first = now if first is None else first
            noise = run.corrector_limits.noise * math.sqrt(2 / count)  # with the launch's jitter
            can_gain = (np.hypot(expected, noise) < _WORTHWHILE * now).any()
            is_last = steps == most_steps or not (iterations or can_gain)
            # The first step is made before the correctors' gains are fitted. Their errors can
            # leave more shift than there was, which the second step then takes away.
            has_grown = np.hypot(*now) > _WORSE * np.hypot(*first) + noise
            if has_grown and (steps > 1 or is_last):
                raise MachineError("The shift grows with the steering. " + LIKELY_CAUSES)
            if is_last:
                return
            needed = math.ceil(count * (noise / (_NOISE_PART * first.min())) ** 2)
            count = averages or max(count, min(needed, averages_for(rig.machine, run.design)[-1]))
            passes = iterations - steps if iterations else max(USUAL_PASSES - steps, 1)
            announce_passes(run, [Pass((0,), run.design.sides, count)] * passes)
            settings = run.kicks + kicks / run.corrector_limits.gains
            yield from walk(run, settings, math.ceil(count / 2))

    return (yield from run_guarded(rig, request, method, yes, md))


def _check_needs(machine: Machine, task: Task) -> None:
    if machine.is_ring:
        raise InputError(
            f"Dispersion-free steering is for a line, and {machine.name} is a ring: scaling all "
            "its quadrupoles would move its tunes. Use align."
        )


_METHOD = Method(
    "dispersion-free",
    "Dispersion-free steering",
    highest_order=1,
    check_needs=_check_needs,
    make_design=scaled_alike,
    outcome=TRAJECTORY,
)
