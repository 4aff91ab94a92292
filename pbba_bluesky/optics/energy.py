"""A straight line at another beam energy, with all its fields as they are.

Every kick, and so every quadrupole's focusing, scales with the *ratio* of the design's energy to
the beam's. An undulator's natural focusing scales with its square.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import expm, logm

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.lattice import Element, Lattice

from .linear import Optics, compute_optics


def optics_at(lattice: Lattice, gradients: Array, ratio: float) -> Optics:
    """Return the optics of a line whose complex `gradients` are those at the design's energy."""
    # Undulators focus weakly, so a ratio that is right to 0.1 % will do, and can be remembered.
    return compute_optics(with_undulators_at(lattice, round(ratio, 3)), False, ratio * gradients)


@lru_cache(maxsize=32)
def with_undulators_at(lattice: Lattice, ratio: float) -> Lattice:
    """Return the lattice with its undulators' matrices at another energy."""
    if ratio == 1 or not any(element.kind == "wiggler" for element in lattice.elements):
        return lattice
    return Lattice(
        replace(element, matrix=_scaled(element.matrix, ratio))
        if element.kind == "wiggler"
        else element
        for element in lattice.elements
    )


def does_not_scale(element: Element) -> bool:
    """Return whether an element bends the beam, or has a matrix whose law is not known."""
    return bool(element.angle or (element.matrix and element.kind != "wiggler"))


@lru_cache(maxsize=256)
def _scaled(matrix: tuple[float, ...], ratio: float) -> tuple[float, ...]:
    result = np.reshape(matrix, (5, 5))
    generator = logm(result[:4, :4]).real
    generator[1::2, 0::2] *= ratio**2
    result[:4, :4] = expm(generator)
    return tuple(result.ravel().tolist())
