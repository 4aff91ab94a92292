"""What each pass of a run says of the centres, by the latest fit."""

import numpy as np

from pbba_bluesky.arrays import Array

from .estimator import Estimator
from .fit import SectionFit


def distances(estimator: Estimator) -> dict[int, Array]:
    """By iteration, the beam's mean distance from the centres that it measured; NaN for others."""
    fitted, centres = estimator.fitted, estimator.part("centre")[0]

    def positions(fit: SectionFit) -> Array:
        u = fit.state.u[:, fit.section.member_sites]
        return np.array([u.real, u.imag])

    u, result = estimator.by_member(positions), {}
    for iteration, numbers in estimator.passes.items():
        if numbers := [number for number in numbers if number in fitted]:
            on = np.array([estimator.points[number].modulation != 0 for number in numbers])
            total = (u[:, np.array(numbers) - fitted.start] * on).sum(axis=1)
            result[iteration] = total / np.where(on.any(axis=0), on.sum(axis=0), np.nan) - centres
    return result


def centres_by_pass(estimator: Estimator, iteration: int) -> tuple[Array, Array]:
    """The centres and their errors from one pass alone; NaN for magnets that it lacks."""
    numbers, data = estimator.passes[iteration], estimator.readings()
    span = np.arange(numbers[0] - 1, numbers[-1] + 1)
    both = estimator.by_member(lambda fit: np.array(fit.centres_from(data, span)))
    value, error = np.where(data.modulation.settings[numbers].any(axis=0), both, np.nan)
    return value, error
