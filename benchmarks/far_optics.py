"""Aligning a ring whose tunes are far from those of the lattice that the run is given.

The parallel offsets are judged, since across a resonance no orbit correction by the design's
response converges, and the corrected ones then have no true value.
"""

from dataclasses import replace

import numpy as np
from common import clock_time

from pbba_bluesky import MachineError, load_machine, open_session
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.planning.design import PARALLEL
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import true_offsets

SEED = 100
# SPEAR3's tunes are 14.13 / 6.22. The second change crosses a half-integer, and the third an
# integer. The last two end close to a half-integer.
TUNE_CHANGES = ((0.25, -0.1), (0.25, 0.45), (-0.36, 0.15), (0.36, -0.25), (-0.36, 0.25))


def outcome(change: tuple[float, float], measures_tunes: bool = False) -> str:
    """Detune the simulated ring with its quadrupoles, align it, and say how that went."""
    machine = load_machine("spear3")
    if measures_tunes:
        machine = replace(machine, beam=replace(machine.beam, tune_pvs=("TUNE:X", "TUNE:Y")))
    session = open_session(machine, seed=SEED, model="linear", catalog=False, progress=False)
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
    figures = f"Miss {rms(miss) / MICRO} µm, pull {rms(pulls)}"
    return f"{heading}: {result} {figures}; {clock_time(session):.0f} s on the clock"


if __name__ == "__main__":
    np.set_printoptions(precision=1)
    for change in TUNE_CHANGES:
        print(outcome(change), flush=True)
    print("With tune_pvs,", outcome(TUNE_CHANGES[-1], measures_tunes=True))
