"""The residuals of the readings in one section of a machine, and their derivatives."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single

from ..faults.kinds import Outlier
from ..parameters import BLOCKS, USUAL_MODULATION, Named, named, parts_of
from . import bpms as bpm_model
from .fields import Magnets, centres_of
from .machine import Model
from .orbit import Orbit
from .readings import Readings
from .supplies import Supplies

# The fit's cost grows as the fourth power of the size, so a large machine is cut into sections.
_MOST_BPMS, _CORE, _OVERLAP = 75, 40, 9
_FIELD_ROUNDS = 7  # fields and positions depend on each other; each round gains a digit or so


@dataclass(frozen=True)
class State:
    """The model at some points, with time as the first axis."""

    numbers: Array  # of the points
    readings: Array
    b: Array  # the beam's displacement at the BPMs, by channel
    u: Array  # and in the sites, as x + iy
    is_modulated: Array  # by member
    dk_over_k: Array  # the modulation that the magnets really have
    kicks: Array
    energy: Array  # its relative change
    slopes: Array  # of the fields, by u
    residual: Array

    @property
    def last_modulated(self) -> Array:
        """For each member, the place among these points of the last one in which it is on."""
        return np.asarray(len(self.numbers) - 1 - self.is_modulated[::-1].argmax(axis=0))

    def between(self, start: int, end: int) -> "State":
        return State(*(values[start:end] for values in vars(self).values()))


class Section:
    """Some BPMs in a row, and the magnets and correctors among them.

    What the rest of the machine does is only a wave that enters, which is left out of the fit.

    Attributes
    ----------
    parts, index
        Where each block lies among the section's parameters, and each of those in the machine's.
    reported
        Sections overlap, so each reports only the parameters of its central BPMs. This masks them.
    nearest_bpm
        Its number in the machine, for each of the section's sites.
    own_channels
        The section's channel for each plane and member; −1 if it has none.
    """

    def __init__(self, model: Model, bpms: Array, central: Array, nearest_bpm: Array) -> None:
        """`nearest_bpm` assigns each element of the lattice to a BPM."""
        self.model, self.bpms = model, bpms
        machine, whole = model.machine, model.magnets
        self.sites = np.flatnonzero(np.isin(nearest_bpm[model.sites], bpms))
        self.members = np.flatnonzero(np.isin(whole.modulated, self.sites))
        count, thick = len(machine.bpms), self.members[: len(self.members) * (whole.order == 1)]
        real = model.steering.usable | model.steering.at_bpms.any(axis=1)
        self.correctors = np.flatnonzero(np.isin(nearest_bpm[model.correctors], bpms) & real)
        self.channels = np.concatenate([bpms, bpms + count])
        member_sites = model.sites[whole.modulated]
        # For each `Block.per`: which ones the section has, and the BPM nearest to each of all.
        devices = {
            "member": (self.members, nearest_bpm[member_sites]),
            "thick member": (thick, nearest_bpm[member_sites]),
            "site": (self.sites, nearest_bpm[model.sites]),
            "corrector": (self.correctors, nearest_bpm[model.correctors].ravel()),
            "channel": (self.channels, np.tile(np.arange(count), 2)),
            "machine": (np.zeros(1, int), np.zeros(1, int)),
        }
        index, reported = {}, []
        for name, block in BLOCKS.items():
            (own, nearest), size = devices[block.per], block.size
            index[name] = model.parts[name].start + (size * own[:, None] + np.arange(size)).ravel()
            reported.append(np.isin(nearest[own], central).repeat(size))
        self.parts = parts_of({name: len(own) for name, own in index.items()})
        self.index, self.reported = np.concatenate([*index.values()]), np.concatenate(reported)
        self.member_sites = np.searchsorted(self.sites, whole.modulated[self.members])
        self.nearest_bpm = nearest_bpm[model.sites[self.sites]]
        is_own = bpms == model.steering.bpm_of[:, self.members, None]
        has_own = is_own.any(axis=2) & model.design.paired[self.members]
        self.own_channels = np.where(has_own, is_own.argmax(axis=2) + np.c_[[0, len(bpms)]], -1)
        k1, k2, k3 = (
            np.pad(k[self.sites], (0, len(thick))) for k in (whole.k1, whole.k2, whole.k3)
        )
        self.magnets = Magnets(
            k1,
            k2,
            k3,
            np.concatenate([self.member_sites, len(self.sites) + np.arange(len(thick))]),
            whole.strengths[np.concatenate([self.members, thick])],
            whole.order,
        )
        planes, places = np.divmod(self.correctors, model.correctors.shape[1])
        sites = [model.sites[self.sites], len(machine.lattice) + member_sites[thick]]
        self.orbit = Orbit(machine, bpms, np.concatenate(sites), planes, places)

    def with_channels(self, good: Array) -> "Section":
        """Return this section with a model that uses only its `good` channels."""
        if np.array_equal(good, self.orbit.good):
            return self
        section = copy(self)
        section.orbit = self.orbit.with_channels(good)
        return section

    def state(
        self, values: Array, outliers: Sequence[Outlier], data: Readings, numbers: Array
    ) -> State:
        """`values` holds this section's parameters, and then the outliers' sizes."""
        p, magnets, orbit = named(values, self.parts), self.magnets, self.orbit
        y = data.orbits[np.ix_(numbers, self.channels)]
        if p["bpm_pickup"].any():
            y -= self._pickup(data, numbers) * p["bpm_pickup"] @ self._reads_member
        if p["bpm_position"].any():
            slopes = self._slopes_at_points(data, numbers)
            y -= slopes * p["bpm_position"].repeat(2) @ self._reads_member
        dk_over_k, kicks = (supplies.fields for supplies in self._supplies(p, data, numbers))
        of_magnets = {}
        for outlier, size in zip(outliers, values[len(self.index) :]):
            amounts = size * outlier.course(data.schedule, numbers)
            if outlier.acts_on == "reading":
                y[:, outlier.place] -= amounts
            elif outlier.acts_on == "position":
                both_planes = slice(outlier.place, None, len(self.bpms))
                y[:, both_planes] -= (
                    amounts[:, None] * self._slopes_at_bpms(data, numbers)[:, both_planes]
                )
            elif outlier.acts_on == "corrector":
                kicks[:, outlier.place] += amounts
            else:
                of_magnets[outlier] = amounts
        dk_over_k = np.tile(dk_over_k, 1 + (magnets.order == 1))
        y = orbit.filled(y, kicks)
        b = bpm_model.displacements(p, y)
        energy, gain = orbit.energy(b, kicks), p["multipole_gain"].item()
        law = (magnets.focusing(p, energy), centres_of(p), dk_over_k, gain)
        curvature = np.tile(gain * magnets.k2, (len(numbers), 1))
        if magnets.order == 2:
            curvature[:, magnets.modulated] += dk_over_k * magnets.strengths
        swinging = curvature / 2 * self._swings(p, data, numbers)
        own_motion: Array | float = 0.0
        if data.rest:
            more = data.rest[1][np.ix_(numbers, self.correctors)]
            moved = orbit.filled(data.rest[0][np.ix_(numbers, self.channels)], more)
            own_motion = orbit.residual(moved, 0 * swinging, more)
            off = (moved @ orbit.interpolation.T + more @ orbit.steered_rest.T).view(complex)
            swinging[:, magnets.modulated] += (
                dk_over_k * magnets.strengths * off[:, magnets.modulated]
            )
        u = known = b @ orbit.interpolation.T + kicks @ orbit.steered_rest.T
        for _ in range(_FIELD_ROUNDS):
            fields, slopes = magnets.fields(u.view(complex), *law)
            fields += swinging
            u = known + fields.view(float) @ orbit.rest.T
        residual = orbit.residual(b, fields, kicks) + own_motion
        for outlier, amounts in of_magnets.items():
            residual -= amounts[:, None] * _orbit_of(outlier, orbit.green, u.view(complex))
        on = data.modulation.settings[np.ix_(numbers, self.members)] != 0
        return State(numbers, y, b, u.view(complex), on, dk_over_k, kicks, energy, slopes, residual)

    def derivatives(
        self, values: Array, state: State, data: Readings, patterns: Array
    ) -> tuple[dict[str, Array], Array]:
        """Return those of the residual's `patterns`: by each block, and by each reading."""
        p = named(values, self.parts)
        by_field, by_b, by_kick = self.orbit.derivatives(patterns, state.slopes)
        of_bpms, by_reading = bpm_model.derivatives(p, state.readings, by_b)
        of_magnets, by_modulation = self.magnets.derivatives(
            p, state.u, state.dk_over_k, state.energy, by_field
        )
        magnets, correctors = self._supplies(p, data, state.numbers)
        of_supplies = magnets.derivatives(by_modulation) | correctors.derivatives(by_kick)
        by_own_reading = by_reading[..., self.own_channels.T.ravel()]
        of_bpms["bpm_pickup"] = by_own_reading * single(-self._pickup(data, state.numbers))
        by_position = by_own_reading * single(-self._slopes_at_points(data, state.numbers))
        of_bpms["bpm_position"] = by_position[..., ::2] + by_position[..., 1::2]
        return of_bpms | of_magnets | of_supplies, by_reading

    def by_outliers(
        self,
        outliers: Sequence[Outlier],
        state: State,
        data: Readings,
        patterns: Array,
        by_reading: Array,
    ) -> Array:
        """Return the derivatives of the residual's `patterns` by the outliers' sizes."""
        green, steered = patterns.T @ self.orbit.green, patterns.T @ self.orbit.steered

        def in_space(outlier: Outlier) -> Array:
            if outlier.acts_on == "reading":
                return by_reading[..., outlier.place]
            if outlier.acts_on == "position":
                return self.by_positions(by_reading, data, state.numbers)[..., outlier.place]
            if outlier.acts_on == "corrector":
                return np.asarray(steered[:, outlier.place, None])
            return _orbit_of(outlier, green, state.u).T

        columns = [-in_space(each) * each.course(data.schedule, state.numbers) for each in outliers]
        return np.stack(columns, axis=2)

    def by_positions(self, by_reading: Array, data: Readings, numbers: Array) -> Array:
        """Turn derivatives by the readings into those by each BPM's position along the beam."""
        x, y = np.split(by_reading * self._slopes_at_bpms(data, numbers), 2, axis=2)
        return np.asarray(x + y)

    def slopes_in_members(self, b: Array, kicks: Array) -> Array:
        """Return the beam's slope in each member, by the design's optics.

        The last axes of `b` and `kicks` run over the whole machine's channels and correctors. That
        of the result has x and y for each member, with zero where its BPM gives no reading.
        """
        model, orbit = self.model, self.orbit
        moments = slice(2 * len(self.sites), None)
        rms_positions = (
            b[..., self.channels] @ orbit.interpolation[moments].T
            + kicks[..., self.correctors] @ orbit.steered_rest[moments].T
        )
        if not rms_positions.size:
            return np.zeros((*b.shape[:-1], 2 * len(self.members)))
        lengths = model.machine.lattice.column("length")[model.sites[self.sites[self.member_sites]]]
        per_position = np.sqrt(12) / np.where(lengths > 0, lengths, np.inf).repeat(2)
        return np.asarray(rms_positions * per_position * (self._reads_member @ orbit.good))

    def _slopes_at_points(self, data: Readings, numbers: Array) -> Array:
        """Return the `slopes_in_members` at these points."""
        kicks = data.kicks.settings[numbers] * self.model.expected("corrector_gain").ravel()
        return self.slopes_in_members(data.orbits[numbers] / data.expected_gains, kicks)

    def _slopes_at_bpms(self, data: Readings, numbers: Array) -> Array:
        """Return the same by channel: the slope in the quadrupole beside each."""
        return np.asarray(self._slopes_at_points(data, numbers) @ self._reads_member)

    def bpms_from_members(self, bpms: Array) -> Array:
        """Return how many BPMs lie between each member and each of these BPMs of the machine."""
        machine = self.model.machine
        apart = np.abs(self.nearest_bpm[self.member_sites, None] - bpms)
        return np.minimum(apart, len(machine.bpms) - apart) if machine.is_ring else apart

    def own_motion(self, state: State, place: int, changes: Array) -> Array:
        """Return what small changes of b do to the residual, at one `place` in the state."""
        moved = (changes @ self.orbit.interpolation.T).view(complex) * state.slopes[place]
        return np.asarray(changes - moved.view(float) @ self.orbit.green.T)

    @property
    def _reads_member(self) -> Array:
        """A mask of each member's own channels, with a row for its x and then one for its y."""
        return np.asarray(self.own_channels.T.reshape(-1, 1) == np.arange(len(self.channels)))

    def _pickup(self, data: Readings, numbers: Array) -> Array:
        """Return what one unit of pickup adds to each member's own x and y, at each point."""
        currents = data.modulation.settings[np.ix_(numbers, self.members)] / USUAL_MODULATION
        return np.asarray(currents.repeat(2, axis=1) * (self.own_channels.T.ravel() >= 0))

    def _supplies(self, p: Named, data: Readings, numbers: Array) -> tuple[Supplies, Supplies]:
        return (
            Supplies("magnet", "modulation_gain", data.modulation.at(numbers, self.members), p),
            Supplies("corrector", "corrector_gain", data.kicks.at(numbers, self.correctors), p),
        )

    def _swings(self, p: Named, data: Readings, numbers: Array) -> Array:
        """The mean of (u − ū)² within each point of a sweep, which sextupoles turn into kicks."""
        result = np.zeros((len(numbers), len(self.magnets.k2)), complex)
        for place, point in enumerate(data.points[number] for number in numbers):
            if point.swept and self.magnets.k2.any():
                y = (point.samples - point.orbit).reshape(len(point.samples), -1)[:, self.channels]
                y = np.nan_to_num(y) * self.orbit.good
                y = self.orbit.filled(y, np.zeros((len(y), len(self.correctors))))
                u = (bpm_model.displacements(p, y) @ self.orbit.interpolation.T).view(complex)
                result[place] = np.square(u).mean(axis=0)
        return result


def _orbit_of(outlier: Outlier, green: Array, u: Array) -> Array:
    """Return what one unit of a kick or a gradient does to the beam, given its positions `u`."""
    if outlier.acts_on == "gradient":
        both_planes = slice(outlier.place, outlier.place + 2)
        return np.asarray(u.view(float)[:, both_planes] @ green[:, both_planes].T)
    return green[None, :, outlier.place]


def sections_of(model: Model) -> list[Section]:
    machine, count = model.machine, len(model.machine.bpms)
    lattice = machine.lattice
    places = lattice.positions(machine.bpms)
    if machine.is_ring:
        places = np.concatenate([places - lattice.length, places, places + lattice.length])
    middles = lattice.ends - lattice.column("length") / 2
    nearest_bpm = np.searchsorted((places[1:] + places[:-1]) / 2, middles) % count
    # A centre and its BPM's gain are known far better together than apart: keep them together.
    sites, paired = lattice.sites(model.design.magnets), model.design.paired
    for site, bpm in zip(sites[paired], model.steering.bpm_of[0, paired]):
        if abs(nearest_bpm[site] - bpm) <= _OVERLAP // 3:
            nearest_bpm[site] = bpm
    if count <= _MOST_BPMS:
        return [Section(model, np.arange(count), np.arange(count), nearest_bpm)]
    sections = []
    for central in np.array_split(np.arange(count), round(count / _CORE)):
        bpms = np.arange(central[0] - _OVERLAP, central[-1] + _OVERLAP + 1)
        bpms = bpms % count if machine.is_ring else bpms[(bpms >= 0) & (bpms < count)]
        sections.append(Section(model, bpms, central, nearest_bpm))
    return sections
