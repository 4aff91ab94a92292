"""Putting a section's fit to the test for faults."""

from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array

from ..linearisation import Solution
from ..model.section import Readings
from ..section_fit import SectionFit
from .influence import Quantities
from .kinds import THROUGHOUT, Outlier
from .search import exact_test, significant, suspects_among
from .section_problem import Problem


def quick_search(
    fit: SectionFit, readings: Readings, solution: Solution, is_settled: bool = False
) -> tuple[Outlier, ...]:
    """Return the further faults that stand out in the residuals. This is quick."""
    if not solution.pieces or fit.is_hopeless:
        return ()
    problem = _problem(fit, readings, solution)
    statistics = problem.quick_statistics(is_settled)
    suspects = (each for some in statistics for each in suspects_among(problem, some))
    return tuple(significant(problem, suspects, fit.outliers))


def run_exact_test(
    fit: SectionFit, readings: Readings, solution: Solution
) -> tuple[SectionFit, tuple[Outlier, ...]]:
    """Return the fit with the influence of all candidates, and the further faults."""
    if not solution.pieces or fit.is_hopeless:
        return fit, ()
    influence, new = exact_test(_problem(fit, readings, solution), _quantities(fit), fit.outliers)
    return replace(fit, influence=influence), new


def misfit(fit: SectionFit, solution: Solution) -> Array:
    """Return for each site how far the residuals look like kicks there, in rms over the noise.

    This is the one test for the faults that the table lacks.
    """
    kicks = solution.noise.modes.T @ fit.section.orbit.kicked
    scores = [np.zeros((0, kicks.shape[1]))]
    for piece in solution.pieces:
        pull = np.einsum("kd,kdt->tk", piece.residual, piece.whitening) @ kicks
        weight = np.square(piece.whitening).sum(axis=1).T @ np.square(kicks)
        scores.append(np.square(pull) / (weight + 1e-300))
    squares = np.vstack(scores)
    return np.asarray(
        np.sqrt(squares.sum(axis=0) / max(len(squares), 1)).reshape(-1, 2).max(axis=1)
    )


def _problem(fit: SectionFit, readings: Readings, solution: Solution) -> Problem:
    modes = solution.noise.modes
    return Problem(fit.section, readings, modes, solution.pieces, solution.covariance_factor)


def _quantities(fit: SectionFit) -> Quantities:
    """Return the offsets, and those found faults that are individually significant.

    A fault that is there throughout counts in both planes, since each may have its own rival.
    """
    outliers = enumerate(fit.outliers, len(fit.section.index))
    places = [place for place, each in outliers if each in fit.found or each.point == THROUGHOUT]
    return Quantities.of(fit.offsets_factor(), fit.covariance.rows(places), fit.values[places])
