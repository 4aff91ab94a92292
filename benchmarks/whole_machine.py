"""Accuracy and time of `align` with default options, on the tracking model."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from common import dry, known_offsets, over_seeds, summarise

from pbba_bluesky import Errors, calibrate, seed_study
from pbba_bluesky.plans import align
from pbba_bluesky.records.tables.offsets_table import read_offsets
from pbba_bluesky.studies import score_last_run


def routine(seed: int) -> dict[str, Any]:
    session = dry("spear3", seed=seed, errors=known_offsets(Errors(), seed))
    session.RE(align(session.rig))
    return score_last_run(session)


def with_measurements(folder: Path, seeds: int) -> None:
    rows = [entry.row for entry in read_offsets(folder / "spear3_bpm_offsets.csv")]
    errors = Errors(bpm_offsets={row.bpm: row.offset for row in rows})
    summarise("SPEAR3, real offsets", seed_study("spear3", seeds, errors=errors))
    calibration = calibrate("spear3", folder / "spear3_orbit_response.csv")
    print(calibration)
    (x, y), (horizontal, vertical) = calibration.bpm_gains, calibration.corrector_gains
    errors = Errors(bpm_gains={n: (x[n], y[n]) for n in x}, corrector_gains=horizontal | vertical)
    ideal = replace(Errors(), bpm_gain=0, corrector_gain=0)
    summarise("SPEAR3, ideal gains", seed_study("spear3", seeds, errors=ideal))
    for title, given in (("calibrated", calibration), ("not calibrated", None)):
        table = seed_study("spear3", seeds, errors=errors, calibration=given)
        summarise(f"SPEAR3, real gains, {title}", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--measured", type=Path, help="a folder with SPEAR3's offsets and response")
    arguments = parser.parse_args()
    summarise("SPEAR3, commissioning", seed_study("spear3", arguments.seeds, errors=Errors()))
    summarise("SPEAR3, routine", over_seeds(routine, range(arguments.seeds)))
    line = Errors(bpm_offset=100e-6, bpm_noise=0.5e-6)
    summarise("LTU", seed_study("lcls2-ltus", arguments.seeds, errors=line))
    if arguments.measured:
        with_measurements(arguments.measured, arguments.seeds)
