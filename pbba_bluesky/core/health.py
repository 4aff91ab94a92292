"""Each BPM's noise, and which BPMs cannot be trusted."""

from collections import deque

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from .points import Point

_NOISE_FLOOR = 1e-10
_SPIKE = 10
_TOO_NOISY = 20  # times the median


def mean_and_scatter(samples: Array) -> tuple[Array, Array]:
    """Of readings stacked along the first axis, leaving out lone spikes."""
    count = len(samples)
    kept = np.ones(samples.shape, bool)
    if count >= 3:
        distance = np.nan_to_num(np.abs(samples - np.median(samples, axis=0)))
        usual = np.median(np.nan_to_num(samples.std(axis=0)), axis=-1, keepdims=True)
        # Measured against the BPM's second worst reading, so that real noise is not trimmed.
        kept = distance <= _SPIKE * np.maximum(np.sort(distance, axis=0)[-2], usual) + MICRO
    mean = samples.mean(axis=0, where=kept)
    return mean, samples.std(axis=0, where=kept, ddof=int(count > 1))


class BpmHealth:
    """Learns from points. A BPM that fails once, in either plane, is out for the whole run."""

    def __init__(self, count: int, is_ring: bool) -> None:
        self.reasons = np.full(count, "", dtype=object)
        self.noise = np.full((2, count), _NOISE_FLOOR)  # per reading
        self._is_ring = is_ring
        self._squares = np.zeros((2, count))
        self._degrees = 0
        self._was_loud = np.zeros((2, count), bool)
        self._resolution = 0.0
        self._recent: deque[Array] = deque(maxlen=3)
        self._outliers = np.zeros((2, count))
        self._fits = 0

    @property
    def good(self) -> Array:
        return np.tile(self.reasons == "", (2, 1))

    def add(self, point: Point) -> None:
        self._reject(~np.isfinite(point.orbit), "gives no valid reading")
        scatter = np.nan_to_num(point.scatter)
        usual = np.median(scatter, axis=1, keepdims=True)
        loud = scatter > np.maximum(_TOO_NOISY * usual, 2 * MICRO)
        # Once, in a few readings, may be a spike; `variance` then keeps that point from counting.
        self._reject(loud & (self._was_loud | (point.count > 3)), "is very noisy")
        self._was_loud |= loud
        self._squares += np.where(loud, usual, scatter) ** 2 * (point.count - 1)
        self._degrees += point.count - 1
        self._recent.append(point.orbit)
        for plane, good in enumerate(self.good):
            if good.any():
                self._update_noise(plane, good)
                self._find_frozen(plane, good)

    def variance(self, point: Point) -> Array:
        """Of the point's mean orbit. A burst of noise counts for that point in full."""
        burst = np.nan_to_num(point.scatter) > 4 * self.noise
        return (
            np.where(burst, point.scatter, self.noise) ** 2 / point.count + self._resolution**2 / 12
        )

    def find_resolution(self, change: Array) -> None:
        """Readings in steps wider than their noise have an error that no scatter shows."""
        sizes = np.abs(change[np.isfinite(change)])
        gaps = np.diff(np.sort(np.append(sizes, 0)))
        if (gaps := gaps[gaps > _NOISE_FLOOR]).size > 3:
            steps = sizes / gaps.min()
            if np.abs(steps - steps.round()).max() < 0.01:
                self._resolution = min(self._resolution or np.inf, float(gaps.min()))

    def add_outliers(self, outliers: Array) -> None:
        """Note the BPMs that one fit rejected; those that most fits reject are wrong."""
        self._outliers += outliers
        self._fits += 1
        often = (self._outliers >= 3) | (self._outliers >= max(2, 0.6 * self._fits))
        self._reject(often, "disagrees with the other BPMs")

    def _update_noise(self, plane: int, good: Array) -> None:
        own = self._squares[plane] / max(self._degrees, 1)
        median = np.median(own[good])
        common = own[good & (own <= 9 * median)].mean()
        # A few readings tell little of one BPM, so its noise is drawn towards that of the others:
        # the more, the less the BPMs differ beyond chance.
        differences = (own[good] / max(common, _NOISE_FLOOR**2)).var() - 2 / max(self._degrees, 1)
        prior = np.clip(2 / max(differences, 1e-9), 2, 50)
        pooled = (self._squares[plane] + prior * common) / (self._degrees + prior)
        self.noise[plane] = np.maximum(np.sqrt(pooled), _NOISE_FLOOR)

    def _find_frozen(self, plane: int, good: Array) -> None:
        # In a noiseless line, BPMs upstream of all changes rightly stand still.
        lively = self._is_ring or np.median(self.noise[plane][good]) > _NOISE_FLOOR
        if len(self._recent) < 3 or not lively:
            return
        changes = np.abs(np.diff([orbit[plane] for orbit in self._recent], axis=0))
        typical = np.quantile(changes[:, good], 0.25, axis=1)
        if (typical > 10 * self._resolution).all():
            self._reject((changes == 0).all(axis=0), "is frozen")

    def _reject(self, which: Array, reason: str) -> None:
        self.reasons[np.atleast_2d(which).any(axis=0) & self.good[0]] = reason
