"""Where the orbit stands, and how far it may go, as far as the BPMs and the fit can be trusted."""

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.optics.response import interpolated

MOST_LOAD = 0.8  # what steering may use of the limits on orbit and energy
WEAKEST_GAIN = 0.2  # a corrector below this is left out, and never pushed harder to make up
_USUAL_GAIN = 0.97  # the least median gain of correctors that casts no doubt on the BPMs' scale
_KNOWN_GAIN = 0.05  # the error within which a corrector's gain counts as known
_ALIKE = 0.95  # the correlation from which two orbits differ only in their scale
_LONE_BPM = 3.0  # times the next largest: how far one BPM alone may be off the model


def corrector_gains(fit: Fit) -> Array:
    """Return each corrector's fitted kick per setting."""
    gains = fit.value_of("corrector_gain")
    return np.copysign(np.maximum(np.abs(gains), WEAKEST_GAIN), gains)


def bpm_scale_margin(fit: Fit) -> Array:
    """Return, for each plane, by what factor the real orbit may exceed what the BPMs show.

    If most correctors seem weak, it may as well be that the BPMs read too little. After the first
    steps only a few gains are known, and those then stand for all.
    """
    expected = fit.model.expected("corrector_gain")
    ratios = np.abs(corrector_gains(fit) / expected)
    used = np.any([point.kicks for point in fit.log.points], axis=0)
    known = used & (fit.error_of("corrector_gain") < _KNOWN_GAIN * np.abs(expected))
    known &= ~fit.log.correctors_out
    medians = [
        [np.median(in_plane[mask]) if mask.any() else 1.0 for in_plane, mask in zip(ratios, masks)]
        for masks in (used, known)
    ]
    return np.asarray(np.maximum(1, _USUAL_GAIN / np.min(medians, axis=0)))


def margin_since_the_fit(fit: Fit) -> Array:
    """Return the same factor, with a corrector step that the fit has not seen yet.

    If the steered orbit has the expected pattern, its size shows the BPMs' scale directly.
    """
    log, margin = fit.log, bpm_scale_margin(fit)
    if log.points.index(log.baseline) < fit.fitted.stop:
        return margin
    seen = log.orbit_change(log.baseline.orbit)
    expected = apply(
        fit.model.steering.at_bpms, log.baseline.kicks * fit.model.expected("corrector_gain")
    )
    expected, seen = expected * np.isfinite(seen), np.nan_to_num(seen)
    expected_size, seen_size = np.linalg.norm([expected, seen], axis=2)
    is_alike = np.abs((expected * seen).sum(axis=1)) > _ALIKE * expected_size * seen_size
    ratio = np.divide(_USUAL_GAIN * expected_size, seen_size, np.ones(2), where=is_alike)
    return np.asarray(np.maximum(margin, np.minimum(ratio, 1 / WEAKEST_GAIN)))


def largest_credible(change: Array) -> float:
    """Return the change of orbit beyond which one BPM alone is more likely wrong than the beam."""
    return float(_LONE_BPM * np.sort(np.abs(change).max(axis=0))[-2])


def present_orbit(fit: Fit) -> Array:
    """Return the orbit at the latest baseline, from the starting one.

    At each BPM the larger of the measured and the modelled orbit counts. Failed BPMs are filled in,
    and one that is alone far off the model has more likely jumped than the beam.
    """
    baseline = fit.log.baseline
    modelled = apply(fit.model.steering.at_bpms, baseline.kicks * corrector_gains(fit))
    beyond = interpolated(fit.machine, fit.log.orbit_change(baseline.orbit) - modelled)
    beyond = np.nan_to_num(beyond)
    most = largest_credible(beyond)
    measured = modelled + beyond.clip(-most, most)
    most = MOST_LOAD * fit.machine.limits.max_orbit_change_mm * 1e-3
    modelled = modelled.clip(-most, most)  # it may stop the steering, but not the measuring
    return np.where(np.abs(measured) > np.abs(modelled), measured, modelled)
