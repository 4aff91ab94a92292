"""The conventional analysis: each BPM's shift is a line against position, and the lines cross."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms

from .centres import Centres
from .estimator import Estimator

_OUTLIER = 4.0
_FEWEST_STEPS = 3


@dataclass(frozen=True, eq=False)
class BowTie:
    """One magnet in one plane."""

    readings: Array  # of its BPM, at each step
    shifts: Array  # (steps, M)
    used: Array  # the BPMs that agree
    crossing: float  # as a reading, with the slope that the steering added left in
    centre: float  # from the starting orbit, with that slope taken out
    error: float
    trusted: bool  # the lines slope, and cross within the scan


def bow_ties(estimator: Estimator) -> dict[int, list[BowTie]]:
    """Both planes' bow-ties, by member index."""
    result = {}
    for group in estimator.design.groups:
        scan = [
            shift
            for shift in estimator.shifts.values()
            if shift.label.group == group and shift.label.purpose == "scan"
        ]
        member = int(np.flatnonzero(estimator.design.group_of == group)[0])
        if len(scan) < _FEWEST_STEPS or not estimator.registrable[member]:
            continue
        bpm = estimator.bpm_of[member]
        positions = np.array([estimator.position(shift.baseline)[:, member] for shift in scan])
        readings = np.array([shift.baseline.orbit[:, bpm] for shift in scan])
        if (np.ptp(positions, axis=0) < MICRO).any():  # the steering did not scan
            continue
        values = np.array([shift.value for shift in scan])
        variance = np.mean([shift.variance for shift in scan], axis=0) / len(scan)
        result[member] = [
            _fit(positions[:, p], readings[:, p], values[:, p], variance[p], good, bpm)
            for p, good in enumerate(estimator.health.good)
        ]
    return result


def bow_tie_centres(estimator: Estimator) -> Centres:
    count = len(estimator.design.members)
    value, error = np.full((2, 2, count), np.nan)
    agreeing = np.zeros((2, count))
    for member, both in bow_ties(estimator).items():
        for plane, tie in enumerate(both):
            value[plane, member], error[plane, member] = tie.centre, tie.error
            agreeing[plane, member] = 2 * tie.trusted
    none, evidence = 0 * error, np.where(agreeing.any(axis=0), np.inf, 0)
    return Centres(value, error, none, none, agreeing, evidence, np.zeros((2, 1)))


def _fit(
    positions: Array, readings: Array, shifts: Array, variance: Array, good: Array, bpm: int
) -> BowTie:
    """`variance` is that of each BPM's mean shift."""
    from_middle = positions - positions.mean()
    lever = max(from_middle @ from_middle, 1e-300)
    scaled = np.where(good, shifts / np.sqrt(variance), 0)
    slopes, middles = from_middle @ scaled / lever, scaled.mean(axis=0)
    used = good.copy()
    while True:
        steepness = max(slopes[used] @ slopes[used], 1e-300)
        step = -(slopes[used] @ middles[used]) / steepness
        misses = np.abs(middles + slopes * step) * used
        limit = _OUTLIER * max(1.0, 1.48 * float(np.median(misses[used])))
        if misses.max() <= limit or used.sum() <= 0.75 * good.sum():
            break
        used[misses.argmax()] = False
    spread = max(1.0, float(rms(misses[used])))
    # Sextupoles bend the lines; how far that moves the crossing is part of the error.
    curved = np.polyfit(from_middle / np.sqrt(lever), scaled[:, used], 2)[-1]
    bend = slopes[used] @ (curved - middles[used]) / steepness
    error = np.sqrt(spread**2 / steepness + variance[bpm] / 2 + bend**2)
    sloping = rms(slopes[used]) * np.sqrt(lever / len(positions)) > 2
    trusted = bool(sloping and abs(step) <= np.abs(from_middle).max())
    crossing = readings.mean() + step * (from_middle @ readings) / lever
    return BowTie(readings, shifts, used, crossing, positions.mean() + step, error, trusted)
