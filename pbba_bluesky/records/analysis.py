"""A run's result, from its documents alone."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from event_model import unpack_event_page

from pbba_bluesky.estimation.conclusion import Conclusion, conclude
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.result import ANALYSE, Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.channels import MAGNET_ROLES, Channel
from pbba_bluesky.planning.design import PARALLEL
from pbba_bluesky.records.streams import (
    FORMAT,
)

from .log_streams import Streams, log_of
from .progress import working
from .recorded_offsets import RecordedOffsets, results_event_in
from .storage.journal import CUT_OFF, Document
from .storage.tiled_runs import documents_of


def analyse(run: Any, *, refit: bool = False) -> Result:
    """Return the `Result` of a recorded run, with the offsets that the run recorded.

    A run that recorded none, such as one that was interrupted, is fitted, and its result says so.

    Parameters
    ----------
    run
        A databroker header such as `db[-1]`, a Tiled run, or a sequence of (name, document) pairs.
    refit
        Give the offsets that this release fits to the run's readings, in place of those recorded.
    """
    return result_of(documents_of(run), refit=refit)


def result_of(
    documents: Iterable[Document], conclusion: Conclusion | None = None, refit: bool = False
) -> Result:
    """Return a run's result. `conclusion` is the fit of its readings, if the plan has made it.

    The readings are fitted even if the run recorded its offsets, since the report's figures and a
    run that builds on this one need the fitted machine.
    """
    start, streams, stop = measurement_in(documents)
    result = _fitted_result(start, streams, stop, conclusion or _fit(start["uid"], streams))
    if refit:
        return result
    with _reading_run(start["uid"]):
        event = results_event_in(streams)
        recorded = RecordedOffsets.from_event(event) if event else None
    return _with_recorded_offsets(result, recorded) if recorded else result


def measurement_in(documents: Iterable[Document]) -> tuple[dict[str, Any], Streams, dict[str, Any]]:
    """Return what `split_streams` does, if the run is a measurement that this release can read."""
    start, streams, stop = split_streams(documents)
    if start.get("pbba_format", FORMAT) > FORMAT:
        raise InputError(f"Run {start['uid']} is from a newer pbba-bluesky. Upgrade to read it.")
    if "pbba_format" not in start or not streams["setup"]:
        raise InputError(f"Run {start.get('uid')} ({start.get('plan_name')}) holds no measurement.")
    return start, streams, stop


@contextlib.contextmanager
def _reading_run(uid: str) -> Iterator[None]:
    """Turn the errors that damaged events cause into one that names the run."""
    try:
        yield
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"Run {uid} is damaged ({error!r}). Use a backup.") from error


def _fit(uid: str, streams: Streams) -> Conclusion:
    with _reading_run(uid):
        log = log_of(streams)
    with working("Fitting the readings"):
        return conclude(log)


def _fitted_result(
    start: dict[str, Any], streams: Streams, stop: dict[str, Any], conclusion: Conclusion
) -> Result:
    fit, assessment = conclusion.fit, conclusion.assessment
    design = fit.design
    end = streams["settings"][1] if len(streams["settings"]) > 1 else None
    if start["plan_name"] == ANALYSE:  # which has moved nothing
        elapsed = start.get("beam_time_s", np.nan)
        end = {"ending": "", "restored": True, "elapsed": elapsed, "move_time": np.nan}
    last_time = fit.log.points[-1].beam_time if fit.log.points else 0.0
    ending = end["ending"] if end else stop.get("reason") or CUT_OFF
    # Before the key "kept" existed, every run that was asked to keep its orbit and ended did so.
    kept_orbit = bool((end or {}).get("kept", start["plan_args"].get("keep_orbit") and not ending))
    return Result(
        uid=start["uid"],
        rows=conclusion.rows,
        design=design,
        beam_time=end["elapsed"] if end else last_time,
        move_time=end["move_time"] if end else float("nan"),
        messages=tuple(dict.fromkeys(note["text"] for note in streams["notes"])),
        restored=bool(end["restored"]) if end else stop.get("restored"),
        ending=ending,
        start=start,
        fit=fit,
        assessment=assessment,
        definition=assessment.definition if assessment else design.definition,
        centred=tuple(compress(design.magnets, assessment.centred)) if assessment else (),
        reference_orbit=assessment.orbit if assessment else None,
        kept_orbit=kept_orbit,
        changed_by_others=_changed_by_others(fit, streams["settings"], kept_orbit),
    )


def _changed_by_others(
    fit: Fit, settings: Sequence[dict[str, Any]], kept_orbit: bool
) -> tuple[str, ...]:
    """Name the supplies that a run which put all back still ended at other setpoints."""
    if len(settings) < 2 or not settings[1]["restored"]:
        return ()
    supplies: dict[str, Channel] = {}
    for channel in (*fit.machine.channels, *fit.machine.relays):
        if channel.setpoint_pv:
            supplies.setdefault(channel.setpoint_pv, channel)
    before, after = (np.array(event["setpoints"], float) for event in settings[:2])
    knobs_may_differ = kept_orbit or fit.setup.under_feedback
    names = []
    for channel, change in zip(supplies.values(), np.abs(after - before)):
        has_readback = channel.readback_pv != channel.setpoint_pv
        has_changed = change > (channel.setpoint_resolution if has_readback else channel.tolerance)
        if has_changed and (channel.role in MAGNET_ROLES or not knobs_may_differ):
            names.append(channel.element)
    return tuple(names)


def _with_recorded_offsets(fitted: Result, recorded: RecordedOffsets) -> Result:
    """Return a result whose table, and its meaning, are those that the run recorded."""
    fitted_rows = {row.bpm: row for row in fitted.rows}
    rows = tuple(_with_parallel(row, fitted_rows.get(row.bpm)) for row in recorded.rows)
    definition = recorded.definition or fitted.definition
    magnets = tuple(dict.fromkeys(row.magnet for row in rows if row.ok))
    has_same_orbit = definition == fitted.definition and set(magnets) == {
        row.magnet for row in fitted.rows if row.ok
    }
    if has_same_orbit:
        centred, orbit = fitted.centred, recorded.orbit or fitted.reference_orbit
    else:
        centred, orbit = () if definition == PARALLEL else magnets, recorded.orbit
    return replace(
        fitted,
        rows=rows,
        definition=definition,
        centred=centred,
        reference_orbit=orbit,
        is_recorded=True,
        differs_from_fit=not _same_table(rows, fitted.rows),
    )


def _with_parallel(recorded: Row, fitted: Row | None) -> Row:
    """Fill in the parallel offset, which format 2 lacks, with the orbit's slope from the fit."""
    if fitted is None or np.isfinite(recorded.parallel).any():
        return recorded
    x, y = np.add(recorded.offset, np.subtract(fitted.parallel, fitted.offset)).tolist()
    return replace(recorded, parallel=(x, y))


def _same_table(first: Sequence[Row], second: Sequence[Row]) -> bool:
    """Return whether two tables have the same statuses, and offsets and errors equal to 1 nm."""
    if [(row.bpm, row.verdict) for row in first] != [(row.bpm, row.verdict) for row in second]:
        return False
    values = [[(row.offset, row.error) for row in rows] for rows in (first, second)]
    return bool(np.allclose(values[0], values[1], rtol=0, atol=1e-9, equal_nan=True))


def split_streams(
    documents: Iterable[Document],
) -> tuple[dict[str, Any], Streams, dict[str, Any]]:
    """The start document, each stream's event data in order, and the stop document."""
    ends: dict[str, dict[str, Any]] = {"start": {}, "stop": {}}
    names, events = {}, []
    for name, document in documents:
        if name in ends:
            ends[name] = dict(document or {})
        elif name == "descriptor":
            names[document["uid"]] = document["name"]
        elif name in ("event", "event_page"):
            events += [document] if name == "event" else list(unpack_event_page(document))  # type: ignore[arg-type]
    streams = defaultdict(list)
    for event in sorted(events, key=lambda event: event["seq_num"]):
        streams[names[event["descriptor"]]].append(event["data"])
    return ends["start"], streams, ends["stop"]
