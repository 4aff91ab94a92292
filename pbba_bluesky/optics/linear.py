"""Coupled thick-lens optics, and the orbit that a kick makes.

Every element has a row, which gives the mean orbit in it from the coordinates at the start of the
lattice, and a column, which takes a kick spread over it back to the start. A kick θ in element j
moves the orbit in element i by

    line:  rowᵢ·columnⱼ·θ, if i comes after j
    ring:  that, plus [rowᵢ·(1 − M)⁻¹·M·columnⱼ − ηᵢηⱼ / (α_c·C)]·θ

for the one-turn matrix M. The dispersion term is the energy change at a fixed RF frequency. A
relative change of that frequency has no column, and the circumference C in place of ηⱼ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import Lattice

from .maps import Maps, element_maps, gradients_of

FOCUS = np.array([[1.0], [-1.0]])  # a gradient that focuses in x defocuses in y
_FEW = 0.1  # of all elements; the columns of so few are worked out alone
_NO_LENGTH = 1e-6  # m
_SYMPLECTIC = np.kron(np.eye(2), [[0.0, -1.0], [1.0, 0.0]])


class UnstableOptics(ArithmeticError):
    """There is no periodic solution."""


@dataclass(frozen=True)
class Optics:
    """For n elements. An index i stands for element i's mean, and n + i for its slope moment."""

    is_ring: bool
    tunes: Array  # phase advance over the whole lattice, in turns
    closing: Array  # (1 − M)⁻¹·M; zero for a line
    lattice: Lattice
    _transfer: Array  # (n + 1, 5, 5): from the start to each boundary between elements
    _moments: Array  # (n, 4, 5): of each element, as in `Maps`
    _modes: Array  # (2, 4): the eigenvectors at the start
    _eta: Array  # (5,): the dispersion at the start

    # Planning tries thousands of optics, and needs little of each. So the rest is worked out late.

    @cached_property
    def _rows(self) -> Array:
        return _by_plane(self._moments @ self._transfer[:-1])

    @property
    def rows(self) -> Array:
        """(2, 2n, 4)"""
        return self._rows[..., :4]

    @cached_property
    def columns(self) -> Array:
        """(2, 2n, 4)"""
        return self._columns_of(np.arange(len(self.lattice)))

    @cached_property
    def floquet(self) -> Array:
        """√β·exp(iφ) of the mode that lies mostly in each plane: (2, n)."""
        return np.asarray((self.rows[:, : len(self.lattice)] @ self._modes[..., None])[..., 0])

    @cached_property
    def dispersion(self) -> Array:
        """(2, 2n)"""
        return np.asarray(self._rows @ self._eta)

    @cached_property
    def path_per_kick(self) -> Array:
        """By how much a kick lengthens the orbit: (2, 2n)."""
        path = self.dispersion.copy()
        path[0, self.lattice.rf_sites] = self.lattice.length
        return path

    @cached_property
    def compaction_length(self) -> float:
        """α_c·C. It is infinite where the energy is not tied to the orbit."""
        bends = self.lattice.column("angle") * np.exp(1j * self.lattice.column("tilt"))
        x, y = self.dispersion[:, : len(self.lattice)]
        length = float(bends.real @ x + bends.imag @ y)
        return length if self.is_ring and abs(length) > 1e-9 else np.inf

    @cached_property
    def own(self) -> Array:
        """The orbit that a kick makes within its own element: (2n,)."""
        lengths = self.lattice.column("length")
        return np.concatenate([lengths / 6, -lengths / 10])

    @property
    def beta(self) -> Array:
        return np.abs(self.floquet) ** 2

    @property
    def resonance_gaps(self) -> Array:
        """How far each tune can fall (row 0) and rise (row 1) before an integer or half-integer."""
        above = self.tunes % 0.5
        return np.array([above, 0.5 - above]) if self.is_ring else np.full((2, 2), np.inf)

    @property
    def energy_per_kick(self) -> Array:
        """The relative change that a fixed RF frequency forces: (2, 2n)."""
        return -self.path_per_kick / self.compaction_length

    def response(self, observers: Array, sources: Array) -> Array:
        """Orbit per kick within each plane, in m/rad: (2, observers, sources)."""
        return np.array([self.between(observers, sources, p, p) for p in range(2)])

    def coupled_response(self, observers: Array, sources: Array) -> Array:
        """The same across the planes too: (2, observers, 2, sources)."""
        blocks = [[self.between(observers, sources, p, q) for q in range(2)] for p in range(2)]
        return np.array(blocks).transpose(0, 2, 1, 3)

    def orbit(self, kicks: Array) -> Array:
        """The mean orbit in every element from a kick in every element, without a matrix."""
        count = kicks.shape[1]
        each = np.einsum("pnk,pn->nk", self.columns[:, :count], kicks)
        upstream = np.cumsum(each, axis=0)
        state = upstream - each / 2 + self.closing @ upstream[-1]
        energy = (self.energy_per_kick[:, :count] * kicks).sum()
        orbit = np.einsum("pnk,nk->pn", self.rows[:, :count], state) + kicks * self.own[:count]
        return np.asarray(orbit + self.dispersion[:, :count] * energy)

    def orbit_from_straightening(self, change: Array) -> Array:
        """Return the dispersive orbit that comes with a `change` which takes out a zigzag.

        The path gets shorter by ½∮(x′² + y′²) ds, for the slopes of that change. At a fixed RF
        frequency the energy then rises: by 0.002 when 0.6 mm rms are taken out of ESRF-EBS.
        """
        apart = np.diff(self.lattice.ends - self.lattice.column("length") / 2)
        shortening = (np.diff(change) ** 2 / np.where(apart > _NO_LENGTH, apart, np.inf)).sum() / 2
        dispersion = self.dispersion[:, : len(self.lattice)]
        return np.asarray(dispersion * shortening / self.compaction_length)

    def _columns_of(self, elements: Array) -> Array:
        """Within a magnet the motion is Hamiltonian: where it senses the beam, it also kicks it."""
        kicks = _SYMPLECTIC @ self._moments[elements, :, :4].transpose(0, 2, 1)
        back = np.linalg.solve(self._transfer[elements, :4, :4], kicks)
        back[np.isin(elements, self.lattice.rf_sites)] = 0
        return _by_plane(back.transpose(0, 2, 1))

    def between(self, observers: Array, sources: Array, seen: int, kicked: int) -> Array:
        """Return the orbit in the plane `seen` per kick in the plane `kicked`."""
        count, rows = len(self.lattice), self.rows[seen, observers]
        if len(sources) < _FEW * count and (sources < count).all():
            columns = self._columns_of(sources)[kicked, : len(sources)].T
        else:
            columns = self.columns[kicked, sources].T
        result = rows @ columns
        result[observers[:, None] % count < sources % count] = 0
        result[observers[:, None] % count == sources % count] /= 2
        if self.is_ring:
            energy = self.path_per_kick[kicked, sources] / self.compaction_length
            result += np.c_[rows @ self.closing, -self.dispersion[seen, observers]] @ np.vstack(
                [columns, energy]
            )
        if seen == kicked:
            at_observers, at_sources = np.nonzero(observers[:, None] == sources)
            result[at_observers, at_sources] += self.own[sources[at_sources]]
        return np.asarray(result)


@lru_cache(maxsize=8)
def optics_of(machine: Machine) -> Optics:
    """The design optics."""
    return compute_optics(machine.lattice, machine.is_ring, gradients_of(machine.lattice))


def modulated_optics(machine: Machine, shares: Mapping[str, float]) -> Optics:
    """The design optics with each named magnet changed by a share of its strength."""
    quadrupoles = {name: share for name, share in shares.items() if machine.order(name) == 1}
    return _modulated(machine, tuple(quadrupoles.items())) if quadrupoles else optics_of(machine)


@lru_cache(maxsize=8)
def _modulated(machine: Machine, shares: tuple[tuple[str, float], ...]) -> Optics:
    quadrupoles = dict(shares)
    gradients, sites = gradients_of(machine.lattice), machine.lattice.sites(quadrupoles)
    changes = np.prod(machine.integrated(quadrupoles), axis=0) * list(quadrupoles.values())
    np.add.at(gradients, sites, changes / machine.lattice.column("length")[sites])
    return compute_optics(machine.lattice, machine.is_ring, gradients)


def compute_optics(lattice: Lattice, is_ring: bool, gradients: Array) -> Optics:
    """Optics for complex `gradients`, as from `gradients_of`."""
    transfer, moments = (part.copy() for part in _design_maps(lattice))
    changed = np.flatnonzero(gradients != gradients_of(lattice))
    transfer[changed], moments[changed] = element_maps(lattice, gradients[changed], changed)
    transfer = _accumulated(transfer)
    turn, eta = transfer[-1], np.eye(5)[4]
    closing = np.zeros((4, 4))
    modes = _ring_modes(turn[:4, :4]) if is_ring else _line_modes(lattice)
    if is_ring:
        solved = np.linalg.solve(np.eye(4) - turn[:4, :4], turn[:4])
        closing, eta[:4] = solved[:, :4], solved[:, 4]
    at_ends = np.array([transfer[:, 2 * plane, :4] @ modes[plane] for plane in range(2)])
    tunes = np.angle(at_ends[:, 1:] / at_ends[:, :-1]).sum(axis=1) / (2 * np.pi)
    return Optics(is_ring, tunes, closing, lattice, transfer, moments.reshape(-1, 4, 5), modes, eta)


def _by_plane(values: Array) -> Array:
    """From elements by planes and moments, to planes by all means and then all slope moments."""
    count, width = len(values), values.shape[-1]
    return values.reshape(count, 2, 2, width).transpose(2, 1, 0, 3).reshape(2, 2 * count, width)


@lru_cache(maxsize=8)
def _design_maps(lattice: Lattice) -> Maps:
    return element_maps(lattice, gradients_of(lattice), np.arange(len(lattice)))


def _accumulated(maps: Array) -> Array:
    """Return the matrices from the start to each boundary.

    The running product is made within blocks, all at once, and then from block to block.
    """
    size = math.isqrt(len(maps)) + 1
    blocks = np.tile(np.eye(5), (size * size, 1, 1))
    blocks[1 : len(maps) + 1] = maps
    blocks, before = blocks.reshape(size, size, 5, 5), [np.eye(5)]
    with np.errstate(all="ignore"):
        for place in range(1, size):
            blocks[:, place] = blocks[:, place] @ blocks[:, place - 1]
        for block in blocks[:-1]:
            before.append(block[-1] @ before[-1])
        result = (blocks.reshape(size, -1, 5) @ np.array(before)).reshape(-1, 5, 5)[: len(maps) + 1]
    if not np.abs(result).max() < 1e12:
        raise UnstableOptics("unstable: it does not keep a beam together")
    return np.asarray(result)


def _ring_modes(turn: Array) -> Array:
    """The one-turn matrix's eigenvectors that lie mostly in x and in y, scaled to |w|² = β."""
    values, vectors = np.linalg.eig(turn)
    actions = (vectors[0::2].conj() * vectors[1::2]).imag
    forward = np.flatnonzero(
        (actions.sum(axis=0) > 1e-12) & (np.abs(np.log(np.abs(values))) < 1e-3)
    )
    if len(forward) != 2:
        traces = turn.diagonal().reshape(2, 2).sum(axis=1)
        planes = [plane for plane, trace in zip(PLANES, traces) if not abs(trace) < 2 - 1e-9]
        raise UnstableOptics(f"unstable in {' and '.join(planes or PLANES)}")
    total = actions[:, forward].sum(axis=0)
    return (vectors[:, forward] / np.sqrt(total)).T[np.argsort(actions[1, forward] / total)]


@lru_cache(maxsize=8)
def _line_modes(lattice: Lattice) -> Array:
    """The entrance optics that make the mean β least. A line's responses do not depend on them."""
    positions = _accumulated(_design_maps(lattice).transfer)[:, 0:3:2].reshape(-1, 5)
    modes = np.zeros((2, 4), complex)
    for plane in range(2):
        rows = positions[:, 2 * plane : 2 * plane + 2]
        (first, mixed), (_, second) = rows.T @ rows
        if not (determinant := first * second - mixed**2) > 1e-14 * first * second:
            raise UnstableOptics("unstable: it does not keep a beam together")
        beta, alpha = second / np.sqrt(determinant), mixed / np.sqrt(determinant)
        modes[plane, 2 * plane : 2 * plane + 2] = np.array([beta, 1j - alpha]) / np.sqrt(beta)
    return modes
