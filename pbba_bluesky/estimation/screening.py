"""Finding BPMs whose readings are useless on their face: missing, very noisy or frozen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.machines.description import Machine

from .readings import Point
from .status import Cause

_TOO_NOISY = 20  # times the median BPM
_ROUNDING = 1e-10
_WIDEST_DEADBAND = 3 * MICRO
_QUIET = 2 * MICRO  # a scatter that is never too much
_FEW = 3  # readings, or different values: so few may be a spike, or fit any resolution
_LOW = 0.25  # the quantile of the channels' changes that even quiet channels reach
_CLEAR_MOTION = 10  # times the resolution: a change that no working BPM misses
_OFF_GRID = 0.01  # of the resolution: how far a rounded reading may be from a whole multiple


@dataclass(frozen=True, eq=False)
class Screening:
    """What a run's readings so far show of its BPMs. Masks are planes by BPMs.

    Attributes
    ----------
    reads
        The channels that exist.
    holding
        Those that post a value only when it changes by more than a deadband.
    was_noisy
        Those whose scatter was far too large at the latest point.
    expects_motion
        Whether a working BPM must show changes. In a line without noise, those upstream of all
        changes rightly stand still.
    rounding_step
        The step to which the readings are rounded; 0 if none has shown.
    least_changes
        For each reading, the smallest change that a holding channel has posted.
    """

    reads: Array
    holding: Array
    was_noisy: Array
    expects_motion: bool
    rounding_step: float = 0.0
    least_changes: tuple[float, ...] = ()

    @classmethod
    def at_start(cls, machine: Machine) -> "Screening":
        none = np.zeros_like(machine.reads)
        return cls(machine.reads, none, none, expects_motion=machine.is_ring)

    @property
    def resolution(self) -> Array:
        """The width within which each channel does not tell values apart."""
        # The least change that is posted is mostly just above the deadband.
        deadband = np.quantile(self.least_changes, _LOW) if self.least_changes else 0.0
        return np.maximum(self.rounding_step, 2 * min(deadband, _WIDEST_DEADBAND) * self.holding)

    def after(self, points: Sequence[Point], good: Array) -> tuple["Screening", dict[int, Cause]]:
        """Look at the last of these points. Return the new screening, and the faults by BPM.

        `good` masks the channels that were in use until now.
        """
        point = points[-1]
        scatter = np.nan_to_num(point.scatter)
        usual, is_noisy = _usual(scatter, self.reads), too_noisy(scatter, self.reads)
        changes = np.abs(np.diff([recent.orbit for recent in points[-3:]], axis=0))
        screening = replace(
            self,
            holding=point.holding,
            was_noisy=is_noisy,
            expects_motion=self.expects_motion or bool(usual.min() > _ROUNDING),
            rounding_step=self._rounding_step_with(changes[-1:]),
            least_changes=(*self.least_changes, *_least_changes(points[-2:])),
        )
        is_invalid = ~np.isfinite(point.orbit) & self.reads
        # Once, in a few readings, may be a spike, which the fit deals with.
        stays_noisy = is_noisy & (self.was_noisy | (point.count > _FEW))
        is_frozen = screening._frozen(changes, good & ~(is_invalid | stays_noisy).any(axis=0))
        faults: dict[int, Cause] = {}
        for channels, cause in (
            (is_invalid, Cause.BPM_INVALID),
            (stays_noisy, Cause.BPM_NOISY),
            (is_frozen, Cause.BPM_FROZEN),
        ):
            faults = dict.fromkeys(np.flatnonzero(channels.any(axis=0)).tolist(), cause) | faults
        return screening, faults

    def _frozen(self, changes: Array, good: Array) -> Array:
        """Return a mask of the channels that stood still in two steps which moved the others."""
        if not (len(changes) == 2 and self.expects_motion and good.any(axis=1).all()):
            return np.zeros_like(good)
        if not (stood_still := (changes == 0).all(axis=0)).any():
            return np.asarray(stood_still)
        typical = np.nanquantile(np.where(good, changes, np.nan), _LOW, axis=2, keepdims=True)
        coarseness = np.maximum(self.rounding_step, _WIDEST_DEADBAND * self.holding)
        return np.asarray(stood_still & (typical > _CLEAR_MOTION * coarseness).all(axis=0))

    def _rounding_step_with(self, changes: Array) -> float:
        """Return the rounding step, or a finer one if all these changes are multiples of that."""
        sizes = changes[np.isfinite(changes)]
        gaps = np.diff(np.sort(np.append(sizes, 0)))
        if (gaps := gaps[gaps > _ROUNDING]).size > _FEW:
            multiples = sizes / gaps.min()
            if np.abs(multiples - multiples.round()).max() < _OFF_GRID:
                return min(self.rounding_step or np.inf, float(gaps.min()))
        return self.rounding_step


def too_noisy(scatter: Array, reads: Array) -> Array:
    """Return a mask of the channels whose scatter is far above the others' in their plane."""
    return np.asarray(scatter > np.maximum(_TOO_NOISY * _usual(scatter, reads), _QUIET))


def _usual(scatter: Array, reads: Array) -> Array:
    return np.array([[np.median(row[in_plane])] for row, in_plane in zip(scatter, reads)])


def _least_changes(points: Sequence[Point]) -> list[float]:
    """Return the smallest change of the holding channels, at each reading of the last point."""
    before = points[0].samples[-1:] if len(points) > 1 else points[0].samples[:0]
    readings = np.concatenate([before, points[-1].samples])[:, points[-1].holding]
    changes = np.abs(np.diff(readings, axis=0))
    return [float(row[row > 0].min()) for row in changes if (row > 0).any()]
