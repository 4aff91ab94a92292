"""Choosing the candidate faults that join the fit."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pbba_bluesky.arrays import Array

from .influence import Influence, Quantities, influence_of, would_move_an_offset
from .kinds import Outlier
from .statistics import Candidates, Testable

_KEPT = 3.5  # standard deviations, for a fault that has joined the fit to stay there
_SUSPECT = 0.5  # of the threshold: a quick score that the exact test may yet take past it
_MOST_SUSPECTS, _SUSPECTS_AT_A_TIME = 40, 4  # for each stretch; of one kind on one occasion

Suspect = tuple[float, float, Outlier]  # its score over its threshold, and that threshold


def exact_test(
    problem: Testable, quantities: Quantities, known: Sequence[Outlier], all_count: bool = False
) -> tuple[Influence, tuple[Outlier, ...]]:
    """Test every candidate in full. Return their influence, and the faults besides the `known`.

    This also finds the faults that the fit has mostly taken up in other parameters. A real
    machine has countless small ones, so only those count that would change an offset. With
    `all_count` the others do too, as they must where no quick search has taken the gross ones out.
    """
    influence, suspects = Influence.none(problem, quantities), list[Suspect]()
    for candidates in problem.statistics(quantities.rows):
        matters = all_count or would_move_an_offset(candidates, quantities)
        suspects += suspects_among(problem, candidates, matters)
        influence = influence.joined(influence_of(candidates, quantities, problem))
    return influence, tuple(significant(problem, suspects, known))


def suspects_among(
    problem: Testable, candidates: Candidates, eligible: Array | bool = True
) -> Iterator[Suspect]:
    """Give those of the `eligible` candidates whose scores come near their thresholds."""
    ratios = candidates.scores / candidates.threshold * (problem.can_join(candidates) & eligible)
    least = np.sort(ratios)[:, -_SUSPECTS_AT_A_TIME:][:, :1]
    is_exact = candidates.leverage is not None
    for occasion, place in np.argwhere(
        (ratios >= least) & (ratios > (1 if is_exact else _SUSPECT))
    ):
        threshold = float(candidates.threshold[occasion, 0])
        yield float(ratios[occasion, place]), threshold, candidates.outlier(occasion, int(place))


def significant(
    problem: Testable, suspects: Iterable[Suspect], known: Sequence[Outlier]
) -> list[Outlier]:
    """Return the suspects past their thresholds, picked one by one for how far they lower χ².

    Each is tested with all that were picked before it in the fit.
    """
    new = sorted((suspect for suspect in suspects if suspect[2] not in known), reverse=True)
    if not (new := new[: _MOST_SUSPECTS * problem.stretch_count]):
        return []
    _, thresholds, outliers = zip(*new)
    normal, pull, least = problem.normal_equations(outliers)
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
