"""What each pass of a run says of the centres, by the latest fit."""

import numpy as np

from pbba_bluesky.arrays import Array

from .fit import Fit
from .linearisation import centres_from
from .section_fit import SectionFit


def distances(fit: Fit) -> dict[int, Array]:
    """By iteration, the beam's mean distance from the centres that it measured; NaN for others."""
    fitted, centres = fit.fitted, fit.value_of("centre")

    def positions(part: SectionFit) -> Array:
        u = part.state.u[:, part.section.member_sites]
        return np.array([u.real, u.imag])

    u, result = fit.by_member(positions), {}
    for iteration, numbers in fit.log.passes.items():
        if numbers := [number for number in numbers if number in fitted]:
            on = np.array([fit.log.points[number].modulation != 0 for number in numbers])
            total = (u[:, np.array(numbers) - fitted.start] * on).sum(axis=1)
            result[iteration] = total / np.where(on.any(axis=0), on.sum(axis=0), np.nan) - centres
    return result


def weighted_distance(fit: Fit, by_pass: dict[int, Array]) -> Array:
    """Return the mean of the passes' `distances`, each weighted by what it tells of a centre."""
    total = np.zeros(fit.value_of("centre").shape)
    weights = np.full(len(fit.design.members), 1e-300)
    for iteration, distance in by_pass.items():
        points = (fit.log.points[number] for number in fit.log.passes[iteration])
        weight = np.sum([point.count * point.modulation**2 for point in points], axis=0)
        total, weights = total + weight * np.nan_to_num(distance), weights + weight
    return np.asarray(total / weights)


def centres_by_pass(fit: Fit, iteration: int) -> tuple[Array, Array]:
    """The centres and their errors from one pass alone; NaN for magnets that it lacks."""
    numbers, data = fit.log.passes[iteration], fit.readings
    span = np.arange(numbers[0] - 1, numbers[-1] + 1)
    both = fit.by_member(lambda part: np.array(centres_from(part, data, span)))
    value, error = np.where(data.modulation.settings[numbers].any(axis=0), both, np.nan)
    return value, error
