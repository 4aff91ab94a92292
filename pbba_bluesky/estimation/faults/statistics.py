"""The test of candidate faults against a solved least-squares problem.

With the whitened jacobian J, residual r, covariance C, and a candidate's whitened column c:

    s² = cᵀc − cᵀ J C Jᵀ c      how well the readings can see the fault
    z  = rᵀc / s                the test statistic
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pbba_bluesky.arrays import Array

from .kinds import Kind, Outlier


@dataclass(frozen=True, eq=False)
class Candidates:
    """The statistics of some candidates of one kind. Arrays are occasions by places.

    Attributes
    ----------
    gradient, information
        rᵀc and s².
    threshold
        For each occasion.
    is_hidden
        A mask of those that the fit can take up whole, as far as rounding lets that be told.
    leverage
        For each of some quantities with a row a, a·C·Jᵀ·c: along a last axis.
    """

    kind: str
    points: Array
    sources: Array
    gradient: Array
    information: Array
    threshold: Array
    is_hidden: Array
    leverage: Array | None = None

    @classmethod
    def of(
        cls,
        kind: str,
        points: Array,
        sources: Array,
        weight: Array,
        gradient: Array,
        threshold: Array | float,
    ) -> "Candidates":
        """Return the statistics from cᵀc and rᵀc, as if all fitted parameters were known."""
        weight = np.maximum(weight, 1e-300)
        by_occasion = np.broadcast_to(threshold, len(weight))[:, None]
        return cls(
            kind, points, sources, gradient, weight, by_occasion, np.zeros(weight.shape, bool)
        )

    def with_raised_thresholds(self) -> "Candidates":
        """Raise the threshold of each occasion on which the scores are high at most places.

        They are so while the model or the noise is wrong.
        """
        usual_score = np.maximum(1, 2 * np.median(self.scores, axis=1, keepdims=True))
        return replace(self, threshold=usual_score * self.threshold)

    def with_all_refitted(
        self, absorbed: Array, leverage: Array, least_left: float
    ) -> "Candidates":
        """Allow for the part of each column that the fitted parameters can take up.

        With C = R·Rᵀ, `absorbed` is Rᵀ·Jᵀ·c along a last axis. `least_left` is the part of cᵀc
        below which s² is lost in rounding.
        """
        left = self.information - np.einsum("opn,opn->op", absorbed, absorbed)
        least = least_left * self.information
        return replace(
            self, information=np.maximum(left, least), is_hidden=left < least, leverage=leverage
        )

    @cached_property
    def scores(self) -> Array:
        """|z|."""
        return np.asarray(np.abs(self.gradient) / np.sqrt(self.information))

    def outlier(self, occasion: int, place: int) -> Outlier:
        return Outlier(self.kind, int(self.points[occasion]), place, int(self.sources[occasion]))


class Testable(Protocol):
    """What the test for faults needs of a fit, which is linearised at its optimum."""

    @property
    def kinds(self) -> Mapping[str, Kind]:
        """Its table of faults."""

    @property
    def planes(self) -> int:
        """How many planes it fits together. The places of kicks then run through them in turn."""

    @property
    def stretch_count(self) -> int:
        """In how many stretches its points were fitted."""

    def statistics(self, quantities: Array) -> Iterator[Candidates]:
        """Test all candidates. `quantities` holds a·R for each one whose leverages are wanted."""

    def can_join(self, candidates: Candidates) -> Array:
        """Return a mask of the candidates that may be fitted."""

    def normal_equations(self, outliers: Sequence[Outlier]) -> tuple[Array, Array, Array]:
        """Return the outliers' normal matrix with all else refitted, each rᵀc and least s²."""

    def biases(self, candidates: Candidates, on_offsets: Array) -> Array:
        """Return the part of the candidates' leverages that makes the offsets wrong."""
