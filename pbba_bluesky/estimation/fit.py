"""The fit of a whole machine to a run's log. A running plan and a later analysis share it.

A `Fit` never changes. Each function here makes a new one from a log and a starting point, and reads
nothing else, so it can run in a worker and gives the same result whenever it is repeated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.parallel import side_by_side, without_library_threads
from pbba_bluesky.planning.design import Design

from .faults.bpms import reversed_planes, swapped_partners
from .gauss_newton import fit_section, update_section
from .log import SIGN_KINDS, Exclusion, Log
from .model.machine import Model
from .model.readings import Readings
from .model.section import sections_of
from .noise.learning import with_fast_noise
from .parameters import BLOCKS, HARDWARE, LAG_FILTERS
from .readings import Point, Setup
from .section_fit import SectionFit
from .shared_gains import with_gross_scales
from .status import Cause

# Of the number of points from one fit to the next, which bounds the time of them all.
_GROWTH = 1.15

Sections = tuple[SectionFit, ...]
SectionSolver = Callable[..., tuple[SectionFit, dict[int, Cause]]]


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted machine: the magnets' centres, and the gains, optics and noise around them.

    Positions are measured from the starting orbit, so that a magnet whose BPM has failed can
    still be followed by way of the other BPMs.

    Attributes
    ----------
    log
        What was measured, with the BPMs excluded that the fit has found faulty.
    fitted
        The numbers of the points that were fitted. The log may have later ones.
    sections
        A large machine is fitted in overlapping sections.
    after_last_pass
        The sections as they were fitted after the latest pass, from which the next one starts.
    pass_fits
        The points, and the BPMs' resolution, of each fit after a pass that has led to this one.
    """

    log: Log
    fitted: range
    sections: Sections
    after_last_pass: Sections
    pass_fits: tuple[tuple[range, bytes], ...] = ()

    def with_log(self, log: Log) -> "Fit":
        """Return the same values, for use with a later state of the log."""
        if log is self.log:
            return self
        if not self.log.points:
            return initial_fit(log, self)
        return replace(self, log=log, sections=_on_good_channels(self.sections, log))

    @property
    def model(self) -> Model:
        return self.log.model

    @property
    def machine(self) -> Machine:
        return self.log.machine

    @property
    def design(self) -> Design:
        return self.log.design

    @property
    def setup(self) -> Setup:
        return self.log.setup

    @cached_property
    def readings(self) -> Readings:
        """All the log's points, as the model takes them."""
        return Readings.of(self.log)

    @cached_property
    def values(self) -> Array:
        """All parameters, each from the section that reports it."""
        values = self.model.means.copy()
        for part in self.sections:
            reported = part.section.reported
            values[part.section.index[reported]] = part.values[: len(reported)][reported]
        return values

    def value_of(self, block: str) -> Array:
        """Return one block of parameters, with the planes (or upright and skew) as rows."""
        return BLOCKS[block].in_rows(self.values[self.model.parts[block]])

    def error_of(self, block: str) -> Array:
        """Return their standard deviations, in the same shape."""

        def errors(part: SectionFit) -> Array:
            return np.sqrt(part.covariance.variances[part.section.parts[block]])

        joined = self._joined(block, errors)
        # No section has the padding of the plane with fewer correctors.
        widths = self.model.widths[self.model.parts[block]]
        return BLOCKS[block].in_rows(np.where(np.isnan(joined), widths, joined))

    @property
    def modulation_gains(self) -> Array:
        """Each member's fitted gain, over the one that was expected before the run."""
        part = self.model.parts["modulation_gain"]
        return np.asarray(self.values[part] / self.model.means[part])

    def by_member(self, of_section: Callable[[SectionFit], Array]) -> Array:
        """Join what each section has for its members, which are along the last axis."""
        return self._joined("modulation_gain", of_section)

    def by_channel(self, of_section: Callable[[SectionFit], Array]) -> Array:
        """Join what each section has for its channels, whose axis becomes planes by BPMs."""
        joined = self._joined("bpm_gain", of_section)
        return joined.reshape(*joined.shape[:-1], 2, -1)

    @cached_property
    def reading_variance(self) -> Array:
        """That of one reading of each channel: the BPM's own noise, and the beam's jitter."""
        return self.by_channel(lambda part: part.noise.white + part.noise.jitter)

    @property
    def hardware(self) -> dict[str, Array]:
        """What the fit found of the machine, as priors for another run."""
        known = {name: self.values[self.model.parts[name]] for name in HARDWARE}
        gradients = np.zeros((len(self.machine.lattice), 2))
        gradients[self.model.sites] = known["gradient"].reshape(-1, 2)
        return known | {"gradient": gradients}

    def field_lag(self, kind: str) -> tuple[float, float]:
        """Return the "magnet" or "corrector" fields' lag behind a slow wave, and its error."""
        part, delays = self.sections[0], np.array(list(LAG_FILTERS))
        filters = part.section.parts[f"{kind}_filters"]
        error = np.linalg.norm(delays @ part.covariance.rows(filters))
        return float(delays @ part.values[filters]), float(error)

    def beam(self, point: Point) -> Array:
        """Return the beam's position at a point in every site of the model, as x + iy."""
        numbers = np.array([self.log.points.index(point)])
        positions = np.zeros(len(self.model.sites), complex)
        for part in self.sections:
            section = part.section
            reported = section.reported[section.parts["gradient"]][::2]
            in_section = part.state_at(self.readings, numbers).u[0, : len(reported)]
            positions[section.sites[reported]] = in_section[reported]
        return positions

    def position(self, point: Point) -> Array:
        """Return the beam's position at a point in each member: planes by members."""
        positions = self.beam(point)[self.model.magnets.modulated]
        return np.array([positions.real, positions.imag])

    def _joined(self, block: str, of_section: Callable[[SectionFit], Array]) -> Array:
        """Join values that go with a block of parameters, each from the section that reports it."""
        whole, joined = self.model.parts[block], None
        for part in self.sections:
            section, values = part.section, of_section(part)
            reported = section.reported[section.parts[block]]
            places = section.index[section.parts[block]][reported] - whole.start
            if joined is None:
                joined = np.full((*values.shape[:-1], whole.stop - whole.start), np.nan)
            joined[..., places] = values[..., reported]
        return np.asarray(joined)


def initial_fit(log: Log, like: Fit | None = None) -> Fit:
    """Return the priors, with the noise that the log's first point shows, if it has one.

    `like` is any fit of the same model, whose sections then need not be built again.
    """
    geometry = [part.section for part in like.sections] if like else sections_of(log.model)
    sections = tuple(map(SectionFit.from_priors, geometry))
    has_readings = log.points and len(log.points[0].samples)  # a worked-out starting orbit has none
    if (
        has_readings
        and (first := Log.empty(log.model).with_point(log.points[0])).good_channels.any()
    ):
        readings = Readings.of(first)

        def with_noise(part: SectionFit) -> SectionFit:
            return with_fast_noise(part, part.state_at(readings, np.arange(1)), readings)

        sections = tuple(side_by_side(with_noise, _on_good_channels(sections, first)))
    return Fit(log, range(0), _on_good_channels(sections, log), after_last_pass=sections)


def fit_pass(start: Fit, first: int = 0, end: int | None = None) -> Fit:
    """Fit the points from number `first` up to the end of a pass, from the fit of the pass before.

    What changed in mid-run then stands out against what was learned before it. In a fit from
    the priors it could pass for noise, and in the fits that guide the steering for a gain.
    """
    sections = tuple(
        _ready_for_a_new_pass(replace(before, section=latest.section))
        for before, latest in zip(start.after_last_pass, start.sections)
    )
    fit = _fitted(replace(start, sections=sections), first, end, fit_section)
    history = (*fit.pass_fits, (fit.fitted, fit.log.screening.resolution.tobytes()))
    if fit.design.order > 1:  # a multipole's first passes may give the wrong root
        return replace(fit, pass_fits=history)
    return replace(fit, pass_fits=history, after_last_pass=fit.sections)


def fit_steering(start: Fit, first: int = 0) -> Fit:
    """Update a fit with the points since, as far as the next corrector step needs that."""
    if start.fitted.stop == len(start.log.points):
        return start
    return _fitted(start, first, None, update_section)


def fit_whole_run(log: Log, latest: Fit | None = None) -> Fit:
    """Fit all points from the priors, pass by pass as the run did, so as to find what it found.

    `latest` is the run's own last fit. It is returned if it is the very one that would be made.
    """
    resolution, ends = log.screening.resolution.tobytes(), _ends_of_passes(log)
    needed = tuple((range(end), resolution) for end in ends)
    if latest and latest.pass_fits == needed and not log.bpm_faults and log.bpm_signs.min() > 0:
        return latest.with_log(log)
    fit = initial_fit(log, latest)
    for end in ends:
        fit = fit_pass(fit, 0, end)
    return fit


def _fitted(start: Fit, first: int, end: int | None, solver: SectionSolver) -> Fit:
    """Fit the sections. A BPM that had to be excluded gets a second try if it seems reversed."""
    end = end or len(start.log.points)
    sections = tuple(with_gross_scales(part, start.log, end) for part in start.sections)
    start = replace(start, sections=sections)
    fit = _fitted_without_faulty_bpms(start, first, end, solver)
    log = start.log.with_exclusions(_reversed_signs(fit, fit.log.bpms_out & ~start.log.bpms_out))
    if log is start.log:
        return fit
    second = _fitted_without_faulty_bpms(replace(start, log=log), first, end, solver)
    was_turned = (log.bpm_signs != start.log.bpm_signs).any(axis=0)
    return fit if second.log.bpms_out[was_turned].any() else second


def _reversed_signs(fit: Fit, bpms: Array) -> Iterator[Exclusion]:
    """Give an entry for each plane in which one of the masked BPMs is reversed."""
    log = fit.log
    if not bpms.any() or log.bpms_out.mean() > 0.5:
        return
    read = np.array([log.points[number].orbit - log.points[0].orbit for number in fit.fitted])
    read = np.nan_to_num(read / fit.model.expected("bpm_gain"))
    beam = fit.by_channel(lambda part: part.state.readings) * fit.machine.reads
    noise = np.sqrt(np.nanmedian(fit.by_channel(lambda part: part.noise.white)))
    for bpm in np.flatnonzero(bpms):
        others = log.bpms_out & (np.arange(len(bpms)) != bpm)
        for plane in reversed_planes(read[..., bpm], beam[..., bpm], beam[..., others], noise):
            name = log.machine.bpms[bpm]
            yield Exclusion(SIGN_KINDS[plane], name, Cause.BPM_REVERSED, len(log.points))


def _fitted_without_faulty_bpms(start: Fit, first: int, end: int, solver: SectionSolver) -> Fit:
    """Fit the sections side by side, and each again if it has had to exclude a BPM."""
    log = start.log
    resolution = log.screening.resolution.ravel()
    sections = [
        replace(part, noise=replace(part.noise, resolution=resolution[part.section.channels]))
        for part in start.sections
    ]
    unfitted = list(range(len(sections)))
    with without_library_threads():
        while unfitted:
            readings = Readings.of(log, end)
            run = partial(solver, readings=readings, first=first)
            faults: dict[int, Cause] = {}
            results = side_by_side(run, (sections[number] for number in unfitted))
            for number, (section_fit, found) in zip(unfitted, results):
                sections[number] = section_fit
                faults |= found
            faults |= _partners_of_faulty_bpms(log, end, list(faults))
            log = log.with_exclusions(
                Exclusion("bpm", log.machine.bpms[bpm], reason, len(log.points))
                for bpm, reason in faults.items()
            )
            sections = list(_on_good_channels(sections, log))
            unfitted = [
                number
                for number, part in enumerate(sections)
                if np.isin(part.section.bpms, list(faults)).any()
            ]
    return replace(start, log=log, fitted=range(first, end), sections=tuple(sections))


def _partners_of_faulty_bpms(log: Log, end: int, new: list[int]) -> dict[int, Cause]:
    """Return the BPMs in use that have the cables of an excluded one, or of a `new` faulty one.

    The fit can take such a BPM up in the gains of the correctors beside it, and steering by those
    would pass the orbit's limit. So the response known before the run is the measure here.
    """
    faulty = np.union1d(np.flatnonzero(log.bpms_out), new).astype(int)
    steered = [point for point in log.points[:end] if point.kicks.any() and not point.label.side]
    if not (faulty.size and steered):
        return {}
    read = np.nan_to_num([point.orbit - log.points[0].orbit for point in steered])
    expected = apply(log.model.expected_response, np.array([point.kicks for point in steered]))
    partners = swapped_partners(read, expected * log.machine.reads, faulty).values()
    return {bpm: Cause.BPM_DISAGREES for bpm in partners if bpm not in faulty}


def _on_good_channels(sections: Sequence[SectionFit], log: Log) -> Sections:
    """Return the sections' fits with models that use only the log's good channels."""
    good = log.good_channels.ravel()
    return tuple(
        replace(part, section=part.section.with_channels(good[part.section.channels]))
        for part in sections
    )


def _ready_for_a_new_pass(fit: SectionFit) -> SectionFit:
    """Let the noise grow again, and restart each gain that noise has taken to zero.

    Such a gain's centre goes back to its prior too.
    """
    values, lost = fit.values.copy(), fit.member_places[fit.gains.are_lost]
    values[lost] = fit.priors.means[lost]
    return replace(fit, values=values, noise=fit.noise.ready_to_grow())


def _ends_of_passes(log: Log) -> list[int]:
    """Return where the passes end, each with its closing baseline, and where the run does."""
    ends, points = [0], log.points
    if log.setup.is_imported:  # nothing was fitted while these were taken
        return [len(points)]
    for last in (numbers[-1] for numbers in log.passes.values() if log.design.order == 1):
        is_closed = any(
            not point.label.side and (point.kicks == points[last].kicks).all()
            for point in points[last + 1 : last + 2]
        )
        if (end := last + 1 + is_closed) >= _GROWTH * ends[-1]:
            ends.append(end)
    if ends[-1] < len(points):
        ends.append(len(points))
    return ends[1:]
