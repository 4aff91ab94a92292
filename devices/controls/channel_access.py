"""EPICS Channel Access, through pyepics."""

import contextlib
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .backend import CONNECT_TIMEOUT, READ_TIMEOUT, SEVERITIES, Sample

_UNDEFINED = 17  # the alarm status UDF
_FIELD_TIMEOUT = 0.3  # servers other than EPICS base have no fields


class ChannelAccess:
    """Every read is a new request: monitors lag, and a frozen IOC still shows as connected."""

    def __init__(self) -> None:
        from epics import ca, dbr

        self._ca, self._dbr = ca, dbr
        self._errors = (
            ca.ChannelAccessException,
            ca.ChannelAccessGetFailure,
            ca.CASeverityException,
        )
        self._channels: dict[str, Any] = {}
        self._labels: dict[str, tuple[str, ...]] = {}
        self._lock = threading.RLock()
        ca.use_initial_context()

    def connect(self, names: Sequence[str], patience: float = CONNECT_TIMEOUT) -> None:
        with self._lock:
            waiting = self._open(names)
            deadline = time.monotonic() + patience + 2e-4 * patience * len(names)
            while waiting and time.monotonic() < deadline:
                if waiting := [one for one in waiting if not self._ca.isConnected(one)]:
                    time.sleep(0.02)

    def get(self, names: Sequence[str]) -> dict[str, Sample]:
        with self._lock:
            answers = self._ask(names, self._dbr.TIME_STRING)
            enums = [name for name, answer in answers.items() if answer["kind"] == self._dbr.ENUM]
            if unknown := [name for name in enums if name not in self._labels]:
                for name, answer in self._ask(unknown, self._dbr.CTRL_STRING).items():
                    self._labels[name] = tuple(answer.get("enum_strs", ()))
        for name in enums:
            labels, index = self._labels.get(name, ()), answers[name]["value"]
            if np.ndim(index) == 0 and index < len(labels) and labels.count(labels[index]) == 1:
                answers[name]["value"] = labels[index]
        return {
            name: Sample(answer["value"], answer["timestamp"], SEVERITIES[answer["severity"]])
            for name, answer in answers.items()
        }

    def get_written(self, names: Sequence[str]) -> dict[str, Any]:
        return {}

    def put(self, values: Mapping[str, Any]) -> None:
        with self._lock:
            for channel, value in zip(self._open(list(values)), values.values()):
                with contextlib.suppress(*self._errors):
                    if self._ca.isConnected(channel):
                        self._ca.put(channel, value)
            self._ca.flush_io()

    def describe(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        dbr = self._dbr
        with self._lock:
            answers = self._ask(names, dbr.CTRL_STRING)
            # A record whose DISP field is set drops writes, though access is granted.
            switches = {name: name.partition(".")[0] + ".DISP" for name in answers}
            if new := [name for name in switches.values() if name not in self._channels]:
                self.connect(new, _FIELD_TIMEOUT)
            disabled = self._ask(list(set(switches.values())), dbr.TIME_STRING)
            return {
                name: {
                    "writable": bool(self._ca.write_access(self._channels[name]))
                    and not disabled.get(switches[name], {}).get("value"),
                    "integer": answer["kind"] not in (dbr.FLOAT, dbr.DOUBLE, dbr.STRING),
                    "undefined": answer.get("status") == _UNDEFINED,
                    "labels": tuple(answer.get("enum_strs", ())),
                    "unit": answer.get("units", ""),
                    "limits": (answer.get("lower_ctrl_limit"), answer.get("upper_ctrl_limit")),
                }
                for name, answer in answers.items()
            }

    def _open(self, names: Sequence[str]) -> list[Any]:
        self._ca.use_initial_context()
        for name in names:
            if name not in self._channels:
                self._channels[name] = self._ca.create_channel(name, connect=False, auto_cb=True)
        return [self._channels[name] for name in names]

    def _ask(self, names: Sequence[str], family: int) -> dict[str, dict[str, Any]]:
        """Each in its own type, with the metadata of a `family` of types."""
        ca, asked = self._ca, {}
        for name, channel in zip(names, self._open(names)):
            with contextlib.suppress(*self._errors):
                if ca.isConnected(channel) and (kind := ca.field_type(channel)) >= 0:
                    form = family + kind if kind != self._dbr.STRING else self._dbr.TIME_STRING
                    # A request that an IOC never answered would stand in the way of this one.
                    ca.get_cache(name).get_results[form][:] = [None]
                    ca.get_with_metadata(channel, ftype=form, wait=False)
                    asked[name] = channel, kind, form
        ca.flush_io()
        deadline, answers = time.monotonic() + READ_TIMEOUT, {}
        for name, (channel, kind, form) in asked.items():
            pending = ca.get_cache(name).get_results[form]
            while pending[0] is ca.GET_PENDING:
                if time.monotonic() > deadline or not ca.isConnected(channel):
                    break
                time.sleep(0.0005)
            else:
                with contextlib.suppress(*self._errors):
                    if answer := ca.get_complete_with_metadata(channel, ftype=form, timeout=0.01):
                        answers[name] = answer | {"kind": kind}
        return answers
