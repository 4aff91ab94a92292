"""Telling from the readbacks which supplies have arrived at a waypoint."""

import numpy as np

from pbba_bluesky.arrays import Array

from .ownership import Ownership
from .ramps import Waypoint
from .supplies import Supplies


class Arrival:
    """Follows the readbacks on their way to one waypoint. Make it just before the write.

    `targets` is where the whole move ends.
    """

    def __init__(
        self, supplies: Supplies, state: Ownership, point: Waypoint, targets: Array
    ) -> None:
        self._supplies, self._state, self._point, self._targets = supplies, state, point, targets
        self._least_step = point.values - np.clip(point.values, *state.course)
        self._first_readbacks = state.readbacks.copy()
        self._previous_readbacks = np.full(len(targets), np.nan)
        self._has_arrived = np.zeros(len(targets), bool)

    def update(self, readbacks: Array) -> Array:
        """Take fresh readbacks, without their bias. Return a mask of the supplies that are there.

        A noisy readback needs to be within tolerance only once, and may then ripple.
        """
        near, goal, lag = self._supplies.near, self._point.values, self._point.lag
        self._has_arrived &= self._state.holds(readbacks, goal)
        self._has_arrived |= near(readbacks, np.clip(readbacks, goal - lag, goal + lag))
        self._has_arrived |= near(readbacks, self._targets)  # it never left, and needs no ramp back
        self._has_arrived |= self._has_stopped_close_by(readbacks)
        self._previous_readbacks = readbacks
        return self._has_arrived

    def _has_stopped_close_by(self, readbacks: Array) -> Array:
        """Return a mask of the readbacks that miss the goal only by their gain error.

        A supply that is still ramping is told from those by its motion, and one that is stuck
        by not having made even half of the step.
        """
        supplies, step = self._supplies, self._least_step
        is_close = supplies.near(readbacks, self._state.nearest_for(readbacks, self._point.values))
        has_stopped = supplies.near(readbacks, self._previous_readbacks)
        progress = (readbacks - self._first_readbacks) * np.sign(step)
        has_followed = progress >= np.abs(step) / 2 - supplies.tolerance
        return np.asarray(is_close & has_stopped & has_followed)
