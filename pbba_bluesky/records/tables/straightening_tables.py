"""The tables that an energy scan writes beside its offsets."""

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.straight_line.straightening import Straightening

from .trajectory_table import Table, corrector_changes


def straightening_tables(fit: Fit, found: Straightening) -> dict[str, Table]:
    """Return the tables by file name: the trajectories, and the changes of each kind of knob."""
    machine = fit.machine
    header, rows = corrector_changes(fit, found.kicks)
    places = [
        (plane, knob) for plane, names in enumerate(machine.knobs) for knob in range(len(names))
    ]
    travels = (found.kicks / machine.kick_per_unit / MICRO).round(3)
    movers = [
        [*row[:2], float(travels[place]), *row[3:]]
        for row, place in zip(rows, places)
        if machine.is_mover[place]
    ]
    correctors = [row for row, place in zip(rows, places) if not machine.is_mover[place]]
    tables = {
        "trajectory.csv": _distances(machine.bpms, found),
        "mover_changes.csv": (["mover", "plane", "change_um", *header[3:]], movers),
        "corrector_changes.csv": (header, correctors),
    }
    return {name: table for name, table in tables.items() if table[1]}


def _distances(bpms: tuple[str, ...], found: Straightening) -> Table:
    columns = {"{}_um": found.after, "{}_err_um": found.errors, "{}_before_um": found.before}
    header = ["bpm", *(name.format(plane) for name in columns for plane in PLANES)]
    cells = (np.vstack(list(columns.values())).T / MICRO).round(3).tolist()
    return header, [[bpm, *row] for bpm, row in zip(bpms, cells)]
