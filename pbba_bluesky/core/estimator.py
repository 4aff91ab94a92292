"""From a run's points to the magnets' centres. A running plan and a later analysis share it."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from pbba_bluesky.arrays import Array, apply, rms
from pbba_bluesky.machines.description import Machine

from .bumps import BUMPS, combination_sign
from .centres import Centres, Pass, leak, pool
from .design import Design
from .fitting import MODEL_ERROR, WIDEST_OFFSET, Fit, fit_shift
from .gains import OPTICS_ERROR, GainFit
from .health import BpmHealth
from .kicks import KickEstimate
from .points import Point, Shift
from .response import Response, ShiftModel
from .strays import MOST_BPMS, StrayFit

_REMANENCE = 0.05  # of an induced shift


class Estimator:
    """Takes the points of a run in order. What it reports depends on those points alone.

    Positions are measured from the starting orbit, so that a magnet whose BPM has failed can
    still be followed by way of the other BPMs.
    """

    def __init__(self, machine: Machine, design: Design, response: Response) -> None:
        self.machine, self.design, self.response = machine, design, response
        self.health = BpmHealth(len(machine.bpms), machine.is_ring)
        self.points: list[Point] = []
        self.baselines: list[Point] = []
        self.shifts: dict[tuple[int, int, int], Shift] = {}  # by iteration, group and bump
        index = {bpm: number for number, bpm in enumerate(machine.bpms)}
        self.bpm_of = np.array([index.get(member.bpm, 0) for member in design.members])
        # What a kick moves each BPM by, more than the magnet beside it.
        self.lever = response.at_bpms[:, self.bpm_of] - response.at_magnets
        self.at_own_bpms = response.at_magnets + self.lever * design.paired[:, None]
        self._noise_at: dict[Point, Array] = {}
        self._steps: list[tuple[Array, Array, Array, float]] = []
        # A measured response has the real optics in it, and errors of another kind.
        refit = design.order == 1 and len(machine.bpms) <= MOST_BPMS and response.knobs is None
        self._model = ShiftModel(machine, design)
        self._strays = StrayFit(machine, design, self._model) if refit else None
        self._start_over()

    def add(self, point: Point) -> None:
        gains, remanence = self.response.bpm_gains, self.remanence
        if self.points:
            self.health.find_resolution(point.orbit - self.points[-1].orbit * gains)
        point = replace(point, orbit=point.orbit / gains, scatter=point.scatter / np.abs(gains))
        self.points.append(point)
        self.health.add(point)
        self._noise_at[point] = self.health.noise.copy()
        self._follow_health()
        if point.modulated:
            self._add_modulated(point)
            self._follow_health()
        else:
            self._add_baseline(point, remanence)
        vars(self).pop("passes", None)
        vars(self).pop("centres", None)

    @property
    def gains(self) -> Array:
        """Each corrector's actual kick per setting."""
        return np.array([fit.gains for fit in self.gain_fits]) * self.response.corrector_gains

    @property
    def sighted(self) -> Array:
        """Which members have a BPM that works, in each plane."""
        return self.health.good[:, self.bpm_of] & self.design.paired

    @property
    def registrable(self) -> Array:
        """Which members can still give an offset: their BPM and their supply work."""
        out = self.points[-1].magnets_out if self.points else False
        return self.sighted.all(axis=0) & np.logical_not(out)

    @property
    def remanence(self) -> float:
        """The rms orbit change that hysteresis may leave, if the latest point is modulated."""
        if not (self.points and self.points[-1].modulated):
            return 0.0
        shift = self.orbit_change(self.points[-1]) - self.orbit_change(self.baselines[-1])
        return _REMANENCE * float(rms(shift, None))

    def orbit_change(self, point: Point) -> Array:
        """From the starting orbit; NaN at BPMs that are out."""
        return np.where(self.health.good, point.orbit - self.points[0].orbit, np.nan)

    def actual_kicks(self, point: Point) -> Array:
        return self.kick_estimate(point).kicks(self.gains * point.kicks)

    def position(self, point: Point) -> Array:
        """The beam's position in each magnet: its BPM's, less the slope that steering added."""
        kicks = self.actual_kicks(point)
        seen = self.orbit_change(point)[:, self.bpm_of] - apply(self.lever, kicks)
        return np.where(self.sighted, seen, apply(self.response.at_magnets, kicks))

    @cached_property
    def passes(self) -> list[Pass]:
        result: dict[int, list[list[tuple[Shift, ...]]]] = {}
        for (iteration, _, _), shift in self.shifts.items():
            if shift.label.purpose == "measure" and (sets := self._complete(shift)):
                result.setdefault(iteration, []).append(sets)
        return [self._pass(iteration, groups) for iteration, groups in result.items()]

    @cached_property
    def centres(self) -> Centres:
        return pool(self.passes, len(self.design.members))

    def induced_shifts(self, iteration: int) -> Array:
        """One pass's shifts: planes by groups (and bump axes) by BPMs; NaN at failed BPMs."""
        shifts = [
            np.where(self.health.good, self._combined(part), np.nan)
            for (number, _, _), shift in self.shifts.items()
            if number == iteration
            for part in self._complete(shift)
        ]
        return np.reshape(shifts, (-1, *self._good.shape)).transpose(1, 0, 2)

    def rms_shift(self, iteration: int) -> Array:
        return rms(self.induced_shifts(iteration).reshape(2, -1))

    def _start_over(self) -> None:
        """Forget all that was worked out with a BPM that has since failed."""
        self._good = self.health.good
        self._fits: dict[tuple[Shift, ...], Fit] = {}
        self._refits: dict[tuple[Shift, ...], list[Fit]] = {}
        self.gain_fits = [GainFit(*both) for both in zip(self.response.at_bpms, self._good)]
        for step in self._steps:
            self._learn(*step)
        self.kick_estimate = lru_cache(maxsize=16)(self._estimate_kicks)

    def _estimate_kicks(self, point: Point) -> KickEstimate:
        change = self.orbit_change(point)
        kicks = point.kicks * self.response.corrector_gains
        return KickEstimate(self.response.at_bpms, kicks, change, self._noise_at[point])

    def _follow_health(self) -> None:
        if (self.health.good != self._good).any():
            self._start_over()

    def _learn(self, step: Array, change: Array, variance: Array, remanence: float) -> None:
        size = float(rms(np.where(self._good, change, np.nan), None)) + remanence / OPTICS_ERROR
        for plane, fit in enumerate(self.gain_fits):
            fit.add(step[plane], change[plane], variance[plane], size)

    def _add_baseline(self, point: Point, remanence: float) -> None:
        if self.baselines and (last := self.baselines[-1]).epoch == point.epoch:
            variance = self.health.variance(last) + self.health.variance(point)
            step = (point.kicks - last.kicks) * self.response.corrector_gains
            self._steps.append((step, point.orbit - last.orbit, variance, remanence))
            self._learn(*self._steps[-1])
        self.baselines.append(point)

    def _add_modulated(self, point: Point) -> None:
        label, baseline = point.label, self.baselines[-1]
        if self.design.both_sides and label.side > 0:
            return
        plus, minus = (self.points[-2], point) if label.side < 0 else (point, baseline)
        scale = abs(label.side)
        shift = self.shifts[label.iteration, label.group, label.bump] = Shift(
            label,
            baseline,
            (plus.orbit - minus.orbit) / scale,
            (self.health.variance(plus) + self.health.variance(minus)) / scale**2,
            (self.design.group_of == label.group) & ~point.magnets_out,
            point.count,
        )
        if label.purpose == "measure" and (shifts := self._complete(shift)):
            used = np.all([self._fit(part).used for part in shifts], axis=0)
            self.health.add_outliers(self._good & ~used)

    def _complete(self, shift: Shift) -> list[tuple[Shift, ...]]:
        """The sets of shifts to fit, if `shift` is the last that its group needs in its pass."""
        if self.design.order == 1:
            return [(shift,)]
        label = shift.label
        keys = [(label.iteration, label.group, bump) for bump in BUMPS]
        if label.bump != max(BUMPS) or not all(key in self.shifts for key in keys):
            return []
        shifts = tuple(self.shifts[key] for key in keys)
        return [shifts[:2], shifts[2:]] if (shifts[0].moved == shift.moved).all() else []

    def _combined(self, shifts: tuple[Shift, ...]) -> Array:
        """The shift that is linear in the offsets: as measured, or from a pair of bumps."""
        first = shifts[0]
        if self.response.crosstalk is None:
            return first.value
        value = first.value + combination_sign(self.design.order, -1) * shifts[1].value
        return np.asarray(
            value - self.response.crosstalk[first.label.group, BUMPS[first.label.bump][0]]
        )

    def _fit(self, shifts: tuple[Shift, ...]) -> Fit:
        if shifts not in self._fits:
            self._fits[shifts] = fit_shift(
                self.response.ios[..., shifts[0].moved],
                self._combined(shifts),
                np.sum([shift.variance for shift in shifts], axis=0),
                self._good,
                WIDEST_OFFSET**self.design.order,
            )
        return self._fits[shifts]

    def _pass(self, iteration: int, groups: list[list[tuple[Shift, ...]]]) -> Pass:
        fits = [[self._fit(shifts) for shifts in sets] for sets in groups]
        if self._strays is not None:
            shifts = tuple(sets[0][0] for sets in groups)
            if shifts not in self._refits:
                plain = [fit for (fit,) in fits]
                self._refits[shifts] = self._strays.refit(shifts, plain, self.response.ios)
            fits = [[fit] for fit in self._refits[shifts]]
        result = Pass.blank(iteration, len(self.design.members))
        for sets, own in zip(groups, fits):
            self._locate(result, sets, own)
        return result

    def _locate(self, into: Pass, sets: list[tuple[Shift, ...]], fits: list[Fit]) -> None:
        """Fill in one group's part of a pass."""
        first = sets[0][0]
        moved = first.moved
        found = []
        for shifts, fit in zip(sets, fits):
            positions = [self.position(shift.baseline)[:, moved] for shift in shifts]
            if self.design.order == 1:
                residual, variance = fit.value, fit.variance
            else:
                residual, variance = _from_bumps(self.design.order, fit, *positions)
            own = self.health.variance(shifts[0].baseline)[:, self.bpm_of[moved]] / len(shifts)
            centre = np.mean(positions, axis=0) - residual
            found.append(
                (centre, residual, variance + own, variance * fit.misfit / fit.variance + own)
            )
        centre, residual, variance, misfit = np.array(found).transpose(1, 0, 2, 3)
        weights = 1 / np.maximum(variance, misfit)
        weights /= weights.sum(axis=0)
        into.centre[:, moved] = (weights * centre).sum(axis=0)
        into.residual[:, moved] = (weights * residual).sum(axis=0)
        into.noise[:, moved] = np.sqrt((weights**2 * variance).sum(axis=0))
        into.misfit[:, moved] = np.sqrt((weights**2 * misfit).sum(axis=0))
        into.count[:, moved] = first.count
        into.effect[:, moved] = (into.residual + self._model.in_magnets(first, into.residual))[
            :, moved
        ]
        plain = into.noise[:, moved]
        if (stray := fits[0].stray) is None:
            into.leak[:, moved] = leak(into.residual[:, moved], plain)
        else:
            into.leak[:, moved] = np.sqrt(stray) / MODEL_ERROR
            plain = np.sqrt(self._fit(sets[0]).variance)
        into.single[:, moved] = plain * np.sqrt(first.count)
        # Where the two bump axes disagree beyond noise, the model of the bumps is at fault.
        apart = rms(centre[0] - centre[-1]) ** 2 - variance.sum(axis=0).mean(axis=1)
        into.floor[:, moved] = np.sqrt(np.maximum(apart, 0) / 4)[:, None]


def _from_bumps(order: int, fit: Fit, plus: Array, minus: Array) -> tuple[Array, Array]:
    """Solve (z + b)ⁿ − (−1)ⁿ(z − b)ⁿ = the fit for z, and give z's variance."""
    half = (plus - minus) / 2
    bump, measured = half[0] + 1j * half[1], fit.value[0] + 1j * fit.value[1]
    bump = np.where(np.abs(bump) < 1e-9, 1e-9, bump)  # a magnet that the bump did not reach
    slope = 2 * order * bump ** (order - 1)
    z = measured / slope
    for _ in range(8):
        # Past about half the bump the equation has other roots; the next pass starts nearer.
        near = z * np.minimum(1, 0.6 * np.abs(bump) / np.maximum(np.abs(z), 1e-300))
        higher = (near + bump) ** order - (-1) ** order * (near - bump) ** order - slope * near
        z = (z + (measured - higher) / slope) / 2
    along = (slope.real / np.abs(slope)) ** 2
    variance = (along * fit.variance + (1 - along) * fit.variance[::-1]) / np.abs(slope) ** 2
    return np.array([z.real, z.imag]), variance
