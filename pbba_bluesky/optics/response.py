"""The design's response matrices: the paper's C and A·k."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import PLANES, Array, padded
from pbba_bluesky.machines.description import Machine

from .linear import FOCUS, modulated_optics, optics_of
from .maps import gradients_of
from .movers import carried_response

ORBIT_ROWS, TUNE_ROWS, ENERGY_ROW = slice(-3), slice(-3, -1), -1  # of `limit_response`


def knob_response(machine: Machine, observers: Sequence[str]) -> Array:
    """Orbit in the named elements per kick of each knob; for correctors and movers, in m/rad."""
    return _knob_response(machine, tuple(observers))


@lru_cache(maxsize=3)
def _knob_response(machine: Machine, observers: tuple[str, ...]) -> Array:
    lattice, optics = machine.lattice, optics_of(machine)
    result = carried_response(machine, lattice.sites(observers))
    for plane, names in enumerate(machine.knobs):
        sites = lattice.sites(observers), lattice.sites(names)
        result[plane, :, : len(names)] += optics.between(*sites, plane, plane)
    result.flags.writeable = False
    return result


def corrector_response(machine: Machine, observers: Sequence[str]) -> Array:
    """The same at a fixed RF frequency: the RF's column is zero."""
    return np.asarray(knob_response(machine, observers) * ~machine.is_rf[:, None])


def energy_response(machine: Machine) -> Array:
    """The relative change of energy per kick of each horizontal knob."""
    response = optics_of(machine).energy_per_kick[0, knob_sites(machine)[0]]
    return np.asarray(response * (np.arange(len(response)) < len(machine.knobs[0])))


def at_constant_energy(machine: Machine, kicks: Array) -> Array:
    """Return these horizontal kicks, with the RF set to take their energy change back."""
    response, is_rf = energy_response(machine), machine.is_rf[0]
    result = kicks.copy()
    result[is_rf] = -response[~is_rf] @ kicks[~is_rf] / response[is_rf]
    return result


def allowed_correctors(machine: Machine, only: Sequence[str] = ()) -> Array:
    """A mask of the knobs, never the RF. `NAME:x` allows one plane of a corrector with both."""
    wanted = set(only)
    planes = [
        [not only or name in wanted or f"{name}:{plane}" in wanted for name in names]
        for plane, names in zip(PLANES, machine.knobs)
    ]
    return np.asarray((padded(planes) > 0) & ~machine.is_rf)


def knob_sites(machine: Machine) -> Array:
    """The element of each knob."""
    return padded([machine.lattice.sites(names) for names in machine.knobs]).astype(int)


def ios_response(machine: Machine, shares: Mapping[str, float], sides: Sequence[int]) -> Array:
    """The induced orbit shift per feed-down in each magnet of one group.

    A change ΔK of a magnet of order n kicks by Δx′ − iΔy′ = −ΔK·L·zⁿ/n!, where z = x + iy is the
    beam's mean distance from the centre before the change. With A from the *modulated* optics
    that is exact in ΔK; with the nominal A the iteration can diverge. For a skew or tilted
    magnet, multiply z by its direction (see `Machine.integrated`).
    """
    lattice = machine.lattice
    order = machine.order(next(iter(shares)))
    kicks = machine.integrated(shares)[0] * list(shares.values())
    total = sum(
        modulated_optics(machine, {name: side * share for name, share in shares.items()}).response(
            lattice.sites(machine.bpms), lattice.sites(shares)
        )
        for side in sides
    )
    return -FOCUS[..., None] * total * machine.reads[..., None] * kicks / math.factorial(order)


def ios_singular_values(
    machine: Machine, shares: Mapping[str, float], sides: Sequence[int]
) -> Array:
    """Those of the paper's R = −A·k·C, for each plane; a group of N magnets has N modes."""
    triangle = np.linalg.qr(ios_response(machine, shares, sides), mode="r")
    return np.linalg.svd(triangle @ corrector_response(machine, list(shares)), compute_uv=False)


def steering_tunes(machine: Machine) -> Array:
    """Tune shift per horizontal kick: (2, Kx).

    It has two terms. The orbit in the sextupoles focuses. And at a fixed RF frequency a kick
    changes the energy, which moves the tunes by the natural chromaticity.
    """
    lattice, optics = machine.lattice, optics_of(machine)
    lengths, kickers = lattice.column("length"), lattice.sites(machine.knobs[0])
    sites = np.flatnonzero(lattice.column("k2"))
    rates = machine.is_ring * FOCUS * optics.beta / (4 * np.pi)
    orbit = optics.response(sites, kickers)[0]
    chromaticity = -rates @ (gradients_of(lattice).real * lengths)
    by_orbit = rates[:, sites] * (lattice.column("k2") * lengths)[sites] @ orbit
    return np.asarray(by_orbit + np.outer(chromaticity, optics.energy_per_kick[0, kickers]))


@lru_cache(maxsize=4)
def limit_response(machine: Machine) -> Array:
    """What each knob's kick does to all that has a limit, over that limit: (2M + 3, 2, K).

    The rows are the orbit at the BPMs in x and in y, the two tunes, and the energy.
    """
    limits, count, orbit = (
        machine.limits,
        len(machine.bpms),
        knob_response(machine, machine.bpms),
    )
    result = np.zeros((2 * count + 3, 2, orbit.shape[2]))
    for plane in range(2):
        result[plane * count :][:count, plane] = orbit[plane] / (limits.max_orbit_change_mm * 1e-3)
    kickers = machine.lattice.sites(machine.knobs[0])
    result[TUNE_ROWS, 0, : len(kickers)] = steering_tunes(machine) / limits.max_tune_shift
    result[ENERGY_ROW, 0] = energy_response(machine) / limits.max_energy_change
    return result


def interpolated(machine: Machine, orbit: Array) -> Array:
    """Return an orbit with its NaN filled in, by the smallest kicks that explain the other BPMs.

    A plane without any reading stays NaN.
    """
    result = orbit.reshape(2, -1).copy()
    for plane, values in enumerate(result):
        if (seen := np.isfinite(values)).any() and not seen.all():
            values[~seen] = _interpolation(machine, plane, seen.tobytes()) @ values[seen]
    return result.reshape(orbit.shape)


@lru_cache(maxsize=8)
def _interpolation(machine: Machine, plane: int, mask: bytes) -> Array:
    response, seen = corrector_response(machine, machine.bpms)[plane], np.frombuffer(mask, bool)
    return np.asarray(response[~seen] @ np.linalg.pinv(response[seen], 1e-2))
