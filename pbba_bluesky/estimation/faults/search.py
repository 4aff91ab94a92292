"""Choosing the candidate faults that join the fit."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pbba_bluesky.arrays import Array

from ..solver import further_columns
from .kinds import KINDS, Outlier
from .statistics import LEAST_LEFT, Candidates, Problem

_KEPT = 3.5  # standard deviations, for a fault that has joined the fit to stay there
_SUSPECT = 0.5  # of the threshold: a quick score that the exact test may yet take past it
_MOST_SUSPECTS, _SUSPECTS_AT_A_TIME = 40, 4  # for each stretch; of one kind on one occasion

Suspect = tuple[float, float, Outlier]  # its score over its threshold, and that threshold


def suspects_among(
    problem: Problem, candidates: Candidates, eligible: Array | bool = True
) -> Iterator[Suspect]:
    """Give those of the `eligible` candidates whose scores come near their thresholds."""
    ratios = candidates.scores / candidates.threshold * (_can_join(problem, candidates) & eligible)
    least = np.sort(ratios)[:, -_SUSPECTS_AT_A_TIME:][:, :1]
    is_exact = candidates.leverage is not None
    for occasion, place in np.argwhere(
        (ratios >= least) & (ratios > (1 if is_exact else _SUSPECT))
    ):
        threshold = float(candidates.threshold[occasion, 0])
        yield float(ratios[occasion, place]), threshold, candidates.outlier(occasion, int(place))


def significant(
    problem: Problem, suspects: Iterable[Suspect], known: Sequence[Outlier]
) -> list[Outlier]:
    """Return the suspects past their thresholds, picked one by one for how far they lower χ².

    Each is tested with all that were picked before it in the fit.
    """
    new = sorted((suspect for suspect in suspects if suspect[2] not in known), reverse=True)
    if not (new := new[: _MOST_SUSPECTS * len(problem.pieces)]):
        return []
    _, thresholds, outliers = zip(*new)
    normal, pull, least = _normal_equations(problem, outliers)
    taken: list[Outlier] = []
    while True:
        gains = np.square(pull) / np.maximum(normal.diagonal(), least) - np.square(thresholds)
        if gains[best := int(gains.argmax())] < 0 or outliers[best] in taken:
            return taken
        taken.append(outliers[best])
        along = normal[best] / max(normal[best, best], least[best])
        pull, normal = pull - along * pull[best], normal - np.outer(along, normal[best])


def is_still_needed(sizes: Array, covariance_factor: Array) -> bool:
    """Return whether the sizes of an outlier and its companions differ from zero together."""
    errors = np.linalg.norm(covariance_factor, axis=1)
    scaled = covariance_factor / errors[:, None]
    white = np.linalg.lstsq(scaled @ scaled.T, sizes / errors, rcond=1e-12)[0]
    return bool(white @ (sizes / errors) > _KEPT**2 + len(sizes) - 1)


def _can_join(problem: Problem, candidates: Candidates) -> Array:
    """Return a mask without the candidates that are a device following its own supply.

    Such a kick in a magnet is that magnet's offset, and in a corrector it is that one's gain.
    """
    section, leaders = problem.section, problem.readings.schedule.leaders
    mask, acts_on = np.ones(candidates.gradient.shape, bool), KINDS[candidates.kind].acts_on
    if acts_on == "corrector":
        mask = candidates.sources[:, None] != section.correctors
    elif acts_on == "kick":
        for row, source in zip(mask.reshape(len(mask), -1, 2), candidates.sources.tolist()):
            if source >= 0:
                row[section.member_sites] = leaders[section.members, None] != source
    return mask


def _normal_equations(problem: Problem, outliers: Sequence[Outlier]) -> tuple[Array, Array, Array]:
    """Return the outliers' normal matrix with all else refitted, their rᵀc, and each least s²."""
    section, readings = problem.section, problem.readings
    columns, places, weights = [], [], np.zeros(len(outliers))
    is_of_a_bpm = [outlier.is_of_a_bpm for outlier in outliers]
    for piece in problem.pieces:
        courses = np.array([o.course(readings.schedule, piece.state.numbers) for o in outliers])
        # In a long run, most outliers show in only one stretch.
        places.append(np.flatnonzero(np.where(is_of_a_bpm, courses.any(1), np.ptp(courses, 1))))
        columns.append(np.zeros((piece.residual.size, 0)))
        if some := [outliers[place] for place in places[-1].tolist()]:
            columns[-1] = piece.white(
                section.by_outliers(some, piece.state, readings, problem.modes, piece.by_reading)
            )
        weights[places[-1]] += np.square(columns[-1]).sum(axis=0)
    flat = [piece.flat for piece in problem.pieces]
    normal, pull = further_columns(flat, problem.covariance_factor, columns, places)
    return normal, pull, LEAST_LEFT * weights + 1e-300
