"""The command that writes measured offsets to the BPMs."""

import json
from argparse import Namespace
from typing import Any

import pbba_bluesky.plans as plans
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.records.analysis import split_streams
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.tables.measured_offsets import measured_offsets
from pbba_bluesky.records.tables.offsets_table import Entry, changes_for
from pbba_bluesky.session import Session
from pbba_bluesky.simulation.errors import Errors

from . import options
from .exporting import offsets_source
from .running import execute, read_machine, session_for

_PREVIEW = (
    "This was a preview on the simulation, which keeps only the offsets of its own runs in this "
    "catalog. Add --live for the real machine."
)


def apply(arguments: Namespace) -> bool:
    machine, catalog = read_machine(arguments), Catalog(arguments.catalog)
    source = offsets_source(arguments.table, machine.name, catalog)
    entries = measured_offsets(source)
    simulation = {} if arguments.live else _simulation_of(entries, catalog)
    is_preview = not (arguments.live or simulation)
    if is_preview:
        session = _preview_session(arguments, machine, entries)
    else:
        session = session_for(arguments, machine, **simulation)
    md = options.given(arguments, "comment")
    if not execute(session, plans.apply_offsets(session.rig, source, undo=arguments.undo, md=md)):
        return False
    proof = split_streams(list(session.recorder.runs.values())[-1])[1]["proof"]
    checked = "and verified" if proof and not proof[0]["unchecked"] else "and read back"
    where = "" if arguments.live else " in the simulation"
    undo = "" if arguments.undo or is_preview else " To go back, add --undo."
    print(f"The offsets are written {checked}{where}.{undo}")
    if proof and proof[0]["unchecked"]:
        print(proof[0]["unchecked"])
    if is_preview:
        print(_PREVIEW)
    return not session.recorder.problem


def _simulation_of(entries: list[Entry], catalog: Catalog) -> dict[str, Any]:
    """Return the options that build the simulation of the offsets' run, if the catalog has it."""
    uid = entries[0].source.text("uid")
    start = next((start for start in catalog.starts() if start["uid"] == uid), {})
    if not start.get("simulation"):
        return {}
    recorded = json.loads(start["simulation"])
    errors = Errors(**recorded["errors"] | {"series": ""})
    return {"seed": recorded["seed"], "model": recorded["model"], "errors": errors}


def _preview_session(arguments: Namespace, machine: Machine, entries: list[Entry]) -> Session:
    """Return a simulation that records nothing, with the settings that the offsets build on."""
    session = session_for(arguments, machine, catalog=False)
    changes = changes_for(session.machine, entries, live=False)
    values = [(c.new if arguments.undo else c.old) / c.channel.offset_unit for c in changes]
    assert session.simulation is not None
    session.simulation.write([change.channel.offset_pv for change in changes], values)
    return session
