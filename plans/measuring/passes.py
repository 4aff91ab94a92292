"""A pass: the induced shift of each group, at the size that the evidence allows."""

import math
from collections.abc import Iterable

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.guarded import OrbitReadings
from pbba_bluesky.estimation.readings import Label, mean_and_scatter
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.planning.bumps import BUMPS, displacement
from pbba_bluesky.planning.timing import Pass

from ..moving import read_orbit
from ..recording import Plan
from .computing import compute
from .leaving_out import leave_out_magnets
from .points import go_to, take_baseline, take_point
from .run import Run
from .steering import steer
from .watching import measured_tune_shift

_BUMP_TOLERANCE = 0.03  # the fit knows where the beam really was
# A field has this many time constants within its settling time, and a first use is looked at after
# this part of that time; under feedback, whose limits are tight, three times later.
_TIME_CONSTANTS, _FIRST_LOOK = 4.0, 1 / 6
_FIRST_USE = 0.1  # of the planned modulation
_TUNE_SHARE = 0.85  # of its limit: how far a measured tune may be expected to go
_NOISE = 2.0  # standard deviations by which the shift of a first use may be larger than it seems


def measure_shifts(run: Run, plan: Pass, purpose: str = "measure", bump: int = 0) -> Plan[None]:
    """Measure each group's induced shift in both planes, on the present orbit.

    One baseline serves all groups, and each goes out while the one before it comes back.
    """
    baseline, needed = run.reusable_baseline, plan.baseline_averages
    epoch, taken = (baseline.epoch, int(baseline.count)) if baseline else (run.epoch, 0)
    for group in plan.groups:
        done = False
        while not done:
            if epoch != run.epoch or taken < needed:
                more = needed - taken * (epoch == run.epoch)
                epoch, taken = (yield from take_baseline(run, run.kicks, more)).epoch, needed
            if not (size := (yield from first_use(run, group))):
                break
            for side in plan.sides_of(group):
                label = Label(purpose, run.iteration, bump, group, side * size)
                done = (yield from take_point(run, label, run.kicks, plan.averages)) is not None
                if not done:
                    break


def measure_pass(
    run: Run, plan: Pass, around: Array, purpose: str = "measure", bumps: Iterable[int] = BUMPS
) -> Plan[None]:
    """Make one iteration's measurement. Multipoles are measured on bumps `around` a position."""
    run.begin_pass()
    if run.design.order == 1:
        yield from measure_shifts(run, plan, purpose)
        return
    for bump in bumps:
        offset = displacement(run.design, bump)
        tolerance = _BUMP_TOLERANCE * np.abs(offset).max()
        yield from steer(run, list(plan.groups), np.nan_to_num(around) + offset, tolerance)
        yield from measure_shifts(run, plan, purpose, bump)


def precycle(run: Run) -> Plan[None]:
    """Run every group's modulation as often as [moves] asks, without measuring."""
    cycles = run.rig.machine.moves.precycles
    for group in list(run.design.groups) * cycles:
        size = yield from first_use(run, group)
        for side in run.design.possible_sides[-1] if size else ():
            yield from go_to(run, Label(group=group, side=side * size), run.kicks)
    if cycles:
        run.disturbances.add()  # the fields have changed in steps that no point has recorded
        yield from take_baseline(run, run.kicks, 1)


def first_use(run: Run, group: int) -> Plan[float]:
    """Return the multiple of its planned modulation that a group may get; 0 if it is all out.

    A group that is still untried first goes a small part of the way. It may then go only so far
    that what the BPMs and tunes show, scaled up, is within the limits. The fields need not settle
    for this, so it costs about one reading.
    """
    rig, limits = run.rig, run.modulation_limits
    size = yield from safe_size(run, group)
    if not (size and limits.is_untried(group)):
        return size
    small, baseline = _FIRST_USE * size, run.log.baseline
    if not (yield from go_to(run, Label(group=group, side=small), run.kicks, settle=False)):
        return small
    began, settle_s = rig.now(), rig.machine.timing.quadrupole_settle_s
    first_look_s = _FIRST_LOOK * settle_s * (3 if run.setup.under_feedback else 1)
    while True:
        readings = yield from read_orbit(rig, run.steering_averages)
        if readings.samples is None or rig.bpms.mostly_invalid(readings.samples):
            return small
        if rig.now() - began >= first_look_s - 1e-9:
            break
    risen = -math.expm1(-_TIME_CONSTANTS * (rig.now() - began) / settle_s) if settle_s else 1.0
    load = _load_of_trial(run, readings, risen)
    if baseline.epoch != run.epoch:
        return small
    if load > _FIRST_USE:
        return small / min(load, 1.0)
    limits.note_trial(group, baseline)
    return size


def _load_of_trial(run: Run, readings: OrbitReadings, risen: float) -> float:
    """Return the largest part of a limit that a trial uses, whose fields have `risen` so far."""
    assert readings.samples is not None
    log, baseline = run.log, run.log.baseline
    now = log.without_feedback(mean_and_scatter(readings.samples)[0], readings.feedback)
    start, last = (log.without_feedback(p.orbit, p.feedback) for p in (baseline, log.points[-1]))
    shift, previous = np.nan_to_num([now - start, last - start]) * log.good_channels
    # The group before this one has not quite come off yet.
    still_on = np.vdot(shift, previous) / (np.vdot(previous, previous) + 1e-300)
    shift -= previous * np.clip(still_on, 0, 1 - risen)
    noise = run.corrector_limits.noise * math.sqrt(1 / len(readings.samples) + 1 / baseline.count)
    shifts = np.array([shift - _NOISE * noise, shift + _NOISE * noise]) / risen
    tunes = measured_tune_shift(run) - baseline.tune_shift
    room = run.rig.machine.limits.max_tune_shift - np.sign(tunes) * baseline.tune_shift
    tune_loads = np.nan_to_num(np.abs(tunes / room)) / _TUNE_SHARE
    return float(max(run.modulation_limits.shift_load(shifts), *tune_loads))


def size_together(run: Run, states: Array, reach: Array) -> float:
    """Return the part of these modulations that is safe, with several groups on in each.

    One supply may stick at its value in any row of `reach`.
    """
    groups = np.unique(run.design.group_of[reach.any(axis=0)]).tolist()
    for size in 0.9 ** np.arange(40):
        if (
            not groups
            or run.modulation_limits.load(size * states, groups, run.tune_model, size * reach) <= 1
        ):
            break
    return float(size)


def safe_size(run: Run, group: int) -> Plan[float]:
    """Return the size that the fitted model allows a group; 0 if all its magnets are out.

    Shunts cannot be made smaller, so there the one that shifts the tunes most is given up.
    """
    while run.has_magnets(group):
        if size := (
            yield from compute(run, lambda: run.modulation_limits.size(group, run.tune_model))
        ):
            return size
        worst = yield from compute(run, lambda: _member_with_largest_tune_shift(run, group))
        yield from leave_out_magnets(run, worst, Cause.MODULATION_PAST_LIMITS)
    return 0.0


def _member_with_largest_tune_shift(run: Run, group: int) -> int:
    """Return the member that adds most to its group's tune shift."""
    planned = run.design.modulation(group, 1, run.log.magnets_out)
    direction = run.tune_model.shift(dk_over_k=planned)[0].clip(-1, 1)
    return int(
        np.where(planned != 0, direction @ run.tune_model.by_member(planned), -np.inf).argmax()
    )
