"""The conventional picture: each BPM's shift is a line against position, and the lines cross."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from .fit import Fit
from .shifts import shifts_in

_FEWEST_STEPS = 3


@dataclass(frozen=True, eq=False)
class BowTie:
    """One magnet in one plane."""

    readings: Array  # of its BPM, at each step
    shifts: Array  # (steps, BPMs that work)
    crossing: float  # as a reading, with the slope that the steering added left in


def bow_ties(fit: Fit) -> dict[int, list[BowTie]]:
    """Both planes' bow-ties, by member index."""
    scans = [shift for shift in shifts_in(fit.log.points) if shift.label.purpose == "scan"]
    result = {}
    for member in np.flatnonzero(fit.log.measurable).tolist():
        scan = [s for s in scans if s.label.group == fit.design.group_of[member]]
        readings = np.array([s.baseline.orbit[fit.model.steering.own][:, member] for s in scan])
        if len(scan) >= _FEWEST_STEPS and not (np.ptp(readings, axis=0) <= MICRO).any():
            values = np.array([shift.value for shift in scan])
            result[member] = [
                _crossed(readings[:, plane], values[:, plane, good])
                for plane, good in enumerate(fit.log.good_channels)
            ]
    return result


def _crossed(readings: Array, shifts: Array) -> BowTie:
    if np.isnan(readings).any():  # a plane that the BPM does not read
        return BowTie(readings, shifts, np.nan)
    slopes, middles = np.polyfit(readings - readings.mean(), shifts, 1)
    step = -(slopes @ middles) / max(slopes @ slopes, 1e-300)
    return BowTie(readings, shifts, float(readings.mean() + step))
