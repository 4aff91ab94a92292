"""Parallel beam-based alignment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.core.planner import check_counts
from pbba_bluesky.core.progress import Progress
from pbba_bluesky.core.result import earlier_centres
from pbba_bluesky.devices import Rig

from .experiment import Experiment
from .faults import give_up_diverging, leave_out_unreachable
from .guard import run_guarded
from .passes import measure_pass, steer
from .preparation import Request
from .recording import Plan
from .sampling import take_baseline

MAX_ITERATIONS = 8


def align(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    averages: int | None = None,
    iterations: int | None = None,
    repeats: int = 0,
    keep_orbit: bool = False,
    calibration: Any = None,
    response: str | None = None,
    resume: str | None = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Find the offsets of all BPMs that have a chosen magnet beside them.

    Parameters
    ----------
    rig
        The machine's devices.
    magnets
        Globs of quadrupoles, sextupoles or octupoles. By default, every quadrupole with a BPM.
    averages
        Readings per point. By default, as many as the wanted precision needs.
    iterations
        Run exactly this many, in place of stopping when the residual is noise.
    repeats
        Measure this many more times at the end (0, or at least 2), for error bars from scatter.
    keep_orbit
        Leave the beam steered through the centres, if the run ends well.
    calibration
        Gains to start from: an orbit response table, the uid of a `measure_orbit_response` run,
        or what `calibrate` gave.
    response
        The uid of a `measure_ios_response` run, to use in place of the model's optics.
    resume
        The uid of an earlier run. Its `ok` offsets are taken over, except for `magnets`.
    yes
        Do not ask before the first write to a live machine.
    md
        Metadata for the start document.
    **planning
        The options of `plan_alignment`, such as `groups`, `pattern` and `precision_um`.
    """
    check_counts(averages=averages, iterations=iterations)
    check_counts(2, repeats=repeats or None)
    request = Request(
        "align",
        "pbba",
        {"magnets": magnets, **planning},
        {"averages": averages, "iterations": iterations},
        calibration,
        response,
        resume,
        repeats,
        keep_orbit,
    )

    def method(run: Experiment) -> Plan[None]:
        for stage in run.design.stages:
            guess = earlier_centres(run.estimator, run.setup)
            yield from begin_stage(run, stage, guess)
            yield from converge(run, stage, guess, averages, iterations)
            if keep_orbit:
                yield from steer(run, stage, _or(run.estimator.centres.value, guess), 0.0)

    return (yield from run_guarded(rig, request, method, yes, md))


def align_group(
    rig: Rig, magnets: str | Sequence[str], *, md: dict[str, Any] | None = None, **options: Any
) -> Plan[str]:
    """Align these magnets as one group, as in the paper. The options are those of `align`."""
    md = {"plan_name": "align_group", **(md or {})}
    return (yield from align(rig, groups=[magnets], md=md, **options))


def converge(
    run: Experiment,
    stage: list[int],
    guess: Array,
    averages: int | None = None,
    iterations: int | None = None,
) -> Plan[None]:
    """Huang's method: measure each group's shift, solve, steer, until the residual is noise."""
    progress = Progress(run.estimator, stage, averages)
    targets = guess
    for remaining in reversed(range(iterations or MAX_ITERATIONS)):
        if not progress.members.any():
            return
        yield from measure_pass(run, stage, targets, progress.averages)
        yield from report_iteration(run, progress)
        if not remaining or (progress.converged and not iterations):
            break
        if progress.growth >= 2:
            yield from give_up_diverging(run, progress.members)
            return
        targets = _or(progress.targets, guess)
        yield from leave_out_unreachable(run, stage, targets)
        if run.design.order == 1:
            yield from steer(run, stage, targets, progress.tolerance)
    for _ in range(run.setup.repeats):
        yield from measure_pass(run, stage, targets, int(np.nanmax(progress.passes[-1].count)))
        yield from report_iteration(run, progress)


def begin_stage(run: Experiment, stage: list[int], guess: Array) -> Plan[None]:
    """Undo the steering for the stage before, and go to whatever centres are already known."""
    if run.kicks.any():
        yield from take_baseline(run, 0 * run.kicks, 1)
    if run.design.order == 1:
        yield from steer(run, stage, guess, run.design.precision)


def report_iteration(run: Experiment, progress: Progress) -> Plan[None]:
    """Record a line on the pass just made."""
    if not progress.passes:
        return
    latest, members = progress.passes[-1], progress.members
    figures = {
        "ios": run.estimator.rms_shift(run.iteration),
        "residual": rms(latest.residual[:, members]),
        "error": rms(run.estimator.centres.error[:, members]),
    }
    yield from run.iterations.emit(
        number=run.iteration,
        stage=run.design.stages.index(progress.stage) + 1,
        stages=len(run.design.stages),
        time_used=run.rig.now() - run.began,
        **{f"{name}_{p}": value for name, both in figures.items() for p, value in zip("xy", both)},
    )


def _or(values: Array, fallback: Array) -> Array:
    return np.where(np.isfinite(values), values, fallback)
