"""databroker's headers, read straight from a run's journal.

Tiled takes seconds to index a run, and a request for each array to give it back. The journal holds
the same, and is read in a moment.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas
import xarray
from databroker.v1 import ALL, Header

from pbba_bluesky.exceptions import InputError, nearest

from ..axes import axes_of, configuration_of
from .catalog import Catalog
from .journal import Document, last_stop, read_journal
from .named_arrays import events_of, with_single_events

_PLAIN = {"start", "descriptor", "event", "event_page", "stop"}  # others refer to detectors' files
_BESIDE_BPM = {"bpm_magnets": "magnet", "bpm_statuses": "status"}


class JournalHeader(Header):
    """A header whose streams come from the journal, or from Tiled if that is lost or damaged."""

    def __init__(self, start: Mapping[str, Any], db: Any, source: Catalog) -> None:
        # Header's own would ask Tiled for the run.
        self._start, self.db, self._source = start, db, source
        self.ext = SimpleNamespace()

    @cached_property
    def _run(self) -> Any:
        return self.db.run_in_tiled(self.uid)

    @cached_property
    def _stop(self) -> Any:
        if stop := last_stop(self._source.journal(self.uid)):
            return stop
        return self._documents[-1][1] if self._documents else self._run.metadata.get("stop", {})

    @property
    def descriptors(self) -> list[Any]:
        if not self._documents:
            return list(super().descriptors)
        return [self.db.prepare_hook("descriptor", each) for each in self._descriptors[::-1]]

    @property
    def stream_names(self) -> list[str]:
        if not self._documents:
            return list(super().stream_names)
        return sorted({descriptor["name"] for descriptor in self._descriptors})

    def documents(self, stream_name: Any = ALL, fields: Any = None, fill: bool = False) -> Any:
        if stream_name is not ALL or fields or fill or not self._documents:
            return super().documents(stream_name, fields, fill)
        return ((name, self.db.prepare_hook(name, each)) for name, each in self._documents)

    def data(self, field: str, stream_name: str = "primary", fill: bool = True) -> Iterator[Any]:
        if not self._documents:
            return iter(super().data(field, stream_name, fill))
        return iter(self._columns(stream_name)[field])

    def table(
        self,
        stream_name: str = "primary",
        fields: Iterable[str] | None = None,
        fill: bool = False,
        timezone: Any = None,
        convert_times: bool = True,
        localize_times: bool = True,
    ) -> Any:
        """Return a stream as a DataFrame, with a row for each event."""
        if not self._documents:
            return super().table(stream_name, fields, fill, timezone, convert_times, localize_times)
        wanted, columns = {*(fields or ())}, self._columns(stream_name)
        times = columns.pop("time")
        table = pandas.DataFrame(
            {
                key: list(values) if values.ndim > 1 else values
                for key, values in columns.items()
                if key in wanted or not wanted
            },
            index=pandas.RangeIndex(1, len(times) + 1, name="seq_num"),
        )
        table["time"] = (
            pandas.to_datetime(times, unit="s") if convert_times or localize_times else times
        )
        return table

    def xarray(self, stream_name: str = "primary") -> Any:
        """Return a stream as a Dataset, whose axes carry the devices' names."""
        if not self._documents:
            return super().xarray(stream_name)
        descriptor, variables, coordinates = self._descriptor(stream_name), {}, {}
        for key, values in self._columns(stream_name).items():
            axes, names = axes_of(key, values.shape, descriptor, self._descriptors)
            if names:
                coordinates[axes[-1]], values = (axes[-1], names), values[..., : len(names)]
            units = descriptor["data_keys"].get(key, {}).get("units")
            variables[key] = (axes, values, {"units": units} if units else {})
        for key, values in configuration_of(descriptor).items():
            if key in _BESIDE_BPM:
                coordinates[_BESIDE_BPM[key]] = ("bpm", values)
        return xarray.Dataset(variables, coordinates)

    @cached_property
    def _documents(self) -> list[Document]:
        """The run's documents, with single events for pages; empty if only Tiled can give them."""
        try:
            documents = read_journal(self._source.journal(self.uid))
        except (InputError, OSError):
            return []
        if any(name not in _PLAIN for name, _ in documents):
            return []
        return with_single_events(documents)

    @property
    def _descriptors(self) -> list[dict[str, Any]]:
        return [document for name, document in self._documents if name == "descriptor"]

    def _descriptor(self, stream_name: str) -> dict[str, Any]:
        for descriptor in self._descriptors:
            if descriptor["name"] == stream_name:
                return descriptor
        hint = nearest(stream_name, self.stream_names)
        raise KeyError(f"Run {self.uid[:8]} has no stream {stream_name!r}.{hint}")

    def _columns(self, stream_name: str) -> dict[str, Any]:
        """Return an array for each key of a stream and for `time`, with the events first."""
        events = events_of(self._documents, stream_name)
        keys = self._descriptor(stream_name)["data_keys"]
        columns = {key: np.array([event["data"][key] for event in events]) for key in keys}
        return columns | {"time": np.array([event["time"] for event in events])}
