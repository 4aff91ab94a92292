"""Taking one point: move, read the orbit, and keep it only if nothing disturbed it."""

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.guarded import Move, MoveOutcome
from pbba_bluesky.estimation.readings import Label, Point, mean_and_scatter
from pbba_bluesky.raw_readings import FeedbackReadings

from ..announcing import move_in_words
from ..moving import move, read_orbit
from ..recording import Plan
from .computing import compute
from .faults import NO_READINGS, recover, wait_for_beam
from .leaving_out import leave_out_corrector, review_bpms
from .run import Run
from .watching import check_limits, measured_tune_shift


def go_to(
    run: Run, label: Label, kicks: Array, settle: bool = True, modulation: Array | None = None
) -> Plan[bool]:
    """Set modulation and correctors in one move. Return False if a pause or a fault came between.

    The `modulation` is that of the label's group, unless it is given.
    """
    epoch = run.epoch
    kicks = np.where(run.log.correctors_out, run.kicks, kicks)
    modulation = run.modulation_at(label) if modulation is None else modulation
    outcome = MoveOutcome()
    run.rig.progress.post(move_in_words(run, label, kicks))
    if label.side and (yield from _must_come_off_first(run, modulation)):
        outcome = yield from move(run.supplies, Move(run.targets(0, run.kicks), settle=False))
    if outcome.has_arrived and run.epoch == epoch:
        outcome = yield from move(run.supplies, Move(run.targets(modulation, kicks), settle=settle))
        run.note_move(modulation, run.kicks)
    if outcome.lost_permit:
        yield from wait_for_beam(run, outcome.lost_permit, label)
    elif outcome.failed:
        yield from recover(run, outcome.failed)
    elif outcome.has_arrived and run.epoch == epoch:
        run.note_move(modulation, kicks)
        return True
    return False


def take_point(
    run: Run, label: Label, kicks: Array, count: int, modulation: Array | None = None
) -> Plan[Point | None]:
    """Go to a setting, read the orbit `count` times, and add that point to the log.

    Return None if it was disturbed, so that the caller must begin again from a new baseline.
    """
    if (point := (yield from read_point(run, label, kicks, count, modulation))) is None:
        return None
    run.append([point])
    yield from run.recording.point(point, run.log, run.targets(point.modulation, point.kicks))
    check_limits(run, point.orbit, np.array(point.tune_shift))
    if label.side and np.isfinite(point.tune_shift).all():
        yield from _compare_tunes_with_model(run, point)
    return point


def read_point(
    run: Run, label: Label, kicks: Array, count: int, modulation: Array | None = None
) -> Plan[Point | None]:
    """Do what `take_point` does, but leave it to the caller to log and check the point."""
    rig = run.rig
    yield from bps.checkpoint()
    epoch = run.epoch
    if label.side and run.log.baseline.epoch != epoch:
        return None
    # Under feedback the BPMs are watched while the fields settle.
    settle_s = [rig.machine.timing.quadrupole_settle_s] if run.setup.under_feedback else []
    if not (yield from go_to(run, label, kicks, not settle_s, modulation)):
        return None
    # After every second interruption a point is halved, so that it fits between injections.
    count = max(count // 2 ** (run.disturbances.setbacks(label) // 2), 1)
    readings = yield from read_orbit(rig, count, *settle_s)
    problem = rig.permit.problem() or readings.lost_permit
    if run.epoch != epoch:
        return None
    if problem or readings.samples is None or rig.bpms.mostly_invalid(readings.samples):
        yield from wait_for_beam(run, problem or NO_READINGS, label)
        return None
    if failed := run.gate.check():
        yield from recover(run, failed)
        return None
    return point_from(run, label, readings.samples, readings.feedback)


def take_baseline(run: Run, kicks: Array, count: int, purpose: str = "steer") -> Plan[Point]:
    """Take a point without modulation, however many tries that needs, and check the step to it."""
    label, limits = Label(purpose, run.iteration), run.corrector_limits
    allowed_load, before = limits.most_load, run.log.baseline if run.log.points else None
    while (point := (yield from take_point(run, label, kicks, count))) is None:
        # The step went too far, or is no longer closed without the corrector that failed.
        if limits.most_load < allowed_load or (run.log.correctors_out & (kicks != run.kicks)).any():
            kicks = run.kicks
    yield from review_bpms(run)
    if before and (point.kicks != before.kicks).any():
        limits.note_step(before, point)
    for plane, knob in run.following.check(run.fit, point, limits.gains, limits.noise):
        yield from leave_out_corrector(run, plane, knob)
    return point


def point_from(
    run: Run, label: Label, samples: Array, feedback: FeedbackReadings | None = None
) -> Point:
    """Return the point for readings that were just taken, at the present settings."""
    orbit, scatter = mean_and_scatter(samples)
    tune_x, tune_y = measured_tune_shift(run).tolist()
    return Point(
        label=label,
        epoch=run.epoch,
        beam_time=run.elapsed,
        modulation=run.modulation + run.settings.held_modulation,
        kicks=run.kicks,
        orbit=orbit,
        scatter=scatter,
        count=len(samples),
        samples=samples,
        holding=run.rig.bpms.holding,
        feedback=feedback,
        tune_shift=(tune_x, tune_y),
    )


def _must_come_off_first(run: Run, after: Array) -> Plan[bool]:
    """Return whether a straight move to this modulation would risk the tunes, if a supply stuck."""
    before = run.modulation
    if not (before.any() and after.any()) or np.array_equal(before, after):
        return False
    limits = run.modulation_limits
    return not (yield from compute(run, lambda: limits.may_overlap(before, after, run.tune_model)))


def _compare_tunes_with_model(run: Run, point: Point) -> Plan[None]:
    """Tell the limits by how much a modulated point's measured tunes differ from the model's."""
    modulation, measured = (
        run.modulation,
        np.subtract(point.tune_shift, run.log.baseline.tune_shift),
    )
    expected = yield from compute(
        run, lambda: run.tune_model.shift(dk_over_k=modulation)[0] - run.tune_model.shift()[0]
    )
    run.modulation_limits.note_tunes(point, measured - expected)
