"""SPEAR3's sextupoles in parallel and one by one, and the optimisers on the same kind of magnet."""

import argparse
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from common import clock_time, dry, over_seeds, summarise

from pbba_bluesky import Errors, load_machine, seed_study
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.plans import align, optimise
from pbba_bluesky.records.streams import array_in
from pbba_bluesky.simulation.truth import distance_from_centres

# Cell 12 has no BPM beside its first sextupole; the nearest is 2 m on.
FOURTEEN: dict[str, Any] = {
    "magnets": "SF_*_1",
    "pairs": {"SF_12_1": "BPM_12_5"},
    "modulation": 0.3,
}
THREE = ["SF_03_1", "SF_07_1", "SF_14_1"]
SHIFTS_ONLY = Errors.only(magnet_shift=100e-6, bpm_noise=0.2e-6)
TIMES = (300, 1000, 3000)


def race(method: str, seed: int) -> list[float]:
    """The rms distance from the centres of the best orbit so far, at each of `TIMES`.

    Then the same for the result, which is the fit of all points, and the run's time on the clock.
    """
    session, events = dry("spear3", seed=seed, errors=SHIFTS_ONLY), []
    centres = -distance_from_centres(session.simulation, THREE, session.simulation.orbit())
    plan = align(session.rig, THREE)
    if method != "align":
        options = {"optimiser": method, "evaluations": 80, "span_um": 400, "averages": 2}
        plan = optimise(session.rig, THREE, **options)
    session.RE(plan, {"event": lambda _, event: events.append(event["data"])})
    result, tried = session.result(), [event for event in events if "evaluated_at" in event]

    def best_by(time: float) -> float:
        so_far = (event for event in tried if event["evaluated_at"] <= time)
        best = min(so_far, key=lambda e: np.hypot(e["shift_x"], e["shift_y"]), default=None)
        return float(rms(array_in(best, "targets") - centres, None)) / MICRO if best else np.nan

    fitted = float(rms(result.fit.value_of("centre") - centres, None)) / MICRO
    return [*map(best_by, TIMES), fitted, clock_time(session)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--optimisers", action="store_true", help="compare the optimisers instead")
    arguments = parser.parse_args()
    seeds = arguments.seeds
    if arguments.optimisers:
        print(f"Rms over seeds: the best orbit after {TIMES} s and the result, in µm; time in s")
        for name in ("align", "nelder-mead", "rcds", *["mggpo"] * bool(find_spec("xopt"))):
            errors = np.array(over_seeds(partial(race, name), range(seeds)))
            print(f"{name:12}", *(f"{value:7.1f}" for value in rms(errors, 0)), flush=True)
    else:
        singly = [[name] for name in load_machine("spear3").lattice.matching("SF_*_1")]
        summarise("Parallel", seed_study("spear3", seeds, errors=SHIFTS_ONLY, **FOURTEEN))
        summarise(
            "One by one", seed_study("spear3", seeds, errors=SHIFTS_ONLY, groups=singly, **FOURTEEN)
        )
        summarise(
            "Parallel, commissioning", seed_study("spear3", seeds, errors=Errors(), **FOURTEEN)
        )
