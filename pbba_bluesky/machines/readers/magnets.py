"""From a file's elements to magnets: slices are joined, and each is typed by its main field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..lattice import FIELDS, ORDERS, Element

THIN = 1e-8  # thin magnets get this length, so that every strength is per metre
STRENGTHS = tuple(FIELDS.values())
_REFERENCE_RADIUS = 0.01  # metres; a magnet's fields are compared this far from its axis
STRAY = 0.03  # of the lattice's usual magnet; a field below it is taken for an error or cross-talk
_SKEW_COIL = 10  # a sextupole's skew coil may be this much stronger than it, so near the axis
_SHORTEST_MAGNET = 0.02  # metres; a shorter element is a lens, and its type says little
_LONGEST_INSERT = 1e-4  # metres, of an element that a file puts between a magnet's halves
_LEAST_ANGLE = 1e-6  # radians; some programs need such an angle in a bend that does not bend
_STRAIGHT = (*ORDERS, "multipole")


def magnet(name: str, declared: str, length: float, **values: float) -> Element:
    """Return a magnet of the declared kind. Its strengths are integrated ones if it is thin."""
    if length == 0:
        length, values = THIN, values | {k: values[k] / THIN for k in STRENGTHS if k in values}
    kind = "dipole" if values.get("angle") else declared
    return Element(name, kind, length, **values)  # type: ignore[arg-type]


def passive(name: str, length: float) -> Element:
    return Element(name, "drift" if length else "marker", length)


def without_skew_tilt(element: Element) -> Element:
    """Describe a quadrupole that is tilted by about 45° by its skew gradient, powered or not."""
    cos, sin = math.cos(2 * element.tilt), math.sin(2 * element.tilt)
    if element.kind not in ("quadrupole", "skew_quadrupole", "multipole"):
        return element
    if abs(sin) < abs(cos) or element.k2 or element.k3:
        return element
    cos = round(cos, 12)
    k1, k1s = element.k1 * cos + element.k1s * sin, element.k1s * cos - element.k1 * sin
    kind = "quadrupole" if abs(k1) > abs(k1s) else "skew_quadrupole"
    return replace(element, kind=kind, tilt=0.0, k1=k1, k1s=k1s)


def with_straight_bends_as_magnets(elements: Sequence[Element]) -> list[Element]:
    """Make a multipole of each dipole that does not bend, unless it touches one that does."""
    result = list(elements)
    thick = [index for index, e in enumerate(elements) if e.kind == "dipole" or not is_insert(e)]
    for is_dipole, run in groupby(thick, lambda index: elements[index].kind == "dipole"):
        dipoles = {index: elements[index] for index in run}
        if is_dipole and all(abs(e.angle) <= _LEAST_ANGLE for e in dipoles.values()):
            for index in filter(lambda index: _is_powered(elements[index]), dipoles):
                result[index] = replace(elements[index], kind="multipole", angle=0.0)
    return result


def by_main_field(elements: Sequence[Element]) -> list[Element]:
    """Give each straight magnet the kind of its strongest field that is more than a stray one."""
    straight = [element for element in elements if element.kind in _STRAIGHT]
    usual = {kind: _usual_strength(straight, kind) for kind in ORDERS}
    usual["skew_quadrupole"] = usual["quadrupole"]
    return [
        replace(element, kind=_main_field(element, usual))
        if element.kind in _STRAIGHT and not element.inside
        else element
        for element in elements
    ]


def _usual_strength(elements: Sequence[Element], kind: str) -> float:
    """Return the median integrated strength, weighted by itself so that stray fields are lost."""
    sizes = np.sort([0.0, *(abs(e.strength(kind)) * e.length for e in elements)])
    return float(sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2).clip(max=len(sizes) - 1)])


def fields_by_size(element: Element) -> list[str]:
    """Return the kinds of field that a straight magnet has, the strongest first."""
    fields = {
        kind: abs(element.strength(kind)) * _REFERENCE_RADIUS**order / math.factorial(order)
        for kind, order in ORDERS.items()
        if element.kind in _STRAIGHT and element.strength(kind)
    }
    if "skew_quadrupole" in fields and (element.k2 or element.k3):
        fields["skew_quadrupole"] /= _SKEW_COIL
    return sorted(fields, key=lambda kind: -fields[kind])


def _main_field(element: Element, usual: dict[str, float]) -> str:
    by_size = fields_by_size(element)
    if not by_size:
        return element.kind
    is_thick = element.length >= _SHORTEST_MAGNET
    for kind in by_size:
        is_stray = abs(element.strength(kind)) * element.length < STRAY * usual[kind]
        if not is_stray or (is_thick and kind == element.kind):
            return kind
    if by_size[0] == "skew_quadrupole" and element.kind not in ("sextupole", "octupole"):
        return "skew_quadrupole"  # these correct the coupling, and are weak by design
    if element.kind in ORDERS and (is_thick or element.kind != "quadrupole"):
        return element.kind
    return by_size[0] if is_thick else "multipole"


def is_marker(element: Element) -> bool:
    return element.length == 0 and not element.matrix


def is_insert(element: Element) -> bool:
    """Whether an element is thin enough to stand for a coil or a BPM in a magnet's middle."""
    return 0 <= element.length <= _LONGEST_INSERT and not (element.matrix or element.angle)


def joined(
    elements: Sequence[Element], may_be_inside: Callable[[Element], bool]
) -> tuple[list[Element], list[int]]:
    """Join equal magnets that have only such elements between them as may be inside the whole.

    Also return, for each element given, the index of what it has become.
    """
    result: list[Element] = []
    places: list[int] = []
    last = -1  # the last element that cannot be inside another
    for element in elements:
        if last >= 0 and _are_slices(result[last], element, result[last + 1 :]):
            result[last:] = _whole(result[last], element, result[last + 1 :])
            places.append(last)
            continue
        last = last if may_be_inside(element) else len(result)
        places.append(len(result))
        result.append(element)
    return result, places


def _are_slices(first: Element, second: Element, between: Sequence[Element]) -> bool:
    same = all(getattr(first, key) == getattr(second, key) for key in ("kind", "tilt", *STRENGTHS))
    if not same or not (first.kind in ORDERS or (first.kind == "multipole" and _is_powered(first))):
        return False
    # A field between the slices is spread over the whole, which a gradient must hardly notice.
    gradient = sum(math.hypot(thin.k1, thin.k1s) * thin.length for thin in between)
    upright = all(thin.tilt == first.tilt for thin in between if _is_powered(thin))
    return upright and gradient <= STRAY * abs(first.k1) * first.length + 1e-3


def _is_powered(element: Element) -> bool:
    return any(getattr(element, key) for key in STRENGTHS)


def _whole(first: Element, second: Element, between: Sequence[Element]) -> list[Element]:
    """The fields of the elements between become those of coils in the magnet."""
    parts = [first, second, *between]
    length = sum(part.length for part in parts)
    if any(part.length for part in between):
        fields = {k: sum(getattr(p, k) * p.length for p in parts) / length for k in STRENGTHS}
        first = replace(first, **fields)  # type: ignore[arg-type]
    inside = (
        Element(p.name, "marker" if p.kind == "drift" else p.kind, inside=True) for p in between
    )
    return [replace(first, length=length), *inside]
