"""Plots as inline SVG, in which every point carries its name.

Matplotlib's would take longer to draw than the run takes to compute, and its points have no names.
"""

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array

from .crowding import uncrowded
from .panels import ALONG, RED, Key, Panel, Series

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 960, 66, 14, 24, 40
_LOW_ROW = 180
_STANDS_OUT, _MOST_NAMED = 8, 4  # robust standard deviations from a series' median; of such points
_MOST_DOTS = 4000  # in one series; a longer one is thinned
_SYMBOLS = {"dots": "●", "rings": "○", "line": "━", "both": "●", "sticks": "┃"}
Scale = Callable[[Any], Any]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    svg: str
    legend: dict[str, Key]  # by label


def picture(
    title: str, caption: str, rows: Sequence[Sequence[Panel]], height: int = 230
) -> Picture:
    """A grid of panels, each row of this height. Rows that had to be added are lower."""
    given, rows = len(rows), uncrowded(rows)
    height = height if len(rows) == given else min(height, _LOW_ROW)
    parts = [
        f'<g transform="translate({_WIDTH // len(row) * column},{height * number})">'
        f"{_drawn(panel, _WIDTH // len(row), height)}</g>"
        for number, row in enumerate(rows)
        for column, panel in enumerate(row)
    ]
    svg = (
        f'<svg viewBox="0 0 {_WIDTH} {height * len(rows)}" role="img" aria-label="{escape(title)}">'
        f"{''.join(parts)}</svg>"
    )
    return Picture(title, caption, svg, _legend([panel for row in rows for panel in row]))


def _legend(panels: Sequence[Panel]) -> dict[str, Key]:
    labelled = (series for panel in panels for series in panel.series if series.label)
    legend = {series.label: Key(series.colour, _SYMBOLS[series.style]) for series in labelled}
    for panel in panels:
        legend |= panel.keys
    if any(panel.flags for panel in panels):
        legend["a BPM that is not ok"] = Key(RED, "┇")
    return legend


def _drawn(panel: Panel, width: int, height: int) -> str:
    right, bottom = width - _RIGHT, height - _BOTTOM
    xs, ys = _extents(panel)
    x_ticks, to_x = _axis(xs, _LEFT, right, False, panel.whole_x, panel.image is None)
    label_width = 9 * max((len(panel.x_text(tick)) for tick in x_ticks), default=0)
    x_ticks = x_ticks[:: 1 + int(len(x_ticks) * label_width / (right - _LEFT))]
    y_ticks, to_y = _axis(ys, bottom, _TOP, panel.log, panel.image is not None, panel.image is None)
    parts = [
        f'<path class="grid" d="M{x:.1f} {_TOP}V{bottom}"/>'
        f'<text x="{x:.1f}" y="{bottom + 15}">{escape(panel.x_text(tick))}</text>'
        for tick, x in zip(x_ticks, to_x(x_ticks))
    ]
    parts += [
        f'<path class="grid" d="M{_LEFT} {y:.1f}H{right}"/>'
        f'<text class="end" x="{_LEFT - 5}" y="{y + 4:.1f}">{tick:g}</text>'
        for tick, y in zip(y_ticks, to_y(y_ticks))
    ]
    for axis, value in panel.guides:
        path = (
            f"M{_LEFT} {to_y(value):.1f}H{right}"
            if axis == "y"
            else f"M{to_x(value):.1f} {_TOP}V{bottom}"
        )
        if axis == "y=x":
            ends = max(xs.min(), ys.min()), min(xs.max(), ys.max())
            path = "M" + "L".join(f"{to_x(end):.1f} {to_y(end):.1f}" for end in ends)
        parts.append(f'<path class="guide" d="{path}"/>')
    if panel.image is not None:
        parts.append(_image(panel.image, panel.columns, right - _LEFT, bottom - _TOP))
    parts += [
        f'<path class="flag" d="M{to_x(place):.1f} {_TOP}V{bottom}" data-tip="{escape(why)}"/>'
        for place, why in panel.flags
    ]
    parts += [_marks(series, to_x, to_y) for series in panel.series]
    parts += _names_of_outliers(panel, to_x, to_y, (_LEFT + right) / 2)
    middle = (_LEFT + right) / 2
    return "".join(parts) + (
        f'<path class="frame" d="M{_LEFT} {_TOP}V{bottom}H{right}"/>'
        f'<text x="{middle}" y="{height - 8}">{escape(panel.xlabel)}</text>'
        f'<text class="title" x="{middle}" y="{_TOP - 8}">{escape(panel.title)}</text>'
        f'<text transform="translate(14,{(bottom + _TOP) / 2}) rotate(-90)">'
        f"{escape(panel.ylabel)}</text>"
    )


def _extents(panel: Panel) -> tuple[Array, Array]:
    xs: list[Any] = [[value for axis, value in panel.guides if axis == "x"]]
    ys: list[Any] = [[value for axis, value in panel.guides if axis == "y"]]
    xs.append([place for place, _ in panel.flags])
    for own, ends in zip((xs, ys), panel.limits):
        own.append(ends)
    if panel.image is not None:
        xs, ys = ([[0.5, count + 0.5]] for count in panel.image.shape[::-1])
    for series in panel.series:
        errors = np.nan_to_num(series.errors if series.errors is not None else 0.0)
        xs.append(series.x)
        ys += [np.subtract(series.y, errors), np.add(series.y, errors)]
    x, y = (np.concatenate([np.ravel(own) for own in parts]).astype(float) for parts in (xs, ys))
    x, y = x[np.isfinite(x)], y[np.isfinite(y) & ((y > 0) | (not panel.log))]
    return (x if x.size else np.ones(1)), (y if y.size else np.ones(1))


def _axis(
    values: Array, start: float, end: float, log: bool, whole: bool, margin: bool
) -> tuple[Array, Scale]:
    """Round ticks, and the function from values to the page."""

    def linear(value: Any) -> Any:
        return np.log10(np.where(np.greater(value, 0), value, np.nan)) if log else np.asarray(value)

    low, high = linear(values.min()), linear(values.max())
    room = margin * 0.05 * (high - low) if high > low else 0.5
    low, high = low - room, high + room
    if log:
        decades = 10.0 ** np.arange(math.floor(low), math.ceil(high) + 1)
        ticks = np.outer(decades, [1] if high - low > 2.5 else [1, 2, 5]).ravel()
    if not log or high - low < 0.7:
        first, last = (10**low, 10**high) if log else (low, high)
        rough = (last - first) / max(abs(end - start) / (45 if start > end else 110), 3.5)
        steps = 10 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10])
        step = max(steps[np.abs(np.log(steps / rough)).argmin()], whole)
        ticks = np.arange(math.ceil(first / step), math.floor(last / step) + 1) * step
    ticks = ticks[(linear(ticks) >= low) & (linear(ticks) <= high)]
    return ticks, lambda value: start + (linear(value) - low) / (high - low) * (end - start)


def _marks(series: Series, to_x: Scale, to_y: Scale) -> str:
    values = np.asarray(series.y, float)
    x, y = to_x(np.asarray(series.x, float)), to_y(values)
    shown = np.flatnonzero(np.isfinite(x + y))
    parts = []
    if series.style in ("line", "both"):
        points = " ".join(map(str, np.column_stack([x, y])[shown].round(1).ravel().tolist()))
        parts.append(f'<polyline points="{points}" data-tip="{escape(series.label)}"/>')
    shown = shown[:: 1 + len(shown) // _MOST_DOTS]
    errors = np.broadcast_to(np.nan if series.errors is None else series.errors, values.shape)
    ends = (
        (to_y(0 * values), y)
        if series.style == "sticks"
        else map(to_y, (values - errors, values + errors))
    )
    bars = np.column_stack([x, *ends])[shown]
    path = "".join(
        f"M{a:.1f} {b:.1f}V{c:.1f}" for a, b, c in bars[np.isfinite(bars).all(axis=1)].tolist()
    )
    parts += [f'<path d="{path}"/>'] * bool(path)
    radius = {"dots": 3 if len(shown) < 130 else 2 if len(shown) < 400 else 1.3, "both": 2.2}.get(
        series.style, 1.2
    )
    if series.style == "rings":
        radius = 5.5 if len(shown) < 130 else 3.5
    for i in shown.tolist() if len(series.names) or series.style != "line" else ():
        text = f"{values[i]:.4g}" + f" ± {errors[i]:.2g}" * math.isfinite(errors[i])
        name = f"{escape(series.names[i])}: " if len(series.names) else ""
        parts.append(
            f'<circle cx="{x[i]:.1f}" cy="{y[i]:.1f}" r="{radius}" data-tip="{name}{text}"/>'
        )
    return f'<g class="marks {series.style}" color="{series.colour}">{"".join(parts)}</g>'


def _names_of_outliers(panel: Panel, to_x: Scale, to_y: Scale, middle: float) -> list[str]:
    """Write the names of the points that stand out, since a printed page cannot be pointed at."""
    found = []
    is_named = panel.xlabel == ALONG or panel.names_outliers
    dotted = [s for s in panel.series if is_named and s.style == "dots" and len(s.names)]
    # Series that only colour one set of values are judged together.
    pooled = np.concatenate([[], *(series.y for series in dotted)])
    for series in dotted:
        values = np.asarray(series.y, float)
        others = pooled if panel.names_outliers else values
        if np.isfinite(others).sum() > 5:
            apart, spread = (np.abs(each - np.nanmedian(others)) for each in (values, others))
            # The floor keeps a series of mostly equal values from naming all its others.
            usual = max(1.48 * np.nanmedian(spread), np.nanquantile(spread, 0.9) / 2, 1e-30)
            for i in np.flatnonzero(apart > _STANDS_OUT * usual).tolist():
                found.append((apart[i], to_x(series.x[i]), to_y(values[i]), series.names[i]))
    placed: list[tuple[float, float, str]] = []
    for _, x, y, name in sorted(found, reverse=True):
        if all(abs(x - other_x) > 150 or abs(y - other_y) > 14 for other_x, other_y, _ in placed):
            placed.append((x, y, name))
    return [
        f'<text class="{"end" if x > middle else "start"}" x="{x + (-6 if x > middle else 6):.1f}" '
        f'y="{y + 4:.1f}">{escape(name)}</text>'
        for x, y, name in placed[:_MOST_NAMED]
    ]


def _image(values: Array, columns: Sequence[str], width: float, height: float) -> str:
    """Blue through white to red; grey for NaN."""
    from PIL import Image

    ramp = np.array([[31, 111, 178], [255, 255, 255], [197, 34, 31]]).T
    colours = np.dstack([np.interp(np.nan_to_num(values), [-1, 0, 1], own) for own in ramp])
    colours[np.isnan(values)] = 200
    png, step = io.BytesIO(), width / len(columns)
    Image.fromarray(colours[::-1].astype("u1")).save(png, "png")
    box = f'y="{_TOP}" height="{height}"'
    return (
        f'<image x="{_LEFT}" width="{width}" {box} preserveAspectRatio="none" '
        f'href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
    ) + "".join(
        f'<rect x="{_LEFT + i * step:.1f}" width="{step:.2f}" {box} data-tip="{escape(name)}"/>'
        for i, name in enumerate(columns)
    )
