"""What a magnet that stops following its supply in mid-run would do to its centre.

Such a magnet gives no shift, just as a centred beam does, so no test of the residuals can find it.
Its centre is then known only from the last pass in which it did shift the orbit.
"""

import numpy as np

from pbba_bluesky.arrays import Array, robust_sigma

from .faults.kinds import EXPECTED_THRESHOLD, THRESHOLD
from .fit import Fit
from .parameters import REPEATABILITY
from .passes import centres_by_pass
from .section_fit import SectionFit


def bias_if_stopped(fit: Fit, distances: dict[int, Array]) -> Array:
    """Return how far each centre could be off, had its magnet stopped after its last shift.

    `distances` holds the beam's from the centres, by pass. The result is 0 for a magnet that
    shifted the orbit in its last pass.
    """
    centres = fit.value_of("centre")
    was_measured = np.array([np.isfinite(distance[0]) for distance in distances.values()])
    passes = was_measured.sum(axis=0)
    # The fit may keep the shift that it expects, and cancel it with a kick beside the magnet.
    may_be_cancelled = fit.by_member(lambda part: _has_kick_beside(fit, part)) > 0
    biases, is_open, so_far = np.zeros(centres.shape), passes > 1, was_measured.cumsum(axis=0)
    for number, (iteration, distance) in reversed(list(enumerate(distances.items()))):
        members, is_first = is_open & was_measured[number], so_far[number] == 1
        if not members.any():
            continue
        found, error = centres_by_pass(fit, iteration)
        shift = np.hypot(*np.nan_to_num((distance + centres - found) / error))
        members &= is_first | ((shift > EXPECTED_THRESHOLD) & ~may_be_cancelled)
        from_afar = np.where(is_first, _gain_doubts(fit), REPEATABILITY) * np.hypot(*distance)
        bias = np.abs(found - centres) + THRESHOLD * np.hypot(error, from_afar)
        biases = np.where(members & (so_far[number] < passes), bias, biases)
        is_open &= ~members
    return biases


def _gain_doubts(fit: Fit) -> Array:
    """Return the relative error of each gain, if only the other magnets vouch for it."""
    gains = fit.modulation_gains
    deviations = np.abs(gains - np.median(gains))
    spread = max(robust_sigma(deviations), REPEATABILITY)
    return np.asarray(spread + deviations / THRESHOLD)


def _has_kick_beside(fit: Fit, part: SectionFit) -> Array:
    """Return the members within one BPM of a fitted kick that came with their modulation.

    That is a stray kick of their group, or a lasting one that began with one of their steps.
    """
    section, has_one = part.section, np.zeros(len(part.section.members), bool)
    for kick in part.found:
        if kick.kind == "stray":
            came_with = fit.design.group_of == fit.design.group_of[kick.source]
        elif kick.kind == "kick":
            before, point = fit.log.points[kick.point - 1 : kick.point + 1]
            came_with = before.modulation != point.modulation
        else:
            continue
        apart = section.bpms_from_members(section.nearest_bpm[[kick.place // 2]])[:, 0]
        has_one |= came_with[section.members] & (apart <= 1)
    return has_one
