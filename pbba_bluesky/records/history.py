"""Each BPM's offset over time, and the BPMs that have moved."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.estimation.readings import IMPORTED, OFFSETS
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.pairing import as_patterns

from .comparison import changes_in_words, moved_bpms
from .one_orbit import OffsetSet, both_planes, totals, transfer
from .progress import counted
from .storage.archive import is_of
from .storage.catalog import Catalog
from .storage.counting import is_measurement
from .storage.outcomes import machine_of, offsets_of


def history(
    machine: str,
    bpms: str | Sequence[str] = "*",
    *,
    catalog: str | Path | None = None,
    live: bool = True,
) -> Any:
    """Return every `ok` offset that the catalog's runs found on a machine, as a pandas DataFrame.

    Offsets include the BPM's offset setting at the time. All are put on the reference orbit of the
    latest run that has the most; `x_shift_um` and `y_shift_um` say what that has added.
    They are the offsets that each run recorded. A run that recorded none is fitted, and the column
    `remark` says so; `comment` has each run's own. A damaged run is named in the log, and
    passed over.

    Parameters
    ----------
    machine
        The machine's name.
    bpms
        Globs of the BPMs to keep.
    catalog
        As for `open_catalog`.
    live
        Whether to take the live runs or the simulated ones. The two are never mixed.
    """
    import pandas

    store = Catalog(catalog)
    starts = _alignments(store.starts(), machine)
    starts = [start for start in starts if bool(start.get("simulation")) != live]
    readable = (_offsets_or_none(store, start) for start in counted(starts, "Reading runs"))
    sets = [offsets for offsets in readable if offsets and offsets.rows]
    names = {row.bpm for one in sets for row in one.rows}
    wanted = [name for name in names if any(fnmatchcase(name, g) for g in as_patterns(bpms))]
    if not wanted:
        kind = "live" if live else "simulated"
        raise InputError(f"{store} has no {kind} run of {machine} with such offsets.")
    # The best reference comes first: one with an orbit, with the most offsets, and the latest.
    ranked = sorted(sets, key=lambda offsets: (bool(offsets.orbit), len(offsets.rows)))[::-1]
    reference = ranked[0]
    model = _first_readable_machine(store, ranked) if len(sets) > 1 else None
    start_of = {start["uid"]: start for start in starts}
    numbers, remarks = [], []
    for one in sets:
        onto = transfer(one, reference, model)
        errors = np.hypot(both_planes(one.rows, "error"), onto.doubt)
        numbers.append(np.vstack([totals(one.rows) + onto.shift, errors, onto.shift]).T / MICRO)
        own = [one.origin_remark, *_analysis_remarks(start_of[one.uid], one), onto.warning]
        remarks.append(" ".join(filter(None, own)))
    runs = np.repeat(np.arange(len(sets)), [len(one.rows) for one in sets])
    pairs = [(row.bpm, row.magnet) for one in sets for row in one.rows]
    table, values = pandas.DataFrame(pairs, columns=["bpm", "magnet"]), np.vstack(numbers)
    table[["x_um", "y_um", "x_err_um", "y_err_um"]] = values[:, :4]
    unix_times = [_time_measured(start_of[offsets.uid]) for offsets in sets]
    times = pandas.to_datetime(unix_times, unit="s", utc=True)
    table.insert(0, "time", times[runs])
    table.insert(1, "machine", machine)
    table["uid"] = [sets[number].uid for number in runs]
    table[["x_shift_um", "y_shift_um"]] = values[:, 4:]
    table["remark"] = [remarks[number] for number in runs]
    comments = [str(start_of[offsets.uid].get("comment", "")) for offsets in sets]
    table["comment"] = [comments[number] for number in runs]
    return table[table["bpm"].isin(wanted)].reset_index(drop=True)


def moved_since_last_run(result: Result, store: Catalog) -> tuple[dict[str, list[str]], list[str]]:
    """Return the BPMs that have moved since each was last measured, under a heading for each run.

    With them come remarks on the runs that had to be fitted, or whose error bars were widened.
    """
    now, machine = OffsetSet.of(result), result.fit.machine
    left = {(row.bpm, row.magnet) for row in now.rows}
    lists, remarks = dict[str, list[str]](), list[str]()
    alignments = _alignments(store.starts(), machine.name)
    earlier = takewhile(lambda start: start["uid"] != result.uid, alignments)
    for start in [] if _is_undated(result.start) else reversed(list(earlier)):
        if _is_undated(start) or _first_recorded_as(start) == _first_recorded_as(result.start):
            continue
        is_alike = ("unread_channels" in start) == result.design.first_turn
        if not (left and is_alike and is_of(start, machine.name, result.start["simulation"])):
            continue
        before = _offsets_or_none(store, start)
        if before and (shared := left & {(row.bpm, row.magnet) for row in before.rows}):
            left -= shared
            moved, warning = moved_bpms(before, now, machine)
            when = f"{datetime.fromtimestamp(_time_measured(start), UTC):%Y-%m-%d %H:%M} UTC"
            which = "an earlier" if lists else "the last"
            lists[f"Moved since {which} run ({start['uid'][:8]}, {when})"] = changes_in_words(
                {bpm: change for bpm, change in moved.items() if bpm in dict(shared)}
            )
            remarks += filter(None, [warning, before.origin_remark if moved else ""])
    return lists, remarks


def _alignments(starts: Iterable[dict[str, Any]], machine: str) -> list[dict[str, Any]]:
    """Return the start documents of the runs that give a machine's offsets, in the order measured.

    Runs of our own keep the catalog's order, which holds even if a clock was wrong.
    """
    of_machine = (start for start in starts if start.get("machine") == machine)
    runs = [start for start in of_machine if is_measurement(start, OFFSETS)]
    latest_times = accumulate((start["time"] for start in runs), max)
    times = {run["uid"]: run.get("measured_at", time) for run, time in zip(runs, latest_times)}
    return sorted(runs, key=lambda start: times[start["uid"]])


def _analysis_remarks(start: Mapping[str, Any], offsets: OffsetSet) -> Iterator[str]:
    """Say how a run of `pbba analyse` differs from a measurement."""
    if "analysis_of" in start:
        yield f"{offsets.name} is a later fit of run {start['analysis_of'][:8]}."
    if _is_undated(start):
        yield f"The readings of {offsets.name} have no date, and stand at that of their analysis."
    if start.get("method") == IMPORTED and np.isnan(both_planes(offsets.rows, "setting")).all():
        yield f"{offsets.name} does not tell the BPMs' offset settings. They count as 0."


def _is_undated(start: Mapping[str, Any]) -> bool:
    return start.get("method") == IMPORTED and "measured_at" not in start


def _time_measured(start: Mapping[str, Any]) -> float:
    return float(start.get("measured_at", start["time"]))


def _first_recorded_as(start: Mapping[str, Any]) -> str:
    """Return the uid of the first run that had these readings."""
    return str(start.get("first_recorded_as", start["uid"]))


def _offsets_or_none(store: Catalog, start: dict[str, Any]) -> OffsetSet | None:
    try:
        return offsets_of(store, start)
    except Exception as error:  # whatever is wrong with one run must not cost the others
        store.warn(f"Run {start['uid']} is passed over: {error}")
        return None


def _first_readable_machine(store: Catalog, sets: Iterable[OffsetSet]) -> Machine | None:
    for offsets in sets:
        try:
            return machine_of(store, offsets.uid)
        except Exception as error:
            store.warn(f"Only the recorded offsets of run {offsets.uid} can be read: {error}")
    return None
