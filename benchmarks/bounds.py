"""The bounds, and the values that are given, on machines with effects that look like offsets."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from common import clock_time, dry, hardware, over_seeds
from hard_machines import LARGE_OFFSETS, six_ebs_cells
from real_rings import EBS_ERRORS
from shifts.systematics import add_own_pickup

from pbba_bluesky import Errors
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.plans import align
from pbba_bluesky.session import Session
from pbba_bluesky.simulation.truth import true_offsets, twin_of


def spear3(seed: int, conditions: str = "still", pickup: float = 0.0) -> Session:
    session = dry("spear3", seed=seed, conditions=conditions)
    if pickup:
        add_own_pickup(session.simulation, pickup, np.random.default_rng(seed))
    return session


def six_cells_without_readbacks(seed: int, errors: Errors) -> Session:
    machine = six_ebs_cells()
    channels = (replace(c, readback_pv=c.setpoint_pv or c.readback_pv) for c in machine.channels)
    return dry(replace(machine, channels=tuple(channels)), seed=seed, errors=errors)


NONLINEAR = replace(EBS_ERRORS, bpm_radius=5e-3, chamber_offset=0.4e-3)
CASES: dict[str, Callable[[int], Session]] = {
    "SPEAR3, healthy": spear3,
    "SPEAR3, rough": partial(spear3, conditions="rough"),
    "SPEAR3, 1 µm of pickup": partial(spear3, pickup=1e-6),
    "six cells, linear BPMs": partial(six_cells_without_readbacks, errors=EBS_ERRORS),
    "six cells, nonlinear BPMs": partial(six_cells_without_readbacks, errors=NONLINEAR),
    "0.6 mm offsets in six cells": partial(six_cells_without_readbacks, errors=LARGE_OFFSETS),
}


def aligned(title: str, seed: int) -> tuple[np.ndarray, int, float]:
    """Return the `ok` values' misses, errors and bounds, the number of rows, and the time taken."""
    session = CASES[title](seed)
    session.RE(align(session.rig))
    result = session.result()
    truths = true_offsets(twin_of(result), result).T
    values = [
        (row.offset - truth, row.error, row.bound)
        for row, truth in zip(result.rows, truths)
        if row.ok
    ]
    return np.reshape(values, (-1, 3, 2)), len(result.rows), clock_time(session)


def by_plane(values: np.ndarray) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12])
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the titles to run")
    arguments = parser.parse_args()
    print(hardware())
    for title in (title for title in CASES if title.startswith(tuple(arguments.only))):
        values, rows, seconds = zip(*over_seeds(partial(aligned, title), arguments.seeds))
        misses, errors, bounds = np.concatenate(values).transpose(1, 2, 0)
        print(
            f"{title}: {misses.shape[1]} of {sum(rows)} ok; "
            f"miss {by_plane(rms(misses) / MICRO)} µm; "
            f"pull {by_plane(rms(misses / errors))} [{np.abs(misses / errors).max():.1f}]; median "
            f"bound {np.median(bounds) / MICRO:.1f} µm ({by_plane(np.median(bounds, 1) / MICRO)}); "
            f"at most {np.abs(misses / bounds).max():.2f} of its bound; "
            f"{np.mean(seconds):.0f} s on the clock",
            flush=True,
        )
