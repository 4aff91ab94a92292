"""Uncoupled thick-lens optics, and the orbit responses that follow from them.

Each plane is described by w(s) = √β·exp(iφ), averaged over each element's length. A kick θ
spread over element j moves the mean orbit in a later element i by

    ring:  θ·[Re(wᵢ·wⱼ*·exp(−iπν)) / (2 sin πν) − ηᵢηⱼ / (α_c·C)]
    line:  θ·Im(wᵢ·wⱼ*)

The dispersion term is the energy change that a fixed RF frequency forces.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import Lattice

FOCUS = np.array([[1.0], [-1.0]])  # a gradient that focuses in x defocuses in y


class UnstableOptics(ArithmeticError):
    """There is no periodic solution."""


@dataclass(frozen=True)
class Optics:
    is_ring: bool
    tunes: Array  # phase advance over the whole lattice, in turns
    floquet: Array  # w, for each plane and element
    floquet_change: Array  # from the element's entrance to its exit
    dispersion: Array
    compaction_length: float  # α_c·C; infinite where the energy is not tied to the orbit
    lengths: Array

    @property
    def beta(self) -> Array:
        return np.abs(self.floquet) ** 2

    @property
    def resonance_gaps(self) -> Array:
        """How far each tune can fall (row 0) and rise (row 1) before an integer or half-integer."""
        above = self.tunes % 0.5
        return np.array([above, 0.5 - above]) if self.is_ring else np.full((2, 2), np.inf)

    def response(self, observers: Array, sources: Array, across: str = "") -> Array:
        """Orbit at the observers per kick at the sources, in m/rad; both are element indices.

        With `across` set to "sources" or "observers": how much that changes from the entrance of
        those elements to their exit.
        """
        later = observers[:, None] > sources
        same = observers[:, None] == sources
        result = np.empty((2, len(observers), len(sources)))
        for plane, (w, eta) in enumerate(zip(self.floquet, self.dispersion)):
            change = self.floquet_change[plane]
            observing = (change if across == "observers" else w)[observers]
            product = np.outer(observing, (change if across == "sources" else w)[sources].conj())
            half_sine = product.imag / 2
            if self.is_ring:
                result[plane] = product.real / (2 * np.tan(np.pi * self.tunes[plane]))
                result[plane] += np.where(later, half_sine, -half_sine)
                if not across:
                    result[plane] -= np.outer(eta[observers], eta[sources]) / self.compaction_length
            else:
                result[plane] = 2 * half_sine * later
        return result if across else result + same * self.lengths[sources] / 6

    def orbit(self, kicks: Array) -> Array:
        """The mean orbit in every element from a kick in every element, without a matrix."""
        w = self.floquet
        upstream = np.cumsum(w.conj() * kicks, axis=1)
        orbit = (w * upstream).imag + kicks * self.lengths / 6
        if self.is_ring:
            whole = w * upstream[:, -1:]
            orbit += whole.real / (2 * np.tan(np.pi * self.tunes[:, None])) - whole.imag / 2
            orbit -= self.dispersion * (self.dispersion * kicks).sum() / self.compaction_length
        return orbit


@lru_cache(maxsize=8)
def optics_of(machine: Machine) -> Optics:
    """The design optics."""
    return compute_optics(machine.lattice, machine.is_ring, machine.lattice.column("k1"))


def modulated_optics(machine: Machine, shares: Mapping[str, float]) -> Optics:
    """The design optics with each named magnet changed by a share of its strength."""
    k1 = machine.lattice.column("k1").copy()
    quadrupoles = {name: share for name, share in shares.items() if machine.order(name) == 1}
    if not quadrupoles:
        return optics_of(machine)
    k1[machine.lattice.sites(quadrupoles)] *= 1 + np.array(list(quadrupoles.values()))
    start = None if machine.is_ring else _line_start(machine.lattice)
    return compute_optics(machine.lattice, machine.is_ring, k1, start)


def compute_optics(
    lattice: Lattice, is_ring: bool, k1: Array, start: Array | None = None
) -> Optics:
    """Optics for the gradients `k1`. `start` is (w, w′, 0) at the entrance of a line."""
    bend, transfer, mean = _transport(lattice, k1)
    eta = np.zeros((2, 3))
    eta[:, 2] = 1
    if is_ring:
        turn = transfer[:, -1]
        cosine = (turn[:, 0, 0] + turn[:, 1, 1]) / 2
        if unstable := [plane for plane, value in zip(PLANES, cosine) if not abs(value) < 1 - 1e-9]:
            raise UnstableOptics(f"unstable in {' and '.join(unstable)}")
        sine = np.sign(turn[:, 0, 1]) * np.sqrt(1 - cosine**2)
        start = _floquet(turn[:, 0, 1] / sine, (turn[:, 0, 0] - turn[:, 1, 1]) / (2 * sine))
        eta[:, :2] = np.linalg.solve(np.eye(2) - turn[:, :2, :2], turn[:, :2, 2:])[..., 0]
    elif start is None:
        start = _line_start(lattice)
    at_ends = np.einsum("pnk,pk->pn", transfer[:, :, 0], start)
    tunes = np.angle(at_ends[:, 1:] / at_ends[:, :-1]).sum(axis=1) / (2 * np.pi)
    dispersion = np.einsum("pnk,pk->pn", mean, eta)
    lengths = lattice.column("length")
    compaction = float((bend * dispersion * lengths).sum())
    tied = is_ring and abs(compaction) > 1e-9
    floquet = np.einsum("pnk,pk->pn", mean, start)
    compaction = compaction if tied else np.inf
    return Optics(is_ring, tunes, floquet, np.diff(at_ends), dispersion, compaction, lengths)


def _floquet(beta: Array, alpha: Array) -> Array:
    return np.stack([beta, 1j - alpha, 0 * beta], axis=1) / np.sqrt(beta)[:, None]


@lru_cache(maxsize=8)
def _line_start(lattice: Lattice) -> Array:
    """The entrance optics that make the mean β least. A line's responses do not depend on it."""
    rows = _transport(lattice, lattice.column("k1"))[1][:, :, 0, :2]
    moments = rows.transpose(0, 2, 1) @ rows
    determinant = np.linalg.det(moments) if np.isfinite(moments).all() else np.zeros(2)
    if not (determinant > 1e-14 * moments[:, 0, 0] * moments[:, 1, 1]).all():
        raise UnstableOptics("unstable: it does not keep a beam together")
    scale = np.sqrt(determinant)
    return _floquet(moments[:, 1, 1] / scale, moments[:, 0, 1] / scale)


def _transport(lattice: Lattice, k1: Array) -> tuple[Array, Array, Array]:
    """Curvatures; matrices in (x, x′, δ) from the start to each boundary; rows to each mean."""
    length, tilt = lattice.column("length"), lattice.column("tilt")
    curvature = lattice.column("angle") / np.where(length == 0, 1, length)
    projection = np.stack([np.cos(tilt), np.sin(tilt)])
    bend = curvature * projection
    strength = bend**2 + FOCUS * k1 * np.cos(2 * tilt)

    def edge(face: Array, fringe: Array) -> Array:
        softening = curvature * fringe * (1 + np.sin(face) ** 2) / np.cos(face)
        in_plane, across = np.tan(face), -np.tan(face - softening)
        matrix = np.tile(np.eye(3), (2, len(length), 1, 1))
        matrix[..., 1, 0] = curvature * (in_plane * projection**2 + across * (1 - projection**2))
        return matrix

    with np.errstate(all="ignore"):  # an absurd lattice overflows, and is then found unstable
        phase = np.sqrt(strength.astype(complex)) * length
        cos = np.cos(phase).real
        sinc = np.sinc(phase / np.pi).real
        versine = np.sinc(phase / (2 * np.pi)).real ** 2 / 2  # (1 − cos) / phase²
        square = strength * length**2
        cubic = np.where(np.abs(square) > 1e-6, (1 - sinc) / square, 1 / 6)
        zero, one = np.zeros_like(cos), np.ones_like(cos)
        body = np.array(
            [
                [cos, length * sinc, bend * length**2 * versine],
                [-strength * length * sinc, cos, bend * length * sinc],
                [zero, zero, one],
            ]
        ).transpose(2, 3, 0, 1)
        entrance = edge(lattice.column("e1"), lattice.column("fringe1"))
        matrices = edge(lattice.column("e2"), lattice.column("fringe2")) @ body @ entrance
        transfer = np.concatenate([np.tile(np.eye(3), (2, 1, 1, 1)), matrices], axis=1)
        for stride in 2 ** np.arange(len(length).bit_length()):  # a running product, in log n steps
            transfer[:, stride:] = transfer[:, stride:] @ transfer[:, :-stride]
        average = np.stack([sinc, length * versine, bend * length**2 * cubic], axis=-1)
        mean = (average[..., None, :] @ entrance @ transfer[:, :-1])[..., 0, :]
    return bend, transfer, mean
