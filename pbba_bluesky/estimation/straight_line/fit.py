"""The fit of one plane of an energy scan, by the shared iteration and test for faults."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pbba_bluesky.arrays import Array, robust_sigma
from pbba_bluesky.optics.linear import UnstableOptics

from .. import solver
from ..faults.kinds import Outlier
from ..faults.search import is_still_needed
from ..log import Log
from ..noise.priors import Priors
from ..readings import Point
from .kinds import BPM_FAULTS, OF_A_BPM, SCAN_KINDS
from .model import LEARNED, PlaneModel
from .plane_fit import Misses, PlaneFit
from .testing import with_influence

_FAULT_ROUNDS = 5  # with no quick search beforehand, a gross fault may hide smaller ones
_LEAST_NOISE = 1e-7  # m: no BPM repeats better over minutes, however long it is read
_SCALES = (0.1, 30.0)  # how far the readings may narrow and widen the priors of motion and slips
_LAUNCH_MODES = 2
_LEAST_REDUNDANCY = 0.1  # a reading that the fit follows more closely says nothing of the noise


def fit_plane(log: Log, plane: int) -> PlaneFit:
    """Fit a plane of the log's scan from the priors, and let the faults that it shows join in.

    The priors' widths are learned only in a second fit, as they would widen to hide a gross fault.
    """

    def look_for_faults(fit: PlaneFit, solved: PlaneFit) -> tuple[PlaneFit, PlaneFit | None]:
        tested, new = with_influence(solved)
        return tested, _with_faults(log, fit, [*fit.model.faults, *new]) if new else None

    model = PlaneModel(log, plane)
    fit = PlaneFit(model, model.means, _priors(model), _weights(log, plane))
    for learns_widths in (False, True):
        take_step = partial(_step, log, learns_widths)
        last, _ = solver.iterate(fit, take_step, look_for_faults, _FAULT_ROUNDS)
        fit = replace(last.fit, influence=None, errors_before=None)
    fit = last.fit if last.fit.influence else with_influence(last.problem)[0]
    return replace(fit, has_converged=last.has_converged)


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


def _priors(model: PlaneModel) -> Priors:
    learned = [model.parts[name] for name in LEARNED]
    return Priors.with_learned(model.means, model.widths, learned, _SCALES)


def _step(log: Log, learns_widths: bool, fit: PlaneFit, _: int) -> solver.Step[PlaneFit, PlaneFit]:
    """Take one Gauss–Newton step, and revise the noise, the priors' widths and the faults.

    The step's problem is the fit at the linear optimum, with the priors that it was solved with.
    """
    means, variances = fit.priors.means, fit.priors.variances
    model, weights = fit.model, fit.weights.ravel() / fit.misfit

    def cost_of(step: Array, misses: Misses) -> tuple[float, tuple[Array, Misses]]:
        residual, from_means = misses[1] * weights, fit.values + step - means
        return float(residual @ residual + (from_means**2 / variances).sum()), (step, misses)

    def cost(step: Array) -> tuple[float, tuple[Array, Misses]]:
        try:
            return cost_of(step, _misses(model, fit.values + step))
        except UnstableOptics:
            return np.inf, (step, before)

    before = fit.misses or _misses(model, fit.values)
    jacobian, residual = before[0] * weights[:, None], before[1] * weights
    step, factor = solver.solve([(jacobian, residual)], fit.values - means, variances)
    taken, after = solver.line_search(cost, cost_of(0 * step, before), step, lambda step: step)[0]
    solved = replace(
        fit,
        values=fit.values + taken,
        misses=after,
        factor=factor,
        jacobian=jacobian,
        residual=residual + jacobian @ step,
    )

    errors, optimum = solved.offset_errors, fit.values + step  # the step taken may fall short
    moved = solver.change_in_error_bars(solved.offsets[1] @ step, errors, fit.errors_before)
    priors, has_widened = fit.priors, False
    if learns_widths:
        priors, has_widened = priors.revised(optimum, np.square(factor).sum(axis=1))
    misfit = max(1.0, fit.misfit * _residual_scale(solved))
    revised = replace(solved, priors=priors, misfit=misfit, errors_before=errors)
    needed = _needed_faults(model, optimum, factor)
    if has_fewer_faults := len(needed) < len(fit.model.faults):
        revised = _with_faults(log, revised, needed)
    has_converged = moved <= solver.CONVERGED and not (has_widened or has_fewer_faults)
    return solver.Step(revised, solved, has_converged, is_futile=not taken.any())


def _misses(model: PlaneModel, values: Array) -> Misses:
    """Return the derivatives of all readings, and predicted less measured, point after point."""
    predictions, optics = [], {}
    for number in range(len(model.scan)):
        condition = model.at_point(number)
        if condition.visit not in optics:
            optics[condition.visit] = model.optics(values, condition)
        predictions.append(model.predict(values, condition, *optics[condition.visit]))
    measured = np.nan_to_num([each.point.orbit[model.plane] for each in model.scan])
    jacobian = np.vstack([prediction.by_readings for prediction in predictions])
    return jacobian, np.ravel([prediction.readings for prediction in predictions] - measured)


def _residual_scale(fit: PlaneFit) -> float:
    """Return the residuals' size over what the noise would leave, untouched by a few wild ones."""
    redundancy = 1 - np.square(fit.absorbing).sum(axis=1)
    counts = (redundancy > _LEAST_REDUNDANCY) & (fit.weights.ravel() > 0)
    if not counts.any():
        return 0.0
    return robust_sigma(fit.residual[counts] / np.sqrt(redundancy[counts]))


def _needed_faults(model: PlaneModel, values: Array, factor: Array) -> list[Outlier]:
    """Return the fitted faults that are still significant."""
    return [
        fault
        for place, fault in enumerate(model.faults, model.parts["fault"].start)
        if is_still_needed(values[[place]], factor[[place]])
    ]


def _with_faults(log: Log, fit: PlaneFit, faults: Sequence[Outlier]) -> PlaneFit:
    """Return a starting point with these faults. A BPM that has a lasting one is left out."""
    lost = {fault.place: BPM_FAULTS[fault.kind] for fault in faults if fault.kind in BPM_FAULTS}
    fitted = [
        fault
        for fault in faults
        if not (fault.place in lost and SCAN_KINDS[fault.kind].acts_on in OF_A_BPM)
    ]
    weights = fit.weights.copy()
    weights[:, list(lost)] = 0
    model, first = PlaneModel(log, fit.model.plane, fitted), fit.model.parts["fault"].start
    sizes = dict(zip(fit.model.faults, fit.values[first:]))
    values = np.append(fit.values[:first], [sizes.get(fault, 0.0) for fault in fitted])
    priors = _priors(model)
    priors = replace(priors, spread=replace(priors.spread, scales=fit.priors.spread.scales))
    return PlaneFit(model, values, priors, weights, fit.misfit, (*fit.bpm_faults, *lost.items()))
