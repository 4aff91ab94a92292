"""Another program's offsets, in a table with a row for each scan of one magnet in one plane."""

import math
from collections.abc import Mapping
from pathlib import Path

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines import tables

_UNITS = {"offset_um": MICRO, "offset_mm": 1e-3}


def has_a_row_per_scan(path: str | Path) -> bool:
    return tables.read_table(path, ["bpm"]).has("plane")


def read_lab_results(path: str | Path, magnets: Mapping[str, str]) -> list[Row]:
    """Return a row for each BPM. A later scan replaces an earlier one of the same magnet and plane.

    Of several magnets at one BPM, that of `magnets` counts, or else the last.
    """
    table = tables.read_table(path, ["bpm", "plane"])
    column = next(filter(table.has, _UNITS), None)
    if column is None:
        raise InputError(f"{path} has a column plane, but no offset_um or offset_mm. Add one.")
    offsets: dict[tuple[str, str], list[float]] = {}
    for scan in table.rows:
        if not math.isnan(offset := scan.number(column, math.nan)):
            pair = scan.text("bpm", required=True), scan.text("magnet")
            both = offsets.setdefault(pair, [math.nan, math.nan])
            both[PLANES.index(scan.plane("plane"))] = offset * _UNITS[column]
    rows: dict[str, Row] = {}
    for (bpm, magnet), (x, y) in offsets.items():
        if bpm not in rows or rows[bpm].magnet != magnets.get(bpm):
            rows[bpm] = Row(bpm, magnet, Status.OK.value, (x, y))
    return list(rows.values())
