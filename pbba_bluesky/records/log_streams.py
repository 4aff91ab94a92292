"""A run's `Log`, rebuilt from its documents."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain, compress
from typing import Any

from pbba_bluesky.estimation.log import DeviceKind, Exclusion, Log
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.readings import Point, ScanPoint
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.estimation.sweeps import points_of

from .event_data import event_data
from .streams import (
    Event,
    array_in,
    from_point_event,
    from_setup_event,
    from_sweep_events,
    point_event,
    reading_events,
    setup_event,
)

Streams = dict[str, list[dict[str, Any]]]  # each stream's event data, in order
# As in an `Exclusion`, but the last counts the events of the primary stream before it.
_Recorded = tuple[DeviceKind, str, Cause, int]


def log_of(streams: Streams) -> Log:
    """Return the log that a run had at its end."""
    model = from_setup_event(streams["setup"][0])
    points_by_event = list(_points_by_event(model, streams))
    first_points = [0, *accumulate(map(len, points_by_event))]
    exclusions = [
        Exclusion(kind, device, reason, first_points[min(events, len(points_by_event))])
        for kind, device, reason, events in recorded_exclusions(model, streams)
    ]
    # The user's wish goes before any fault that the readings show.
    log = Log.empty(model).with_exclusions(e for e in exclusions if e.reason is Cause.LEFT_OUT)
    for point in chain.from_iterable(points_by_event):
        log = log.with_point(point)
    return replace(log.with_exclusions(exclusions), scan=tuple(_scan_points(model, streams)))


def streams_of(log: Log) -> Streams:
    """Return the streams for the log of another program's readings, whose epochs are its scans."""
    streams: Streams = defaultdict(list, setup=[event_data(setup_event(log.model))])
    for number, point in enumerate(log.points, 1):
        streams["primary"].append(event_data(point_event(point, log) | {"scan": point.epoch}))
        streams["readings"] += [event_data({"point": number} | e) for e in reading_events(point)]
    streams["exclusions"] = [exclusion_event(each, each.from_point) for each in log.exclusions]
    return streams


def recorded_exclusions(model: Model, streams: Streams) -> Iterator[_Recorded]:
    """Give the exclusions of a run of any release, with the number of events before each."""
    return _exclusions(streams) if streams["exclusions"] else _earlier_exclusions(model, streams)


def exclusion_event(exclusion: Exclusion, events: int) -> dict[str, Any]:
    """Return the event for an exclusion that follows so many events of the primary stream."""
    return {
        "kind": exclusion.kind,
        "device": exclusion.device,
        "reason": exclusion.reason.name,
        "after_point": events,
    }


def _points_by_event(model: Model, streams: Streams) -> Iterator[Sequence[Point]]:
    """Give the points of each event of the primary stream: one, or several for a sweep."""
    readings, waves = _by_point(streams["readings"]), _by_point(streams["waves"])
    for number, event in enumerate(streams["primary"], 1):
        point = from_point_event(event, readings[number], model.design)
        if event.get("waves"):
            sweep = from_sweep_events(event["waves"], waves[number])
            yield points_of(point, sweep, model.machine.timing.orbit_read_s)
        else:
            yield [point]


def _scan_points(model: Model, streams: Streams) -> Iterator[ScanPoint]:
    readings = _by_point(streams.get("scan_readings", []))
    for number, event in enumerate(streams.get("scan", []), 1):
        yield ScanPoint(
            event["energy_gev"], from_point_event(event, readings[number], model.design)
        )


def _by_point(events: Sequence[Event]) -> dict[int, list[Event]]:
    grouped = defaultdict(list)
    for event in events:
        grouped[int(event["point"])].append(event)
    return grouped


def _exclusions(streams: Streams) -> Iterator[_Recorded]:
    for event in streams["exclusions"]:
        yield event["kind"], event["device"], Cause[event["reason"]], int(event["after_point"])


def _earlier_exclusions(model: Model, streams: Streams) -> Iterator[_Recorded]:
    """Give the exclusions of a run of release 0.3 or earlier.

    Those have masks of the supplies that are out at each point, and a status in their notes.
    """
    machine, events = model.machine, streams["primary"]
    for number, event in enumerate(events):
        for name in compress(model.design.magnets, array_in(event, "magnets_out")):
            yield "magnet", name, Cause.NOT_RECORDED, number
        given_up = (array_in(event, "correctors_out") > 0) & model.steering.usable
        for name in compress(machine.knobs[0], given_up[0]):
            yield "hcorrector", name, Cause.NOT_RECORDED, number
        for name in compress(machine.knobs[1], given_up[1]):
            yield "vcorrector", name, Cause.NOT_RECORDED, number
    by_text = {cause.predicate: cause for cause in Cause}
    for note in (note for note in streams["notes"] if note["status"]):
        if note["device"] in machine.bpms:
            yield "bpm", note["device"], by_text.get(note["status"], Cause.BPM_DISAGREES), 0
        else:
            reason = by_text.get(note["status"], Cause.SUPPLY_FAULT)
            yield "magnet", note["device"], reason, len(events)
