"""Groups of quadrupoles, sextupoles or correctors, for use in any plan."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from ophyd import Component, Signal
from ophyd.status import Status

from pbba_bluesky.arrays import DECIMALS, Array
from pbba_bluesky.exceptions import InputError, MachineError, listing
from pbba_bluesky.machines.channels import CORRECTOR_ROLES, MOVER_ROLES, Channel, Select
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion

from .control import ControlSystem, Worker
from .gate import Gate
from .members import Group
from .readback_bias import measure_readback_bias
from .supplies import Supplies

_UNITS = {"sextupole": "1/m^3", "octupole": "1/m^4"} | dict.fromkeys(CORRECTOR_ROLES, "rad")
_UNITS |= dict.fromkeys(MOVER_ROLES, "m")


class MagnetGroup(Group):
    """Magnets of one role, in SI units, that move together. A `Rig` builds them.

    `set` takes a value for every member, or a mapping of some names to values. `group["NAME"]` or
    `group.NAME` is one member, as a device with a scalar value.

    Attributes
    ----------
    position, limits, units
        The readbacks, the lowest and highest values, and the unit of both.
    names
        A signal with the members' names.
    """

    readback = Component(Signal, kind="normal")
    setpoint = Component(Signal, kind="normal")
    names = Component(Signal, kind="config")

    def __init__(
        self,
        control: ControlSystem,
        machine: Machine,
        channels: Sequence[Channel],
        *,
        name: str,
        scalar: bool = False,
        check_may_move: Callable[[Sequence[Channel]], None] | None = None,
        **kwargs: Any,
    ) -> None:
        names, pvs = [c.element for c in channels], [c.readback_pv for c in channels]
        super().__init__(control, names, pvs, name=name, **kwargs)
        self._machine, self._scalar, self._check_may_move = machine, scalar, check_may_move
        self._bias_at_failure: Array | None = None
        self._channels = {channel.element: channel for channel in channels}
        # The limit on shunts counts those of other members too.
        shunts = machine.with_role("shunt") if channels and channels[0].role == "shunt" else ()
        self._supplies = Supplies(control, machine, [*channels, *shunts])
        self._worker = Worker(control)
        self._supply = np.array([self._supplies.index[c.setpoint_pv] for c in channels], int)
        self._conversion = Conversion(channels)
        self.units = _UNITS.get(channels[0].role, "1/m^2") if channels else ""
        self.names.put(list(self._channels))
        self.readback.name = self.name
        if scalar:
            self.readback.kind = "hinted"

    def _member(self, element: str, name: str) -> "MagnetGroup":
        channels = [self._channels[element]]
        return MagnetGroup(
            self._control,
            self._machine,
            channels,
            name=name,
            scalar=True,
            check_may_move=self._check_may_move,
        )

    def __repr__(self) -> str:
        if self._scalar:
            return f"<{listing(self._channels)}, in {self.units}: {self._supplies.setpoint_pvs[0]}>"
        return f"<{len(self._channels)} {self.name}, in {self.units}: {listing(self._channels, 4)}>"

    @property
    def limits(self) -> tuple[Any, Any]:
        """The lowest and highest value of each member."""
        ends = np.array([self._supplies.low, self._supplies.high])[:, self._supply]
        ends = np.sort(self._conversion.to_si(ends), axis=0)
        if self._scalar:
            return float(ends[0, 0]), float(ends[1, 0])
        return ends[0], ends[1]

    @property
    def position(self) -> Any:
        return self.locate()["readback"]

    def positions(self) -> tuple[list[str], list[Any]]:
        """A table's header and rows."""
        columns = (np.atleast_1d(own).tolist() for own in (*self.locate().values(), *self.limits))
        header = ["name", f"setpoint ({self.units})", "readback", "low limit", "high limit"]
        return header, list(zip(self._channels, *columns))

    def locate(self) -> dict[str, Any]:
        return dict(zip(("setpoint", "readback"), map(self._si, self._supplies.settings())))

    def read(self) -> dict[str, Any]:
        self._refresh()
        return dict(super().read())

    def describe(self) -> dict[str, Any]:
        self._refresh()
        shown = {"units": self.units, "precision": DECIMALS.get(self.units, DECIMALS[""])}
        return {key: entry | shown for key, entry in super().describe().items()}

    def check_value(self, value: Any) -> None:
        self._targets(value)

    def setpoints_for(
        self, value: float | Sequence[float] | Mapping[str, float]
    ) -> dict[str, float]:
        """Return what `set` would write for a value, by PV and in hardware units."""
        targets = zip(self._supplies.setpoint_pvs, self._targets(value).tolist())
        return {pv: target for pv, target in targets if np.isfinite(target)}

    def set(self, value: float | Sequence[float] | Mapping[str, float]) -> Status:
        """Done when fresh readbacks are within tolerance and the settling time has passed."""
        targets = self._targets(value)
        moving = np.isfinite(targets)[self._supply]
        if self._check_may_move:
            self._check_may_move(list(compress(self._channels.values(), moving)))
        return self._worker.start(lambda: self._move(targets))

    def _move(self, targets: Array) -> None:
        """Go to the targets, through a gate that serves this one move."""
        supplies, moving = self._supplies, np.isfinite(targets)
        found = np.where(moving, supplies.settings()[0], np.nan)
        if silent := np.flatnonzero(moving & np.isnan(found)).tolist():
            pvs = listing(supplies.setpoint_pvs[i] for i in silent)
            raise MachineError(f"{pvs}: disconnected or invalid. Nothing was written.")
        supplies.describe()
        for i in np.flatnonzero((targets < supplies.low) | (targets > supplies.high)).tolist():
            raise MachineError(
                f"{supplies.label(i)} cannot go to {targets[i]:g}: {supplies.setpoint_pvs[i]} "
                f"takes only {supplies.low[i]:g} to {supplies.high[i]:g}. Nothing was written."
            )
        # After a failed move, a supply that is stuck near its setpoint would pass for biased.
        bias = self._bias_at_failure
        if bias is None:
            bias = measure_readback_bias(supplies, np.ones(len(supplies), bool))
        gate = Gate(supplies, found, supplies.representable(np.array([targets] * 2)), bias)
        gate.start_from_present(moving & ~supplies.is_relay, np.array([found, found]))
        failed = gate.move(targets, self._worker.cancelled.is_set)
        self._bias_at_failure = bias if failed else None
        if failed:
            raise MachineError(" ".join(failed.values()))

    def stop(self, *, success: bool = False) -> None:
        self._worker.cancel()

    def _si(self, hardware: Array) -> Any:
        is_connected = [self._is_connected(c, hardware) for c in self._channels.values()]
        values = self._conversion.to_si(hardware[self._supply] * is_connected)
        return float(values[0]) if self._scalar else values

    def _is_connected(self, channel: Channel, hardware: Array) -> bool:
        """Return whether a member's relay, if it has one, connects it at these hardware values."""
        select = channel.select
        return not select or bool(hardware[self._supplies.index[select.pv]] == select.value)

    def _refresh(self) -> None:
        for signal, value in self.locate().items():
            getattr(self, signal).put(value)

    def _targets(self, value: Any) -> Array:
        if not isinstance(value, Mapping):
            values = np.atleast_1d(np.asarray(value, float))
            if values.shape != (len(self._channels),):
                raise InputError(
                    f"{self.name} takes {len(self._channels)} values, not {values.size}."
                )
            value = dict(zip(self._channels, values))
        targets = np.full(len(self._supplies.channels), np.nan)
        for name, wanted in value.items():
            self._check_member(name)
            channel = self._channels[name]
            conversion, supply = Conversion([channel]), self._supplies.index[channel.setpoint_pv]
            low, high = np.sort(conversion.to_si([[channel.low], [channel.high]]).ravel())
            if not low <= wanted <= high:
                raise InputError(
                    f"{name} cannot go to {wanted:g}: its limits are {low:g} to {high:g}."
                )
            hardware = np.clip(conversion.to_hardware([wanted])[0], channel.low, channel.high)
            if channel.role == "shunt" and abs(hardware - round(hardware)) > 1e-6:
                raise InputError(f"{name} has a shunt. Give 0 or {channel.scale:g}.")
            if select := channel.select:
                self._select(channel, select, hardware if wanted else 0.0, targets)
                continue
            if abs(targets[supply] - hardware) > channel.tolerance:
                raise InputError(f"{name} is in series with another magnet. Scale both alike.")
            targets[supply] = hardware
        return targets

    def _select(self, channel: Channel, select: Select, hardware: float, targets: Array) -> None:
        """Put a member's value into `targets`, with the relay that connects it to its supply."""
        supplies = self._supplies
        supply, relay = supplies.index[channel.setpoint_pv], supplies.index[select.pv]
        is_taken = np.isfinite(targets[relay])
        if hardware and is_taken:
            raise InputError(
                f"{channel.element} shares {channel.setpoint_pv} with other magnets. "
                "Only one of them can differ from 0."
            )
        if hardware:
            targets[supply], targets[relay] = hardware, select.value
        elif not is_taken and self._is_connected(channel, supplies.setpoints(supplies.is_relay)):
            targets[supply] = 0.0
