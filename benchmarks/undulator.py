"""The built-in undulator line: by the default method with its movers, and by the energy scan."""

from contextlib import suppress
from functools import partial

import numpy as np
from common import dry, over_seeds, seeds_and_workers, summarise

from pbba_bluesky import Errors, MachineError
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import distance_from_line
from pbba_bluesky.studies import score_last_run

ERRORS = Errors(
    magnet_shift=50e-6,
    bpm_offset=100e-6,
    bpm_gain=0.03,
    bpm_noise=1e-6,
    launch_jitter=5e-6,
    mover_backlash=2e-6,
)
CASES = {"the stated errors": {"errors": ERRORS}, "rough": {"conditions": "rough"}}


def by_modulation(seed: int) -> dict[str, float]:
    session = dry("undulator", seed=seed)
    session.RE(align(session.rig))
    return score_last_run(session)


def by_energy(case: str, seed: int) -> tuple[dict[str, float], list[float]]:
    """Return the offsets' score, and the true distances from a line, with the rounds."""
    session = dry("undulator", seed=seed, **CASES[case])
    before = rms(distance_from_line(session.simulation)) / MICRO
    with suppress(MachineError):  # the score counts it, and gives its cause
        session.RE(align(session.rig, method="energy", keep_orbit=True))
    after = rms(distance_from_line(session.simulation)) / MICRO
    if not session.result().kept_orbit:  # as after the loss of a BPM
        before = after = np.full(2, np.nan)
    return score_last_run(session), [*before, *after, session.result().iterations]


if __name__ == "__main__":
    seeds, workers = seeds_and_workers(__doc__, 6)
    summarise("The default method", over_seeds(by_modulation, seeds, workers))
    for case in CASES:
        some = seeds[: 3 if case == "rough" else None]  # whose fits take several times as long
        scores, figures = zip(*over_seeds(partial(by_energy, case), some, workers))
        summarise(f"The energy scan, {case}", scores)
        sizes, worst = rms(np.array(figures), 0), np.nanmax(figures, axis=0)
        print(
            "  off a straight line, where kept: from {:.0f} / {:.0f} to {:.2f} / {:.2f} µm".format(
                *sizes[:4]
            ),
            "[{:.2f} / {:.2f}], in at most {:.0f} rounds".format(*worst[2:]),
        )
