"""The weighted least-squares fit of one section, with priors, by Gauss–Newton steps.

The noise is frozen within a step. Between steps, the residuals revise the noise, the widths of the
priors, the list of outliers, and which optional blocks are fitted.
"""

from collections import Counter
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import blas

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.planning.design import NO_GROUP

from . import optional, solver
from .gains import Gains
from .model import bpms as bpm_model
from .model.events import Outlier
from .model.fields import centres_of
from .model.section import Readings, Section, State
from .noise import outliers
from .noise.priors import Priors
from .noise.sources import Noise
from .noise.stretches import Whitened, cut, stretch_of, white_residual
from .parameters import BLOCKS, HARDWARE, UNLIKE_LAGS, Named, by_own_centres, named

_SETTLED = 0.12  # error bars by which the last step may move the offsets, in rms
_OUTLIER_ROUNDS = 3  # in one step
_OUTLIER_WIDTH = 1e-2  # m, rad or 1/m, which is as good as free
_ENOUGH_STEPS = 6  # to judge BPMs by, even if the fit has not settled
_ENOUGH_POINTS = 4  # to judge a gain by; one step cannot tell a BPM's from a corrector's
_BPM_GAINS = (0.4, 2.5)  # of the expected one; a BPM beyond is wrong, not uncalibrated
_TRY_BLOCKS_AT = 4  # the step at which optional blocks are tried, if the fit has not settled


@dataclass(frozen=True)
class Parallel:
    """The members' centres as readings parallel to the starting orbit, from the first reading."""

    value: Array
    rows: Array  # the derivatives by the parameters, as far as offsets depend on them


class SectionFit:
    """Keeps its state, so that a run's next fit starts where the last one ended.

    Attributes
    ----------
    values
        The section's parameters, and then the outliers' sizes.
    covariance_factor
        Times its transpose, the covariance of `values`.
    blocks
        The names of those that are fitted.
    found, outliers
        The outliers that the readings have shown, and those with their companions.
    misfit
        For each site, how far the residuals look like kicks there, as a multiple of the noise.
    last_step
        How far the last whole step would move each offset.
    """

    def __init__(self, section: Section) -> None:
        self.section, self.noise, self._priors = section, Noise(section), Priors(section)
        self.values = self._priors.means.copy()
        self.covariance_factor = np.diag(self._priors.widths)
        self._variances = self._priors.variances
        self.blocks = [name for name, block in BLOCKS.items() if not block.effect]
        self.found: list[Outlier] = []
        self.outliers: list[Outlier] = []
        self._expected_gains = self.p["bpm_gain"].copy()
        self._knows_lag = False
        self._first, self._errors = 0, np.zeros(1)
        # A section whose BPMs have all failed is never solved, and keeps these.
        self.misfit, self.white_residuals = np.zeros(len(section.sites)), np.zeros(0)
        self.last_step, self.from_slopes = np.zeros((2, 2, len(section.members)))
        self.causes: Counter[tuple[str, str]] = Counter()

    @property
    def p(self) -> Named:
        return named(self.values, self.section.parts)

    def run(self, data: Readings, first: int, most_steps: int) -> dict[int, str]:
        """Fit the points from `first` on. Return the BPMs that must be left out, and why."""
        numbers = np.arange(first, len(data.points))
        if not self.section.orbit.basis.size:  # all its BPMs have failed
            self.state = self.section.state(self.values, self.outliers, data, numbers)
            return {}
        if first > self._first:  # what the points before taught of the machine is not lost
            for part in (self.section.parts[name] for name in HARDWARE):
                self._priors.means[part] = self.values[part]
        self._first = first
        self._set_outliers([one for one in self.found if one.point > first], data)
        waves = [point.swept for point in data.points[first:] if point.swept]
        if waves and not self._knows_lag:
            self._knows_lag = True
            self.noise.distrust_model(
                any(wave.kicks.any() for wave in waves),
                any(wave.modulation.any() for wave in waves),
            )
        # A slow supply must be looked for in new points before it passes for noise or outliers.
        is_warm = len(self._errors) > 1
        for step in range(most_steps):
            settled, pieces = self._step(data, numbers, tries_lags=is_warm and not step)
            settled &= step > 0
            if (settled or step == _TRY_BLOCKS_AT) and step + 2 < most_steps:
                settled &= not self._add_blocks(pieces)
            if settled and step + 2 < most_steps:
                settled = not self._add_outliers(data, pieces, is_settled=True)
            if settled:
                break
        self.state = self.section.state(self.values, self.outliers, data, numbers)
        self.misfit = outliers.misfit(self.section, self.noise.modes, pieces)
        return self._faulty_bpms(data) if settled or step >= _ENOUGH_STEPS else {}

    def copy(self) -> "SectionFit":
        """Return a fit that goes on by itself. It shares what no step changes in place."""
        other = copy(self)
        for name in ("values", "blocks", "noise", "_priors"):
            setattr(other, name, deepcopy(getattr(self, name), {id(self.section): self.section}))
        return other

    def learn_first_noise(self, data: Readings) -> None:
        self._learn_fast_noise(self.section.state(self.values, [], data, np.arange(1)), data)

    @property
    def gains(self) -> Gains:
        own, section = self._member_places, self.section
        factor = self.covariance_factor[own]
        weights = np.linalg.inv(factor @ factor.swapaxes(1, 2))
        priors = self._priors.means[own], self._variances[own]
        is_in_doubt = section.model.gain_doubts[section.members] > 0
        return Gains(self.values[own], weights, *priors, is_in_doubt)

    def restart_lost_gains(self) -> None:
        """Go back to the priors for each gain that noise has taken to zero, and for its centre."""
        lost = self._member_places[self.gains.are_lost]
        self.values[lost] = self._priors.means[lost]

    @property
    def pulls(self) -> Named:
        return named(self._priors.pulls(self.values), self.section.parts)

    @property
    def appeared_kicks(self) -> Array:
        """The kicks that have appeared in mid-run by each point: points by sites by planes."""
        kicks = np.zeros((self.state.numbers[-1] + 1, 2 * len(self.section.sites)))
        for outlier, size in zip(self.outliers, self.values[len(self.section.index) :]):
            if outlier.kind == "kick":
                kicks[outlier.point :, outlier.place] += size
        return kicks.reshape(len(kicks), -1, 2)

    def residual_steps(self) -> Array:
        """The residual's changes from point to point, without what enters from other sections."""
        basis = self.section.orbit.basis
        return np.asarray(np.diff(self.state.residual, axis=0) @ basis @ basis.T)

    def parallel(self) -> Parallel:
        section = self.section
        own = section.model.steering.bpm_of[:, section.members]
        bpms = (section.bpms == own[..., None]).argmax(axis=2)
        centres, by_centre = self.p["centre"].reshape(-1, 2).T, by_own_centres(section.parts)
        return Parallel(*bpm_model.as_read(self.values, section.parts, bpms, centres, by_centre))

    def centres_from(self, data: Readings, numbers: Array) -> tuple[Array, Array]:
        """Return the centres and their errors from these points alone, with all else as fitted."""
        count = 2 * len(self.section.members)
        state = self.section.state(self.values, self.outliers, data, numbers)
        problem = [(j[:, :count], r) for j, r in (w.flat for w in self._whitened(state, data))]
        step, factor = solver.solve(problem, np.zeros(count), self._priors.variances[:count])
        both = self.values[:count] + step, np.linalg.norm(factor, axis=1)
        return both[0].reshape(-1, 2).T, both[1].reshape(-1, 2).T

    @property
    def _member_places(self) -> Array:
        """For each member, the places in `values` of its gain and of its centre's x and y."""
        part = self.section.parts["modulation_gain"]
        return np.arange(part.stop - part.start)[:, None] * [1, 2, 2] + [part.start, 0, 1]

    @property
    def _fitted(self) -> Array:
        """The places in `values` of the jacobian's columns."""
        places = np.arange(len(self.values))
        of_blocks = (places[self.section.parts[name]] for name in self.blocks)
        return np.concatenate([*of_blocks, places[len(self.section.index) :]])

    def _step(
        self, data: Readings, numbers: Array, tries_lags: bool
    ) -> tuple[bool, list[Whitened]]:
        """Return whether it changed little, and the problem that it solved."""
        section, count = self.section, len(self.section.index)
        # A spike must not get to pass for noise, or for a gain.
        for outlier_round in range(_OUTLIER_ROUNDS):
            state = section.state(self.values, self.outliers, data, numbers)
            if not outlier_round:
                self._learn_fast_noise(state, data)
            pieces, step = self._solve(state, data)
            if tries_lags and not outlier_round and self._add_blocks(pieces, UNLIKE_LAGS):
                pieces, step = self._solve(state, data)
            if outlier_round == _OUTLIER_ROUNDS - 1 or not self._add_outliers(data, pieces):
                break
        step, whole = self._line_search(step, data, pieces)
        rows = self.parallel().rows
        through = rows.reshape(-1, rows.shape[2]) @ self.covariance_factor[: rows.shape[2]]
        before, self._errors = self._errors, np.linalg.norm(through, axis=1)
        covariance = self.covariance_factor @ through.T  # of each parameter with each offset
        slopes = section.parts["slope"]
        from_slopes = 1 / self._variances[slopes] @ covariance[slopes] ** 2
        self.from_slopes = np.sqrt(from_slopes).reshape(2, -1)
        self.last_step = np.abs(rows @ whole[: rows.shape[2]])
        moved = np.maximum(self.last_step.ravel(), np.abs(self._errors - before)) / self._errors
        reported = section.reported[: len(through)].reshape(-1, 2).T.ravel()
        self._learn_slow_noise(pieces, covariance[np.ix_(self._fitted, reported)])
        self.values += step
        variances = np.square(self.covariance_factor).sum(axis=1)
        settled = self._priors.revise(self.values[:count], variances[:count])
        needed = [one for one in self.found if self._is_needed(one, data)]
        settled &= not (rms(moved) > _SETTLED or outlier_round) and needed == self.found
        self._set_outliers(needed, data)
        return settled, pieces

    def _solve(self, state: State, data: Readings) -> tuple[list[Whitened], Array]:
        """Return the linear problem with the residuals that its solution leaves, and that step."""
        pieces, fitted, count = self._whitened(state, data), self._fitted, len(self.outliers)
        self._expect_slopes(state)
        widths = [1 if one.kind == "crossed" else _OUTLIER_WIDTH for one in self.outliers]
        self._variances = np.append(self._priors.variances, np.square(widths))
        carried, earlier = self._carried(data)
        change, self._triangle = solver.solve(
            [*(piece.flat for piece in pieces), (carried[:, fitted], earlier)],
            (self.values - np.pad(self._priors.means, (0, count)))[fitted],
            self._variances[fitted],
        )
        for piece in pieces:
            piece.residual += piece.jacobian @ change
        step = np.zeros(len(self.values))
        self.covariance_factor = np.zeros((len(step), len(fitted)))
        step[fitted], self.covariance_factor[fitted] = change, self._triangle
        return pieces, step

    def _line_search(
        self, step: Array, data: Readings, pieces: list[Whitened]
    ) -> tuple[Array, Array]:
        """The pieces are left with the true residuals of the part of the step that is taken."""
        means = np.pad(self._priors.means, (0, len(self.outliers)))
        gains, (carried, earlier) = self.section.parts["bpm_gain"], self._carried(data)

        def cost(step: Array) -> float:
            values = self.values + step
            for w in pieces:
                state = self.section.state(values, self.outliers, data, w.state.numbers)
                w.residual = white_residual(state, self.noise.modes, w.whitening, w.stretch)
            residuals = [earlier + carried @ step, *(piece.residual for piece in pieces)]
            prior = (values - means) ** 2 / self._variances
            return float(sum(np.square(residual).sum() for residual in residuals) + prior.sum())

        def bounded(step: Array) -> Array:
            ratios = np.clip((self.values + step)[gains] / self._expected_gains, *_BPM_GAINS)
            step[gains] = ratios * self._expected_gains - self.values[gains]
            return step

        return solver.line_search(cost, step, bounded)

    def _add_blocks(self, pieces: list[Whitened], effect: str = "") -> bool:
        """Fit from now on the optional blocks that the readings call for. Return if any are new."""
        widths = named(self._priors.widths, self.section.parts)
        new = optional.called_for(pieces, self._triangle, widths, effect)
        self.blocks += new
        return bool(new)

    def _add_outliers(
        self, data: Readings, pieces: list[Whitened], is_settled: bool = False
    ) -> bool:
        """Fit from now on the outliers that the readings call for. Return whether any are new."""
        new = outliers.significant(
            self.section, self.noise.modes, data, pieces, self._triangle, self.outliers, is_settled
        )
        self._set_outliers(self.found + new, data)
        return bool(new)

    def _whitened(self, whole: State, data: Readings) -> list[Whitened]:
        section, modes, pieces = self.section, self.noise.modes, []
        for state in cut(whole):
            stretch = stretch_of(section, self.p, state, data)
            if not len(stretch.differences):
                continue
            by_block, by_reading = section.derivatives(self.values, state, data, modes)
            # The residual counts as noise here; or larger gains would pass for a better fit.
            seen = state.residual @ section.orbit.basis @ section.orbit.basis.T * (not data.rest)
            by_block["bpm_gain"] += modes.T[:, None] * (seen / self.p["bpm_gain"])
            columns = [by_block.pop(name) for name in self.blocks]
            if self.outliers:
                columns.append(
                    outliers.columns_of(self.outliers, section, modes, state, data, by_reading)
                )
            whitening = self.noise.whitening(stretch)
            jacobian = whitening @ stretch.differences @ np.concatenate(columns, axis=2)
            residual = white_residual(state, modes, whitening, stretch)
            steers = (stretch.differences @ state.kicks != 0).any(axis=1)
            # Under waves and under feedback, kicks that were not set are no steering.
            is_set = (stretch.differences @ data.schedule.kicks[state.numbers]).any(axis=1)
            later = (data.points[n] for n in state.numbers[stretch.differences.argmax(axis=1)])
            steers &= is_set | np.array([not (point.swept or point.feedback) for point in later])
            problem = whitening, jacobian, residual
            pieces.append(Whitened(state, stretch, *problem, by_reading, steers, by_block))
        return pieces

    def _learn_fast_noise(self, state: State, data: Readings) -> None:
        section, p = self.section, self.p

        def changes_within(number: int) -> Array:
            point = data.points[number]
            samples = point.samples.reshape(-1, data.orbits.shape[1])[: 0 if point.swept else None]
            changes = np.nan_to_num(np.diff(samples[:, section.channels], axis=0))
            if not point.feedback:
                return bpm_model.linear(p, changes)
            kicks = np.diff(point.feedback.kicks.reshape(len(samples), -1), axis=0)
            kicks = kicks[:, section.correctors] * p["corrector_gain"]
            return np.asarray(bpm_model.linear(p, changes) - kicks @ section.orbit.steered.T)

        changes = [changes_within(0)] * bool(state.numbers[0])
        for place, number in enumerate(state.numbers):
            changes.append(section.own_motion(state, place, changes_within(number)))
        self.noise.learn_fast(np.vstack(changes) * section.orbit.good)

    def _learn_slow_noise(self, pieces: list[Whitened], covariance: Array) -> None:
        """`covariance` is that of the fitted parameters with the reported offsets."""
        self.causes = Counter()
        free, residuals = [], []
        triangle = self._triangle.astype("f4")  # single precision is enough, and twice as fast
        for piece in pieces:
            flat, shape = piece.flat[0], piece.residual.shape
            fitted = blas.strmm(1.0, triangle, flat.astype("f4").T, trans_a=1, overwrite_b=1)
            fitted = fitted.T.reshape(*shape, -1)
            free.append(np.eye(shape[1]) - fitted @ fitted.swapaxes(1, 2))
            residuals.append(np.linalg.solve(piece.whitening, piece.residual[..., None])[..., 0])
            weights = (flat @ covariance).reshape(*shape, covariance.shape[1])
            squares = weights @ weights.swapaxes(1, 2)
            self.causes.update(self.noise.contributions(piece.stretch, squares))
        self.white_residuals = np.concatenate([[], *(piece.residual.ravel() for piece in pieces)])
        if pieces:
            self.noise.learn_slow([piece.stretch for piece in pieces], residuals, free)

    def _carried(self, data: Readings) -> tuple[Array, Array]:
        """Offsets taken over from an earlier run count as readings."""
        model, members = self.section.model, self.section.members
        bpms, parallel = model.steering.bpm_of[:, members], self.parallel()
        earlier, error = model.setup.earlier[..., members]
        first = np.take_along_axis(data.points[0].orbit, bpms, 1)
        residual = (first + parallel.value - earlier) / error
        # A run under feedback adds to what the earlier one found; others measure it afresh.
        counts = (model.design.group_of[members] == NO_GROUP) | model.setup.under_feedback
        taken = counts & np.isin(bpms, self.section.bpms) & np.isfinite(residual)
        rows = parallel.rows[taken] / error[taken][:, None]
        return np.pad(rows, ((0, 0), (0, len(self.values) - rows.shape[1]))), residual[taken]

    def _expect_slopes(self, state: State) -> None:
        """A beam through all centres runs along the magnets' axes, as far as those are in line."""
        section, count = self.section, len(self.section.members)
        part, own = section.parts["slope"], section.magnets.modulated
        if part.start == part.stop:
            return
        u, lasting = np.zeros(2 * count, complex), np.zeros(2 * count)
        if section.model.design.on_all_centres:
            u = state.u[np.tile(state.last_modulated, 2), own]
            lasting = np.abs(section.model.lasting_slopes[:, section.members].T.ravel())
        distance = np.abs(u - centres_of(self.p))[:count]
        wave = np.hypot(BLOCKS["slope"].width, np.median(distance))
        per_reading = np.linalg.norm(section.orbit.interpolation[2 * own[count] :], axis=1)
        self._priors.means[part] = u[count:].view(float)
        self._priors.widths[part] = np.maximum(wave * per_reading, lasting)

    def _companions(self, outlier: Outlier, data: Readings) -> list[Outlier]:
        return outlier.with_companions(data.schedule, range(self._first, len(data.points)))

    def _set_outliers(self, found: list[Outlier], data: Readings) -> None:
        """Those that are new start at zero."""
        count = len(self.section.index)
        before = {one: place for place, one in enumerate(self.outliers, count)}
        self.found = found
        self.outliers = list({own: None for one in found for own in self._companions(one, data)})
        if self.outliers != list(before):
            places = [*range(count), *(before.get(one, -1) for one in self.outliers)]
            self.values = np.append(self.values, 0)[places]
            self.covariance_factor = np.pad(self.covariance_factor, ((0, 1), (0, 0)))[places]

    def _is_needed(self, outlier: Outlier, data: Readings) -> bool:
        count = len(self.section.index)
        places = [count + self.outliers.index(one) for one in self._companions(outlier, data)]
        return outliers.is_still_needed(self.values[places], self.covariance_factor[places])

    def _error_of_change(self, data: Readings, modes: Array, state: State) -> Array:
        """Return a factor of the covariance of the fitted change between a state's two points."""
        by_block = self.section.derivatives(self.values, state, data, modes)[0]
        return np.asarray(
            sum(
                np.diff(by_block[name], axis=1)[:, 0] @ self.covariance_factor[part]
                for name, part in self.section.parts.items()
                if name in self.blocks
            )
        )

    def _faulty_bpms(self, data: Readings) -> dict[int, str]:
        section, count, points = self.section, len(self.section.bpms), len(self.state.numbers)
        ratios = self.p["bpm_gain"] / self._expected_gains
        beyond = np.isclose(ratios[:, None], _BPM_GAINS).any(axis=1) & section.orbit.good
        beyond &= points >= _ENOUGH_POINTS
        faulty = dict.fromkeys((np.flatnonzero(beyond) % count).tolist(), outliers.DISAGREES)
        sizes = dict(zip(self.outliers, self.values[len(section.index) :]))
        faulty |= outliers.faulty_bpms(sizes, np.sqrt(self.noise.jitter), points)
        modes = self.noise.modes_across_a_gap()
        model_error = partial(self._error_of_change, data, modes)
        faulty |= outliers.jumped_in_gaps(section, modes, self.state, data, model_error)
        others = [o for o in self.found if not (o.is_of_a_bpm and o.place % count in faulty)]
        self._set_outliers(others, data)
        return {int(section.bpms[bpm]): reason for bpm, reason in faulty.items()}
