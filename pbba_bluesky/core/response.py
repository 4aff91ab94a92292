"""The matrices that an alignment works with: the paper's A·k and C."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, padded
from pbba_bluesky.machines.description import Machine

from .design import Design
from .optics import FOCUS, Optics, modulated_optics, optics_of
from .points import Shift


@dataclass(frozen=True, eq=False)
class Response:
    """For M BPMs, N magnets and K correctors, in SI units."""

    ios: Array  # (2, M, N): induced shift per (beam − centre)ⁿ, when the magnet's group moves
    at_bpms: Array  # (2, M, K): orbit per kick
    at_magnets: Array  # (2, N, K)
    bpm_gains: Array  # (2, M): readings are divided by these
    corrector_gains: Array  # (2, K): kick per setting, as far as known before the run
    knobs: Array | None = None  # (2, K, J): the only kick patterns to use
    crosstalk: Array | None = None  # (groups, 2 bump axes, 2, M): see `bumps.crosstalk`


def corrector_response(machine: Machine, observers: Sequence[str]) -> Array:
    """Orbit in the named elements per kick of each corrector, in m/rad."""
    lattice, optics = machine.lattice, optics_of(machine)
    result = np.zeros((2, len(observers), max(map(len, machine.correctors))))
    for plane, names in enumerate(machine.correctors):
        both = optics.response(lattice.sites(observers), lattice.sites(names))
        result[plane, :, : len(names)] = both[plane]
    return result


def allowed_correctors(machine: Machine, only: Sequence[str] = ()) -> Array:
    """A mask over the corrector axis."""
    wanted = set(only)
    return padded([[not only or n in wanted for n in names] for names in machine.correctors]) > 0


def ios_response(machine: Machine, shares: Mapping[str, float], sides: Sequence[int]) -> Array:
    """The induced orbit shift per feed-down in each magnet of one group.

    A change ΔK of a magnet of order n kicks by Δx′ − iΔy′ = −ΔK·L·zⁿ/n!, where z = x + iy is the
    beam's mean distance from the centre before the change. With A from the *modulated* optics
    that is exact in ΔK; with the nominal A the iteration can diverge.
    """
    lattice = machine.lattice
    order = machine.order(next(iter(shares)))
    kicks = np.array(
        [share * lattice[n].strength(order) * lattice[n].length for n, share in shares.items()]
    )
    total = sum(
        modulated_optics(machine, {name: side * share for name, share in shares.items()}).response(
            lattice.sites(machine.bpms), lattice.sites(shares)
        )
        for side in sides
    )
    return -FOCUS[..., None] * total * kicks / math.factorial(order)


def model_response(machine: Machine, design: Design) -> Response:
    """The linear matrices, from the design lattice."""
    ios = np.zeros((2, len(machine.bpms), len(design.members)))
    for group in design.groups:
        ios[..., design.group_of == group] = ios_response(
            machine, design.shares(group), design.sides
        )
    return Response(
        ios,
        corrector_response(machine, machine.bpms),
        corrector_response(machine, design.magnets),
        np.ones((2, len(machine.bpms))),
        np.ones(allowed_correctors(machine).shape),
    )


class ShiftModel:
    """The design's shift in every element, when a group of quadrupoles is modulated."""

    def __init__(self, machine: Machine, design: Design) -> None:
        lattice = machine.lattice
        self._magnets = lattice.sites(design.magnets)
        gradients = (lattice.column("k1") * lattice.column("length"))[self._magnets]
        self._changes = gradients * [member.share for member in design.members]
        self._optics = [
            {
                side: modulated_optics(machine, {n: side * s for n, s in design.shares(g).items()})
                for side in design.sides
            }
            for g in design.groups
        ]

    def sides(self, shift: Shift, distance: Array) -> Iterator[tuple[int, Optics, Array]]:
        """Each side, its optics and its shift, for the beam at `distance` from all centres."""
        for side, optics in self._optics[shift.label.group].items():
            kicks = np.zeros(optics.floquet.shape)
            change = side * abs(shift.label.side) * self._changes * shift.moved
            kicks[:, self._magnets] = -FOCUS * change * np.nan_to_num(distance)
            yield side, optics, optics.orbit(kicks)

    def in_magnets(self, shift: Shift, distance: Array) -> Array:
        """The shift in the magnets themselves, averaged over the sides."""
        shifts = [orbit[:, self._magnets] for *_, orbit in self.sides(shift, distance)]
        return np.asarray(np.mean(shifts, axis=0))


def ios_singular_values(design: Design, response: Response, group: int) -> Array:
    """Those of the paper's R = −A·k·C, for each plane; a group of N magnets has N modes."""
    members = design.group_of == group
    triangle = np.linalg.qr(response.ios[..., members], mode="r")
    return np.linalg.svd(triangle @ response.at_magnets[:, members], compute_uv=False)
