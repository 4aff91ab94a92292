"""The next corrector step: as near to its targets as the limits allow, and no larger than is safe.

A *load* is the orbit at a BPM, a tune shift or the energy change, over its limit.
"""

from collections.abc import Callable

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.readings import Point
from pbba_bluesky.optics.response import (
    ENERGY_ROW,
    ORBIT_ROWS,
    TUNE_ROWS,
    at_constant_energy,
    limit_response,
)
from pbba_bluesky.planning.steering import nearest_within
from pbba_bluesky.planning.waves import Waves

from .earlier_steps import EarlierSteps, is_surprise
from .orbit import MOST_LOAD, bpm_scale_margin, corrector_gains, present_orbit
from .tunes import TuneModel

_SWING = 0.05  # what waves may use on top of `MOST_LOAD`
_CAUTION = 0.8  # on that load, after each step that had to be taken back
# Steering aims to leave the modulation the tune shift that it needs, within these loads. With its
# doubt it never uses more than the last; the modulation then shrinks to fit.
_LEAST_TUNE_AIM, _MOST_TUNE_AIM, _MOST_TUNE_LOAD = 0.25, 0.6, 0.75
# The load that a step may risk through unknown gains: the first, and later ones.
_FIRST_RISK, _RISK = 0.1, 0.3
# The energy is not measured, so its aim leaves room for this error in each fitted gain.
_MOST_ENERGY_LOAD, _GAIN_DOUBT = 0.8, 0.15
_ROUTINE_LOAD = 0.6  # with the risk of a step on top, the orbit is then still within its limit
_NEW_GAIN = 0.3  # a gain that one step changes by this part may stand in for crossed cables
_KICK_MARGIN = 0.1  # for the error in the fitted gain of a corrector that is driven to its limit


class CorrectorLimits:
    """Steps start from the latest point without modulation.

    Parameters
    ----------
    latest_fit
        Returns the run's latest fit.
    ranges
        The lowest and highest change of each kick setting, from the start.
    modulation_load
        The part of the tune limit that the modulation needs.
    """

    def __init__(
        self, latest_fit: Callable[[], Fit], ranges: Array, modulation_load: float
    ) -> None:
        self._latest_fit, self._ranges, fit = latest_fit, ranges, latest_fit()
        self._steering = fit.model.steering
        self._tune_aim = float(np.clip(1 - modulation_load, _LEAST_TUNE_AIM, _MOST_TUNE_AIM))
        self.most_load = MOST_LOAD
        self._was_surprised = False  # by the orbit that the latest step made
        self._has_been_in_doubt = False  # of the wiring, at any earlier step
        self._gains_of_last_step, self._moved_last = self.gains, np.zeros(self.gains.shape, bool)
        self.orbit_limit = fit.machine.limits.max_orbit_change_mm * 1e-3

    @property
    def _fit(self) -> Fit:
        return self._latest_fit()

    @property
    def gains(self) -> Array:
        """Each corrector's fitted kick per setting."""
        return corrector_gains(self._fit)

    @property
    def ranges(self) -> Array:
        """The lowest and highest settings, for which the real kicks are within their limit too."""
        # A gain that seems small may only be so because the BPMs read too little.
        largest_gains = np.maximum(np.abs(self.gains), 1) * (1 + _KICK_MARGIN)
        most = self._fit.machine.max_kicks / largest_gains
        return np.asarray(self._ranges.clip(-most, most))

    @property
    def noise(self) -> float:
        """Of one reading at a typical BPM, with the beam's jitter."""
        variances = self._fit.reading_variance
        return float(np.sqrt(np.median(variances, axis=1).max()))

    @property
    def orbit_load(self) -> float:
        """The largest orbit at the baseline, over its limit."""
        orbit = present_orbit(self._fit) * bpm_scale_margin(self._fit)[:, None]
        return float(np.abs(orbit).max() / self.orbit_limit)

    def note_step(self, before: Point, after: Point) -> None:
        """Hold a step against the gains by which it was made."""
        self._has_been_in_doubt |= self._is_in_doubt
        self._was_surprised = is_surprise(self._fit, before, after, self.noise)
        self._gains_of_last_step, self._moved_last = self.gains, after.kicks != before.kicks

    def is_routine(self, kicks: Array) -> bool:
        """Whether earlier steps went as expected, and these settings leave the orbit much room."""
        fit, change = self._fit, kicks - self._fit.log.baseline.kicks
        earlier = EarlierSteps(fit, self.noise)
        orbit = present_orbit(fit) + apply(self._steering.at_bpms, change * self.gains)
        load = np.abs(orbit * bpm_scale_margin(fit)[:, None]).max() / self.orbit_limit
        is_proven = earlier.has_steered.all() and not (self._is_in_doubt or earlier.is_unexplained)
        return bool(is_proven and load < _ROUTINE_LOAD)

    def allows(self, kicks: Array, tunes: TuneModel) -> bool:
        """Return whether these settings are within all limits, as far as the fit can tell."""
        change = (kicks - self._fit.log.baseline.kicks) * self.gains
        is_in_range = (np.clip(kicks, *self.ranges) == kicks)[change != 0].all()
        return bool(is_in_range and self._allowed_part(change, tunes) == 1)

    def note_surprise(self) -> None:
        """Allow for crossed cables in the next step, since a corrector has not done as expected."""
        self._was_surprised = True

    def be_more_careful(self) -> None:
        """Use less of the limits from now on, since a step had to be taken back."""
        self.most_load *= _CAUTION

    def matrix(self, magnets: Array, correctors: Array) -> Array:
        """Real kicks per displacement at the masked magnets, on the design's optics."""
        design = self._fit.design
        return self._steering.matrix(magnets, correctors, design.on_all_centres, design.modes)

    def towards(
        self, error: Array, magnets: Array, correctors: Array, tunes: TuneModel
    ) -> tuple[Array, Array]:
        """Return the change of settings that moves the beam by `error` in the masked magnets.

        With it comes the part of `error` that is out of reach.
        """
        fit, matrix = self._fit, self.matrix(magnets, correctors)
        error = np.where(magnets, error, 0)
        beam = fit.beam(fit.log.baseline)
        # With the gains as they are known now, the RF takes back what earlier steps left.
        by_rf, total = np.zeros(correctors.shape), fit.log.baseline.kicks[0] * self.gains[0]
        if (correctors & fit.machine.is_rf).any():
            by_rf[0] = at_constant_energy(fit.machine, total) - total
            by_rf -= apply(matrix, apply(self._steering.at_magnets, by_rf))

        def kicks_for(wanted: Array) -> Array:
            return np.asarray(apply(matrix, wanted) + by_rf)

        free = fit.model.steer(fit.values, beam, error, kicks_for)[0]
        kicks = self._nearest_allowed(free, magnets, correctors, tunes)
        kicks *= self._allowed_part(kicks, tunes)
        beyond = apply(self._steering.at_magnets, free - kicks + apply(matrix, -error)) + error
        return kicks / self.gains, np.where(magnets, beyond, 0)

    def cut(self, change: Array, tunes: TuneModel, is_wave: bool = False) -> tuple[Array, bool]:
        """Return the settings to write for a change, and whether they make all of it.

        A wave may use a little more of the limits than steering does.
        """
        now = self._fit.log.baseline.kicks
        change = np.clip(change, *np.sort([*(self.ranges - now), 0 * now], axis=0)[[0, -1]])
        allowed = self._allowed_part(change * self.gains, tunes, _SWING * is_wave)
        earlier, before = EarlierSteps(self._fit, self.noise, is_wave), self._loads(tunes)
        each = self._response
        each *= allowed * change
        after = before + np.tensordot(each, self.gains)
        room = 1 - np.abs([before, after]).max()
        risk = np.minimum(np.where(earlier.has_steered, _RISK, _FIRST_RISK), max(room, _FIRST_RISK))
        at_risk = np.concatenate([each, self._travel_loads(allowed * change)])
        parts = risk / np.maximum(earlier.gain_risk(at_risk), risk)
        if each.any() and self.orbit_load > MOST_LOAD + _SWING:
            # Something else has moved the orbit, and it may be a corrector that has failed.
            parts = np.minimum(parts, max(room, 0) / 2 / np.abs(each * self.gains).max())
        step = allowed * parts[:, None] * change
        part = self._part_safe_if_crossed(step, earlier, before)
        return now + part * step, bool((part * parts >= 1).all())

    def allowed_swing(self, waves: Waves, room: Array, tunes: TuneModel) -> float:
        """Return the part of these corrector waves that is safe, within `room` to either side."""
        swing, now = np.abs(waves.kicks).sum(axis=0), self._fit.log.baseline.kicks
        states = np.tensordot(waves.sampled(), waves.kicks, 1)
        loads = np.tensordot(states * self.gains, self._response, ((1, 2), (1, 2)))
        room_left = np.maximum(self.most_load + _SWING - np.sign(loads) * self._loads(tunes), 1e-3)
        worst = {
            *np.abs(loads[:, TUNE_ROWS]).argmax(axis=0),
            (np.abs(loads) / room_left).max(axis=1).argmax(),
        }
        parts = [1.0, *room[swing > 0] / swing[swing > 0]]
        for state in states[list(worst)]:
            allowed = self.cut(state, tunes, is_wave=True)[0] - now
            parts += [np.abs(a).sum() / np.abs(s).sum() for a, s in zip(allowed, state) if s.any()]
        return float(min(parts))

    @property
    def _is_in_doubt(self) -> bool:
        """Whether the latest step suggests that cables are crossed."""
        return self._was_surprised or self._has_new_gains

    def _unproven(self, step: Array, earlier: EarlierSteps) -> tuple[Array, Array]:
        """Return the kicks of a step whose wiring is unproven, and the expected miss of the rest.

        Two swapped correctors hide in a step that moves them alike. So once there has been a doubt,
        an earlier step proves only its own multiples. The miss is an orbit.
        """
        no_miss = np.zeros(self._fit.log.good_channels.shape)
        if self._is_in_doubt:
            return step, no_miss
        if self._has_been_in_doubt or earlier.is_unexplained:
            return earlier.extrapolate(step)
        return np.where(earlier.has_moved, 0, step), no_miss

    @property
    def _has_new_gains(self) -> bool:
        """Whether the latest step has changed some gain by much, and unlike most in its plane.

        In any one step, two correctors with each other's supply look just like two wrong gains.
        """
        ratios = self.gains / self._gains_of_last_step
        by_plane = (row[moved] for row, moved in zip(ratios, self._moved_last) if moved.any())
        return any(
            np.abs(row - np.median(row)).max() > _NEW_GAIN * abs(np.median(row)) for row in by_plane
        )

    @property
    def _response(self) -> Array:
        """A new array of the loads per real kick, as large as they may be."""
        return limit_response(self._fit.machine) * bpm_scale_margin(self._fit)[:, None]

    def _part_safe_if_crossed(self, step: Array, earlier: EarlierSteps, before: Array) -> float:
        """Return the part of a step that is safe if two correctors have each other's supply.

        The unproven kick of each of the two may then be missing, and turn up at the strongest
        corrector of any plane. `before` holds the loads before the step.
        """
        (unproven, miss), is_kicker = self._unproven(step, earlier), ~self._fit.machine.is_rf
        kicks = (np.abs(unproven) * np.maximum(np.abs(self.gains), 1))[is_kicker]
        if not kicks.any():
            return 1.0
        reach = np.abs(self._response[:, is_kicker])
        by_one_of_two = (kicks * (reach + reach.max(axis=1, keepdims=True))).max(axis=1)
        rise = np.maximum(np.abs(before + self._loads_of(step * self.gains)) - np.abs(before), 0)
        rise[ORBIT_ROWS] += np.abs(miss).ravel() / self.orbit_limit
        # Such steps may all go the wrong way, and must then end well short of the limit.
        room = np.maximum((1 + self.most_load) / 2 - np.abs(before), 0)
        return float(min(1, (room / (2 * by_one_of_two + rise + 1e-300)).min()))

    def _travel_loads(self, change: Array) -> Array:
        """Return a row like those of `_response` for each mover: its step over its travel limit."""
        machine = self._fit.machine
        planes, knobs = np.nonzero(machine.is_mover)
        loads = np.zeros((len(planes), *change.shape))
        loads[np.arange(len(planes)), planes, knobs] = (change / machine.max_kicks)[planes, knobs]
        return loads

    def _loads_of(self, kicks: Array) -> Array:
        """Return the loads that real kicks add."""
        margin = bpm_scale_margin(self._fit)[:, None]
        return np.tensordot(limit_response(self._fit.machine), kicks * margin)

    def _loads(self, tunes: TuneModel) -> Array:
        """Return the loads at the baseline."""
        fit = self._fit
        loads = self._loads_of(fit.log.baseline.kicks * self.gains)
        orbit = present_orbit(fit) * bpm_scale_margin(fit)[:, None]
        loads[ORBIT_ROWS] = orbit.ravel() / self.orbit_limit
        shift = tunes.shift()[0] / fit.machine.limits.max_tune_shift
        loads[TUNE_ROWS] = np.where(np.isfinite(shift), shift, loads[TUNE_ROWS])
        return np.asarray(loads)

    def _nearest_allowed(
        self, kicks: Array, magnets: Array, correctors: Array, tunes: TuneModel
    ) -> Array:
        """The real kicks within all limits that leave the beam nearest to where `kicks` put it."""
        fit, loads, result = self._fit, self._loads(tunes), kicks.copy()
        bounds = np.full((2, len(loads)), self.most_load)
        response, total = self._response, fit.log.baseline.kicks * self.gains + kicks
        doubt = _GAIN_DOUBT * np.linalg.norm(response[ENERGY_ROW] * total)
        bounds[:, ENERGY_ROW] = max(_MOST_ENERGY_LOAD - doubt, 0)
        bounds[:, TUNE_ROWS] = self._tune_aim * tunes.room / fit.machine.limits.max_tune_shift
        low, high = -bounds[0] - loads, bounds[1] - loads
        now = fit.log.baseline.kicks
        least, most = np.sort((self.ranges - now) * self.gains, axis=0)
        for plane, usable in enumerate(correctors):
            wanted = kicks[plane] * usable
            values = np.concatenate([response[:, plane] @ wanted, wanted[usable]])
            # What is past its bound already may stay so.
            lowest = np.minimum(np.concatenate([low, least[plane, usable]]), 0)
            highest = np.maximum(np.concatenate([high, most[plane, usable]]), 0)
            if ((values < lowest) | (values > highest)).any():
                result[plane, usable] = nearest_within(
                    kicks[plane, usable],
                    self._steering.at_magnets[plane][np.ix_(magnets, usable)],
                    self._steering.at_bpms[plane][:, usable],
                    np.vstack([response[:, plane, usable], np.eye(usable.sum())]),
                    lowest,
                    highest,
                )
        return result

    def _allowed_part(self, kicks: Array, tunes: TuneModel, more: float = 0.0) -> float:
        """The largest part of these real kicks that passes no limit, or passes none further."""
        loads, change = self._loads(tunes), self._loads_of(kicks)
        room = np.maximum(self.most_load + more - np.sign(change) * loads, 0) + 1e-6
        parts = room / np.maximum(np.abs(change), 1e-300)
        part = min(1.0, parts[ORBIT_ROWS].min(), parts[ENERGY_ROW])
        most = max(_MOST_TUNE_LOAD, tunes.load(*tunes.shift()))
        for smaller in part * np.linspace(1, 0, 11)[:-1]:
            if tunes.load(*tunes.shift(smaller * kicks)) <= most:
                return float(smaller)
        return 0.0
