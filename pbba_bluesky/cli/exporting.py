"""The command that writes measured offsets for other tools."""

from argparse import Namespace
from pathlib import Path

from pbba_bluesky.estimation.readings import OFFSETS
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import number_of
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.records.analysis import result_of
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.counting import resolved
from pbba_bluesky.records.tables.export import changes_to_export, origin_of, write_exports
from pbba_bluesky.records.tables.measured_offsets import is_table, measured_offsets


def export(arguments: Namespace) -> bool:
    machine = load_machine(arguments.machine)
    source = offsets_source(arguments.table, machine.name, Catalog(arguments.catalog))
    entries = measured_offsets(source)
    changes = changes_to_export(machine, entries, arguments.format)
    origin = origin_of(machine, entries)
    beside = (
        Path(source).parent if isinstance(source, str) else Path("pbba-results", source.uid[:8])
    )
    folder = Path(arguments.out or beside)
    paths = write_exports(machine, changes, arguments.format, folder, origin)
    print(f"{number_of(len(changes), 'setting')} of {origin}.")
    if left_out := [entry.row.bpm for entry in entries if not entry.row.ok]:
        print(f"Not ok, and left out: {', '.join(left_out)}.")
    print(*paths, sep="\n")
    if "mat" in arguments.format:
        print(
            "offsets.mat holds while the BPMs' offset PVs stay as they were. Do not set those too."
        )
    return True


def offsets_source(key: str, machine: str, catalog: Catalog) -> str | Result:
    """Return a table's path as it is, or the result of the run that a uid or a count names.

    A count such as -1 passes over other machines' runs, and those that measure no offsets.
    """
    if is_table(key):
        return key
    return result_of(catalog.documents(resolved(key, catalog, OFFSETS, machine)))
