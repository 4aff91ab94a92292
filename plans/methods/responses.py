"""Measuring responses, for when the model or the calibrations cannot be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.readings import IOS_RESPONSE, ORBIT_RESPONSE
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.planning.planner import check_counts, check_positive

from ..guard import run_guarded
from ..measuring.iteration import quick_pass
from ..measuring.passes import measure_pass
from ..measuring.points import take_baseline
from ..measuring.run import Run
from ..measuring.setup import Request
from ..measuring.steering import walk
from ..recording import Plan
from .record import Method

_IOS = Method("ios_response", "IOS response", highest_order=1, outcome=IOS_RESPONSE)
_ORBIT = Method("orbit_response", "Orbit response", outcome=ORBIT_RESPONSE, modulates=False)


def measure_ios_response(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    knobs: str = "combined",
    step_um: float = 150.0,
    averages: int = 4,
    calibration: Any = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Measure how orbit and induced shift answer to steering; then use `align(response=uid)`.

    Parameters
    ----------
    knobs
        "combined" turns one knob per magnet, made from the SVD of the model's response at the
        magnets; "correctors" moves each corrector alone. Both planes are turned at once.
    step_um
        How far a knob should move the beam.

    The other options are as for `align`.
    """
    check_counts(averages=averages)
    check_positive(step_um=step_um)
    if knobs not in ("combined", "correctors"):
        raise InputError(f"knobs is {knobs!r}. Use 'combined' or 'correctors'.")
    arguments = {"knobs": knobs, "step_um": step_um, "averages": averages}

    def passes_per_stage(run: Run) -> float:
        if knobs == "combined":
            return 1 + len(run.design.members) / len(run.design.stages)
        return 1 + max(map(len, run.rig.machine.correctors))

    request = Request(
        "measure_ios_response",
        _IOS,
        {"magnets": magnets, **planning},
        arguments,
        calibration,
        passes_per_stage=passes_per_stage,
    )

    def method(run: Run) -> Plan[None]:
        for stage in run.design.stages:
            if knobs == "combined":
                members = run.design.in_stage(stage)
                turns = (
                    run.corrector_limits.matrix(members, ~run.log.correctors_out)[..., members]
                    * step_um
                    * MICRO
                )
            else:
                sizes = _single_kicks(run, step_um * MICRO)
                turns = (sizes[..., None] * np.eye(sizes.shape[1]))[..., sizes.any(axis=0)]
            for kicks in (0 * run.kicks, *turns.transpose(2, 0, 1)):
                yield from walk(run, kicks / run.fit.model.expected("corrector_gain"), averages)
                yield from measure_pass(run, quick_pass(run, stage, averages), kicks, "knob")

    return (yield from run_guarded(rig, request, method, yes, md))


def measure_orbit_response(
    rig: Rig,
    *,
    step_um: float = 150.0,
    averages: int = 1,
    yes: bool = False,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Move each corrector to both sides in turn, and measure the orbit's response.

    Use the run as `align(calibration=uid)`. Its outputs include `orbit_response.csv`.

    Parameters
    ----------
    step_um
        The most that one corrector should move the orbit.

    The other options are as for `align`.
    """
    check_counts(averages=averages)
    check_positive(step_um=step_um)
    arguments = {"step_um": step_um, "averages": averages}
    request = Request("measure_orbit_response", _ORBIT, {}, arguments)

    def method(run: Run) -> Plan[None]:
        sizes = _single_kicks(run, step_um * MICRO)
        for place in map(tuple, np.argwhere(sizes)):
            kicks = np.zeros_like(sizes)
            kicks[place] = sizes[place]
            epochs = (0, 1)
            while epochs[0] != epochs[1] and not run.log.correctors_out[place]:
                plus = yield from take_baseline(run, kicks, averages, "knob")
                minus = yield from take_baseline(run, -kicks, averages, "knob")
                epochs = plus.epoch, minus.epoch

    return (yield from run_guarded(rig, request, method, yes, md))


def _single_kicks(run: Run, orbit: float) -> Array:
    """For each corrector, the kick that moves the orbit this far at most, to either side."""
    reach = np.abs(run.fit.model.steering.at_bpms).max(axis=1)
    orbit = min(orbit, run.corrector_limits.orbit_limit / 10)
    room = np.abs(run.corrector_limits.ranges).min(axis=0)
    usable = (reach > 0) & ~run.log.correctors_out & ~run.rig.machine.is_rf
    return np.where(usable, np.minimum(orbit / np.where(usable, reach, 1), room), 0)
