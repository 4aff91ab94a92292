"""Whole and partial runs on one SPEAR3: do lost magnets bias the others, or pass for moved BPMs?"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from common import dry, over_seeds

from pbba_bluesky import Fault, history, plan_alignment
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import miss, twin_of

_MOVE = 25e-6


def one_seed(seed: int) -> str:
    rng, members = np.random.default_rng(seed), plan_alignment("spear3").members
    magnets = [member.magnet for member in members]
    with tempfile.TemporaryDirectory() as folder:
        session = dry("spear3", seed=seed, catalog=folder)
        simulation = session.simulation

        def run(chosen: int | None = None, lost: int = 0) -> tuple[Result, list[str]]:
            """Return the result, and the BPMs that its report names as moved."""
            for name in rng.choice(magnets, lost, replace=False).tolist():
                simulation.inject(Fault("stuck", name))
            session.RE(align(session.rig, chosen and rng.choice(magnets, chosen, False).tolist()))
            simulation.faults.clear()
            summary = session.report(out=Path(folder, "out")).with_name("summary.json")
            return session.result(), [
                m.split()[0] for m in json.loads(summary.read_text())["moved"]
            ]

        runs = [run(), run(chosen=6), run(lost=4), run(lost=2)]
        table = history("spear3", catalog=folder, live=False)
        spread = table.groupby("bpm")[["x_um", "y_um"]].agg(np.ptp).max(axis=None)
        off = miss(twin_of(runs[-1][0]), runs[-1][0]) / MICRO
        bpm = members[rng.integers(len(members))].bpm
        offsets = simulation.beam.imperfections.bpm_offsets
        offsets[rng.integers(2), session.machine.bpms.index(bpm)] += _MOVE
        named = run()[1]
    return (
        f"Seed {seed}: {[sum(row.ok for row in result.rows) for result, _ in runs]} ok. With two "
        "magnets lost the beam misses the others by {:.1f} / {:.1f} µm rms".format(*rms(off))
        + f", and {np.abs(off).max():.1f} µm at worst. The history ranges over {spread:.1f} µm; "
        f"named as moved: {[name for _, own in runs for name in own]}. After {bpm} moved: {named}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    print(*over_seeds(one_seed, range(parser.parse_args().seeds)), sep="\n")
