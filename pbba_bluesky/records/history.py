"""Each BPM's offset over time, from the outcomes that runs keep at the end of their journals."""

import contextlib
import json
from collections.abc import Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.estimation.evidence import OK
from pbba_bluesky.estimation.result import ALIGNMENTS, Result
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.planning.pairing import as_patterns

from .analysis import analyse
from .archive import is_of
from .catalog import Catalog
from .comparison import changes_in_words, moved_bpms
from .journal import is_being_written, last_event_with
from .progress import counted
from .streams import from_results_event, results_event

FORMAT = 1  # of the outcomes that are kept beside journals which lack them


def history(
    machine: str,
    bpms: str | Sequence[str] = "*",
    *,
    catalog: str | Path | None = None,
    live: bool = True,
) -> Any:
    """Every `ok` offset that the catalog's runs found on a machine, as a pandas DataFrame.

    `machine` is the machine's name, and `bpms` are globs. Live and simulated runs are never mixed.
    Offsets include the BPM's offset setting at the time.
    """
    import pandas

    store, names, numbers, runs = Catalog(catalog), [], [], []
    starts = [s for s in _alignments(store, machine) if bool(s.get("simulation")) != live]
    for number, start in enumerate(counted(starts, "Reading runs")):
        for bpm, magnet, status, offset, error, setting, _ in json.loads(
            _outcome(store, start)["offset_rows"]
        ):
            if status == OK:
                names.append((bpm, magnet))
                numbers.append(offset + error + setting)
                runs.append(number)
    values = np.reshape(numbers, (-1, 3, 2)) / MICRO
    values[:, 0] += np.nan_to_num(values[:, 2])
    table = pandas.DataFrame(names, columns=["bpm", "magnet"])
    table[["x_um", "y_um", "x_err_um", "y_err_um"]] = values[:, :2].reshape(-1, 4)
    times = pandas.to_datetime([start["time"] for start in starts], unit="s", utc=True)
    table.insert(0, "time", times[runs])
    table.insert(1, "machine", machine)
    table["uid"] = [starts[number]["uid"] for number in runs]
    wanted = [n for n in {n for n, _ in names} if any(fnmatchcase(n, g) for g in as_patterns(bpms))]
    if not wanted:
        kind = "live" if live else "simulated"
        raise InputError(f"{store.location} has no {kind} run of {machine} with such offsets.")
    return table[table["bpm"].isin(wanted)].reset_index(drop=True)


def moved_since_last_run(result: Result, store: Catalog) -> dict[str, list[str]]:
    """A heading and the BPMs. The last run is the latest whose offsets mean the same."""
    machine, good = result.design.machine, {row.bpm for row in result.rows if row.ok}
    for start in reversed(_alignments(store, machine)):
        alike = (start["method"] == "first-turn") == result.design.first_turn
        if (
            alike
            and start["time"] < result.start["time"]
            and is_of(start, machine, result.start["simulation"])
        ):
            outcome = _outcome(store, start)
            rows = [row for row in from_results_event(outcome) if row.ok]
            if good & {row.bpm for row in rows} and bool(outcome["centred"]) == bool(
                result.centred
            ):
                when = f"{datetime.fromtimestamp(start['time'], UTC):%Y-%m-%d %H:%M} UTC"
                heading = f"Moved since the last run ({start['uid'][:8]}, {when})"
                return {
                    heading: changes_in_words(
                        moved_bpms(rows, (result.estimator, result.offsets, list(result.rows)))
                    )
                }
    return {}


def _alignments(store: Catalog, machine: str) -> list[dict[str, Any]]:
    return [
        s for s in store.starts() if s.get("machine") == machine and s.get("method") in ALIGNMENTS
    ]


def _outcome(store: Catalog, start: dict[str, Any]) -> dict[str, Any]:
    """A run that was cut short, or is of format 1, is fitted once, and its outcome kept."""
    journal, kept = (
        store.journals / f"{start['uid']}.jsonl",
        store.folder / "outcomes" / f"{start['uid']}.json",
    )
    with contextlib.suppress(OSError):
        if outcome := last_event_with(journal, "offset_rows"):
            return outcome
    with contextlib.suppress(OSError, ValueError, KeyError):
        if (outcome := json.loads(kept.read_text()))["format"] == FORMAT:
            return dict(outcome)
    running = is_being_written(journal)
    try:
        result = analyse(store.documents(start["uid"]))
    except InputError:  # it ended before it measured anything, or is damaged
        return results_event([], False)
    outcome = results_event(result.rows, bool(result.centred))
    with contextlib.suppress(OSError):
        if not running:
            kept.parent.mkdir(exist_ok=True)
            kept.write_text(json.dumps(outcome | {"format": FORMAT}))
    return outcome
