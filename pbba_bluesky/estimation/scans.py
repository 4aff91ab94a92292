"""The steps of scans across single groups, and the noise that they show without any model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np
from scipy.linalg import null_space

from pbba_bluesky.arrays import Array

from .log import Exclusion, Log
from .readings import Point
from .screening import too_noisy
from .status import Cause

_DOMINATES = 3.0  # times the next pattern, in rms
_FEWEST_ROWS = 10  # among fewer, one may dominate by chance


@dataclass(frozen=True, eq=False)
class Step:
    """A group's shift at one setting of the correctors, and the orbit without modulation."""

    epoch: int
    kicks: Array
    orbit: Array
    shift: Array
    shift_variance: float  # over that of one point


def steps_by_group(log: Log) -> dict[int, list[Step]]:
    """Return the steps of all scans in which one group was modulated at a time."""
    at_rest, modulated = defaultdict(list), defaultdict(list)
    for point in log.points:
        setting = point.epoch, point.kicks.tobytes()
        if not point.label.side:
            at_rest[setting].append(point)
        elif point.label.purpose == "scan":
            modulated[point.label.group, setting].append(point)
    steps = defaultdict(list)
    for (group, setting), points in modulated.items():
        # The shift is from the last baseline before it, or from the next if there was none.
        baselines = at_rest[setting]
        earlier = [point for point in baselines if point.beam_time <= points[0].beam_time]
        if step := _step([*(earlier[-1:] or baselines[:1]), *points]):
            steps[group].append(step)
    return steps


def _step(points: Sequence[Point]) -> Step | None:
    """Fit the orbits at one setting to their modulation. Return None if that does not vary."""
    sides = np.array([point.label.side for point in points])
    if not np.ptp(sides):
        return None
    weights = np.linalg.pinv(np.vander(sides, 2))
    shift, orbit = np.tensordot(weights, [point.orbit for point in points], 1)
    at_rest = points[0].orbit if not sides[0] else orbit
    return Step(points[0].epoch, points[0].kicks, at_rest, shift, float(weights[0] @ weights[0]))


def noise_of_scans(log: Log) -> Array:
    """Return rows of noise in all channels, each as large as the change between two readings.

    Only the quieter half of the scans counts: what the others have beyond that is their own.
    """
    scans = sorted(_noise_by_scan(log), key=lambda rows: float(np.square(rows).mean()))
    return np.vstack([np.zeros((0, log.good_channels.size)), *scans[: (len(scans) + 1) // 2]])


def disturbances_of_scans(log: Log) -> Array:
    """Return a row for the pattern that dominates the scans' noise, or no row if none does.

    The beam's jitter has two like patterns in a plane. A lone one is from one unsteady supply,
    such as the one that feeds the shunted magnets. That may answer each shunt too, which no number
    of readings averages out, so the fit does not look at this pattern.
    """
    rows = np.vstack([np.zeros((0, log.good_channels.size)), *_noise_by_scan(log)])
    if min(rows.shape) < _FEWEST_ROWS:
        return rows[:0]
    sizes, patterns = np.linalg.svd(rows, full_matrices=False)[1:]
    return patterns[: int(sizes[0] > _DOMINATES * sizes[1])]


def _noise_by_scan(log: Log) -> list[Array]:
    """Return what straight lines leave of each scan's shifts, which is noise."""
    scans = []
    for steps in steps_by_group(log).values():
        for _, of_epoch in groupby(steps, lambda step: step.epoch):
            scan = list(of_epoch)
            kicks = np.array([step.kicks.ravel() for step in scan])
            lines = np.column_stack([np.ones(len(scan)), kicks / (np.abs(kicks).max() or 1)])
            shifts = np.nan_to_num([step.shift * log.good_channels for step in scan])
            left = null_space(lines.T, 1e-3).T @ shifts.reshape(len(scan), -1)
            if kicks.any() and left.size:
                scans.append(left * np.sqrt(2 / scan[0].shift_variance))
    return scans


def without_noisy_bpms(log: Log) -> Log:
    """Exclude the BPMs that are very noisy in the scans, as repeated readings would in a run."""
    if not (len(changes := noise_of_scans(log)) and log.good_channels.any(axis=1).all()):
        return log
    scatter = np.sqrt(np.square(changes).mean(axis=0) / 2).reshape(2, -1)
    is_noisy = np.asarray(too_noisy(scatter, log.good_channels).any(axis=0))
    return log.with_exclusions(
        Exclusion("bpm", bpm, Cause.BPM_NOISY, 0) for bpm in compress(log.machine.bpms, is_noisy)
    )
