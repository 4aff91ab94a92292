"""The offsets that a run recorded at its end, in the form of any release."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pbba_bluesky.estimation.reference import ReferenceOrbit
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import CENTRES, PARALLEL

from .streams import Event, array_in, from_results_event


@dataclass(frozen=True)
class RecordedOffsets:
    """A run's table, what its offsets mean, and the orbit on which they hold if that is known."""

    rows: list[Row]
    definition: str
    orbit: ReferenceOrbit | None

    @classmethod
    def from_event(cls, event: Event) -> "RecordedOffsets":
        """Read a results event of today's format."""
        orbit = json.loads(event["reference_orbit"])
        return cls(
            from_results_event(event), event["definition"], orbit and ReferenceOrbit(**orbit)
        )


def results_event_in(streams: Mapping[str, Sequence[Event]]) -> Event | None:
    """Return a run's results event in today's format, or None if it recorded no offsets.

    Format 1 has no such event, and neither has a run that did not reach its end. Format 2 says
    only whether its offsets hold on the centres or on the starting orbit.
    """
    if not streams.get("results"):
        return None
    event = streams["results"][0]
    if "definition" in event:
        return event
    if event["centred"]:
        return {**event, "definition": CENTRES, "reference_orbit": "null"}
    orbit = _starting_orbit(streams["setup"][0], streams["primary"][0])
    return {**event, "definition": PARALLEL, "reference_orbit": json.dumps(vars(orbit))}


def _starting_orbit(setup: Event, first_point: Event) -> ReferenceOrbit:
    return ReferenceOrbit.of(
        Machine.from_json(setup["machine"]),
        array_in(first_point, "orbit"),
        array_in(setup, "bpm_settings"),
        array_in(setup, "kicks"),
        [[], []],
    )
