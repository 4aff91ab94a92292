"""Groups of quadrupoles, sextupoles or correctors, for use in any plan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ophyd import Component, Device, Signal
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError, MachineError, nearest
from pbba_bluesky.machines.channels import Channel
from pbba_bluesky.machines.description import Machine

from .control import ControlSystem, Worker
from .mover import Mover

_UNITS = {"quadrupole": "1/m^2", "sextupole": "1/m^3", "octupole": "1/m^4"}


class MagnetGroup(Device):
    """Magnets of one role, in SI units, that move together.

    `set` takes a value for every member, or a mapping of some names to values. `group["NAME"]`
    is one member, as a device with a scalar value.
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
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self._control, self._machine, self._scalar = control, machine, scalar
        self._channels = {channel.element: channel for channel in channels}
        self._mover, self._worker = Mover(control, machine, channels), Worker(control)
        self._supply = np.array([self._mover.index[c.setpoint_pv] for c in channels], int)
        self._scale = np.array([channel.scale for channel in channels])
        self._members: dict[str, MagnetGroup] = {}
        self.units = _UNITS.get(channels[0].role, "rad") if channels else ""
        self.names.put(list(self._channels))
        self.readback.name = self.name
        if scalar:
            self.readback.kind = "hinted"

    def __getitem__(self, name: str) -> "MagnetGroup":
        if name not in self._members:
            self._members[name] = MagnetGroup(
                self._control,
                self._machine,
                [self._channel(name)],
                name=member_name(self.name, name),
                scalar=True,
            )
        return self._members[name]

    @property
    def limits(self) -> tuple[Any, Any]:
        """The lowest and highest value of each member."""
        ends = np.sort([self._si(self._mover.low), self._si(self._mover.high)], axis=0)
        return ends[0], ends[1]

    @property
    def position(self) -> Any:
        return self._si(self._mover.read()[1])

    def locate(self) -> dict[str, Any]:
        return dict(zip(("setpoint", "readback"), map(self._si, self._mover.read())))

    def read(self) -> dict[str, Any]:
        self._refresh()
        return dict(super().read())

    def describe(self) -> dict[str, Any]:
        self._refresh()
        return {key: entry | {"units": self.units} for key, entry in super().describe().items()}

    def check_value(self, value: Any) -> None:
        self._targets(value)

    def set(self, value: float | Sequence[float] | Mapping[str, float]) -> Status:
        """Done when fresh readbacks are within tolerance and the settling time has passed."""
        targets = self._targets(value)

        def move() -> None:
            if failed := self._mover.move(targets, self._worker.cancelled.is_set):
                raise MachineError(" ".join(failed.values()))

        return self._worker.start(move)

    def stop(self, *, success: bool = False) -> None:
        self._worker.cancel()

    def _si(self, hardware: Array) -> Any:
        values = hardware[self._supply] * self._scale
        return float(values[0]) if self._scalar else values

    def _refresh(self) -> None:
        for signal, value in self.locate().items():
            getattr(self, signal).put(value)

    def _channel(self, name: str) -> Channel:
        if name not in self._channels:
            raise InputError(f"{name} is not in {self.name}.{nearest(name, self._channels)}")
        return self._channels[name]

    def _targets(self, value: Any) -> Array:
        if not isinstance(value, Mapping):
            values = np.atleast_1d(np.asarray(value, float))
            if values.shape != (len(self._channels),):
                raise InputError(
                    f"{self.name} takes {len(self._channels)} values, not {values.size}."
                )
            value = dict(zip(self._channels, values))
        targets = np.full(len(self._mover.channels), np.nan)
        for name, wanted in value.items():
            channel = self._channel(name)
            hardware, supply = wanted / channel.scale, self._mover.index[channel.setpoint_pv]
            if not channel.low <= hardware <= channel.high:
                low, high = sorted((channel.low * channel.scale, channel.high * channel.scale))
                raise InputError(
                    f"{name} cannot go to {wanted:g}: its limits are {low:g} to {high:g}."
                )
            if abs(targets[supply] - hardware) > channel.tolerance:
                raise InputError(f"{name} is in series with another magnet. Scale both alike.")
            targets[supply] = hardware
        return targets


def member_name(group: str, element: str) -> str:
    """A name that documents accept as a key."""
    return f"{group}_" + "".join(c if c.isalnum() else "_" for c in element)
