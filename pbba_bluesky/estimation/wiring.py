"""Naming devices that have each other's cables, from what the fit could not explain without."""

from collections import defaultdict

import numpy as np

from .estimator import Estimator

_ALIKE = 0.3  # of a BPM's readings, the most that the beam at another BPM may leave unexplained
_LEAST_MOTION = 10  # times the noise: readings that move less are like any others
_STRAY_PASSES = 2  # a kick in one pass alone may be anything


def swapped_bpms(estimator: Estimator) -> dict[str, str]:
    """Return, for each BPM that reads the beam at another one, that BPM. Both must be out."""
    names, out = estimator.machine.bpms, np.flatnonzero(estimator.screening.reasons != "")
    points = [estimator.points[number] for number in estimator.fitted]
    if len(out) < 2 or not points:
        return {}
    read = np.nan_to_num([point.orbit - estimator.points[0].orbit for point in points])[..., out]
    beam = estimator.by_channel(lambda fit: fit.state.readings)[..., out]
    noise = np.sqrt(np.nanmedian(estimator.by_channel(lambda fit: fit.noise.white)))
    size = np.sqrt(np.square(read).mean(axis=(0, 1)))
    misses = np.sqrt(np.square(read[..., None] - beam[..., None, :]).mean(axis=(0, 1)))
    nearest = misses.argmin(axis=1)
    is_clear = (misses.min(axis=1) < _ALIKE * size) & (size > _LEAST_MOTION * noise)
    return {
        names[out[one]]: names[out[other]]
        for one, other in enumerate(nearest)
        if one != other and nearest[other] == one and (is_clear[one] or is_clear[other])
    }


def stray_magnets(estimator: Estimator) -> dict[int, set[str]]:
    """Return, by group, the elements outside it that kicked the beam whenever it was modulated."""
    passes: dict[tuple[int, str], set[int]] = defaultdict(set)
    for fit in estimator.fits:
        for outlier in fit.found:
            if outlier.kind == "stray":
                site = estimator.model.sites[fit.section.sites[outlier.place // 2]]
                key = outlier.group, estimator.machine.lattice.elements[site].name
                passes[key].add(outlier.point)
    strays = defaultdict(set)
    for (group, name), own in passes.items():
        if len(own) >= _STRAY_PASSES:
            strays[group].add(name)
    return strays


def driven_instead(estimator: Estimator, silent: list[str]) -> dict[str, str]:
    """Return, for each of the `silent` magnets, the one that its supply seems to drive."""
    group_of = dict(zip(estimator.design.magnets, estimator.design.group_of.tolist()))
    strays, driven = stray_magnets(estimator), {}
    for name in silent:
        others = strays[group_of[name]] & estimator.machine.magnets.keys()
        others = (others & set(silent)) or others
        if len(others) == 1:
            driven[name] = others.pop()
    # One supply that drives another silent magnet leaves little doubt about that magnet's supply.
    return {other: name for name, other in driven.items() if other in silent} | driven
