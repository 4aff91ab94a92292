"""The streams in which a run records its log, and what it tells the user."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.utils import Msg

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.log import Log
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.readings import Point, ScanPoint
from pbba_bluesky.raw_readings import Sweep
from pbba_bluesky.records.event_data import device_names
from pbba_bluesky.records.log_streams import exclusion_event
from pbba_bluesky.records.streams import point_event, reading_events, sweep_columns

from ..recording import Plan, Stream, briefly_validated

logger = logging.getLogger(__name__)


class Recording:
    """Turns what a run measures into events. `records.log_streams` reads them back."""

    def __init__(self, model: Model) -> None:
        machine, names = model.machine, device_names(model)
        self._primary, self._readings = Stream("primary", names), Stream("readings", names)
        self._exclusions, self._waves = Stream("exclusions"), _WavesStream(len(machine.bpms))
        self.iterations, self.notes = Stream("iterations"), Stream("notes")
        self._scan, self._scan_readings = Stream("scan", names), Stream("scan_readings", names)
        self._point_count = self._exclusion_count = 0
        self._topics: set[tuple[str, str]] = set()  # of the notes so far, with their devices
        self._texts: set[str] = set()

    def point(self, point: Point, log: Log, setpoints: Array, waves: str = "") -> Plan[None]:
        """Record the point that the log has just got, or a whole sweep with its `waves`."""
        self._point_count += 1
        event = point_event(point, log)
        yield from self._primary.emit(**event, waves=waves, supply_setpoints=setpoints)
        for event in reading_events(point):
            yield from self._readings.emit(point=self._point_count, **event)
        yield from self.exclusions(log)

    def scan_point(self, scanned: ScanPoint, log: Log) -> Plan[None]:
        """Record the trajectory that the log's energy scan has just got."""
        for event in reading_events(scanned.point):
            yield from self._scan_readings.emit(point=len(log.scan), **event)
        yield from self._scan.emit(**point_event(scanned.point, log), energy_gev=scanned.energy_gev)

    def sweep(self, sweep: Sweep) -> Plan[None]:
        """Record the readings of a sweep, whether or not it will become the next point."""
        yield from self._waves.emit(sweep, self._point_count + 1)

    def exclusions(self, log: Log) -> Plan[None]:
        """Record those of the log's exclusions that are new."""
        for exclusion in log.exclusions[self._exclusion_count :]:
            self._exclusion_count += 1
            yield from self._exclusions.emit(**exclusion_event(exclusion, self._point_count))

    def note(self, text: str, device: str = "", status: str = "", topic: str = "") -> Plan[None]:
        """Tell the user and the record, once for each device and `topic`, or else each text.

        Notes are for people to read. No analysis of a new run depends on them.
        """
        if (key := (device, topic or text)) in self._topics:
            return
        self._topics.add(key)
        if text not in self._texts:
            self._texts.add(text)
            logger.warning("%s", text)
        yield from self.notes.emit(device=device, text=text, status=status)


class _WavesStream:
    """The `waves` stream, which gets a page of events for each sweep."""

    name, parent = "waves", None

    def __init__(self, bpm_count: int) -> None:
        self._bpm_count, self._is_declared = bpm_count, False
        self._pages: list[dict[str, Any]] = []

    def emit(self, sweep: Sweep, point: int) -> Plan[None]:
        columns = sweep_columns(sweep, point)
        times = (time.time() + sweep.read_at - sweep.read_at[-1]).tolist()
        page = {"time": times, "data": columns, "timestamps": dict.fromkeys(columns, times)}
        self._pages.append(page)
        # A pause may cut any message short.
        while not self._is_declared:
            reply = yield Msg("declare_stream", None, self, name=self.name, collect=True)
            self._is_declared = bool(reply)
        while self._pages:
            yield from briefly_validated(bps.collect(self, name=self.name, return_payload=False))

    def describe_collect(self) -> dict[str, Any]:
        keys = {}
        for key in sweep_columns(None, 0):
            if key.endswith(("_x", "_y")):
                kind = {"dtype": "array", "shape": [self._bpm_count]}
            else:
                kind = {"dtype": "number", "shape": []}
            keys[key] = {"source": "pbba", "dtype_numpy": "<f8", **kind}
        return keys

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        while self._pages:
            yield self._pages.pop()
