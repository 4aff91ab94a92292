"""Magnet movers in the lattice: what each one carries, and how it kicks.

A quadrupole that is shifted by d kicks the beam as a corrector inside it would, by K₁·L·d in x and
by the negative of that in y. So a mover is a steering knob, and that kick is the knob's unit.
"""

import math
import re

from pbba_bluesky.exceptions import nearest

from .lattice import Element, Lattice
from .tables import Row

_LEAST_UPRIGHT = 0.9  # of a gradient; a magnet that is rolled further kicks in the other plane


def kick_per_shift(element: Element, plane: int) -> float:
    """Return the kick in rad that an element gives in a plane, per metre that it is shifted."""
    return (1 - 2 * plane) * element.k1 * element.length * math.cos(2 * element.tilt)


def carried_elements(row: Row, name: str, lattice: Lattice) -> tuple[str, ...]:
    """Check that a mover's row is of a quadrupole, and return the names in its cell `carries`."""
    magnet = lattice.host(name)
    if not abs(kick_per_shift(magnet, 0)) > _LEAST_UPRIGHT * abs(magnet.k1 * magnet.length):
        raise row.error(
            f"{name} is no upright quadrupole, so its mover does not steer. Put the mover on the "
            "row of the quadrupole, and list what moves with that under carries."
        )
    carried: list[str] = []
    for pattern in re.findall(r"[^\s,;]+", row.text("carries")):
        if not (matches := lattice.matching(pattern)):
            raise row.error(
                f"{name} carries {pattern}, which is not in the lattice."
                + nearest(pattern, lattice.index)
            )
        carried += matches
    hosts = {magnet.name, *(lattice.host(other).name for other in carried)}
    for element in lattice.elements:
        is_bpm = element.kind in ("bpm", "hmonitor", "vmonitor")
        if is_bpm and element.name not in carried and lattice.host(element.name).name in hosts:
            raise row.error(
                f"{element.name} sits inside a magnet on this mover. List it under carries, "
                "or, if it stays where it is, put it beside the magnet in the lattice."
            )
    return tuple(dict.fromkeys(carried))
