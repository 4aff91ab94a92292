"""The methods of `align` side by side, on one SPEAR3 whose BPMs give 10 readings a second."""

import argparse
import io
import tempfile
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from common import dry, known_offsets, over_seeds, summarise

from pbba_bluesky import Errors, load_machine
from pbba_bluesky.planning.design import in_microns
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.plans.methods.registry import method_named
from pbba_bluesky.simulation.errors import CONDITIONS
from pbba_bluesky.studies import score_last_run

ERRORS = Errors(bpm_noise=0.5e-6, jitter=0.6e-6, drift=10e-9, field_lag=0.7)
TYPICAL = Errors(**CONDITIONS["typical"])
SEXTUPOLES = {"magnets": "SF_*_1", "pairs": {"SF_12_1": "BPM_12_5"}}
APPLIED = "model, after an applied run"
# The plan's options, the BPMs' period, the errors, and whether the offsets are known to 30 µm.
CASES: dict[str, tuple[dict[str, Any], float, Errors, bool]] = {
    "pbba": ({}, 0.1, ERRORS, False),
    "harmonic": ({"method": "harmonic"}, 0.1, ERRORS, False),
    "harmonic, typical": ({"method": "harmonic"}, 0.1, TYPICAL, False),
    "ac": ({"method": "ac"}, 0.1, ERRORS, False),
    "model": ({"method": "model"}, 0.1, ERRORS, True),
    APPLIED: ({"method": "model"}, 0.1, ERRORS, False),
    "feedback": ({"method": "feedback"}, 1.0, TYPICAL, True),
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
            with redirect_stdout(io.StringIO()):
                session.RE(apply_offsets(session.rig, str(table)))
        session.RE(align(session.rig, **options))
        result = session.result()
    # What `pbba plan --noise-um` says beforehand, of BPMs with this noise.
    planning = {key: value for key, value in options.items() if key != "method"}
    noise = errors.first_turn_noise if result.design.first_turn else errors.bpm_noise
    method = method_named(options.get("method", "pbba"))
    design = method.design_for(method.as_seen(machine), noise_um=noise * 1e6, **planning)
    return score_last_run(session) | {"readings": result.readings, "forecast": design}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the titles to run")
    arguments = parser.parse_args()
    for title in (title for title in CASES if title.startswith(tuple(arguments.only))):
        rows = over_seeds(partial(one_seed, title), range(arguments.seeds))
        summarise(title, rows)
        readings = sum(row["readings"] for row in rows) / len(rows)
        design = rows[0]["forecast"]
        expected = f"{in_microns(design.expected_error)} in {design.clock_time:.0f} s"
        print(f"  {readings:.0f} readings; the forecast was {expected}", flush=True)
