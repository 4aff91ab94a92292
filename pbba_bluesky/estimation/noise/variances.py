"""Variances that the readings revise: those of the noise, and the widths of the priors."""

from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array

_SURPRISING = 4.0  # standard deviations
_MOST_EXPECTED = 0.7  # a member that the readings set by more than this is not held by its prior
_MOST_RELEASE = 1e3  # in variance, at one time


@dataclass(frozen=True, eq=False)
class Variances:
    """Variances in classes, learned by D. MacKay's evidence iteration.

    Each class has a scale. Within it the distribution is Student's t, so that one wild member,
    such as a reversed corrector, is let go without widening the rest.
    """

    classes: Array  # of each member, counted from 0
    scales: Array  # of each class
    tails: float  # the t distribution's degrees of freedom
    inertia: float  # the degrees of freedom that a scale needs before it moves freely
    weights: Array | float = 1.0  # each member's variance over its class's scale

    @property
    def each(self) -> Array:
        """The variance of each member."""
        return np.asarray(self.scales[self.classes] * self.weights)

    def revised(
        self, found: Array, expected: Array, least: Array | float, most: Array | float
    ) -> "Variances":
        """Return the variances after one round of learning, with scales from `least` to `most`.

        `found` is each member's fitted square, and `expected` its expected value, over `each`.
        """
        sums = [np.bincount(self.classes, part, len(self.scales)) for part in (found, expected)]
        scales = np.clip(self.scales * growth(sums[0], sums[1], self.inertia), least, most)
        squares = found * self.each / scales[self.classes]
        return replace(self, scales=scales, weights=growth(squares, expected, self.tails))

    def with_one_released(self, found: Array, expected: Array) -> "Variances":
        """Widen the member that pulls hardest at its prior, if that is too tight to give way."""
        seen = expected > 1e-9  # below that it is rounding: the readings say nothing of the member
        surprise = found / np.maximum(expected, 1e-6) * (seen & (expected < _MOST_EXPECTED))
        if surprise[hardest := surprise.argmax()] <= _SURPRISING**2:
            return self
        weights = self.weights * np.ones(len(self.classes))
        weights[hardest] *= min(surprise[hardest] / expected[hardest], _MOST_RELEASE)
        return replace(self, weights=weights)


def growth(found: Array, expected: Array, inertia: float) -> Array:
    """Return the factor by which a variance should change, given a found and an expected square."""
    return np.asarray((found + inertia) / (np.maximum(expected, 0) + inertia))
