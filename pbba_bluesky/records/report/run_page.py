"""A run's report."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, largest, rms
from pbba_bluesky.estimation.faults.kinds import KINDS
from pbba_bluesky.estimation.neighbours import dependences
from pbba_bluesky.estimation.noise.sources import SOURCES
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.planning.correction import changes_with_others
from pbba_bluesky.planning.design import DEFINITIONS, in_microns, sensitivity_in_words

from ..one_orbit import both_planes
from ..tables.trajectory_table import corrector_changes
from .figures import run_pictures
from .page import data_url, page
from .simulation_facts import simulation_facts
from .verdict import (
    Step,
    current_in_words,
    dependence_in_words,
    needs_attention,
    neighbours_summary,
    restore_state,
)

_SETTINGS = ("old_um", "change_um", "err_um", "bound_um", "new_um")
_SOURCES = {"simulation": "simulated", "live": "live", "imported": "another program's readings"}


def run_page(
    result: Result,
    truth: Array | None,
    remarks: Sequence[str],
    moved: Mapping[str, Sequence[str]],
    steps: Sequence[Step],
) -> str:
    """`moved` has a heading, and under it the BPMs that have moved."""
    start, lines = result.start, [str(result), restore_state(result)]
    if truth is not None and any(row.ok for row in result.rows):
        found = np.array([row.offset if row.ok else (math.nan,) * 2 for row in result.rows]).T
        x, y = rms(found - truth) / MICRO
        lines.append(
            f"This is a simulation: found minus true is {x:.1f} µm (x), {y:.1f} µm (y) rms."
        )
    dependent = dependences(result)
    current = start.get("beam_current")
    headline = {
        "Machine": f"{result.design.machine}, {_SOURCES[result.source]}",
        "Measured": _local_time(start["measured_at"]) if "measured_at" in start else "",
        "Analysed" if result.is_analysis else "Started": _local_time(start["time"]),
        "Beam current": "not recorded"
        if current is None
        else current_in_words(current, start, result.fit.machine),
        "Run": result.uid,
        "Comment": str(start.get("comment", "")),
    }
    facts = {
        "Plan": f"{start['plan_name']}({_arguments(start['plan_args'])})",
        "An offset is": f"the BPM's reading {DEFINITIONS[result.definition]}" * bool(result.rows),
        **_origin_fact(result),
        **_correction_facts(result),
        "Beam time": (f"{result.beam_time:.0f} s" if result.beam_time >= 0 else "")
        + (f", of which moves {result.move_time:.0f} s" if result.move_time >= 0 else ""),
        **(_noise_facts(result) if len(result.fit.fitted) > 1 else {}),
        **simulation_facts(start["simulation"]),
        "Versions": ", ".join(f"{name} {version}" for name, version in start["versions"].items()),
    }
    counts = Counter(fault for row in result.rows for fault in row.bound_fault if fault)
    faults = [fault for fault, _ in counts.most_common()]
    header, rows = _settings_table(result, faults)
    about = "In µm. Rows that are ok get old plus change. The bound allows for one unnoticed fault."
    if result.setup.is_imported and result.bow_ties:
        header, rows = _crossings_table(result, faults)
        about = (
            "The crossing is what a plain bow-tie gives. The corrector's part of it is due to the "
            "angle that the scan gave the beam between magnet and BPM. Our offset is without that."
        )
    if result.trajectory:
        header, rows = corrector_changes(result.fit, result.trajectory.kicks)
        header, rows, about = header[:4], [row[:4] for row in rows], ""
    return page(
        f"{result.setup.title} of {result.design.machine}",
        lines,
        result.ok,
        run_pictures(result, truth),
        header,
        rows,
        [not row.ok for row in result.rows] or [False] * len(rows),
        about_table=about,
        bound_faults=faults,
        headline={name: text for name, text in headline.items() if text},
        attention={"Needs attention": needs_attention(result, remarks), **moved},
        dependences=list(map(dependence_in_words, dependent)),
        dependences_summary=neighbours_summary(dependent),
        drawing=data_url("records/report/offset.svg"),
        steps=steps,
        messages=result.messages,
        facts={name: text for name, text in facts.items() if text},
        details=str(result.design),
    )


def _settings_table(result: Result, faults: list[str]) -> tuple[list[str], list[list[Any]]]:
    rows = []
    for row in result.rows:
        cells: list[Any] = [row.bpm, row.magnet]
        for old, change, error, bound in zip(row.setting, row.offset, row.error, row.bound):
            new = old + change if row.ok else math.nan
            cells += [value / MICRO for value in (old, change, error, bound, new)]
        rows.append([*cells, row.verdict, _bound_faults(row, faults)])
    return _header(_SETTINGS), rows


def _crossings_table(result: Result, faults: list[str]) -> tuple[list[str], list[list[Any]]]:
    rows = []
    for row in result.rows:
        crossings = np.reshape(result.crossing(row), (2, 2))
        cells = np.transpose([row.offset, row.error, row.bound, *crossings]).ravel() / MICRO
        rows.append([row.bpm, row.magnet, *cells.tolist(), row.verdict, _bound_faults(row, faults)])
    return _header(("offset_um", "err_um", "bound_um", "crossing_um", "corrector_um")), rows


def _header(names: tuple[str, ...]) -> list[str]:
    by_plane = (f"{plane}_{name}" for plane in PLANES for name in names)
    return ["BPM", "magnet", *by_plane, "status", "bounds set by"]


def _bound_faults(row: Row, faults: list[str]) -> str:
    """Return the numbers in `faults` of those that set a row's bounds in x and y."""
    return "/".join(str(faults.index(fault) + 1) for fault in row.bound_fault if fault)


def _local_time(unix_time: float) -> str:
    return f"{datetime.fromtimestamp(unix_time).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _origin_fact(result: Result) -> dict[str, str]:
    if not result.differs_from_fit:
        return {}
    return {
        "The offsets are": "as the run recorded them. The figures and facts about convergence, "
        "residuals, noise and gains are from this release's fit of the same readings."
    }


def _correction_facts(result: Result) -> dict[str, str]:
    design, offsets, fit = result.design, result.assessment, result.fit
    if not (design.correction and offsets and (rows := [row for row in result.rows if row.ok])):
        return {}
    machine, centred = fit.machine, {row.bpm: row.magnet for row in rows}
    held, places = design.held_beside(result.centred), [*map(machine.bpms.index, centred)]
    errors = np.zeros(machine.reads.shape)
    errors[:, places] = fit.log.points[0].orbit[:, places] - both_planes(rows, "parallel")
    kicks = result.setup.kicks * np.sign(fit.value_of("corrector_gain"))
    cases = (np.nan_to_num(both)[..., None] for both in (errors, kicks))
    distances = np.abs(both_planes(rows, "distance"))
    return {
        "Orbit correction": f"taken to have {design.correction}"
        + f", and to hold {len(held)} paired BPMs where they were" * bool(held),
        "With another correction": sensitivity_in_words(
            changes_with_others(machine, design.correction, centred, held, *cases)
        ),
        "The corrected orbit stays": f"{in_microns(rms(distances))} rms from the centres, and at "
        f"most {in_microns(map(largest, distances))}",
    }


def _noise_facts(result: Result) -> dict[str, str]:
    fit = result.fit
    fast = fit.by_channel(lambda part: np.array([part.noise.white, part.noise.jitter]))
    white, jitter = rms(np.where(fit.log.good_channels, np.sqrt(fast), np.nan))
    slow = dict(
        zip(SOURCES, np.sqrt(np.mean([part.noise.variances for part in fit.sections], axis=0)))
    )

    def both(sizes: Any, unit: str, scale: float = MICRO) -> str:
        x, y = (slow[f"beam {plane}", sizes] for plane in "xy") if isinstance(sizes, str) else sizes
        return f"{x / scale:.2f} (x), {y / scale:.2f} (y) {unit}"

    period = np.median([part.noise.period for part in fit.sections])
    faults = Counter(KINDS[outlier.kind].text for part in fit.sections for outlier in part.found)
    return {
        "BPM noise": both(white, "µm per reading"),
        "Beam jitter": f"{both(jitter, 'µm per reading')}; {both('scatter', 'µm more per point')}",
        "Random walk": both("walk", "µm/√s"),
        "Drift": both("drift", "nm/s", 1e-9),
        "Strongest wave": both("wave", f"µm, with a period of {period:.1f} s"),
        "Unexplained": f"{both('modulation', '% of a magnet step', 0.01)}, and "
        f"{both('pattern', '% more that repeats', 0.01)}; "
        + both("steering", "% of a corrector step", 0.01),
        **_lag_fact(result),
        "Faults in the fit": "; ".join(f"{count} × {text}" for text, count in faults.items())
        or "none",
        "Not in the error bars": "a magnet's centre moves with its current, which can bias an "
        "offset by about 3 µm; no fit of the orbit can see that, so it is in the bounds",
    }


def _lag_fact(result: Result) -> dict[str, str]:
    swept = next((point.swept for point in result.log.points if point.swept), None)
    if swept is None:
        return {}
    kind = "magnet" if swept.modulation.any() else "corrector"
    return {f"Lag of the {kind}s' fields": "{:.2f} ± {:.2f} s".format(*result.fit.field_lag(kind))}


def _arguments(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value)
