"""What a mover does to the beam's positions, beyond the kick of its own quadrupole.

Every position in this package is taken from the element in which it is seen: a BPM reads the beam
from its own body, and a magnet kicks by the beam's distance from its own centre. So a mover that
shifts an element by d lowers the position in that element by d. Other quadrupoles that it carries
add their kicks. With these two terms, a mover is a corrector to all code that steers or fits.
"""

from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.movers import kick_per_shift

from .linear import optics_of


@lru_cache(maxsize=4)
def shifts_per_kick(machine: Machine) -> Array:
    """Return how far each knob shifts each element, in m/rad: (2, elements, knobs).

    On a machine without movers it is a view of one zero, which takes no memory.
    """
    lattice = machine.lattice
    shape = 2, len(lattice), machine.is_mover.shape[1]
    if not machine.is_mover.any():
        return np.broadcast_to(0.0, shape)
    shifts = np.zeros(shape)
    for plane, knob in np.argwhere(machine.is_mover):
        channel = machine.knob_channels[plane][knob]
        sites = lattice.sites([channel.element, *channel.carries])
        shifts[plane, sites, knob] = 1 / machine.kick_per_unit[plane, knob]
    return shifts


def carry_no_bpm(machine: Machine) -> Array:
    """Return a mask of the knobs that are movers and leave every BPM where it is.

    Each move of such a mover changes an offset, so no orbit correction onto the offsets can use it.
    """
    at_bpms = shifts_per_kick(machine)[:, machine.lattice.sites(machine.bpms)]
    return np.asarray(machine.is_mover & ~at_bpms.any(axis=1))


def carried_response(machine: Machine, observers: Array) -> Array:
    """Return what the movers add to their response as correctors: (2, observers, knobs).

    `observers` index the lattice. Past its end they are slope moments, which no shift changes.
    """
    lattice, shifts = machine.lattice, shifts_per_kick(machine)
    response = np.zeros((2, len(observers), shifts.shape[2]))
    if not machine.is_mover.any():
        return response
    is_position = observers < len(lattice)
    response[:, is_position] = -shifts[:, observers[is_position]]
    for plane, names in enumerate(machine.knobs):
        focusing = np.array([kick_per_shift(element, plane) for element in lattice.elements])
        kicks = focusing[:, None] * shifts[plane]
        kicks[lattice.sites(names), np.arange(len(names))] = 0  # the knob's own kick
        if (sites := np.flatnonzero(kicks.any(axis=1))).size:
            response[plane] += (
                optics_of(machine).between(observers, sites, plane, plane) @ kicks[sites]
            )
    return response
