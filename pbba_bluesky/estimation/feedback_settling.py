"""Whether BPMs and knobs agree with each other while an orbit feedback puts the orbit back.

Once it has, the BPMs show nothing, and only the channel table says what its kicks mean. Until
then the BPMs show the shift themselves. The orbit without the feedback's part must then rise in
one pattern, at all BPMs and in both planes, and no sooner than the magnets' fields can.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtri

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.planning.design import KNOWN_TO

from .feedback_gains import feedback_gains
from .fit import Fit
from .model.schedule import Schedule
from .section_fit import SectionFit

_GAIN_ERROR = 0.25  # the part of the feedback's orbit by which its kicks may be off
_TUNE_ERROR = 0.5  # the same for the whole orbit, whose two largest modes depend on the tune
_TIMING = 0.5  # readings by which the kicks that are read may be early or late
_CHANCE, _PLANE_CHANCE = 1e-5, 1e-3  # that noise passes for a fault, of one channel and of a plane
_JITTER_SHARES = 2.0  # BPMs see the same jitter, and so count as half as many at most
_MOST_WRONG = 1 / 4  # of a plane's BPMs; beyond that, the others have passed by chance
_BORNE_OUT = 0.5  # the part of the kicks' scale that the BPMs may leave in doubt


class _Steps(NamedTuple):
    """The first three are (groups, 2, BPMs). Sums run over the readings while the orbit settles."""

    shift: Array  # of the orbit without the feedback's part
    open_loop: Array  # the sum of that orbit, counted from where it ends
    seen: Array  # the same sum of what the BPMs read
    variances: Array  # of such a sum, by channel
    noise: Array  # a sample of that, with a row per step; its squares add up to the variance


def check_kicks(fit: Fit, distance: Array) -> tuple[Array, Array]:
    """Return a mask of the BPMs that disagree with the feedback's kicks; all, if a scale does.

    Also return the part by which each plane's scale is in doubt, given the beam's `distance` from
    the centres.
    """
    good = fit.log.good_channels
    if not (fit.setup.under_feedback and good.any(axis=1).all()):
        return np.zeros(good.shape[1], bool), np.zeros(2)
    found, machine = feedback_gains(fit), fit.machine
    wrong_knobs = np.isfinite(found.corrector_gains)
    if (steps := _pooled_steps(fit, wrong_knobs)) is None:
        return np.ones(good.shape[1], bool), np.zeros(2)
    is_wrong = good & (_do_not_settle_alike(fit, steps) | found.unanswered)
    places = machine.lattice.positions(machine.bpms)
    for plane, knob in np.argwhere(wrong_knobs):
        place = machine.lattice.positions([machine.knobs[plane][knob]])
        beside = np.searchsorted(places, place[0]) - np.arange(2)
        is_wrong[plane].put(beside, True, mode="wrap" if machine.is_ring else "clip")
    is_common = (is_wrong.sum(axis=1) > _MOST_WRONG * good.sum(axis=1)).any()
    disagree = is_wrong.any(axis=0) | is_common | found.planes_disagree
    return disagree, _scale_doubts(steps, distance)


def _scale_doubts(steps: _Steps, distance: Array) -> Array:
    """Return the part of each plane's scale that the BPMs leave open, where that matters.

    It is 0 if they bear the scale out, or if the offsets are no larger than expected.
    Kicks that are all read too large inflate every offset. The settling then looks like that of a
    quick feedback behind slow fields, and so it neither disagrees nor proves anything.
    """
    measured = np.abs(distance[:, np.isfinite(distance).all(axis=0)])
    if not measured.size:
        return np.zeros(2)
    ahead, shown, variance, _ = _timing(steps, steps.shift)
    doubts = (np.abs(ahead) + np.sqrt(variance)) / np.maximum(shown, np.sqrt(variance))
    return np.asarray(doubts * (doubts >= _BORNE_OUT) * (np.median(measured, axis=1) > KNOWN_TO))


def _timing(steps: _Steps, pattern: Array) -> tuple[Array, Array, Array, Array]:
    """Return, by plane and in readings, how far ahead of its end this pattern of the shift is.

    Also return for how long the BPMs show it, the variance of the first, and its least variance.
    """
    weights = pattern / steps.variances
    weights /= (total := (pattern * weights).sum(axis=(0, 2)) + 1e-300)[:, None]
    ahead, shown = ((sums * weights).sum(axis=(0, 2)) for sums in (steps.open_loop, steps.seen))
    # Jitter has the shape of the shift, so its effect is measured along that very pattern.
    variance = np.square(np.einsum("spi,gpi->sgp", steps.noise, weights)).sum(axis=(0, 1))
    return ahead, shown, np.maximum(variance, _JITTER_SHARES / total), _JITTER_SHARES / total


def _do_not_settle_alike(fit: Fit, steps: _Steps) -> Array:
    """By channel. Each plane is held against the other, since the fields lag alike for both."""
    good = fit.log.good_channels
    shift, chance = steps.shift, chdtri(1, _PLANE_CHANCE)
    modes = np.linalg.svd(fit.model.steering.at_bpms * good[..., None])[0][..., :2]
    local = shift - np.einsum("pik,pjk,gpj->gpi", modes, modes, shift)
    for pattern, error in ((local, _GAIN_ERROR), (shift, _TUNE_ERROR)):
        ahead, shown, variance, least = _timing(steps, pattern)
        allowed = (error * shown) ** 2 + _TIMING**2 + chance * variance.sum()
        if ((ahead - np.minimum(ahead[::-1], _TIMING)) ** 2 > allowed).any():
            return good
    power = np.square(shift).sum(axis=0)
    allowed = (_GAIN_ERROR * shown) ** 2 + _TIMING**2 + chance * least.sum()
    sizes = np.maximum(power, np.median(power, axis=1, keepdims=True))
    most = steps.variances * chdtri(len(shift), _CHANCE) + allowed[:, None] * sizes
    return np.asarray(np.square(steps.open_loop - ahead[:, None] * shift).sum(axis=0) > most)


def _pooled_steps(fit: Fit, wrong_knobs: Array) -> _Steps | None:
    """Return what all steps together show, or None if there were too few of them.

    A knob with a wrong scale shows at every BPM, so the patterns of those known are taken out.
    """
    points, steps = fit.log.points, []
    levels = Schedule.of(fit.log).levels
    for before, point, change in zip(points, points[1:], np.diff(levels, axis=0)):
        own = point.feedback
        if own and before.epoch == point.epoch and (count := len(own.settling_orbits)):
            ends = [fit.log.without_feedback(p.orbit, p.feedback) for p in (before, point)]
            seen = (own.settling_orbits - point.orbit).sum(axis=0)
            kicks = (own.settling_kicks - own.kicks.mean(axis=0)).sum(axis=0)
            sums = np.array(
                [ends[1] - ends[0], seen - apply(fit.model.expected_response, kicks), seen]
            )
            weight = (count + count**2 / point.count) ** -0.5  # to the noise of one reading
            steps.append((weight * np.nan_to_num(sums), weight * change, weight))
    if len(steps) < levels.shape[1] + 3:
        return None
    sums, changes, weights = map(np.array, zip(*steps))
    good = fit.log.good_channels & ~(fit.by_channel(_follow_a_supply) > 0)
    for plane in np.flatnonzero(wrong_knobs.any(axis=1)):
        own_orbits = fit.model.expected_response[plane][:, wrong_knobs[plane]]
        patterns = orth(own_orbits * good[plane, :, None])
        sums[:, :, plane] -= sums[:, :, plane] @ patterns @ patterns.T
    drift = weights / np.linalg.norm(weights)  # it is alike in all steps
    basis = orth(changes - np.outer(drift, drift @ changes))
    pooled = np.tensordot(basis.T, sums, 1)
    fitted = np.column_stack([basis, drift])
    left = sums[:, 1] - np.tensordot(fitted @ fitted.T, sums[:, 1], 1)
    left /= np.sqrt(len(steps) - fitted.shape[1])
    # Slow motion adds to the noise of a sum: that of the beam, and that of single BPMs.
    variances = fit.reading_variance
    ratios = np.square(left).sum(axis=0) / variances
    more = np.maximum(ratios, [[np.median(row[own])] for row, own in zip(ratios, good)])
    shift, open_loop, seen = np.where(good, pooled.swapaxes(0, 1), 0)
    variances = variances * np.maximum(more, 1)
    return (
        _Steps(shift, open_loop, seen, variances, np.where(good, left, 0)) if basis.size else None
    )


def _follow_a_supply(part: SectionFit) -> Array:
    """Return the channels in which the fit has found pickup, which is no shift of the beam."""
    places = [outlier.place for outlier in part.found if outlier.kind == "pickup"]
    return np.isin(np.arange(len(part.section.channels)), places)
