"""Putting values into a run's streams, so that an interruption neither loses nor doubles them."""

from collections.abc import Generator, Mapping
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.control import traits_of, values_of
from pbba_bluesky.records.event_data import as_readings, data_keys, event_data, start_keys

T = TypeVar("T")
Plan = Generator[Msg, Any, T]

_HINTED = ("orbit_change_x", "orbit_change_y")


class Stream:
    """A readable whose values the plan supplies. Numbers become floats, which every store keeps."""

    parent = None

    def __init__(self, name: str, configuration: Mapping[str, Any] | None = None) -> None:
        self.name = name
        self._configuration = dict(configuration or {})
        self._values: dict[str, Any] = {}

    def emit(self, **values: Any) -> Plan[None]:
        self._values = event_data(values)
        yield from bps.create(self.name)
        try:
            while (yield from bps.read(self)) is None:  # a pause cut the read short
                yield from bps.drop()
                yield from bps.create(self.name)
        except Exception:
            yield from bps.drop()
            raise
        yield from briefly_validated(bps.save())

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [key for key in _HINTED if key in self._values]}

    def read(self) -> dict[str, Any]:
        return as_readings(self._values)

    def describe(self) -> dict[str, Any]:
        return data_keys(self._values)

    def read_configuration(self) -> dict[str, Any]:
        return as_readings(self._configuration)

    def describe_configuration(self) -> dict[str, Any]:
        return data_keys(self._configuration)


def briefly_validated(plan: Plan[T]) -> Plan[T]:
    """Run a plan that emits events, with arrays that print in short.

    The validation of each event formats all its data, for an error message that is never shown.
    """
    with np.printoptions(threshold=0, edgeitems=1):
        return (yield from plan)


def start_document(
    rig: Rig, plan_name: str, arguments: Mapping[str, Any], md: Mapping[str, Any] | None
) -> dict[str, Any]:
    return {
        **start_keys(rig.machine, plan_name, arguments),
        "simulation": rig.simulation() if rig.simulation else "",
        **_beam_current(rig),
        **(md or {}),
    }


def _beam_current(rig: Rig) -> dict[str, Any]:
    """Return the reading of `current_pv` and its unit, which is empty if the PV gives none."""
    pvs = list(filter(None, [rig.machine.beam.current_pv]))
    current = float(values_of(rig.control, pvs)[0][0]) if pvs else np.nan
    if not np.isfinite(current):
        return {}
    unit = traits_of(rig.control, pvs)[0].get("unit") or ""
    return {"beam_current": current, "beam_current_unit": unit}
