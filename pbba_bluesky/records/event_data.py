"""Values in the forms that documents hold, and that every store keeps."""

import time
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from pbba_bluesky.arrays import DECIMALS
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.machines.description import Machine

from .axes import axis_of
from .streams import FORMAT, by_plane

_PACKAGES = ("pbba-bluesky", "accelerator-toolbox", "bluesky", "ophyd", "numpy", "scipy", "tiled")
# By key, without its plane.
_UNITS = {
    **dict.fromkeys(("orbit", "orbit_change", "scatter", "bpm", "offset", "error"), "m"),
    **dict.fromkeys(("ios", "residual", "shift", "old", "new", "bound"), "m"),
    **dict.fromkeys(("kick_changes", "feedback_kicks"), "rad"),
    **dict.fromkeys(("beam_time", "time_used", "elapsed", "move_time"), "s"),
}


def start_keys(machine: Machine, plan_name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the start document of every run holds."""
    return {
        "plan_name": plan_name,
        "plan_args": {key: _as_json(value) for key, value in arguments.items()},
        "machine": machine.name,
        "machine_file": machine.file,
        "pbba_format": FORMAT,
        "versions": {name: metadata.version(name) for name in _PACKAGES},
        "hints": {"dimensions": [(["time"], "primary")]},
    }


def device_names(model: Model) -> dict[str, list[str]]:
    """Return the names that go with the arrays of the streams `primary` and `readings`."""
    names = {"bpms": list(model.machine.bpms), "magnets": list(model.design.magnets)}
    return names | dict(zip(("hcorrectors", "vcorrectors"), map(list, model.machine.knobs)))


def event_data(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values as texts, floats, and arrays of floats with one axis."""
    data = {
        key: value if isinstance(value, str) else np.array(value, float)[()]
        for key, value in by_plane(values).items()
    }
    return {key: float(value) if isinstance(value, float) else value for key, value in data.items()}


def as_readings(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return values as a device's `read` gives them."""
    now = time.time()
    return {key: {"value": value, "timestamp": now} for key, value in data.items()}


def data_keys(data: Mapping[str, Any]) -> dict[str, Any]:
    """Describe values as a device's `describe` does."""

    def kind(value: Any) -> dict[str, Any]:
        if isinstance(value, str | float):
            return {"dtype": "string" if isinstance(value, str) else "number", "shape": []}
        return {
            "dtype": "array",
            "shape": list(np.shape(value)),
            "dtype_numpy": np.asarray(value).dtype.str,
        }

    keys = {key: {"source": "pbba", **kind(value)} for key, value in data.items()}
    for key, entry in keys.items():
        if entry["shape"] and (axis := axis_of(key, list(data))):
            entry["dims"] = [axis]
        if units := _UNITS.get(key.removesuffix("_x").removesuffix("_y")):
            entry |= {"units": units, "precision": DECIMALS[units]}
    return keys


def offset_arrays(rows: Sequence[Row]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Return a run's offsets as arrays for its results event, and the names that go with them."""
    arrays = {
        "offset": np.reshape([row.offset for row in rows], (-1, 2)).T,
        "error": np.reshape([row.error for row in rows], (-1, 2)).T,
        "bound": np.reshape([row.bound for row in rows], (-1, 2)).T,
        "ok": [row.ok for row in rows],
    }
    names = {
        "bpms": [row.bpm for row in rows],
        "bpm_magnets": [row.magnet for row in rows],
        "bpm_statuses": [str(row.status) for row in rows],
    }
    return arrays, names


def _as_json(value: Any) -> Any:
    """Return a value that JSON holds. Mappings become pairs, as names need not be valid keys."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)
