"""What a plot shows, apart from how it is drawn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pbba_bluesky.arrays import Array

BLUE, ORANGE, GREY, RED = "#1f6fb2", "#d9730d", "#9aa0a6", "#c5221f"
COLOURS = (BLUE, ORANGE, "#2e8b57", "#8e44ad", "#8c564b", "#d6559b", "#b5a000", "#17a2b8")
ALONG = "position along the machine (m)"


def group_colour(group: int, count: int) -> tuple[str, str]:
    """Return the colour and the label of one of `count` groups, which are the same in all figures.

    Where there are more groups than colours that the eye tells apart, all get the same.
    """
    if count > len(COLOURS):
        return BLUE, f"a line for each of the {count} groups"
    return COLOURS[group], f"group {group + 1}"


class Key(NamedTuple):
    """What stands before a label in a legend."""

    colour: str
    symbol: str


@dataclass
class Series:
    x: Any
    y: Any
    colour: str = BLUE
    label: str = ""
    names: Sequence[str] = ()
    errors: Any = None
    style: str = "dots"  # or "rings", "line", "both", "sticks"


@dataclass
class Panel:
    xlabel: str
    ylabel: str
    title: str = ""
    log: bool = False
    whole_x: bool = False
    x_text: Callable[[float], str] = "{:g}".format
    series: list[Series] = field(default_factory=list)
    guides: list[tuple[str, float]] = field(default_factory=list)  # "x", "y" or "y=x", and where
    image: Array | None = None  # rows from the bottom by columns, from −1 to 1
    columns: Sequence[str] = ()  # their names
    flags: list[tuple[float, str]] = field(default_factory=list)  # red lines: where, and why
    names_outliers: bool = False  # as every panel along the machine does
    keys: dict[str, Key] = field(default_factory=dict)  # of the legend, for what is no series
    limits: tuple[tuple[float, float], ...] = ()  # in x and y; by default the data's own

    def add(self, *arguments: Any, **options: Any) -> "Panel":
        self.series.append(Series(*arguments, **options))
        return self

    def guide(self, axis: str, value: float = 0.0, label: str = "") -> "Panel":
        """Add a grey line, unless its place is not known."""
        if math.isfinite(value):
            self.guides.append((axis, value))
            self.keys |= {label: Key(GREY, "━")} if label else {}
        return self
