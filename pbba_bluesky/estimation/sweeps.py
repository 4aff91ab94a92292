"""A sweep of sine waves as a row of points, so that the one fit takes it like any other readings.

Each point is the mean over a short time. Beside the mean setpoints it holds how far they would
lag through filters of several time constants, of which the fit finds the right mixture.
"""

from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.raw_readings import Sweep

from .parameters import LAG_FILTERS
from .readings import Point, Swept

_LONGEST_GAP = 3  # readings; a channel that misses more has failed, or sits in its deadband
_READINGS_PER_GAP = 20  # in a long sweep, a gap may be one reading in so many
_CLOCK_SLACK = 1.1  # readings that come a little faster than expected still count as independent


def points_of(whole: Point, sweep: Sweep, period: float) -> list[Point]:
    """Cut a sweep into points. `whole` has the label, and the settings about which it swings."""
    waves, times = sweep.waves, sweep.read_at
    repeated = np.zeros(sweep.readings.shape, bool)
    repeated[1:] = (np.diff(sweep.readings, axis=0) == 0) & (np.diff(sweep.stamps, axis=0) == 0)
    valid = np.isfinite(sweep.readings)
    reading = valid.any(axis=0)
    new = (valid & ~repeated & ~whole.holding) | (valid & whole.holding)
    rows = np.flatnonzero(new[:, reading].sum(axis=1) > reading.sum() / 2)
    levels, lagging, left = _drive(sweep)
    levels, lagging = levels[rows], lagging[rows]
    readings, times = _mended(sweep.readings[rows], new[rows], times[rows]), times[rows]
    count = min(waves.point_count, len(rows))
    interval = min(period, float(np.median(np.diff(sweep.read_at))))

    def swept(span: float, lag: Array, when: Array, at_end: Swept | None = None) -> Swept:
        since = (when - sweep.read_at[0] + period)[:, None]
        lacking = np.exp(-since / list(LAG_FILTERS)).mean(axis=0)[:, None, None] * waves.step
        return Swept(
            span, lag @ waves.modulation, np.tensordot(lag, waves.kicks, 1) - lacking, at_end
        )

    points = []
    for own in np.array_split(np.arange(len(rows)), count) if count else ():
        level, lag = levels[own].mean(axis=0), lagging[own].mean(axis=0)
        span = (len(own) - 1) * interval
        at_end = swept(0, left, times[-1:]) if own[-1] == len(rows) - 1 else None
        points.append(
            replace(
                whole,
                beam_time=float(times[own].mean() + span / 2),
                modulation=whole.modulation + level @ waves.modulation,
                kicks=whole.kicks + np.tensordot(level, waves.kicks, 1),
                orbit=readings[own].mean(axis=0),
                scatter=np.zeros_like(whole.scatter),
                count=len(own) * min(interval / period * _CLOCK_SLACK, 1),
                samples=readings[own],
                swept=swept(span, lag, times[own], at_end),
            )
        )
    return points


def _drive(sweep: Sweep) -> tuple[Array, Array, Array]:
    """At each reading: the levels last written, and by how much each filter is ahead of them.

    The third array is how far the filters are ahead once the last levels are written.
    """
    written = sweep.waves.levels(sweep.wave_time)
    levels = np.vstack([0 * written[:1], written[:-1]])
    constants = np.array(list(LAG_FILTERS))[:, None]
    ahead = np.zeros((len(levels), len(constants), levels.shape[1]))
    state = ahead[0]
    for row in range(1, len(levels)):
        state = state - (levels[row] - levels[row - 1])
        since = sweep.written_at[row - 1]
        ahead[row] = state * np.exp(-(sweep.read_at[row] - since) / constants)
        state = state * np.exp(-(sweep.written_at[row] - since) / constants)
    return levels, ahead, state - (written[-1] - levels[-1])


def _mended(readings: Array, new: Array, times: Array) -> Array:
    """With dropped readings filled in from their neighbours in time."""
    result = readings.copy()
    for plane, bpm in np.argwhere(~new.all(axis=0) & new.any(axis=0)):
        known = new[:, plane, bpm]
        gaps = np.diff([-1, *np.flatnonzero(known), len(known)]) - 1
        if gaps.max() <= max(_LONGEST_GAP, len(known) // _READINGS_PER_GAP):
            result[:, plane, bpm] = np.interp(times, times[known], readings[known, plane, bpm])
    return result
