"""What an orbit feedback's answers to the BPMs' noise show of the channel table's scales.

A feedback takes noise for orbit, and kicks to take it back. Put through the design's response,
those kicks must have the pattern of the noise, and the next readings must show them. A feedback
that is much quicker than the readings shows nothing of the kind, and is then not judged here.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pbba_bluesky.arrays import Array

from .fit import Fit

_MOST_DELAY = 4  # readings, from an orbit to the feedback's answer
_CLEARLY_ANSWERS = 0.4  # the correlation of that answer with the orbit
_WILD = 3.0  # times the usual size of a reading's largest value
_MOST_MISSED = 0.6  # the part of its aim that an answer may miss, with the best gains
_WRONG = 1.4  # a scale is wrong if it is off by more than this factor
_SURE = 3.0  # standard deviations by which that must stand out from the noise
_LEAST_SCALE = 0.5  # if both planes show less, the feedback is too quick to tell their scales


class _Plane(NamedTuple):
    """One plane's good BPMs and moving knobs. Lists have an array for each stretch of readings."""

    bpms: Array
    knobs: Array
    response: Array  # by the design, and the gains known before the run
    readings: list[Array]
    kicks: list[Array]

    def answers(self) -> tuple[Array, Array]:
        """Return each change of the kicks, and the change of the readings that it aims for."""
        changes, errors = [], []
        for readings, kicks in zip(self.readings, self.kicks):
            change = np.diff(kicks, axis=0)[_MOST_DELAY - 2 :]
            error = sliding_window_view(readings, _MOST_DELAY, axis=0)
            changes.append(change - change.mean(axis=0))
            errors.append(error - error.mean(axis=0))
        change, error = np.concatenate(changes), np.concatenate(errors)
        moved = (change @ self.response.T).ravel()
        return change, error @ np.linalg.lstsq(error.reshape(-1, _MOST_DELAY), moved)[0]


class Findings(NamedTuple):
    """Nothing is marked as wrong unless the answers show it."""

    unanswered: Array  # by channel: the feedback takes back the others' noise, but not this one's
    corrector_gains: Array  # by knob, against its plane's median; NaN unless it is surely wrong
    planes_disagree: bool  # one plane's BPMs show its kicks much larger than the other's do


def feedback_gains(fit: Fit) -> Findings:
    unanswered = np.zeros_like(fit.log.good_channels)
    gains = np.full(fit.machine.is_rf.shape, np.nan)
    scales, errors = np.full((2, 2), np.nan)
    for number, plane in _planes(fit).items():
        change, aim = plane.answers()
        gains[number, plane.knobs] = _wrong_gains(plane.response, change, aim)
        moved = change @ plane.response.T
        sizes = np.linalg.norm(moved, axis=0) * np.linalg.norm(aim, axis=0)
        correlations = (moved * aim).sum(axis=0) / (sizes + 1e-300)
        if (usual := np.median(correlations)) > _CLEARLY_ANSWERS:
            unanswered[number, plane.bpms] = correlations < usual / 2
            scales[number], errors[number] = _scale(plane)
    gains[fit.machine.is_rf] = np.nan
    return Findings(unanswered, gains, _planes_disagree(scales, errors))


def _planes_disagree(scales: Array, errors: Array) -> bool:
    """Whether one plane's scale is far above the other's, and by more than noise can explain.

    The BPMs' averaging and the feedback's delay make a scale seem small, but in both planes.
    """
    low, high = np.sort(scales)
    return bool(high > max(_WRONG * low, _LEAST_SCALE) and high - low > _SURE * np.hypot(*errors))


def _planes(fit: Fit) -> dict[int, _Plane]:
    points = [point for point in fit.log.points if point.count > 2 * _MOST_DELAY]
    kicks = [point.feedback.kicks for point in points if point.feedback]
    planes = {}
    for number, good in enumerate(fit.log.good_channels if kicks else ()):
        knobs = np.any([np.ptp(own[:, number], axis=0) > 0 for own in kicks], axis=0)
        if not (good.any() and knobs.any()):
            continue
        readings = [np.nan_to_num(p.samples - p.orbit)[:, number, good] for p in points]
        if stretches := _between_spikes(readings):
            planes[number] = _Plane(
                good,
                knobs,
                fit.model.expected_response[number][np.ix_(good, knobs)],
                [readings[point][times] for point, times in stretches],
                [kicks[point][times, number][:, knobs] for point, times in stretches],
            )
    return planes


def _between_spikes(readings: list[Array]) -> list[tuple[int, Array]]:
    """Return the long stretches without a wild reading, as numbers of a point and readings.

    One spike, with the feedback's answer to it, would outweigh all the other readings.
    """
    sizes = [np.abs(of_point).max(axis=1) for of_point in readings]
    most, stretches = _WILD * np.median(np.concatenate(sizes)), []
    for point, of_point in enumerate(sizes):
        first, *later = np.split(np.arange(len(of_point)), np.flatnonzero(of_point > most))
        for times in (first, *(after_spike[_MOST_DELAY:] for after_spike in later)):
            if len(times) > 2 * _MOST_DELAY:
                stretches.append((point, times))
    return stretches


def _wrong_gains(response: Array, change: Array, aim: Array) -> Array:
    """Fit the knobs' gains so that their kicks reach the aim. Return NaN for the plausible ones.

    Only the stronger half of the response's modes counts. In the others, a feedback does as its
    regularisation has it, and small errors of the design's response matter.
    """
    norms = np.linalg.norm(response, axis=0) + 1e-300
    bpms, sizes, knobs = np.linalg.svd(response / norms, full_matrices=False)
    strong = sizes >= np.median(sizes)
    aims = aim @ bpms[:, strong]
    basis = np.linalg.qr(aims)[0]
    wanted = (basis.T @ aims / sizes[strong]).ravel()
    columns = ((basis.T @ change * norms)[:, None] * knobs[strong]).reshape(len(wanted), -1)
    inverse = np.linalg.pinv(columns)
    gains, spare = inverse @ wanted, len(wanted) - len(norms)
    miss, usual = np.linalg.norm(wanted - columns @ gains), np.median(gains)
    if spare < len(norms) / 2 or miss >= _MOST_MISSED * np.linalg.norm(wanted) or usual <= 0:
        return np.full(len(gains), np.nan)
    margins = _SURE * miss / np.sqrt(spare) * np.linalg.norm(inverse, axis=1)
    is_wrong = (gains - margins > usual * _WRONG) | (gains + margins < usual / _WRONG)
    return np.where(is_wrong, gains / usual, np.nan)


def _scale(plane: _Plane) -> tuple[float, float]:
    """Return by how much the readings follow the kicks, and the standard deviation of that.

    Later kicks answer a reading's own noise. So each reading is weighted only by the kicks up to
    then. The strongest modes are left out, since the beam's own motion lies in those.
    """
    modes = np.linalg.svd(plane.response)[0][:, len(plane.response) // 3 :]
    rows = []
    for readings, kicks in zip(plane.readings, plane.kicks):
        seen, moved = readings @ modes, kicks @ plane.response.T @ modes
        counts = np.arange(1, len(seen) + 1)[:, None]
        later = [a - (a[::-1].cumsum(axis=0) / counts)[::-1] for a in (seen, moved)]
        rows.append([moved - moved.cumsum(axis=0) / counts, *later])
    weights, seen, moved = np.concatenate(rows, axis=1)
    weights /= seen.var(axis=0) + 1e-300
    power = (weights * moved).sum() + 1e-300
    scale = (weights * seen).sum() / power
    return scale, float(np.linalg.norm(weights * (seen - scale * moved)) / abs(power))
