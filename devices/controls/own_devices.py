"""A lab's own Ophyd and ophyd-async objects."""

import asyncio
import contextlib
import inspect
import threading
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from enum import Enum
from functools import cache
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from ..control import warn_once
from .backend import CONNECT_TIMEOUT, READ_TIMEOUT, SEVERITIES, TANGO_QUALITIES, Sample
from .fresh_reads import call, fresh_reading, fresh_setpoint, is_tango, value_key

_WRITE_WAIT = 0.25  # for a refusal; a write that takes longer goes on by itself


class OwnDevices:
    """Objects with Bluesky's `read`, `set` and perhaps `locate`, whether those are async or not."""

    def __init__(self, devices: Mapping[str, Any]) -> None:
        for name, device in devices.items():
            if not (hasattr(device, "read") and hasattr(device, "describe")):
                raise InputError(
                    f"devices[{name!r}] is a {type(device).__name__}. "
                    "Give an Ophyd or ophyd-async signal or positioner."
                )
        self._devices = dict(devices)
        self._connected: set[str] = set()
        self._refused: dict[str, bool] = {}  # by name, of the latest write that ended
        self._writes: set[asyncio.Task[None]] = set()

    def connect(self, names: Sequence[str]) -> None:
        async def connect(name: str, device: Any) -> None:
            # A lab's object may be connected already, and to a mock.
            with contextlib.suppress(Exception):
                await asyncio.wait_for(call(device.read), 1.0)
                return
            if hasattr(device, "wait_for_connection"):
                await call(device.wait_for_connection, timeout=CONNECT_TIMEOUT)
            else:
                await device.connect(timeout=CONNECT_TIMEOUT + 0.01 * len(names))

        new = [name for name in names if name not in self._connected]
        self._connected |= self._each(connect, new, 2 * CONNECT_TIMEOUT + 0.02 * len(new)).keys()

    def get(self, names: Sequence[str]) -> dict[str, Sample]:
        async def get(name: str, device: Any) -> Sample:
            reading = await fresh_reading(device)
            # Ophyd's EPICS signals keep the severity beside the reading.
            signal = getattr(device, "user_readback", getattr(device, "readback", device))
            severity = reading.get("alarm_severity", getattr(signal, "alarm_severity", 0))
            return Sample(_plain(reading["value"]), reading["timestamp"], _alarm(severity))

        return self._each(get, names)

    def get_written(self, names: Sequence[str]) -> dict[str, Any]:
        async def get(name: str, device: Any) -> Any:
            return _plain(await fresh_setpoint(device))

        return dict.fromkeys(names, np.nan) | self._each(get, names)

    def put(self, values: Mapping[str, Any]) -> None:
        async def write(name: str, device: Any) -> None:
            try:
                if hasattr(device, "put") and not hasattr(device, "component_names"):
                    await call(device.put, values[name])
                elif inspect.iscoroutinefunction(device.read):
                    await device.set(values[name])
                else:
                    await call(device.set, values[name])
            except Exception as error:
                self._refused[name] = not isinstance(error, TimeoutError)
                warn_once(f"A write to {name} failed: {error!r}.")
            else:
                self._refused[name] = False

        async def start(name: str, device: Any) -> None:
            self._writes.add(task := asyncio.create_task(write(name, device)))
            task.add_done_callback(self._writes.discard)
            await asyncio.wait([task], timeout=_WRITE_WAIT)

        self._each(start, list(values))

    def describe(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        async def describe(name: str, device: Any) -> dict[str, Any]:
            value = _entry_for_value(device, await call(device.read))["value"]
            try:
                key = _entry_for_value(device, await call(device.describe))
            except Exception as error:  # as with an ophyd-async signal that was given no type
                warn_once(f"{name} cannot describe itself ({error!r}). Its value's type is used.")
                key = {
                    "source": getattr(device, "source", ""),
                    "dtype_numpy": np.asarray(value).dtype,
                }
            limits, source = key.get("limits", {}).get("control", {}), str(key.get("source"))
            kind = np.dtype(key.get("dtype_numpy") or float).kind
            labels = tuple(key.get("choices") or key.get("enum_strs") or ())
            can_write = hasattr(device, "set") and getattr(device, "write_access", True)
            traits: dict[str, Any] = {
                "writable": None if can_write else False,
                "refused": self._refused.get(name, False),
                "restarts_at_zero": source.startswith("tango") or is_tango(device),
                # A soft signal's type is only that of the value that it happens to hold.
                "integer": not source.startswith("SIM:")
                and (key.get("dtype") in ("integer", "boolean") or kind in "iub"),
                "labels": labels,
                "unit": key.get("units"),
                "limits": (
                    limits.get("low", key.get("lower_ctrl_limit")),
                    limits.get("high", key.get("upper_ctrl_limit")),
                ),
            }
            if isinstance(_plain(value), str) and labels.count(_plain(value)) > 1:
                traits["problem"] = "has states whose labels are alike; name its PV instead"
            return traits

        return self._each(describe, names)

    def _each(
        self,
        job: Callable[[str, Any], Awaitable[Any]],
        names: Iterable[str],
        timeout: float = READ_TIMEOUT,
    ) -> dict[str, Any]:
        """Do a job for all at once. Those that fail or are late are logged, and left out."""

        async def run() -> dict[str, Any]:
            tasks = {n: asyncio.ensure_future(job(n, self._devices[n])) for n in names}
            if tasks:
                await asyncio.wait(tasks.values(), timeout=timeout + 2e-3 * len(tasks))
            outcomes = {}
            for name, task in tasks.items():
                if task.cancel() or task.cancelled():
                    warn_once(f"{name} does not answer in time.")
                elif error := task.exception():
                    warn_once(f"{name} failed: {error!r}.")
                else:
                    outcomes[name] = task.result()
            return outcomes

        return asyncio.run_coroutine_threadsafe(run(), _own_loop()).result()


@cache
def _own_loop() -> asyncio.AbstractEventLoop:
    """Plans read from within the RunEngine's loop, so that one cannot serve."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="pbba-signals", daemon=True).start()
    return loop


def _entry_for_value(device: Any, by_key: Mapping[str, Any]) -> Any:
    return by_key[value_key(device, by_key)]


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name
    return value


def _alarm(severity: Any) -> str:
    if str(name := getattr(severity, "name", "")).startswith("ATTR_"):
        return TANGO_QUALITIES.get(name, "")
    return SEVERITIES[min(int(severity or 0), 3)]  # ophyd-async has −1 for INVALID
