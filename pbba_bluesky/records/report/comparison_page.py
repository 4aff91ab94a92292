"""The pages of `compare` and `history`."""

from typing import Any

from pbba_bluesky.exceptions import number_of

from ..comparison import DISAGREES, Comparison
from .comparison_figures import comparison_picture, history_picture
from .page import page


def comparison_page(comparison: Comparison) -> str:
    table = comparison.table()
    apart = table[["x_sigmas", "y_sigmas"]].abs().max(axis=1) > DISAGREES
    table.insert(0, "row", range(1, len(table) + 1))
    title, lines = "{} against {}".format(*comparison.names), str(comparison).splitlines()
    pictures, rows = [comparison_picture(comparison)], table.itertuples(index=False)
    return page(title, lines, not apart.any(), pictures, table.columns, rows, apart)


def history_page(table: Any) -> str:
    lines = [history_size(table)]
    lines.append("An offset here includes the BPM's offset setting, so applying one makes no step.")
    lines += history_remarks(table)
    latest, title = latest_offsets(table), f"BPM offsets of {table['machine'].iloc[0]} over time"
    rows, marks = latest.itertuples(index=False), [False] * len(latest)
    return page(title, lines, True, [history_picture(table)], latest.columns, rows, marks)


def history_size(table: Any) -> str:
    bpms, runs = table["bpm"].nunique(), table["uid"].nunique()
    return f"{number_of(bpms, 'BPM')} in {number_of(runs, 'run')}."


def history_remarks(table: Any) -> list[str]:
    """Say what it took to put the runs of a history on one reference orbit."""
    shift = table[["x_shift_um", "y_shift_um"]].abs().max(axis=None)
    line = f"The runs are put on one reference orbit, which shifts offsets by up to {shift:.0f} µm."
    warnings = [text for text in table["remark"].unique() if text]
    more = [f"The table has remarks on {len(warnings) - 3} more runs."] * (len(warnings) > 3)
    return [line] * bool(shift >= 1) + warnings[:3] + more


def latest_offsets(table: Any) -> Any:
    """Of a history: a row per BPM, with its change since the first run."""
    by_bpm = table.groupby("bpm", sort=False)
    first, last = by_bpm.first(), by_bpm.last()
    changes = {f"{p}_change_um": last[f"{p}_um"] - first[f"{p}_um"] for p in "xy"}
    shown = last[["magnet", "x_um", "y_um", "x_err_um", "y_err_um"]]
    times = last["time"].dt.strftime("%Y-%m-%d %H:%M")
    return shown.assign(**changes, runs=by_bpm.size(), last_run_utc=times).reset_index()
