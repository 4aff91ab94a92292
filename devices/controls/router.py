"""The control system of a live machine: each name of the channel table goes to its protocol."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError, listing, nearest
from pbba_bluesky.machines.addresses import SCHEMES, address_of
from pbba_bluesky.machines.description import Machine

from ..control import ControlSystem, texts_of, traits_of
from .backend import Backend, Sample
from .channel_access import ChannelAccess
from .own_devices import OwnDevices
from .pv_access import PvAccess
from .tango import Tango

_PROTOCOLS: dict[str, Callable[[], Backend]] = dict(zip(SCHEMES, (ChannelAccess, PvAccess, Tango)))
Route = tuple[Backend, str, int | None]  # the last is the element of a waveform


class Router:
    """A `ControlSystem`. It reads and writes a waveform once, for all the elements asked for.

    `devices` serve the names that they have. The rest go to `control`, or to their protocol.
    """

    def __init__(
        self,
        machine: Machine,
        devices: Mapping[str, Any] | None = None,
        control: ControlSystem | None = None,
    ) -> None:
        self.is_virtual = control.is_virtual if control else False
        self.poll_interval = min(max(machine.timing.orbit_read_s / 4, 0.01), 0.1)
        self.now, self.sleep = time.monotonic, time.sleep
        if control is not None:
            self.now, self.sleep = control.now, control.sleep  # type: ignore[assignment]
            self.poll_interval = control.poll_interval
            if hasattr(control, "select_first_turn"):
                self.select_first_turn = control.select_first_turn
        self._routes = _routes(machine.pvs, devices or {}, control)
        self._traits: dict[tuple[Backend, str], dict[str, Any]] = {}
        self._writing = threading.Lock()
        self._tried: set[str] = set()  # the PVs whose connection has been waited for

    def connect(self, pvs: Sequence[str]) -> list[str]:
        for backend, names in self._by_backend(pvs).items():
            backend.connect(names)
        self._tried.update(pvs)
        return [pv for pv, sample in zip(pvs, self._samples(pvs)) if sample is None]

    def read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        both = [
            (self._number(pv, sample.value, sample.alarm), sample.stamp)
            if sample
            else (math.nan, math.nan)
            for pv, sample in zip(pvs, self._samples(pvs))
        ]
        values, stamps = np.array(both, float).reshape(-1, 2).T
        return values, stamps

    def read_setpoints(self, pvs: Sequence[str]) -> Array:
        """Return the write value of those that have one, and the read value of the others."""
        values = self.read(pvs)[0]
        for i, (pv, written) in enumerate(zip(pvs, self._ask("get_written", pvs))):
            if written is not None and not math.isnan(values[i]):
                values[i] = self._number(pv, written)
        return values

    def read_text(self, pvs: Sequence[str]) -> list[str | None]:
        texts: list[str | None] = []
        for pv, sample in zip(pvs, self._samples(pvs)):
            backend, name, element = self._routes[pv]
            value: Any = None if not sample or sample.alarm == "INVALID" else sample.value
            if isinstance(backend, _OwnControl):
                value = texts_of(backend.control, [name])[0]
            elif np.ndim(value) and element is None:  # a long string
                value = bytes(np.asarray(value, "u1")).partition(b"\0")[0].decode(errors="replace")
            elif value is not None and not isinstance(value, str):
                number, labels = self._number(pv, value), self._known(pv).get("labels", ())
                value = (0 <= number < len(labels) and labels[int(number)]) or f"{number:g}"
            texts.append(value)
        return texts

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        with self._writing:
            parts = [pv for pv in pvs if self._routes[pv][2] is not None]
            samples, written = self._samples(parts), self._ask("get_written", parts)
            waveforms = {
                pv: own if np.size(own) == np.size(sample.value) and np.any(own) else sample.value
                for pv, sample, own in zip(parts, samples, written)
                if sample
            }
            puts: dict[Backend, dict[str, Any]] = defaultdict(dict)
            for pv, value in zip(pvs, values):
                (backend, name, element), traits = self._routes[pv], self._known(pv)
                number = round(value) if traits.get("integer") or traits.get("labels") else value
                if element is None:
                    puts[backend][name] = number
                elif element < np.size(waveforms.get(pv, ())):
                    whole = puts[backend].setdefault(name, np.array(waveforms[pv], ndmin=1))
                    whole[element] = number
            for backend, own in puts.items():
                backend.put(own)

    def describe(self, pvs: Sequence[str]) -> list[dict[str, Any]]:
        result = []
        for pv, traits, sample in zip(pvs, self._ask("describe", pvs), self._samples(pvs)):
            backend, name, element = self._routes[pv]
            if traits is not None:
                self._traits[backend, name] = traits
            size, more = np.size(sample.value) if sample else 1, {}
            if sample and traits is None:
                more["problem"] = "answers, but its type and write access cannot be looked up"
            elif sample and element is None and size > 1:
                more["problem"] = f"is a waveform of {size} values; name one, as in {pv}[0]"
            elif sample and element is not None and element >= size:
                more["problem"] = f"is past the end of a waveform of {size} values, counted from 0"
            result.append({"alarm": sample.alarm if sample else ""} | (traits or {}) | more)
        return result

    def _by_backend(self, pvs: Iterable[str]) -> dict[Backend, list[str]]:
        names: dict[Backend, dict[str, None]] = defaultdict(dict)
        for pv in pvs:
            backend, name, _ = self._routes[pv]
            names[backend][name] = None
        return {backend: list(own) for backend, own in names.items()}

    def _ask(self, method: str, pvs: Sequence[str]) -> list[Any]:
        """Return each PV's answer. The first use of a PV waits for its connection."""
        if untried := [pv for pv in pvs if pv not in self._tried]:
            self.connect(untried)
        answers = {b: getattr(b, method)(names) for b, names in self._by_backend(pvs).items()}
        return [
            answers[backend].get(name) for backend, name, _ in map(self._routes.__getitem__, pvs)
        ]

    def _samples(self, pvs: Sequence[str]) -> list[Sample | None]:
        return self._ask("get", pvs)

    def _known(self, pv: str) -> dict[str, Any]:
        if (key := self._routes[pv][:2]) not in self._traits:
            self.describe([pv])
        return self._traits.get(key, {})

    def _number(self, pv: str, value: Any, alarm: str = "") -> float:
        element = self._routes[pv][2]
        try:
            if isinstance(value, str):
                labels = self._known(pv).get("labels", ())
                value = labels.index(value) if labels.count(value) == 1 else value
            elif element is not None:
                value = np.ravel(value)[element]
            elif isinstance(value, np.ndarray):
                value = value.item()
            number = float(value)
        except (TypeError, ValueError, IndexError):
            return math.nan
        return number if math.isfinite(number) and alarm != "INVALID" else math.nan


class _OwnControl:
    """A user's control system, for the names that no device serves."""

    def __init__(self, control: Any) -> None:
        self.control = control

    def connect(self, names: Sequence[str]) -> None:
        self.control.connect(names)

    def get(self, names: Sequence[str]) -> dict[str, Sample]:
        samples = map(Sample, *self.control.read(names))
        return {name: one for name, one in zip(names, samples) if not math.isnan(one.stamp)}

    def get_written(self, names: Sequence[str]) -> dict[str, Any]:
        ask = getattr(self.control, "read_setpoints", None)
        return dict(zip(names, ask(names))) if ask else {}

    def put(self, values: Mapping[str, Any]) -> None:
        self.control.write(list(values), list(values.values()))

    def describe(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        return dict(zip(names, traits_of(self.control, names)))


def _routes(
    pvs: Sequence[str], devices: Mapping[str, Any], control: ControlSystem | None
) -> dict[str, Route]:
    backends: dict[str, Backend] = {}
    own, rest = OwnDevices(devices), _OwnControl(control)
    routes: dict[str, Route] = {}
    for pv in pvs:
        scheme, name, element = address_of(pv)
        waveform = pv if element is None else pv.rpartition("[")[0]
        if pv in devices or waveform in devices:
            routes[pv] = (own, pv, None) if pv in devices else (own, waveform, element)
        elif control is not None:
            routes[pv] = rest, pv, None
        elif scheme in _PROTOCOLS:
            if scheme not in backends:
                backends[scheme] = _PROTOCOLS[scheme]()
            routes[pv] = backends[scheme], name, element
        else:
            raise InputError(f"{pv}: {scheme}:// is unknown. Use pva://, tango:// or a bare name.")
    served = {name for backend, name, _ in routes.values() if backend is own}
    if unused := [name for name in devices if name not in served]:
        raise InputError(
            f"devices has {listing(map(repr, unused))}, which the channel table does not name."
            f"{nearest(str(unused[0]), pvs)} The keys are the names in its PV columns."
        )
    return routes
