"""Test bumps for sextupoles and higher multipoles.

Their induced shift goes as zⁿ, which vanishes into noise near the centre. With the beam moved
by +b and by −b, the combination (z + b)ⁿ − (−1)ⁿ(z − b)ⁿ ≈ 2n·bⁿ⁻¹·z is linear in the offset,
and the large term bⁿ drops out.
"""

import math
from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine

from .design import Design
from .modulation import balance_signs, disturbance
from .optics import FOCUS, optics_of
from .response import Response, allowed_correctors, model_response
from .steering import feed_down_tunes, steering_matrix

# Bump number → (axis, sign). Number 0 is no bump.
BUMPS = {1: (0, 1), 2: (0, -1), 3: (1, 1), 4: (1, -1)}
# Larger bumps give more signal, but errors that grow with their square.
_BUMPS = {2: 0.5e-3, 3: 1.2e-3}
_MAX_BETA_BEAT = 0.1


def wanted_bump(machine: Machine, order: int) -> float:
    return min(_BUMPS[order], machine.limits.max_orbit_change_mm * 1e-3 / 2.5)


def displacement(design: Design, bump: int) -> Array:
    """Where a bump puts the beam, from each magnet's centre."""
    result = np.zeros((2, len(design.members)))
    if bump:
        axis, sign = BUMPS[bump]
        result[axis] = [sign * member.bump for member in design.members]
    return result


def with_bumps(machine: Machine, design: Design) -> Design:
    """Give the bumps signs that cancel their effect on the optics, and a size within limits."""
    lattice, optics = machine.lattice, optics_of(machine)
    response = model_response(machine, design)
    sextupoles = [element.name for element in lattice.elements if element.k2]
    strength = np.array([lattice[name].k2 * lattice[name].length for name in sextupoles])
    count = len(machine.correctors[0])
    orbit = optics.response(lattice.sites(sextupoles), lattice.sites(machine.correctors[0]))[0]
    w = optics.floquet[:, lattice.sites(sextupoles)]
    beating = w**2 * strength @ orbit / np.sin(2 * np.pi * optics.tunes[:, None]) / 2
    bumps = np.zeros(len(design.members))
    for group in design.groups:
        members = design.in_stage([group])
        steering = _steering(machine, design, response, group)[..., members]
        effects = disturbance(machine, sextupoles) * strength @ orbit if sextupoles else orbit
        signs = (-1.0) ** np.arange(members.sum())
        signs = balance_signs(effects @ steering[0, :count], signs, signs != 0)
        kicks = steering @ signs
        modulated = np.array(
            [abs(lattice[name].k2) * lattice[name].length for name in design.magnets]
        )
        shares = np.array([member.share for member in design.members])
        rates = optics.beta[:, lattice.sites(design.magnets)] * modulated * shares / (4 * np.pi)
        tune = np.abs(feed_down_tunes(machine) @ kicks[0, :count])
        tune += machine.is_ring * np.abs(rates[:, members]).sum(axis=1)
        loads = (
            1 / wanted_bump(machine, design.order),
            np.abs(apply(response.at_bpms, kicks)).max()
            / (0.6e-3 * machine.limits.max_orbit_change_mm),
            tune.max() / (0.8 * machine.limits.max_tune_shift),
            machine.is_ring * np.abs(beating @ kicks[0, :count]).max() / _MAX_BETA_BEAT,
        )
        bumps[members] = signs / max(loads)
    return replace(
        design, members=tuple(replace(m, bump=float(b)) for m, b in zip(design.members, bumps))
    )


def crosstalk(machine: Machine, design: Design, response: Response) -> Array:
    """What the bumps leave in the combined shift of perfectly centred magnets.

    A bump passes through other sextupoles, which then focus and couple. That makes the bⁿ term
    differ between +b and −b, and would pass for an offset.
    """
    lattice, optics = machine.lattice, optics_of(machine)
    nominal = np.array([lattice.column(k) * lattice.column("length") for k in ("k2", "k3")])
    magnets, bpms = lattice.sites(design.magnets), lattice.sites(machine.bpms)

    def orbit_with(strengths: Array, kicks: Array, orbit: Array) -> Array:
        z = orbit[0] + 1j * orbit[1]
        field = sum(k * z**n / math.factorial(n) for n, k in enumerate(strengths, 2))
        spread = -FOCUS * np.array([field.real, field.imag])
        for plane, names in enumerate(machine.correctors):
            np.add.at(spread[plane], lattice.sites(names), kicks[plane, : len(names)])
        return optics.orbit(spread)

    result = np.zeros((len(design.groups), 2, 2, len(bpms)))
    for group in design.groups:
        steering = _steering(machine, design, response, group)
        shares = np.array([member.share * (member.group == group) for member in design.members])
        for bump, (axis, sign) in BUMPS.items():
            kicks, orbit = np.zeros(steering.shape[:2]), np.zeros((2, len(lattice)))
            for _ in range(30):
                kicks += apply(steering, displacement(design, bump) - orbit[:, magnets])
                orbit = orbit_with(nominal, kicks, orbit)
            shift = np.zeros_like(orbit) if design.both_sides else -orbit
            for side in design.sides:
                strengths, changed = nominal.copy(), orbit
                strengths[design.order - 2, magnets] *= 1 + side * shares
                for _ in range(30):
                    changed = orbit_with(strengths, kicks, changed)
                shift = shift + side * changed
            z = (orbit[0, magnets] + 1j * orbit[1, magnets]) ** design.order * (shares != 0)
            excess = shift[:, bpms] - apply(response.ios, np.array([z.real, z.imag]))
            result[group, axis] += excess * combination_sign(design.order, sign)
    return result


def combination_sign(order: int, bump_sign: int) -> int:
    """The weight of a bump's shift in the combination that cancels bⁿ."""
    return 1 if bump_sign > 0 else -((-1) ** order)


def _steering(machine: Machine, design: Design, response: Response, group: int) -> Array:
    allowed = allowed_correctors(machine, design.correctors)
    magnets, rates = design.in_stage([group]), feed_down_tunes(machine)
    return steering_matrix(response, magnets, allowed, design.modes, tune_rates=rates)
