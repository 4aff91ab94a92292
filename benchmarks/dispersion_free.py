"""Dispersion-free steering of the LTU, judged by the shift of the simulated line itself."""

import argparse
from functools import partial

import numpy as np
from common import clock_time, dry, over_seeds

from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.plans import steer_dispersion_free
from pbba_bluesky.simulation.truth import true_shift


def one_seed(conditions: str, seed: int) -> list[float]:
    session = dry("lcls2-ltus", seed=seed, conditions=conditions)
    before = session.simulation.state()
    session.RE(steer_dispersion_free(session.rig, keep_orbit=True))
    result, states = session.result(), (before, session.simulation.state())
    true = [rms(true_shift(session.simulation, result.design, *state)) for state in states]
    figures = np.ravel([*true, result.trajectory.rms_shifts[-1]]) / MICRO
    return [*figures, clock_time(session), *true[0] / true[1]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    for conditions in ("still", "typical"):
        rows = np.array(over_seeds(partial(one_seed, conditions), seeds))
        print(
            "{}: the shift fell from {:.1f} / {:.1f} to {:.2f} / {:.2f} µm, and the run says "
            "{:.2f} / {:.2f} µm; {:.0f} s on the clock; the least factor was {:.0f}".format(
                conditions, *rms(rows[:, :7], 0), rows[:, 7:].min()
            )
        )
