"""A flyer that streams sine waves to the supplies, and takes every update of the BPMs."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.sweeps import Sweep
from pbba_bluesky.planning.waves import RATE_MARGIN, Waves
from pbba_bluesky.records.streams import sweep_columns

from .gate import Failures
from .guarded import GuardedSupplies
from .ownership import LONGEST_READBACK_DELAY
from .rig import Rig

_LATE = 1.5  # periods after which the waves go on without a new reading
_MOST_MISSED = 5  # periods without a new reading, after which the waves do not go on blind
Readings = tuple[Array, Array]  # values and time stamps


@dataclass(frozen=True, eq=False)
class Request:
    waves: Waves
    setpoints: Callable[[Array], Array]  # of all supplies, for the waves' levels
    within_limits: Callable[[Array], bool]  # of an orbit
    began: float  # the run's start, on the control system's clock


class Sweeper:
    """Its statuses never fail: the plan looks at `sweep` and `failed`.

    However a sweep ends, the waves go back to zero no faster than they may.
    """

    name, parent = "waves", None

    def __init__(self, rig: Rig, supplies: GuardedSupplies) -> None:
        self._rig, self._gate, self._worker = rig, supplies.gate, supplies.worker
        self._status = Status()
        self.sweep: Sweep | None = None  # the latest, as far as it came
        self.number = 0  # of the point in the primary stream
        self.uncollected = False

    def prepare(self, request: Request) -> None:
        """Have the gate allow the waves, whether this flyer or a generator is to play them."""
        self._request, self.sweep, self.is_whole, self.stopped_by = request, None, False, ""
        self.failed: Failures = {}
        self.error: Exception | None = None
        self._course = np.array([request.setpoints(levels) for levels in request.waves.sampled()])
        self.moving = self._gate.reserve(self._course)

    def kickoff(self) -> Status:
        # Sharing the supplies' worker makes any move or pause wait until the waves are off.
        self._status = self._worker.start(self._run)
        status = Status()
        status.set_finished()
        return status

    def complete(self) -> Status:
        return self._status

    def keep(self, sweep: Sweep) -> None:
        self.sweep, self.uncollected = sweep, True

    def describe_collect(self) -> dict[str, Any]:
        count = len(self._rig.machine.bpms)
        return {
            key: {"source": "pbba", "dtype_numpy": "<f8"}
            | (
                {"dtype": "array", "shape": [count]}
                if key[-2:] in ("_x", "_y")
                else {"dtype": "number", "shape": []}
            )
            for key in sweep_columns(None, 0)
        }

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        if self.uncollected and self.sweep is not None:
            self.uncollected, columns = False, sweep_columns(self.sweep, self.number)
            times = (time.time() + self.sweep.read_at - self.sweep.read_at[-1]).tolist()
            yield {"time": times, "data": columns, "timestamps": dict.fromkeys(columns, times)}

    def _run(self) -> None:
        rows: list[tuple[Any, ...]] = []
        self._levels = np.zeros(len(self._request.waves.half_periods))
        try:
            try:
                self.is_whole = self._stream(rows)
            finally:
                self._ramp_down()
        except Exception as error:  # the plan must get to restore
            self.error = error
        if rows:
            self.keep(Sweep(self._request.waves, *map(np.array, zip(*rows))))

    def _stream(self, rows: list[tuple[Any, ...]]) -> bool:
        rig, request = self._rig, self._request
        control, waves, period = rig.control, request.waves, rig.machine.timing.orbit_read_s
        self._readbacks: list[Array] = []
        last, written, wave_time, missed = rig.bpms.stamped(), control.now(), 0.0, 0
        while wave_time < waves.seconds:
            last, is_new = self._next_update(last, written + _LATE * period)
            now, missed = control.now(), 0 if is_new or rig.bpms.holding.any() else missed + 1
            if self._worker.cancelled.is_set() or rig.permit.problem() or missed > _MOST_MISSED:
                return False
            # The waves wait for a late write, so that no step is larger than its time allows.
            wave_time = min(wave_time + min(now - written, _LATE * period) + 1e-9, waves.seconds)
            is_safe = request.within_limits(last[0])
            self._write(waves.levels(wave_time) if is_safe else self._levels)
            written = control.now()
            rows.append((now - request.began, written - request.began, wave_time, *last))
            if not is_safe:
                self.stopped_by = "the orbit or a tune reached its limit"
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
        readbacks, failed = self._gate.stream(self._request.setpoints(levels), self.moving)
        self._readbacks.append(readbacks)
        self.failed |= failed

    def _ramp_down(self) -> None:
        machine, levels = self._rig.machine, self._levels
        pause = min(machine.timing.orbit_read_s, 0.2)
        most = RATE_MARGIN * machine.limits.max_modulation_rate * pause
        steps = math.ceil(np.abs(levels @ self._request.waves.modulation).max() / most) or 3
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
        self.failed = {
            supply: f"{supplies.label(supply)} does not follow its wave "
            f"({supplies.readback_pvs[supply]}). Check it, or list it under [elements] disabled."
            for supply in np.flatnonzero(
                failing & self.moving & (len(self._readbacks) >= 3)
            ).tolist()
        } | self.failed
        return bool(self.failed)
