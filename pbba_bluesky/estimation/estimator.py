"""From a run's points to the fitted machine. A running plan and a later analysis share it."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, cached_property
from operator import methodcaller

import numpy as np
from threadpoolctl import ThreadpoolController

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design

from .fit import SectionFit
from .model.machine import Model
from .model.section import Readings, sections_of
from .parameters import BLOCKS, HARDWARE, LAG_FILTERS, named
from .readings import FeedbackReadings, Point, Setup, Shift, linear_shifts, shifts_in, swept_shifts
from .screening import Screening

_MOST_STEPS = 25
# Of the number of points from one fit to the next, which bounds the time of them all.
_GROWTH = 1.15
_pools = cache(ThreadpoolController)


class Estimator:
    """Takes the points of a run in order. What it reports depends on those points alone.

    Positions are measured from the starting orbit, so that a magnet whose BPM has failed can
    still be followed by way of the other BPMs.
    """

    def __init__(self, machine: Machine, design: Design, setup: Setup) -> None:
        self.machine, self.design, self.setup = machine, design, setup
        self.model = Model(machine, design, setup)
        self.paired_bpm = self.model.steering.own  # picks each member's BPM from planes by BPMs
        self.screening = Screening(machine.reads, machine.is_ring)
        self.fits = [SectionFit(section) for section in sections_of(self.model)]
        self._after_last_pass = [fit.copy() for fit in self.fits]
        self.points: list[Point] = []
        self.fitted = range(0)  # the numbers of the points in the latest fit
        self._pass_fits: list[tuple[range, bytes]] = []  # their points, and the BPMs' resolution

    def add(self, point: Point) -> None:
        self.points.append(point)
        self.screening.examine(self.points)
        if len(self.points) == 1 and self.screening.good.any():
            data = self.readings()
            for fit in self.fits:
                fit.learn_first_noise(data)
            self._after_last_pass = [fit.copy() for fit in self.fits]

    def refit(self, first: int = 0, most_steps: int = _MOST_STEPS, end: int | None = None) -> None:
        """Fit the points from number `first` on, and before number `end`."""
        # NumPy and SciPy each have a pool of threads, and taking turns they slow each other down.
        with _pools().limit(limits=1):
            self._refit(first, most_steps, end or len(self.points))

    def fit_pass(self, first: int = 0, end: int | None = None) -> None:
        """Fit up to the end of a pass, starting from the fit of the pass before.

        What changed in mid-run then stands out against what was learned before it. In a fit from
        the priors it could pass for noise, and in the fits that guide the steering for a gain.
        """
        self.fits = [fit.copy() for fit in self._after_last_pass]
        for fit in self.fits:
            fit.noise.expect_more()
            fit.restart_lost_gains()
        self.refit(first, _MOST_STEPS, end)
        self._pass_fits.append((self.fitted, self.screening.resolution.tobytes()))
        if self.design.order == 1:  # a multipole's first passes may give the wrong root
            self._after_last_pass = [fit.copy() for fit in self.fits]

    def fit_whole_run(self) -> None:
        """Fit all points pass by pass, as the run did, so as to find what the run found."""
        for end in self._ends_of_fits():
            self.fit_pass(0, end)

    @property
    def has_fitted_whole_run(self) -> bool:
        """Whether its fits so far are the very ones that `fit_whole_run` would make afresh."""
        resolution = self.screening.resolution.tobytes()
        needed = [(range(end), resolution) for end in self._ends_of_fits()]
        return self._pass_fits == needed and not any(self.screening.reasons)

    def _ends_of_fits(self) -> list[int]:
        """Return where the passes end, each with its closing baseline, and where the run does."""
        ends = [0]
        for last in (numbers[-1] for numbers in self.passes.values() if self.design.order == 1):
            after = self.points[last + 1 : last + 2]
            closes = any(
                not point.label.side and (point.kicks == self.points[last].kicks).all()
                for point in after
            )
            if (end := last + 1 + closes) >= _GROWTH * ends[-1]:
                ends.append(end)
        return ends[1:] + [len(self.points)] * (ends[-1] < len(self.points))

    def _refit(self, first: int, most_steps: int, end: int) -> None:
        """Sections are fitted side by side, and again if a BPM of theirs has had to go."""
        for fit in self.fits:
            fit.noise.resolution = self.screening.resolution.ravel()[fit.section.channels]
        fits = self.fits
        while fits:
            run = methodcaller("run", self.readings(end), first, most_steps)
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                found = list((pool.map if len(fits) > 1 else map)(run, fits))
            wrong = {bpm: reason for own in found for bpm, reason in own.items()}
            for bpm, reason in wrong.items():
                self.screening.reject(np.arange(len(self.machine.bpms)) == bpm, reason)
            fits = [fit for fit in self.fits if np.isin(fit.section.bpms, list(wrong)).any()]
        self.fitted = range(first, end)

    def readings(self, end: int | None = None) -> Readings:
        for fit in self.fits:
            fit.section.orbit.use_channels(self.screening.good.ravel()[fit.section.channels])
        return Readings.of(self.model, self.points[:end], self.screening.good)

    @property
    def values(self) -> Array:
        """All parameters, each from the section that reports it."""
        result = self.model.means.copy()
        for fit in self.fits:
            reported = fit.section.reported
            result[fit.section.index[reported]] = fit.values[: len(reported)][reported]
        return result

    @property
    def hardware(self) -> dict[str, Array]:
        """What the fit found of the machine, as priors for another run."""
        known = {name: self.values[self.model.parts[name]] for name in HARDWARE}
        gradients = np.zeros((len(self.machine.lattice), 2))
        gradients[self.model.sites] = known["gradient"].reshape(-1, 2)
        return known | {"gradient": gradients}

    def part(self, name: str) -> tuple[Array, Array]:
        """One kind of parameter and its errors, with the planes (or upright and skew) as rows."""
        whole = self.model.parts[name]

        def of(fit: SectionFit) -> Array:
            own = fit.section.parts[name]
            return np.array([fit.values[own], np.linalg.norm(fit.covariance_factor[own], axis=1)])

        both = self._along(name, whole.stop - whole.start, of)
        # No section has the padding of the plane with fewer correctors.
        both = np.where(np.isnan(both), [self.model.means[whole], self.model.widths[whole]], both)
        paired = BLOCKS[name].is_complex
        values, errors = both.reshape(2, -1, 2).swapaxes(1, 2) if paired else both.reshape(2, 2, -1)
        return values, errors

    def field_lag(self, kind: str) -> tuple[float, float]:
        """How far the magnets' or correctors' fields lag behind a slow wave, and its error."""
        fit, delays = self.fits[0], np.array(list(LAG_FILTERS))
        part = fit.section.parts[f"{kind}_filters"]
        error = np.linalg.norm(delays @ fit.covariance_factor[part])
        return float(delays @ fit.values[part]), float(error)

    def by_member(self, of: Callable[[SectionFit], Array]) -> Array:
        """Join what each section has for its members, which are along the last axis."""
        return self._along("modulation_gain", len(self.design.members), of)

    def by_channel(self, of: Callable[[SectionFit], Array]) -> Array:
        """The same for channels, whose axis becomes planes by BPMs."""
        joined = self._along("bpm_gain", 2 * len(self.machine.bpms), of)
        return joined.reshape(*joined.shape[:-1], 2, -1)

    def beam(self, point: Point) -> Array:
        """The complex position in every site of the model."""
        data, numbers = self.readings(), np.array([self.points.index(point)])
        u = np.zeros(len(self.model.sites), complex)
        for fit in self.fits:
            section = fit.section
            reported = section.reported[section.parts["gradient"]][::2]
            state = section.state(fit.values, fit.outliers, data, numbers)
            u[section.sites[reported]] = state.u[0, : len(reported)][reported]
        return u

    def position(self, point: Point) -> Array:
        """The beam's position in each member."""
        u = self.beam(point)[self.model.magnets.modulated]
        return np.array([u.real, u.imag])

    @property
    def baseline(self) -> Point:
        """The latest point without modulation."""
        return next(point for point in reversed(self.points) if not point.label.side)

    @property
    def registrable(self) -> Array:
        """Which members can still give an offset: their BPM and their supply work."""
        out = self.points[-1].magnets_out if self.points else False
        sighted = (self.screening.reasons[self.paired_bpm[1]] == "").all(axis=0)
        return np.asarray(sighted & self.design.paired & np.logical_not(out))

    @property
    def passes(self) -> dict[int, list[int]]:
        """By iteration, the numbers of the points with modulation."""
        result: dict[int, list[int]] = {}
        for number, point in enumerate(self.points):
            if point.label.side:
                result.setdefault(point.label.iteration, []).append(number)
        return result

    def orbit_change(self, point: Point) -> Array:
        return self.change_from_start(point.orbit)

    def change_from_start(self, orbit: Array) -> Array:
        """By the gains known before the run; NaN at BPMs that are out."""
        gains = self.model.means[self.model.parts["bpm_gain"]].reshape(2, -1)
        return np.where(self.screening.good, (orbit - self.points[0].orbit) / gains, np.nan)

    def without_feedback(self, orbit: Array, feedback: FeedbackReadings | None) -> Array:
        """Return what the BPMs would have read, had the feedback left its knobs as at first."""
        if not (feedback and (first := self.points[0].feedback)):
            return orbit
        return orbit - self.readings_of_kicks(
            feedback.kicks.mean(axis=0) - first.kicks.mean(axis=0)
        )

    def readings_of_kicks(self, kicks: Array) -> Array:
        return apply(self.known_response, kicks)

    @cached_property
    def known_response(self) -> Array:
        """The design's response of the BPMs to the knobs, with the gains known before the run."""
        p = named(self.model.means, self.model.parts)
        gains = p["bpm_gain"].reshape(2, -1, 1) * p["corrector_gain"].reshape(2, 1, -1)
        return np.asarray(self.model.steering.at_bpms * gains)

    def shifts(self, iteration: int) -> list[Shift]:
        own = [
            point for point in self.points if iteration - 1 <= point.label.iteration <= iteration
        ]
        return [shift for shift in shifts_in(own) if shift.label.iteration == iteration]

    def induced_shifts(self, iteration: int) -> Array:
        """One pass's shifts: planes by groups (and bump axes) by BPMs; NaN at failed BPMs."""
        good, numbers, design = self.screening.good, self.passes.get(iteration, []), self.design
        if numbers and ((first := self.points[numbers[0]]).swept or first.feedback):
            points = [
                replace(point, orbit=self.without_feedback(point.orbit, point.feedback))
                for point in self.points[numbers[0] - 1 : numbers[-1] + 1]
            ]
            on = np.any([point.modulation != 0 for point in points], axis=0)
            shares = design.shares_by_group[design.groups_in(iteration)] * on
            shifts = swept_shifts(points, shares[shares.any(axis=1)], len(design.sides))
        else:
            shifts = np.reshape(
                linear_shifts(self.shifts(iteration), design.order), (-1, *good.shape)
            )
        return np.where(good, shifts, np.nan).swapaxes(0, 1)

    def _along(self, part: str, count: int, of: Callable[[SectionFit], Array]) -> Array:
        result = None
        for fit in self.fits:
            section, values = fit.section, of(fit)
            reported = section.reported[section.parts[part]]
            places = section.index[section.parts[part]][reported] - self.model.parts[part].start
            result = np.full((*values.shape[:-1], count), np.nan) if result is None else result
            result[..., places] = values[..., reported]
        return np.asarray(result)
