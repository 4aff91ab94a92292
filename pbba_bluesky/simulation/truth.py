"""What only a simulation can know: the true offsets, and how near a result comes to them."""

from collections.abc import Callable, Sequence

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.core.response import corrector_response
from pbba_bluesky.core.result import Result

from .accelerator import VirtualAccelerator


def distance_from_centres(
    accelerator: VirtualAccelerator, magnets: Sequence[str], orbit: Array | None
) -> Array:
    """Beam minus centre in each magnet; NaN without an orbit."""
    sites = accelerator.machine.lattice.sites(magnets)
    shifts = accelerator.beam.imperfections.shifts[:, sites]
    return np.full(shifts.shape, np.nan) if orbit is None else orbit[:, sites] - shifts


def true_offsets(accelerator: VirtualAccelerator, result: Result) -> Array:
    """What each of the result's rows should say, by the result's own definition of an offset.

    The accelerator must be as it was when the run began.
    """
    machine = accelerator.machine
    magnets = [row.magnet for row in result.rows]
    bpms = [machine.bpms.index(row.bpm) for row in result.rows]
    orbit = accelerator.orbit()
    if result.centred:
        chosen = result.centred
        orbit = _steered(accelerator, chosen, lambda o: distance_from_centres(accelerator, chosen, o))
    if orbit is None:
        return np.full((2, len(bpms)), np.nan)
    gains = accelerator.beam.imperfections.bpm_gains[:, bpms]
    distance = distance_from_centres(accelerator, magnets, orbit)
    return accelerator.readings(orbit)[:, bpms] - gains * distance


def miss(accelerator: VirtualAccelerator, result: Result) -> Array:
    """For each `ok` row, how far the beam is from the centre when it is put on the offset.

    For offsets on the orbit through all centres, the orbit is corrected onto all of them.
    """
    ok = np.array([row.ok for row in result.rows])
    rows = [row for row in result.rows if row.ok]
    found = np.array([row.offset for row in rows]).reshape(-1, 2).T
    if result.design.reference != "centres" or not rows:
        return found - true_offsets(accelerator, result)[:, ok]
    bpms = [accelerator.machine.bpms.index(row.bpm) for row in rows]
    gains = accelerator.beam.imperfections.bpm_gains[:, bpms]
    orbit = _steered(
        accelerator,
        [row.bpm for row in rows],
        lambda orbit: (accelerator.readings(orbit)[:, bpms] - found) / gains,
    )
    return distance_from_centres(accelerator, [row.magnet for row in rows], orbit)


def _steered(
    accelerator: VirtualAccelerator, places: Sequence[str], error_of: Callable[[Array], Array]
) -> Array | None:
    """The orbit that the smallest kicks give when they make `error_of` vanish."""
    gains = accelerator.beam.imperfections.corrector_gains
    inverse = np.linalg.pinv(corrector_response(accelerator.machine, places) * gains[:, None])
    strengths, kicks = accelerator.state()
    for _ in range(60):
        orbit = accelerator.beam.orbit(strengths, kicks)
        if orbit is None or np.abs(error := error_of(orbit)).max() < 1e-9:
            return orbit
        kicks = kicks - 0.7 * apply(inverse, error)
    return None
