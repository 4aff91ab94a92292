"""The covariance of a section's parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array, single


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance as F·Fᵀ, where F has a row for each parameter: zeros for one that is not fitted.

    Attributes
    ----------
    factor
        The rows that are not zero, and a last row of zeros. Single precision is enough for error
        bars, and a large ring has many sections.
    row_of
        For each parameter, the number of its row in `factor`.
    """

    factor: Array
    row_of: Array

    @classmethod
    def of(cls, factor: Array, fitted: Array, count: int) -> "Covariance":
        """Return that of `count` parameters, from the factor for those at the places `fitted`."""
        row_of = np.full(count, -1)
        row_of[fitted] = np.arange(len(fitted))
        return cls(np.pad(single(factor), ((0, 1), (0, 0))), row_of)

    @cached_property
    def variances(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.factor, self.factor, dtype=float)[self.row_of])

    def rows(self, places: Array | slice | list[int]) -> Array:
        """Return the rows of F for some parameters."""
        return np.asarray(self.factor[self.row_of[places]], float)

    def propagated(self, derivatives: Array, places: Array) -> Array:
        """Return the F of quantities that have these derivatives by the parameters at `places`."""
        rows = self.row_of[places]
        matter = (rows >= 0) & derivatives.any(axis=0)
        return np.asarray(single(derivatives[:, matter]) @ self.factor[rows[matter]], float)

    def reordered(self, places: list[int]) -> "Covariance":
        """Return that of the parameters at these places. A place of −1 is a new parameter."""
        return replace(self, row_of=np.append(self.row_of, -1)[places])
