"""Pooling the passes into one centre for each magnet, with errors that cover non-convergence."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pbba_bluesky.arrays import Array, rms

from .fitting import MODEL_ERROR

_DISAGREES = 4.0
RESPONDS = 4.5


@dataclass(frozen=True, eq=False)
class Pass:
    """What one iteration alone says. Arrays are (2, N), and NaN for magnets that it lacks."""

    iteration: int
    centre: Array  # from the starting orbit
    residual: Array  # beam minus centre
    noise: Array  # the error that BPM noise causes
    misfit: Array  # the error that the fit's residuals suggest
    leak: Array  # the other magnets' residuals, as a wrong model would pass them on
    floor: Array  # error that no repetition removes
    count: Array  # readings per point

    @classmethod
    def blank(cls, iteration: int, magnets: int) -> "Pass":
        return cls(iteration, *np.full((len(fields(cls)) - 1, 2, magnets), np.nan))

    @property
    def exposure(self) -> Array:
        """The error per relative error of the model."""
        return np.hypot(self.residual, self.leak) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Centres:
    """Arrays are (2, N)."""

    value: Array
    noise: Array
    unconverged: Array
    floor: Array
    agreeing: Array  # how many passes in a row agree
    responded: Array  # (N,): whether modulating the magnet was ever seen to move the orbit
    model_error: Array  # (2, 1)

    @property
    def error(self) -> Array:
        """The part of the error that more passes would reduce."""
        return np.hypot(self.noise, self.unconverged)

    def settled(self, precision: float) -> Array:
        small = self.unconverged <= np.maximum(1.5 * self.noise, precision / 2)
        return small & (self.agreeing >= 2) & self.responded


def pool(passes: Sequence[Pass], magnets: int) -> Centres:
    """Weight each pass by its noise and by how far from the centres it was taken."""
    model_error = _model_error(passes, magnets)
    value, noise, model, floor, exposure = np.full((5, 2, magnets), np.nan)
    agreeing, responded = np.zeros((2, magnets)), np.zeros(magnets, bool)
    for new in passes:
        seen = np.isfinite(new.centre)
        jump = np.abs(new.centre - value)
        new_model = model_error * new.exposure
        apart = jump > _DISAGREES * np.sqrt(noise**2 + model**2 + new.misfit**2 + new_model**2)
        # Where the model has just proved worse than elsewhere, expect the same again.
        local = np.where(apart, np.minimum(jump / (exposure + 1e-300), 1), 0)
        new_model = np.maximum(model_error, local) * new.exposure
        new_noise = np.sqrt(np.maximum(new.noise**2, new.misfit**2 - new_model**2))
        earlier, latest = noise**2 + model**2, new_noise**2 + new_model**2
        weight = np.where(apart | np.isnan(value), 1, earlier / (earlier + latest))
        keep = np.where(seen, 1 - weight, 1)
        value = np.where(seen, keep * np.nan_to_num(value) + weight * new.centre, value)
        noise = np.where(seen, np.hypot(keep * np.nan_to_num(noise), weight * new_noise), noise)
        # The model's errors repeat from pass to pass, so they do not average down.
        model = np.where(seen, keep * np.nan_to_num(model) + weight * new_model, model)
        agreeing = np.where(local > 0.3, 0, agreeing) + seen
        floor, exposure = np.where(seen, (new.floor, new.exposure), (floor, exposure))
        chance = np.hypot(new_noise, model_error * new.leak)
        responded |= np.hypot(*(new.residual / chance)) > RESPONDS
    return Centres(value, noise, model, floor, agreeing, responded, model_error)


def leak(residual: Array, noise: Array) -> Array:
    """A group's typical residual in both planes, weighted as each magnet's fit amplifies errors."""
    return noise * rms(residual / noise, axis=None)


def _model_error(passes: Sequence[Pass], magnets: int) -> Array:
    """How far successive passes disagree beyond noise, per unit of exposure."""
    excess = np.full((2, 1), 2 / MODEL_ERROR**2)  # the prior counts as two magnets
    weight = np.full((2, 1), 2 / MODEL_ERROR**4)
    last = np.full((3, 2, magnets), np.nan)
    for new in passes:
        now = np.array([new.centre, new.noise**2, new.exposure])
        # Passes on the same orbit agree however wrong the model is: only a change tests it.
        noise, exposure = last[1] + now[1], (last[2] - now[2]) ** 2
        expected = noise + MODEL_ERROR**2 * exposure
        # One dead or wrong magnet must not pass for a bad model.
        square = np.minimum((now[0] - last[0]) ** 2, 9 * expected + exposure / 4)
        excess += np.nansum((square - noise) * exposure / expected**2, axis=1, keepdims=True)
        weight += np.nansum((exposure / expected) ** 2, axis=1, keepdims=True)
        last = np.where(np.isfinite(new.centre), now, last)
    return np.sqrt(np.maximum(excess / weight, 0.01**2))
