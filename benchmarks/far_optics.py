"""Aligning a ring whose tunes are far from those of the lattice that the run is given.

The parallel offsets are judged, since across a resonance no orbit correction by the design's
response converges, and the corrected ones then have no true value.
"""

from dataclasses import replace

import numpy as np

from pbba_bluesky import MachineError, open_session
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.planning.design import PARALLEL
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import true_offsets

SEED = 100
# SPEAR3's tunes are 14.13 / 6.22. The last two changes cross a half-integer and an integer.
TUNE_CHANGES = ((0.25, -0.1), (0.25, 0.45), (-0.36, 0.15))


def outcome(change: tuple[float, float]) -> str:
    """Detune the simulated ring with its quadrupoles, align it, and say how that went."""
    session = open_session("spear3", seed=SEED, model="linear", catalog=False, progress=False)
    simulation = session.simulation
    simulation.beam.retune(-np.array(change))
    x, y = simulation.tunes()
    heading = f"tunes changed by {change}, to {x:.2f} / {y:.2f}"
    try:
        session.RE(align(session.rig))
    except MachineError as error:
        return f"{heading}: {error}"
    result = session.result()
    ok = [row.ok for row in result.rows]
    if not any(ok):
        return f"{heading}: {result}"
    rows = [row for row in result.rows if row.ok]
    truth = true_offsets(simulation, replace(result, definition=PARALLEL))
    miss = np.transpose([row.parallel for row in rows]) - truth[:, ok]
    pulls = miss / np.transpose([row.error for row in rows])
    return f"{heading}: {result} Miss {rms(miss) / MICRO} µm, pull {rms(pulls)}"


if __name__ == "__main__":
    np.set_printoptions(precision=1)
    for change in TUNE_CHANGES:
        print(outcome(change), flush=True)
