"""The parts of a Gauss–Newton step for least squares with Gaussian priors. None knows any physics.

A problem is a list of whitened (jacobian, residual) pairs, and its cost is their sum of squares.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pbba_bluesky.arrays import Array, single
from pbba_bluesky.parallel import halves, side_by_side

T = TypeVar("T")
Problem = Sequence[tuple[Array, Array]]
_SMALL_TRIANGLE = 64  # rows; a larger one is inverted in two halves
_BLOCKS_OF_COLUMNS = 5  # of a triangle, so that a product with it passes over most of its zeros
_HALVINGS = 8
_COST_SLACK = 1.05  # the derivatives are not quite exact, so a good step may cost a little more


def solve(problem: Problem, from_means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the step to the linear optimum, and an upper triangle R with covariance R·Rᵀ."""
    jacobians = [jacobian for jacobian, residual in problem if len(residual)]

    def normal_matrix(half: int) -> Array:
        parts = (jacobian[halves(len(jacobian))[half]] for jacobian in jacobians)
        return _sum_in_place(part.T @ part for part in parts)

    normal = (
        np.zeros((len(variances),) * 2)
        if not jacobians
        else _sum_in_place(side_by_side(normal_matrix, range(2)))
    )
    normal[np.diag_indices(len(normal))] += 1 / variances
    gradient = from_means / variances + sum(residual @ jacobian for jacobian, residual in problem)
    factor = _inverse_factor(normal)
    return -factor @ (gradient @ factor), factor


def influence(jacobian: Array, factor: Array) -> Array:
    """Return J·R. Times its transpose, it is how each fitted residual follows each reading."""
    jacobian, result = single(jacobian), np.empty(jacobian.shape, np.float32)
    edges = np.linspace(0, len(factor), _BLOCKS_OF_COLUMNS + 1).astype(int)
    for start, end in pairwise(edges):
        result[:, start:end] = jacobian[:, :end] @ single(factor[:end, start:end])
    return result


def line_search(
    cost: Callable[[Array], tuple[float, T]],
    start: tuple[float, T],
    step: Array,
    bounded: Callable[[Array], Array],
) -> tuple[T, Array]:
    """Find as much of a step as lowers the cost.

    `cost` returns a step's cost, and whatever else it has worked out; `start` holds the two for no
    step. Return the latter for the step that is taken, and the whole step within its bounds, which
    says how far the optimum is.
    """
    before, unmoved = start
    for part in 0.5 ** np.arange(_HALVINGS):
        shorter = bounded(part * step)
        with np.errstate(all="ignore"):
            after, moved = cost(shorter)
        if after < _COST_SLACK * before:
            return moved, shorter / part
    return unmoved, step


def further_columns(
    problem: Problem, factor: Array, columns: Sequence[Array], places: Sequence[Array] | None = None
) -> tuple[Array, Array]:
    """Return the normal matrix and the gradient of more parameters, with all others refitted.

    The problem must be at its optimum, and `columns` holds their jacobian for each of its pairs.
    If some act in only a few of the pairs, `places` gives the numbers of those that each pair has.
    """
    places = places or [np.arange(more.shape[1]) for more in columns]
    count = 1 + max(numbers.max(initial=-1) for numbers in places)
    normal, gradient = np.zeros((count, count)), np.zeros(count)
    overlap = np.zeros((count, len(factor)))
    for more, numbers, (jacobian, residual) in zip(columns, places, problem):
        normal[np.ix_(numbers, numbers)] += more.T @ more
        gradient[numbers] += residual @ more
        overlap[numbers] += more.T @ jacobian
    absorbed = overlap @ factor
    return normal - absorbed @ absorbed.T, gradient


def log_bayes_factor(normal: Array, gradient: Array, widths: Array) -> float:
    """Return how much likelier the data are with such parameters, than with all at their means."""
    sizes, directions = np.linalg.eigh(normal * np.outer(widths, widths))
    sizes = 1 + np.maximum(sizes, 0)
    return float((np.square(gradient * widths @ directions) / sizes - np.log(sizes)).sum() / 2)


def _sum_in_place(matrices: Iterable[Array]) -> Array:
    """Add up matrices in the first one's memory."""
    others = iter(matrices)
    total = next(others)
    for matrix in others:
        total += matrix
    return total


def _inverse_factor(normal: Array) -> Array:
    """Return the upper triangle R with R·Rᵀ = normal⁻¹."""
    for ridge in 10.0 ** np.arange(-13, 2, 2):  # rounding can tip a nearly singular matrix over
        try:
            triangle = np.linalg.cholesky(normal.T).T
        except np.linalg.LinAlgError:
            normal[np.diag_indices(len(normal))] *= 1 + ridge
        else:
            _invert_in_place(triangle)
            return triangle
    raise ArithmeticError("the fit's normal equations cannot be solved")


def _invert_in_place(triangle: Array) -> None:
    """Invert an upper triangle. SciPy's routine for that would keep all other threads waiting."""
    if len(triangle) <= _SMALL_TRIANGLE:
        triangle[:] = np.linalg.inv(triangle)
        return
    first, second = halves(len(triangle))
    _invert_in_place(triangle[first, first])
    _invert_in_place(triangle[second, second])
    triangle[first, second] = (
        -triangle[first, first] @ triangle[first, second] @ triangle[second, second]
    )
