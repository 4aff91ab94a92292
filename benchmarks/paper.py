"""The simulations and the experiment of Huang's paper, through the real plans, with tracking."""

import argparse
import json
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import dry, over_seeds, with_limits

from pbba_bluesky import Errors
from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.estimation.passes import centres_by_pass
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.shifts import induced_shifts
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import modulated_optics, optics_of
from pbba_bluesky.plans import align_group
from pbba_bluesky.simulation.truth import distance_from_centres

# What the paper's counts leave out of the line.
NOT_IN_PAPER = ("QBP34", "QSXH*", "BPMBP34", "[XY]CXL*", "[XY]CSX*")


def case(name: str, group: int = 0) -> tuple[Machine, dict[str, Any], float]:
    """The machine, the plan's options, and the rms magnet shift."""
    if name == "ring":
        # ±4 % shifts this lattice's tune by 0.041, just past the usual limit.
        options = {"magnets": ["QF_0[2-8]_2", "QF_1[1-7]_2"], "pattern": "alternating"}
        return with_limits("spear3", max_tune_shift=0.05), options | {"modulation": 0.04}, 200e-6
    line = with_limits("lcls2-ltus", max_modulation=0.05, max_pair_distance_m=1.5)
    left_out = {name for glob in NOT_IN_PAPER for name in line.lattice.matching(glob)}
    line = replace(line, channels=tuple(c for c in line.channels if c.element not in left_out))
    magnets = [channel.element for channel in line.with_role("quadrupole")][group::3]
    return line, {"magnets": magnets, "pattern": "uniform", "modulation": 0.05}, 100e-6


def run(
    name: str, seed: int, errors: dict[str, Any], group: int = 0, **more: Any
) -> tuple[Result, Array, Array]:
    """The result, and the beam's distance from the centres before and after."""
    machine, options, shift = case(name, group)
    session = dry(machine, seed=seed, errors=Errors.only(magnet_shift=shift, **errors))
    simulation, start = session.simulation, session.simulation.orbit()
    session.RE(align_group(session.rig, **options | more, both_sides=False, keep_orbit=True))
    result = session.result()
    magnets = result.design.magnets
    before, after = (
        distance_from_centres(simulation, magnets, o) for o in (start, simulation.orbit())
    )
    return result, before, after


def modes(result: Result) -> list[int]:
    """How many singular values of ORM(modulated) − ORM(nominal) come before the widest gap."""
    machine, counts = result.fit.machine, []
    both = modulated_optics(machine, result.design.shares(0)), optics_of(machine)
    for plane, correctors in enumerate(machine.correctors):
        sites = machine.lattice.sites(machine.bpms), machine.lattice.sites(correctors)
        values = np.linalg.svd(np.subtract(*(o.response(*sites)[plane] for o in both)))[1]
        values = values[values > 1e-9 * values[0]]
        counts.append(int((values[:-1] / values[1:]).argmax()) + 1)
    return counts


def noiseless(name: str, group: int, seed: int) -> dict[str, Any]:
    result, _, after = run(name, seed, {}, group, iterations=3, averages=1)
    shifts = [rms(induced_shifts(result.log, iteration)[:, 0]) for iteration in (1, 2, 3)]
    return {"error": rms(after), "shifts": shifts, "modes": modes(result)}


def noisy(name: str, ios_noise: float, seed: int) -> Array:
    """The last iteration's error in each magnet, and its error bar: one IOS, as in the paper."""
    errors = {"bpm_noise": ios_noise / math.sqrt(2)}
    result, before, _ = run(name, seed, errors, iterations=4, averages=1)
    centres, errors = centres_by_pass(result.fit, result.iterations)
    return np.array([centres + before, errors])


def experiment(seed: int) -> tuple[bool, int, Array]:
    errors = {"bpm_noise": 0.2e-6, "corrector_gains": {"VCM_*": 1.36}}
    result, _, after = run("ring", seed, errors, modulation=0.02)
    return result.ok, result.iterations, rms(after)


def figures(seeds: int) -> dict[str, Any]:
    found: dict[str, Any] = {"seeds": seeds, "noisy_seeds": 10 * seeds}
    ring = over_seeds(partial(noiseless, "ring", 0), range(seeds))
    found["ring_modes"] = ring[0]["modes"]
    found["ring_error_um"] = rms(np.array([one["error"] for one in ring]).T) / MICRO
    lines = [over_seeds(partial(noiseless, "line", g), range(seeds)) for g in range(3)]
    found["line_modes"] = [line[0]["modes"] for line in lines]
    after_two = [np.median([one["shifts"][2] for one in line], axis=0) * 1e9 for line in lines]
    found["line_ios_nm"], found["line_ios_nm_by_group"] = after_two[0], after_two
    for name, noise in (("ring", 1e-6), ("line", 5e-6)):
        errors, bars = np.swapaxes(over_seeds(partial(noisy, name, noise), range(10 * seeds)), 0, 1)
        # As in the paper: each magnet's scatter over the seeds, then the mean over the magnets.
        found[f"{name}_scatter_um"] = rms(errors, 0).mean(axis=1) / MICRO
        found[f"{name}_predicted_um"] = rms(bars, 0).mean(axis=1) / MICRO
    ok, iterations, errors = zip(*over_seeds(experiment, range(seeds)))
    found["experiment_converged"], found["experiment_most_iterations"] = all(ok), max(iterations)
    found["experiment_error_um"] = rms(np.array(errors).T) / MICRO
    return {key: np.asarray(value).tolist() for key, value in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--seeds", type=int, default=10, help="noisy cases take ten times as many")
    arguments = parser.parse_args()
    results = figures(arguments.seeds)
    if arguments.json:
        print(json.dumps(results))
    else:
        print(
            *(
                f"{key:28} {value if isinstance(value, bool) else np.round(value, 3).tolist()}"
                for key, value in results.items()
            ),
            sep="\n",
        )
