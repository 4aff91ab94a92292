"""The two halves of an iteration: measuring the groups' shifts, and steering."""

import numpy as np

from pbba_bluesky.arrays import Array, apply, rms
from pbba_bluesky.core.bumps import BUMPS, displacement
from pbba_bluesky.core.points import Label
from pbba_bluesky.exceptions import MachineError

from .experiment import Experiment
from .recording import Plan
from .sampling import take_baseline, take_point

_MOST_STEPS = 12


def measure_shifts(
    run: Experiment, groups: list[int], averages: int, purpose: str = "measure", bump: int = 0
) -> Plan[None]:
    """Each group's induced shift in both planes, on the present orbit.

    One baseline serves all groups, and each goes out while the one before it comes back.
    """
    baseline = run.unused_baseline
    for group in groups:
        done = False
        while not done:
            if baseline is None or baseline.epoch != run.epoch or baseline.count < averages:
                baseline = yield from take_baseline(run, run.kicks, averages)
            if not run.shares(group):
                break
            size = run.safe_size(group)
            for side in run.design.sides:
                label = Label(purpose, run.iteration, bump, group, side * size)
                done = (yield from take_point(run, label, run.kicks, averages)) is not None
                if not done:
                    break
    run.unused_baseline = None


def measure_pass(
    run: Experiment, stage: list[int], around: Array, averages: int, purpose: str = "measure"
) -> Plan[None]:
    """One iteration's measurement. Multipoles are measured on bumps `around` a position."""
    run.iteration += 1
    if run.design.order == 1:
        yield from measure_shifts(run, stage, averages, purpose)
        return
    for bump in BUMPS:
        offset = displacement(run.design, bump)
        targets = np.nan_to_num(around) + offset
        yield from steer(run, stage, targets, 0.01 * np.abs(offset).max())
        yield from measure_shifts(run, stage, averages, purpose, bump)


def steer(
    run: Experiment, stage: list[int], targets: Array, tolerance: float | Array
) -> Plan[None]:
    """Put the beam on the targets in the stage's magnets, to within an rms `tolerance`.

    The BPMs show where each step took the beam, so a wrong gain costs a short corrector move
    and no pass. Steps that make things worse are halved, and the third ends the run.
    """
    estimator, stepper = run.estimator, run.stepper
    damping, before, whole = 1.0, np.full(2, np.inf), False
    steps = 0
    for _ in range(_MOST_STEPS):
        members = run.steerable(stage, targets)
        if not members.any():
            return
        error = targets - estimator.position(run.baseline)
        size = rms(error[:, members])
        noise = np.median(estimator.health.noise, axis=1)
        if (size > np.maximum(1.3 * before, 20 * noise + 1e-6)).any():
            damping /= 2
            if damping < 0.2:
                raise MachineError(
                    "Steering takes the beam away from its targets. Check the optics and the "
                    "correctors' scales, or use a measured response."
                )
        elif whole and ((size <= np.maximum(tolerance, 2 * noise)) | (size > 0.7 * before)).all():
            return
        change = stepper.towards(run.baseline, error, members, ~run.correctors_out)
        kicks, whole = stepper.cut(run.baseline, damping * change)
        moved = rms(apply(estimator.response.at_bpms, kicks - run.baseline.kicks), None)
        if not whole and moved < 2 * estimator.remanence:
            # Hysteresis leaves an orbit change of its own, which would swamp a small test step.
            yield from take_baseline(run, run.kicks, 1)
            continue
        epoch = run.epoch
        yield from take_baseline(run, kicks, 1)
        # A first step has large kicks that nearly cancel, and may well leave a larger wave.
        before = size if steps and run.epoch == epoch else np.full(2, np.inf)
        steps += 1


def walk(run: Experiment, kicks: Array, averages: int) -> Plan[None]:
    """Go to kicks in safe steps, without aiming at any position or trusting learned gains."""
    wanted = kicks / run.estimator.response.corrector_gains
    for _ in range(_MOST_STEPS):
        change = np.where(run.correctors_out, 0, wanted - run.baseline.kicks)
        settings, whole = run.stepper.cut(run.baseline, change)
        yield from take_baseline(run, settings, averages if whole else 1)
        if whole:
            return
