"""A run's arrays in Tiled, with named axes and the devices' names along them.

Bluesky's `TiledWriter` ignores the `dims` of an array that events hold. It numbers the axes by
their length, so that 12 BPMs and 12 magnets share one. Therefore it gets the events without their
arrays, and those are written here.
"""

import json
import warnings
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from event_model import unpack_event_page

from ..axes import axes_of
from .journal import Document


@dataclass(frozen=True)
class NamedArray:
    """The values of one key over a stream's events, as a node of Tiled."""

    stream: str
    key: str
    values: np.ndarray
    axes: list[str]
    names: list[str]  # along the last axis
    metadata: dict[str, Any]


def with_single_events(documents: list[Document]) -> list[Document]:
    """Return the documents with the events of each page in its place."""
    unpacked: list[Document] = []
    for name, document in documents:
        if name == "event_page":
            unpacked += [("event", dict(each)) for each in unpack_event_page(document)]  # type: ignore[arg-type]
        else:
            unpacked.append((name, document))
    return unpacked


def events_of(documents: list[Document], stream: str) -> list[dict[str, Any]]:
    """Return a stream's events, from documents without pages."""
    uids = {
        each["uid"]
        for kind, each in documents
        if (kind, each.get("name")) == ("descriptor", stream)
    }
    return [each for kind, each in documents if kind == "event" and each["descriptor"] in uids]


def take_arrays(documents: list[Document]) -> list[NamedArray]:
    """Remove the numeric arrays from the events of documents without pages, and return them."""
    descriptors = [document for name, document in documents if name == "descriptor"]
    arrays = []
    for stream, descriptor in {each["name"]: each for each in reversed(descriptors)}.items():
        events = events_of(documents, stream)
        for key, description in descriptor["data_keys"].items():
            if description.get("dtype") != "array" or None in description.get("shape", ()):
                continue
            rows = [np.asarray(event["data"].get(key)) for event in events]
            if not _can_be_stacked(rows):
                continue
            values = np.array(rows)
            axes, names = axes_of(key, values.shape, descriptor, descriptors)
            arrays.append(NamedArray(stream, key, values, axes, names, description))
            for event in events:
                del event["data"][key]
    return arrays


def write_arrays(run: Any, arrays: list[NamedArray], with_names: bool, tags: Any) -> None:
    """Write arrays into the streams of a run in Tiled.

    With `with_names`, each axis of devices also gets an array of their names, which xarray takes
    as its coordinate. The store must then give documents through `documents_without_names`.
    `tags` are the run's access tags.
    """
    for stream in dict.fromkeys(array.stream for array in arrays):
        node, coordinates = run.base[stream].base, {}
        for array in (array for array in arrays if array.stream == stream):
            node.write_array(
                array.values,
                key=array.key,
                dims=array.axes,
                metadata=array.metadata,
                access_tags=tags,
            )
            if with_names and array.names and array.axes[-1] not in node.metadata["data_keys"]:
                padding = [""] * (array.values.shape[-1] - len(array.names))
                coordinates[array.axes[-1]] = np.array(array.names + padding)
        with warnings.catch_warnings():
            # Zarr's format for texts may change. The journals can rebuild the store if it does.
            warnings.filterwarnings("ignore", ".* does not have a Zarr V3 specification")
            for axis, names in coordinates.items():
                node.write_array(names, key=axis, dims=[axis], access_tags=tags)


async def documents_without_names(
    mimetype: str, adapter: Any, metadata: Any, filter_for_access: Any
) -> AsyncIterator[str]:
    """Export a run as Bluesky's exporter does, which would put the names into the events."""
    from bluesky_tiled_plugins.exporters import json_seq_exporter

    keys_by_descriptor = {}
    async for record in json_seq_exporter(mimetype, adapter, metadata, filter_for_access):
        entry = json.loads(record.removeprefix("\x1e"))
        document = entry["doc"]
        if entry["name"] == "descriptor":
            keys_by_descriptor[document["uid"]] = document["data_keys"].keys()
        elif entry["name"] == "event":
            for key in document["data"].keys() - keys_by_descriptor[document["descriptor"]]:
                del document["data"][key], document["timestamps"][key]
        yield f"\x1e{json.dumps(entry)}\n"


def _can_be_stacked(rows: list[np.ndarray]) -> bool:
    """Return whether these are arrays of numbers, of one shape that is not empty."""
    is_numeric = all(row.ndim and row.size and row.dtype.kind in "biuf" for row in rows)
    return is_numeric and len({row.shape for row in rows}) == 1
