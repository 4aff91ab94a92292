"""The fit of one plane of an energy scan, and the straight line that follows from it.

The line is the one that best fits the trajectory at the line's own energy, with its mean launch.
Readings cannot tell where that line lies in the tunnel, and nothing here depends on it.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.energy_scan import off_line

from ..doubts import Doubts
from ..faults.influence import RIVAL, Influence
from ..faults.kinds import BARS_IN_A_BOUND
from ..noise.priors import Priors
from ..status import Cause
from .kinds import SCAN_KINDS
from .model import Condition, PlaneModel, Prediction

Misses = tuple[Array, Array]  # the derivatives of all readings, and predicted less measured


@dataclass(frozen=True, eq=False)
class PlaneFit:
    """The fitted parameters of a plane. Arrays of readings are points by BPMs.

    Attributes
    ----------
    weights
        One over each reading's noise, and 0 for those that are left out.
    misfit
        The residuals over that noise, which the covariance allows for. It is at least 1.
    bpm_faults
        By the BPM's number.
    misses
        At these values, kept so that the next step need not predict them again.
    factor
        R, for the covariance R·Rᵀ.
    jacobian, residual
        Of all readings, point after point, in units of their noise times the misfit.
    errors_before
        Those of the offsets, one Gauss–Newton step earlier.
    influence
        What faults could do to the offsets, once the fit has been tested.
    """

    model: PlaneModel
    values: Array
    priors: Priors
    weights: Array
    misfit: float = 1.0
    bpm_faults: tuple[tuple[int, Cause], ...] = ()
    misses: Misses | None = None
    factor: Array = field(default_factory=partial(np.zeros, 0))
    jacobian: Array = field(default_factory=partial(np.zeros, 0))
    residual: Array = field(default_factory=partial(np.zeros, 0))
    errors_before: Array | None = None
    influence: Influence | None = None
    has_converged: bool = False

    def predict(self, condition: Condition) -> Prediction:
        ratio, optics = self.model.optics(self.values, condition)
        return self.model.predict(self.values, condition, ratio, optics)

    def errors(self, derivatives: Array) -> Array:
        """Return the standard deviations of the values that have these derivatives."""
        return np.asarray(np.linalg.norm(derivatives @ self.factor, axis=1))

    def distances(self, point: int) -> tuple[Array, Array]:
        """Return the beam's distance from the line at the BPMs, and its derivatives."""
        return self._distances_of(self.predict(self.model.with_mean_launch(point)))

    @cached_property
    def absorbing(self) -> Array:
        """J·R. Times its transpose, it is how each fitted reading follows each measured one."""
        return np.asarray(self.jacobian @ self.factor)

    @cached_property
    def last_trajectory(self) -> Prediction:
        """The trajectory at the last point at the line's own energy, with the mean launch."""
        return self.predict(self.model.with_mean_launch(self.model.last_at_own_energy))

    @property
    def last_distances(self) -> tuple[Array, Array]:
        return self._distances_of(self.last_trajectory)

    @cached_property
    def offsets(self) -> tuple[Array, Array]:
        """Each BPM's reading with the beam moved onto the line, and its derivatives."""
        (distances, by_distances), last = self.last_distances, self.last_trajectory
        derivatives = last.by_readings - self._bpm_gains[:, None] * by_distances
        derivatives[:, self.model.parts["bpm_gain"]] -= np.diag(distances)
        return last.readings - self._bpm_gains * distances, derivatives

    @cached_property
    def offset_errors(self) -> Array:
        """Their standard deviations. What merely gives another straight line is no error."""
        return self.errors(self.without_line @ self.offsets[1])

    @property
    def doubts(self) -> Doubts:
        """The terms of each offset's bound."""
        assert self.influence is not None
        unnoticed, of_rivals = self.influence.unnoticed[:, 0], self.influence.of_rivals[0]
        tested = {kind.text: biases for kind, biases in zip(SCAN_KINDS.values(), unnoticed)}
        return Doubts(tested | {RIVAL: of_rivals}, {}, {}, of_rivals / BARS_IN_A_BOUND)

    @cached_property
    def off_line(self) -> Array:
        """The matrix that takes positions at the observers to their distance from the line."""
        return off_line(self._places)

    @cached_property
    def without_line(self) -> Array:
        """The matrix that takes a straight line out of the readings of the working BPMs."""
        used, matrix = np.flatnonzero(self.weights.any(axis=0)), np.eye(len(self._bpm_gains))
        gains = self._bpm_gains[used]
        matrix[np.ix_(used, used)] = gains[:, None] * off_line(self._places[used]) / gains
        return matrix

    @property
    def _bpm_gains(self) -> Array:
        return self.values[self.model.parts["bpm_gain"]]

    @property
    def _places(self) -> Array:
        lattice = self.model.machine.lattice
        return np.asarray((lattice.ends - lattice.column("length") / 2)[self.model.observers])

    def _distances_of(self, trajectory: Prediction) -> tuple[Array, Array]:
        at_bpms = self.off_line[: len(self._bpm_gains)]
        return at_bpms @ trajectory.positions, at_bpms @ trajectory.by_positions
