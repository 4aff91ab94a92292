"""What earlier runs of `apply` have written to each BPM, and what they proved on the beam."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.exceptions import listing
from pbba_bluesky.machines.channels import BPM_ROLES, COARSEST_COUNT, SAME_SETTING, Channel

from .analysis import split_streams
from .comparison import changes_in_words, moved_bpms
from .one_orbit import OffsetSet
from .storage.journal import Document
from .tables.offsets_table import is_same_setting

APPLY = "apply_offsets"  # the plan's name in a start document
_MOST_NAMES = 100


@dataclass(frozen=True)
class AppliedOffset:
    """The setting that `apply` gave one plane of a BPM, and its error bar, in metres."""

    setting: float
    error: float
    magnet: str


@dataclass
class AppliedOffsets:
    """The sum of all runs of `apply` on a machine.

    Attributes
    ----------
    latest
        By BPM and role, the last offset that was applied and has not been undone.
    proven_scales
        The `scale_key` of each channel whose reading followed its offset at the latest check.
    """

    latest: dict[tuple[str, str], AppliedOffset] = field(default_factory=dict)
    proven_scales: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, runs: Iterable[Sequence[Document]]) -> "AppliedOffsets":
        """Read the documents of runs of `apply`, which come newest first."""
        history = defaultdict[tuple[str, str], list[AppliedOffset]](list)
        verdicts: dict[str, float] = {}
        for documents in reversed(list(runs)):
            start, streams, stop = split_streams(documents)
            if not streams["offsets"]:
                continue
            names, event = _names_in(documents), streams["offsets"][0]
            for proof in streams["proof"]:
                checked = zip(names.get("scales", ()), proof.get("followed", ()))
                verdicts |= {key: verdict for key, verdict in checked if verdict in (0, 1)}
            if stop.get("exit_status") != "success" or stop.get("reason"):
                continue
            for (key, offset), before in zip(_offsets_in(names, event), event["old"]):
                if start["plan_args"]["undo"]:
                    _go_back(history[key], before, offset.setting)
                else:
                    history[key].append(offset)
        latest = {key: offsets[-1] for key, offsets in history.items() if offsets}
        return cls(latest, {key for key, verdict in verdicts.items() if verdict})

    def rows(self) -> list[Row]:
        """Return a row for each BPM, whose offset is the setting that it was given."""
        rows, unknown = [], AppliedOffset(math.nan, math.nan, "")
        for bpm in dict.fromkeys(bpm for bpm, _ in self.latest):
            x, y = (self.latest.get((bpm, role), unknown) for role in BPM_ROLES)
            magnet = x.magnet or y.magnet
            rows.append(
                Row(
                    bpm, magnet, Status.OK.value, (x.setting, y.setting), (x.error, y.error), (0, 0)
                )
            )
        return rows


def scale_key(channel: Channel) -> str:
    """Return what a proof of a BPM channel's sign and unit holds for."""
    return f"{channel.offset_pv} {channel.offset_unit!r} {channel.readback_pv} {channel.scale!r}"


def compare_with_applied(applied: AppliedOffsets, fit: Fit, rows: Sequence[Row]) -> Iterator[str]:
    """Say how a run's BPMs differ from what was applied to each: in settings, and in offsets."""
    if changed := list(_changed_settings(applied, fit)):
        yield (
            "These offset settings are not those that were last applied, so the BPMs read wrongly "
            f"unless someone has aligned them since: {listing(changed, _MOST_NAMES)}."
        )
    measured = [row for row in rows if row.ok]
    magnets = {row.bpm: row.magnet for row in applied.rows()}
    referenced = [row for row in measured if magnets.get(row.bpm) in ("", row.magnet)]
    if unreferenced := [row for row in measured if row not in referenced]:
        zeros = [replace(row, offset=(0, 0), error=(0, 0)) for row in unreferenced]
        yield (
            "This catalog has no applied offset to compare with for "
            f"{listing((row.bpm for row in unreferenced), _MOST_NAMES)}. "
            f"Of those, these are off their zero: {_moved(zeros, unreferenced, fit)}"
        )
    if referenced:
        yield f"Moved since the last applied run: {_moved(applied.rows(), measured, fit)}"


def _moved(before: Sequence[Row], now: Sequence[Row], fit: Fit) -> str:
    """Name the BPMs whose offsets differ by more than their error bars explain."""
    definition = fit.design.definition
    moved, warning = moved_bpms(
        OffsetSet("The applied offsets", before, definition),
        OffsetSet("this run's", now, definition),
        fit.machine,
    )
    return f"{listing(changes_in_words(moved), _MOST_NAMES) or 'none'}. {warning}".rstrip()


def _changed_settings(applied: AppliedOffsets, fit: Fit) -> Iterator[str]:
    """Name each BPM with an offset PV that does not hold what was applied, with both values."""
    machine, by_bpm = fit.machine, defaultdict[str, list[str]](list)
    for channel, setting in zip(machine.bpm_channels, fit.setup.bpm_settings[machine.reads]):
        offset = applied.latest.get((channel.element, channel.role))
        if (
            offset
            and np.isfinite(setting)
            and not is_same_setting(channel, setting, offset.setting)
        ):
            plane = PLANES[BPM_ROLES.index(channel.role)]
            by_bpm[channel.element].append(
                f"{setting / MICRO:.1f} µm in {plane}, not {offset.setting / MICRO:.1f}"
            )
    return (f"{bpm} ({'; '.join(planes)})" for bpm, planes in by_bpm.items())


def _go_back(history: list[AppliedOffset], before: float, setting: float) -> None:
    """Drop the offsets that were applied after this setting, or all if it never was applied.

    An undo that changes the setting from `before` takes back the latest, however small that was.
    """
    if history and abs(before - setting) > SAME_SETTING:
        history.pop()
    while history and abs(history[-1].setting - setting) > COARSEST_COUNT / 2:
        history.pop()
    if history:
        history[-1] = replace(history[-1], setting=setting)


def _names_in(documents: Sequence[Document]) -> dict[str, list[str]]:
    """Return the lists of names that go with the arrays of a run's `offsets` stream."""
    descriptor = next(document for _, document in documents if document.get("name") == "offsets")
    return dict(descriptor["configuration"]["offsets"]["data"])


def _offsets_in(
    names: dict[str, list[str]], event: dict[str, Any]
) -> Iterator[tuple[tuple[str, str], AppliedOffset]]:
    """Give what a run wrote, by BPM and role. Format 1 does not name the BPMs, and gives none."""
    for i, key in enumerate(zip(names.get("bpms", ()), names.get("roles", ()))):
        setting, error = np.array([event["new"][i], event["error"][i]], float).tolist()
        yield key, AppliedOffset(setting, error, names["magnets"][i])
