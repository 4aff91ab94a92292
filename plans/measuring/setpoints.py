"""From modulations and kicks to the supplies' setpoints, for one run."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import Array, padded
from pbba_bluesky.devices.supplies import Supplies
from pbba_bluesky.exceptions import InputError, MachineError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.planning.design import Design

from ..safety.preflight import Start


@dataclass(frozen=True, eq=False)
class Settings:
    """Where a run has its magnets and correctors, as changes from the start.

    Attributes
    ----------
    modulation, kicks
        Each member's relative change of strength, and each knob's change of kick.
    held
        The setpoints of supplies that stay away from their start, stuck or set by others; NaN for
        all others.
    held_modulation
        What that adds to the members' strengths.
    energy_gev
        The beam's energy during an energy scan; NaN while it is as it was found.
    """

    modulation: Array
    kicks: Array
    held: Array
    held_modulation: Array
    energy_gev: float = np.nan

    @classmethod
    def at_start(cls, design: Design, start: Start) -> "Settings":
        none = np.zeros(len(design.members))
        return cls(none, np.zeros_like(start.kicks), np.full(len(start.setpoints), np.nan), none)


class Setpoints:
    """Converts between a run's settings and the supplies' setpoints, in hardware units."""

    def __init__(self, machine: Machine, design: Design, supplies: Supplies, start: Start) -> None:
        self._machine, self._design, self._supplies, self._start = machine, design, supplies, start
        magnets = [machine.magnets[name] for name in design.magnets]
        planes = machine.knob_channels
        self.magnet_supply = np.array([supplies.index[c.setpoint_pv] for c in magnets])
        # Members in series have one number here, and those behind one relay different ones.
        self.circuit = np.unique([c.circuit for c in magnets], return_inverse=True)[1]
        # Of each member; −1 where there is none.
        self.relay = np.array([supplies.index[c.select.pv] if c.select else -1 for c in magnets])
        self._relay_values = np.array([c.select.value if c.select else 0 for c in magnets])
        energy = machine.energy_channel
        self.energy_supply = supplies.index[energy.setpoint_pv] if energy else None
        # Of each knob; −1 where there is none.
        self.corrector_supply = padded(
            [[supplies.index[c.setpoint_pv] for c in plane] for plane in planes], -1
        ).astype(int)
        self._real = self.corrector_supply >= 0
        self._places = np.concatenate([self.magnet_supply, self.corrector_supply[self._real]])
        self._conversion = Conversion([*magnets, *planes[0], *planes[1]])
        both = np.array([start.setpoints, supplies.low, supplies.high])[:, self._places]
        self._found, *ends = self._conversion.to_si(both)
        full = dict(zip(machine.magnets, machine.full_strengths(start.strengths)))
        self._full = np.array([full[name] for name in design.magnets])
        # The RF's knob is a relative change of its frequency.
        self._per_kick = np.where(
            machine.is_rf[self._real],
            self._found[len(magnets) :],
            1 / machine.kick_per_unit[self._real],
        )
        most = machine.max_kicks[self._real]
        self.kick_limits = np.zeros((2, *self._real.shape))  # the lowest and highest changes
        room = np.sort((ends - self._found)[:, len(magnets) :] / self._per_kick, axis=0)
        self.kick_limits[:, self._real] = room.clip(-most, most)

    def at(self, modulation: Array | float, kicks: Array, energy_gev: float = np.nan) -> Array:
        """Return the setpoint of every supply. Those that are not in use get their exact start."""
        changes = np.concatenate([modulation * self._full, kicks[self._real] * self._per_kick])
        hardware = self._conversion.to_hardware(self._found + changes)
        targets, on, supplies = self._start.setpoints.copy(), changes != 0, self._supplies
        targets[self._places[on]] = hardware[on]
        selected = on[: len(self.relay)] & (self.relay >= 0)
        if len(set(self.relay[selected])) < selected.sum():
            names = listing(compress(self._design.magnets, selected))
            raise MachineError(f"Some of {names} share a supply, and cannot be on together.")
        targets[self.relay[selected]] = self._relay_values[selected]
        if self.energy_supply is not None and abs(energy_gev - self._machine.energy_gev) > 0:
            targets[self.energy_supply] = self._energy_setpoint(self.energy_supply, energy_gev)
        return supplies.representable(np.clip(targets, supplies.low, supplies.high))

    def holding(self, settings: Settings, setpoints: Array) -> Settings:
        """Return the settings with further supplies held at these setpoints; NaN for the others."""
        held = np.where(np.isnan(setpoints), settings.held, setpoints)
        is_held = np.append(np.isfinite(held), False)[self.corrector_supply]
        changes = dict(zip(self._machine.magnets, self.strength_changes(held)))
        return replace(
            settings,
            kicks=np.where(is_held, self.kicks_from(held), settings.kicks),
            held=held,
            held_modulation=np.array([changes[name] for name in self._design.magnets]),
        )

    def extremes(self, modulations: Array, correctors: Array) -> Array:
        """Return each supply's lowest and highest setpoint, for rows of modulations.

        The masked correctors may use all their range.
        """
        earlier_on_relay = np.tril(self.relay[:, None] == self.relay, -1).sum(axis=1)
        turns = np.where(self.relay >= 0, earlier_on_relay, 0)
        settings = [
            self.at(modulation * (turns == turn), kicks * correctors)
            for turn in np.unique(turns)
            for modulation in modulations
            for kicks in self.kick_limits
        ]
        settings += [self.at(0, 0 * correctors, energy) for energy in self._design.energies_gev]
        return np.sort(settings, axis=0)[[0, -1]]

    def kicks_from(self, setpoints: Array) -> Array:
        """Return the changes of kick that these setpoints make; NaN stands for the start."""
        return self._fields_at(setpoints)[1] - self._start.kicks

    def strength_changes(self, setpoints: Array) -> Array:
        """Likewise for the strength of every magnet of the machine, relative to its full one."""
        full = self._machine.full_strengths(self._start.strengths)
        changes = self._fields_at(setpoints)[0] - self._start.strengths
        return np.asarray(changes / np.where(full == 0, 1, full))

    def gradients_from(self, setpoints: Array) -> Array:
        """Likewise for the gradient in every element, as upright + i·skew."""
        machine = self._machine
        result = np.zeros(len(machine.lattice), complex)
        for name, change in zip(machine.magnets, self.strength_changes(setpoints)):
            if change and machine.order(name) == 1:
                integrated = np.prod(machine.integrated([name])) * change
                result[machine.lattice.sites([name])] += (
                    integrated / machine.lattice.host(name).length
                )
        return result

    def _energy_setpoint(self, supply: int, energy_gev: float) -> float:
        supplies = self._supplies
        channel, low, high = supplies.channels[supply], supplies.low[supply], supplies.high[supply]
        if not low <= (setpoint := energy_gev / channel.scale) <= high:
            raise InputError(
                f"{energy_gev:g} GeV under [energy_scan] needs {channel.setpoint_pv} at "
                f"{setpoint:g}, and that takes only {low:g} to {high:g}."
            )
        return setpoint

    def _fields_at(self, setpoints: Array) -> tuple[Array, Array]:
        values = np.where(np.isnan(setpoints), self._start.setpoints, setpoints)
        return self._machine.fields_at(dict(zip(self._supplies.setpoint_pvs, values.tolist())))
