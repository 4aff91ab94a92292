"""Deciding from a fit which BPMs are too faulty to keep."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from ..model.section import Readings, Section, State
from ..parameters import BLOCKS, LARGEST_ERROR
from ..section_fit import SectionFit
from ..status import Cause
from .kinds import KINDS, Outlier

BPM_GAINS = (0.4, 2.5)  # of the expected one; a BPM beyond is wrong, not uncalibrated
_ENOUGH_POINTS = 4  # to judge a gain by; one step cannot tell a BPM's from a corrector's
_WILD_GAIN = 6.0  # widths of its prior
_LARGEST_STEP = 3 * MICRO  # a reading that jumps by more has no one offset
_BEYOND_JITTER = 2.5  # times the beam's rms
_MOST_OF_A_GAP = 0.6  # of all that changed in a gap, in χ², one BPM must explain to be blamed
_FOLLOWS = 0.8  # the correlation of a BPM with the beam as the others show it
_USUAL_MISSES = 3.0  # times the median one
_SWAPPED = 0.5  # of each one's miss: the most that an exchange of two BPMs may leave
_LEAST_MOTION = 10  # times the noise: readings that move less are like any others
_MOST_WILD, _WILD_PART = 3, 0.05  # a BPM that is wild in so many of the points is out


def faulty_bpms(fit: SectionFit, readings: Readings, is_first_pass: bool) -> dict[int, Cause]:
    """Return the BPMs that a fit shows to be faulty, by their number in its section."""
    section, count, points = fit.section, len(fit.section.bpms), len(fit.state.numbers)
    ratios = fit.parameters["bpm_gain"] / readings.expected_gains[section.channels]
    is_at_bound = np.isclose(ratios[:, None], BPM_GAINS).any(axis=1) & section.orbit.good
    is_at_bound &= points >= _ENOUGH_POINTS
    faults = dict.fromkeys((np.flatnonzero(is_at_bound) % count).tolist(), Cause.BPM_DISAGREES)
    faults |= _by_their_outliers(
        fit.outlier_sizes, np.sqrt(fit.noise.jitter), points, is_first_pass
    )
    modes = fit.noise.modes_across_a_gap()
    model_error = partial(_error_of_change, fit, readings, modes)
    faults |= _jumped_in_gaps(section, modes, fit.state, readings, model_error)
    # A jump leaves the gain as it is.
    is_off = np.abs(ratios - 1) > _WILD_GAIN * np.array(BLOCKS["bpm_gain"].width)
    for bpm in faults.keys() & set((np.flatnonzero(is_off) % count).tolist()):
        faults[bpm] = Cause.BPM_DISAGREES
    return faults


def _by_their_outliers(
    sizes: dict[Outlier, float], jitter: Array, points: int, is_first_pass: bool
) -> dict[int, Cause]:
    """Return those of a section's BPMs whose outliers are too many or too lasting, and why.

    `jitter` is the beam's rms in each channel. A spike within that may be the beam's own, as at a
    line's first BPM, which no other BPM can vouch for. In a first pass, a small step may stand in
    for a neighbour's fault, and can wait in the fit.
    """
    largest_step = LARGEST_ERROR if is_first_pass else _LARGEST_STEP
    bpms = len(jitter) // 2
    of_bpms = [
        outlier
        for outlier, size in sizes.items()
        if outlier.kind == "step"
        or (outlier.kind == "spike" and abs(size) > _BEYOND_JITTER * jitter[outlier.place])
    ]
    wild = Counter(bpm for bpm, _ in {(outlier.place % bpms, outlier.point) for outlier in of_bpms})
    faulty = {}
    for outlier in of_bpms:
        if wild[outlier.place % bpms] >= max(_MOST_WILD, _WILD_PART * points):
            faulty[outlier.place % bpms] = Cause.BPM_DISAGREES
        elif outlier.kind == "step" and abs(sizes[outlier]) > largest_step:
            faulty[outlier.place % bpms] = Cause.BPM_JUMPED
    return faulty


def _jumped_in_gaps(
    section: Section,
    modes: Array,
    state: State,
    data: Readings,
    model_error: Callable[[State], Array],
) -> dict[int, Cause]:
    """Return the BPMs that stepped between two points that the fit does not compare.

    The settings may have changed in such a gap too. `model_error` gives a factor of the covariance,
    in these `modes`, of the change that the fit predicts between a state's two points.
    """
    epochs = np.array([data.points[number].epoch for number in state.numbers])
    faulty = {}
    for gap in np.flatnonzero(np.diff(epochs)).tolist():
        error = model_error(state.between(gap, gap + 2))
        steps = np.linalg.solve(np.linalg.cholesky(np.eye(len(error)) + error @ error.T), modes.T)
        change = steps @ (state.residual[gap + 1] - state.residual[gap])
        kicks = steps @ section.orbit.kicked
        by_step, by_kick = (
            np.square(change @ own) / (np.square(own).sum(axis=0) + 1e-300)
            for own in (steps, kicks)
        )
        channel = int(by_step.argmax())
        size = by_step[channel] / (np.abs(change @ steps[:, channel]) + 1e-300)
        least = max(KINDS["step"].threshold ** 2, by_kick.max(), _MOST_OF_A_GAP * change @ change)
        if by_step[channel] > least and size > _LARGEST_STEP:
            faulty[channel % len(section.bpms)] = Cause.BPM_JUMPED
    return faulty


def _error_of_change(fit: SectionFit, readings: Readings, modes: Array, state: State) -> Array:
    """Return a factor of the covariance of the fitted change between a state's two points."""
    by_block, parts = (
        fit.section.derivatives(fit.values, state, readings, modes)[0],
        fit.section.parts,
    )
    return np.asarray(
        sum(
            np.diff(by_block[name], axis=1)[:, 0] @ fit.covariance.rows(parts[name])
            for name in fit.blocks
        )
    )


def reversed_planes(read: Array, beam: Array, elsewhere: Array, noise: float) -> list[int]:
    """Return the planes in which a BPM reads the beam reversed, if it has no other fault.

    `read` and `beam` are points by planes. The other BPMs give the `beam`, and also the beam
    `elsewhere`: at the other failed BPMs, along a last axis. It may have such a BPM's cables.
    """
    sizes = np.linalg.norm(read, axis=0)
    correlations = (read * beam).sum(axis=0) / (sizes * np.linalg.norm(beam, axis=0) + 1e-300)
    has_moved = sizes > _LEAST_MOTION * noise * np.sqrt(len(read))
    miss = np.linalg.norm(read - np.sign(correlations) * beam)
    is_swapped = (np.linalg.norm(read[..., None] - elsewhere, axis=(0, 1)) < miss).any()
    if is_swapped or (has_moved & (np.abs(correlations) < _FOLLOWS)).any():
        return []
    return list(np.flatnonzero(has_moved & (correlations < 0)).tolist())


def swapped_partners(read: Array, beam: Array, suspects: Array) -> dict[int, int]:
    """Return, for each of the `suspects` that has another BPM's cables, that BPM.

    `read` and `beam` are points by planes by BPMs. Each of the two must read the beam at the
    other's place far better than that at its own, which it must miss by more than BPMs usually do.
    """
    own_misses, partners = np.linalg.norm(read - beam, axis=(0, 1)), {}
    is_off = own_misses > _USUAL_MISSES * np.median(own_misses)
    for suspect in suspects[is_off[suspects]].tolist():
        of_suspect = np.linalg.norm(read[..., [suspect]] - beam, axis=(0, 1))
        of_others = np.linalg.norm(read - beam[..., [suspect]], axis=(0, 1))
        fits = (of_suspect < _SWAPPED * own_misses[suspect]) & (of_others < _SWAPPED * own_misses)
        if (fits := fits & is_off).any():
            partners[suspect] = int(np.where(fits, of_suspect + of_others, np.inf).argmin())
    return partners
