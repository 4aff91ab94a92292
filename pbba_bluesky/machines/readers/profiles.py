"""Magnets that a file gives as touching slices of a measured field profile."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from pbba_bluesky.arrays import Array

from ..lattice import ORDERS, Element
from .magnets import STRAY, STRENGTHS, THIN, fields_by_size, is_insert
from .matrices import as_element, tilted

_FEWEST_SLICES = 3  # two magnets that touch may have a supply each


def with_mean_strengths(
    elements: Sequence[Element], note: Callable[[str, str], None]
) -> tuple[list[Element], list[int]]:
    """Give the slices of each profile their mean strengths, so that they join into one magnet.

    A thin matrix after the last slice keeps the linear optics those of the profile. Also return
    the new index of each element.
    """
    groups = [[element] for element in elements]
    thick = [index for index, element in enumerate(elements) if not is_insert(element)]
    for (kind, _), run in groupby(
        thick, lambda i: (fields_by_size(elements[i])[:1], elements[i].tilt)
    ):
        indices = list(run)
        slices = [elements[index] for index in indices]
        if not kind or not _is_profile([e.strength(kind[0]) * e.length for e in slices]):
            continue
        note(
            "These are given as slices of a field profile, and count as one magnet each",
            slices[0].name,
        )
        lengths = [e.length for e in slices]
        means = {
            k: float(np.average([getattr(e, k) for e in slices], 0, lengths)) for k in STRENGTHS
        }
        for index in indices:
            groups[index] = [replace(elements[index], kind=kind[0], **means)]  # type: ignore[arg-type]
        uniform = _linear_map([groups[index][0] for index in indices])
        remainder = _linear_map(slices) @ np.linalg.inv(uniform)
        if not np.allclose(remainder, np.eye(5), rtol=0, atol=1e-12):
            name = f"{slices[0].name}.profile"
            groups[indices[-1]].append(as_element(name, "matrix", 0.0, remainder))
    starts = np.cumsum([0, *map(len, groups[:-1])]).tolist()
    return [element for group in groups for element in group], starts


def with_dipole_lenses_as_multipoles(elements: Sequence[Element]) -> list[Element]:
    """Make multipoles of the thin lenses between a dipole's slices, which are no magnets."""
    result: list[Element] = []
    for _, run in groupby(elements, lambda e: e.kind == "dipole" or 0 <= e.length <= THIN):
        parts = list(run)
        is_sliced = sum(e.kind == "dipole" and e.length > THIN for e in parts) >= _FEWEST_SLICES
        result += [
            replace(e, kind="multipole") if is_sliced and e.kind in ORDERS and not e.inside else e
            for e in parts
        ]
    return result


def _is_profile(integrated_strengths: Sequence[float]) -> bool:
    """Whether enough of the slices are more than stray fields, and those have one sign."""
    least = STRAY * max(map(abs, integrated_strengths))
    signs = [strength > 0 for strength in integrated_strengths if abs(strength) > least]
    return len(signs) >= _FEWEST_SLICES and len(set(signs)) == 1


def _linear_map(slices: Sequence[Element]) -> Array:
    from scipy.linalg import expm

    total = np.eye(5)
    for e in slices:
        rates = np.array([[0, 1, 0, 0], [-e.k1, 0, e.k1s, 0], [0, 0, 0, 1], [e.k1s, 0, e.k1, 0]])
        total = expm(np.pad(rates, (0, 1)) * e.length) @ total
    return tilted(total, slices[0].tilt)
