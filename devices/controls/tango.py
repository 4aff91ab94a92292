"""Tango attributes, through PyTango."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import missing_extra

from ..control import warn_once
from .backend import READ_TIMEOUT, TANGO_QUALITIES, Sample

_THREADS = 16  # a ring has a device for each supply, and each takes a round trip


class Tango:
    """A name is `host:port/domain/family/member/attribute`. Without a host, $TANGO_HOST counts."""

    def __init__(self) -> None:
        try:
            import tango
        except ImportError:
            raise missing_extra("Tango") from None
        self._tango, self._pool = tango, ThreadPoolExecutor(_THREADS, "pbba-tango")
        self._proxies: dict[str, Any] = {}
        self._configurations: dict[str, Any] = {}
        self._refused: dict[str, bool] = {}  # by name, of the latest write

    def connect(self, names: Sequence[str]) -> None:
        """A device is connected to when it is first read."""

    def get(self, names: Sequence[str]) -> dict[str, Sample]:
        return {
            name: Sample(
                _plain(answer.value),
                answer.time.totime(),
                TANGO_QUALITIES.get(answer.quality.name, ""),
            )
            for name, answer in self._read(names).items()
        }

    def get_written(self, names: Sequence[str]) -> dict[str, Any]:
        answers = self._read(names)
        return {
            name: _plain(answers[name].w_value) if name in answers else np.nan for name in names
        }

    def put(self, values: Mapping[str, Any]) -> None:
        def write(proxy: Any, attribute: str, name: str) -> None:
            self._refused[name] = True
            value, configuration = values[name], self._configuration(proxy, attribute, name)
            if configuration.data_type == self._tango.DevBoolean:
                value = np.asarray(value, bool).tolist()
            proxy.write_attribute(configuration, value)
            self._refused[name] = False

        self._each(write, values)

    def describe(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        tango = self._tango

        def describe(proxy: Any, attribute: str, name: str) -> dict[str, Any]:
            self._configurations.pop(name, None)
            configuration = self._configuration(proxy, attribute, name)
            kind, fixed = configuration.data_type, (tango.READ, tango.READ_WITH_WRITE)
            return {
                # A device's state or local mode may still refuse a write.
                "writable": False if configuration.writable in fixed else None,
                "refused": self._refused.get(name, False),
                "restarts_at_zero": True,
                "integer": kind not in (tango.DevFloat, tango.DevDouble, tango.DevString),
                "labels": tuple(
                    tango.DevState.names if kind == tango.DevState else configuration.enum_labels
                ),
                "unit": configuration.unit,
                "limits": (_limit(configuration.min_value), _limit(configuration.max_value)),
            }

        return self._each(describe, names)

    def _configuration(self, proxy: Any, attribute: str, name: str) -> Any:
        if name not in self._configurations:
            self._configurations[name] = proxy.get_attribute_config(attribute)
        return self._configurations[name]

    def _read(self, names: Sequence[str]) -> dict[str, Any]:
        def read(proxy: Any, attributes: dict[str, str]) -> dict[str, Any]:
            try:
                answers = dict(zip(attributes, proxy.read_attributes(list(attributes.values()))))
            except self._tango.DevFailed as error:
                if error.args[0].reason != "API_AttrNotFound":
                    raise
                return _one_by_one(
                    lambda own, attribute, _: own.read_attribute(attribute), proxy, attributes
                )
            return {name: answer for name, answer in answers.items() if not answer.has_failed}

        return self._by_device(read, names)

    def _each(self, job: Callable[[Any, str, str], Any], names: Iterable[str]) -> dict[str, Any]:
        return self._by_device(lambda proxy, attributes: _one_by_one(job, proxy, attributes), names)

    def _by_device(
        self, job: Callable[[Any, dict[str, str]], dict[str, Any]], names: Iterable[str]
    ) -> dict[str, Any]:
        """Do a job on all devices at once. It gets a proxy, and the attribute of each name."""
        devices: dict[str, dict[str, str]] = defaultdict(dict)
        for name in names:
            path, mark, options = name.partition("#")
            device, _, attribute = path.lstrip("/").rpartition("/")
            scheme = "tango://" * (":" in device.partition("/")[0])
            devices[scheme + device + mark + options][name] = attribute

        def run(device: str) -> dict[str, Any]:
            try:
                with self._tango.EnsureOmniThread():
                    if device not in self._proxies:
                        proxy = self._tango.DeviceProxy(device)
                        proxy.set_timeout_millis(round(1000 * READ_TIMEOUT))
                        # By default, a polled attribute is read from its polling buffer.
                        proxy.set_source(self._tango.DevSource.DEV)
                        self._proxies[device] = proxy
                    return job(self._proxies[device], devices[device])
            except self._tango.DevFailed as error:
                warn_once(f"The Tango device {device} does not answer: {error.args[0].reason}.")
                return {}

        return {name: one for own in self._pool.map(run, devices) for name, one in own.items()}


def _one_by_one(
    job: Callable[[Any, str, str], Any], proxy: Any, attributes: Mapping[str, str]
) -> dict[str, Any]:
    from tango import CommunicationFailed, ConnectionFailed, DevFailed

    results = {}
    for name, attribute in attributes.items():
        try:
            results[name] = job(proxy, attribute, name)
        except (CommunicationFailed, ConnectionFailed):
            raise
        except DevFailed as error:
            warn_once(f"tango://{name} failed: {error.args[0].desc.strip()}")
    return results


def _plain(value: Any) -> Any:
    """States and booleans become numbers."""
    return int(value) if isinstance(value, int) else value


def _limit(text: str) -> float | None:
    return None if text == "Not specified" else float(text)
