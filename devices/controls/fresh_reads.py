"""Reading a lab's Ophyd and ophyd-async objects past their caches.

An Ophyd signal with `auto_monitor`, and an ophyd-async signal that is staged or subscribed to,
answer with the latest monitor event. That may be late, or be held back by a deadband.
"""

import asyncio
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from ophyd.signal import DerivedSignal, EpicsSignalBase


async def call(method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a method of either kind of object, without blocking the event loop."""
    if inspect.iscoroutinefunction(method):
        return await method(*arguments, **options)
    result = await asyncio.to_thread(method, *arguments, **options)
    return await result if inspect.iscoroutine(result) else result


def value_key(device: Any, by_key: Mapping[str, Any]) -> str:
    """Return the key that stands for a device's value, in its reading or its description."""
    keys = [device.name, *getattr(device, "hints", {}).get("fields", ()), *by_key]
    return str(next(key for key in keys if key in by_key))


async def fresh_reading(device: Any) -> dict[str, Any]:
    """Return the reading of a device's value, as its server has it now."""
    _bypass_tango_polling(device)
    readings = await call(device.read)
    key = value_key(device, readings)
    for signal in _cached_signals(device):
        if signal.name == key:
            return await _uncached_reading(signal)
    return dict(readings[key])


async def fresh_setpoint(device: Any) -> Any:
    """Return what was last written to a device, or None if it has only a read value.

    It is NaN if the device works that out from a cache which is out of date.
    """
    _bypass_tango_polling(device)
    if hasattr(device, "get_setpoint"):
        return await call(device.get_setpoint, use_monitor=False)
    if not hasattr(device, "locate"):
        signal = getattr(device, "user_setpoint", None) or getattr(device, "setpoint", None)
        return (await fresh_reading(signal))["value"] if hasattr(signal, "read") else None
    setpoint = (await call(device.locate))["setpoint"]
    for signal in _cached_signals(device):
        if signal is not device and _is_writable(signal):
            cached = (await call(signal.read))[signal.name]["value"]
            fresh = (await _uncached_reading(signal))["value"]
            if not np.array_equal(cached, fresh):
                return fresh if np.array_equal(cached, setpoint) else math.nan
    return setpoint


def is_tango(device: Any) -> bool:
    """Return whether an object is an ophyd-async signal of a Tango attribute."""
    return "tango" in type(_backend(device)).__module__


async def _uncached_reading(signal: Any) -> dict[str, Any]:
    if inspect.iscoroutinefunction(signal.read):
        return dict((await signal.read(cached=False))[signal.name])
    value = await call(signal.get, use_monitor=False)  # a derived signal passes that on
    return {"value": value, "timestamp": signal.timestamp}


def _cached_signals(device: Any) -> Iterator[Any]:
    """Give the signals within a device that answer from a cache."""
    for signal in _signals(device):
        source = signal
        while isinstance(source, DerivedSignal):
            source = source.derived_from
        is_monitored = isinstance(source, EpicsSignalBase) and source._auto_monitor
        if is_monitored or (_backend(signal) and getattr(signal, "_cache", None)):
            yield signal


def _signals(device: Any) -> Iterator[Any]:
    """Give a device, and all that it consists of or is derived from."""
    yield device
    if hasattr(device, "walk_signals"):
        yield from (entry.item for entry in device.walk_signals())
    elif callable(getattr(device, "children", None)):
        transformer = getattr(_backend(device), "transformer", None)
        sources = getattr(transformer, "raw_and_transform_readables", {}).values()
        for child in (*(child for _, child in device.children()), *sources):
            yield from _signals(child)


def _is_writable(signal: Any) -> bool:
    return hasattr(signal, "set") and bool(getattr(signal, "write_access", True))


def _backend(signal: Any) -> Any:
    """Return the backend of an ophyd-async signal, which alone tells its protocol; else None."""
    return getattr(getattr(signal, "_connector", None), "backend", None)


def _bypass_tango_polling(device: Any) -> None:
    """Make ophyd-async read polled Tango attributes from the device, and not from its buffer."""
    for signal in filter(is_tango, _signals(device)):
        from tango import DevSource

        for attribute in _backend(signal).proxies.values():
            if hasattr(attribute, "_proxy"):
                attribute._proxy.set_source(DevSource.DEV)
