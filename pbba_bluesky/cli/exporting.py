"""The command that writes measured offsets for other tools."""

from argparse import Namespace
from pathlib import Path

from pbba_bluesky.exceptions import number_of
from pbba_bluesky.machines.tables import output_folder


def export(arguments: Namespace) -> bool:
    from pbba_bluesky.optics.stability import load_machine
    from pbba_bluesky.records.tables import export, offsets_table

    machine, entries = load_machine(arguments.machine), offsets_table.read_offsets(arguments.table)
    for_pvs = set(arguments.format) != {"mat"}  # the Matlab Middle Layer subtracts offsets itself
    changes = offsets_table.changes_for(machine, entries, live=False, for_pvs=for_pvs)
    origin = f"{machine.name}, run {entries[0].source.text('uid') or 'unknown'}"
    if any(entry.source.text("source").lower() == "simulation" for entry in entries):
        origin += ", a SIMULATION: not for a real machine"
    folder = output_folder(arguments.out or Path(arguments.table).parent)
    print(f"{number_of(len(changes), 'setting')} of {origin}.")
    if left_out := [entry.row.bpm for entry in entries if not entry.row.ok]:
        print(f"Not ok, and left out: {', '.join(left_out)}.")
    print(*export.export(machine, changes, arguments.format, folder, origin), sep="\n")
    return True
