"""How well a run foresees the change of its offsets once their neighbours are aligned.

For each seed, a few magnets are aligned. The true offsets of a whole run then give the change.
"""

from dataclasses import replace

import numpy as np

from pbba_bluesky import open_session, plan_alignment
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.estimation.neighbours import dependences
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.planning.correction import usual_pairs
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import true_offsets, twin_of

SEEDS = range(100, 106)
COUNTS = (1, 8)  # of the magnets that are aligned


def changes(machine: str, seed: int, count: int) -> list[tuple[float, float, float]]:
    """Return the real change, the foreseen one and the error bar of each BPM and plane."""
    session = open_session(machine, seed=seed, model="linear", catalog=False, progress=False)
    pairs = usual_pairs(session.machine)
    magnets = np.random.default_rng(seed).choice(list(pairs.values()), count, replace=False)
    session.RE(align(session.rig, magnets.tolist()))
    result = session.result()
    whole = replace(result, centred=tuple(pairs.values()), design=plan_alignment(session.machine))
    others = [Row(bpm, magnet, "") for bpm, magnet in pairs.items() if magnet not in magnets]
    truth = true_offsets(twin_of(result), replace(whole, rows=(*result.rows, *others)))
    foreseen = {each.bpm: each.change for each in dependences(result)}
    return [
        (true - found, size, error)
        for row, both in zip(result.rows, truth.T)
        for true, found, size, error in zip(
            both, row.offset, foreseen.get(row.bpm, (0, 0)), row.error
        )
        if row.ok
    ]


if __name__ == "__main__":
    for machine in ("spear3", "lcls2-ltus"):
        found = [each for seed in SEEDS for n in COUNTS for each in changes(machine, seed, n)]
        real, foreseen, errors = np.transpose(found)
        told = foreseen > 0
        ratios = real[told] / np.hypot(foreseen, errors)[told]
        print(
            f"{machine}: {told.sum()} of {len(told)} values were said to depend on neighbours. "
            f"They changed by {rms(real[told]) / MICRO:.0f} µm rms: {rms(ratios):.2f} times the "
            f"size given, and at most {np.abs(ratios).max():.1f} times."
        )
        if not told.all():
            print(f"  The others changed by {rms((real / errors)[~told]):.1f} error bars rms.")
