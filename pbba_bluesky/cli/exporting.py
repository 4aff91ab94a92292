"""The command that writes measured offsets for other tools."""

from argparse import Namespace
from pathlib import Path

from pbba_bluesky.exceptions import number_of


def export(arguments: Namespace) -> bool:
    from pbba_bluesky.optics.stability import load_machine
    from pbba_bluesky.records.tables.export import changes_to_export, origin_of, write_exports
    from pbba_bluesky.records.tables.offsets_table import read_offsets

    machine, entries = load_machine(arguments.machine), read_offsets(arguments.table)
    changes = changes_to_export(machine, entries, arguments.format)
    origin = origin_of(machine, entries)
    folder = Path(arguments.out or Path(arguments.table).parent)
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
