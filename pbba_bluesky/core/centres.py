"""Pooling the passes into one centre for each magnet, with errors that cover non-convergence."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pbba_bluesky.arrays import Array, rms

from .fitting import MODEL_ERROR

_DISAGREES = 4.0
_PRIOR_MAGNETS = 2
_COUPLING = 0.3  # the other plane's share in a plane's model error
RESPONDS = 4.2


@dataclass(frozen=True, eq=False)
class Pass:
    """What one iteration alone says. Arrays are (2, N), and NaN for magnets that it lacks."""

    iteration: int
    centre: Array  # from the starting orbit
    residual: Array  # beam minus centre
    effect: Array  # the same with the modulation on: zero for a magnet that does not respond
    noise: Array  # the error that BPM noise causes
    misfit: Array  # the error that the fit's residuals suggest
    leak: Array  # what a wrong model passes on from the whole group, per relative error
    floor: Array  # error that no repetition removes
    count: Array  # readings per point
    single: Array  # the noise of a pass with one reading per point, near the centres

    @classmethod
    def blank(cls, iteration: int, magnets: int) -> "Pass":
        return cls(iteration, *np.full((len(fields(cls)) - 1, 2, magnets), np.nan))

    @property
    def exposure(self) -> Array:
        """The error per relative error of the model."""
        return np.hypot(self.residual / 2, self.leak)


@dataclass(frozen=True, eq=False)
class Centres:
    """Arrays are (2, N)."""

    value: Array
    noise: Array
    unconverged: Array
    floor: Array
    agreeing: Array  # how many passes in a row agree
    evidence: Array  # (N,): χ² for the magnet having an effect; negative speaks against it
    model_error: Array  # (2, 1)

    @property
    def error(self) -> Array:
        """The part of the error that more passes would reduce."""
        return np.hypot(self.noise, self.unconverged)

    @property
    def responded(self) -> Array:
        return self.evidence > RESPONDS**2

    def settled(self, precision: float) -> Array:
        small = self.unconverged <= np.maximum(2 * self.noise, 1.5 * precision)
        return small & (self.agreeing >= 2) & self.responded


def pool(passes: Sequence[Pass], magnets: int) -> Centres:
    """Weight each pass by its noise and by how far from the centres it was taken."""
    model_error = np.full((2, 1), MODEL_ERROR)
    value, noise, exposure, rate, floor = np.full((5, 2, magnets), np.nan)
    agreeing = np.zeros((2, magnets))
    for new in passes:
        seen = np.isfinite(new.centre)
        jump, noises = np.abs(new.centre - value), np.hypot(noise, new.noise)
        # Passes on the same orbit agree however wrong the model is: only a change tests it.
        model_error = _model_error(model_error, jump, noises, np.abs(exposure - new.exposure))
        expected = np.hypot(np.hypot(noise, new.misfit), model_error * (exposure + new.exposure))
        apart = jump > _DISAGREES * np.maximum(expected, noises)
        # Where the model has just proved worse than elsewhere, expect the same again.
        local = np.where(apart, np.minimum(jump / (exposure + 1e-300), 1), 0)
        rate = np.where(seen, np.maximum(model_error, local), rate)
        new_noise = np.sqrt(np.maximum(new.noise**2, new.misfit**2 - (rate * new.exposure) ** 2))
        earlier = noise**2 + (rate * exposure) ** 2
        latest = new_noise**2 + (rate * new.exposure) ** 2
        weight = np.where(apart | np.isnan(value), 1, earlier / (earlier + latest))
        kept = (1 - weight) * np.nan_to_num([value, noise, exposure])
        # The model's errors repeat from pass to pass, so they add and do not average down.
        pooled = (
            kept[0] + weight * new.centre,
            np.hypot(kept[1], weight * new_noise),
            kept[2] + weight * new.exposure,
            new.floor,
        )
        value, noise, exposure, floor = np.where(seen, pooled, (value, noise, exposure, floor))
        agreeing = np.where(local > 0.3, 0, agreeing) + seen
    evidence = _evidence(passes, model_error, magnets)
    return Centres(value, noise, rate * exposure, floor, agreeing, evidence, model_error)


def leak(residual: Array, noise: Array) -> Array:
    """A group's typical residual, weighted as each magnet's fit amplifies errors."""
    typical = rms(residual / noise)[:, None]
    return np.asarray(noise * np.hypot(typical, _COUPLING * typical[::-1]))


def _evidence(passes: Sequence[Pass], model_error: Array, magnets: int) -> Array:
    """How much better "the centre stays put" fits the passes than "the magnet has no effect"."""
    if not passes:
        return np.zeros(magnets)
    centre, effect, noise, misfit, stray = np.array(
        [(p.centre, p.effect, p.noise, p.misfit, p.leak) for p in passes]
    ).transpose(1, 0, 2, 3)
    if_dead = np.maximum(misfit, np.hypot(noise, model_error * stray)) ** -2
    if_live = 1 / (1 / if_dead + (model_error * effect) ** 2)
    mean = np.nansum(if_live * centre, axis=0) / (np.nansum(if_live, axis=0) + 1e-300)
    gain = if_dead * effect**2 - if_live * (centre - mean) ** 2
    return np.asarray(np.nansum(gain, axis=(0, 1)))


def _model_error(before: Array, jump: Array, noise: Array, exposure: Array) -> Array:
    """How far a pass is from the earlier ones beyond noise, per exposure; `before` is the prior."""
    expected = noise**2 + (before * exposure) ** 2
    # One dead or wrong magnet must not pass for a bad model.
    square = np.minimum(jump**2, 9 * expected + exposure**2 / 4)
    excess = np.nansum((square - noise**2) * (exposure / expected) ** 2, axis=1, keepdims=True)
    weight = np.nansum((exposure**2 / expected) ** 2, axis=1, keepdims=True)
    estimate = (excess + _PRIOR_MAGNETS / before**2) / (weight + _PRIOR_MAGNETS / before**4)
    return np.sqrt(np.maximum(estimate, (before / 3) ** 2)).clip(0.01)
