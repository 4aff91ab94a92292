"""What the router needs of each protocol. Names here have no scheme and no waveform element."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

CONNECT_TIMEOUT = 5.0
READ_TIMEOUT = 3.0
SEVERITIES = ("", "MINOR", "MAJOR", "INVALID")
TANGO_QUALITIES = {"ATTR_INVALID": "INVALID", "ATTR_ALARM": "MAJOR", "ATTR_WARNING": "MINOR"}


class Sample(NamedTuple):
    value: Any  # a number, an array, a string or an enum's label
    stamp: float
    alarm: str = ""


class Backend(Protocol):
    def connect(self, names: Sequence[str]) -> None:
        """Wait for them, for a while."""

    def get(self, names: Sequence[str]) -> Mapping[str, Sample]:
        """Fresh samples of those that answer."""

    def get_written(self, names: Sequence[str]) -> Mapping[str, Any]:
        """The write value of those that have one beside their read value; NaN if it fails."""

    def put(self, values: Mapping[str, Any]) -> None:
        """Try every write."""

    def describe(self, names: Sequence[str]) -> Mapping[str, dict[str, Any]]:
        """As `ControlSystem.describe`."""
