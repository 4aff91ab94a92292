"""The devices through which a guarded plan uses the gate and reads the orbit.

Their statuses never fail, because a failed status strikes a plan at some later message, even
in its clean-up. Each carries an outcome instead, which the plan looks at.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.raw_readings import FeedbackReadings

from .bpms import BpmGroup
from .control import ControlSystem, Job, Worker
from .gate import Gate, GiveUp
from .permit import BeamPermit, PermitWatch
from .supplies import Failures

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)  # the RunEngine makes a text of each message
class Move:
    targets: Array  # in hardware units; NaN leaves a supply alone
    needs_beam: bool = True  # whether to give up as soon as the permit is lost
    restoring: bool = False  # whether to go on through failures
    settle: bool = True  # whether to wait for the fields, and not only for the readbacks


@dataclass(frozen=True)
class MoveOutcome:
    """How a move ended."""

    failed: Failures = field(default_factory=dict)
    was_cut_short: bool = False  # by a pause, a stop or a lost permit
    lost_permit: str = ""  # the problem, if that is why
    error: Exception | None = None  # if the gate refused the move

    @property
    def has_arrived(self) -> bool:
        return not (self.failed or self.was_cut_short or self.error)


@dataclass(frozen=True, eq=False)
class OrbitReadings:
    """What came of reading the orbit. There are no `samples` if that was cut short."""

    samples: Array | None = None  # readings by planes by BPMs
    feedback: FeedbackReadings | None = None
    lost_permit: str = ""


class GuardedSupplies:
    """The gate of one run, as a Bluesky device. The outcome of `set` is a `MoveOutcome`.

    On a pause the modulation comes off, and `interruptions` tells the plan to take its point
    again. `stop` only ends a move in hand, since it is also called on a halt.
    """

    name, parent = "supplies", None

    def __init__(self, gate: Gate, permit: BeamPermit) -> None:
        self.gate, self._permit, self._control = gate, permit, gate.supplies.control
        self.worker = Worker(self._control)
        self._is_open = True
        self.interruptions = 0
        self.is_paused = False
        self.move_time = 0.0

    def set(self, move: Move) -> Job:
        watch = PermitWatch(self._permit if move.needs_beam else None, self.worker)

        def work() -> MoveOutcome:
            outcome = self._move(move, watch.must_give_up)
            return replace(outcome, lost_permit=watch.problem)

        return self.worker.start(work)

    def stop(self, *, success: bool = False) -> None:
        self.worker.cancel()

    def pause(self) -> None:
        self.worker.cancel()
        self.interruptions += 1
        self.is_paused = True
        if self._is_open:
            supplies = self.gate.supplies
            is_modulation = supplies.is_magnet | supplies.is_relay | supplies.is_energy
            off = np.where(is_modulation, self.gate.state.found, np.nan)
            for complaint in self._move(Move(off, restoring=True), lambda: False).failed.values():
                log.error("The magnets could not be put back for the pause. %s", complaint)

    def resume(self) -> None:
        """The plan puts the modulation back, when it takes its point again."""
        self.is_paused = False

    def close(self) -> None:
        """Move nothing on a later pause: the run has put its setpoints back."""
        self._is_open = False

    def _move(self, move: Move, give_up: GiveUp) -> MoveOutcome:
        began = self._control.now()
        try:
            if move.restoring:
                failed = self.gate.restore(move.targets, give_up)
            else:
                failed = self.gate.move(move.targets, give_up, move.settle)
        except Exception as error:
            return MoveOutcome(error=error)
        finally:
            self.move_time += self._control.now() - began
        return MoveOutcome(failed or {}, was_cut_short=failed is None)


class GuardedOrbit:
    """`set(n)` reads the orbit n times, or until the permit is lost. It gives `OrbitReadings`."""

    name, parent = "orbit", None

    def __init__(self, control: ControlSystem, bpms: BpmGroup, permit: BeamPermit) -> None:
        self._bpms, self._permit, self._worker = bpms, permit, Worker(control)

    def set(self, count: int) -> Job:
        self._bpms.stop()
        watch = PermitWatch(self._permit, self._worker)

        def work() -> OrbitReadings:
            samples = self._bpms.collect(count, watch.must_give_up)
            return OrbitReadings(samples, lost_permit=watch.problem)

        return self._worker.start(work)

    def stop(self, *, success: bool = False) -> None:
        self._worker.cancel()

    def glance(self) -> Array:
        """Return the present readings, however old; NaN where they say nothing of the run."""
        return self._bpms.glance()
