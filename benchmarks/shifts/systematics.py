"""Troubles that repeat with the modulation, or that move the readings without moving the beam.

No guard of the hardware sees these. They try the fit's test for faults, and the bounds.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.machines.lattice import Lattice
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.simulation.accelerator import VirtualAccelerator

from .troubles import NEEDS, Scene, in_mid_run, swap, wrong_file

_USUAL_MODULATION = 0.04  # at which the size of a pickup is given


def add_to_readings(simulation: VirtualAccelerator, change: Callable[[], np.ndarray]) -> None:
    """Add to all that the BPMs read from now on, as an orbit feedback sees it too."""
    before = simulation.readings_now
    simulation.readings_now = lambda: before() + change()  # type: ignore[method-assign]


def add_pickup(simulation: VirtualAccelerator, sizes: np.ndarray) -> None:
    """Make readings follow the magnets' strengths. `sizes` is planes by BPMs by magnets."""
    start = simulation.state()[0]
    per_strength = sizes / _USUAL_MODULATION / np.where(start, start, np.inf)
    add_to_readings(
        simulation, lambda: per_strength @ (simulation.state(simulation.time)[0] - start)
    )


def add_own_pickup(simulation: VirtualAccelerator, rms: float, rng: np.random.Generator) -> None:
    """Make each BPM's readings follow the quadrupole that is nearest to it."""
    machine = simulation.machine
    places = machine.lattice.positions
    apart = np.abs(places(machine.bpms)[:, None] - places(machine.magnets))
    apart[:, [machine.order(name) != 1 for name in machine.magnets]] = np.inf
    is_nearest = apart == apart.min(axis=1, keepdims=True)
    add_pickup(simulation, rng.normal(0, rms, (2, len(machine.bpms), 1)) * is_nearest)


@in_mid_run
def pickup(scene: Scene) -> None:
    """Each BPM's reading follows its quadrupole's current."""
    add_own_pickup(scene.room.simulation, scene.size(0.3e-6, 3e-6), scene.rng)


@in_mid_run
def ground_loop(scene: Scene) -> None:
    """One BPM's reading follows the current of some quadrupole."""
    machine = scene.real
    sizes = np.zeros((2, len(machine.bpms), len(machine.magnets)))
    magnet = list(machine.magnets).index(scene.rng.choice([c.element for c in scene.quadrupoles]))
    bpm = machine.bpms.index(scene.one(machine.bpms))
    sizes[:, bpm, magnet] = scene.size(1e-6, 10e-6) * scene.rng.standard_normal(2)
    add_pickup(scene.room.simulation, sizes)


def with_bpm_across_its_magnet(lattice: Lattice, bpm: str) -> Lattice:
    """Return the lattice with a BPM as far before its quadrupole as it was behind it."""
    elements, place = list(lattice.elements), lattice.index[bpm]
    before, magnet, gap, monitor = elements[place - 3 : place + 1]
    elements[place - 3 : place + 1] = (
        replace(before, length=before.length - gap.length),
        monitor,
        replace(gap, name=f"{gap.name}_moved"),
        magnet,
        gap,
    )
    return Lattice(elements)


@wrong_file
def misplaced_bpm(scene: Scene) -> None:
    """A BPM is 0.1 m behind its magnet, and the lattice file has it 0.1 m before."""
    lattice = with_bpm_across_its_magnet(scene.told.lattice, scene.one(scene.told.bpms))
    # A line's energy has no place in the lattice, and stays last.
    channels = sorted(scene.told.channels, key=lambda c: lattice.index.get(c.element, math.inf))
    scene.told = replace(scene.told, lattice=lattice, channels=tuple(channels))


@in_mid_run
def bpm_names_shifted(scene: Scene) -> None:
    """Each BPM's name stands for the next one."""
    scene.miswired_bpms |= set(scene.real.bpms)
    for role in BPM_ROLES:
        channels = list(scene.real.with_role(role))
        for channel, following in zip(channels, channels[1:] + channels[:1]):
            scene.room.aliases[channel.readback_pv] = following.readback_pv
            scene.room.aliases[channel.offset_pv] = following.offset_pv


@in_mid_run
def swapped_neighbours(scene: Scene) -> None:
    """From the start, two quadrupoles near each other have each other's supply."""
    first, apart = scene.rng.integers(len(scene.quadrupoles) - 2), scene.rng.integers(1, 3)
    swap(scene, *scene.some(scene.quadrupoles[first : first + apart + 1 : apart], 2))


@in_mid_run
def strong_supply(scene: Scene) -> None:
    """A quadrupole's field changes by 30 % more than its supply says."""
    channel = scene.quadrupoles[scene.rng.integers(len(scene.quadrupoles))]
    scene.room.simulation._circuits[channel.circuit].shortfall = -0.3


@wrong_file
def rolled_quadrupoles(scene: Scene) -> None:
    scene.errors["magnet_roll"] = scene.size(3e-3, 14e-3)


@wrong_file
def mains_hum(scene: Scene) -> None:
    """The beam follows the mains, which the BPMs' sampling turns into a slow wave."""
    scene.errors |= {"wave": scene.size(0.5e-6, 3e-6), "wave_period": 1 / scene.size(0.02, 0.3)}


@wrong_file
def nonlinear_bpms(scene: Scene) -> None:
    scene.errors |= {"bpm_radius": scene.size(5e-3, 10e-3), "chamber_offset": 0.4e-3}


@in_mid_run
def backlash(scene: Scene) -> None:
    """The correctors lose 2 µrad whenever they turn round."""
    for channel in scene.correctors:
        supply = scene.room.simulation._circuits[channel.circuit]
        supply.loop = 2e-6 / abs(channel.scale)


@in_mid_run
def rf_steps(scene: Scene) -> None:
    """Every minute, another program makes a small step of the beam's energy."""
    machine, energy = scene.real, [0.0]
    dispersion = optics_of(machine).dispersion[:, machine.lattice.sites(machine.bpms)]
    step = scene.size(0.5e-6, 3e-6) / max(np.abs(dispersion).max(), 1e-3)
    scene.room.every(60, scene.time % 60, lambda: energy.append(energy[-1] + scene.sign() * step))
    add_to_readings(scene.room.simulation, lambda: dispersion * energy[-1])


@in_mid_run
def readings_follow_top_up(scene: Scene) -> None:
    """Each BPM's reading follows the beam current, which falls for a minute and is topped up."""
    sizes = scene.rng.normal(0, scene.size(0.5e-6, 1.8e-6), scene.real.reads.shape)
    simulation = scene.room.simulation
    add_to_readings(simulation, lambda: sizes * (math.fmod(simulation.time, 60) / 60 - 0.5))


NEEDS["strong_supply"] = {"hardware": "supplies"}
