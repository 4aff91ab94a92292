"""Kicks that move the beam at chosen magnets, by truncated SVD."""

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import (
    allowed_correctors,
    at_constant_energy,
    corrector_response,
    energy_response,
    knob_response,
    steering_tunes,
)
from pbba_bluesky.parallel import product, side_by_side

from .design import Design
from .grouping import prune

# A magnet cannot be steered if moving the beam by 100 µm in it alone takes more than 1 mrad.
MAX_KICK_PER_METRE = 10.0
_KICK_PER_TUNE = 0.1  # a tune shift of 0.01 is as unwelcome as a kick of 1 mrad
_MAX_SWING = 3.0  # rms orbit at any BPM, per rms distance of the beam from the centres
_MOST_KEPT = 10
# Where a limit binds, missing a target by 100 µm is as unwelcome as a further kick of 1 mrad, or
# as 300 µm of further orbit at a BPM.
_MISS_PER_KICK, _MISS_PER_ORBIT = 0.1, 1 / 3


class Steering:
    """The design's responses to the knobs, for the members of one run."""

    def __init__(self, machine: Machine, design: Design) -> None:
        index = {bpm: number for number, bpm in enumerate(machine.bpms)}
        first = np.array([index.get(member.bpm, 0) for member in design.members])
        other = np.array([index.get(m.other_bpm or m.bpm, 0) for m in design.members])
        self.bpm_of = np.where(machine.reads[:, first], first, other)  # planes by members
        self.own = (np.arange(2)[:, None], self.bpm_of)  # indexes arrays of planes by BPMs
        self._machine = machine
        self.at_bpms = knob_response(machine, machine.bpms)
        self.at_magnets = knob_response(machine, design.magnets)
        self.usable = allowed_correctors(machine, design.correctors)
        self.usable |= machine.is_rf & (energy_response(machine) != 0)
        self._paired = design.paired[:, None]
        self._tune_rates = steering_tunes(machine)
        self._kept: dict[tuple[object, ...], Array] = {}

    def tunes(self, kicks: Array) -> Array:
        """The shift that the model expects from the sextupoles and the energy change."""
        return np.asarray(self._tune_rates @ kicks[0, : self._tune_rates.shape[1]])

    def matrix(
        self, magnets: Array, correctors: Array, onto_bpms: bool = False, modes: int | None = None
    ) -> Array:
        """Kicks per displacement at the masked magnets, using the masked correctors: (2, K, N).

        The kicks, the tune shift and the orbit at all BPMs are kept small, so that steering a few
        magnets does not send a wave through the rest of the machine. With `onto_bpms` they are
        instead the kicks that an orbit correction on the magnets' own BPMs would choose. If
        the RF is among the knobs, it keeps the energy.
        """
        key = (magnets.tobytes(), correctors.tobytes(), onto_bpms, modes)
        if key not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = np.array(
                side_by_side(
                    lambda p: self._inverse(p, magnets, correctors[p], onto_bpms, modes), range(2)
                )
            )
        return self._kept[key]

    def _inverse(
        self, plane: int, magnets: Array, usable: Array, onto_bpms: bool, modes: int | None
    ) -> Array:
        result = np.zeros(self.at_magnets[plane].T.shape)
        is_rf = self._machine.is_rf[plane]
        knobs = np.eye(len(usable))[:, usable & ~is_rf]
        if not (knobs.size and magnets.any()):
            return result
        if (usable & is_rf).any():
            knobs = at_constant_energy(self._machine, knobs)
        if onto_bpms:
            at_own_bpms = self.at_bpms[plane, self.bpm_of[plane]]
            observed = np.where(self._paired, at_own_bpms, self.at_magnets[plane])[magnets]
            knobs = knobs @ np.linalg.qr((observed @ knobs).T)[0]
        else:
            orbit = self.at_bpms[plane] @ knobs
            cost = np.eye(knobs.shape[1]) + 10 * orbit.T @ orbit / np.square(orbit).max()
            if plane == 0:
                tunes = _KICK_PER_TUNE * self.tunes(knobs[None])
                cost += tunes.T @ tunes
            knobs = knobs @ np.linalg.inv(np.linalg.cholesky(cost)).T
        left, values, right = np.linalg.svd(self.at_magnets[plane][magnets] @ knobs, False)
        kicks = knobs @ right.T
        keep = 3 * MAX_KICK_PER_METRE * values > np.linalg.norm(kicks, axis=0)
        keep[modes or len(keep) :] = False
        result[:, magnets] = kicks[:, keep] / values[keep] @ left[:, keep].T
        return result


def unsteerable(
    machine: Machine, names: Sequence[str], correctors: tuple[str, ...], paired: Collection[str]
) -> dict[str, str]:
    """Those that the correctors cannot steer independently of the rest, with the reason."""
    response = _steering_response(machine, names, correctors)
    priority = np.array([1 + (name not in paired) for name in names])
    return {
        names[index]: "no corrector steers the beam there"
        if twin is None
        else f"cannot be steered independently of {names[twin]}"
        for index, twin in prune(response.swapaxes(1, 2), MAX_KICK_PER_METRE, priority)[0].items()
    }


@lru_cache(maxsize=8)
def steerable_together(
    machine: Machine, names: tuple[str, ...], correctors: tuple[str, ...]
) -> bool:
    """Whether one orbit can pass through all their centres without swinging out elsewhere."""
    if not 0 < len(names) <= min(map(len, machine.correctors)):
        return False
    if unsteerable(machine, names, correctors, names):
        return False
    inverse = side_by_side(np.linalg.pinv, _steering_response(machine, names, correctors))
    orbit = product(corrector_response(machine, machine.bpms), np.array(inverse))
    return bool(np.linalg.norm(orbit, axis=2).max() < _MAX_SWING)


def _steering_response(
    machine: Machine, names: Sequence[str], correctors: tuple[str, ...]
) -> Array:
    """Return the response of the named magnets to the allowed correctors."""
    places = {name: place for place, name in enumerate(machine.magnets)}
    response = knob_response(machine, list(places))[:, [places[name] for name in names]]
    return np.asarray(response * allowed_correctors(machine, correctors)[:, None])


def nearest_within(
    kicks: Array, at_magnets: Array, at_bpms: Array, rows: Array, low: Array, high: Array
) -> Array:
    """Return the kicks with `low` ≤ `rows`·kicks ≤ `high` that move the beam least from `kicks`.

    Spare correctors are used first, and what they cannot do is spread over all magnets. This is
    Lawson and Hanson's least-distance problem, on the bounds that turn out to matter.
    """
    rows, bounds = np.vstack([rows, -rows]), np.concatenate([high, -low])
    sizes = np.linalg.norm(rows, axis=1)
    rows, bounds = rows[sizes > 0] / sizes[sizes > 0, None], bounds[sizes > 0] / sizes[sizes > 0]
    result, binding, factor = kicks, np.zeros(len(rows), bool), None
    while (past := (rows @ result > bounds + 1e-12) & ~binding).any():
        if factor is None:
            cost = at_magnets.T @ at_magnets + _MISS_PER_KICK**2 * np.eye(len(kicks))
            factor = np.linalg.cholesky(cost + _MISS_PER_ORBIT**2 * at_bpms.T @ at_bpms)
        binding |= past
        normals = solve_triangular(factor, rows[binding].T, lower=True)
        excess = (rows[binding] @ kicks - bounds[binding]) / np.linalg.norm(normals, axis=0)
        system = np.vstack([-normals / np.linalg.norm(normals, axis=0), excess / excess.max()])
        target = np.eye(len(system))[-1]
        left = system @ nnls(system, target, maxiter=30 * system.shape[1])[0] - target
        step = -left[:-1] / min(left[-1], -1e-12) * excess.max()
        result = kicks + solve_triangular(factor, step, lower=True, trans="T")
    return result


def best_correctors(at_magnets: Array, count: int) -> list[Array]:
    """For each plane, the indices of `count` correctors that steer the magnets independently."""
    chosen = []
    for matrix in at_magnets:
        # Greedy D-optimal choice: each pick adds the most to the volume that the set can reach.
        reach = np.eye(len(matrix)) * 1e-6 * np.square(matrix).mean()
        picks: list[int] = []
        for _ in range(min(count, int(matrix.any(axis=0).sum()))):
            merit = (matrix * np.linalg.solve(reach, matrix)).sum(axis=0)
            merit[picks] = -1
            picks.append(int(merit.argmax()))
            reach += np.outer(matrix[:, picks[-1]], matrix[:, picks[-1]])
        chosen.append(np.sort(picks))
    return chosen
