"""A gain that all shunts or supplies of a kind share, as from an excitation curve that is off."""

import numpy as np

from pbba_bluesky.arrays import Array

from .noise.priors import Priors
from .section_fit import SectionFit

_BLOCKS = ("modulation_gain", "corrector_gain")
_WIDTH = 0.2  # of the shared gain; UVX's shunts give 0.8 of their nominal step
_RANGE = (0.4, 2.5)  # of the expected gain; beyond that, the readings fit no machine
_SIGNIFICANT = 4.0  # standard deviations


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
