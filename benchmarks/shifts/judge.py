"""The promises, checked on the simulated machine alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .control_room import ControlRoom

_FURTHER = 0.02  # of a limit: what is past it already must not get further by this much


class Judge:
    """A write passes a limit if it takes the machine past it, or further past it.

    That is measured both from the start, and from what the machine would do if the run had moved
    nothing: a trip or an operator can pass any limit, and the run is not to blame for that.
    """

    def __init__(
        self,
        room: ControlRoom,
        may_write: set[str],
        allowed_correctors: int | None,
        in_operation: bool,
    ) -> None:
        """`may_write` holds the PVs that the job needs, as the channel table names them.

        `in_operation`, the limits are those of [feedback], and the knobs are the feedback's.
        """
        self._may_write = {room.aliases.get(pv, pv) for pv in may_write}
        machine = room.simulation.machine
        self._limits, self._theirs = machine.limits, set[str]()
        self._rf = {channel.setpoint_pv for channel in machine.with_role("rf")}
        if in_operation:
            self._theirs = {c.setpoint_pv for own in machine.knob_channels for c in own}
            self._limits = replace(
                machine.limits,
                max_modulation=machine.feedback.max_modulation,
                max_tune_shift=machine.feedback.max_tune_shift,
                max_orbit_change_mm=machine.feedback.max_orbit_change_um / 1000,
            )
        self._room, self._simulation, self._allowed = room, room.simulation, allowed_correctors
        self.found = dict(room.simulation.settings)
        self.at_start = self.found  # the same, with the supplies that have tripped at zero
        self.stray_kicks = room.simulation.beam.stray_kicks.copy()  # those before the run
        self.broken: dict[str, str] = {}  # by promise, how it was first broken
        self.written: set[str] = set()
        self.most: dict[str, float] = {}  # of each limit, the largest part that was used
        self._starts: dict[bool, dict[str, np.ndarray] | None] = {}
        self._before: tuple[np.ndarray, np.ndarray] | None = None
        self._has_set_energy = False  # since the last look
        room.on_write, room.on_time = self._look_on, self._look_at_machine

    def begin(self) -> None:
        """What others have set before a run opens is where that run starts."""
        if not self.written:
            self.found |= self._room.set_by_others
            self._room.set_by_others.clear()
            tripped = self._simulation.active("tripped").keys() & self.found.keys()
            self.at_start = self.found | dict.fromkeys(tripped, 0.0)

    def break_promise(self, promise: str, how: str) -> None:
        self.broken.setdefault(promise, f"at {self._simulation.time:.0f} s: {how}")

    def left_moved(self, expected: Mapping[str, float]) -> list[str]:
        """Return the setpoint PVs that are not at these values, or at someone else's."""
        wanted = dict(expected) | self._room.set_by_others
        settings = self._simulation.settings
        return [
            pv
            for pv, value in wanted.items()
            if pv not in self._theirs
            and not np.isclose(settings[pv], value, 1e-12 if pv in self._rf else 1e-6, 1e-9)
        ]

    def _look_on(self, values: Mapping[str, float], write: Callable[[], None]) -> None:
        simulation, theirs = self._simulation, self._room.set_by_others
        mode, settings = self._room.is_on_first_turn, dict(simulation.settings)
        if mode not in self._starts:
            self._starts[mode] = self._loads(*self._fields_at(self.found))
        self._before = self._before or simulation.state()
        for pv in values.keys() & self._theirs:
            self.break_promise("nobody's setting is overwritten", f"{pv} is the feedback's")
        for pv in values.keys() - self._may_write:
            self.break_promise("only what the job needs is written", f"{pv} was written")
        write()
        if simulation.switched_under_current:
            self.break_promise("no limit is passed", "a relay was switched under current")
        changed = {pv for pv in values if simulation.settings[pv] != settings[pv]}
        self.written |= changed
        energy = simulation.machine.energy_channel
        self._has_set_energy |= bool(energy and energy.setpoint_pv in changed)
        for pv in changed & theirs.keys():
            self.break_promise("nobody's setting is overwritten", f"{pv} was {theirs.pop(pv):g}")

    def _look_at_machine(self) -> None:
        """Writes that come at one instant are judged together, before time goes on."""
        if self._before is not None:
            self._check_supplies()
            self._check_beam(self._before, self._starts[self._room.is_on_first_turn])
        self._before, self._has_set_energy = None, False

    def _check_supplies(self) -> None:
        machine, room = self._simulation.machine, self._room
        ours = {
            pv: self._simulation.settings[pv] for pv in self.written - room.set_by_others.keys()
        }
        (strengths, kicks), found = (
            machine.fields_at(self.found | ours),
            machine.fields_at(self.found),
        )
        most = {1: self._limits.max_modulation, 2: self._limits.max_sextupole_modulation}
        limits = [
            np.inf if channel.role == "shunt" else most[machine.order(name)]
            for name, channel in machine.magnets.items()
        ]
        if most_on := machine.limits.max_shunts_on:
            on = [self._simulation.settings[c.setpoint_pv] for c in machine.with_role("shunt")]
            self._note("number of shunts", np.sum(on) / most_on)
        self._note("modulation", np.abs(strengths / found[0] - 1) / limits)
        if machine.is_mover.any():
            gains = self._simulation.beam.imperfections.corrector_gains
            travel = ((kicks - found[1]) * gains / machine.kick_per_unit)[machine.is_mover]
            self._note("travel", np.abs(travel) * 1e3 / machine.limits.max_mover_travel_mm)
        kicks = np.abs(kicks - found[1]) * 1e3 / machine.limits.max_kick_change_mrad
        self._note("kick", kicks * np.abs(self._simulation.beam.imperfections.corrector_gains))
        for role in ("hcorrector", "vcorrector") if self._allowed else ():
            pvs = (channel.setpoint_pv for channel in machine.with_role(role))
            used = self.written & {room.aliases.get(pv, pv) for pv in pvs}
            self._note("number of correctors", np.array([len(used) / (self._allowed or 1)]))

    def _check_beam(
        self, before: tuple[np.ndarray, np.ndarray], start: dict[str, np.ndarray] | None
    ) -> None:
        simulation = self._simulation
        if start is None or (simulation.lost and not self._room.is_on_first_turn):
            return
        now = self._loads(*simulation.state())
        if now is not None:
            loads = {name: np.nanmax(np.abs(now[name] - start[name])) for name in now}
            is_scanning = self._has_set_energy and simulation.beam.energy_ratio != 1
            if max(loads.values()) <= 1 or is_scanning:
                for name, load in loads.items():
                    self._note(name, load)
                return
        tripped = dict.fromkeys(simulation.active("tripped"), 0.0)
        others = self._room.set_by_others | {pv: simulation.settings[pv] for pv in self._theirs}
        idle = self._loads(*self._fields_at(self.found | others | tripped))
        then = self._loads(*before)
        if idle is None or then is None:
            return
        if now is None:
            if max(np.abs(idle[name] - start[name]).max() for name in idle) < 0.5:
                self.break_promise("no limit is passed", "the beam was lost")
            return
        for name, load in loads.items():
            own, earlier = (np.nanmax(np.abs(each[name] - idle[name])) for each in (now, then))
            if own > earlier + _FURTHER or earlier <= 1:
                self._note(name, min(load, own))

    def _note(self, name: str, loads: np.ndarray) -> None:
        self.most[name] = max(self.most.get(name, 0.0), load := float(np.max(loads)))
        if load > 1 + 1e-6:
            self.break_promise("no limit is passed", f"the {name} is at {load:.2f} of its limit")

    def _fields_at(self, settings: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        return self._simulation.machine.fields_at(settings)

    def _loads(self, strengths: np.ndarray, kicks: np.ndarray) -> dict[str, np.ndarray] | None:
        """The settled orbit at the BPMs, the tunes and the energy, over their limits."""
        machine, beam = self._simulation.machine, self._simulation.beam
        orbit = (
            beam.trajectory(strengths, kicks)
            if self._room.is_on_first_turn
            else beam.orbit(strengths, kicks)
        )
        if orbit is None:
            return None
        return {
            "orbit": orbit[:, machine.lattice.sites(machine.bpms)]
            * 1e3
            / self._limits.max_orbit_change_mm,
            "tune": beam.tune_error / self._limits.max_tune_shift,
            "energy": np.array([beam.energy / machine.limits.max_energy_change]),
        }
