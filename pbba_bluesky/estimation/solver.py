"""Gauss–Newton iteration for least squares with Gaussian priors. Nothing here knows any physics.

A problem is a list of whitened (jacobian, residual) pairs, and its cost is their sum of squares.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pbba_bluesky.arrays import Array, rms, single
from pbba_bluesky.parallel import halves, side_by_side

T = TypeVar("T")
Linearised = TypeVar("Linearised")
Problem = Sequence[tuple[Array, Array]]
CONVERGED = 0.12  # error bars by which the last step may move the offsets, in rms
_MOST_STEPS = 25
_SMALL_TRIANGLE = 64  # rows; a larger one is inverted in two halves
_BLOCKS_OF_COLUMNS = 5  # of a triangle, so that a product with it passes over most of its zeros
_HALVINGS = 8
_COST_SLACK = 1.05  # the derivatives are not quite exact, so a good step may cost a little more


class Step(NamedTuple, Generic[T, Linearised]):
    """A fit after one Gauss–Newton step, with the linearised problem that the step has solved.

    `is_futile` says that further steps would not help, whether it has converged or not.
    """

    fit: T
    problem: Linearised
    has_converged: bool
    is_futile: bool


def iterate(
    fit: T,
    take_step: Callable[[T, int], Step[T, Linearised]],
    look_for_faults: Callable[[T, Linearised], tuple[T, T | None]],
    fault_rounds: int,
) -> tuple[Step[T, Linearised], int]:
    """Step until a fit has converged without new faults. Return the last step and its number.

    Parameters
    ----------
    take_step
        Takes the step with some number from a fit.
    look_for_faults
        Tests a converged fit. Returns it as tested, and then with the new faults in it, if any.
    fault_rounds
        How often new faults may join.
    """
    for number in range(_MOST_STEPS):
        step = take_step(fit, number)
        fit, has_converged = step.fit, step.has_converged
        if has_converged and has_steps_to_spare(number):
            fit, with_faults = look_for_faults(fit, step.problem)
            if with_faults is not None and fault_rounds:
                fit, has_converged, fault_rounds = with_faults, False, fault_rounds - 1
        if has_converged or step.is_futile:
            break
    return step._replace(fit=fit, has_converged=has_converged), number


def has_steps_to_spare(number: int) -> bool:
    """Return whether a fit that gets more parameters after this step can still converge."""
    return number + 2 < _MOST_STEPS


def change_in_error_bars(moves: Array, errors: Array, errors_before: Array | None) -> float:
    """Return by how many error bars a step has changed some values or their errors, in rms."""
    growth = errors if errors_before is None else errors - errors_before
    return float(rms(np.maximum(np.abs(moves), np.abs(growth)) / errors))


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
