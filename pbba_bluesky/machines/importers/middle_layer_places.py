"""Where the Matlab Middle Layer's devices are in a lattice."""

import numpy as np

from pbba_bluesky.arrays import Array

from ..channels import BPM_ROLES
from ..lattice import ORDERS, Element
from .configuration import Model

_SAME_PLACE = 0.02  # metres


class Locator:
    """Finds a device's elements by its ATIndex, or by its Position where the index does not fit."""

    def __init__(self, model: Model) -> None:
        self._model, self.hits, self.misses = model, 0, 0
        lengths = np.array([element.length for element in model.found.elements])
        places = [original.index for original in model.originals]
        self._lengths, self._starts = lengths[places], (lengths.cumsum() - lengths)[places]

    def elements(self, at_indices: Array, position: float, role: str) -> list[str]:
        """`at_indices` count from 1. They and the position are NaN where the lab gives none."""
        indices = at_indices[np.isfinite(at_indices)].astype(int) - 1
        # Labs give the position of an element's start, or that of its middle.
        gaps = self._starts - position
        distances = np.minimum(np.abs(gaps), np.abs(gaps + self._lengths / 2))
        word = "bpm" if role in BPM_ROLES else "cor" if "corrector" in role else role
        near = sorted(
            np.flatnonzero(distances < _SAME_PLACE).tolist(),
            key=lambda i: (
                self._element(i).kind != role,
                word not in f"{self._element(i).kind} {self._element(i).name}".lower(),
            ),
        )
        # MATLAB may count a first element of ring parameters, which pyAT leaves out.
        by_index = [indices, indices - 1] if len(indices) else []
        for choice in (*by_index, *(np.array([index]) for index in near)):
            if (
                all(self._fits(i, role) for i in choice)
                and not distances[choice].min() > _SAME_PLACE
            ):
                self.hits += 1
                names = self._model.names_of(self._model.originals[index] for index in choice)
                return names if role in ORDERS else names[:1]
        self.misses += 1
        return []

    def _element(self, index: int) -> Element:
        return self._model.lattice[self._model.names[self._model.originals[index].index]]

    def _fits(self, index: int, role: str) -> bool:
        if not 0 <= index < len(self._starts):
            return False
        element = self._element(index)
        if role in BPM_ROLES:
            return element.kind in ("bpm", "hmonitor", "vmonitor", "marker")
        if role in ORDERS:
            return element.kind in (role, "multipole", *(ORDERS if "skew" in role else ()))
        return element.kind not in ("bpm", "drift") or "cor" in element.name.lower()
