"""Another program's offsets, in a table with a row for each scan of one magnet in one plane."""

import math
from collections.abc import Mapping
from pathlib import Path

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines import tables

from .offsets_table import LARGEST_OFFSET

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
    scans = [
        scan
        for scan in table.rows
        if math.isfinite(scan.number(column, math.nan))
        and (not table.has("status") or scan.text("status").lower() == "ok")
    ]
    scans.sort(key=lambda scan: scan.text("magnet") == magnets.get(scan.text("bpm")))
    rows: dict[str, Row] = {}
    for scan in scans:
        bpm, offset = scan.text("bpm", required=True), scan.number(column) * _UNITS[column]
        if abs(offset) > LARGEST_OFFSET:
            raise scan.error(f"the offset of {bpm} is over 20 mm. Check the unit of {column}.")
        x, y = rows[bpm].offset if bpm in rows else (math.nan, math.nan)
        both = (offset, y) if scan.plane("plane") == "x" else (x, offset)
        rows[bpm] = Row(bpm, scan.text("magnet"), Status.OK.value, both)
    return list(rows.values())
