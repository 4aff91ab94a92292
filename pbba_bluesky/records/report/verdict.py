"""What a reader of a run must know first: how it went, what needs attention, and what to do."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.neighbours import Dependence, dependences
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.exceptions import listing
from pbba_bluesky.machines.description import Machine

from ..comparison import DISAGREES

_MEASURE_AGAIN = "Measure these again with --resume."
# What to do about a cause, by the words that it holds. The first entry that fits counts.
_ADVICE = {
    "swapped|supply drives": "Check the cables, and the PVs in the channel table.",
    "^BPM ": "Check the BPM, or list it under [elements] disabled.",
    "no response|own supply|supply fault": "Check that the magnet follows its supply.",
    "someone else": "Agree on that setting, and then measure again.",
    "limits": "Correct the orbit there first, or widen [limits] if that is safe.",
    "not reached": "Thread the beam further, and measure again.",
    "does not explain|diverged": "Check the lattice, and what else changed during the run.",
    "feedback": "Check the correctors' scales, and align these once by steering.",
    "not measured|not con|did not converge|last pass|uncertain": _MEASURE_AGAIN,
}
_MOST_NAMES, _MOST_PAIRS, _MOST_DEPENDENCES = 10, 6, 3


@dataclass(frozen=True)
class Step:
    """A thing to do next, with its command if it has one."""

    text: str
    command: str = ""


def restore_state(result: Result) -> str:
    if earlier := result.start.get("analysis_of"):
        return f"This is a later fit of run {earlier[:8]}, which stays as it is. Nothing was moved."
    if result.is_analysis:
        return "These are another program's readings. Nothing was moved."
    if result.restored is None:
        return "The run was cut off, and has NOT put the machine back: use `pbba restore`."
    if not result.restored:
        return "Some setpoints are NOT back where they started: use `pbba restore`."
    others = ""
    if result.changed_by_others:
        others = f" Someone else has changed {listing(result.changed_by_others)}, which stays so."
    machine = result.fit.machine
    if (
        result.ending
        and result.design.energies_gev
        and not (machine.energy_channel or result.simulated)
    ):
        others += (
            f" The operator sets the energy: check that it is back at {machine.energy_gev:g} GeV."
        )
    if result.kept_orbit:
        return f"The steered orbit was kept; the magnets that the run moved are back.{others}"
    if result.setup.under_feedback:
        return f"The magnets that the run moved are back; the feedback kept the correctors.{others}"
    if others:
        return f"What the run moved is back where it started.{others}"
    return "Every setpoint is back where it started."


def verdict(result: Result) -> list[str]:
    """Return the lines that end a run in a terminal."""
    lines = [str(result), restore_state(result)]
    for cause, rows in _by_cause(result).items():
        lines.append(f"Not ok, {cause}: {listing((row.bpm for row in rows), _MOST_NAMES)}.")
    return lines + result.limits + _neighbours_in_short(dependences(result))


def current_in_words(current: float, start: Mapping[str, Any], machine: Machine) -> str:
    """Return a beam current with the unit that a run has recorded, or else with its PV's name."""
    unit = start.get("beam_current_unit") or f"({machine.beam.current_pv})"
    return f"{current:.4g} {unit}"


def dependence_in_words(dependence: Dependence) -> str:
    """Return a sentence on how far an offset may change, and with which neighbours."""
    *others, last = dependence.neighbours
    names = f"{', '.join(others)} and {last} are" if others else f"{last} is"
    sizes = zip(dependence.change, PLANES)
    change = ", ".join(f"{size / MICRO:.0f} µm ({plane})" for size, plane in sizes if size)
    return f"{dependence.bpm} may change by about {change} once {names} aligned too."


def neighbours_summary(found: Sequence[Dependence]) -> str:
    """Return a sentence on all offsets that depend on their neighbours; empty if none do."""
    if not found:
        return ""
    largest = max(found[0].change) / MICRO
    subject, size = "1 ok offset depends", f"by about {largest:.0f} µm"
    if len(found) > 1:  # "up to" would make a limit of a standard deviation
        subject, size = f"{len(found)} ok offsets depend", f"the worst {size}"
    return f"{subject} on neighbours that this run has not aligned, {size}."


def _neighbours_in_short(found: Sequence[Dependence]) -> list[str]:
    if not found:
        return []
    lines = [f"  {dependence_in_words(each)}" for each in found[:_MOST_DEPENDENCES]]
    if more := found[_MOST_DEPENDENCES:]:
        lines.append(f"  The report has the others: {listing(each.bpm for each in more)}.")
    return [neighbours_summary(found), *lines]


def needs_attention(result: Result, remarks: Sequence[str]) -> list[str]:
    """Return each problem once: the BPMs that are not ok by reason, and then the other messages."""
    about = {text: set(re.split(r"[\s,;()]+|[.:]\s|\.$", text)) for text in result.messages}
    items, failed = [], set[str]()
    for cause, rows in _by_cause(result).items():
        failed |= (names := {name for row in rows for name in (row.bpm, row.magnet)})
        # A message that says what to check knows more than the cause does.
        said = (text for text, words in about.items() if words & names and "Check" in text)
        advice = (text for words, text in _ADVICE.items() if re.search(words, cause))
        if result.is_analysis or result.design.energies_gev:  # which cannot be resumed
            advice = (text for text in advice if text != _MEASURE_AGAIN)
        pairs = listing((f"{row.bpm} ({row.magnet})" for row in rows), _MOST_PAIRS)
        items.append(f"{pairs}: {cause}. {next(chain(said, advice), '')}".rstrip())
    others = (t for t, words in about.items() if not words & failed and t not in result.ending)
    return [*items, *result.limits, *remarks, *without_repeats(others)]


def without_repeats(messages: Iterable[str]) -> list[str]:
    """Give the first of the messages that differ only in names and numbers, with their count."""
    alike = defaultdict(list)
    for text in messages:
        alike[re.sub(r"\S*\d\S*", "#", text)].append(text)
    return [
        first + f" ({len(more)} more like this are listed at the end.)" * bool(more)
        for first, *more in alike.values()
    ]


def next_steps(result: Result, table: str, catalog: str) -> list[Step]:
    """`table` is the path of offsets.csv. `catalog` is empty if it is the default one."""
    machine = result.start.get("machine_file") or "MACHINE"
    options = [*["--live"] * (not result.simulated), *["--catalog", catalog] * bool(catalog)]

    def command(name: str, *words: str) -> str:
        return shlex.join(["pbba", name, machine, *words, *options])

    steps, good = [], [row for row in result.rows if row.ok]
    if not result.restored:
        steps.append(Step("Put the machine back before anything else:", command("restore")))
    # Without steering a value is less precise than the one that it would replace.
    is_all_zero = not any(
        (np.abs(row.offset) > DISAGREES * np.array(row.error)).any() for row in good
    )
    if good and is_all_zero and not result.setup.steers:
        steps.append(Step("Every offset is zero within its error bars. There is nothing to apply."))
    elif good and any(channel.offset_pv for channel in result.fit.machine.bpm_channels):
        text = "Apply the offsets that are ok, and then correct the orbit:"
        if result.is_analysis:
            text = "If the BPMs are still as they were then, apply the offsets that are ok:"
        if result.simulated:
            text = "To apply these to the simulated machine, so that its next run finds zero:"
        if dependences(result):
            text = "Align the neighbours too, for final values. To use these as they are:"
        steps.append(Step(text, command("apply", table)))
    elif good and not result.simulated:
        text = "The channel table has no offset_pv. Export the offsets for the Middle Layer:"
        steps.append(Step(text, shlex.join(["pbba", "export", machine, table, "--format", "mat"])))
    if result.trajectory and result.ok and not result.kept_orbit:
        steps.append(Step("To keep such a trajectory, steer again with --keep-orbit."))
    if result.straightening and result.ok and not result.kept_orbit:
        text = "The offsets hold once the movers or correctors have the changes in the tables."
        steps.insert(0, Step(f"{text} To keep such changes, align again with --keep-orbit."))
    can_resume = result.rows and not result.design.energies_gev
    if can_resume and not (result.ok or result.simulated or result.is_analysis):
        method = ["--method", result.setup.method] * result.setup.under_feedback
        text = "To measure the others once their causes are mended, run this before you apply:"
        steps.append(Step(text, command("align", *method, "--resume", result.uid)))
    return steps


def _by_cause(result: Result) -> dict[str, list[Row]]:
    rows = defaultdict(list)
    for row in (row for row in result.rows if not row.ok):
        rows[row.verdict].append(row)
    return rows
