"""Learning a section's noise from the readings, and from what a step of the fit leaves of them."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from pbba_bluesky.arrays import Array

from ..linearisation import Solution
from ..model import bpms as bpm_model
from ..model.section import Readings, State
from ..section_fit import SectionFit


def with_fast_noise(fit: SectionFit, state: State, readings: Readings) -> SectionFit:
    """Learn the BPMs' noise and the beam's jitter from the readings within a state's points."""
    section = fit.section
    # The run's first point has the most readings, so it always counts.
    changes = [_changes_within(fit, readings, 0)] if state.numbers[0] else []
    for place, number in enumerate(state.numbers):
        changes.append(section.own_motion(state, place, _changes_within(fit, readings, number)))
    noise = fit.noise.with_fast(np.vstack(changes) * section.orbit.good, section.orbit.basis)
    return replace(fit, noise=noise)


def with_slow_noise(fit: SectionFit, solution: Solution, covariance: Array) -> SectionFit:
    """Learn the slow noise from a solution's residuals, and what each source adds to the offsets.

    `covariance` is that of the fitted parameters with the reported offsets.
    """
    causes: Counter[tuple[str, str]] = Counter()
    free, residuals = [], []
    triangle = solution.triangle.astype("f4")  # single precision is enough, and twice as fast
    for piece in solution.pieces:
        jacobian, shape = piece.flat[0], piece.residual.shape
        fitted = blas.strmm(1.0, triangle, jacobian.astype("f4").T, trans_a=1, overwrite_b=1)
        fitted = fitted.T.reshape(*shape, -1)
        free.append(np.eye(shape[1]) - fitted @ fitted.swapaxes(1, 2))
        residuals.append(np.linalg.solve(piece.whitening, piece.residual[..., None])[..., 0])
        weights = (jacobian @ covariance).reshape(*shape, covariance.shape[1])
        causes.update(fit.noise.contributions(piece.stretch, weights @ weights.swapaxes(1, 2)))
    stretches = [piece.stretch for piece in solution.pieces]
    return replace(
        fit,
        noise=fit.noise.with_slow(stretches, residuals, free) if stretches else fit.noise,
        causes=causes,
        white_residuals=np.concatenate([[], *(p.residual.ravel() for p in solution.pieces)]),
    )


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
