"""The next corrector step: towards the targets, within limits, and no larger than is safe."""

import numpy as np

from pbba_bluesky.arrays import Array, apply

from .estimator import Estimator
from .optics import optics_of
from .points import Point
from .steering import feed_down_tunes, steering_matrix

# The orbit error that a step may risk through unknown gains, as shares of the orbit limit.
_FIRST_RISK, _LATER_RISK = 0.05, 0.15
_ORBIT_SHARE = 0.85  # of the limit; the rest is for errors and for the induced shift
WEAKEST_GAIN = 0.2


class Stepper:
    def __init__(self, estimator: Estimator, lowest: Array, highest: Array) -> None:
        """`lowest` and `highest` bound the kick settings, from the start."""
        self._estimator, self.lowest, self.highest = estimator, lowest, highest
        limits = estimator.machine.limits
        self.orbit_limit = limits.max_orbit_change_mm * 1e-3
        gaps = optics_of(estimator.machine).resonance_gaps
        self._tune_fall, self._tune_rise = np.minimum(limits.max_tune_shift, gaps / 2)
        self._tune_rates = feed_down_tunes(estimator.machine)
        self._matrices: dict[bytes, Array] = {}

    def matrix(self, magnets: Array, correctors: Array) -> Array:
        """Actual kicks per displacement at the masked magnets."""
        key = magnets.tobytes() + correctors.tobytes()
        if key not in self._matrices:
            estimator, design = self._estimator, self._estimator.design
            seen_by = estimator.at_own_bpms if design.on_all_centres else None
            matrix = steering_matrix(
                estimator.response, magnets, correctors, design.modes, seen_by, self._tune_rates
            )
            self._matrices = {key: matrix}
        return self._matrices[key]

    def towards(self, now: Point, error: Array, magnets: Array, correctors: Array) -> Array:
        """The change of settings that moves the beam by `error` in the masked magnets.

        A corrector that would pass its limit stops there, and the others make up for it.
        """
        at_magnets, gains = self._estimator.response.at_magnets, self.gains
        error = np.where(magnets, error, 0)
        free, change = correctors.copy(), np.zeros_like(now.kicks)
        for _ in range(8):
            change = np.where(free, 0, change)
            rest = error - apply(at_magnets, change * gains)
            wanted = change + apply(self.matrix(magnets, free), rest) / gains
            change = np.clip(wanted, self.lowest - now.kicks, self.highest - now.kicks)
            if not (stopped := free & (change != wanted)).any():
                break
            free &= ~stopped
        return change

    def unreachable(
        self, now: Point, targets: Array, magnets: Array, correctors: Array
    ) -> int | None:
        """The magnet to give up, if the limits do not let the beam reach all the targets."""
        estimator, response = self._estimator, self._estimator.response
        error = np.where(magnets, targets - estimator.position(now), 0)
        actual = self.towards(now, error, magnets, correctors) * self.gains
        orbit = np.abs(np.nan_to_num(estimator.orbit_change(now)) + apply(response.at_bpms, actual))
        if orbit.max() > _ORBIT_SHARE * self.orbit_limit:
            plane, bpm = np.unravel_index(orbit.argmax(), orbit.shape)
            pull = response.at_bpms[plane, bpm] @ self.matrix(magnets, correctors)[plane]
            return int(np.abs(pull * np.nan_to_num(targets[plane])).argmax())
        tunes = self._tunes(now.kicks * self.gains + actual)
        if (past := np.maximum(tunes - self._tune_rise, -tunes - self._tune_fall)).max() > 0:
            pull = self._tunes(self.matrix(magnets, correctors))[past.argmax()]
            return int((np.sign(tunes[past.argmax()]) * pull * np.nan_to_num(targets[0])).argmax())
        left = np.abs(error - apply(response.at_magnets, actual)).max(axis=0) * magnets
        short = left.max() > 10 * estimator.design.precision and not estimator.design.modes
        return int(left.argmax()) if short else None

    def cut(self, now: Point, change: Array) -> tuple[Array, bool]:
        """The settings to write for a change, and whether they make all of it."""
        estimator = self._estimator
        change = np.clip(change, self.lowest - now.kicks, self.highest - now.kicks)
        actual = change * self.gains
        moved = apply(estimator.response.at_bpms, actual)
        so_far = np.nan_to_num(estimator.orbit_change(now))
        room = np.maximum(_ORBIT_SHARE * self.orbit_limit - np.sign(moved) * so_far, 0)
        fraction = np.minimum(1, (room / np.maximum(np.abs(moved), 1e-300)).min(axis=1))
        so_far, tunes = self._tunes(now.kicks * self.gains), self._tunes(actual)
        room = np.where(tunes > 0, self._tune_rise - so_far, self._tune_fall + so_far).clip(0)
        fraction[0] = min(
            fraction[0], (room / np.maximum(np.abs(tunes), 1e-300))[tunes != 0].min(initial=1)
        )
        nominal = change * estimator.response.corrector_gains
        for plane, fit in enumerate(estimator.gain_fits):
            allowed = self.orbit_limit * (_LATER_RISK if fit.steps else _FIRST_RISK)
            fraction[plane] = min(fraction[plane], allowed / max(fit.risk(nominal[plane]), 1e-300))
        return now.kicks + fraction[:, None] * change, bool((fraction >= 1).all())

    def _tunes(self, kicks: Array) -> Array:
        """The shift that the model expects from the orbit in the sextupoles."""
        return np.asarray(self._tune_rates @ kicks[0, : self._tune_rates.shape[1]])

    @property
    def gains(self) -> Array:
        gains = self._estimator.gains
        return np.copysign(np.maximum(np.abs(gains), WEAKEST_GAIN), gains)
