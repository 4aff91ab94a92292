"""The figures of two runs side by side, and of offsets over time."""

from datetime import UTC, datetime
from itertools import cycle
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES

from ..comparison import Comparison
from .charts import Picture, picture
from .panels import COLOURS, Panel

_MOST_NAMED = 1500  # points; beyond that only the lines have names
_DAY = 86400


def comparison_picture(comparison: Comparison) -> Picture:
    numbers, names = np.arange(len(comparison.bpms)) + 1, comparison.bpms
    rows = [
        [Panel("row of the table", f"{plane} {what} (µm)", whole_x=True) for plane in PLANES]
        for what in ("offset", "difference")
    ]
    for p, (offsets, differences) in enumerate(zip(*rows)):
        sides = zip(comparison.values / MICRO, comparison.errors / MICRO, COLOURS, comparison.names)
        for values, errors, colour, label in sides:
            offsets.add(numbers, values[p], colour, label, names, errors[p])
        difference, error = comparison.difference[p] / MICRO, comparison.error[p] / MICRO
        differences.guide("y").add(numbers, difference, COLOURS[2], names=names, errors=error)
    return picture("Differences", "Second minus first, with the combined error bar.", rows, 260)


def history_picture(table: Any) -> Picture:
    seconds = (table["time"] - table["time"].min()).dt.total_seconds().to_numpy()
    first, few = table["time"].min().timestamp(), len(table) <= _MOST_NAMED
    form = (
        "%Y-%m-%d"
        if seconds.max() > 10 * _DAY
        else "%m-%d %H:%M" + ":%S" * int(seconds.max() < 600)
    )

    def date(value: float) -> str:
        return datetime.fromtimestamp(first + value, UTC).strftime(form)

    panels = [Panel("time (UTC)", f"{plane} change (µm)", x_text=date) for plane in PLANES]
    for panel, plane in zip(panels, PLANES):
        values, errors = (table[f"{plane}_{kind}"].to_numpy() for kind in ("um", "err_um"))
        for (bpm, rows), colour in zip(
            table.groupby("bpm", sort=False).indices.items(), cycle(COLOURS)
        ):
            marks: Any = {"names": [bpm] * len(rows), "errors": errors[rows], "style": "both"}
            change = values[rows] - values[rows[0]]
            panel.add(seconds[rows], change, colour, bpm, **(marks if few else {"style": "line"}))
    caption = "A line per BPM, from its first measurement. Point at one for its name."
    return picture("Offsets over time", caption, [[panel] for panel in panels], 260)
