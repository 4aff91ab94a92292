"""What happened only once: spikes, steps of a reading, jumps of the beam."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from ..model.section import Outlier, Section
from ..solver import further_columns
from .stretches import Whitened

DISAGREES = "disagrees with the other BPMs"
# In standard deviations: to be looked at, to be taken, and to be kept once taken.
_SUSPECT, _TAKEN, KEPT = 2.5, 5.0, 3.5
_MOST_SUSPECTS = 40
_STEP_DOUBT = 10.0  # in χ²: a spike is far more common than a step, which costs the BPM
_LARGEST_STEP = 3 * MICRO  # a reading that jumps by more has no one offset
_MOST_WILD, _WILD_PART = 3, 0.05  # a BPM that is wild in so many of the points is out


def columns_of(
    outliers: Sequence[Outlier], section: Section, modes: Array, numbers: Array, by_reading: Array
) -> Array:
    """The derivatives of the residual by the outliers' sizes."""
    jumps = (modes.T @ section.orbit.green)[:, None]
    columns = [
        -(jumps if one.kind == "kick" else by_reading)[..., one.place] * one.acts_at(numbers)
        for one in outliers
    ]
    return np.stack(columns, axis=2)


def significant(
    section: Section,
    modes: Array,
    pieces: Sequence[Whitened],
    covariance_factor: Array,
    known: Sequence[Outlier],
) -> tuple[Outlier, ...]:
    """New outliers, picked one by one for how far each would lower χ²."""
    found = [entry for piece in pieces for entry in _suspects(section, modes, piece)]
    scores = {outlier: (z, usual) for outlier, z, usual in found if outlier not in known}
    most = _MOST_SUSPECTS * len(pieces)
    suspects = sorted(scores, key=lambda outlier: -scores[outlier][0])[:most]
    if not suspects:
        return ()
    columns = [
        piece.white(columns_of(suspects, section, modes, piece.numbers, piece.by_reading))
        for piece in pieces
    ]
    left, pull = further_columns([piece.flat for piece in pieces], covariance_factor, columns)
    least = 1e-4 * sum(np.square(white).sum(axis=0) for white in columns)
    doubt = _STEP_DOUBT * np.array([outlier.kind == "step" for outlier in suspects])
    usual = np.array([scores[outlier][1] for outlier in suspects])
    taken: list[Outlier] = []
    while True:
        gains = np.square(pull / usual) / np.maximum(left.diagonal(), least) - doubt
        if gains[best := int(gains.argmax())] < _TAKEN**2 or suspects[best] in taken:
            return tuple(taken)
        taken.append(suspects[best])
        along = left[best] / max(left[best, best], least[best])
        pull, left = pull - along * np.take(pull, best), left - np.outer(along, left[best])


def faulty_bpms(sizes: dict[Outlier, float], bpms: int, points: int) -> dict[int, str]:
    """Return those of a section's BPMs whose outliers are too many or too lasting, and why."""
    of_bpms = [outlier for outlier in sizes if outlier.kind != "kick"]
    wild = Counter(bpm for bpm, _ in {(one.place % bpms, one.point) for one in of_bpms})
    faulty = {}
    for outlier in of_bpms:
        if wild[outlier.place % bpms] >= max(_MOST_WILD, _WILD_PART * points):
            faulty[outlier.place % bpms] = DISAGREES
        elif outlier.kind == "step" and abs(sizes[outlier]) > _LARGEST_STEP:
            faulty[outlier.place % bpms] = "jumped to another reading"
    return faulty


def _suspects(
    section: Section, modes: Array, piece: Whitened
) -> list[tuple[Outlier, float, float]]:
    """By a quick test that takes no account of what the other parameters could explain.

    Each comes with its score, and with the usual score at that time: where the model or the noise
    is not yet right, all scores are high.
    """
    steps = piece.stretch.differences
    later = steps.argmax(axis=1)
    jumps = modes.T @ section.orbit.kicked
    at_points = piece.whitening @ steps
    tests = (
        ("spike", at_points, piece.by_reading, piece.numbers),
        ("step", piece.whitening, piece.by_reading[:, later], piece.numbers[later]),
        # While correctors move, a jump cannot be told from an error of theirs.
        ("kick", piece.whitening, jumps[:, None] * ~piece.steers[:, None], piece.numbers[later]),
    )
    found = []
    for kind, in_time, in_space, numbers in tests:
        pull = np.einsum("kt,ktn->tn", np.einsum("kd,kdt->kt", piece.residual, in_time), in_space)
        weight = np.einsum("kt,ktn->tn", np.square(in_time).sum(axis=1), np.square(in_space))
        scores = np.abs(pull) / np.sqrt(weight + 1e-300) * (numbers > 0)[:, None]
        usual = np.maximum(1, 2 * np.median(scores, axis=1))
        if kind == "step":  # the errors of a corrector step have heavy tails
            usual *= 1 + piece.steers
        scores /= usual[:, None]
        if kind != "kick":
            scores *= section.orbit.good
        for time, place in np.argwhere(
            scores > np.maximum(_SUSPECT, np.sort(scores)[:, -4:][:, :1])
        ):
            found.append(
                (Outlier(kind, int(numbers[time]), int(place)), scores[time, place], usual[time])
            )
    return found
