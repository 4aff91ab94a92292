"""Putting values into a run's streams, so that an interruption neither loses nor doubles them."""

import time
from collections.abc import Generator, Mapping
from importlib import metadata
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.control import values_of
from pbba_bluesky.records.streams import FORMAT, by_plane

T = TypeVar("T")
Plan = Generator[Msg, Any, T]

_PACKAGES = ("pbba-bluesky", "accelerator-toolbox", "bluesky", "ophyd", "numpy", "scipy", "tiled")
_HINTED = ("orbit_change_x", "orbit_change_y")


class Stream:
    """A readable whose values the plan supplies. Numbers become floats, which every store keeps."""

    parent = None

    def __init__(self, name: str, configuration: Mapping[str, Any] | None = None) -> None:
        self.name = name
        self._configuration = dict(configuration or {})
        self._values: dict[str, Any] = {}

    def emit(self, **values: Any) -> Plan[None]:
        self._values = {
            key: value if isinstance(value, str) else np.array(value, float)[()]
            for key, value in by_plane(values).items()
        }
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
        return _readings(self._values)

    def describe(self) -> dict[str, Any]:
        return _keys(self._values)

    def read_configuration(self) -> dict[str, Any]:
        return _readings(self._configuration)

    def describe_configuration(self) -> dict[str, Any]:
        return _keys(self._configuration)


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
        "plan_name": plan_name,
        "plan_args": {key: _plain(value) for key, value in arguments.items()},
        "machine": rig.machine.name,
        "simulation": rig.simulation() if rig.simulation else "",
        "machine_file": rig.machine.file,
        **_beam_current(rig),
        "pbba_format": FORMAT,
        "versions": {name: metadata.version(name) for name in _PACKAGES},
        "hints": {"dimensions": [(["time"], "primary")]},
        **(md or {}),
    }


def _beam_current(rig: Rig) -> dict[str, float]:
    """It is in the unit of `current_pv`."""
    pvs = list(filter(None, [rig.machine.beam.current_pv]))
    current = float(values_of(rig.control, pvs)[0][0]) if pvs else np.nan
    return {"beam_current": current} if np.isfinite(current) else {}


def _plain(value: Any) -> Any:
    """As JSON. Mappings become pairs, because element names need not be valid keys."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _readings(values: Mapping[str, Any]) -> dict[str, Any]:
    now = time.time()
    return {
        key: {"value": float(value) if isinstance(value, float) else value, "timestamp": now}
        for key, value in values.items()
    }


def _keys(values: Mapping[str, Any]) -> dict[str, Any]:
    def kind(value: Any) -> dict[str, Any]:
        if isinstance(value, str | float):
            return {"dtype": "string" if isinstance(value, str) else "number", "shape": []}
        return {
            "dtype": "array",
            "shape": list(np.shape(value)),
            "dtype_numpy": np.asarray(value).dtype.str,
        }

    return {key: {"source": "pbba", **kind(value)} for key, value in values.items()}
