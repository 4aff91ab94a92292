"""Putting the beam on its targets in the magnets, or as near as the limits allow."""

from collections.abc import Callable

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.devices.orbit_watch import ALARM, TAKEN_BACK
from pbba_bluesky.estimation.parameters import REPEATABILITY
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import MachineError

from ..recording import Plan
from ..safety.following import LIKELY_CAUSES
from .leaving_out import leave_out_magnets, refit
from .points import go_to, take_baseline
from .run import Run

_MOST_STEPS = 12
_MOST_HALVINGS = 8  # of the way to a target that is out of reach
_WORSE, _NO_BETTER = 1.3, 0.7  # the distance from the targets after a step, over that before it
_CLEAR = 20  # times the noise: a distance that is surely real
_LEAST_DAMPING = 0.2
OUT_OF_REACH = "cannot be steered within the limits on kicks, orbit, tunes and energy"


def steer(
    run: Run,
    stage: list[int],
    aim: Array | Callable[[], Array],
    tolerance: float,
    hurries: bool = False,
    is_final: bool = False,
) -> Plan[None]:
    """Put the beam on its targets in the stage's magnets, to within an rms `tolerance`.

    A step that misses teaches the fit, so a wrong gain costs a short corrector move and no pass.
    An `aim` that is a function follows the fit. Steps that make things worse are halved, and the
    third ends the run. If it `hurries`, a step that goes all the way on proven gains is not waited
    for: the caller measures while it settles, and takes the baseline afterwards. If it `is_final`,
    no later pass can mend what a quick fit gets wrong, so each fit is a full one.
    """
    estimator, limits = run.estimator, run.corrector_limits
    damping, before = 1.0, np.full(2, np.inf)
    for step in range(_MOST_STEPS):
        targets = aim() if callable(aim) else aim
        members = run.steerable(stage, targets)
        if not members.any():
            return
        change, targets = _within_reach(run, targets, members)
        kicks, whole = limits.cut(damping * change, run.tunes)
        epoch, earlier, load = run.epoch, run.kicks, limits.orbit_load
        if not whole and (kicks == earlier).all():
            return
        if hurries and whole and not run.has_hurried and limits.is_routine(kicks):
            if (yield from go_to(run, Label(), kicks, settle=False)):
                run.gate.skip_settling(run.rig.supplies.is_corrector)
                run.has_hurried = True
                return
            kicks = run.kicks
        yield from take_baseline(run, kicks, run.steering_averages)
        if limits.orbit_load > max(ALARM, load):  # no room would be left to measure there
            limits.was_surprised = True
            yield from run.note("", TAKEN_BACK)
            yield from take_baseline(run, earlier, run.steering_averages)
            return
        size = rms((targets - estimator.position(estimator.baseline))[:, members])
        noise = limits.noise / run.steering_averages**0.5
        if whole and (size <= max(tolerance, 2 * noise)).all():
            return
        if (size > np.maximum(_WORSE * before, _CLEAR * noise + tolerance + MICRO)).any():
            if (damping := damping / 2) < _LEAST_DAMPING:
                raise MachineError(
                    f"Steering takes the beam away from its targets. {LIKELY_CAUSES} If the optics "
                    "are in doubt, use a measured response."
                )
        elif whole and ((size <= tolerance) | (size > _NO_BETTER * before)).all():
            return
        yield from refit(run, after_a_pass=is_final)
        # A first step has large kicks that nearly cancel, and may well leave a larger wave.
        before = size if step and whole and run.epoch == epoch else np.full(2, np.inf)


def walk(run: Run, kicks: Array, averages: int) -> Plan[None]:
    """Go to corrector settings in safe steps, without aiming at any position."""
    for _ in range(_MOST_STEPS):
        change = np.where(run.correctors_out, 0, kicks - run.estimator.baseline.kicks)
        settings, whole = run.corrector_limits.cut(change, run.tunes)
        yield from take_baseline(run, settings, averages if whole else 1)
        if whole:
            return
        run.refit()


def is_within_reach(run: Run, stage: list[int], targets: Array) -> bool:
    """Whether the limits let the beam get well near to all of the stage's targets at once."""
    if not (members := run.steerable(stage, targets)).any():
        return True
    error = targets - run.estimator.position(run.estimator.baseline)
    beyond = run.corrector_limits.towards(error, members, ~run.correctors_out, run.tunes)[1]
    return bool(np.abs(beyond).max() <= _near_enough(run) / 2)


def leave_out_unreachable(run: Run, stage: list[int], targets: Array) -> Plan[None]:
    """Give up the fewest magnets, so that the beam can get near enough to the others' centres.

    A centre is known only once its supply's gain is, so until then its magnet stays.
    """
    error, limits = targets - run.estimator.position(run.estimator.baseline), run.corrector_limits
    if run.design.modes or run.design.order > 1:
        return
    while (members := run.steerable(stage, targets) & ~run.modulation_limits.unproven).any():
        beyond = limits.towards(error, members, ~run.correctors_out, run.tunes)[1]
        beyond = (np.abs(beyond) - 2 * run.estimator.part("centre")[1]).max(axis=0)
        if beyond.max() <= _near_enough(run):
            return
        yield from leave_out_magnets(run, int(beyond.argmax()), OUT_OF_REACH)


def _within_reach(run: Run, targets: Array, members: Array) -> tuple[Array, Array]:
    """The change of settings towards the targets, and where it puts the beam.

    A target that is far out of reach is approached only in part, so that it does not drag the beam
    off the others.
    """
    position = run.estimator.position(run.estimator.baseline)
    error = targets - position
    for _ in range(_MOST_HALVINGS):
        change, beyond = run.corrector_limits.towards(
            error, members, ~run.correctors_out, run.tunes
        )
        reached, worst = position + error - beyond, np.abs(beyond).max()
        if worst <= _near_enough(run) or run.design.modes:
            break
        error = np.where(np.abs(beyond) > worst / 2, error / 2, error)
    return change, reached


def _near_enough(run: Run) -> float:
    """The distance from which a centre can still be found to the wanted precision."""
    return run.design.precision / REPEATABILITY
