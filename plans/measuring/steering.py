"""Putting the beam on its targets in the magnets, or as near as the limits allow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.devices.orbit_watch import ALARM, TAKEN_BACK
from pbba_bluesky.estimation.parameters import REPEATABILITY
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.estimation.status import Cause

from ..recording import Plan, T
from ..safety.following import LIKELY_CAUSES, UnexplainedOrbit
from .computing import compute
from .fitting import fit_after_pass, fit_after_step, update_gains
from .leaving_out import leave_out_magnets
from .points import go_to, take_baseline
from .run import Run

_MOST_STEPS = 12
_MOST_HALVINGS = 8  # of the way to a target that is out of reach
_WORSE, _NO_BETTER = 1.3, 0.7  # the distance from the targets after a step, over that before it
_CLEAR = 20  # times the noise: a distance that is surely real
_LEAST_DAMPING = 0.2


@dataclass(frozen=True, eq=False)
class _Step:
    """One move of the correctors towards some targets."""

    kicks: Array  # the settings to write
    is_whole: bool  # whether they go all the way, or are cut to what earlier steps have proven
    members: Array  # a mask of those that are steered
    targets: Array  # where the beam gets to in them, once a step is whole
    is_routine: bool  # whether earlier steps have proven it so well that it need not be waited for
    load_before: float  # the orbit over its limit


def steer(
    run: Run,
    stage: list[int],
    aim: Array | Callable[[], Array],
    tolerance: float,
    skip_settling: bool = False,
    is_final: bool = False,
) -> Plan[None]:
    """Put the beam on its targets in the stage's magnets, to within an rms `tolerance`.

    A step that misses teaches the fit, so a wrong gain costs a short corrector move and no pass.
    Steps that make things worse are halved, and the third ends the run.

    Parameters
    ----------
    aim
        The targets, as planes by members; or a function that gives them, so as to follow the fit.
    skip_settling
        Do not wait for a step that goes all the way on proven gains. The caller measures while it
        settles, and takes the baseline afterwards.
    is_final
        No later pass can mend what a quick fit gets wrong, so make each fit a full one.
    """
    limits, damping, distance_before = run.corrector_limits, 1.0, np.full(2, np.inf)
    for number in range(_MOST_STEPS):
        targets = aim() if callable(aim) else aim
        step = yield from _from_baseline(run, partial(_next_step, run, stage, targets, damping))
        if step is None:
            return
        epoch, kicks, kicks_before = run.epoch, step.kicks, run.kicks
        if skip_settling and step.is_routine and not run.has_skipped_settling:
            if (yield from go_to(run, Label(), kicks, settle=False)):
                run.skip_corrector_settling()
                return
            kicks = run.kicks
        yield from take_baseline(run, kicks, run.steering_averages)
        if limits.orbit_load > max(ALARM, step.load_before):  # no room is left to measure there
            limits.note_surprise()
            yield from run.recording.note(TAKEN_BACK)
            yield from take_baseline(run, kicks_before, run.steering_averages)
            return
        distance = yield from compute(run, partial(_distance_from_targets, run, step))
        noise = limits.noise / run.steering_averages**0.5
        if step.is_whole and (distance <= max(tolerance, 2 * noise)).all():
            return
        clearly_worse = np.maximum(_WORSE * distance_before, _CLEAR * noise + tolerance + MICRO)
        is_settled = (distance <= tolerance) | (distance > _NO_BETTER * distance_before)
        if (distance > clearly_worse).any():
            damping = _halved(damping)
        elif step.is_whole and is_settled.all():
            return
        yield from fit_after_pass(run) if is_final else fit_after_step(run)
        # A first step has large kicks that nearly cancel, and may well leave a larger wave.
        is_comparable = number and step.is_whole and run.epoch == epoch
        distance_before = distance if is_comparable else np.full(2, np.inf)


def walk(run: Run, kicks: Array, averages: int) -> Plan[None]:
    """Go to corrector settings in safe steps, without aiming at any position."""

    def next_step() -> tuple[Array, bool]:
        change = np.where(run.log.correctors_out, 0, kicks - run.log.baseline.kicks)
        return run.corrector_limits.cut(change, run.tune_model)

    for _ in range(_MOST_STEPS):
        settings, is_whole = yield from _from_baseline(run, next_step)
        yield from take_baseline(run, settings, averages if is_whole else 1)
        if is_whole:
            return
        yield from update_gains(run)


def is_within_reach(run: Run, stage: list[int], targets: Array) -> bool:
    """Return whether the limits let the beam get well near to all the stage's targets at once."""
    if not (members := _steerable(run, stage, targets)).any():
        return True
    return bool(np.abs(_out_of_reach(run, targets, members)).max() <= _near_enough(run) / 2)


def leave_out_unreachable(run: Run, stage: list[int], targets: Array) -> Plan[None]:
    """Give up the fewest magnets, so that the beam can get near enough to the others' centres.

    A centre is known only once its supply's gain is, so until then its magnet stays.
    """
    if run.design.modes or run.design.order > 1:
        return
    while (members := _steerable(run, stage, targets) & ~run.modulation_limits.unproven).any():
        beyond = yield from compute(run, partial(_out_of_reach, run, targets, members))
        beyond = (np.abs(beyond) - 2 * run.fit.error_of("centre")).max(axis=0)
        if beyond.max() <= _near_enough(run):
            return
        yield from leave_out_magnets(run, int(beyond.argmax()), Cause.STEERING_PAST_LIMITS)


def _from_baseline(run: Run, size_step: Callable[[], T]) -> Plan[T]:
    """Size a step from a baseline since which no pause or loss of beam can have moved the orbit."""
    while True:
        if run.log.baseline.epoch != run.epoch:
            yield from take_baseline(run, run.kicks, run.steering_averages)
        step = yield from compute(run, size_step)
        if run.log.baseline.epoch == run.epoch:
            return step


def _next_step(run: Run, stage: list[int], targets: Array, damping: float) -> _Step | None:
    """Return the step to make; None if there is nothing to steer, or no safe step."""
    if not (members := _steerable(run, stage, targets)).any():
        return None
    change, reached = _within_reach(run, targets, members)
    kicks, is_whole = run.corrector_limits.cut(damping * change, run.tune_model)
    if not is_whole and (kicks == run.kicks).all():
        return None
    is_routine = is_whole and run.corrector_limits.is_routine(kicks)
    return _Step(kicks, is_whole, members, reached, is_routine, run.corrector_limits.orbit_load)


def _distance_from_targets(run: Run, step: _Step) -> Array:
    """Return the beam's rms distance from a step's targets, in each plane."""
    return rms((step.targets - run.fit.position(run.log.baseline))[:, step.members])


def _halved(damping: float) -> float:
    """Return the damping for after a step that made things worse, or end the run."""
    if damping / 2 < _LEAST_DAMPING:
        raise UnexplainedOrbit(
            f"Steering takes the beam away from its targets. {LIKELY_CAUSES} If the optics "
            "are in doubt, use a measured response."
        )
    return damping / 2


def _steerable(run: Run, stage: list[int], targets: Array) -> Array:
    """Return a mask of the stage's magnets that are still in use and have a target."""
    return run.design.in_stage(stage) & ~run.log.magnets_out & np.isfinite(targets).all(axis=0)


def _out_of_reach(run: Run, targets: Array, members: Array) -> Array:
    """Return the part of the way to the targets that the limits do not allow."""
    error = targets - run.fit.position(run.log.baseline)
    return run.corrector_limits.towards(error, members, ~run.log.correctors_out, run.tune_model)[1]


def _within_reach(run: Run, targets: Array, members: Array) -> tuple[Array, Array]:
    """Return the change of settings towards the targets, and where it puts the beam.

    A target that is far out of reach is approached only in part, so that it does not drag the beam
    off the others.
    """
    position = run.fit.position(run.log.baseline)
    error = targets - position
    for _ in range(_MOST_HALVINGS):
        change, beyond = run.corrector_limits.towards(
            error, members, ~run.log.correctors_out, run.tune_model
        )
        reached, worst = position + error - beyond, np.abs(beyond).max()
        if worst <= _near_enough(run) or run.design.modes:
            break
        error = np.where(np.abs(beyond) > worst / 2, error / 2, error)
    return change, reached


def _near_enough(run: Run) -> float:
    """Return the distance from which a centre can still be found to the wanted precision."""
    return run.design.precision / REPEATABILITY
