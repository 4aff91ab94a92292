"""The beam position monitors, read as one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Component, Signal
from ophyd.status import Status

from pbba_bluesky.arrays import DECIMALS, Array
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine

from .control import ControlSystem, Worker, values_of
from .members import Group

# BPMs whose readings nearly always differ have stalled if this part of them repeats its value.
_NEARLY_ALL = 0.9


class BpmGroup(Group):
    """The BPMs, in metres. A `Rig` builds them.

    `trigger` averages readings that are all newer than the call. A BPM that is invalid or does not
    answer reads NaN, as does a plane that it lacks. One that posts only on change holds its value.
    `group["NAME"]` or `group.NAME` is one member, with scalar values.

    Attributes
    ----------
    x, y
        Signals with the positions at the last `trigger`.
    averages, names
        Signals with the number of readings to average, and with the members' names.
    """

    x = Component(Signal, kind="normal")
    y = Component(Signal, kind="normal")
    averages = Component(Signal, value=1, kind="config")
    names = Component(Signal, kind="config")

    def __init__(
        self,
        control: ControlSystem,
        machine: Machine,
        *,
        name: str,
        only: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.channels = [c for c in machine.bpm_channels if only in (None, c.element)]
        pvs = [channel.readback_pv for channel in self.channels]
        super().__init__(control, [only] if only else machine.bpms, pvs, name=name, **kwargs)
        self._machine, self._only = machine, only
        self._reads = machine.reads[:, [only in (None, name) for name in machine.bpms]]
        self._scale = np.array([channel.scale for channel in self.channels])
        self._worker = Worker(control)
        # A channel that has changed at every reading has no deadband, so its silence is a fault.
        self._is_silent, self._holding, self._always_changes = np.zeros((3, len(self._pvs)), bool)
        self._post_every_period = False  # whether most have been seen to post every time
        self._are_noisy = False  # whether nearly every reading has differed from the one before
        self._latest = np.full((2, len(self._pvs)), np.nan)  # values and time stamps
        self.names.put([only] if only else list(machine.bpms))
        self._show(np.full(self._reads.shape, np.nan))
        if only:
            self.x.kind = self.y.kind = "hinted"

    def _member(self, element: str, name: str) -> "BpmGroup":
        return BpmGroup(self._control, self._machine, name=name, only=element)

    def __repr__(self) -> str:
        return f"<{len(self._members)} BPM(s), in m: {listing(self._members, 4)}>"

    @property
    def holding(self) -> Array:
        """The channels that have been seen to keep their value and time stamp."""
        return np.nan_to_num(self._by_bpm(self._holding)) != 0

    def describe(self) -> dict[str, Any]:
        shown = {"units": "m", "precision": DECIMALS["m"]}
        return {key: entry | shown for key, entry in super().describe().items()}

    def trigger(self) -> Status:
        count = self.averages.get()
        if not (isinstance(count, int | np.integer) and count > 0):
            raise InputError(f"{self.averages.name} is {count!r}. Give a positive whole number.")

        def work() -> None:
            if (samples := self.collect(int(count), self._worker.cancelled.is_set)) is not None:
                self._show(samples.mean(axis=0))

        return self._worker.start(work)

    def stop(self, *, success: bool = False) -> None:
        self._worker.cancel()

    def positions(self) -> tuple[list[str], list[Any]]:
        """A table's header and rows."""
        return ["name", "x (m)", "y (m)"], list(zip(self._members, *self.glance().tolist()))

    def glance(self) -> Array:
        """The present readings, however old."""
        return self.stamped()[0]

    def stamped(self) -> tuple[Array, Array]:
        """The same, with their time stamps."""
        values, stamps = self._read()
        result = np.full(self._reads.shape, np.nan)
        result[self._reads] = stamps
        return self._by_bpm(values), result

    def mostly_invalid(self, readings: Array) -> bool:
        """Whether more than half of the channels lack any of these."""
        lacking = np.isnan(readings[..., self._reads]).reshape(-1, len(self._pvs))
        return bool(lacking.any(axis=0).mean() > 0.5)

    def _read(self) -> tuple[Array, Array]:
        """Ignore the new time stamps that a scanned record gets though its source has stalled."""
        values, stamps = values_of(self._control, self._pvs)
        repeats = (values == self._latest[0])[np.isfinite(values + self._latest[0])]
        if self._are_noisy and repeats.size and repeats.mean() >= _NEARLY_ALL:
            stamps = np.where(values == self._latest[0], self._latest[1], stamps)
        self._latest = np.array([values, stamps])
        return values, stamps

    def _by_bpm(self, values: Array) -> Array:
        result = np.full((*values.shape[:-1], *self._reads.shape), np.nan)
        result[..., self._reads] = values * self._scale
        return result

    def _show(self, orbit: Array) -> None:
        for signal, values in zip((self.x, self.y), orbit):
            signal.put(float(values[0]) if self._only else values)

    def collect(self, count: int, give_up: Callable[[], bool]) -> Array | None:
        """Return `count` readings, each planes by BPMs, or None on giving up.

        A reading is a new valid value or time stamp, a whole period after the one before. Stamps
        are compared only with each other: the IOC's clock need not agree with ours. A BPM that
        stays silent gives NaN, unless it is one that posts only on change.
        """
        control, timing = self._control, self._machine.timing
        period = timing.orbit_read_s
        patience, timeout = 3 * period + 1, max(timing.move_timeout_s, 3 * period + 1)
        samples = np.full((count, len(self._pvs)), np.nan)
        taken = np.zeros(len(self._pvs), int)
        last, stamps = self._read()
        heard = np.full(len(self._pvs), control.now())
        if give_up():
            return None
        while True:
            quiet = control.now() - heard
            # If most are quiet, the fault is not theirs: allow the whole time-out.
            most_are_quiet = (quiet > patience / 2).mean() > 0.5
            awaited = (taken < count) & (
                quiet <= (timeout if most_are_quiet else patience + period)
            )
            if not (awaited & (~self._is_silent | self._is_silent.all())).any():
                break
            control.sleep(control.poll_interval)
            if give_up():
                return None
            values, new = self._read()
            quiet, valid = control.now() - heard, np.isfinite(values)
            changed = (values != last) & np.isfinite(last)
            due = quiet >= 0.9 * period
            fresh = valid & ((changed & (due | (taken == 0))) | (due & (new != stamps)))
            # BPMs that posted every period and have all stopped are frozen: it is no deadband.
            if not (most_are_quiet and self._post_every_period):
                self._holding |= valid & ~fresh & (quiet > patience) & ~self._always_changes
                if self._holding.mean() > 0.1 and not self._post_every_period:
                    self._holding[:] = True
                fresh |= valid & self._holding & (quiet >= period)
            wanted = np.flatnonzero(fresh & (taken < count))
            samples[taken[wanted], wanted] = values[wanted]
            taken[wanted] += 1
            heard[fresh] = control.now()
            last, stamps = np.where(fresh | np.isnan(last), (values, new), (last, stamps))
        # BPMs that have fallen silent are not waited for again, unless that is most of them.
        self._is_silent = (taken < count) & ((taken < count).mean() <= 0.5)
        self._post_every_period = self._holding.mean() <= 0.1 and (
            self._post_every_period or count > 2
        )
        changed = np.abs(np.diff(samples, axis=0)) > 0
        if count > 2 and not self._are_noisy and np.isfinite(samples).any():
            self._are_noisy = changed[:, np.isfinite(samples).any(axis=0)].mean() > _NEARLY_ALL
            self._always_changes = changed.all(axis=0) & self._are_noisy
        return self._by_bpm(samples)
