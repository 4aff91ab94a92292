"""The design of an energy scan: the energies in their order, the readings, and the forecast."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.energy import does_not_scale, optics_at
from pbba_bluesky.optics.linear import UnstableOptics
from pbba_bluesky.optics.maps import gradients_of

from .design import STRAIGHT, Design, Member
from .forecast import Forecast, starting_time
from .modulation import Room
from .pairing import choose_pairs
from .planner import check_positive, choose_correctors
from .timing import corrector_step

FEWEST_ROUNDS = 2  # the second confirms the first, on a trajectory where gains hardly matter
FEWEST_READINGS, _MOST_READINGS = 8, 200  # of a trajectory
MISALIGNMENT = 200 * MICRO  # of a quadrupole: twice what a survey leaves
_NOISE_PART = 0.1  # of the wanted precision: the noise to which a trajectory is averaged
_JITTER_PART = 0.25  # likewise for the jitter of the launch
_PRECISION_UM, _NOISE_UM = 2.0, 0.5
_TYPICAL_JITTER = 10 * MICRO  # rms at the BPMs, from the launch
_SAME_ENERGY = 1.05  # an energy within this factor of the line's own stands for that one
_LEAST_SPAN = 1.2  # from the lowest energy to the highest
_FEWEST_BPMS = 6  # in a plane: two go on the launch, and the rest must show the wavelength


def scan_of_energies(
    machine: Machine,
    *,
    pairs: Mapping[str, str] | None = None,
    precision_um: float | None = None,
    noise_um: float | None = None,
    correctors: str | Sequence[str] | None = None,
    room: Room | None = None,
    **others: Any,
) -> Design:
    """Return the design of a scan. No magnet is modulated, so their `room` does not matter."""
    if others:
        raise InputError(
            f"The energy scan aligns a whole line and modulates no magnet, so it takes no "
            f"{listing(others)}. To leave an element out, list it under [elements] disabled."
        )
    check_positive(precision_um=precision_um, noise_um=noise_um)
    _check_line(machine)
    paired = choose_pairs(machine, None, pairs or {})[1]
    quadrupoles = [name for name, kind in machine.kinds.items() if kind == "quadrupole"]
    if not quadrupoles:
        raise InputError(
            f"The channel table of {machine.name} has no quadrupole. The energy scan reads their "
            "strengths: add their rows."
        )
    return Design(
        machine.name,
        order=1,
        members=tuple(Member(name, paired.get(name, ""), 0, 0.0) for name in quadrupoles),
        omissions=(),
        together=True,
        both_sides=False,
        precision=(precision_um or _PRECISION_UM) * MICRO,
        correctors=choose_correctors(machine, correctors, quadrupoles),
        expected_noise=(noise_um or _NOISE_UM) * MICRO,
        definition=STRAIGHT,
        energies_gev=_energies(machine),
    )


def readings_needed(design: Design, noise: float, jitter: float) -> tuple[int, int]:
    """Return the readings that a trajectory needs, and those of one that is steered by.

    The fit takes the launch's jitter out of the first kind. For the second, the mean launch counts.
    """
    excess = np.array([noise / _NOISE_PART, jitter / _JITTER_PART]) / design.precision
    counts = np.clip(np.ceil(excess**2), FEWEST_READINGS, _MOST_READINGS)
    return int(counts[0]), int(counts.max())


def probe_readings(count: int) -> int:
    """Return the readings of the oscillation that goes with a trajectory of `count` readings."""
    return max(count // 4, FEWEST_READINGS)


def forecast(machine: Machine, design: Design) -> Forecast:
    """Return the error and the time of the fewest rounds, on a line whose magnets stand still."""
    count, steering_count = readings_needed(design, design.expected_noise, _TYPICAL_JITTER)
    read_s = machine.timing.orbit_read_s
    legs = 2 if machine.is_mover.any() and machine.moves.mover_overshoot_um else 1
    move_s = legs * (corrector_step(machine) - read_s)

    def at_one_energy(readings: int) -> float:
        return (readings + probe_readings(readings)) * read_s + 2 * move_s

    opening = FEWEST_READINGS * read_s + 2 * (move_s + read_s) + at_one_energy(count)
    energies = len(design.energies_gev)
    scan = energies * machine.energy_scan.settle_s + (energies - 1) * at_one_energy(count)
    steering = at_one_energy(steering_count) + 2 * (move_s + read_s) + count * read_s
    seconds = starting_time(machine, design) + opening + FEWEST_ROUNDS * (scan + steering)
    # Only the last round counts: what the first shows goes on the gains, as the beam is far off.
    noise = design.expected_noise / math.sqrt(count + probe_readings(count))
    return Forecast([_offset_error(machine, design, p, noise) for p in range(2)], seconds, ())


def _offset_error(machine: Machine, design: Design, plane: int, noise: float) -> float:
    """Return the offsets' rms error from one trajectory at each energy, with this noise.

    The unknowns are the offsets, the quadrupoles' shifts, and the launch at each energy.
    """
    lattice, energies = machine.lattice, design.energies_gev
    names = list(compress(machine.bpms, machine.reads[plane]))
    bpms, quadrupoles = lattice.sites(names), np.flatnonzero(lattice.column("k1"))
    kicks = MISALIGNMENT * (lattice.column("k1") * lattice.column("length"))[quadrupoles]
    information = np.zeros((len(bpms) + len(kicks),) * 2)
    for ratio in machine.energy_gev / np.array(energies):
        optics = optics_at(lattice, gradients_of(lattice), ratio)
        by_shifts = ratio * optics.between(bpms, quadrupoles, plane, plane) * kicks
        rows = np.hstack([MISALIGNMENT * np.eye(len(bpms)), by_shifts]) / noise
        by_launch = optics.rows[plane, bpms, 2 * plane : 2 * plane + 2]
        rows -= by_launch @ np.linalg.lstsq(by_launch, rows)[0]
        information += rows.T @ rows
    # The unknowns are in units of the misalignment, which is also the width of their priors.
    factor = np.linalg.inv(np.linalg.cholesky(information + np.eye(len(information)))).T
    errors = np.linalg.norm(off_line(lattice.positions(names)) @ factor[: len(bpms)], axis=1)
    return float(MISALIGNMENT * rms(errors))


def off_line(places: Array) -> Array:
    """Return the matrix that takes positions at these places to their distance from a best line."""
    line = np.column_stack([np.ones(len(places)), places - places.mean()])
    return np.asarray(np.eye(len(places)) - line @ np.linalg.pinv(line))


def _check_line(machine: Machine) -> None:
    """Refuse a machine whose beam would not keep to one straight line at all energies."""
    if machine.is_ring:
        raise InputError(f"The energy scan is for a line, and {machine.name} is a ring.")
    if names := [element.name for element in machine.lattice.elements if does_not_scale(element)]:
        raise InputError(
            f"The energy scan is for a straight line of quadrupoles and undulators, and "
            f"{machine.name} has {listing(names, 3)}. Give it a lattice of the straight part alone."
        )
    if (count := machine.reads.sum(axis=1).min()) < _FEWEST_BPMS:
        raise InputError(
            f"The energy scan needs {_FEWEST_BPMS} BPMs in each plane, "
            f"and {machine.name} has {count}."
        )


def _energies(machine: Machine) -> list[float]:
    """Return the line's own energy, and then the others from the nearest to the furthest."""
    own = machine.energy_gev

    def factor(energy: float) -> float:
        return max(energy / own, own / energy)

    others = {
        energy for energy in machine.energy_scan.energies_gev if factor(energy) > _SAME_ENERGY
    }
    energies = [own, *sorted(others, key=factor)]
    if max(energies) < _LEAST_SPAN * min(energies):
        raise InputError(
            f"The energy scan needs energies that differ from the line's {own:g} GeV by at least "
            f"{_LEAST_SPAN - 1:.0%}. List them as energies_gev under [energy_scan]."
        )
    for energy in energies:
        try:
            optics_at(machine.lattice, gradients_of(machine.lattice), own / energy)
        except UnstableOptics as error:
            raise InputError(
                f"At {energy:g} GeV the line is {error}. Use a higher energy."
            ) from None
    return energies
