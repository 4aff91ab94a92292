"""A control system for a simulated machine, with all that can come between it and a run."""

import heapq
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.faults import SUPPLY_FAULTS

LONGEST_SHIFT = 4 * 3600.0  # seconds


class ControlRoom:
    """What a run gets as `control=`. Troubles hook into it, and the judge looks on.

    Attributes
    ----------
    write_filters
        Each turns the values that a run writes, by PV, into those that reach the machine.
    read_filters
        Each changes the values that a run is about to read, by PV.
    aliases
        The PV that is really meant by a name in the channel table.
    set_by_others
        The latest value that anyone but the run has written to each PV.
    """

    is_virtual = True

    def __init__(self, simulation: VirtualAccelerator) -> None:
        self.simulation, self.poll_interval = simulation, simulation.poll_interval
        self.write_filters: list[Callable[[dict[str, float]], dict[str, float]]] = []
        self.read_filters: list[Callable[[dict[str, float]], None]] = []
        self.aliases: dict[str, str] = {}
        self.set_by_others: dict[str, float] = {}
        self.on_write: Callable[[Mapping[str, float], Callable[[], None]], None]
        self.on_time: Callable[[], None] = lambda: None
        self.is_on_first_turn = self.was_switched = False
        self._events: list[tuple[float, int, Callable[[], Any]]] = []
        self._order = itertools.count()

    def at(self, time: float, event: Callable[[], Any]) -> None:
        heapq.heappush(self._events, (time, next(self._order), event))

    def every(self, period: float, start: float, event: Callable[[], Any]) -> None:
        def again() -> None:
            event()
            self.every(period, start + period, event)

        self.at(start, again)

    def set(self, values: Mapping[str, float]) -> None:
        """Someone else writes. Only what changes a setpoint can be known as their setting."""
        before, after = dict(self.simulation.settings), self.simulation.settings
        self.simulation.write(list(values), list(values.values()))
        self.set_by_others |= {pv: after[pv] for pv in values if after[pv] != before[pv]}

    @property
    def can_hinder_a_restore(self) -> bool:
        """Whether any trouble has come between the run and a supply.

        Someone else's setting counts, since the others may then have to stay moved to balance it.
        """
        kinds = {fault.kind for fault in self.simulation.faults}
        of_supplies = kinds & {*SUPPLY_FAULTS, "disconnected", "read_only", "offline"}
        return bool(of_supplies or self.write_filters or self.read_filters or self.set_by_others)

    def mend(self) -> None:
        """End every trouble that can end."""
        self._events.clear()
        self.write_filters.clear()
        self.read_filters.clear()
        self.simulation.faults.clear()
        self.simulation.refill()

    def connect(self, pvs: Sequence[str]) -> list[str]:
        return self.simulation.connect(pvs)

    def describe(self, pvs: Sequence[str]) -> list[dict[str, Any]]:
        return self.simulation.describe(pvs)

    def now(self) -> float:
        return self.simulation.time

    def sleep(self, seconds: float) -> None:
        self.on_time()
        end = self.simulation.time + seconds
        if end > LONGEST_SHIFT:
            raise TimeoutError("the run does not end")
        while self._events and self._events[0][0] <= end:
            time, _, event = heapq.heappop(self._events)
            self.simulation.time = max(time, self.simulation.time)
            event()
        self.simulation.time = max(end, self.simulation.time)

    def read(self, pvs: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        real = [self.aliases.get(pv, pv) for pv in pvs]
        values, stamps = self.simulation.read(real)
        by_pv = dict(zip(real, values.tolist()))
        for spoil in self.read_filters:
            spoil(by_pv)
        return np.array([by_pv[pv] for pv in real]), stamps

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        arriving = {self.aliases.get(pv, pv): value for pv, value in zip(pvs, values)}
        for spoil in self.write_filters:
            arriving = spoil(arriving)
        self.on_write(
            arriving, lambda: self.simulation.write(list(arriving), list(arriving.values()))
        )

    def select_first_turn(self, on: bool) -> None:
        self.on_time()
        self.is_on_first_turn, self.was_switched = on, True
        self.simulation.select_first_turn(on)
