"""The faults that an energy scan is tested for, and what they could do to its offsets unnoticed.

The test and the bound are those of `faults`, on this fit's columns. For a column c the score is
|rᵀc| / s, where s² = cᵀc − cᵀJCJᵀc is what the fit cannot absorb of it.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array

from ..faults.influence import unnoticed_sizes
from ..faults.kinds import KINDS, THRESHOLD

if TYPE_CHECKING:
    from .fit import PlaneFit

_HIDDEN = 1e-6  # of cᵀc: a candidate that leaves less than this does not show
# Each kind in words, and its plausible size. A gain may be wrong by all of itself.
_KINDS = {name: (KINDS[name].text, KINDS[name].plausible) for name in ("spike", "step", "kick")} | {
    "BPM gain": ("a BPM with a wrong gain", 1.0),
    "knob gain": ("a mover or corrector with a wrong gain", 1.0),
    "slip": ("a mover or corrector that slips", KINDS["kick"].plausible),
    "walk": (KINDS["kick"].text, KINDS["kick"].plausible),
}
_OF_BPMS = ("spike", "step", "BPM gain")
PARAMETER_KINDS = ("knob gain", "slip", "walk")  # the fit allows for these by a wider prior


class Fault(NamedTuple):
    """A candidate. Its `place` is a BPM, a source or a parameter, as its kind needs."""

    kind: str
    point: int
    place: int


class _Candidates(NamedTuple):
    """The faults of one kind that begin at one point.

    Attributes
    ----------
    columns
        What each would add to the whitened readings.
    parameters
        Those whose true values they change from that point on, if any do.
    """

    kind: str
    point: int
    columns: Array
    parameters: slice | None = None


class _Statistics(NamedTuple):
    """The test of some candidates. With C = R·Rᵀ, `absorbed` is RᵀJᵀc."""

    scores: Array
    information: Array
    is_hidden: Array
    absorbed: Array


def likeliest_fault(fit: "PlaneFit") -> Fault | None:
    """Return the candidate with the largest score, if that is over the threshold."""
    best, largest = None, THRESHOLD
    for (kind, point, _, parameters), statistics in _tested(fit):
        # Of equals the later wins: a step at the last point is a spike too, and is the worse fault.
        if statistics.scores.max() >= largest * (1 - 1e-9):
            place, largest = int(statistics.scores.argmax()), statistics.scores.max()
            if parameters and kind in PARAMETER_KINDS:
                place += parameters.start
            best = Fault(kind, point, place)
    return best


def largest_biases(
    fit: "PlaneFit", derivatives: Array, point: int, without_line: Array
) -> tuple[Array, Array]:
    """Return the most that one unnoticed fault can bias each offset, and that fault in words.

    The offsets have these derivatives, and hold at this point. A fault that has begun by then
    may change the true offsets too, and only the rest of its effect is a bias. A kick at the start
    passes for another launch, and so merely gives another line; `without_line` takes that out.
    """
    rows, biases, texts = derivatives @ fit.factor, [], []
    for candidates, (scores, information, is_hidden, absorbed) in _tested(fit):
        on_offsets = rows @ absorbed
        if candidates.parameters and candidates.point <= point:
            on_offsets -= derivatives[:, candidates.parameters]
        if candidates.kind not in _OF_BPMS:
            on_offsets = without_line @ on_offsets
        text, plausible = _KINDS[candidates.kind]
        sizes = unnoticed_sizes(scores, information, is_hidden, plausible)
        biases.append((np.abs(on_offsets) * sizes).max(axis=1))
        texts.append(text)
    return np.max(biases, axis=0), np.array(texts)[np.argmax(biases, axis=0)]


def _tested(fit: "PlaneFit") -> Iterator[tuple[_Candidates, _Statistics]]:
    """Give all candidates with their statistics."""
    absorbing = fit.jacobian @ fit.factor
    for candidates in _candidates(fit):
        if (columns := candidates.columns).size:
            absorbed, lengths = absorbing.T @ columns, np.square(columns).sum(axis=0)
            visible, least = lengths - np.square(absorbed).sum(axis=0), _HIDDEN * lengths + 1e-300
            information = np.maximum(visible, least)
            scores = np.abs(fit.residual @ columns) / np.sqrt(information)
            yield candidates, _Statistics(scores, information, visible < least, absorbed)


def _candidates(fit: "PlaneFit") -> Iterator[_Candidates]:
    parts, (points, bpms) = fit.model.parts, fit.weights.shape
    weights, point_of_row = fit.weights.ravel() / fit.misfit, np.repeat(np.arange(points), bpms)
    of_bpms = np.tile(np.eye(bpms), (points, 1)) * weights[:, None]
    first_walk = parts["event"].start + fit.model.slip_count
    for kind, block in {
        "BPM gain": parts["bpm_gain"],
        "knob gain": parts["knob_gain"],
        "slip": slice(parts["event"].start, first_walk),
        "walk": slice(first_walk, parts["event"].stop),
    }.items():
        yield _Candidates(kind, 0, fit.jacobian[:, block], block)
    for point in range(points):
        now, since = (point_of_row == point)[:, None], (point_of_row >= point)[:, None]
        yield _Candidates("spike", point, of_bpms * now)
        if point:
            yield _Candidates("step", point, of_bpms * since, parts["offset"])
            yield _Candidates("kick", point, fit.jacobian[:, parts["kick"]] * since, parts["kick"])
