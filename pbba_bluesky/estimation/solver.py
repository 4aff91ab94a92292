"""The parts of a Gauss–Newton step for least squares with Gaussian priors. None knows any physics.

A problem is a list of whitened (jacobian, residual) pairs, and its cost is their sum of squares.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from pbba_bluesky.arrays import Array

T = TypeVar("T")
Problem = Sequence[tuple[Array, Array]]
_HALVINGS = 8
_COST_SLACK = 1.05  # the derivatives are not quite exact, so a good step may cost a little more


def solve(problem: Problem, from_means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the step to the linear optimum, and an upper triangle R with covariance R·Rᵀ."""
    normal, gradient = np.diag(1 / variances), from_means / variances
    for jacobian, residual in problem:
        if len(residual):
            normal = blas.dsyrk(1.0, jacobian.T, 1.0, normal.T, overwrite_c=True).T
            gradient += residual @ jacobian
    factor = _inverse_factor(normal.T)
    return -factor @ (gradient @ factor), factor


def line_search(
    cost: Callable[[Array], tuple[float, T]], step: Array, bounded: Callable[[Array], Array]
) -> tuple[T, Array]:
    """Find as much of a step as lowers the cost.

    `cost` returns a step's cost, and whatever else it has worked out. Return the latter for the
    step that is taken, and the whole step within its bounds, which says how far the optimum is.
    """
    before, unmoved = cost(0 * step)
    for part in 0.5 ** np.arange(_HALVINGS):
        shorter = bounded(part * step)
        with np.errstate(all="ignore"):
            after, moved = cost(shorter)
        if after < _COST_SLACK * before:
            return moved, shorter / part
    return unmoved, step


def further_columns(
    problem: Problem, factor: Array, columns: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the normal matrix and the gradient of more parameters, with all others refitted.

    The problem must be at its optimum, and `columns` holds their jacobian for each of its pairs.
    """
    normal = sum(more.T @ more for more in columns)
    gradient = sum(residual @ more for more, (_, residual) in zip(columns, problem))
    absorbed = sum(more.T @ jacobian for more, (jacobian, _) in zip(columns, problem)) @ factor
    return normal - absorbed @ absorbed.T, np.asarray(gradient)


def log_bayes_factor(normal: Array, gradient: Array, widths: Array) -> float:
    """Return how much likelier the data are with such parameters, than with all at their means."""
    sizes, directions = np.linalg.eigh(normal * np.outer(widths, widths))
    sizes = 1 + np.maximum(sizes, 0)
    return float((np.square(gradient * widths @ directions) / sizes - np.log(sizes)).sum() / 2)


def _inverse_factor(normal: Array) -> Array:
    """Return R with R·Rᵀ = normal⁻¹, from the upper triangle."""
    for ridge in 10.0 ** np.arange(-13, 2, 2):  # rounding can tip a nearly singular matrix over
        factor, failed = lapack.dpotrf(normal)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, overwrite_c=True)[0])
        normal[np.diag_indices(len(normal))] *= 1 + ridge
    raise ArithmeticError("the fit's normal equations cannot be solved")
