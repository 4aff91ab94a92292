"""What the readings alone say of each member's modulation gain, with the priors taken out.

A shift gives only the product of a gain and the beam's distance from the centre. So noise can take
a gain that nothing vouches for close to zero, and its centre far away.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array

_LOW = 0.5  # of the expected gain
_PROOF = 5.0  # standard deviations by which the readings must show a gain to be that low
_NEARLY_ALL = 1 - 1e-6  # of a prior, so that a centre which no reading has seen stays finite


@dataclass(frozen=True)
class Gains:
    """Each array has a row for each member: its gain, and then its centre in x and y.

    Attributes
    ----------
    values, weights
        As fitted, and the inverse of the covariance of those three.
    means, variances
        Of the priors.
    is_in_doubt
        Whether the lattice cannot vouch for the member's gain, as for a trim.
    """

    values: Array
    weights: Array
    means: Array
    variances: Array
    is_in_doubt: Array

    @property
    def at_fitted_centres(self) -> Array:
        """The gains and their errors, if each centre is where the fit has it."""
        return self._without_prior(self.weights[:, 0, 0], 0.0)

    @property
    def measured(self) -> Array:
        """The same, wherever the centres are. That takes passes with the beam in two places.

        The prior of a centre that has gone far away would make its gain look well known, so that
        prior is taken out too.
        """
        prior = self.is_in_doubt[:, None] * _NEARLY_ALL / self.variances[:, 1:]
        of_centres = self.weights[:, 1:, 1:] - prior[..., None] * np.eye(2)
        levers = np.linalg.solve(of_centres, self.weights[:, 1:, :1])[..., 0]
        return self._without_prior(
            self.weights[:, 0, 0] - (levers * self.weights[:, 0, 1:]).sum(axis=1),
            (levers * prior * (self.values - self.means)[:, 1:]).sum(axis=1),
        )

    @property
    def are_lost(self) -> Array:
        """A mask of the gains that fell towards zero without proof. No step of a fit leads back."""
        (gains, errors), expected = self.measured, self.means[:, 0]
        is_low = self.is_in_doubt & (self.values[:, 0] / expected < _LOW)
        return np.asarray(is_low & (np.abs(gains - expected) < _PROOF * errors))

    def _without_prior(self, weight: Array, bias: Array | float) -> Array:
        """`weight` is the gains' inverse variance, and `bias` the pull of the centres' priors."""
        from_readings = np.maximum(weight - 1 / self.variances[:, 0], 1e-12)
        change = ((self.values - self.means)[:, 0] * weight - bias) / from_readings
        return np.array([self.means[:, 0] + change, from_readings**-0.5])
