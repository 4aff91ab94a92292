"""The design of an energy scan: the energies in their order, and the BPMs' quadrupoles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.energy import does_not_scale, optics_at
from pbba_bluesky.optics.linear import UnstableOptics
from pbba_bluesky.optics.maps import gradients_of

from .design import STRAIGHT, Design, Member
from .modulation import Room
from .pairing import choose_pairs
from .planner import check_positive, choose_correctors

_PRECISION_UM = 2.0
_SAME_ENERGY = 1.05  # an energy within this factor of the line's own stands for that one
_LEAST_SPAN = 1.2  # from the lowest energy to the highest
_FEWEST_BPMS = 6  # in a plane: two go on the launch, and the rest must show the wavelength


def scan_of_energies(
    machine: Machine,
    *,
    pairs: Mapping[str, str] | None = None,
    precision_um: float | None = None,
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
    check_positive(precision_um=precision_um)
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
        definition=STRAIGHT,
        energies_gev=_energies(machine),
    )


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
