"""The figures of reports, drawn without a display."""

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.core.bowtie import bow_ties
from pbba_bluesky.core.measured import measured_orbit_response, measured_response
from pbba_bluesky.core.response import ios_singular_values
from pbba_bluesky.core.result import Result

from .comparison import Comparison

BLUE, ORANGE, GREY, RED = "#1f6fb2", "#d9730d", "#9aa0a6", "#c5221f"
_COLOURS = (BLUE, ORANGE)
_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "text.parse_math": False,  # names are text, whatever dollar signs they hold
    "axes.formatter.use_mathtext": False,
}
_ALONG = "position along the machine (m)"
_MOST_BOW_TIES = 12


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png_base64: str


def run_pictures(result: Result, truth: Array | None) -> list[Picture]:
    """All that apply to this run. `truth` holds the simulation's offsets for the result's rows."""
    if not result.estimator.points:
        return []
    with matplotlib.rc_context(_STYLE):
        parts = (
            _offsets(result),
            _bow_ties(result),
            _convergence(result),
            _search(result),
            _shifts(result),
            _steering(result),
            _orbit_response(result),
            _singular_values(result),
            _found_against_true(result, truth),
        )
        return [picture for part in parts for picture in part]


def comparison_picture(comparison: Comparison) -> Picture:
    with matplotlib.rc_context(_STYLE):
        figure, axes = _canvas(2, 2, height=5.6, sharex=True)
        numbers = np.arange(1, len(comparison.bpms) + 1)
        for p, plane in enumerate(PLANES):
            for values, errors, name, colour, marker in zip(
                comparison.values, comparison.errors, comparison.names, _COLOURS, "ox"
            ):
                _bars(axes[0, p], numbers, values[p], errors[p], colour, name, marker)
            _bars(axes[1, p], numbers, comparison.difference[p], comparison.error[p], BLUE)
            axes[1, p].axhline(0, color=GREY)
            axes[0, p].set_ylabel(f"{plane} offset (µm)")
            axes[1, p].set(ylabel=f"{plane} difference (µm)", xlabel="row of the table below")
            axes[1, p].xaxis.set_major_locator(MaxNLocator(integer=True))
        _legend(figure, axes[0, 0])
        return _picture(figure, "Differences", "Second minus first, with the combined error bar.")


def history_picture(table: Any) -> Picture:
    with matplotlib.rc_context(_STYLE):
        figure, axes = _canvas(2, 1, sharex=True)
        for bpm, rows in table.groupby("bpm", sort=False):
            for axis, plane in zip(axes[:, 0], PLANES):
                change = rows[f"{plane}_um"] - rows[f"{plane}_um"].iloc[0]
                axis.errorbar(
                    rows["time"], change, rows[f"{plane}_err_um"], fmt=".-", lw=0.8, label=bpm
                )
                axis.set_ylabel(f"{plane} change (µm)")
        axes[1, 0].set_xlabel("time (UTC)")
        if table["bpm"].nunique() <= 8:
            _legend(figure, axes[0, 0])
        return _picture(figure, "Offsets over time", "A line per BPM, from its first measurement.")


def _offsets(result: Result) -> Iterator[Picture]:
    if not any(np.isfinite(row.offset).any() for row in result.rows):
        return
    figure, axes = _canvas(2, 1, sharex=True)
    places = _places(result, [row.bpm for row in result.rows])
    offsets, errors = (
        np.array([getattr(r, k) for r in result.rows]).T for k in ("offset", "error")
    )
    ok = np.array([row.ok for row in result.rows])
    for p, axis in enumerate(axes[:, 0]):
        _bars(axis, places[ok], offsets[p, ok], errors[p, ok], BLUE, "ok")
        if not ok.all():
            _bars(axis, places[~ok], offsets[p, ~ok], errors[p, ~ok], RED, "not ok", "x")
        axis.axhline(0, color=GREY, lw=0.8)
        axis.set_ylabel(f"{PLANES[p]} offset (µm)")
    axes[1, 0].set_xlabel(_ALONG)
    if not ok.all():
        _legend(figure, axes[0, 0])
    yield _picture(
        figure, "Offsets", "Error bars are one standard deviation, often smaller than the dot."
    )


def _convergence(result: Result) -> Iterator[Picture]:
    passes = result.estimator.passes
    if len(passes) < 2 or result.setup.method == "bowtie":
        return
    figure, axes = _canvas(1, 2, height=3.2, sharey=True)
    for number, stage in enumerate(result.design.stages):
        members = np.isin(result.design.group_of, stage)
        own = [p for p in passes if np.isfinite(p.residual[:, members]).any()]
        for p, axis in enumerate(axes[0]):
            for name, label, style, colour in (
                ("residual", "beam off centre", "o-", BLUE),
                ("noise", "noise of that measurement", "s--", GREY),
            ):
                values = [rms(getattr(one, name)[p, members]) / MICRO for one in own]
                label = label if number == 0 else ""
                axis.plot(
                    [one.iteration for one in own], values, style, color=colour, ms=4, label=label
                )
            axis.set(xlabel="iteration", ylabel=f"{PLANES[p]}, rms (µm)")
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    _logarithmic(axes[0, 0])
    _legend(figure, axes[0, 0])
    caption = "What is left after the last iteration is added to the offsets by calculation."
    yield _picture(figure, "Convergence", caption)


def _search(result: Result) -> Iterator[Picture]:
    estimator = result.estimator
    numbers = sorted(
        {s.label.iteration for s in estimator.shifts.values() if s.label.purpose == "search"}
    )
    if not numbers:
        return
    values = np.array([np.hypot(*estimator.rms_shift(number)) for number in numbers]) / MICRO
    figure, axes = _canvas(1, 1, height=3)
    axes[0, 0].plot(numbers, values, ".", color=BLUE)
    axes[0, 0].set(xlabel="evaluation", ylabel="induced shift, rms (µm)")
    _logarithmic(axes[0, 0])
    yield _picture(figure, "Optimisation", "Every point that the optimiser tried.")


def _shifts(result: Result) -> Iterator[Picture]:
    estimator = result.estimator
    if not estimator.passes or result.setup.method == "bowtie":
        return
    firsts, lasts = set(), set()
    for stage in result.design.stages:
        members = np.isin(result.design.group_of, stage)
        own = [p.iteration for p in estimator.passes if np.isfinite(p.residual[:, members]).any()]
        firsts.update(own[:1])
        lasts.update(own[-1:])
    figure, axes = _canvas(2, 2, sharex=True)
    places = _places(result, estimator.machine.bpms)
    for column, (title, numbers) in enumerate(
        (("first iteration", firsts), ("last iteration", lasts))
    ):
        shifts = np.hstack([estimator.induced_shifts(number) for number in sorted(numbers)])
        axes[0, column].set_title(title)
        axes[1, column].set_xlabel(_ALONG)
        for p, plane in enumerate(PLANES):
            axes[p, column].plot(places, shifts[p].T / MICRO, lw=0.8)
            axes[p, column].set_ylabel(f"{plane} shift (µm)")
    yield _picture(
        figure, "Induced orbit shift, before and after", "A line per group. Note the scales."
    )


def _steering(result: Result) -> Iterator[Picture]:
    estimator = result.estimator
    last = estimator.baselines[-1]
    if not last.kicks.any() or not result.rows:
        return
    figure, axes = _canvas(2, 1, sharex=True)
    machine = estimator.machine
    for p, (plane, colour) in enumerate(zip(PLANES, _COLOURS)):
        orbit, names = estimator.orbit_change(last)[p], machine.correctors[p]
        axes[0, 0].plot(
            _places(result, machine.bpms), orbit / MICRO, ".-", lw=0.8, color=colour, label=plane
        )
        axes[1, 0].vlines(
            _places(result, names), 0, last.kicks[p, : len(names)] / MICRO, colour, lw=1.2
        )
    axes[0, 0].set_ylabel("orbit change (µm)")
    axes[1, 0].set(ylabel="kick change (µrad)", xlabel=_ALONG)
    _legend(figure, axes[0, 0])
    yield _picture(figure, "Orbit and kicks", "At the last measurement, from where the run began.")


def _orbit_response(result: Result) -> Iterator[Picture]:
    if result.setup.method != "orbit_response":
        return
    measured = measured_orbit_response(result.estimator)
    figure, axes = _canvas(1, 2, height=3.6)
    for p, axis in enumerate(axes[0]):
        axis.plot(
            result.estimator.response.at_bpms[p].ravel(),
            measured[p, :, p].ravel(),
            ".",
            ms=2,
            color=BLUE,
        )
        axis.axline((0, 0), slope=1, color=GREY, lw=0.8)
        axis.set(xlabel=f"{PLANES[p]}, model (m/rad)", ylabel="measured (m/rad)")
    yield _picture(
        figure, "Orbit response", "A dot per BPM and corrector, before any gain is fitted."
    )


def _singular_values(result: Result) -> Iterator[Picture]:
    if result.setup.method in ("bowtie", "orbit_response"):
        return
    response = result.estimator.response
    if result.setup.method == "ios_response" and result.ok:
        response = measured_response(result.estimator)
    figure, axes = _canvas(1, 2, height=3.2, sharey=True)
    for group in result.design.groups:
        for axis, values in zip(axes[0], ios_singular_values(result.design, response, group)):
            axis.plot(
                np.arange(1, len(values) + 1), values, ".-", lw=0.8, label=f"group {group + 1}"
            )
    unit = ("m/rad", "1/rad", "1/(m rad)")[result.design.order - 1]
    for axis, plane in zip(axes[0], PLANES):
        axis.set(xlabel="mode", ylabel=f"{plane}, singular value ({unit})")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    _logarithmic(axes[0, 0])
    if len(result.design.groups) <= 8:
        _legend(figure, axes[0, 0])
    caption = "Of the induced shift's response to the correctors. A group of N magnets has N modes."
    yield _picture(figure, "Singular values", caption)


def _bow_ties(result: Result) -> Iterator[Picture]:
    ties = list(bow_ties(result.estimator).items()) if result.setup.method == "bowtie" else []
    for first in range(0, len(ties), _MOST_BOW_TIES):
        some = ties[first : first + _MOST_BOW_TIES]
        figure, axes = _canvas(len(some), 2, height=0.3 + 2 * len(some))
        for row, (index, both) in zip(axes, some):
            member = result.design.members[index]
            for axis, tie, plane in zip(row, both, PLANES):
                for chosen, colour in ((tie.used, BLUE), (~tie.used, RED)):
                    axis.plot(
                        tie.readings / MICRO, tie.shifts[:, chosen] / MICRO, color=colour, lw=0.4
                    )
                axis.axvline(tie.crossing / MICRO, color=ORANGE)
                title = f"{member.magnet}, {plane}: crossing at {tie.crossing / MICRO:.1f} µm"
                axis.set(title=title, xlabel=f"{member.bpm} reading (µm)", ylabel="shift (µm)")
        caption = (
            "A line per BPM; red ones are rejected. The offset differs from the crossing by the "
            "slope that the steering added between magnet and BPM."
        )
        yield _picture(figure, "Bow-ties", caption)


def _found_against_true(result: Result, truth: Array | None) -> Iterator[Picture]:
    ok = np.array([row.ok for row in result.rows], bool)
    if truth is None or not ok.any():
        return
    rows = [row for row in result.rows if row.ok]
    found, errors = np.array([(row.offset, row.error) for row in rows]).transpose(1, 2, 0)
    figure, axes = _canvas(2, 2, width_ratios=(1, 2.2))
    places = _places(result, [row.bpm for row in rows])
    for p, (left, right) in enumerate(axes):
        left.axline((0, 0), slope=1, color=GREY, lw=0.8)
        left.plot(truth[p, ok] / MICRO, found[p] / MICRO, ".", color=BLUE)
        left.set(xlabel=f"true {PLANES[p]} (µm)", ylabel=f"found {PLANES[p]} (µm)")
        right.axhline(0, color=GREY, lw=0.8)
        _bars(right, places, found[p] - truth[p, ok], errors[p], BLUE)
        right.set(xlabel=_ALONG, ylabel="found − true (µm)")
    yield _picture(
        figure, "Found against true", "The truth is the simulation's, which the run never saw."
    )


def _places(result: Result, names: Sequence[str]) -> Array:
    return result.estimator.machine.lattice.positions(names)


def _canvas(rows: int, columns: int, height: float = 4.8, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.6, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _bars(
    axis: Any,
    places: Array,
    values: Array,
    errors: Array,
    colour: str,
    label: str = "",
    marker: str = "o",
) -> None:
    size = 4 if len(places) < 150 else 2.5
    errors = np.nan_to_num(errors) / MICRO
    axis.errorbar(
        places, values / MICRO, errors, fmt=marker, ms=size, lw=0.8, color=colour, label=label
    )


def _logarithmic(axis: Any) -> None:
    axis.set_yscale("log")
    axis.yaxis.set_major_formatter("{x:g}")
    low, high = axis.get_ylim()
    axis.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")


def _legend(figure: Figure, axis: Any) -> None:
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper right", ncols=8)


def _picture(figure: Figure, title: str, caption: str) -> Picture:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(png.getvalue()).decode())
