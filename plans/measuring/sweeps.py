"""Taking one sweep of sine waves, and keeping it only if nothing disturbed it."""

from collections.abc import Callable
from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.sweeper import Sweeper, SweepOutcome, SweepRequest
from pbba_bluesky.estimation.readings import Label, Point
from pbba_bluesky.estimation.sweeps import points_of
from pbba_bluesky.planning.waves import Waves
from pbba_bluesky.raw_readings import Sweep

from ..moving import finish
from ..recording import Plan
from .computing import compute
from .faults import NO_READINGS, recover, wait_for_beam
from .points import go_to, point_from
from .run import Run
from .watching import check_limits, measured_tune_shift, past_limits

Play = Callable[[Run, Sweeper], Plan[SweepOutcome]]
_STOP_AT = 0.93  # of the orbit limit: the waves are one reading ahead of what the BPMs show
_AT_A_LIMIT = "the orbit or a tune reached its limit"


def stream(run: Run, sweeper: Sweeper) -> Plan[SweepOutcome]:
    """Write the waves' setpoints one by one, which needs no special hardware."""
    yield from finish(Msg("kickoff", sweeper))
    outcome: SweepOutcome = yield from finish(Msg("complete", sweeper))
    return outcome


def take_sweep(run: Run, label: Label, waves: Waves, play: Play = stream) -> Plan[bool]:
    """Play waves about the label's modulation, and add their readings to the log as points.

    Return False if the sweep was disturbed, so that the caller must begin from a new baseline.
    """
    yield from bps.checkpoint()
    epoch = run.epoch
    if run.log.baseline.epoch != epoch or not (yield from go_to(run, label, run.kicks)):
        return False
    sweeper = Sweeper(run.rig, run.supplies, _request(run, waves))
    outcome = yield from play(run, sweeper)
    if (sweep := outcome.sweep) is not None:
        yield from run.recording.sweep(sweep)
    if outcome.error is not None:
        raise outcome.error
    problem = run.rig.permit.problem() or outcome.lost_permit
    if run.epoch != epoch:
        return False
    if problem:
        yield from wait_for_beam(run, problem, label)
        return False
    if outcome.failed:
        yield from recover(run, outcome.failed)
        return False
    if sweep is not None:
        check_limits(run, sweep.readings[-1], measured_tune_shift(run))
    if outcome.has_reached_a_limit:
        limits = run.corrector_limits if waves.kicks.any() else run.modulation_limits
        limits.be_more_careful()
    if sweep is None or not outcome.is_whole:
        yield from wait_for_beam(
            run, _AT_A_LIMIT if outcome.has_reached_a_limit else NO_READINGS, label
        )
        return False
    whole = replace(point_from(run, label, sweep.readings), samples=sweep.readings[:0])
    if not (points := (yield from compute(run, lambda: _usable_points(run, whole, sweep)))):
        yield from wait_for_beam(run, NO_READINGS, label)
        return False
    run.gate.skip_settling(sweeper.moving)
    # Every supply must have come back.
    if run.epoch != epoch or not (yield from go_to(run, label, run.kicks)):
        return False
    run.append(points)
    setpoints = run.targets(whole.modulation, whole.kicks)
    yield from run.recording.point(whole, run.log, setpoints, waves.to_json())
    return True


def _request(run: Run, waves: Waves) -> SweepRequest:
    """Return the request for waves about the present settings."""

    def setpoints(levels: Array) -> Array:
        kicks = run.kicks + np.tensordot(levels, waves.kicks, 1)
        return run.targets(run.modulation + levels @ waves.modulation, kicks)

    def is_safe(orbit: Array) -> bool:
        return not past_limits(run, orbit, measured_tune_shift(run), _STOP_AT)

    return SweepRequest(waves, setpoints, is_safe, run.began)


def _usable_points(run: Run, whole: Point, sweep: Sweep) -> list[Point]:
    """Cut a sweep into points. Return none if most of its readings were old or invalid."""
    points = points_of(whole, sweep, run.rig.machine.timing.orbit_read_s)
    if 3 * sum(len(point.samples) for point in points) < len(sweep.readings):
        return []
    return [] if run.rig.bpms.mostly_invalid(np.array([p.orbit for p in points])) else points
