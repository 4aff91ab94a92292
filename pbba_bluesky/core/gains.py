"""Corrector gains, learned from the orbit changes that steering steps made."""

import numpy as np
import scipy.linalg

from pbba_bluesky.arrays import Array

from .fitting import BPM_GAIN_ERROR

OPTICS_ERROR = 0.15  # of an orbit change, spread over the machine as stray kicks
_USUAL_GAIN_ERROR = 0.08
_MOST_STEPS = 40


class GainFit:
    """A Bayesian fit of Δorbit = C·(gain ∘ Δkick), in one plane.

    The estimate has a heavy-tailed prior: most gains are near a common value, and a few may be
    anything, reversed included. `risk` instead assumes that any gain may be wrong by 100 % until
    the steps show otherwise, which is what keeps early steps small.
    """

    def __init__(self, at_bpms: Array, good: Array) -> None:
        self._good = good
        self._at_bpms = at_bpms
        self._response = at_bpms[good]
        self._strays = self._response @ self._response.T
        self._strays /= max(self._strays.trace() / max(good.sum(), 1), 1e-300)
        count = at_bpms.shape[1]
        self._normal, self._projection = np.zeros((count, count)), np.zeros(count)
        self.steps = 0
        self.gains: Array = np.ones(count)
        self.errors: Array = np.ones(count)
        self._open_minded: Array = np.ones(count)
        self._doubt: Array = np.eye(count)

    def add(self, step: Array, change: Array, variance: Array, size: float) -> None:
        """`size` is the rms orbit change in both planes, which coupling mixes."""
        if not (step.any() and self._good.any()) or self.steps >= _MOST_STEPS:
            return
        self.steps += 1
        change = change[self._good]
        own = variance[self._good] + BPM_GAIN_ERROR**2 * (change**2 + size**2)
        root = np.linalg.cholesky((OPTICS_ERROR * size) ** 2 * self._strays + np.diag(own))
        design = scipy.linalg.solve_triangular(root, self._response * step, lower=True)
        excess = scipy.linalg.solve_triangular(root, change - self._response @ step, lower=True)
        self._normal += design.T @ design
        self._projection += design.T @ excess
        self._solve()

    def risk(self, step: Array) -> float:
        """The largest rms error, at any BPM, in the orbit change that `step` makes."""
        effect = self._at_bpms * step
        bias = effect @ (self._open_minded - self.gains)
        return float(np.sqrt((np.abs((effect @ self._doubt * effect).sum(axis=1)) + bias**2).max()))

    def _solve(self) -> None:
        weights: Array = np.ones(len(self.gains))
        self._doubt = np.linalg.inv(self._normal + np.diag(weights))
        self._open_minded = 1 + self._doubt @ self._projection
        error: Array = np.full(len(weights), np.median(self._open_minded - 1))
        for _ in range(6):  # Student's t with four degrees of freedom, by reweighting
            common = np.median(error)
            weights = 5 / (4 * _USUAL_GAIN_ERROR**2 + (error - common) ** 2)
            error = np.linalg.solve(
                self._normal + np.diag(weights), self._projection + weights * common
            )
        self.gains = 1 + error
        self.errors = np.sqrt(np.abs(np.linalg.inv(self._normal + np.diag(weights)).diagonal()))
