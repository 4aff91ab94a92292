"""The weighted least-squares fit of one section, with priors, by Gauss–Newton steps.

Each step also revises the noise, the widths of the priors and the list of outliers.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.planning.design import NO_GROUP

from . import priors
from .model import HARDWARE, Readings, as_read
from .noise import Noise, Stretch
from .outliers import KEPT, Whitened, columns_of, significant
from .priors import Variances
from .section import Outlier, Section, State

_STRETCH = 40  # points; the noise of longer runs is treated in pieces
_SCALES = (0.3, 30.0)  # how far readings may narrow and widen the priors of a class
_LEARNED = ("common", "slope", "modulation_gain", *HARDWARE)
_SETTLED = 0.12  # error bars by which the last step may move the offsets, in rms
_MOST_HUNTS = 3
_ENOUGH_STEPS = 6  # to judge BPMs by, even if the fit has not settled
_ENOUGH_POINTS = 4  # to judge a gain by; one step cannot tell a BPM's from a corrector's
_BPM_GAINS = (0.4, 2.5)  # of the expected one; a BPM beyond is wrong, not uncalibrated
_BPM_STEP = 3 * MICRO  # a reading that jumps by more has no one offset
_OUTLIER_WIDTH = 1e-2


@dataclass(frozen=True)
class Parallel:
    """The members' centres as readings parallel to the starting orbit, from the first reading."""

    value: Array
    rows: Array  # the derivatives by the parameters


class SectionFit:
    """Keeps its state, so that a run's next fit starts where the last one ended."""

    def __init__(self, section: Section) -> None:
        self.section, self.noise = section, Noise(section)
        self._means = section.model.means[section.index]
        self._widths = section.model.widths[section.index]
        self.values = self._means.copy()
        self.root = np.diag(self._widths)  # times its transpose, the covariance
        self.outliers: list[Outlier] = []
        classes = np.zeros(len(self.values), int)
        for number, name in enumerate(_LEARNED, 1):
            classes[section.parts[name]] = number
        classes[section.parts["gradient"]][1::2] = len(_LEARNED) + 1
        classes[section.parts["modulation_gain"]] *= section.model.gain_doubts[section.members] == 0
        self._spread = Variances(classes, np.ones(len(_LEARNED) + 2), tails=4, inertia=4)
        self._expected_gains = self._means[section.parts["bpm_gain"]].copy()
        self._knows_lag = False
        self._first, self._steps, self._errors = 0, 0, np.zeros(1)

    def run(self, data: Readings, first: int, most_steps: int) -> dict[int, str]:
        """Fit the points from `first` on. Gives the BPMs that must be left out, and why."""
        if first > self._first:  # what the points before taught of the machine is not lost
            for part in (self.section.parts[name] for name in HARDWARE):
                self._means[part] = self.values[part]
        self._first = first
        self._keep([outlier.point > first for outlier in self.outliers])
        numbers = np.arange(first, len(data.points))
        if not self._knows_lag and any(point.swept for point in data.points[first:]):
            self._knows_lag = True
            self.noise.distrust_model()
        for step in range(most_steps):
            if settled := self._step(data, numbers) and step:
                break
        self.state = self.section.state(self.values, self.outliers, data, numbers)
        return self._wrong_bpms(len(numbers)) if settled or step >= _ENOUGH_STEPS else {}

    def learn_first_noise(self, data: Readings) -> None:
        self._whitened(data, np.arange(1), learn=True)

    @property
    def significance(self) -> tuple[Array, Array]:
        """Each member's modulation gain and its error, by the readings alone, at its centre."""
        part = self.section.parts["modulation_gain"]
        own = np.arange(part.stop - part.start)[:, None] * [1, 2, 2] + [part.start, 0, 1]
        weight = np.linalg.inv(self.root[own] @ self.root[own].swapaxes(1, 2))[:, 0, 0]
        return self._gains_by_readings(weight)

    @property
    def measured_gains(self) -> tuple[Array, Array]:
        """The same, wherever its centre is. That takes passes with the beam in two places."""
        part = self.section.parts["modulation_gain"]
        return self._gains_by_readings(1 / np.square(self.root[part]).sum(axis=1))

    def _gains_by_readings(self, weight: Array) -> tuple[Array, Array]:
        """Take the prior out of the fitted gains, whose inverse variance is `weight`."""
        part = self.section.parts["modulation_gain"]
        from_readings, means = (
            np.maximum(weight - 1 / self._variances[part], 1e-12),
            self._means[part],
        )
        return means + (self.values[part] - means) * weight / from_readings, from_readings**-0.5

    def residual_steps(self) -> Array:
        """The residual's changes from point to point, without what enters from other sections."""
        basis = self.section.basis
        return np.asarray(np.diff(self.state.residual, axis=0) @ basis @ basis.T)

    def parallel(self) -> Parallel:
        section, count = self.section, len(self.section.members)
        own = section.model.steering.bpm_of[:, section.members]
        bpms = (section.bpms == own[..., None]).argmax(axis=2)
        by_centre = (
            np.eye(2 * count, len(self.values)).reshape(count, 2, len(self.values)).swapaxes(0, 1)
        )
        centres = self.values[: 2 * count].reshape(-1, 2).T
        return Parallel(*as_read(self.values, section.parts, bpms, centres, by_centre))

    def centres_from(self, data: Readings, numbers: Array) -> tuple[Array, Array]:
        """The centres and their errors from these points alone, with all else as fitted."""
        count = 2 * len(self.section.members)
        pieces = self._whitened(data, numbers)[1]
        columns = np.vstack(
            [piece.jacobian[..., :count].reshape(piece.residual.size, count) for piece in pieces]
        )
        covariance = np.linalg.inv(columns.T @ columns + np.eye(count) / priors.CENTRE**2)
        change = (
            covariance @ columns.T @ np.concatenate([piece.residual.ravel() for piece in pieces])
        )
        both = self.values[:count] - change, np.sqrt(covariance.diagonal())
        return both[0].reshape(-1, 2).T, both[1].reshape(-1, 2).T

    def _step(self, data: Readings, numbers: Array) -> bool:
        """Whether it changed little."""
        for hunt in range(_MOST_HUNTS):  # a spike must not get to pass for noise, or for a gain
            pieces, change = self._solve(data, numbers, learn=not hunt)
            new = significant(self.section, self.noise.modes, pieces, self.root, self.outliers)
            if not new or hunt == _MOST_HUNTS - 1:
                break
            self._keep([True] * len(self.outliers), new)
        foreseen = sum(np.square(piece.residual).sum() for piece in pieces)
        change, whole = self._shortened(change, data, pieces)
        far = sum(np.square(piece.residual).sum() for piece in pieces) > 1.2 * foreseen
        rows = self.parallel().rows
        through = rows.reshape(-1, len(change)) @ self.root
        before, self._errors = self._errors, np.linalg.norm(through, axis=1)
        spread = self.root @ through.T
        slopes = self.section.parts["slope"]
        self.from_slopes = (1 / self._variances[slopes] @ spread[slopes] ** 2).reshape(2, -1) ** 0.5
        self.last_step = np.abs(rows @ whole)
        moved = np.maximum(self.last_step.ravel(), np.abs(self._errors - before)) / self._errors
        owned = self.section.owned[: len(through)].reshape(-1, 2).T.ravel()
        self._learn_noise(pieces, spread[:, owned], far)
        self.values += change
        priors_settled = self._learn_priors()
        count = len(self._means)
        kept = np.abs(self.values[count:]) > KEPT * np.linalg.norm(self.root[count:], axis=1)
        self._keep(list(kept))
        return bool(not rms(moved) > _SETTLED and priors_settled and kept.all() and not hunt)

    def _solve(self, data: Readings, numbers: Array, learn: bool) -> tuple[list[Whitened], Array]:
        """The linearised problem with the residuals that its solution leaves, and that solution."""
        state, pieces = self._whitened(data, numbers, learn)
        self._expect_slopes(state, data)
        outlying = np.full(len(self.outliers), _OUTLIER_WIDTH**2)
        self._variances = np.concatenate([self._widths**2 * self._spread.each + 1e-30, outlying])
        away = self.values - np.pad(self._means, (0, len(outlying)))
        normal, pull = np.diag(1 / self._variances), away / self._variances
        blocks = [(p.jacobian.reshape(-1, len(away)), p.residual.ravel()) for p in pieces]
        for jacobian, residual in (*blocks, self._carried(data)):
            if len(residual):
                normal = blas.dsyrk(1.0, jacobian.T, 1.0, normal.T, overwrite_c=True).T
                pull += residual @ jacobian
        self.root = _inverse_root(normal.T)
        change = -self.root @ (pull @ self.root)
        for piece in pieces:
            piece.residual += piece.jacobian @ change
        return pieces, change

    def _shortened(
        self, change: Array, data: Readings, pieces: list[Whitened]
    ) -> tuple[Array, Array]:
        """Return as much of a step as lowers the cost, and the whole step.

        Only the whole step says how far the optimum still is. The pieces are left with the true
        residuals of the part that is taken.
        """
        gains, means = self.section.parts["bpm_gain"], np.pad(self._means, (0, len(self.outliers)))
        carried = self._carried(data)

        def cost(step: Array) -> float:
            values = self.values + step
            for piece in pieces:
                state = self.section.state(values, self.outliers, data, piece.numbers)
                piece.residual = _whiten(state, self.noise, piece.whitening, piece.stretch)
            residuals = [carried[1] + carried[0] @ step, *(piece.residual for piece in pieces)]
            prior = (values - means) ** 2 / self._variances
            return float(sum(np.square(residual).sum() for residual in residuals) + prior.sum())

        before = cost(0 * change)
        for share in 0.5 ** np.arange(8):
            step = share * change
            ratios = np.clip((self.values + step)[gains] / self._expected_gains, *_BPM_GAINS)
            step[gains] = ratios * self._expected_gains - self.values[gains]
            with np.errstate(all="ignore"):
                if cost(step) < 1.05 * before:  # the derivatives are not quite exact
                    return step, step / share
        cost(0 * change)
        return 0 * change, change

    def _learn_priors(self) -> bool:
        """Whether none was widened by much."""
        count, spread = len(self._means), self._spread
        variances, learned, earlier = self._variances[:count], spread.classes > 0, spread.each
        found = learned * (self.values[:count] - self._means) ** 2 / variances
        expected = learned * (1 - np.square(self.root[:count]).sum(axis=1) / variances)
        # The first two classes, of centres and of common parameters, keep their scale.
        bounds = np.where(np.arange(len(spread.scales))[:, None] > 1, np.square(_SCALES), 1)
        spread.revise(found, expected, *bounds.T)
        self._steps += 1
        if self._steps > 2:
            spread.release(found, expected)
        return bool((spread.each < 3 * earlier).all())

    def _whitened(
        self, data: Readings, numbers: Array, learn: bool = False
    ) -> tuple[State, list[Whitened]]:
        section, noise = self.section, self.noise
        whole = section.state(self.values, self.outliers, data, numbers)
        if learn:
            changes = [self._changes_within(data, 0)] * bool(numbers[0])
            for place, number in enumerate(numbers):
                changes.append(section.own_motion(whole, place, self._changes_within(data, number)))
            noise.learn_fast(np.vstack(changes) * section.good)
        pieces = []
        cuts = (
            np.linspace(0, len(numbers) - 1, 1 + -(-len(numbers) // _STRETCH)).round().astype(int)
        )
        for start, end in zip(cuts, cuts[1:] + 1):
            state = State(*(values[start:end] for values in vars(whole).values()))
            stretch = self._stretch(state, data)
            if not len(stretch.differences):
                continue
            jacobian, by_reading = section.derivatives(self.values, state, data, noise.modes)
            if self.outliers:
                more = columns_of(self.outliers, section, noise.modes, state.numbers, by_reading)
                jacobian = np.concatenate([jacobian, more], axis=2)
            whitening = noise.whitening(stretch)
            weights, residual = (
                whitening @ stretch.differences,
                _whiten(state, noise, whitening, stretch),
            )
            steers = (np.abs(stretch.differences @ state.kicks) > 0).any(axis=1)
            pieces.append(
                Whitened(
                    state.numbers,
                    stretch,
                    whitening,
                    weights @ jacobian,
                    residual,
                    by_reading,
                    steers,
                )
            )
        return whole, pieces

    def _changes_within(self, data: Readings, number: int) -> Array:
        point = data.points[number]
        samples = point.samples.reshape(-1, data.orbits.shape[1])[: 0 if point.swept else None]
        changes = np.nan_to_num(np.diff(samples[:, self.section.channels], axis=0))
        gains, rolls = (self.values[self.section.parts[n]] for n in ("bpm_gain", "bpm_roll"))
        return np.asarray(
            (changes + rolls * np.roll(changes, len(self.section.bpms), axis=1)) / gains
        )

    def _stretch(self, state: State, data: Readings) -> Stretch:
        section, points = self.section, [data.points[number] for number in state.numbers]
        epochs = np.array([point.epoch for point in points])
        steps = np.diff(np.eye(len(points)), axis=0)[np.diff(epochs) == 0]
        own, count = section.magnets.modulated, len(section.bpms)
        nothing = np.zeros(len(section.magnets.k2))
        per_share = section.magnets.fields(
            state.u, nothing, section.centres(self.values), 1.0, 0.0
        )[0]
        fields = np.zeros((len(steps), len(nothing)), complex)
        fields[:, own] = (steps @ state.shares) * (np.maximum(steps, 0) @ per_share[:, own])
        squares = {
            ("beam", "steering"): np.square(steps @ state.kicks) @ np.square(section.steered.T),
            ("beam", "modulation"): np.square(fields.view(float)) @ np.square(section.green.T),
            ("BPM", "steering"): np.square(steps @ state.b),
        }
        sizes = {}
        for (shape, kind), values in squares.items():
            planes = values.reshape(len(steps), 2, count).mean(axis=2).T
            for plane, mixed in zip(PLANES, planes + 0.1 * planes[::-1]):  # coupling errors
                sizes[f"{shape} {plane}", kind] = mixed
        # A distorted orbit is longer, and so changes the energy.
        sizes["entering", "steering"] = np.square(steps @ state.b).mean(axis=1)
        times, counts = np.transpose([(point.beam_time, point.count) for point in points])
        interval = section.model.machine.timing.orbit_read_s
        spans = np.array([p.swept.span if p.swept else (p.count - 1) * interval for p in points])
        return Stretch(times, counts, spans, steps, sizes)

    def _learn_noise(self, pieces: list[Whitened], spread: Array, far: bool) -> None:
        self.causes: Counter[tuple[str, str]] = Counter()
        free, residuals, root = [], [], self.root.astype("f4")  # which is upper triangular
        for piece in pieces:
            flat, shape = piece.jacobian.reshape(-1, len(spread)), (*piece.residual.shape, -1)
            # Single precision is enough for these shares, and twice as fast.
            fitted = blas.strmm(1.0, root, flat.astype("f4").T, trans_a=1, overwrite_b=1).T.reshape(
                shape
            )
            free.append(np.eye(shape[1]) - fitted @ fitted.swapaxes(1, 2))
            residuals.append(np.linalg.solve(piece.whitening, piece.residual[..., None])[..., 0])
            weights = (flat @ spread).reshape(*shape[:2], spread.shape[1])
            self.causes.update(self.noise.shares(piece.stretch, weights @ weights.swapaxes(1, 2)))
        self.white_residuals = np.concatenate(
            [piece.residual.ravel() for piece in pieces] or [np.zeros(0)]
        )
        if pieces:
            self.noise.learn_slow([piece.stretch for piece in pieces], residuals, free, far)

    def _carried(self, data: Readings) -> tuple[Array, Array]:
        """Offsets taken over from an earlier run count as readings."""
        model, members = self.section.model, self.section.members
        bpms, parallel = model.steering.bpm_of[:, members], self.parallel()
        earlier, error = model.setup.earlier[..., members]
        residual = (
            np.take_along_axis(data.points[0].orbit, bpms, 1) + parallel.value - earlier
        ) / error
        taken = (model.design.group_of[members] == NO_GROUP) & np.isin(bpms, self.section.bpms)
        taken = taken & np.isfinite(residual)
        return parallel.rows[taken] / error[taken][:, None], residual[taken]

    def _expect_slopes(self, state: State, data: Readings) -> None:
        """A beam through all centres runs along the magnets' axes, as far as those are in line."""
        section, count = self.section, len(self.section.members)
        part, own = section.parts["slope"], section.magnets.modulated
        if part.start == part.stop:
            return
        u = np.zeros(2 * count, complex)
        if section.model.design.on_all_centres:
            on = data.modulation[0, state.numbers][:, section.members] != 0
            u = state.u[np.tile(len(on) - 1 - on[::-1].argmax(axis=0), 2), own]
        distance = np.abs(u - section.centres(self.values))[:count]
        wave = np.hypot(priors.SURVEY, np.median(distance))
        self._means[part] = u[count:].view(float)
        self._widths[part] = wave * np.linalg.norm(section.w[2 * own[count] :], axis=1)

    def _keep(self, kept: list[bool], new: tuple[Outlier, ...] = ()) -> None:
        if all(kept) and not new:
            return
        mask = np.array([True] * len(self._means) + kept)
        self.outliers = [outlier for outlier, keep in zip(self.outliers, kept) if keep] + list(new)
        self.values = np.pad(self.values[mask], (0, len(new)))
        self.root = np.pad(self.root[mask], ((0, len(new)), (0, 0)))

    def _wrong_bpms(self, points: int) -> dict[int, str]:
        section, count = self.section, len(self.section.bpms)
        ratios = self.values[section.parts["bpm_gain"]] / self._expected_gains
        beyond = np.isclose(ratios[:, None], _BPM_GAINS).any(axis=1) & section.good
        beyond &= points >= _ENOUGH_POINTS
        wrong = dict.fromkeys(
            (np.flatnonzero(beyond) % count).tolist(), "disagrees with the other BPMs"
        )
        sizes = dict(zip(self.outliers, self.values[len(self._means) :]))
        of_bpms = [outlier for outlier in self.outliers if outlier.kind != "kick"]
        wild = Counter(bpm for bpm, _ in {(o.place % count, o.point) for o in of_bpms})
        for outlier in of_bpms:
            if wild[outlier.place % count] >= max(3, 0.05 * points):
                wrong[outlier.place % count] = "disagrees with the other BPMs"
            elif outlier.kind == "step" and abs(sizes[outlier]) > _BPM_STEP:
                wrong[outlier.place % count] = "jumped to another reading"
        self._keep([o.kind == "kick" or o.place % count not in wrong for o in self.outliers])
        return {int(section.bpms[bpm]): reason for bpm, reason in wrong.items()}


def _whiten(state: State, noise: Noise, whitening: Array, stretch: Stretch) -> Array:
    steps = (stretch.differences @ state.residual @ noise.modes).T
    return np.asarray((whitening @ steps[..., None])[..., 0])


def _inverse_root(normal: Array) -> Array:
    """R with R·Rᵀ = normal⁻¹, from the upper triangle."""
    for ridge in 10.0 ** np.arange(-13, 2, 2):  # rounding can tip a nearly singular matrix over
        factor, failed = lapack.dpotrf(normal)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, overwrite_c=True)[0])
        normal[np.diag_indices(len(normal))] *= 1 + ridge
    raise ArithmeticError("the fit's normal equations cannot be solved")
