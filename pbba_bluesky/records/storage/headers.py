"""databroker's headers, read straight from a run's journal.

Tiled takes seconds to index a run, and a request for each array to give it back. The journal holds
the same, and is read in a moment.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas
import xarray
from databroker.v1 import ALL, Header
from event_model import unpack_event_page

from pbba_bluesky.exceptions import InputError, nearest

from ..axes import PADDED, configuration_of, labelled_axis
from .catalog import Catalog
from .journal import Document, read_journal

_PLAIN = {"start", "descriptor", "event", "event_page", "stop"}  # others refer to detectors' files
_BESIDE_BPM = {"bpm_magnets": "magnet", "bpm_statuses": "status"}


class JournalHeader(Header):
    """A header whose streams come from the journal, or from Tiled if that is lost or damaged."""

    def __init__(self, header: Header, source: Catalog) -> None:
        super().__init__(header.v2, header.db)
        self._source = source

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
            axes = ["time", *(f"{key}_dim{number}" for number in range(1, values.ndim))]
            labelled = labelled_axis(key, descriptor, self._descriptors) if axes[1:] else None
            if labelled and _fits(*labelled, values.shape[-1]):
                axes[-1], names = labelled
                coordinates[axes[-1]], values = (axes[-1], list(names)), values[..., : len(names)]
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
        unpacked: list[Document] = []
        for name, document in documents:
            if name == "event_page":
                unpacked += [("event", dict(each)) for each in unpack_event_page(document)]  # type: ignore[arg-type]
            else:
                unpacked.append((name, document))
        return unpacked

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
        uids = {each["uid"] for each in self._descriptors if each["name"] == stream_name}
        events = [
            document
            for name, document in self._documents
            if name == "event" and document["descriptor"] in uids
        ]
        keys = self._descriptor(stream_name)["data_keys"]
        columns = {key: np.array([event["data"][key] for event in events]) for key in keys}
        return columns | {"time": np.array([event["time"] for event in events])}


class JournalResults:
    """The outcome of a search, which gives a `JournalHeader` for each run."""

    def __init__(self, results: Iterable[Header], source: Catalog) -> None:
        self._results, self._source = results, source

    def __iter__(self) -> Iterator[JournalHeader]:
        return (JournalHeader(header, self._source) for header in self._results)


def _fits(axis: str, names: list[str], length: int) -> bool:
    return len(names) == length or (axis in PADDED and len(names) < length)
