"""The page of `compare`."""

from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES

from ..comparison import DISAGREES, NOTABLE_SHIFT, Comparison
from .charts import Picture, picture
from .page import page
from .panels import BLUE, GREY, ORANGE, RED, Panel


def comparison_page(comparison: Comparison) -> str:
    """Return the page, with the BPMs that differ most at the head of its table."""
    table = by_size(comparison)
    apart = table[["x_sigmas", "y_sigmas"]].abs().max(axis=1) > DISAGREES
    about = "The largest differences come first, and those beyond the error bars are marked."
    if "x_shift_um" in table:
        about += " A shift is what was added to the second value, to put it on the first's orbit."
    return page(
        "{} against {}".format(*comparison.names),
        comparison.findings(),
        not apart.any(),
        [_differences(comparison), _offsets(comparison)],
        table.columns,
        table.itertuples(index=False),
        apart,
        about_table=about,
        headline=dict(zip(("First", "Second"), comparison.descriptions)),
    )


def by_size(comparison: Comparison) -> Any:
    """Return the table with the largest differences first, and without shifts if all are small."""
    table = comparison.table().iloc[_largest_first(comparison)]
    if (np.abs(comparison.shift) > NOTABLE_SHIFT).any():
        return table
    return table.drop(columns=["x_shift_um", "y_shift_um"])


def _largest_first(comparison: Comparison) -> Any:
    return np.argsort(-np.nan_to_num(np.abs(comparison.difference)).max(axis=0), kind="stable")


def _differences(comparison: Comparison) -> Picture:
    order, panels = _largest_first(comparison), []
    names, ranks = np.array(comparison.bpms)[order], np.arange(len(order)) + 1
    for p, plane in enumerate(PLANES):
        difference, error, shift = (
            both[p, order] / MICRO
            for both in (comparison.difference, comparison.error, comparison.shift)
        )
        panel = Panel("BPMs, from the largest difference down", f"{plane} difference (µm)")
        panel.whole_x, panel.names_outliers = True, True
        is_apart = np.abs(difference) > DISAGREES * error
        for shown, colour, label, style in (
            (np.abs(shift) > NOTABLE_SHIFT / MICRO, ORANGE, "put on the first's orbit", "rings"),
            (~is_apart, BLUE, f"within {DISAGREES:g} error bars, or without any", "dots"),
            (is_apart, RED, "further apart", "dots"),
        ):
            if shown.any():
                bars = error[shown] if style == "dots" else None
                panel.add(ranks[shown], difference[shown], colour, label, names[shown], bars, style)
        panels.append([panel.guide("y")])
    return picture("Differences", "Second minus first, with the combined error bar.", panels, 210)


def _offsets(comparison: Comparison) -> Picture:
    numbers, panels = np.arange(len(comparison.bpms)) + 1, []
    for p, plane in enumerate(PLANES):
        panel = Panel("BPMs, in the order of the first", f"{plane} offset (µm)", whole_x=True)
        for which, (word, colour, style) in enumerate(
            (("first", GREY, "rings"), ("second", BLUE, "dots"))
        ):
            values, errors = comparison.values[which, p], comparison.errors[which, p]
            names = [f"{bpm}, {word}" for bpm in comparison.bpms]
            label = f"{word}: {comparison.names[which]}"
            panel.add(numbers, values / MICRO, colour, label, names, errors / MICRO, style)
        panels.append([panel.guide("y")])
    caption = (
        "Where the two agree, the dot sits in its ring. Both include the BPM's offset setting."
    )
    return picture("Offsets", caption, panels, 210)
