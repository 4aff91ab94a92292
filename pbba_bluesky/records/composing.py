"""The documents of a run that no RunEngine makes, because it only analyses readings."""

from collections.abc import Iterator, Mapping
from typing import Any

from event_model import compose_run

from .event_data import data_keys, event_data
from .log_streams import Streams
from .storage.journal import Document


def composed(
    start: Mapping[str, Any], streams: Streams, names: Mapping[str, Mapping[str, list[str]]]
) -> Iterator[Document]:
    """Give the documents of a whole run. `names` has, by stream, the devices in its arrays."""
    run = compose_run(metadata=dict(start))
    yield "start", dict(run.start_doc)
    now = run.start_doc["time"]
    for name, events in streams.items():
        if not events:
            continue
        all_data = [event_data(event) for event in events]
        own_names = dict(names.get(name, {}))
        configuration: Any = {
            "data": own_names,
            "timestamps": dict.fromkeys(own_names, now),
            "data_keys": data_keys(own_names),
        }
        stream = run.compose_descriptor(
            name,
            data_keys(all_data[0]),
            configuration={name: configuration},
            object_keys={name: list(all_data[0])},
        )
        yield "descriptor", dict(stream.descriptor_doc)
        for data in all_data:
            event = stream.compose_event(data, dict.fromkeys(data, now), validate=False)
            yield "event", dict(event)
    yield "stop", dict(run.compose_stop())
