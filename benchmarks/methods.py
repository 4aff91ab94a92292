"""The methods of `align` side by side, on one SPEAR3 whose BPMs give 10 readings a second."""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from common import dry, known_offsets, over_seeds, summarise

from pbba_bluesky import Errors, load_machine
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.studies import score

ERRORS = Errors(bpm_noise=0.5e-6, jitter=0.6e-6, drift=10e-9, field_lag=0.7)
SEXTUPOLES = {"magnets": "SF_*_1", "pairs": {"SF_12_1": "BPM_12_5"}}
APPLIED = "model, after an applied run"
# The plan's options, the BPMs' period, the errors, and whether the offsets are known to 30 µm.
CASES: dict[str, tuple[dict[str, Any], float, Errors, bool]] = {
    "pbba": ({}, 0.1, ERRORS, False),
    "harmonic": ({"method": "harmonic"}, 0.1, ERRORS, False),
    "ac": ({"method": "ac"}, 0.1, ERRORS, False),
    "model": ({"method": "model"}, 0.1, ERRORS, True),
    APPLIED: ({"method": "model"}, 0.1, ERRORS, False),
    "first-turn": ({"method": "first-turn"}, 0.1, ERRORS, False),
    "sextupoles, pbba": (SEXTUPOLES, 0.1, ERRORS, False),
    "sextupoles, ac": (SEXTUPOLES | {"method": "ac"}, 0.1, ERRORS, False),
    "1 Hz, still, model": ({"method": "model"}, 1.0, Errors(), True),
    "1 Hz, still, model from afar": ({"method": "model"}, 1.0, Errors(), False),
}


def one_seed(title: str, seed: int) -> dict[str, Any]:
    options, period, errors, known = CASES[title]
    machine = load_machine("spear3")
    machine = replace(machine, timing=replace(machine.timing, orbit_read_s=period))
    errors = known_offsets(errors, seed) if known else errors
    with tempfile.TemporaryDirectory() as folder:
        session = dry(machine, seed=seed, errors=errors, catalog=title == APPLIED and folder)
        if title == APPLIED:
            session.RE(align(session.rig, keep_orbit=True))
            table = session.report(out=Path(folder, "first")).with_name("offsets.csv")
            session.RE(apply_offsets(session.rig, str(table)))
        session.RE(align(session.rig, **options))
        result = session.result()
    return score(result) | {"readings": result.readings, "planned_s": result.design.beam_time}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the titles to run")
    arguments = parser.parse_args()
    for title in (title for title in CASES if title.startswith(tuple(arguments.only))):
        rows = over_seeds(partial(one_seed, title), range(arguments.seeds))
        summarise(title, rows)
        readings = sum(row["readings"] for row in rows) / len(rows)
        print(f"  {readings:.0f} readings; planned {rows[0]['planned_s']:.0f} s", flush=True)
