"""The commands that run a plan. Each gives whether it succeeded."""

import contextlib
import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bluesky.utils import RunEngineInterrupted

import pbba_bluesky.plans as plans
from pbba_bluesky.checking import check_machine
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.outputs import check_writable
from pbba_bluesky.plans.methods.registry import METHODS
from pbba_bluesky.plans.safety.shutdown import aborting_on_signals
from pbba_bluesky.records.analysis import split_streams
from pbba_bluesky.records.progress import working
from pbba_bluesky.records.tables.offsets_table import changes_for, read_offsets
from pbba_bluesky.session import Session, open_session

from . import options
from .browsing import show_verdict
from .outcome import show_as_json, show_report


def align(arguments: Namespace) -> bool:
    own = options.given(
        arguments,
        *("averages", "iterations", "repeats", "evaluations"),
        *("keep_orbit", "calibration", "response", "resume"),
    )
    for name in own.keys() - METHODS[arguments.method].options:
        raise InputError(
            f"--{name.replace('_', '-')} does not go with --method {arguments.method}."
        )
    own |= {"method": arguments.method} | options.planning(arguments)
    return _measure(arguments, plans.align, own)


def steer(arguments: Namespace) -> bool:
    own = options.given(
        arguments,
        *("magnets", "modulation", "correctors", "bpm_error_um"),
        *("averages", "iterations", "keep_orbit", "calibration"),
    )
    return _measure(arguments, plans.steer_dispersion_free, own)


def response(arguments: Namespace) -> bool:
    own = options.given(arguments, "averages", "knobs", "calibration") | options.planning(arguments)
    if arguments.orbit and own.keys() - {"averages"}:
        raise InputError(
            "--orbit moves every corrector and no magnet; it takes no planning options."
        )
    plan = plans.measure_orbit_response if arguments.orbit else plans.measure_ios_response
    return _measure(arguments, plan, own)


def apply(arguments: Namespace) -> bool:
    session = _session(arguments)
    if session.simulation is not None:  # a preview begins where the measurement did
        changes = changes_for(session.machine, read_offsets(arguments.table), live=False)
        values = [(c.new if arguments.undo else c.old) / c.channel.offset_unit for c in changes]
        session.simulation.write([c.channel.offset_pv for c in changes], values)
    if not _execute(
        session,
        plans.apply_offsets(
            session.rig,
            arguments.table,
            undo=arguments.undo,
            md=options.given(arguments, "comment"),
        ),
    ):
        return False
    where = "" if arguments.live else " in the simulation; add --live for the real machine"
    undo = "" if arguments.undo or not arguments.live else " To go back, add --undo."
    proof = split_streams(list(session.recorder.runs.values())[-1])[1]["proof"]
    checked = "and verified" if proof and not proof[0]["unchecked"] else "and read back"
    print(f"The offsets are written {checked}{where}.{undo}")
    if proof and proof[0]["unchecked"]:
        print(proof[0]["unchecked"])
    return not session.recorder.problem


def check(arguments: Namespace) -> bool:
    result = check_machine(_session(arguments).rig, arguments.seconds)
    print(json.dumps(result.as_dict(), indent=1) if arguments.json else result)
    return result.ok


def restore(arguments: Namespace) -> bool:
    session = _session(arguments)
    if not arguments.live:
        print(
            "This is the simulation, which starts anew each time. Add --live for the real machine."
        )
    return _execute(session, plans.restore(session.rig, overwrite=arguments.overwrite))


def _session(arguments: Namespace) -> Session:
    machine = working("Reading the machine")(load_machine)(arguments.machine)
    session = open_session(
        machine,
        live=arguments.live,
        catalog=getattr(arguments, "catalog", None),
        yes=getattr(arguments, "yes", False),
        plots=False,
        **options.simulation(arguments, machine),
    )
    session.announces_results = False  # the command does, with its files
    return session


def _measure(arguments: Namespace, plan: Callable[..., Any], own: dict[str, Any]) -> bool:
    """With --json, standard output holds only the summary, and all else goes to standard error."""
    check_writable(arguments.out)
    output = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if arguments.json else output):
        session = _session(arguments)
        if session.simulation is not None:
            print(session.simulation, flush=True)
        session.recorder.sends_at_once = False  # the results come first
        own |= {"md": options.given(arguments, "comment")}
        try:
            finished, report = _run_and_show(session, plan(session.rig, **own), arguments)
        finally:
            session.recorder.send()
    if arguments.json and report:
        show_as_json(session.result(), report)
    return finished and not session.recorder.problem


def _run_and_show(session: Session, plan: Any, arguments: Namespace) -> tuple[bool, Path | None]:
    """Return whether the run went well, and its report if it measured anything."""
    finished = False
    try:
        finished = _execute(session, plan)
    except MachineError as error:
        if not session.recorder.runs:
            raise
        print(f"pbba: {error}", file=sys.stderr)
    if not session.recorder.runs:
        return False, None
    try:
        result = session.result()
    except InputError:  # it ended before it measured anything
        return False, None
    show_verdict(result)
    report = session.report(out=arguments.out).resolve()
    show_report(result, report, arguments.catalog)
    if result.ending and result.rows and result.simulated and not result.design.energies_gev:
        print(f"To go on from here, add: --resume {result.uid}")
    return finished and result.ok, report


def _execute(session: Session, plan: Any) -> bool:
    """Whether the plan ran to its end."""
    session.RE.context_managers = []
    with aborting_on_signals():
        try:
            session.RE(plan)
        except RunEngineInterrupted:
            return False
    return True
