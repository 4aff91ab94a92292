"""The linear maps in (x, x′, y, y′, δ) of elements that are neither drifts nor magnets."""

import math
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array

from ..lattice import Element

ELECTRON_GEV = 0.51099895e-3
TESLA_METRE_PER_GEV = 3.33564095


def as_element(name: str, kind: str, length: float, matrix: Array, **more: float) -> Element:
    return Element(name, kind, length, matrix=tuple(matrix.ravel().tolist()), **more)  # type: ignore[arg-type]


def drift(length: float) -> Array:
    matrix = np.eye(5)
    matrix[0, 1] = matrix[2, 3] = length
    return matrix


def rotation(angle: float) -> Array:
    matrix, cos, sin = np.eye(5), math.cos(angle), math.sin(angle)
    matrix[:4, :4] = np.kron([[cos, sin], [-sin, cos]], np.eye(2))
    return matrix


def tilted(matrix: Array, tilt: float) -> Array:
    return np.asarray(rotation(-tilt) @ matrix @ rotation(tilt))


def thin_lens(x: float, y: float, angle: float = 0.0) -> Array:
    """Focusing by 1/f in each plane, and a bend."""
    matrix = np.eye(5)
    matrix[1, 0], matrix[3, 2], matrix[1, 4] = -x, -y, angle
    return matrix


def solenoid(ks: float, length: float, integrated_ks: float = 0.0) -> Array:
    """With hard edges; ks = B / Bρ. A thin one needs both strengths, and a thick one either."""
    if not length:
        focusing = ks * integrated_ks / 4
        return np.asarray(rotation(integrated_ks / 2) @ thin_lens(focusing, focusing))
    matrix, ks = np.eye(5), ks or integrated_ks / length
    matrix[:4, :4] = np.kron(np.eye(2), _focusing(ks / 2, length))
    return np.asarray(rotation(ks * length / 2) @ matrix)


def wiggler(peak_curvature: float, length: float) -> Array:
    """A flat one focuses vertically, by its mean square curvature."""
    matrix = drift(length)
    matrix[2:4, 2:4] = _focusing(peak_curvature / math.sqrt(2), length)
    return matrix


def _focusing(k: float, length: float) -> list[list[float]]:
    cos, sin = math.cos(k * length), math.sin(k * length)
    return [[cos, sin / k if k else length], [-k * sin, cos]]


@dataclass(frozen=True)
class Acceleration:
    """A cavity, with the focusing of J. Rosenzweig and L. Serafini, Phys. Rev. E 49, 1599."""

    gain_gev: float
    moves_reference: bool  # whether later strengths are given for the new energy
    focusing_ends: tuple[bool, bool] = (False, False)
    standing_wave: float = 0.0  # the cosine of the phase from the crest; 0 for no body focusing

    def matrix(self, length: float, energy_gev: float) -> Array:
        before, after = (
            math.sqrt(max(energy**2 - ELECTRON_GEV**2, 1e-12))
            for energy in (energy_gev, energy_gev + self.gain_gev)
        )
        ratio, rate = before / after, (after - before) / length if length else 0.0
        plane = np.array([[1.0, length], [0.0, ratio]])
        if rate:
            reach = before / rate * -math.log(ratio)
            k = rate / before / math.sqrt(8) / self.standing_wave if self.standing_wave else 0.0
            plane = np.diag([1, ratio]) @ _focusing(k, reach)
            plane = plane @ [[1, 0], [-self.focusing_ends[0] * rate / before / 2, 1]]
            plane = np.array([[1, 0], [self.focusing_ends[1] * rate / after / 2, 1]]) @ plane
        matrix = np.eye(5) * ratio
        matrix[:4, :4] = np.kron(np.eye(2), plane)
        return matrix
