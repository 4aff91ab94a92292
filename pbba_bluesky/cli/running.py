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
from pbba_bluesky.estimation.readings import IOS_RESPONSE, OFFSETS, ORBIT_RESPONSE
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.outputs import check_writable
from pbba_bluesky.plans.methods.registry import METHODS
from pbba_bluesky.plans.safety.shutdown import aborting_on_signals
from pbba_bluesky.records.progress import working
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.counting import resolved
from pbba_bluesky.session import Session, open_session

from . import options
from .browsing import show_verdict
from .outcome import show_as_json, show_report

# The options that name an earlier run, and the outcome that it must have.
_EARLIER_RUNS = {"resume": OFFSETS, "response": IOS_RESPONSE, "calibration": ORBIT_RESPONSE}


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


def check(arguments: Namespace) -> bool:
    result = check_machine(session_for(arguments).rig, arguments.seconds)
    print(json.dumps(result.as_dict(), indent=1) if arguments.json else result)
    return result.ok


def restore(arguments: Namespace) -> bool:
    session = session_for(arguments)
    if not arguments.live:
        print("This is the simulation, which is never left moved. Add --live for the real machine.")
    return execute(session, plans.restore(session.rig, overwrite=arguments.overwrite))


def read_machine(arguments: Namespace) -> Machine:
    with working("Reading the machine"):
        return load_machine(arguments.machine)


def session_for(arguments: Namespace, machine: Machine | None = None, **others: Any) -> Session:
    """Open the session that a command's options ask for. `others` go before those."""
    machine = machine or read_machine(arguments)
    given = options.given(arguments, "live", "catalog", "yes", "watch")
    given |= options.simulation(arguments, machine) | others
    session = open_session(machine, plots=False, **given)
    session.announces_results = session.ends_watch_page = False  # the command does, with its files
    return session


def _measure(arguments: Namespace, plan: Callable[..., Any], own: dict[str, Any]) -> bool:
    """With --json, standard output holds only the summary, and all else goes to standard error."""
    check_writable(arguments.out)
    output = sys.stdout
    with contextlib.redirect_stdout(sys.stderr if arguments.json else output):
        session = session_for(arguments)
        if session.simulation is not None:
            print(session.simulation, flush=True)
        session.recorder.sends_at_once = False  # the results come first
        for name in own.keys() & _EARLIER_RUNS:
            catalog = Catalog(arguments.catalog)
            own[name] = resolved(own[name], catalog, _EARLIER_RUNS[name], session.machine.name)
        own |= {"md": options.given(arguments, "comment")}
        try:
            _wait_for_the_page(session, arguments)
            finished, report = _run_and_show(session, plan(session.rig, **own), arguments)
        finally:
            if session.watch:
                session.watch.end_without_report()
                session.watch.close()
            session.recorder.send()
    if arguments.json and report:
        show_as_json(session.result(), report)
    return finished and not session.recorder.problem


def _wait_for_the_page(session: Session, arguments: Namespace) -> None:
    """Give the user time to open the watch page, since a simulation has no question to answer."""
    if session.watch and not (arguments.live or arguments.yes) and sys.stdin.isatty():
        print("Open that page, and press Enter here to start.", flush=True)
        sys.stdin.readline()


def _run_and_show(session: Session, plan: Any, arguments: Namespace) -> tuple[bool, Path | None]:
    """Return whether the run went well, and its report if it measured anything."""
    finished = False
    try:
        finished = execute(session, plan)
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
    if session.watch:
        session.watch.end_with(report.read_text("utf-8"))
    show_report(result, report, arguments.catalog)
    if result.ending and result.rows and result.simulated and not result.design.energies_gev:
        print(f"To go on from here, add: --resume {result.uid}")
    return finished and result.ok, report


def execute(session: Session, plan: Any) -> bool:
    """Whether the plan ran to its end."""
    session.RE.context_managers = []
    with aborting_on_signals():
        try:
            session.RE(plan)
        except RunEngineInterrupted:
            return False
    return True
