"""The conventional picture: each BPM's shift is a line against position, and the lines cross."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from .fit import Fit
from .scans import Step, steps_by_group

_FEWEST_STEPS = 3


@dataclass(frozen=True, eq=False)
class BowTie:
    """One magnet in one plane.

    Attributes
    ----------
    readings, shifts
        At each step: the reading of the magnet's BPM, and the shift of each BPM that works.
    crossing
        The reading at which the lines cross; NaN if the plane was not scanned.
    corrector_slope
        The part of `crossing` that is due to the angle which the scan's correctors gave the beam
        between the magnet and its BPM.
    """

    readings: Array
    shifts: Array
    crossing: float = np.nan
    corrector_slope: float = np.nan


def bow_ties(fit: Fit) -> dict[int, list[BowTie]]:
    """Return both planes' bow-ties by member, for those that were scanned alone in either plane."""
    group_of, steps, result = fit.design.group_of, steps_by_group(fit.log), {}
    for member in np.flatnonzero(fit.log.measurable).tolist():
        if (group_of == group_of[member]).sum() == 1:
            ties = [_bow_tie(fit, member, plane, steps[group_of[member]]) for plane in range(2)]
            if any(np.isfinite(tie.crossing) for tie in ties):
                result[member] = ties
    return result


def _bow_tie(fit: Fit, member: int, plane: int, steps: Sequence[Step]) -> BowTie:
    """Return the bow-tie of those steps that belong to a scan of this plane."""
    steering = fit.model.steering
    steps = [
        step for step in steps if _scans_plane(plane, [s for s in steps if s.epoch == step.epoch])
    ]
    readings = np.array([step.orbit[plane, steering.bpm_of[plane, member]] for step in steps])
    shifts = np.array([step.shift[plane, fit.log.good_channels[plane]] for step in steps])
    if len(steps) < _FEWEST_STEPS or not np.ptp(readings) > MICRO:
        return BowTie(readings, shifts)
    from_middle = readings - readings.mean()
    slopes, middles = np.polyfit(from_middle, shifts, 1)
    to_crossing = -(slopes @ middles) / max(slopes @ slopes, 1e-300)
    per_kick = steering.at_bpms[steering.own][plane, member] - steering.at_magnets[plane, member]
    per_kick = per_kick * fit.value_of("corrector_gain")[plane]
    terms = np.array([step.kicks[plane] for step in steps]) @ per_kick
    slope_term = np.polyval(np.polyfit(from_middle, terms, 1), to_crossing)
    slope_term *= fit.value_of("bpm_gain")[steering.own][plane, member]
    return BowTie(readings, shifts, float(readings.mean() + to_crossing), float(slope_term))


def _scans_plane(plane: int, scan: Sequence[Step]) -> bool:
    """Return whether these steps move the beam in a plane, and not only in the other one."""
    varies = np.ptp([step.kicks for step in scan], axis=0).any(axis=1)
    return bool(varies[plane] or not varies.any())
