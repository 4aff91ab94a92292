"""EPICS PV Access, through p4p."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import missing_extra

from .backend import CONNECT_TIMEOUT, READ_TIMEOUT, SEVERITIES, Sample


class PvAccess:
    """Enums are read and written by index, because their labels may be empty or alike."""

    def __init__(self) -> None:
        try:
            from p4p.client.thread import Context
        except ImportError:
            raise missing_extra("PV Access") from None
        self._context = Context("pva", nt=False)
        self._absent: set[str] = set()
        self._watches: dict[str, Any] = {}
        self._refused: dict[str, bool] = {}  # by name, of the latest write

    def connect(self, names: Sequence[str]) -> None:
        self._absent.difference_update(names)
        self._ask(names, CONNECT_TIMEOUT)

    def get(self, names: Sequence[str]) -> dict[str, Sample]:
        samples = {}
        for name, answer in self._ask(names).items():
            seconds, nanoseconds = (
                answer.get(f"timeStamp.{field}", 0) for field in ("secondsPastEpoch", "nanoseconds")
            )
            severity = SEVERITIES[min(answer.get("alarm.severity", 0), 3)]
            samples[name] = Sample(
                answer.get(_field(answer)), seconds + nanoseconds * 1e-9, severity
            )
        return samples

    def get_written(self, names: Sequence[str]) -> dict[str, Any]:
        return {}

    def put(self, values: Mapping[str, Any]) -> None:
        def filler(value: Any) -> Any:
            return lambda blank: blank.__setitem__(_field(blank), value)

        if names := [name for name in values if name not in self._absent]:
            fillers = [filler(values[name]) for name in names]
            outcomes = self._context.put(
                names, fillers, timeout=READ_TIMEOUT, throw=False, get=False
            )
            for name, outcome in zip(names, outcomes):
                self._refused[name] = outcome is not None and not isinstance(outcome, TimeoutError)

    def describe(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        return {
            name: {
                "writable": None,  # PV Access tells only when it is written to
                "refused": self._refused.get(name, False),
                "integer": np.asarray(answer.get(_field(answer))).dtype.kind in "iub",
                "undefined": answer.get("alarm.message") == "UDF",
                "labels": tuple(answer.get("value.choices") or ())
                if "value.index" in answer
                else (),
                "unit": answer.get("display.units", ""),
                "limits": (answer.get("control.limitLow"), answer.get("control.limitHigh")),
            }
            for name, answer in self._ask(names).items()
        }

    def _ask(self, names: Sequence[str], timeout: float = READ_TIMEOUT) -> dict[str, Any]:
        """A PV that did not answer is not waited for again, until a monitor shows it back."""
        asked = [name for name in names if name not in self._absent]
        answers = dict(zip(asked, self._context.get(asked, timeout=timeout, throw=False)))
        for name, answer in answers.items():
            if watch := self._watches.pop(name, None):
                watch.close()
            if isinstance(answer, TimeoutError):
                self._absent.add(name)
                self._watches[name] = self._context.monitor(
                    name, lambda _, name=name: self._absent.discard(name)
                )
        return {name: one for name, one in answers.items() if not isinstance(one, Exception)}


def _field(structure: Any) -> str:
    return "value.index" if "value.index" in structure else "value"
