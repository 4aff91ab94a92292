"""A flyer that streams sine waves to the supplies, and takes every update of the BPMs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.waves import RATE_MARGIN, Waves
from pbba_bluesky.raw_readings import Sweep

from .control import Job
from .guarded import GuardedSupplies
from .ownership import LONGEST_READBACK_DELAY
from .permit import PermitWatch
from .rig import Rig
from .supplies import Failures

_LATE = 1.5  # periods after which the waves go on without a new reading
_MOST_MISSED = 5  # periods without a new reading, after which the waves do not go on blind
Readings = tuple[Array, Array]  # values and time stamps


@dataclass(frozen=True, eq=False)
class SweepRequest:
    waves: Waves
    setpoints: Callable[[Array], Array]  # of all supplies, for the waves' levels
    within_limits: Callable[[Array], bool]  # of an orbit
    began: float  # the run's start, on the control system's clock


@dataclass(frozen=True, eq=False)
class SweepOutcome:
    """How a sweep ended."""

    sweep: Sweep | None = None  # as far as it came
    is_whole: bool = False
    failed: Failures = field(default_factory=dict)
    lost_permit: str = ""  # the problem, if that ended it
    has_reached_a_limit: bool = False  # of the orbit or the tunes
    error: Exception | None = None


class Sweeper:
    """Plays one sweep. The status of `complete` never fails, and gives a `SweepOutcome`.

    Making a sweeper has the gate allow the waves, so a waveform generator may play them instead.
    However a sweep ends, the waves go back to zero no faster than they may.

    Attributes
    ----------
    moving
        A mask of the supplies that swing.
    """

    name, parent = "sweeper", None

    def __init__(self, rig: Rig, supplies: GuardedSupplies, request: SweepRequest) -> None:
        self._rig, self._gate, self._worker = rig, supplies.gate, supplies.worker
        self.request, self._job = request, Job()
        self._course = np.array([request.setpoints(levels) for levels in request.waves.sampled()])
        self.moving = self._gate.reserve(self._course)
        self._permit = PermitWatch(rig.permit, self._worker)
        self._levels = np.zeros(len(request.waves.half_periods))
        self._readbacks: list[Array] = []
        self._failed: Failures = {}
        self._has_reached_a_limit = False

    def kickoff(self) -> Status:
        # Sharing the supplies' worker makes any move or pause wait until the waves are off.
        self._job = self._worker.start(self._play)
        status = Status()
        status.set_finished()
        return status

    def complete(self) -> Job:
        return self._job

    def _play(self) -> SweepOutcome:
        rows: list[tuple[Any, ...]] = []
        is_whole, error = False, None
        try:
            try:
                is_whole = self._stream(rows)
            finally:
                self._ramp_down()
        except Exception as caught:  # the plan must get to restore
            error = caught
        sweep = Sweep(self.request.waves, *map(np.array, zip(*rows))) if rows else None
        return SweepOutcome(
            sweep, is_whole, self._failed, self._permit.problem, self._has_reached_a_limit, error
        )

    def _stream(self, rows: list[tuple[Any, ...]]) -> bool:
        """Play the waves, and add a row for each reading. Return whether they reached their end."""
        rig, request = self._rig, self.request
        control, waves, period = rig.control, request.waves, rig.machine.timing.orbit_read_s
        last, written, wave_time, missed = rig.bpms.stamped(), control.now(), 0.0, 0
        while wave_time < waves.seconds:
            last, is_new = self._next_update(last, written + _LATE * period)
            now, missed = control.now(), 0 if is_new or rig.bpms.holding.any() else missed + 1
            if self._permit.must_give_up() or missed > _MOST_MISSED:
                return False
            # The waves wait for a late write, so that no step is larger than its time allows.
            wave_time = min(wave_time + min(now - written, _LATE * period) + 1e-9, waves.seconds)
            is_safe = request.within_limits(last[0])
            self._write(waves.levels(wave_time) if is_safe else self._levels)
            written = control.now()
            rows.append((now - request.began, written - request.began, wave_time, *last))
            self._has_reached_a_limit = not is_safe
            if not is_safe or self._find_failures(whole=False):
                return False
        # A readback may miss a short wave altogether. An idle magnet then shows in the fit.
        return not self._find_failures(whole=waves.seconds > 4 * LONGEST_READBACK_DELAY)

    def _next_update(self, last: Readings, deadline: float) -> tuple[Readings, bool]:
        """Wait until most BPMs have a new reading. Return what they have, and whether it is new."""
        control, reads = self._rig.control, self._rig.machine.reads
        earliest = deadline - (_LATE - 0.6) * self._rig.machine.timing.orbit_read_s
        while True:
            control.sleep(control.poll_interval)
            now = self._rig.bpms.stamped()
            news = (np.abs(np.subtract(now, last))[:, reads] > 0).any(axis=0)
            if control.now() >= deadline or (news.mean() > 0.5 and control.now() >= earliest):
                return now, bool(news.mean() > 0.5)

    def _write(self, levels: Array) -> None:
        self._levels = levels
        readbacks, failed = self._gate.stream(self.request.setpoints(levels), self.moving)
        self._readbacks.append(readbacks)
        self._failed |= failed

    def _ramp_down(self) -> None:
        machine, levels = self._rig.machine, self._levels
        pause = min(machine.timing.orbit_read_s, 0.2)
        most = RATE_MARGIN * machine.limits.max_modulation_rate * pause
        steps = math.ceil(np.abs(levels @ self.request.waves.modulation).max() / most) or 3
        for share in np.linspace(1, 0, steps + 1)[1:] if levels.any() else ():
            self._rig.control.sleep(pause)
            self._write(share * levels)

    def _find_failures(self, whole: bool) -> bool:
        """Note supplies that leave their wave's range, and magnets that hardly follow it."""
        supplies, course = self._gate.supplies, self._course
        swing, middle = np.ptp(course, axis=0), (course.min(axis=0) + course.max(axis=0)) / 2
        reach = 0.7 * swing + supplies.trip_threshold + 4 * supplies.tolerance
        failing = ~(np.abs(np.array(self._readbacks[-3:]) - middle) <= reach).any(axis=0)
        if whole:
            idle = np.ptp(self._readbacks, axis=0) < 0.15 * swing
            failing |= idle & (swing > 4 * supplies.tolerance) & supplies.is_magnet
        self._failed = {
            supply: f"{supplies.label(supply)} does not follow its wave "
            f"({supplies.readback_pvs[supply]}). Check it, or list it under [elements] disabled."
            for supply in np.flatnonzero(
                failing & self.moving & (len(self._readbacks) >= 3)
            ).tolist()
        } | self._failed
        return bool(self._failed)
