"""The least-squares fit of one plane of an energy scan, and Baarda's test of it for faults."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.optics.linear import UnstableOptics

from .. import solver
from ..log import Log
from ..readings import Point
from ..status import Status
from .model import Condition, Event, PlaneModel, Prediction

_MOST_STEPS, _CONVERGED = 20, 0.05  # Gauss–Newton steps, until none is over this part of an error
_THRESHOLD = 5.0  # standard deviations; a scan has some thousand candidates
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
    """

    model: PlaneModel
    values: Array
    widths: Array
    weights: Array
    factor: Array
    misfit: float = 1.0
    is_explained: bool = False
    bpm_faults: tuple[tuple[int, Status], ...] = ()

    def predict(self, condition: Condition) -> Prediction:
        return self.model.predict(
            self.values, condition, *self.model.optics(self.values, condition)
        )

    def errors(self, derivatives: Array) -> Array:
        """Return the standard deviations of the values that have these derivatives."""
        return np.asarray(np.linalg.norm(derivatives @ self.factor, axis=1))


class _Fault(NamedTuple):
    """A candidate. Its `place` is a BPM, a source or a parameter, as its kind needs."""

    kind: Literal["spike", "BPM jump", "BPM gain", "knob", "kick"]
    point: int
    place: int


def fit_plane(log: Log, plane: int) -> PlaneFit:
    """Fit a plane of the log's scan from the priors, and let the faults that it shows join in."""
    model = PlaneModel(log, plane)
    fit = PlaneFit(model, model.means, model.widths, _weights(log, plane), np.zeros(0))
    for _ in range(_MOST_FAULTS):
        fit, jacobian, residual = _converged(fit)
        if (fault := _likeliest_fault(fit, jacobian, residual)) is None:
            return fit
        fit = _with_fault(log, fit, fault)
    return replace(_converged(fit)[0], is_explained=False)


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


def _converged(fit: PlaneFit) -> tuple[PlaneFit, Array, Array]:
    """Take Gauss–Newton steps, and learn the misfit. Return the fit, and its linearised problem."""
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
        if is_small and abs(misfit / fit.misfit - 1) < _CONVERGED:
            return replace(fit, factor=factor, is_explained=True), jacobian, residual
        values = solver.line_search(cost, start, step, lambda step: step)[0][0]
        fit = replace(fit, values=values, factor=factor, misfit=misfit, is_explained=False)
    return fit, jacobian, residual


def _scale(jacobian: Array, residual: Array, factor: Array) -> float:
    """Return the residuals' size over what the noise would leave, untouched by a few wild ones."""
    redundancy = 1 - np.square(jacobian @ factor).sum(axis=1)
    counts = (redundancy > 0.1) & jacobian.any(axis=1)
    if not counts.any():
        return 0.0
    return float(
        np.median(np.abs(residual[counts]) / np.sqrt(redundancy[counts])) / _GAUSSIAN_MEDIAN
    )


def _candidates(fit: PlaneFit, jacobian: Array) -> Iterator[tuple[list[_Fault], Array]]:
    """Give the faults of each kind, with the whitened columns that they would add to the fit."""
    parts, (points, bpms) = fit.model.parts, fit.weights.shape
    weights, point_of_row = fit.weights.ravel() / fit.misfit, np.repeat(np.arange(points), bpms)
    of_bpms = np.tile(np.eye(bpms), (points, 1)) * weights[:, None]
    sources = range(len(fit.model.sources))
    yield [_Fault("BPM gain", 0, bpm) for bpm in range(bpms)], jacobian[:, parts["bpm_gain"]]
    for block in (parts["knob_gain"], parts["event"]):
        yield (
            [_Fault("knob", 0, place) for place in range(block.start, block.stop)],
            jacobian[:, block],
        )
    for point in range(points):
        now, since = (point_of_row == point)[:, None], (point_of_row >= point)[:, None]
        yield [_Fault("spike", point, bpm) for bpm in range(bpms)], of_bpms * now
        if point:
            yield [_Fault("BPM jump", point, bpm) for bpm in range(bpms)], of_bpms * since
            yield (
                [_Fault("kick", point, place) for place in sources],
                jacobian[:, parts["kick"]] * since,
            )


def _likeliest_fault(fit: PlaneFit, jacobian: Array, residual: Array) -> _Fault | None:
    """Return the candidate with the largest test statistic, if that is over the threshold.

    For a column c it is rᵀc / s, where s² = cᵀc − cᵀJCJᵀc is what the fit cannot absorb of it.
    """
    absorbing, best, largest = jacobian @ fit.factor, None, _THRESHOLD
    for faults, columns in _candidates(fit, jacobian):
        lengths = np.square(columns).sum(axis=0)
        visible = lengths - np.square(absorbing.T @ columns).sum(axis=0)
        statistics = np.abs(residual @ columns) / np.sqrt(
            np.maximum(visible, 1e-6 * lengths) + 1e-300
        )
        # Of equals the later wins: a jump at the last point is a spike too, and is the worse fault.
        if len(faults) and statistics.max() >= largest * (1 - 1e-9):
            best, largest = faults[statistics.argmax()], statistics.max()
    return best


def _with_fault(log: Log, fit: PlaneFit, fault: _Fault) -> PlaneFit:
    """Return a starting point for the fit that allows for a fault."""
    model, weights, widths = fit.model, fit.weights.copy(), fit.widths.copy()
    if fault.kind == "knob":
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
    status = Status.BPM_JUMPED if fault.kind == "BPM jump" else Status.BPM_DISAGREES
    return replace(fit, weights=weights, bpm_faults=(*fit.bpm_faults, (fault.place, status)))
