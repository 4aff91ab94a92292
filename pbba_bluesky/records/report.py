"""A run's report."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest, rms
from pbba_bluesky.estimation.noise.sources import SOURCES
from pbba_bluesky.estimation.result import COLUMNS, Result
from pbba_bluesky.planning.correction import changes_with_others
from pbba_bluesky.planning.design import DEFINITIONS, in_microns, sensitivity_in_words

from .figures import run_pictures
from .one_orbit import both_planes
from .page import page

_TITLES = {
    "pbba": "Parallel beam-based alignment",
    "harmonic": "Harmonic beam-based alignment",
    "ac": "Alignment with AC correctors",
    "model": "One-pass alignment",
    "first-turn": "First-turn alignment",
    "bowtie": "Bow-tie alignment",
    "optimise": "Beam-based optimisation",
    "ios_response": "IOS response",
    "orbit_response": "Orbit response",
}


def verdict(result: Result) -> list[str]:
    """What a reader must know first."""
    lines = [str(result)]
    if result.restored is None:
        lines.append("The machine was NOT put back by this run: use `pbba restore`.")
    elif result.restored:
        kept = result.start["plan_args"].get("keep_orbit") and not result.ending
        lines.append(
            "The steered orbit was kept; the other magnets are back at their setpoints."
            if kept
            else "Every setpoint is back where it started."
        )
    reasons = Counter(row.status for row in result.rows if not row.ok)
    for reason, count in reasons.items():
        names = [row.bpm for row in result.rows if row.status == reason]
        lines.append(f"Not ok, {reason}: {', '.join(names) if count <= 10 else f'{count} BPMs'}.")
    return lines + result.limits


def run_page(
    result: Result, truth: Array | None, remarks: Sequence[str], moved: Mapping[str, Sequence[str]]
) -> str:
    """`moved` has a heading, and under it the BPMs that have moved."""
    start = result.start
    lines = [*verdict(result), *remarks, *result.messages[:20]]
    if truth is not None and any(row.ok for row in result.rows):
        found = np.array([row.offset if row.ok else (math.nan,) * 2 for row in result.rows]).T
        x, y = rms(found - truth) / MICRO
        lines.insert(
            1, f"This is a simulation: found minus true is {x:.1f} µm (x), {y:.1f} µm (y) rms."
        )
    facts = {
        "uid": result.uid,
        "Started": f"{datetime.fromtimestamp(start['time'], UTC):%Y-%m-%d %H:%M:%S} UTC",
        "Plan": f"{start['plan_name']}({_arguments(start['plan_args'])})",
        "An offset is": f"the BPM's reading {DEFINITIONS[result.definition]}",
        **_correction_facts(result),
        "Beam time": f"{result.beam_time:.0f} s"
        + (f", of which moves {result.move_time:.0f} s" if result.move_time >= 0 else ""),
        **(_noise_facts(result) if len(result.estimator.fitted) > 1 else {}),
        "Machine": start["simulation"] or "live",
        "Versions": ", ".join(f"{name} {version}" for name, version in start["versions"].items()),
    }
    bad = [f"{row.bpm} ({row.magnet}): {row.status}" for row in result.rows if not row.ok]
    return page(
        f"{_TITLES[result.setup.method]} of {result.design.machine}",
        lines,
        result.ok,
        run_pictures(result, truth),
        COLUMNS[:7],
        [result.cells(row)[:7] for row in result.rows],
        [not row.ok for row in result.rows],
        attention={"Not ok": bad, **moved},
        facts=facts,
        details=str(result.design),
    )


def _correction_facts(result: Result) -> dict[str, str]:
    design, offsets, estimator = result.design, result.offsets, result.estimator
    if not (design.correction and offsets and (rows := [row for row in result.rows if row.ok])):
        return {}
    machine, centred = estimator.machine, {row.bpm: row.magnet for row in rows}
    held, places = design.held_beside(result.centred), [*map(machine.bpms.index, centred)]
    errors = np.zeros(machine.reads.shape)
    errors[:, places] = estimator.points[0].orbit[:, places] - both_planes(rows, "parallel")
    kicks = result.setup.kicks * np.sign(estimator.part("corrector_gain")[0])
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
    estimator = result.estimator
    fast = estimator.by_channel(lambda fit: np.array([fit.noise.white, fit.noise.jitter]))
    white, jitter = rms(np.where(estimator.screening.good, np.sqrt(fast), np.nan))
    slow = dict(zip(SOURCES, np.sqrt(np.mean([f.noise.variances for f in estimator.fits], axis=0))))

    def both(sizes: Any, unit: str, scale: float = MICRO) -> str:
        x, y = (slow[f"beam {plane}", sizes] for plane in "xy") if isinstance(sizes, str) else sizes
        return f"{x / scale:.2f} (x), {y / scale:.2f} (y) {unit}"

    period = np.median([fit.noise.period for fit in estimator.fits])
    outliers = Counter(outlier.kind for fit in estimator.fits for outlier in fit.found)
    return {
        "BPM noise": both(white, "µm per reading"),
        "Beam jitter": f"{both(jitter, 'µm per reading')}; {both('scatter', 'µm more per point')}",
        "Random walk": both("walk", "µm/√s"),
        "Drift": both("drift", "nm/s", 1e-9),
        "Strongest wave": both("wave", f"µm, with a period of {period:.0f} s"),
        "Unexplained": f"{both('modulation', '% of a magnet step', 0.01)}, and "
        f"{both('pattern', '% more that repeats', 0.01)}; "
        + both("steering", "% of a corrector step", 0.01),
        **_lag_fact(result),
        "Outliers": f"{outliers['spike']} spikes, {outliers['step']} steps of a reading, "
        f"{outliers['kick']} jumps of the beam, {outliers['stray']} stray kicks",
        "Not in the error bars": "a magnet's centre moves with its current, which can bias an "
        "offset by about 3 µm; no fit of the orbit can see that",
    }


def _lag_fact(result: Result) -> dict[str, str]:
    kind = {"harmonic": "magnet", "ac": "corrector"}.get(result.setup.method)
    if kind is None:
        return {}
    return {
        f"Lag of the {kind}s' fields": "{:.2f} ± {:.2f} s".format(*result.estimator.field_lag(kind))
    }


def _arguments(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value)
