"""How much of its planned modulation a group may get, on the evidence so far."""

from collections.abc import Callable

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.parameters import UNVOUCHED_GAIN
from pbba_bluesky.estimation.readings import Point
from pbba_bluesky.optics.linear import UnstableOptics
from pbba_bluesky.optics.response import ios_response
from pbba_bluesky.planning.design import ALL_GROUPS
from pbba_bluesky.planning.modulation import (
    are_switched,
    sum_by_supply,
    tune_excursion,
    tune_extremes,
)

from .orbit import corrector_gains, margin_since_the_fit, present_orbit
from .tunes import TuneModel

_WORST_SCALE = 10.0  # the gain to allow for where nothing vouches for a supply's scale
_SURE = 3.0  # standard deviations
_GAIN_MARGIN = 0.1  # on a fitted gain, for what the fit's error bar does not cover
_SHOWN = 0.2  # the relative error within which a gain counts as shown
_ORBIT_SHARE = 0.8  # of the room that is left: what an induced shift may be expected to use
_WAVE_LAG = 1.5  # how much of its shift a wave may hide, since the fields lag behind it
_FAR = 2.0  # times the room left: after steering this far, a group is tried small again
_SHRINK, _SMALLEST = 0.96, 0.02


class ModulationLimits:
    """A *size* is a multiple of the planned modulation, from 0 to 1.

    `has_readback` masks the members whose supply would be seen to stick. The others may be left
    on one side while their group goes to the other.
    """

    def __init__(self, latest_fit: Callable[[], Fit], has_readback: Array) -> None:
        self._latest_fit, self._has_readback, fit = latest_fit, has_readback, latest_fit()
        machine, design = fit.machine, fit.design
        self.is_switched = are_switched(machine, design.magnets)
        self.is_unvouched = np.isin(design.magnets, list(machine.unvouched))
        self._gains = fit.model.means[fit.model.parts["modulation_gain"]].copy()
        doubts = fit.model.gain_doubts
        self._errors = np.where(doubts < UNVOUCHED_GAIN, doubts, np.inf)
        self._before = self._gains.copy(), self._errors.copy()
        # A modulation that the user has fixed may leave no margin for a stuck supply.
        self._planned = {}
        for group in design.groups:
            sides = (
                (1,) if has_readback[design.group_of == group].all() else design.possible_sides[-1]
            )
            excursion = tune_excursion(machine, design.shares(group), sides)
            self._planned[group] = excursion / machine.limits.max_tune_shift
        # By group, the baseline at which a small first use gave no cause for concern.
        self._tried: dict[int, list[Point]] = {}
        self._tunes_per_size: dict[int, Array] = {}
        self._orbit_share = _ORBIT_SHARE

    @property
    def _fit(self) -> Fit:
        return self._latest_fit()

    def learn(self) -> None:
        """Take over the gains that the latest fit has shown better, or has shown to be larger."""
        gains, errors = self._fit.by_member(lambda part: part.gains.measured)
        # With the beam in one place only, what seems to be known comes from the centre's prior.
        passes = [
            np.any([self._fit.log.points[n].modulation for n in numbers], axis=0)
            for numbers in self._fit.log.passes.values()
        ]
        errors = np.where(np.sum(passes, axis=0) > 1, errors, np.inf)
        known, doubt = self._before
        is_larger = np.abs(gains) - _SURE * errors > np.abs(known) + _SURE * doubt
        better = is_larger | (errors < doubt)
        self._gains, self._errors = np.where(better, gains, known), np.where(better, errors, doubt)

    def note_trial(self, group: int, baseline: Point) -> None:
        """Keep that a small first use of a group, from this baseline, gave no cause for concern."""
        self._tried[group] = [baseline]

    def note_tunes(self, point: Point, unexpected: Array) -> None:
        """Keep by how much the measured tunes differed from the model's, with a group on."""
        if np.isfinite(unexpected).all():
            self._tunes_per_size[point.label.group] = unexpected / point.label.side

    def be_more_careful(self) -> None:
        """Use less of the orbit's room from now on, since a shift was larger than expected."""
        self._orbit_share /= 2

    @property
    def unproven(self) -> Array:
        """A mask of the members that stay small because their gain is still to be shown."""
        return np.asarray(
            ~self.is_switched & (self._errors > _SHOWN * np.maximum(np.abs(self._gains), 1))
        )

    @property
    def proven_gains(self) -> dict[str, tuple[float, float]]:
        """The gain and its error, by magnet, that later runs may rely on."""
        shown = self.is_unvouched & (self._errors < _SHOWN * np.abs(self._gains))
        magnets = self._fit.design.magnets
        return {
            magnets[i]: (float(self._gains[i]), float(self._errors[i]))
            for i in np.flatnonzero(shown)
        }

    @property
    def trusted(self) -> Array:
        """Each member's largest size, at which its real modulation is surely within the plan."""
        largest = (
            np.abs(self._gains) * (1 + _GAIN_MARGIN * self.is_unvouched) + _SURE * self._errors
        )
        largest = np.where(
            self.unproven,
            np.minimum(largest, np.maximum(_WORST_SCALE, np.abs(self._gains))),
            largest,
        )
        return np.where(self.is_switched, 1.0, 1 / np.maximum(largest, 1))

    @property
    def real_sizes(self) -> Array:
        """The part of its planned change of strength that each member gets at the trusted size."""
        return self.trusted * np.where(self.unproven, 1, np.abs(self._gains).clip(_SMALLEST))

    @property
    def planned_load(self) -> float:
        """The largest part of the tune limit that a group needs, with one supply stuck."""
        return max(self._planned.values())

    def is_untried(self, group: int) -> bool:
        """Whether the beam has yet to answer this group, anywhere near its present orbit.

        Shunts have one size only, and supplies whose gain is not shown are small already.
        """
        fit, is_exempt = self._fit, self.is_switched | self.unproven
        members = (fit.design.group_of == group) & ~(is_exempt | fit.log.magnets_out)
        fitted = fit.log.points[: fit.fitted.stop]
        uses = [p for p in fitted if p.modulation[members].any()][-1:] + self._tried.get(group, [])
        limit = fit.machine.limits.max_orbit_change_mm * 1e-3
        room, now = limit - np.abs(present_orbit(fit)).max(), fit.log.baseline.orbit
        moves = [np.nan_to_num(use.orbit - now)[fit.log.good_channels] for use in uses]
        return bool(members.any()) and not any(
            (np.abs(move) <= _FAR * room).all() for move in moves
        )

    def at_size(self, group: int, side: float) -> Array:
        """Return every member's relative change of setting, with a group on at the size `side`."""
        planned = self._fit.design.modulation(group, 1, self._fit.log.magnets_out)
        return np.asarray(planned * np.where(self.is_switched, np.sign(side), self.trusted * side))

    def size(self, group: int, tunes: TuneModel) -> float:
        """Return the largest size that keeps the orbit and the tunes within limits, or 0."""
        design = self._fit.design
        size = 1.0
        sides = design.possible_sides[-1]
        while size >= _SMALLEST:
            states = np.array([self.at_size(group, side * size) for side in sides])
            per_size = self._tunes_per_size.get(group, np.zeros(2))
            unexpected = np.outer(sides, per_size) * size
            if (
                load := self.load(states, [group], tunes, states * ~self._has_readback, unexpected)
            ) <= 1:
                return size
            if self.is_switched[states.any(axis=0)].all():
                break
            size *= min(max(1 / load**2, 0.5), _SHRINK)
        return 0.0

    def load(
        self,
        states: Array,
        groups: list[int],
        tunes: TuneModel,
        reach: Array,
        unexpected: Array | float = 0.0,
    ) -> float:
        """Return the largest part of a limit that these rows of modulations would use.

        The tunes must hold even if one supply stays at 0, or at its value in a row of `reach`.
        `unexpected` is the tune shift that was measured beyond the model's, for each state.
        """
        gains = np.where(self.unproven, 1, self._gains)
        stuck = np.array([self._by_supply(row * gains, tunes) for row in (*reach, 0 * reach[0])])
        loads, allowed = [], max(1.0, *(self._planned[group] for group in groups))
        fitted = self._fit.values[self._fit.model.parts["modulation_gain"]]
        for setting, more in zip(states, np.broadcast_to(unexpected, (len(states), 2))):
            state = setting * gains
            shift, doubt = tunes.shift(dk_over_k=state)
            shift = shift + np.where(np.abs(shift + more) > np.abs(shift), more, 0)
            falls, rises = tune_extremes(shift, doubt, self._by_supply(state, tunes), stuck)
            loads += [tunes.load(shift, 0 * doubt), np.max([falls, rises] / tunes.room) / allowed]
            loads.append(self._orbit_load(setting, fitted))
        return max(loads)

    def may_overlap(self, before: Array, after: Array, tunes: TuneModel) -> bool:
        """Whether the tunes would hold if one supply stayed at `before` while all others moved."""
        gains = np.where(self.unproven, 1, self._gains)
        shift, doubt = tunes.shift(dk_over_k=after * gains)
        old, new = (self._by_supply(state * gains, tunes) for state in (before, after))
        return bool((tune_extremes(shift, doubt, new, old[None]) <= tunes.room).all())

    def shift_load(self, shifts: Array) -> float:
        """Return the largest part of the orbit's room that these induced shifts would use."""
        fit = self._fit
        limit = fit.machine.limits.max_orbit_change_mm * 1e-3 / margin_since_the_fit(fit)
        room = limit[:, None] - np.sign(shifts) * present_orbit(fit)
        # A feedback takes one shift away, and the step to the next then shows both.
        room = room / (1 + fit.setup.under_feedback)
        return float((np.abs(shifts) / (self._orbit_share * np.maximum(room, 1e-9))).max())

    def _by_supply(self, dk_over_k: Array, tunes: TuneModel) -> Array:
        return sum_by_supply(
            self._fit.machine, self._fit.design.magnets, tunes.by_member(dk_over_k)
        )

    def _orbit_load(self, dk_over_k: Array, gains: Array) -> float:
        """The induced shift to expect, over the room that the orbit has left.

        It is the largest of what the fitted centres give, and of the last shift that these magnets
        made, with and without what the steering since should have done to it. A magnet that bends
        the beam looks as if steering could take its shift away.
        """
        fit, design, on = self._fit, self._fit.design, dk_over_k != 0
        if design.order > 1 or not (on.any() and fit.fitted):
            return 0.0
        machine = fit.machine
        shares = dict(zip(np.array(design.magnets)[on].tolist(), dk_over_k[on]))
        try:
            response = ios_response(machine, shares, (1,))
        except UnstableOptics:  # what is left of a group need not keep the tunes in balance
            return np.inf
        now = fit.position(fit.log.baseline)

        def shift_from(centres: Array) -> Array:
            z = [1, 1j] @ (now - centres)[:, on] * gains[on] * machine.integrated(shares)[1]
            return apply(response, np.array([z.real, z.imag]))

        shifts = [shift_from(fit.value_of("centre"))]
        if points := self._last_use(on):
            before, last = points[0], points[-1]
            kicks = np.array([point.kicks for point in points]) * corrector_gains(fit)
            orbits = (fit.log.without_feedback(point.orbit, point.feedback) for point in points)
            seen = np.array([fit.log.orbit_change(orbit) for orbit in orbits])
            seen -= apply(fit.model.steering.at_bpms, kicks)  # as by the correctors' waves
            seen = np.nan_to_num(seen[1:] - seen[0])
            changes = np.array([point.modulation[on] for point in points]) - before.modulation[on]
            if last.label.group == ALL_GROUPS:  # any of them may have made the whole shift
                scale = np.abs(dk_over_k).max() / np.abs(changes).max()
                scale *= _WAVE_LAG if last.swept else 1
                shifts += [side * scale * np.abs(seen).max(axis=0) for side in (1, -1)]
            else:
                shift = seen.mean(axis=0) * np.median(dk_over_k[on] / changes[-1])
                shifts += [shift, shift + shift_from(fit.position(before))]
        return self.shift_load(np.array(shifts))

    def _last_use(self, on: Array) -> list[Point]:
        """The latest points in which all these magnets were modulated, after their baseline."""
        baseline, found = self._fit.log.points[0], list[Point]()
        for point in self._fit.log.points:
            baseline = baseline if point.label.side else point
            if (point.modulation != baseline.modulation)[on].all():
                is_same = found and found[0] is baseline and found[-1].label == point.label
                found = [*found, point] if is_same else [baseline, point]
        return found
