"""The beam's distance from each magnet's centre, from a group's induced orbit shift."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array

MODEL_ERROR = 0.05  # how wrong a model's response is taken to be, until a run shows it
BPM_GAIN_ERROR = 0.025
WIDEST_OFFSET = 0.01
_OUTLIER = 5.0
_MOST_OUTLIERS = 0.15


@dataclass(frozen=True, eq=False)
class Fit:
    value: Array  # (2, n)
    variance: Array  # from the BPMs' noise alone
    misfit: Array  # the variance that the residuals suggest
    used: Array  # (2, M)
    stray: Array | None = None  # variance from errors of the optics, where it was worked out


def fit_shift(response: Array, shift: Array, variance: Array, good: Array, widest: float) -> Fit:
    """Weighted least squares of ξ = R·d over the good BPMs, rejecting outliers one at a time.

    The covariance is the paper's (RᵀΣ⁻¹R)⁻¹. No d is expected beyond `widest`, which keeps
    degenerate magnets finite, with errors that large.
    """
    weights = np.where(good, 1 / variance, 0.0)
    shift = np.where(good, shift, 0.0)
    fits = [_solve(response[p], shift[p], weights[p], widest) for p in range(2)]
    for plane in range(2):
        for _ in range(min(max(int(_MOST_OUTLIERS * good[plane].sum()), 1), 20)):
            scores = fits[plane][2]
            if not np.isfinite(scores).any() or np.nanmax(scores) < _OUTLIER:
                break
            worst = np.nanargmax(scores)
            without = weights[plane].copy()
            without[worst] = 0
            refit = _solve(response[plane], shift[plane], without, widest)
            if np.isfinite(refit[2]).sum() - len(refit[0]) < 3:
                break
            # Coupling brings the other plane's offsets into the model's error.
            offsets = np.hypot(refit[0], fits[1 - plane][0])
            model = MODEL_ERROR * np.linalg.norm(response[plane, worst] * offsets)
            spread = max(1.0, 1.48 * float(np.nanmedian(refit[2])))
            if scores[worst] < _OUTLIER * np.hypot(spread, model * np.sqrt(weights[plane, worst])):
                break
            weights[plane], fits[plane] = without, refit
    value, errors, _, misfit = (np.array(part) for part in zip(*fits))
    return Fit(value, errors, errors * misfit[:, None], weights > 0)


def _solve(
    response: Array, shift: Array, weights: Array, widest: float
) -> tuple[Array, Array, Array, float]:
    """Solution, variances, studentised residuals (NaN where unchecked), and reduced χ²."""
    whitened = response * np.sqrt(weights)[:, None]
    normal = whitened.T @ whitened
    covariance = np.linalg.inv(normal + np.diag(1 / widest**2 + 1e-13 * normal.diagonal()))
    projector = covariance @ whitened.T
    solution = projector @ (shift * np.sqrt(weights))
    residual = (shift - response @ solution) * np.sqrt(weights)
    freedom = np.where(weights > 0, 1 - (whitened * projector.T).sum(axis=1), 0)
    scores = np.abs(residual) / np.sqrt(np.where(freedom > 1e-3, freedom, np.nan))
    misfit = residual @ residual / freedom.sum() if freedom.sum() >= 1 else 1.0
    return solution, np.abs(covariance.diagonal()), scores, float(misfit)
