"""A gain that all shunts or supplies of a kind share, as from an excitation curve that is off."""

from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array

from .log import Log
from .noise.priors import Priors
from .readings import Point
from .section_fit import SectionFit

_BLOCKS = ("modulation_gain", "corrector_gain")
_WIDTH = 0.2  # of the shared gain; UVX's shunts give 0.8 of their nominal step
_RANGE = (0.4, 2.5)  # of the expected gain; beyond that, the readings fit no machine
_SIGNIFICANT = 4.0  # standard deviations
# The part of a step's orbit that a scale may leave unexplained. It is large, since the kicks of a
# step largely cancel each other, and their gains' errors do not.
_MOST_LEFT = 2 / 3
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


def with_gross_scales(fit: SectionFit, log: Log, end: int) -> SectionFit:
    """Return a fit whose correctors have the gross scales of the run's first step, if that is new.

    The fit would otherwise take that step for wild readings of the BPMs.
    """
    steps = [n for n, point in enumerate(log.points[:end]) if point.kicks.any() and not point.swept]
    fitted_until = 0 if fit.fitted_state is None else fit.state.numbers[-1]
    if not steps or steps[0] <= fitted_until or log.setup.is_imported:
        return fit
    scales = np.array([_gross_scale(log, log.points[steps[0]], plane) for plane in range(2)])
    section, part = fit.section, fit.section.parts["corrector_gain"]
    factors = np.where(log.machine.is_rf, 1, scales[:, None]).ravel()[section.correctors]
    values, priors = fit.values.copy(), fit.priors
    values[part] *= factors
    means, widths = priors.means[part] * factors, priors.widths[part] * np.abs(factors)
    return replace(fit, values=values, priors=priors.with_part(part, means, widths))


def _gross_scale(log: Log, point: Point, plane: int) -> float:
    """Return the factor by which a point's steered orbit exceeds the expected one, or else 1.

    It counts if it is gross, if most correctors have moved, and if it explains the orbit. A small
    factor is left to the fit, since frozen BPMs and an orbit feedback look like that too.
    """
    seen = log.orbit_change(point.orbit)[plane]
    kicks = (point.kicks * log.model.expected("corrector_gain"))[plane]
    expected = log.model.steering.at_bpms[plane] @ kicks
    seen, expected = seen[np.isfinite(seen)], expected[np.isfinite(seen)]
    if 2 * np.count_nonzero(kicks) <= len(log.machine.knobs[plane]) or not expected.any():
        return 1.0
    scale = float(seen @ expected / (expected @ expected))
    explains = np.linalg.norm(seen - scale * expected) < _MOST_LEFT * np.linalg.norm(seen)
    return scale if explains and abs(scale) > _GROSS else 1.0
