"""What faults could do to a fit's offsets: those that go unnoticed, and those taken for others.

For the row a that gives an offset, a candidate's column c, and the threshold T,

    bias = |a·C·Jᵀ·c| · min(T / s, plausible size)

is the most that it can do without being found. This is Baarda's external reliability.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array

from ..model.section import Readings, Section, State
from .kinds import KINDS, THRESHOLD, Kind, Outlier
from .statistics import Candidates, Testable

RIVAL = "a fault that explains the readings about as well as the fit"
_ABOUT_EQUAL = 9.0  # in χ²: a rival that explains the readings this much worse is ruled out
_SECOND_PLANE = 3.0  # in χ²: with this much more, two parameters are as rare by chance as one
_MARGIN = 3.0  # standard deviations by which a fault may be larger than it seems


@dataclass(frozen=True, eq=False)
class Influence:
    """Arrays are planes by offsets, in metres.

    Attributes
    ----------
    unnoticed
        For each of the fit's kinds, along a first axis: the largest bias of any of its candidates.
    of_rivals
        How far the offset would move with other faults in the fit, which explain about as much.
    """

    unnoticed: Array
    of_rivals: Array

    @classmethod
    def none(cls, problem: Testable, quantities: "Quantities") -> "Influence":
        shape = problem.planes, len(quantities.offsets) // problem.planes
        return cls(np.zeros((len(problem.kinds), *shape)), np.zeros(shape))

    def joined(self, other: "Influence") -> "Influence":
        """Return the larger of each."""
        return Influence(
            np.maximum(self.unnoticed, other.unnoticed), np.maximum(self.of_rivals, other.of_rivals)
        )


@dataclass(frozen=True, eq=False)
class Quantities:
    """What the candidates' leverages are for: the offsets of each plane, and then the found faults.

    Attributes
    ----------
    offsets, faults
        The rows of the covariance factor for each.
    sizes
        Those of the found faults.
    """

    offsets: Array
    faults: Array
    sizes: Array

    @classmethod
    def of(cls, offsets: Array, faults: Array, sizes: Array) -> "Quantities":
        """Return the offsets, and those of the found faults that are significant on their own."""
        is_clear = np.abs(sizes) > THRESHOLD * np.linalg.norm(faults, axis=1)
        return cls(offsets, faults[is_clear], sizes[is_clear])

    @property
    def rows(self) -> Array:
        return np.vstack([self.offsets, self.faults])


def influence_of(candidates: Candidates, quantities: Quantities, problem: Testable) -> Influence:
    """Return what these candidates could do to the offsets."""
    assert candidates.leverage is not None
    kind, influence = problem.kinds[candidates.kind], Influence.none(problem, quantities)
    on_offsets, on_faults = np.split(candidates.leverage, [len(quantities.offsets)], axis=2)
    on_offsets = problem.biases(candidates, on_offsets)
    sizes = np.maximum(THRESHOLD, candidates.scores + _MARGIN) / np.sqrt(candidates.information)
    sizes = _within_reason(np.where(candidates.is_hidden, np.inf, sizes), candidates, kind)
    biases = (np.abs(on_offsets) * sizes[..., None]).max(axis=(0, 1))
    row = list(problem.kinds).index(candidates.kind)
    influence.unnoticed[row] = biases.reshape(problem.planes, -1)
    of_rivals = np.maximum(
        _if_added(candidates, kind, problem.planes, on_offsets),
        _if_exchanged(candidates, quantities, on_offsets, on_faults),
    )
    influence.of_rivals[:] = of_rivals.reshape(problem.planes, -1)
    return influence


def would_move_an_offset(candidates: Candidates, quantities: Quantities) -> Array:
    """Return a mask of the candidates that would move some offset by an error bar, once fitted."""
    assert candidates.leverage is not None
    errors = np.linalg.norm(quantities.offsets, axis=1).astype(np.float32)
    per_size = (np.abs(candidates.leverage[..., : len(errors)]) / errors).max(axis=2, initial=0)
    return np.asarray(per_size * np.abs(candidates.gradient) / candidates.information > 1)


def lasting_changes(
    section: Section, readings: Readings, state: State, sizes: dict[Outlier, float]
) -> Array:
    """Return the most that fitted faults which last have added to each member's own readings.

    The result is by kind, plane and member. An offset holds on an orbit that the run may never have
    had, so it is in doubt by as much.
    """
    changes = np.zeros((len(KINDS), *section.own_channels.shape))
    for outlier, size in sizes.items():
        if KINDS[outlier.kind].shifts_offset:
            most = np.abs(size * outlier.course(readings.schedule, state.numbers)).max()
            changes[list(KINDS).index(outlier.kind)] += most * (
                section.own_channels == outlier.place
            )
    return changes


def _within_reason(sizes: Array, candidates: Candidates, kind: Kind) -> Array:
    """Limit sizes to what is plausible, except for faults that the readings do show."""
    is_shown = (candidates.scores > THRESHOLD) & ~candidates.is_hidden
    return np.where(is_shown, sizes, np.minimum(sizes, kind.plausible)).astype(np.float32)


def _if_added(candidates: Candidates, kind: Kind, planes: int, on_offsets: Array) -> Array:
    """Return the largest change of each offset by a candidate near or past its threshold."""
    gains = candidates.scores**2  # in χ²
    if kind.acts_on == "kick" and planes == 2:  # a kick seldom keeps to one plane
        in_both_planes = gains.reshape(len(gains), -1, 2).sum(axis=2) - _SECOND_PLANE
        gains = np.maximum(gains, in_both_planes.repeat(2, axis=1))
    is_rival = candidates.threshold**2 - gains < _ABOUT_EQUAL
    sizes = _within_reason(np.abs(candidates.gradient) / candidates.information, candidates, kind)
    return np.asarray((np.abs(on_offsets[is_rival]) * sizes[is_rival, None]).max(axis=0, initial=0))


def _if_exchanged(
    candidates: Candidates, quantities: Quantities, on_offsets: Array, on_faults: Array
) -> Array:
    """Return the largest change of each offset when a candidate takes a found fault's place.

    Let the found fault have the size φ and the variance V, and fall by b per unit of the candidate.
    With φ held at zero and the candidate at its best size θ, χ² rises by

        φ²/V − θ²·(s² + b²/V)      where θ = (b·φ/V − rᵀc) / (s² + b²/V).
    """
    changes = np.zeros(len(quantities.offsets))
    variances = np.square(quantities.faults).sum(axis=1)
    # A kind with a higher threshold is less likely to begin with.
    handicap = np.maximum(candidates.threshold**2 - THRESHOLD**2, 0)
    for fault, (size, variance) in enumerate(zip(quantities.sizes, variances)):
        fall = on_faults[..., fault].astype(float)
        weight = candidates.information + fall**2 / variance
        best = (fall * size / variance - candidates.gradient) / weight
        is_rival = size**2 / variance - best**2 * weight + handicap < _ABOUT_EQUAL
        # Of a column that the fit takes up whole even without this fault, only rounding is left.
        is_rival &= ~candidates.is_hidden | (fall**2 / variance > candidates.information)
        if is_rival.any():
            per_fault = quantities.offsets @ quantities.faults[fault] / variance
            left = (size - fall * best)[is_rival]
            moved = on_offsets[is_rival] * best[is_rival][:, None] + np.outer(left, per_fault)
            changes = np.maximum(changes, np.abs(moved).max(axis=0))
    return changes
