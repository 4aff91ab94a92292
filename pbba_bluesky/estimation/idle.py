"""What the orbit does while nothing is moved: each BPM's rate and noise, jitter and drift."""

from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.forecast import Forecast, stepped
from pbba_bluesky.planning.timing import Pass

from .fit import Fit
from .model.machine import Model
from .next_pass import predicted_errors
from .noise.sources import SOURCES
from .readings import Label, Point, mean_and_scatter

FEWEST_READINGS = 6


@dataclass(frozen=True, eq=False)
class IdleOrbit:
    """Arrays are planes by BPMs, in SI units."""

    rates: Array  # of new values or time stamps
    interval: float  # between the updates of a usual BPM
    window: int  # the number of updates over which it averages
    readings: Array  # at that many intervals from each other
    drift: Array  # rms, in each plane

    @classmethod
    def of(cls, times: Array, values: Array, stamps: Array) -> "IdleOrbit":
        """From polls, which are along the first axis."""
        news = (np.abs(np.diff(values, axis=0)) > 0) | (np.abs(np.diff(stamps, axis=0)) > 0)
        posted = np.where(news, times[1:, None, None], np.nan)
        span = np.fmax.reduce(posted) - np.fmin.reduce(posted)
        rates = np.nan_to_num((news.sum(axis=0) - 1) / np.where(span > 0, span, np.nan))
        if not rates.any():
            return cls(rates, np.inf, 1, values[:1], np.zeros(2))
        usual = np.quantile(rates[rates > 0], 0.75, method="lower")
        updates = np.flatnonzero(news.reshape(len(news), -1)[:, (rates == usual).argmax()]) + 1
        readings, when = values[updates], times[updates] - times[updates].mean()
        slopes = np.tensordot(when, readings, 1) / (when @ when)
        window = _window(readings - when[:, None, None] * slopes)
        # Noise gives a slope too.
        by_noise = np.var(readings - when[:, None, None] * slopes, axis=0) * window / (when @ when)
        drift = np.sqrt(np.maximum(rms(slopes) ** 2 - rms(np.sqrt(by_noise)) ** 2, 0))
        return cls(rates, float(1 / usual), window, readings[::window], drift)

    def as_point(self, model: Model) -> Point:
        """Return these readings as the first point of a run."""
        orbit, scatter = mean_and_scatter(self.readings)
        return Point(
            Label(),
            epoch=0,
            beam_time=0.0,
            modulation=np.zeros(len(model.design.members)),
            kicks=np.zeros_like(model.setup.kicks),
            orbit=orbit,
            scatter=scatter,
            count=len(self.readings),
            samples=self.readings,
            holding=self.rates < 0.5 / self.interval,
        )


def forecast_from(fit: Fit, idle: IdleOrbit) -> Forecast:
    """Forecast the default method, from a fit's fast noise and the idle orbit's drift."""
    drift = np.zeros(len(SOURCES))
    for plane, speed in zip("xy", np.nan_to_num(idle.drift)):
        drift[SOURCES.index((f"beam {plane}", "drift"))] = speed**2
    sections = (
        replace(part, noise=part.noise.with_variances(part.noise.variances + drift))
        for part in fit.sections
    )
    fit = replace(fit, sections=tuple(sections))

    def error_of(design: Design, plan: Pass) -> Array:
        members = fit.log.measurable & np.isin(design.group_of, plan.groups)
        return np.nan_to_num(rms(predicted_errors(fit, plan, from_idle_beam=True)[:, members]))

    return stepped(fit.machine, fit.design, error_of)


def _window(readings: Array) -> int:
    """Under a moving average of n, the variance of a difference grows up to a distance of n.

    Slow motion of the beam looks the same, so the growth must be nearly linear from the start.
    """
    flat = readings.reshape(len(readings), -1)
    flat = flat[:, np.isfinite(flat).all(axis=0)]
    lags = np.arange(1, max(len(flat) // 3, 2))
    spread = np.array([np.square(flat[n:] - flat[:-n]).mean(axis=0) for n in lags])
    growth = np.median(spread / np.maximum(spread[0], 1e-300), axis=1) if flat.size else lags * 0
    linear = np.append(growth >= 0.8 * lags, False)
    return max(int(linear.argmin()), 1)
