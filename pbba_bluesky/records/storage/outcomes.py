"""A stored run's offsets, with as little reading and fitting as they can be had."""

from typing import Any

from pbba_bluesky.estimation.result import Result
from pbba_bluesky.machines.description import Machine

from ..analysis import result_of, split_streams
from ..one_orbit import OffsetSet
from ..recorded_offsets import RecordedOffsets, results_event_in
from ..streams import Event, results_event
from .cache import keep_outcome, kept_outcome
from .catalog import Catalog
from .journal import last_event_with


def offsets_of(catalog: Catalog, start: dict[str, Any]) -> OffsetSet:
    """Return the `ok` offsets that a run recorded, or those of a fit if it recorded none."""
    uid = start["uid"]
    event = _results_event(catalog, uid)
    offsets = RecordedOffsets.from_event(event)
    return OffsetSet(
        f"{start['plan_name']} {uid[:8]}",
        [row for row in offsets.rows if row.ok],
        offsets.definition,
        uid,
        offsets.orbit,
        is_fitted=bool(event.get("fitted")),
    )


def machine_of(catalog: Catalog, uid: str) -> Machine:
    """Return the machine as a run recorded it."""
    return Machine.from_json(split_streams(catalog.documents(uid))[1]["setup"][0]["machine"])


def fitted_event(result: Result) -> Event:
    """Return what stands in for the results event of a run that recorded none."""
    return results_event(result.rows, result.assessment) | {"fitted": True}


def _results_event(catalog: Catalog, uid: str) -> Event:
    """Take the event from the end of the journal, or else work it out once and keep it."""
    event: Event | None = last_event_with(catalog.journal(uid), "offset_rows")
    if event and "definition" in event:
        return event
    if event := kept_outcome(catalog, uid):
        return event
    documents = catalog.documents(uid)
    streams = split_streams(documents)[1]
    if not streams["setup"]:  # the run ended before it measured anything
        return results_event([], None)
    if (event := results_event_in(streams)) is None:
        event = fitted_event(result_of(documents))
    keep_outcome(catalog, uid, event)
    return event
