"""A section's fit, as the test for faults sees it.

No candidate's column is ever formed here. Each is a pattern in space times a course in time, so the
sums over space are made once for all courses.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single

from .. import solver
from ..model.section import Readings, Section
from ..noise.stretches import Whitened
from .kinds import KINDS, OF_BPMS, Kind, Occasions, Outlier, Span
from .statistics import Candidates

_LEAST_LEFT = 1e-4  # of cᵀc: rounding hides whether the fit can take up more of a column than this


@dataclass(frozen=True, eq=False)
class Problem:
    """A section's linearised problem at its optimum, with the factor R of the covariance R·Rᵀ."""

    section: Section
    readings: Readings
    modes: Array
    pieces: Sequence[Whitened]
    covariance_factor: Array

    kinds, planes = KINDS, 2

    @property
    def stretch_count(self) -> int:
        return len(self.pieces)

    @property
    def last_modulated(self) -> Array:
        """For each member, the number of the last of these points in which it was modulated."""
        until = self.readings.modulation.settings[: self.pieces[-1].state.numbers[-1] + 1]
        return np.asarray(len(until) - 1 - (until[::-1, self.section.members] != 0).argmax(axis=0))

    def span(self, is_settled: bool) -> Span:
        """Return the points that the problem covers."""
        numbers = np.unique(np.concatenate([piece.state.numbers for piece in self.pieces]))
        steered_to = [
            piece.state.numbers[piece.stretch.differences.argmax(axis=1)[piece.steers]]
            for piece in self.pieces
        ]
        is_steered_to = np.isin(numbers, np.concatenate(steered_to))
        correctors = self.section.correctors
        return Span(correctors, self.readings.schedule, numbers, is_steered_to, is_settled)

    def quick_statistics(self, is_settled: bool) -> Iterator[Candidates]:
        """Test the candidates as if all fitted parameters were known, which understates |z|."""
        return _test(self, self.span(is_settled), None)

    def statistics(self, quantities: Array) -> Iterator[Candidates]:
        """Test the candidates of a settled fit. `quantities` holds a·R for each one of interest."""
        return _test(self, self.span(is_settled=True), single(quantities))

    def can_join(self, candidates: Candidates) -> Array:
        """Return a mask without the candidates that are a device following its own supply.

        Such a kick in a magnet is that magnet's offset, and in a corrector it is that one's gain.
        """
        section, leaders = self.section, self.readings.schedule.leaders
        mask, acts_on = np.ones(candidates.gradient.shape, bool), KINDS[candidates.kind].acts_on
        if acts_on == "corrector":
            mask = candidates.sources[:, None] != section.correctors
        elif acts_on == "kick":
            for row, source in zip(mask.reshape(len(mask), -1, 2), candidates.sources.tolist()):
                if source >= 0:
                    row[section.member_sites] = leaders[section.members, None] != source
        return mask

    def normal_equations(self, outliers: Sequence[Outlier]) -> tuple[Array, Array, Array]:
        """Return the outliers' normal matrix with all else refitted, each rᵀc and least s²."""
        section, readings = self.section, self.readings
        columns, places, weights = [], [], np.zeros(len(outliers))
        is_of_a_bpm = [outlier.is_of_a_bpm for outlier in outliers]
        for piece in self.pieces:
            courses = np.array([o.course(readings.schedule, piece.state.numbers) for o in outliers])
            # In a long run, most outliers show in only one stretch.
            places.append(np.flatnonzero(np.where(is_of_a_bpm, courses.any(1), np.ptp(courses, 1))))
            columns.append(np.zeros((piece.residual.size, 0)))
            if some := [outliers[place] for place in places[-1].tolist()]:
                columns[-1] = piece.white(
                    section.by_outliers(some, piece.state, readings, self.modes, piece.by_reading)
                )
            weights[places[-1]] += np.square(columns[-1]).sum(axis=0)
        flat = [piece.flat for piece in self.pieces]
        normal, pull = solver.further_columns(flat, self.covariance_factor, columns, places)
        return normal, pull, _LEAST_LEFT * weights + 1e-300

    def biases(self, candidates: Candidates, on_offsets: Array) -> Array:
        """Take out of the candidates' leverages what those that last add to the true offsets.

        An offset is what its BPM reads at the time of its magnet's last measurement.
        """
        section, kind = self.section, KINDS[candidates.kind]
        if not kind.shifts_offset:
            return on_offsets
        points, sources = candidates.points[:, None], candidates.sources[:, None]
        numbers = np.tile(self.last_modulated, 2)
        amounts = kind.course(self.readings.schedule, points, sources, numbers)
        is_own = np.arange(len(section.channels))[:, None] == section.own_channels.ravel()
        return np.asarray(on_offsets - amounts[:, None].astype(np.float32) * is_own)


@dataclass(frozen=True, eq=False)
class _Sums:
    """For one stretch, the sums over space for a fault that acts at one point and one place.

    `gram` is points by points by places, and `pull` points by places. `absorbed` has a further
    axis: Rᵀ·Jᵀ·c for the covariance factor R, and then the leverages.
    """

    gram: Array
    pull: Array
    absorbed: Array | None


def _test(problem: Problem, span: Span, quantities: Array | None) -> Iterator[Candidates]:
    """Add up the stretches' sums, and give each candidate once its last stretch is in."""
    tallies = [
        _Tally(name, occasions, problem, is_exact=quantities is not None)
        for name, kind in KINDS.items()
        if (occasions := kind.occasions(span))
    ]
    for number, piece in enumerate(problem.pieces):
        influence = None if quantities is None else _influence(problem, piece, quantities)
        sums, last_pattern = None, None
        for tally in tallies:
            kind = KINDS[tally.kind]
            if not tally.shows_in[number].any():
                continue
            if sums is None or kind.acts_on != last_pattern:
                patterns = _patterns(problem, piece, kind, is_exact=influence is not None)
                sums, last_pattern = (
                    _sums(piece, patterns, influence),
                    kind.acts_on,
                )
            if candidates := tally.add(number, sums, len(problem.covariance_factor)):
                yield candidates


class _Tally:
    """The running sums of one kind's candidates, over the stretches in which they show."""

    def __init__(self, kind: str, occasions: Occasions, problem: Problem, is_exact: bool) -> None:
        self.kind = kind
        self._points, self._sources = np.transpose(occasions)
        course, schedule = KINDS[kind].course, problem.readings.schedule
        self._courses = [
            course(schedule, self._points[:, None], self._sources[:, None], piece.state.numbers)
            for piece in problem.pieces
        ]
        changes = [
            courses @ piece.stretch.differences.T != 0
            for courses, piece in zip(self._courses, problem.pieces)
        ]
        self.shows_in = np.array([change.any(axis=1) for change in changes])
        without_steering = np.hstack([c[:, ~p.steers] for c, p in zip(changes, problem.pieces)])
        self._shows_only_in_steering = np.logical_and(
            self.shows_in.any(axis=0), ~without_steering.any(axis=1)
        )
        # A reading that stays off still shows, as the fitted beam's position in modulated magnets.
        if KINDS[kind].acts_on in (OF_BPMS if is_exact else ("position",)):
            is_tested = self.shows_in.any(axis=0) | (KINDS[kind].acts_on == "position")
            self.shows_in = np.array([courses.any(axis=1) & is_tested for courses in self._courses])
        self._pending: dict[int, list[Array]] = {}

    def add(self, number: int, sums: _Sums, parameters: int) -> Candidates | None:
        """Add a stretch. Return the candidates that show in no later one."""
        occasions = np.flatnonzero(self.shows_in[number])
        courses = self._courses[number][occasions]
        squares = (courses[:, :, None] * courses[:, None]).reshape(len(courses), -1)
        totals = [squares @ sums.gram.reshape(squares.shape[1], -1), courses @ sums.pull]
        if sums.absorbed is not None:
            totals.append(np.tensordot(single(courses), sums.absorbed, 1))
        is_complete = self.shows_in[number + 1 :, occasions].sum(axis=0) == 0
        for row, occasion in enumerate(occasions.tolist()):
            for total, earlier in zip(totals, self._pending.pop(occasion, ())):
                total[row] += earlier
            if not is_complete[row]:
                self._pending[occasion] = [total[row].copy() for total in totals]
        if not is_complete.any():
            return None
        if not is_complete.all():
            totals = [total[is_complete] for total in totals]
        return self._candidates(occasions[is_complete], totals, parameters)

    def _candidates(self, occasions: Array, totals: list[Array], parameters: int) -> Candidates:
        kind, is_in_steering = KINDS[self.kind], self._shows_only_in_steering[occasions]
        thresholds = np.where(is_in_steering, kind.threshold_in_steering, kind.threshold)
        points, sources = self._points[occasions], self._sources[occasions]
        candidates = Candidates.of(self.kind, points, sources, totals[0], totals[1], thresholds)
        candidates = candidates.with_raised_thresholds()
        if len(totals) == 2:
            return candidates
        absorbed, leverage = np.split(totals[2], [parameters], axis=2)
        return candidates.with_all_refitted(absorbed, leverage, _LEAST_LEFT)


def _patterns(problem: Problem, piece: Whitened, kind: Kind, is_exact: bool) -> Array:
    """Return the residual's derivatives: modes by points by places. One point may stand for all."""
    orbit = problem.section.orbit
    if kind.acts_on not in OF_BPMS:
        response = {"kick": orbit.kicked, "corrector": orbit.steered}[kind.acts_on]
        return np.asarray(-(problem.modes.T @ response)[:, None])
    # The modulation changes the optics, and so these patterns, by a few per cent.
    patterns = piece.by_reading if is_exact else piece.by_reading.mean(axis=1, keepdims=True)
    patterns = np.asarray(-patterns * orbit.good, float)
    if kind.acts_on == "position":
        return problem.section.by_positions(patterns, problem.readings, piece.state.numbers)
    return patterns


def _influence(problem: Problem, piece: Whitened, quantities: Array) -> Array:
    """Return Rᵀ·Jᵀ, and then the quantities' a·C·Jᵀ, for a change of each mode at each point."""
    rows = solver.influence(piece.flat[0], problem.covariance_factor)
    rows = np.hstack([rows, rows @ quantities.T]).reshape(*piece.residual.shape, -1)
    return np.asarray(single(piece.whitening @ piece.stretch.differences).swapaxes(1, 2) @ rows)


def _sums(piece: Whitened, patterns: Array, influence: Array | None) -> _Sums:
    weights = piece.whitening @ piece.stretch.differences  # modes by differences by points
    products = weights.swapaxes(1, 2) @ weights
    residual = np.einsum("kd,kdt->tk", piece.residual, weights)
    by_point = patterns.transpose(1, 2, 0)  # points by places by modes
    if len(by_point) == 1:
        gram = np.tensordot(products, np.square(patterns[:, 0]), (0, 0))
    else:
        gram = np.array(
            [np.einsum("ks,ksp->sp", row, patterns * at_point[:, None])
             for row, at_point in zip(products.swapaxes(0, 1), patterns.swapaxes(0, 1))]
        )  # fmt: skip
    pull = (by_point @ residual[..., None])[..., 0]
    if influence is None:
        return _Sums(gram, pull, None)
    return _Sums(gram, pull, single(np.ascontiguousarray(by_point)) @ influence.swapaxes(0, 1))
