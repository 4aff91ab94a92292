"""What a rig needs of the restore record and of earlier runs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from pbba_bluesky.machines.channels import Channel

from .gate import Ranges


class RestoreRecord(Protocol):
    """Keeps one run at a time on a machine, and the setpoints that a run must put back.

    All values are by setpoint PV, in hardware units.
    """

    def lock(self) -> AbstractContextManager[None]:
        """Hold the machine, or raise a `MachineError` if another run does."""

    def pending(self) -> dict[str, float]:
        """Return the starting setpoints of an open record, if there is one."""

    def moved(self) -> Ranges | None:
        """Return between which values the run has left each PV that it wrote to.

        A record of format 1 does not tell which those are, and gives None.
        """

    def origin(self) -> str:
        """Say who began the run of an open record, where and when, as far as that is known."""

    def readback_bias(self) -> dict[str, float]:
        """Return by how much the readbacks exceeded the starting setpoints."""

    def open(
        self, setpoints: Mapping[str, float], readback_bias: Mapping[str, float] | None = None
    ) -> None:
        """Save the setpoints to come back to, before a run's first write."""

    def mark_moved(self, pvs: Ranges) -> None:
        """Save between which values each moved supply may be left, before each write."""

    def close(self) -> None:
        """Delete the record, once the machine is back."""


class Archive(Protocol):
    """Earlier runs. `simulation` is a simulation's description, or empty for the live machine.

    The rig only carries results to the plans, so it does not know their types.
    """

    def result(self, uid: str) -> Any:
        """Return the `Result` of a run."""

    def offsets_result(self, uid: str | int) -> Any:
        """Return the same, but count -1, -2 and so on over the runs that measured offsets."""

    def runs_of(
        self, machine: str, simulation: str, plan_name: str | None = None
    ) -> Iterator[list[tuple[str, dict[str, Any]]]]:
        """Give the documents of each run on a machine, newest first."""

    def proven_gains(
        self, machine: str, simulation: str, channels: Sequence[Channel]
    ) -> dict[str, tuple[float, float]]:
        """Return the latest gain and error that a run has shown for each of these supplies."""

    def remember(self, uid: str, conclusion: Any) -> None:
        """Keep a run's `Conclusion`, which takes seconds to make again."""
