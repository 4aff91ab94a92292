"""A gain that all shunts or supplies of a kind share, as from an excitation curve that is off."""

from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array, apply

from .log import Log
from .noise.priors import Priors
from .section_fit import SectionFit

_BLOCKS = ("modulation_gain", "corrector_gain")
_WIDTH = 0.2  # of the shared gain; UVX's shunts give 0.8 of their nominal step
_RANGE = (0.4, 2.5)  # of the expected gain; beyond that, the readings fit no machine
_SIGNIFICANT = 4.0  # standard deviations
# The correlation from which an orbit has the predicted pattern. It is low, since the kicks of a
# step largely cancel each other, and their gains' errors do not.
_ALIKE = 0.75
_GROSS = 2.0  # a factor that the priors of single gains cannot widen to in one fit


def with_shared_gains(fit: SectionFit, values: Array) -> Priors:
    """Return the fit's priors, with each kind's mean gain moved to where the `values` put it.

    For gains g with prior means m, variances V and covariance C, a factor 1 + s on all means has

        gradient = mᵀV⁻¹(g − m)        information = mᵀV⁻¹m − mᵀV⁻¹CV⁻¹m

    The means stay unless s is significant. They also stay without steering, since the readings then
    cannot tell a gain from an offset, and in a run of our own: there, BPMs that have frozen would
    pass for weak supplies in the first small steps. Its priors widen instead.
    """
    priors, model = fit.priors, fit.section.model
    for name in _BLOCKS if model.setup.is_imported and model.setup.steers else ():
        part = fit.section.parts[name]
        means = priors.means[part]
        if not means.size:
            continue
        weights = means / fit.prior_variances[part]
        information = weights @ means - np.square(weights @ fit.covariance.rows(part)).sum()
        information = max(information, 0) + 1 / _WIDTH**2
        change = weights @ (values[part] - means) / information
        expected = model.means[fit.section.index[part]]
        so_far = means @ expected / (expected @ expected)
        change = np.clip(so_far * (1 + change), *_RANGE) / so_far - 1
        if abs(change) * np.sqrt(information) > _SIGNIFICANT:
            priors = priors.with_part(part, means * (1 + change), priors.widths[part])
    return priors


def gross_scales(log: Log, gains: Array, end: int) -> Array:
    """Return, by plane, the factor by which the steered orbit exceeds what these `gains` predict.

    It is 1 unless most correctors have moved, the orbit has the predicted pattern, and the factor
    is gross. The fit would take such an orbit for wild readings of the BPMs. A factor below 1 is
    left to the fit, since frozen BPMs and an orbit feedback look like that too.
    """
    scales = np.ones(2)
    steered = [point for point in log.points[:end] if point.kicks.any() and not point.label.side]
    if not steered or log.setup.is_imported:
        return scales
    seen = np.array([log.orbit_change(point.orbit) for point in steered])
    kicks = np.array([point.kicks for point in steered])
    predicted = apply(log.model.steering.at_bpms, kicks * gains) * np.isfinite(seen)
    seen = np.nan_to_num(seen)
    overlaps = (seen * predicted).sum(axis=(0, 2))
    seen_sizes, sizes = (np.linalg.norm(orbits, axis=(0, 2)) for orbits in (seen, predicted))
    have_most_moved = 2 * kicks.any(axis=0).sum(axis=1) > list(map(len, log.machine.knobs))
    is_gross = np.abs(overlaps) > np.maximum(_ALIKE * seen_sizes, _GROSS * sizes) * sizes
    return np.divide(overlaps, sizes**2, scales, where=have_most_moved & is_gross)


def with_scaled_correctors(fit: SectionFit, scales: Array) -> SectionFit:
    """Return a fit with its correctors' gains and their priors multiplied by each plane's scale."""
    section, part = fit.section, fit.section.parts["corrector_gain"]
    factors = np.where(section.model.machine.is_rf, 1, scales[:, None]).ravel()[section.correctors]
    values, priors = fit.values.copy(), fit.priors
    values[part] *= factors
    priors = priors.with_part(
        part, priors.means[part] * factors, priors.widths[part] * np.abs(factors)
    )
    return replace(fit, values=values, priors=priors)
