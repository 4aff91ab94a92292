"""How the field of a magnet or a corrector follows the settings of its supply.

    field = gain · (setting + (1 + own hysteresis) · hysteresis − what the lag still holds back)

Hysteresis is a part of each step that turns round, and a loop's width while the field falls. What a
step still lacks falls exponentially, and is the part `lag` of it after the settling time. Behind a
sine wave, the lag is a mixture of first-order filters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array

from ..parameters import LAG_FILTERS, Named
from ..readings import Point

_STEPS_BACK = 3  # a step from before so many points has arrived in full
_LAG_RANGE = 1e-9, 0.9  # within which its logarithm is of use


@dataclass(frozen=True)
class History:
    """The past of some supplies. The last two axes of each array are points and supplies."""

    settings: Array
    hysteresis: dict[str, Array]  # what each of its parameters multiplies
    filters: Array  # how far each lag filter is ahead of the settings
    steps: Array  # the last few before each point, the latest first
    ages: Array  # of those steps at the point's first reading, in settling times
    counts: Array  # of the point's readings
    interval: float  # between readings, in settling times

    @classmethod
    def of(cls, points: Sequence[Point], name: str, settle_s: float, read_s: float) -> "History":
        """`name` is that of the points' settings: "modulation" or "kicks"."""
        settings = np.array([getattr(point, name).ravel() for point in points])
        steps = np.diff(settings, axis=0, prepend=0)
        last = np.maximum.accumulate(np.arange(len(steps))[:, None] * (steps != 0), axis=0)
        direction = np.take_along_axis(np.sign(steps), last, axis=0)
        # The way that a supply last went before the run is not known: its first step counts half.
        turned = (1 - direction * np.vstack([0 * direction[:1], direction[:-1]])) / 2
        hysteresis = {
            "step_loss": -np.cumsum(turned * steps, axis=0),
            "loop": 1.0 * (direction < 0),
        }
        filters = np.zeros((len(LAG_FILTERS), *settings.shape))
        for number, point in enumerate(points):
            if point.swept:
                filters[:, number] = getattr(point.swept, name).reshape(len(filters), -1)
                steps[number : number + 2] = 0
        counts, settle_s = np.array([max(p.count, 1) for p in points]), max(settle_s, read_s)
        began = np.array([point.beam_time for point in points]) - (counts - 1) * read_s
        # The first point has no step before it, and so stands in for those before the run.
        earlier = np.maximum(np.arange(len(points)) - np.arange(_STEPS_BACK)[:, None], 0)
        ages = 1 + np.maximum(began - began[earlier], 0)[..., None] / settle_s
        return cls(
            settings, hysteresis, filters, steps[earlier], ages, counts[:, None], read_s / settle_s
        )

    def at(self, numbers: Array, supplies: Array) -> "History":
        """Return the same for some of the points and supplies."""
        chosen = ..., numbers[:, None], supplies
        return replace(
            self,
            settings=self.settings[chosen],
            hysteresis={name: term[chosen] for name, term in self.hysteresis.items()},
            filters=self.filters[chosen],
            steps=self.steps[chosen],
            ages=self.ages[:, numbers],
            counts=self.counts[numbers],
        )


class Supplies:
    """`fields` holds what the "magnet" or "corrector" supplies give, in the settings' unit."""

    def __init__(self, kind: str, gain: str, history: History, p: Named) -> None:
        self._kind, self._gain, self._history, self._p = kind, gain, history, p
        self._terms = {
            f"{kind}_{name}": term
            for name, term in history.hysteresis.items()
            if f"{kind}_{name}" in p
        }
        self._hysteresis = sum(p[name] * term for name, term in self._terms.items())
        self._iron, self._slowness = 1 + p[f"{kind}_own_hysteresis"], np.exp(p[f"{kind}_own_lag"])
        self._filtered = self._slowness * np.tensordot(p[f"{kind}_filters"], history.filters, 1)
        lag = p[f"{kind}_lag"]
        self._lag = np.copysign(np.clip(np.abs(lag), *_LAG_RANGE), lag)
        self._rate = -np.log(np.abs(self._lag)) / self._slowness  # per settling time
        self._decay = np.expm1(-self._rate * history.interval)
        self._whole_decay = np.expm1(-self._rate * history.interval * history.counts)
        left = np.exp(-self._rate * history.ages) * self._whole_decay / self._decay / history.counts
        self._missing = np.sign(self._lag) * left * history.steps  # the mean over the readings
        self._driven = history.settings + self._iron * self._hysteresis + self._filtered
        self._driven -= self._missing.sum(axis=0)
        self.fields = p[gain] * self._driven

    def derivatives(self, by_field: Array) -> dict[str, Array]:
        """Turn derivatives by the fields into those by the supplies' parameters."""
        kind, history, gains = self._kind, self._history, self._p[self._gain]
        # The mean age of a step, with each reading weighted by what the step still lacks there.
        ages = history.ages + history.interval * (
            history.counts * (1 + 1 / self._whole_decay) - 1 - 1 / self._decay
        )
        by_rate = (self._missing * ages).sum(axis=0)
        own = {
            self._gain: self._driven,
            f"{kind}_own_hysteresis": gains * self._hysteresis,
            f"{kind}_own_lag": gains * (self._filtered - by_rate * self._rate),
        }
        common = {name: self._iron * term[None] for name, term in self._terms.items()}
        common[f"{kind}_filters"] = self._slowness * history.filters
        common[f"{kind}_lag"] = -by_rate[None] / (self._lag * self._slowness)
        by_point = by_field.swapaxes(0, 1)
        return {name: by_field * term for name, term in own.items()} | {
            name: (by_point @ (gains * terms).transpose(1, 2, 0)).swapaxes(0, 1)
            for name, terms in common.items()
        }
