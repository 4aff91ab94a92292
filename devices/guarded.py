"""The devices through which a guarded plan uses the gate and reads the orbit.

Their statuses never fail, because a failed status strikes a plan at some later message, even
in its clean-up. The plan looks at the outcome that they keep instead.
"""

import logging
from dataclasses import dataclass

import numpy as np
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.readings import FeedbackReadings

from .bpms import BpmGroup
from .control import Worker
from .gate import Failures, Gate, GiveUp
from .permit import BeamPermit

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)  # the RunEngine makes a text of each message
class Move:
    targets: Array  # in hardware units; NaN leaves a supply alone
    needs_beam: bool = True  # whether to give up as soon as the permit is lost
    restoring: bool = False  # whether to go on through failures
    settle: bool = True  # whether to wait for the fields, and not only for the readbacks


class GuardedSupplies:
    """The gate of one run, as a Bluesky device.

    On a pause the modulation comes off, and `interruptions` tells the plan to take its point
    again. `stop` only ends a move in hand, since it is also called on a halt.
    """

    name, parent = "supplies", None

    def __init__(self, gate: Gate, permit: BeamPermit) -> None:
        self.gate, self._permit, self._control = gate, permit, gate.supplies.control
        self.worker = Worker(self._control)
        self.is_open = True  # until the run has put its setpoints back
        self.failed: Failures | None = None  # of the latest move; None if it did not end
        self.error: Exception | None = None  # of the latest move, if the gate refused it
        self.interruptions = 0
        self.is_paused = False
        self.move_time = 0.0

    def set(self, move: Move) -> Status:
        self.worker.cancel()
        self.failed = self.error = None

        def give_up() -> bool:
            return self.worker.cancelled.is_set() or bool(
                move.needs_beam and self._permit.problem()
            )

        def job() -> None:
            self.failed = self._move(move, give_up)

        return self.worker.start(job)

    def stop(self, *, success: bool = False) -> None:
        self.worker.cancel()

    def pause(self) -> None:
        self.worker.cancel()
        self.interruptions += 1
        self.is_paused = True
        self.failed = None
        if self.is_open:
            off = np.where(self.gate.supplies.is_magnet, self.gate.state.found, np.nan)
            for complaint in (self._move(Move(off, restoring=True), lambda: False) or {}).values():
                log.error("The magnets could not be put back for the pause. %s", complaint)

    def resume(self) -> None:
        """The plan puts the modulation back, when it takes its point again."""
        self.is_paused = False

    def _move(self, move: Move, give_up: GiveUp) -> Failures | None:
        began = self._control.now()
        try:
            if move.restoring:
                return self.gate.restore(move.targets, give_up)
            return self.gate.move(move.targets, give_up, move.settle)
        except Exception as error:
            self.error = error
            return None
        finally:
            self.move_time += self._control.now() - began


class GuardedOrbit:
    """`set(n)` takes n readings into `bpms.samples`, and gives up if the permit is lost."""

    name, parent = "orbit", None

    def __init__(self, bpms: BpmGroup, permit: BeamPermit) -> None:
        self._bpms, self._permit = bpms, permit
        self.feedback: FeedbackReadings | None = None  # with the latest readings, if it is on

    def set(self, count: int) -> Status:
        return self._bpms.acquire(count, lambda: bool(self._permit.problem()))

    def stop(self, *, success: bool = False) -> None:
        self._bpms.stop()
