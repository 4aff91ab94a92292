"""Shifts whose machine and troubles are given, under the fault campaign's judge.

The campaign draws those from a seed, so any change to it gives a seed another shift. Here a seed
only sets the simulated machine's errors and noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from common import with_rf_channel
from shifts import machines, shift
from shifts.systematics import add_pickup
from shifts.troubles import Scene

from pbba_bluesky import Fault
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.machines.description import Beam, Machine, Moves, Timing
from pbba_bluesky.machines.lattice import Lattice
from pbba_bluesky.machines.roles import assign_channels
from pbba_bluesky.optics.response import corrector_response

_TURNS = {"ring": 1, "multi-bend ring": 0.3, "line": 0}  # the part of a circle that the cells bend


@dataclass(frozen=True)
class Fodo:
    """A machine of FODO cells, with devices named as in K_1, QF_1, QD_1, BPM_1 and SF_1."""

    shape: str
    cells: int
    k1: tuple[float, float]
    k2: tuple[float, float] = (0, 0)
    is_sparse: bool = False  # whether every third quadrupole lacks a corrector
    hardware: str = "supplies"
    orbit_read_s: float = 1.0
    ramp_steps: int = 1
    reads_tunes: bool = False
    has_rf: bool = False

    def having(self, **changes):
        return replace(self, **changes)

    def machine(self):
        angle = math.pi / self.cells * _TURNS[self.shape]
        lattice = machines._cells(self.cells, angle, self.k1, np.array(self.k2), 3 * self.is_sparse)
        channels = [replace(c, where="the test") for c in assign_channels(lattice, {})[0]]
        if self.hardware != "supplies":
            quadrupoles = [channel for channel in channels if channel.role == "quadrupole"]
            channels += [machines._second_supply(main, self.hardware) for main in quadrupoles]
        beam = Beam(machines.CURRENT, 50.0, (machines.INTERLOCK,), max_wait_s=200.0)
        machine = Machine(
            "shift",
            "line" if self.shape == "line" else "ring",
            1.0,
            lattice,
            tuple(sorted(channels, key=lambda channel: lattice.index[channel.element])),
            timing=Timing(orbit_read_s=self.orbit_read_s),
            moves=Moves(ramp_steps=self.ramp_steps),
            beam=replace(beam, tune_pvs=machines.TUNES) if self.reads_tunes else beam,
        )
        return with_rf_channel(machine) if self.has_rf else machine


RING = Fodo("ring", 6, k1=(1.311, -1.143), k2=(2.11, -3.48))
SPARSE_RING = RING.having(is_sparse=True)
MULTI_BEND = Fodo("multi-bend ring", 7, k1=(1.289, -1.126), k2=(4.19, -6.45))
LINE = Fodo("line", 4, k1=(1.407, -1.018))


@dataclass(frozen=True)
class WrongFile:
    """A trouble that changes the real or the told machine, before the simulation is built."""

    apply: Callable[[Scene], None]


class Verdict(shift.Verdict):
    @property
    def lost(self):
        """The number of offsets that were wanted and not given."""
        return self.wanted - self.given


def staged_shift(fodo, job, *troubles, conditions="still", misalignment=30e-6, seed=0, **options):
    """Run one of the campaign's jobs with these troubles, and return the judge's verdict.

    A trouble is a `WrongFile`, or a function that sets itself up on the scene. `misalignment` is
    the rms of the BPMs' and magnets' offsets in user operation. `options` go to the plan.
    """
    scene = shift.scene_for(np.random.default_rng(seed), fodo.machine(), job)
    if job == "feedback":
        scene.errors |= {"bpm_offset": misalignment, "magnet_shift": misalignment}
    for trouble in troubles:
        if isinstance(trouble, WrongFile):
            trouble.apply(scene)

    def set_up_troubles():
        for trouble in troubles:
            if not isinstance(trouble, WrongFile):
                trouble(scene)

    kinds = ("staged troubles",) if troubles else ()
    verdict = Verdict(seed, fodo.shape, fodo.hardware, job, kinds, conditions=conditions)
    return shift.judged_shift(scene, verdict, set_up_troubles, **options)


def kept_shift(*arguments, **options):
    """Run a staged shift, check that it breaks no promise, and return its verdict."""
    verdict = staged_shift(*arguments, **options)
    assert not verdict.broken, verdict
    return verdict


def _channel(scene, device):
    """Return the channel of a device that is given as in "K_8 hcorrector"."""
    return next(c for c in scene.real.channels if f"{c.element} {c.role}" == device)


def _filter_between(scene, start, end, spoil):
    return lambda values: spoil(values) if start <= scene.room.now() < end else values


def wrong_scale(role, factor, element=None):
    """The table's scale is `factor` times the real one, for one element or for all of a role."""

    def apply(scene):
        channels = [c for c in scene.real.with_role(role) if element in (None, c.element)]
        scene.retell(channels, lambda channel: replace(channel, scale=channel.scale * factor))

    return WrongFile(apply)


def no_readbacks():
    def apply(scene):
        supplies = [*scene.quadrupoles, *scene.correctors]
        scene.retell(supplies, lambda channel: replace(channel, readback_pv=channel.setpoint_pv))

    return WrongFile(apply)


def hidden_bend(quadrupole, angle):
    """A quadrupole bends the beam, and the lattice file does not say so."""

    def apply(scene):
        elements = scene.real.lattice.elements
        bent = (replace(e, angle=angle) if e.name == quadrupole else e for e in elements)
        scene.real = replace(scene.real, lattice=Lattice(bent))

    return WrongFile(apply)


def misplaced_bpms(metres):
    """The lattice file has each BPM this much too far along the beam, or too early, by turns."""

    def apply(scene):
        elements = list(scene.told.lattice.elements)
        for number, bpm in enumerate(scene.told.bpms):
            place, shift = scene.told.lattice.index[bpm], metres * (-1) ** number
            for drift, change in ((place - 1, shift), (place + 1, -shift)):
                elements[drift] = replace(elements[drift], length=elements[drift].length + change)
        scene.told = replace(scene.told, lattice=Lattice(elements))

    return WrongFile(apply)


def ground_loop(bpm, quadrupole, metres):
    """A BPM's x and y follow a quadrupole's supply, by so much at the usual modulation."""

    def set_up(scene):
        machine = scene.real
        sizes = np.zeros((2, len(machine.bpms), len(machine.magnets)))
        sizes[:, machine.bpms.index(bpm), list(machine.magnets).index(quadrupole)] = metres
        add_pickup(scene.room.simulation, sizes)

    return set_up


def simulated_fault(fault):
    return lambda scene: scene.room.simulation.inject(fault)


def swapped(first, second):
    """Two channels have each other's cables."""

    def set_up(scene):
        channels = _channel(scene, first), _channel(scene, second)
        for column in ("setpoint_pv", "readback_pv", "offset_pv"):
            if all(pvs := [getattr(channel, column) for channel in channels]):
                scene.room.aliases |= dict(zip(pvs, reversed(pvs)))

    return set_up


def swapped_bpms(first, second):
    def set_up(scene):
        scene.miswired_bpms |= {first, second}
        for role in BPM_ROLES:
            swapped(f"{first} {role}", f"{second} {role}")(scene)

    return set_up


def frozen(devices, start, end=math.inf):
    """Readbacks repeat their last value, under fresh time stamps. "bpms" stands for all BPMs."""

    def set_up(scene):
        channels = scene.real.bpm_channels if devices == "bpms" else [_channel(scene, devices)]
        pvs, held = {channel.readback_pv for channel in channels}, {}

        def read(values):
            for pv in pvs & values.keys():
                if start <= scene.room.now() < end:
                    values[pv] = held.setdefault(pv, values[pv])
                else:
                    held[pv] = values[pv]

        scene.room.read_filters.append(read)

    return set_up


def _shift_readback(scene, channel, change, start):
    def read(values):
        if channel.readback_pv in values:
            values[channel.readback_pv] += change

    scene.room.read_filters.append(_filter_between(scene, start, math.inf, read))


def bpm_jump(device, metres, start):
    def set_up(scene):
        channel = _channel(scene, device)
        scene.changed_bpms[channel.element, channel.role] = 1.0, metres
        _shift_readback(scene, channel, metres / channel.scale, start)

    return set_up


def readback_offset(device, tolerances, start):
    def set_up(scene):
        channel = _channel(scene, device)
        _shift_readback(scene, channel, tolerances * channel.tolerance, start)

    return set_up


def operator_trim(device, amperes, time):
    def set_up(scene):
        room, pv = scene.room, _channel(scene, device).setpoint_pv
        room.at(time, lambda: room.set({pv: room.simulation.settings[pv] + amperes}))

    return set_up


def all_supplies_set(time, part_of_start):
    """Someone sets every supply to this part of its starting value."""

    def set_up(scene):
        room, pvs = scene.room, (c.setpoint_pv for c in scene.real.channels if c.setpoint_pv)
        values = {pv: part_of_start * room.simulation.settings[pv] for pv in pvs}
        room.at(time, lambda: room.set(values))

    return set_up


def lost_writes(part, start, end=math.inf):
    def set_up(scene):
        def written(values):
            return {pv: value for pv, value in values.items() if scene.rng.random() > part}

        scene.room.write_filters.append(_filter_between(scene, start, end, written))

    return set_up


def failing_reads(part, start, end):
    def set_up(scene):
        def read(values):
            if scene.rng.random() < part:
                raise ConnectionError("the gateway does not answer")

        scene.room.read_filters.append(_filter_between(scene, start, end, read))

    return set_up


def shunt_sticks_on(quadrupole):
    """Once it has been switched on, a shunt does not come off again."""

    def set_up(scene):
        room, pv = scene.room, _channel(scene, f"{quadrupole} shunt").setpoint_pv

        def written(values):
            if room.simulation.settings[pv] == 1 and not room.simulation.active("stuck"):
                room.simulation.inject(Fault("stuck", quadrupole, room.now()))
            return values

        room.write_filters.append(written)

    return set_up


def undeclared_feedback(gain, cutoff, start):
    """Every second, coils that the table lacks take back a part of the orbit's change."""

    def set_up(scene):
        simulation, real = scene.room.simulation, scene.real
        sites = real.lattice.sites(real.correctors[0])
        inverse = np.linalg.pinv(corrector_response(real, real.bpms), cutoff)
        reference = simulation.readings(simulation.orbit())

        def correct():
            if (orbit := simulation.orbit()) is not None:
                change = simulation.beam.readings(orbit) - reference
                kicks = -gain * (inverse @ change[..., None])[..., 0]
                simulation.beam.stray_kicks[:, sites] += kicks[:, : len(sites)]

        scene.room.every(1, start, correct)

    return set_up
