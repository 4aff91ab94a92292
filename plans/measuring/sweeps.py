"""Taking one sweep of sine waves, and keeping it only if nothing disturbed it."""

from collections.abc import Callable
from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.sweeper import Request
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.estimation.sweeps import points_of
from pbba_bluesky.planning.waves import Waves

from ..moving import finish
from ..recording import Plan
from .faults import NO_READINGS, recover, wait_for_beam
from .points import check_limits, go_to, measured_tune_shift, past_limits, point_from, record_point
from .run import Run

Play = Callable[[Run, Request], Plan[None]]  # it leaves the sweep in `run.sweeper`
_STOP_AT = 0.93  # of the orbit limit: the waves are one reading ahead of what the BPMs show


def stream(run: Run, request: Request) -> Plan[None]:
    """Write the waves' setpoints one by one, which needs no special hardware."""
    yield from finish(Msg("kickoff", run.sweeper))
    yield from finish(Msg("complete", run.sweeper))


def take_sweep(run: Run, label: Label, waves: Waves, play: Play = stream) -> Plan[bool]:
    """Swing about the label's modulation. False if the caller must begin from a new baseline."""
    rig, sweeper, estimator = run.rig, run.sweeper, run.estimator
    yield from bps.checkpoint()
    epoch = run.epoch
    if estimator.baseline.epoch != epoch or not (yield from go_to(run, label, run.kicks)):
        return False

    def setpoints(levels: Array) -> Array:
        kicks = run.kicks + np.tensordot(levels, waves.kicks, 1)
        return run.targets(run.modulation + levels @ waves.modulation, kicks)

    def is_safe(orbit: Array) -> bool:
        return not past_limits(run, orbit, measured_tune_shift(run), _STOP_AT)

    request = Request(waves, setpoints, is_safe, run.began)
    sweeper.prepare(request)
    sweeper.number = run.recorded + 1
    while not run.sweeps_declared:  # a pause may cut any message short
        run.sweeps_declared = bool(
            (yield Msg("declare_stream", None, sweeper, name="waves", collect=True))
        )
    yield from play(run, request)
    run.supplies.worker.cancel()
    while sweeper.uncollected:
        yield from bps.collect(sweeper, name="waves", return_payload=False)
    if sweeper.error is not None:
        raise sweeper.error
    sweep, problem = sweeper.sweep, rig.permit.problem() or rig.permit.last_problem
    if run.epoch != epoch:
        return False
    if not problem and (failed := sweeper.failed):
        yield from recover(run, failed)
        return False
    if sweep is not None and not problem:
        check_limits(run, sweep.readings[-1], measured_tune_shift(run), _STOP_AT)
    points = []
    if sweep is not None and sweeper.is_whole and not problem:
        whole = replace(point_from(run, label, sweep.readings), samples=sweep.readings[:0])
        points = points_of(whole, sweep, rig.machine.timing.orbit_read_s)
    taken = sum(len(point.samples) for point in points)
    if (
        sweep is None
        or 3 * taken < len(sweep.readings)
        or rig.bpms.mostly_invalid(np.array([p.orbit for p in points]))
    ):
        yield from wait_for_beam(run, label, problem or sweeper.stopped_by or NO_READINGS)
        return False
    run.gate.skip_settling(sweeper.moving)
    if not (yield from go_to(run, label, run.kicks)):  # every supply must have come back
        return False
    for point in points:
        estimator.add(point)
    yield from record_point(run, whole, measured_tune_shift(run), waves.to_json())
    return True
