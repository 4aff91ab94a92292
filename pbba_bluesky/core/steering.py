"""Kicks that move the beam at chosen magnets, by truncated SVD."""

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine

from .optics import FOCUS, optics_of
from .response import Response

# A magnet cannot be steered if moving the beam by 100 µm in it alone takes more than 1 mrad.
MAX_KICK_PER_METRE = 10.0
_KICK_PER_TUNE = 0.1  # a tune shift of 0.01 is as unwelcome as a kick of 1 mrad


def steering_matrix(
    response: Response,
    magnets: Array,
    correctors: Array,
    modes: int | None = None,
    as_seen_by: Array | None = None,
    tune_rates: Array | None = None,
) -> Array:
    """Kicks per displacement at the masked magnets, using the masked correctors: (2, K, N).

    The kicks and the orbit at all BPMs are kept small, so that steering a few magnets does not
    send a wave through the rest of the machine; so is the tune shift, given `feed_down_tunes`.
    With `as_seen_by`, the response of the magnets' own BPMs, they are instead the kicks that an
    orbit correction on those BPMs would choose.
    """
    result = np.zeros(response.at_magnets.transpose(0, 2, 1).shape)
    for plane, usable in enumerate(correctors):
        if not (usable.any() and magnets.any()):
            continue
        knobs = np.eye(len(usable))[:, usable]
        if response.knobs is not None:
            basis, sizes, _ = np.linalg.svd(response.knobs[plane] * usable[:, None], False)
            knobs = basis[:, sizes > 1e-9 * sizes[0]]
        if as_seen_by is not None:
            knobs = knobs @ np.linalg.qr((as_seen_by[plane][magnets] @ knobs).T)[0]
        else:
            orbit = response.at_bpms[plane] @ knobs
            cost = np.eye(knobs.shape[1]) + 10 * orbit.T @ orbit / np.square(orbit).max()
            if tune_rates is not None and plane == 0:
                tunes = _KICK_PER_TUNE * tune_rates @ knobs[: tune_rates.shape[1]]
                cost += tunes.T @ tunes
            knobs = knobs @ np.linalg.inv(np.linalg.cholesky(cost)).T
        left, values, right = np.linalg.svd(response.at_magnets[plane][magnets] @ knobs, False)
        kicks = knobs @ right.T
        keep = 3 * MAX_KICK_PER_METRE * values > np.linalg.norm(kicks, axis=0)
        keep[modes or len(keep) :] = False
        result[plane][:, magnets] = kicks[:, keep] / values[keep] @ left[:, keep].T
    return result


def feed_down_tunes(machine: Machine) -> Array:
    """Tune shift per horizontal kick setting, through the orbit in the sextupoles: (2, Kx)."""
    lattice, optics = machine.lattice, optics_of(machine)
    sites = np.flatnonzero(lattice.column("k2"))
    strength = (lattice.column("k2") * lattice.column("length"))[sites]
    orbit = optics.response(sites, lattice.sites(machine.correctors[0]))[0]
    return machine.is_ring * FOCUS * optics.beta[:, sites] * strength @ orbit / (4 * np.pi)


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
