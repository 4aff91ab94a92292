"""The least-squares fit of one plane of an energy scan, with the faults that it shows."""

from dataclasses import dataclass, field, replace

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.optics.linear import UnstableOptics

from .. import solver
from ..log import Log
from ..readings import Point
from ..status import Cause
from .candidates import PARAMETER_KINDS, Fault, likeliest_fault
from .model import Condition, Event, PlaneModel, Prediction

_MOST_STEPS, _CONVERGED = 20, 0.05  # Gauss–Newton steps, until none is over this part of an error
_MOST_FAULTS = 20
_FREE = 30.0  # times its prior's width, for a parameter that a fault has set free
_APPEARED_KICK = 1e-4  # rad: as good as free
_LEAST_NOISE = 1e-7  # m: no BPM repeats better over minutes, however long it is read
_LAUNCH_MODES = 2
_GAUSSIAN_MEDIAN = 0.6745  # of the size of a unit Gaussian


@dataclass(frozen=True, eq=False)
class PlaneFit:
    """The fitted parameters of a plane. Arrays of readings are points by BPMs.

    Attributes
    ----------
    widths, factor
        Of the priors; and R, for the covariance R·Rᵀ.
    weights
        One over each reading's noise, and 0 for those that are left out.
    misfit
        The residuals over that noise, which the covariance allows for. It is at least 1.
    is_explained
        Whether the fit has converged, and the test for faults finds no more.
    bpm_faults
        By the BPM's number.
    jacobian, residual
        Of all readings, point after point, in units of their noise times the misfit.
    """

    model: PlaneModel
    values: Array
    widths: Array
    weights: Array
    factor: Array
    misfit: float = 1.0
    is_explained: bool = False
    bpm_faults: tuple[tuple[int, Cause], ...] = ()
    jacobian: Array = field(default_factory=lambda: np.zeros(0))
    residual: Array = field(default_factory=lambda: np.zeros(0))

    def predict(self, condition: Condition) -> Prediction:
        return self.model.predict(
            self.values, condition, *self.model.optics(self.values, condition)
        )

    def errors(self, derivatives: Array) -> Array:
        """Return the standard deviations of the values that have these derivatives."""
        return np.asarray(np.linalg.norm(derivatives @ self.factor, axis=1))


def fit_plane(log: Log, plane: int) -> PlaneFit:
    """Fit a plane of the log's scan from the priors, and let the faults that it shows join in."""
    model = PlaneModel(log, plane)
    fit = PlaneFit(model, model.means, model.widths, _weights(log, plane), np.zeros(0))
    for _ in range(_MOST_FAULTS):
        fit = _converged(fit)
        if (fault := likeliest_fault(fit)) is None:
            return fit
        fit = _with_fault(log, fit, fault)
    return replace(_converged(fit), is_explained=False)


def bpm_noise(points: list[Point], plane: int) -> Array:
    """Return each BPM's noise in one reading, without the two patterns of the launch's jitter."""
    variances = []
    for point in points:
        changes = np.nan_to_num(point.samples[:, plane] - point.samples[:, plane].mean(axis=0))
        count, bpms = len(changes), max(changes.any(axis=0).sum(), _LAUNCH_MODES + 1)
        if (freedom := (count - 1 - _LAUNCH_MODES) * (1 - _LAUNCH_MODES / bpms)) > 0:
            left, sizes, right = np.linalg.svd(changes, full_matrices=False)
            rest = (left * sizes)[:, _LAUNCH_MODES:] @ right[_LAUNCH_MODES:]
            variances.append(np.square(rest).sum(axis=0) / freedom)
    by_bpm = (
        np.median(variances, axis=0) if variances else np.nan_to_num(points[0].scatter[plane] ** 2)
    )
    # A BPM's own estimate is rough, so it counts only where it is above the usual one.
    return np.asarray(np.sqrt(np.maximum(by_bpm, np.median(by_bpm))))


def _weights(log: Log, plane: int) -> Array:
    points = [each.point for each in log.scan]
    counts = np.array([point.count for point in points])[:, None]
    noise = np.hypot(bpm_noise(points, plane) / np.sqrt(counts), _LEAST_NOISE)
    is_read = np.isfinite([point.orbit[plane] for point in points]) & log.good_channels[plane]
    return np.asarray(is_read / noise)


def _linearised(fit: PlaneFit, values: Array) -> tuple[Array, Array]:
    """Return the whitened derivatives and residuals of all readings, point after point."""
    model, predictions = fit.model, []
    optics = {}
    for number in range(len(model.scan)):
        condition = model.at_point(number)
        if condition.visit not in optics:
            optics[condition.visit] = model.optics(values, condition)
        predictions.append(model.predict(values, condition, *optics[condition.visit]))
    measured = np.nan_to_num([each.point.orbit[model.plane] for each in model.scan])
    weights = fit.weights.ravel() / fit.misfit
    jacobian = np.vstack([prediction.by_readings for prediction in predictions]) * weights[:, None]
    return jacobian, (
        np.ravel([each.readings for each in predictions]) - measured.ravel()
    ) * weights


def _converged(fit: PlaneFit) -> PlaneFit:
    """Take Gauss–Newton steps, and learn the misfit."""
    model = fit.model

    def cost(step: Array) -> tuple[float, tuple[Array, Array, Array]]:
        values = fit.values + step
        try:
            jacobian, residual = _linearised(fit, values)
        except UnstableOptics:
            return np.inf, (values, values, values)
        pulls = (values - model.means) / fit.widths
        return float(residual @ residual + pulls @ pulls), (values, jacobian, residual)

    for _ in range(_MOST_STEPS):
        start = cost(0 * fit.values)
        _, jacobian, residual = start[1]
        step, factor = solver.solve([(jacobian, residual)], fit.values - model.means, fit.widths**2)
        is_small = (np.abs(step) <= _CONVERGED * np.linalg.norm(factor, axis=1)).all()
        residual = residual + jacobian @ step  # as it would be at the very optimum
        misfit = max(1.0, fit.misfit * _scale(jacobian, residual, factor))
        fit = replace(fit, factor=factor, jacobian=jacobian, residual=residual)
        if is_small and abs(misfit / fit.misfit - 1) < _CONVERGED:
            return replace(fit, is_explained=True)
        values = solver.line_search(cost, start, step, lambda step: step)[0][0]
        fit = replace(fit, values=values, misfit=misfit, is_explained=False)
    return fit


def _scale(jacobian: Array, residual: Array, factor: Array) -> float:
    """Return the residuals' size over what the noise would leave, untouched by a few wild ones."""
    redundancy = 1 - np.square(jacobian @ factor).sum(axis=1)
    counts = (redundancy > 0.1) & jacobian.any(axis=1)
    if not counts.any():
        return 0.0
    return float(
        np.median(np.abs(residual[counts]) / np.sqrt(redundancy[counts])) / _GAUSSIAN_MEDIAN
    )


def _with_fault(log: Log, fit: PlaneFit, fault: Fault) -> PlaneFit:
    """Return a starting point for the fit that allows for a fault."""
    model, weights, widths = fit.model, fit.weights.copy(), fit.widths.copy()
    if fault.kind in PARAMETER_KINDS:
        widths[fault.place] *= _FREE
        return replace(fit, widths=widths)
    if fault.kind == "spike":
        weights[fault.point, fault.place] = 0
        return replace(fit, weights=weights)
    if fault.kind == "kick":
        kicks, no_shifts = np.eye(len(model.sources))[fault.place], np.zeros(weights.shape[1])
        faults = [*model.faults, Event(fault.point, kicks, no_shifts, _APPEARED_KICK)]
        values, widths = np.append(fit.values, 0.0), np.append(widths, _APPEARED_KICK)
        return replace(
            fit, model=PlaneModel(log, model.plane, faults), values=values, widths=widths
        )
    weights[:, fault.place] = 0
    status = Cause.BPM_JUMPED if fault.kind == "step" else Cause.BPM_DISAGREES
    return replace(fit, weights=weights, bpm_faults=(*fit.bpm_faults, (fault.place, status)))
