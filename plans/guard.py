"""The wrapper that makes a measurement safe and recorded."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.parallel import without_library_threads
from pbba_bluesky.planning.timing import first_averages
from pbba_bluesky.records.progress import working
from pbba_bluesky.records.streams import setup_event

from .announcing import cautions, expected_seconds, what_will_move
from .measuring.conclusion import Ending
from .measuring.leaving_out import leave_out_supplies, refuse_all_values
from .measuring.passes import precycle
from .measuring.points import take_baseline
from .measuring.run import Run
from .measuring.setup import Request, extreme_modulations, prepare
from .methods import stepped
from .own_moves import with_guarded_moves
from .preview import first_pass_of
from .recording import Plan, Stream, start_document
from .safety.following import UnexplainedOrbit
from .safety.lock import exclusively
from .safety.preflight import (
    check_permit,
    check_write_access,
    confirm,
    inspect,
    refuse_if_unrestored,
)
from .safety.restoring import recorded_run

log = logging.getLogger(__name__)


def guarded(
    rig: Rig,
    plan: Plan[Any],
    *,
    keep_orbit: bool = False,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Run a plan of your own with all the checks, limits and records of `align`, and then restore.

    Parameters
    ----------
    plan
        A plan made of the stubs `modulate`, `measure_ios`, `correct_ios` and `bump`. It may also
        move the run's magnets and correctors with Bluesky's stubs, such as `bps.mvr`. A move that
        would pass a limit fails. A pause, or one of our stubs, puts those magnets back.
    keep_orbit
        Leave the correctors where the plan has put them, if it ends without an error.
    **planning
        The options of `plan_alignment`. They define the groups that the stubs refer to.

    The other options are as for `align`.
    """
    name = getattr(plan, "__name__", "guarded")
    request = Request(name, stepped.METHOD, planning, keep_orbit=keep_orbit, is_users_plan=True)
    return (
        yield from run_guarded(rig, request, lambda run: with_guarded_moves(run, plan), yes, md)
    )


def run_guarded(
    rig: Rig,
    request: Request,
    method: Callable[[Run], Plan[Any]],
    yes: bool,
    md: Mapping[str, Any] | None,
    check: Callable[[Run], None] = lambda run: None,
) -> Plan[str]:
    """Take the machine's lock for `locked_run`. Return the run's uid."""
    plan = locked_run(rig, request, method, yes, md, check)
    return (yield from exclusively(rig, plan, first_pass_of(rig, request)))


def locked_run(
    rig: Rig,
    request: Request,
    method: Callable[[Run], Plan[Any]],
    yes: bool,
    md: Mapping[str, Any] | None,
    check: Callable[[Run], None] = lambda run: None,
) -> Plan[str]:
    """Check, plan, ask, save the setpoints, run `method`, and restore."""
    refuse_if_unrestored(rig)
    start = inspect(rig, under_feedback=request.method.under_feedback)
    with working("Planning", rig.shows_progress), without_library_threads():
        model = prepare(rig, start, request)
        run = Run(rig, start, model, extreme_modulations(model, request))
    check(run)
    check_write_access(run.gate, run.gate.may_move)
    for caution in cautions(run, request) if rig.simulation is None else ():
        log.warning("%s", caution)
    yield from confirm(rig, what_will_move(run, request), yes)
    check_permit(rig)
    if changed := list(run.gate.check().values()):
        raise MachineError(
            f"Supplies changed during planning. {changed[0]} Nothing was written; start again."
        )
    check_write_access(run.gate, run.gate.may_move, probe=True)

    ending = Ending(run)

    def body() -> Plan[Array]:
        run.start_clock()
        with rig.progress.measuring(run, expected_seconds(run, request)):
            yield from Stream("setup").emit(**setup_event(model))
            yield from _warm_up(run)
            yield from precycle(run) if request.method.modulates else ()
            try:
                yield from method(run)
            except UnexplainedOrbit:
                yield from refuse_all_values(run)
                raise
            if request.keep_orbit and (
                request.is_users_plan or (yield from ending.may_keep_orbit())
            ):
                return run.setpoints.at(0, run.kicks)
        return run.gate.state.found

    document, rig.run = _start_document(run, request, md), run
    try:
        return (
            yield from recorded_run(
                rig, run.supplies, document, body, run.recording.notes, ending.record_offsets
            )
        )
    finally:
        rig.run = None


def _start_document(run: Run, request: Request, md: Mapping[str, Any] | None) -> dict[str, Any]:
    extras = ("calibration", "response", "resume", "repeats", "keep_orbit")
    arguments = {**request.planning, **request.arguments}
    arguments |= {name: getattr(request, name) for name in extras}
    details: dict[str, Any] = {"method": request.method.name, "outcome": request.method.outcome}
    details["magnets"] = list(run.design.magnets)
    if request.method.forecast:
        details["expected_beam_time_s"] = run.design.clock_time
    return start_document(run.rig, request.plan_name, arguments, details | dict(md or {}))


def _warm_up(run: Run) -> Plan[None]:
    """Leave out supplies that are off their setpoint, and read the starting orbit."""
    rig, supplies = run.rig, run.rig.supplies
    off_setpoint = {
        i: f"{supplies.label(i)} is off its setpoint ({supplies.readback_pvs[i]}), and is not used."
        for i in np.flatnonzero(run.start.off_setpoint).tolist()
    }
    yield from leave_out_supplies(run, off_setpoint)
    yield from take_baseline(run, run.kicks, first_averages(rig.machine, run.design))
