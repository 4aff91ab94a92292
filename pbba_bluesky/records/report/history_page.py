"""The page of `history`. It holds all values, and its script draws those that the reader picks."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import PLANES
from pbba_bluesky.exceptions import number_of

from ..comparison import DISAGREES
from .page import render, script_of

_SCRIPTS = ("pointing", "sorting", "plotting", "history")
_BPMS_IN_A_STRETCH = 10  # where the names tell no sectors
_MOST_REMARKS = 3


def history_page(table: Any) -> str:
    """Return the page of a table that `history` has given."""
    lines = [history_size(table)]
    lines.append("An offset here includes the BPM's offset setting, so applying one makes no step.")
    return render(
        "records/report/history.html",
        title=f"BPM offsets of {table['machine'].iloc[0]} over time",
        verdict=lines + history_remarks(table),
        good=True,
        history=_for_the_script(table),
        **script_of(*(f"records/report/{name}.js" for name in _SCRIPTS)),
    )


def history_size(table: Any) -> str:
    bpms, runs = table["bpm"].nunique(), table["uid"].nunique()
    return f"{number_of(bpms, 'BPM')} in {number_of(runs, 'run')}."


def history_remarks(table: Any) -> list[str]:
    """Say what it took to put the runs of a history on one reference orbit."""
    lines, shift = [], table[["x_shift_um", "y_shift_um"]].abs().max(axis=None)
    if shift >= 1:
        lines.append(
            "The runs are put on one reference orbit, "
            f"which shifts offsets by up to {shift:.0f} µm."
        )
    remarks = [text for text in table["remark"].unique() if text]
    lines += remarks[:_MOST_REMARKS]
    if more := len(remarks[_MOST_REMARKS:]):
        lines.append(f"The table has remarks on {number_of(more, 'more run')}.")
    return lines


def latest_offsets(table: Any) -> Any:
    """Return a row per BPM, with its change since its first run; NaN if it has had only one."""
    by_bpm = table.groupby("bpm", sort=False)
    first, last, counts = by_bpm.first(), by_bpm.last(), by_bpm.count()
    changes = {
        f"{plane}_change_um": (last[f"{plane}_um"] - first[f"{plane}_um"]).where(
            counts[f"{plane}_um"] > 1
        )
        for plane in PLANES
    }
    shown = last[["magnet", "x_um", "y_um", "x_err_um", "y_err_um"]]
    times = last["time"].dt.strftime("%Y-%m-%d %H:%M")
    return shown.assign(**changes, runs=by_bpm.size(), last_run_utc=times).reset_index()


def sectors_of(bpms: Sequence[str]) -> dict[str, list[str]]:
    """Return the BPMs of each sector. They are given in the order of the lattice.

    A sector's BPMs have the same name up to its first number, as in SR03-BPM2. Where that makes no
    groups, a sector is a stretch of the machine.
    """
    sectors: dict[str, list[str]] = {}
    for bpm in bpms:
        prefix = re.match(r"\D*\d+", bpm)
        sectors.setdefault(prefix[0] if prefix else bpm, []).append(bpm)
    if 1 < len(sectors) <= len(bpms) / 2:
        return sectors
    stretches = np.array_split(bpms, math.ceil(len(bpms) / _BPMS_IN_A_STRETCH))
    return {f"{stretch[0]} to {stretch[-1]}": stretch.tolist() for stretch in stretches}


def _in_lattice_order(table: Any) -> list[str]:
    """Return all BPMs, merged from the runs' own lists, each of which is in that order."""
    merged: list[str] = []
    lists = {tuple(names): None for _, names in table.groupby("uid", sort=False)["bpm"]}
    for names in sorted(lists, key=len, reverse=True):
        place = 0 if set(names) & set(merged) else len(merged)
        for name in names:
            if name not in merged:
                merged.insert(place, name)
            place = merged.index(name) + 1
    return merged


def _for_the_script(table: Any) -> dict[str, Any]:
    """Return the runs, the BPMs, and for each BPM a list of numbers for each run that has it."""
    runs, bpms = table.drop_duplicates("uid"), _in_lattice_order(table)
    magnet_numbers, magnets = table["magnet"].factorize()
    numbers = table[["x_um", "y_um", "x_err_um", "y_err_um"]].assign(
        shift=table[["x_shift_um", "y_shift_um"]].abs().max(axis=1).round(1)
    )
    numbers.insert(0, "run", table["uid"].factorize()[0])
    numbers.insert(1, "magnet", magnet_numbers)
    cells = numbers.round(2).astype(object).where(numbers.notna(), None).to_numpy()
    rows_of = table.groupby("bpm").indices
    return {
        "runs": [
            {
                "time": run.time.timestamp(),
                "uid": run.uid,
                "comment": run.comment,
                "remark": run.remark,
            }
            for run in runs.itertuples()
        ],
        "bpms": bpms,
        "magnets": list(magnets),
        "sectors": sectors_of(bpms),
        "values": [cells[rows_of[bpm]].tolist() for bpm in bpms],
        "disagrees": DISAGREES,
    }
