"""A set of power supplies: what the channel table says of them, and what they read now.

Values are in hardware units, in arrays with an entry per supply. Nothing here writes; the `Gate`
does that.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.channels import (
    BPM_ROLES,
    COARSEST_COUNT,
    ENERGY,
    KNOB_ROLES,
    MAGNET_ROLES,
    MOVER_ROLES,
    RELAY,
    RF,
    Channel,
    relay_channel,
)
from pbba_bluesky.machines.description import Machine

from .control import ControlSystem, drive_limits, setpoints_of, traits_of, values_of

# A noisy readback has arrived once it is seen within tolerance. After that it may be off by this
# many times the tolerance.
_RIPPLE = 4.0
_TRIP_THRESHOLD = 0.01  # of its range: a supply that is off by less has not tripped

Failures = dict[int, str]  # by supply, what is wrong with it


class Supplies:
    """The supplies of some channels. Magnets in series, or behind one relay, count once.

    The relays count as supplies too, and come last.

    Attributes
    ----------
    low, high
        The limits of the channel table. `describe` narrows them to the PVs' own drive limits.
    tolerance
        Within this, a readback has arrived.
    supply_behind
        For the number of each relay, that of the shared supply which it switches.
    """

    def __init__(
        self, control: ControlSystem, machine: Machine, channels: Iterable[Channel]
    ) -> None:
        self.control, self.machine = control, machine
        first: dict[str, Channel] = {}
        self.elements: dict[str, list[str]] = {}
        relays: dict[Channel, str] = {}
        for channel in channels:
            first.setdefault(channel.setpoint_pv, channel)
            self.elements.setdefault(channel.setpoint_pv, []).append(channel.element)
            if channel.select:
                relays[relay_channel(channel.select)] = channel.setpoint_pv
        for relay, shared in relays.items():
            first[relay.setpoint_pv], self.elements[relay.setpoint_pv] = (
                relay,
                self.elements[shared],
            )
        self.channels = list(first.values())
        self.index = {pv: number for number, pv in enumerate(first)}
        self.supply_behind = {self.index[r.setpoint_pv]: self.index[s] for r, s in relays.items()}
        self.setpoint_pvs = list(first)
        self.readback_pvs = [channel.readback_pv for channel in self.channels]
        self.low, self.high, self.tolerance, self._resolution = (
            np.array([getattr(channel, name) for channel in self.channels], float)
            for name in ("low", "high", "tolerance", "setpoint_resolution")
        )
        self._table_limits = np.array([self.low, self.high])
        self._span = np.nan_to_num(self.high - self.low, posinf=0.0)
        self.is_magnet, self.is_corrector, self.is_switch, self.is_relay = (
            np.array([channel.role in roles for channel in self.channels], bool)
            for roles in (MAGNET_ROLES, (*KNOB_ROLES[0], *KNOB_ROLES[1]), ("shunt",), (RELAY,))
        )
        self.is_mover = np.array([channel.role in MOVER_ROLES for channel in self.channels], bool)
        self.is_energy = np.array([channel.role == ENERGY for channel in self.channels], bool)
        self.is_shared = np.array([bool(channel.select) for channel in self.channels], bool)
        # A readback that is the setpoint itself cannot show that a supply is stuck.
        self.has_readback = np.array([c.readback_pv != c.setpoint_pv for c in self.channels], bool)
        # Single-precision PVs round, even where the tolerance is zero. No frequency is one.
        self._rounding = np.array([1e-12 if c.role == RF else 2e-7 for c in self.channels])
        self._integer = self.is_switch.copy()
        self._may_truncate = np.array(
            [c.role in BPM_ROLES and abs(c.offset_unit) <= COARSEST_COUNT for c in self.channels],
            bool,
        )
        self._stand_ins = np.full(len(first), np.nan)

    def __len__(self) -> int:
        return len(self.channels)

    def read(self, which: Array | None = None) -> tuple[Array, Array]:
        """Return fresh setpoints and readbacks. Those outside the mask `which` are NaN."""
        which = np.ones(len(self), bool) if which is None else which
        setpoints, readbacks = self.setpoints(which), np.full(len(self), np.nan)
        if pvs := [self.readback_pvs[i] for i in np.flatnonzero(which)]:
            readbacks[which] = values_of(self.control, pvs)[0]
        return setpoints, readbacks

    def setpoints(self, which: Array) -> Array:
        values = np.full(len(self), np.nan)
        if pvs := [self.setpoint_pvs[i] for i in np.flatnonzero(which)]:
            values[which] = setpoints_of(self.control, pvs)
        return values

    def settings(self) -> tuple[Array, Array]:
        """Like `read`, but mend setpoints that a restart has cleared.

        A restarted Tango device has the write value 0 while its hardware holds, so there the read
        value stands in. On any other device, 0 is a setpoint.
        """
        setpoints, readbacks = self.read()
        zeros = np.flatnonzero((setpoints == 0) & ~self.within_ripple(readbacks, setpoints))
        # A stand-in is kept, so that the noise of a readback does not look like a new setpoint.
        is_kept = self.within_ripple(readbacks, self._stand_ins)
        for i, traits in zip(zeros, traits_of(self.control, [self.setpoint_pvs[i] for i in zeros])):
            if traits.get("restarts_at_zero"):
                setpoints[i] = self._stand_ins[i] = (
                    self._stand_ins[i] if is_kept[i] else readbacks[i]
                )
        return setpoints, readbacks

    def has_stand_in(self, setpoints: Array) -> Array:
        """Return a mask of those of these setpoints that `settings` took from a read value."""
        return np.asarray(setpoints == self._stand_ins)

    def describe(self) -> list[dict[str, Any]]:
        """Return the setpoints' traits, and take over which are integers and their limits."""
        traits = traits_of(self.control, self.setpoint_pvs)
        self._integer = self.is_switch | np.array([bool(t.get("integer")) for t in traits], bool)
        # A Tango attribute has a read value beside its write value.
        self.has_readback |= np.array([bool(t.get("restarts_at_zero")) for t in traits], bool)
        self._keep_within(np.reshape([drive_limits(entry) for entry in traits], (-1, 2)).T)
        return traits

    def _keep_within(self, limits: Array) -> None:
        """Narrow the table's limits to these, but never so far as to exclude a present setpoint."""
        low, high = self._table_limits
        is_narrower = (limits[0] > low) | (limits[1] < high)
        setpoints = self.setpoints(is_narrower)
        self.low = np.maximum(low, np.fmin(limits[0], setpoints))
        self.high = np.minimum(high, np.fmax(limits[1], setpoints))

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each setpoint PV."""
        return dict(zip(self.setpoint_pvs, zip(self.low.tolist(), self.high.tolist())))

    def representable(self, values: Array) -> Array:
        return np.where(self._integer, np.round(values), values)

    def near(self, values: Array, targets: Array, exact: bool = False) -> Array:
        distance = np.abs(values - targets)
        truncated = self._may_truncate & (distance < 1) & (values == np.trunc(values))
        return np.asarray(
            (distance <= self.tolerance * (not exact) + self._rounding * np.abs(targets))
            | truncated
        )

    def differ(self, setpoints: Array, others: Array) -> Array:
        """Return a mask of the setpoints that differ by more than a PV could have rounded."""
        # Without a readback of its own, a setpoint may be a measured value.
        resolution = np.where(self.has_readback, self._resolution, self.tolerance)
        is_apart = np.abs(setpoints - others) > resolution
        return np.asarray(is_apart & ~self.near(setpoints, others, exact=True))

    def within_ripple(self, readbacks: Array, targets: Array) -> Array:
        return self.near(readbacks, targets) | (
            np.abs(readbacks - targets) <= _RIPPLE * self.tolerance
        )

    @property
    def trip_threshold(self) -> Array:
        """How far a readback may be off without being a sign of a trip."""
        return np.asarray(_TRIP_THRESHOLD * self._span)

    def label(self, supply: int) -> str:
        pv = self.setpoint_pvs[supply]
        if self.is_relay[supply] or self.is_shared[supply]:
            return f"The {'relay' if self.is_relay[supply] else 'shared supply'} {pv}"
        names = self.elements[pv]
        if self.is_mover[supply]:
            return f"{names[0]} ({self.channels[supply].role})"
        return names[0] if len(names) == 1 else f"The supply of {', '.join(names)}"

    def shown(self, supply: int, value: float) -> str:
        """Return a value with all the digits that count for this supply."""
        return f"{value:.{12 if self.channels[supply].role == RF else 8}g}"

    def complaint(
        self, supply: int, goal: float, setpoint: float, readback: float, waited: float | None
    ) -> str:
        """Say why a supply is not at its goal. `waited` is None if it had arrived there before."""
        channel, name = self.channels[supply], self.label(supply)
        device = "BPM" if channel.role in BPM_ROLES else "supply"
        way_out = f"Check the {device}, or list it under [elements] disabled."
        if math.isnan(setpoint) or math.isnan(readback):
            pv = channel.setpoint_pv if math.isnan(setpoint) else channel.readback_pv
            return f"{name}: {pv} is disconnected or invalid. Check its IOC."
        digits = 12 if channel.role == RF else 6
        if waited is None:
            return (
                f"{name} has left its setpoint {goal:.{digits}g}: {channel.readback_pv} is at "
                f"{readback:.{digits}g}. {way_out}"
            )
        if not math.isclose(setpoint, goal, rel_tol=self._rounding[supply]):
            return (
                f"{name} did not take the setpoint {goal:.{digits}g}: {channel.setpoint_pv} is at "
                f"{setpoint:.{digits}g}. {way_out}"
            )
        return (
            f"{name} is at {readback:.{digits}g} ({channel.readback_pv}), {waited:.3g} s after "
            f"being set to {goal:.{digits}g}. {way_out}"
        )
