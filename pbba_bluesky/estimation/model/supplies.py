"""How the field of a magnet or a corrector follows the settings of its supply.

    field = gain · (setting + (1 + own hysteresis) · hysteresis + (1 + own filters) · filters − lag)

Hysteresis is a part of each step that turns round, and a loop's width while the field falls. The
lag is what the last steps still lack, and falls exponentially. Behind a sine wave, it is a mixture
of first-order filters instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single

from ..parameters import LAG_FILTERS, LAG_RATES, Named
from ..readings import Point, Swept


@dataclass(frozen=True)
class History:
    """The past of some supplies. The last two axes of each array are points and supplies.

    `terms` holds what each of the parameters that all supplies share multiplies.
    """

    settings: Array
    terms: dict[str, Array]

    @classmethod
    def of(
        cls, points: Sequence[Point], name: str, settings: Array, settle_s: float, read_s: float
    ) -> "History":
        """`name` says what the `settings` are: "modulation" or "kicks"."""
        steps = np.diff(settings, axis=0, prepend=0)
        last = np.maximum.accumulate(np.arange(len(steps))[:, None] * (steps != 0), axis=0)
        direction = np.take_along_axis(np.sign(steps), last, axis=0)
        # The way that a supply last went before the run is not known: its first step counts half.
        before = np.vstack([0 * direction[:1], direction[:-1]])
        turned = (1 - direction * before) / 2
        terms = {
            "step_loss": -np.cumsum(turned * steps, axis=0)[None],
            "branch": np.cumsum(np.abs(steps) * (before == 0), axis=0)[None],
            "loop": 1.0 * (direction < 0)[None],
            "filters": np.zeros((len(LAG_FILTERS), *settings.shape)),
        }
        for number, point in enumerate(points):
            if point.swept:
                terms["filters"][:, number] += _ahead(point.swept, name)
                steps[number : number + 2] = 0
            if point.swept and point.swept.at_end:  # the fields still move when the next begins
                left = _decays(points[number + 1 :], point.beam_time, read_s)[..., None]
                terms["filters"][:, number + 1 :] += (
                    left * _ahead(point.swept.at_end, name)[:, None]
                )
        terms["lag"] = -_still_lacking(points, max(settle_s, read_s), read_s) @ steps
        return cls(settings, terms)

    def at(self, numbers: Array, supplies: Array) -> "History":
        """Return the same for some of the points and supplies."""
        chosen = ..., numbers[:, None], supplies
        return History(self.settings[chosen], {k: term[chosen] for k, term in self.terms.items()})


class Supplies:
    """`fields` holds what the "magnet" or "corrector" supplies give, in the settings' unit."""

    def __init__(self, kind: str, gain: str, history: History, p: Named) -> None:
        self._kind, self._gain, self._gains = kind, gain, p[gain]
        iron = 1 + p[f"{kind}_own_hysteresis"]
        factors = {
            "step_loss": iron,
            "branch": iron,
            "loop": iron,
            "filters": 1 + p[f"{kind}_own_filters"],
            "lag": 1,
        }
        terms = {name: term for name, term in history.terms.items() if f"{kind}_{name}" in p}
        sums = {name: np.tensordot(p[f"{kind}_{name}"], term, 1) for name, term in terms.items()}
        self._common = {name: factors[name] * term for name, term in terms.items()}
        self._own = {
            "own_hysteresis": sum(sums.get(name, 0) for name in ("step_loss", "branch", "loop")),
            "own_filters": sums["filters"],
            "own_lag": terms["lag"][0],
        }
        self._driven = history.settings + p[f"{kind}_own_lag"] * self._own["own_lag"]
        self._driven += sum(factors[name] * total for name, total in sums.items())
        self.fields = self._gains * self._driven

    def derivatives(self, by_field: Array) -> dict[str, Array]:
        """Turn derivatives by the fields into those by the supplies' parameters."""
        result, by_driven = (
            {self._gain: by_field * single(self._driven)},
            by_field * single(self._gains),
        )
        for name, term in self._own.items():
            result[f"{self._kind}_{name}"] = by_driven * single(term)
        for name, terms in self._common.items():
            by_point = by_driven.swapaxes(0, 1) @ single(terms.transpose(1, 2, 0))
            result[f"{self._kind}_{name}"] = by_point.swapaxes(0, 1)
        return result


def _ahead(swept: Swept, name: str) -> Array:
    return np.asarray(getattr(swept, name).reshape(len(LAG_FILTERS), -1))


def _decays(points: Sequence[Point], since: float, read_s: float) -> Array:
    """Return, for each filter and point, the mean part that is left of its lag at a time."""
    constants = np.array(list(LAG_FILTERS))[:, None]
    ends = np.array([point.beam_time for point in points]) - since
    spans = np.array([point.span(read_s) for point in points])
    times = ends - spans * np.linspace(0, 1, 5)[:, None, None]
    return np.asarray(np.exp(-np.maximum(times, 0) / constants).mean(axis=0))


def _still_lacking(points: Sequence[Point], settle_s: float, read_s: float) -> Array:
    """Return, for each rate, point and earlier step, what it lacks over what it lacked at first.

    That is the mean over the point's readings.
    """
    counts = np.array([max(point.count, 1) for point in points])
    began = np.array([point.beam_time for point in points]) - (counts - 1) * read_s
    rates = np.array(list(LAG_RATES))[:, None] / settle_s
    mean = np.expm1(-rates * read_s * counts) / np.expm1(-rates * read_s) / counts
    since = np.maximum(began[:, None] - began, 0)
    return np.asarray(np.tril(np.exp(-rates[..., None] * since)) * mean[..., None])
