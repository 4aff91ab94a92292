"""Learning a section's noise from the readings, and from what a step of the fit leaves of them."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from pbba_bluesky.arrays import Array, single
from pbba_bluesky.parallel import halves, side_by_side

from .. import solver
from ..linearisation import Solution
from ..model import bpms as bpm_model
from ..model.section import Readings, State
from ..section_fit import SectionFit
from .stretches import Whitened


def with_fast_noise(fit: SectionFit, state: State, readings: Readings) -> SectionFit:
    """Learn the BPMs' noise and the beam's jitter from the readings within a state's points."""
    section = fit.section
    changes = [bpm_model.linear(fit.parameters, readings.scan_noise[:, section.channels])]
    if state.numbers[0]:  # the run's first point has the most readings, so it always counts
        changes.append(_changes_within(fit, readings, 0))
    for place, number in enumerate(state.numbers):
        if len(readings.points[number].samples) > 1:
            changes.append(section.own_motion(state, place, _changes_within(fit, readings, number)))
    basis = section.orbit.basis
    if len(readings.disturbances):
        patterns = bpm_model.linear(fit.parameters, readings.disturbances[:, section.channels])
        basis = basis @ null_space(patterns @ basis)
    noise = fit.noise.with_fast(np.vstack(changes) * section.orbit.good, basis)
    return replace(fit, noise=noise)


def with_slow_noise(fit: SectionFit, solution: Solution) -> SectionFit:
    """Learn the beam's slow motion and the model's errors from a solution's residuals."""
    if not (pieces := solution.pieces):
        return fit
    residuals = [np.linalg.solve(p.whitening, p.residual[..., None])[..., 0] for p in pieces]
    free = side_by_side(lambda piece: _left_free(piece, solution.covariance_factor), pieces)
    stretches = [piece.stretch for piece in pieces]
    return replace(fit, noise=fit.noise.with_slow(stretches, residuals, free))


def variance_by_source(solution: Solution, covariance: Array) -> Counter[tuple[str, str]]:
    """Return what each source of the noise that a solution assumed adds to some summed variances.

    `covariance` is that of the fitted parameters with those quantities.
    """
    causes: Counter[tuple[str, str]] = Counter()
    for piece in solution.pieces:
        weights = (piece.flat[0] @ covariance).reshape(*piece.residual.shape, covariance.shape[1])
        causes.update(solution.noise.contributions(piece.stretch, weights @ weights.swapaxes(1, 2)))
    return causes


def _left_free(piece: Whitened, covariance_factor: Array) -> Array:
    """Return, for each mode, what the fit leaves of the covariance of white noise."""
    modes, steps, columns = piece.jacobian.shape
    covariance_factor = single(covariance_factor)

    def absorbed(some: slice) -> Array:
        rows = solver.influence(piece.jacobian[some].reshape(-1, columns), covariance_factor)
        rows = rows.reshape(-1, steps, columns)
        return np.asarray(rows @ rows.swapaxes(1, 2))

    return np.asarray(np.eye(steps) - np.concatenate(side_by_side(absorbed, halves(modes))))


def _changes_within(fit: SectionFit, readings: Readings, number: int) -> Array:
    """Return the beam's changes from reading to reading of a point, without a feedback's part."""
    section, parameters, point = fit.section, fit.parameters, readings.points[number]
    samples = point.samples.reshape(-1, readings.orbits.shape[1])
    if point.swept:  # its readings differ by the waves
        samples = samples[:0]
    changes = bpm_model.linear(
        parameters, np.nan_to_num(np.diff(samples[:, section.channels], axis=0))
    )
    if not point.feedback:
        return changes
    kicks = np.diff(point.feedback.kicks.reshape(len(samples), -1), axis=0)
    kicks = kicks[:, section.correctors] * parameters["corrector_gain"]
    return np.asarray(changes - kicks @ section.orbit.steered.T)
