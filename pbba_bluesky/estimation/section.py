"""The model of the readings in one section of a machine: residuals and their derivatives.

The design's Green's functions G take the fields φ to the BPMs (b) and to the magnets (u). The beam
also moves by itself, so its position in the magnets is taken from the readings themselves:

    u = W·b + L·φ(u)        residual = b − G_b·φ(u)

W interpolates between the BPMs, and L = G_u − W·G_b is the small rest. The residual is then the
beam's own motion on the design's optics, whatever is modulated, plus the BPMs' noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pbba_bluesky.arrays import Array
from pbba_bluesky.optics.linear import optics_of

from . import priors
from .model import Magnets, Model, Readings, parts_of

# The fit's cost grows as the fourth power of the size, so a large machine is cut into sections.
_MOST_BPMS, _CORE, _OVERLAP = 75, 40, 9


class Outlier(NamedTuple):
    """Something that happened once. Its size is one more parameter."""

    kind: (
        str  # "spike": one wild reading; "step": a reading that stays off; "kick": the beam's jump
    )
    point: int
    place: int  # a channel, or for a kick a column of G_b


@dataclass(frozen=True)
class State:
    """The model at some points, with time as the first axis."""

    numbers: Array  # of the points
    readings: Array
    b: Array
    u: Array
    shares: Array  # the modulation that the magnets really have
    kicks: Array
    energy: Array  # its relative change
    fields: Array
    slopes: Array  # of the fields, by u
    residual: Array


class Section:
    """Some BPMs in a row, and the magnets and correctors among them.

    What the rest of the machine does is only a wave that enters, which is left out of the fit.
    """

    def __init__(self, model: Model, bpms: Array, core: Array, homes: Array) -> None:
        """`homes` holds the BPM that each element counts with. A section speaks for its `core`."""
        self.model, self.bpms = model, bpms
        machine, whole = model.machine, model.magnets
        self.sites = np.flatnonzero(np.isin(homes[model.sites], bpms))
        self.members = np.flatnonzero(np.isin(whole.modulated, self.sites))
        count, thick = len(machine.bpms), self.members[: len(self.members) * (whole.order == 1)]
        real = model.steering.usable | model.steering.at_bpms.any(axis=1)
        self.correctors = np.flatnonzero(np.isin(homes[model.correctors], bpms) & real)
        self.channels = np.concatenate([bpms, bpms + count])
        member_homes = homes[model.sites[whole.modulated]]
        chosen = {
            "centre": (_pairs(self.members), member_homes.repeat(2)),
            "slope": (_pairs(thick), member_homes.repeat(2)),
            "modulation_gain": (self.members, member_homes),
            "corrector_gain": (self.correctors, homes[model.correctors].ravel()),
            "gradient": (_pairs(self.sites), homes[model.sites].repeat(2)),
            "bpm_gain": (self.channels, np.tile(np.arange(count), 2)),
            "bpm_roll": (self.channels, np.tile(np.arange(count), 2)),
            "common": (np.arange(len(priors.COMMON)), np.zeros(len(priors.COMMON))),
        }
        self.parts = parts_of({name: len(own) for name, (own, _) in chosen.items()})
        self.index = np.concatenate([model.parts[n].start + own for n, (own, _) in chosen.items()])
        self.owned = np.isin(np.concatenate([home[own] for own, home in chosen.values()]), core)
        modulated = np.searchsorted(self.sites, whole.modulated[self.members])
        k1, k2, k3 = (
            np.pad(k[self.sites], (0, len(thick))) for k in (whole.k1, whole.k2, whole.k3)
        )
        self.magnets = Magnets(
            k1,
            k2,
            k3,
            np.concatenate([modulated, len(self.sites) + np.arange(len(thick))]),
            whole.strengths[np.concatenate([self.members, thick])],
            whole.order,
        )
        slopes = len(machine.lattice) + model.sites[whole.modulated[thick]]
        self._responses(np.concatenate([model.sites[self.sites], slopes]))
        self.good = np.zeros(0, bool)

    def use_bpms(self, good: Array) -> None:
        """Work with those channels of the whole machine that are `good`."""
        if np.array_equal(good.ravel()[self.channels], self.good):
            return
        self.good = good.ravel()[self.channels]
        count = len(self.channels)
        sources = np.hstack([self._green[:, : 2 * len(self.sites)], 1e3 * self._entering])
        sources = np.hstack([sources, self._steered])
        seen = sources[:count] * self.good[:, None]
        smoothed = seen @ seen.T + priors.READING_PER_KICK**2 * np.eye(count)
        w = np.linalg.solve(smoothed, seen @ sources[count:].T).T
        self._fill = np.linalg.solve(smoothed, seen @ sources[:count].T).T
        self._fill = np.hstack([self._fill, self.steered - self._fill @ self.steered])[~self.good]
        rest, steered = (
            self._green[count:] - w @ self.green,
            self._steered[count:] - w @ self.steered,
        )
        self.w, self._rest, self._steered_rest = w[:-1], rest[:-1], steered[:-1]
        self._energy = np.concatenate([w[-1], steered[-1]])
        self.basis = np.eye(count)[:, self.good]  # of what the fit looks at
        if self._is_open:
            self.basis = self.basis @ null_space(self.entering[self.good].T, 1e-9)

    def state(
        self, values: Array, outliers: list[Outlier], data: Readings, numbers: Array
    ) -> State:
        """`values` holds this section's parameters, and then the outliers' sizes."""
        p = {name: values[part] for name, part in self.parts.items()}
        y = data.orbits[np.ix_(numbers, self.channels)]
        jumps = np.zeros_like(y)
        for outlier, size in zip(outliers, values[len(self.index) :]):
            if outlier.kind == "kick":
                jumps += size * np.outer(when(outlier, numbers), self.green[:, outlier.place])
            else:
                y[:, outlier.place] -= size * when(outlier, numbers)
        driven, kicked = self._driven(p["common"], *self._settings(data, numbers))
        shares, kicks = driven * p["modulation_gain"], kicked * p["corrector_gain"]
        # A rolled BPM sees the other plane, even if it does not read it.
        y[:, ~self.good] = np.hstack([y, kicks]) @ self._fill.T
        b = (y + p["bpm_roll"] * np.roll(y, len(self.bpms), axis=1)) / p["bpm_gain"]
        shares = np.tile(shares, 1 + (self.magnets.order == 1))
        energy, gain = np.hstack([b, kicks]) @ self._energy, p["common"][-1]
        focusing = self._gradients(values) - gain * np.outer(energy, self.magnets.k1)
        law = (focusing, self.centres(values), shares, gain)
        u = known = b @ self.w.T + kicks @ self._steered_rest.T
        curvature = np.tile(gain * self.magnets.k2, (len(numbers), 1))
        if self.magnets.order == 2:
            curvature[:, self.magnets.modulated] += shares * self.magnets.strengths
        swinging = curvature / 2 * self._swings(p, data, numbers)
        for _ in range(7):
            fields, slopes = self.magnets.fields(u.view(complex), *law)
            fields += swinging
            u = known + fields.view(float) @ self._rest.T
        residual = b - fields.view(float) @ self.green.T - kicks @ self.steered.T - jumps
        return State(
            numbers, y, b, u.view(complex), shares, kicks, energy, fields, slopes, residual
        )

    def centres(self, values: Array) -> Array:
        """With the slopes of the magnets' axes after them."""
        return values[: self.parts["slope"].stop].view(complex)

    def derivatives(
        self, values: Array, state: State, data: Readings, modes: Array
    ) -> tuple[Array, Array]:
        """By the parameters and by each reading, of the residual's `modes`: (modes, points, …)."""
        p = {name: values[part] for name, part in self.parts.items()}
        magnets, turn = self.magnets, state.slopes.conj()
        green = np.ascontiguousarray(modes.T @ self.green).view(complex)[:, None]

        def times(left: Array, right: Array) -> Array:
            return np.reshape(
                left.view(float).reshape(-1, len(right)) @ right, (*left.shape[:2], -1)
            )

        # A field moves the beam in the other magnets, whose fields then change too.
        by_field = green + times(green * turn, self._rest).view(complex)
        by_u = by_field * turn
        by_b = modes.T[:, None] - times(by_u, self.w)
        by_kick = (modes.T @ self.steered)[:, None] + times(by_u, self._steered_rest)
        by_reading = by_b / p["bpm_gain"]
        c, own, count = self.centres(values), magnets.modulated, len(self.members)
        at_members, gain = by_field[..., own], p["common"][-1]
        nothing = np.zeros(len(magnets.k2))
        by_centre = magnets.fields(state.u, nothing, c, state.shares, gain)[1][:, own]
        by_centre += gain * c * (magnets.k2[own] - magnets.k3[own] * c / 2)
        per_share = magnets.fields(state.u, nothing, c, 1.0, 0.0)[0][:, own]
        by_share = (at_members * per_share.conj()).real
        by_share = by_share[..., :count] + (by_share[..., count:] if len(own) > count else 0)
        chromatic = -np.outer(state.energy, magnets.k1)
        per_gain = magnets.fields(state.u, chromatic, c, 0.0, 1.0)[0].view(float)
        modulation, settings = self._settings(data, state.numbers)
        driven, kicked = self._driven(p["common"], modulation, settings)
        sites = slice(len(self.sites))
        columns = [
            np.ascontiguousarray(at_members * by_centre.conj()).view(float),
            -by_share * driven,
            -by_kick * kicked,
            (by_field[..., sites] * -state.u[:, sites].conj()).view(float),
            # The residual counts as noise here; or smaller gains would pass for a better fit.
            modes.T[:, None] * (state.residual @ self.basis @ self.basis.T / p["bpm_gain"])
            - by_reading * state.b,
            by_reading * np.roll(state.readings, len(self.bpms), axis=1),
            -_by_terms(by_share, modulation[1:] * p["modulation_gain"]),
            -_by_terms(by_kick, settings[1:] * p["corrector_gain"]),
            -np.einsum("ktn,tn->kt", by_field.view(float), per_gain)[..., None],
        ]
        return np.concatenate(columns, axis=2), by_reading

    def own_motion(self, state: State, place: int, changes: Array) -> Array:
        """What small changes of the readings do to the residual, at one `place` in the state."""
        moved = (changes @ self.w.T).view(complex) * state.slopes[place]
        return np.asarray(changes - moved.view(float) @ self.green.T)

    def _gradients(self, values: Array) -> Array:
        gradients = values[self.parts["gradient"]].view(complex)
        return np.pad(gradients, (0, len(self.magnets.k2) - len(gradients)))

    def _driven(self, common: Array, modulation: Array, settings: Array) -> tuple[Array, Array]:
        """The settings as the fields follow them, before each supply's own gain."""
        return (
            modulation[0] + np.tensordot(common[priors.OF_MAGNETS], modulation[1:], 1),
            settings[0] + np.tensordot(common[priors.OF_CORRECTORS], settings[1:], 1),
        )

    def _swings(self, p: dict[str, Array], data: Readings, numbers: Array) -> Array:
        """The mean of (u − ū)² within each point of a sweep, which sextupoles turn into kicks."""
        result = np.zeros((len(numbers), len(self.magnets.k2)), complex)
        for place, point in enumerate(data.points[number] for number in numbers):
            if point.swept and self.magnets.k2.any():
                y = (point.samples - point.orbit).reshape(len(point.samples), -1)[:, self.channels]
                y = np.nan_to_num(y) * self.good
                y[:, ~self.good] = y @ self._fill[:, : len(self.good)].T
                b = (y + p["bpm_roll"] * np.roll(y, len(self.bpms), axis=1)) / p["bpm_gain"]
                result[place] = np.square((b @ self.w.T).view(complex)).mean(axis=0)
        return result

    def _settings(self, data: Readings, numbers: Array) -> tuple[Array, Array]:
        return (
            data.modulation[:, numbers][..., self.members],
            data.kicks[:, numbers][..., self.correctors],
        )

    def _responses(self, sites: Array) -> None:
        """Rows are the channels, then x and y in each site, and last the energy."""
        model, machine = self.model, self.model.machine
        optics, count = optics_of(machine), len(self.bpms)
        observers = np.concatenate([machine.lattice.sites(machine.bpms)[self.bpms], sites])

        def rows(values: Array, energy: Array) -> Array:
            at_sites = values[:, count:].swapaxes(0, 1).reshape(-1, values.shape[-1])
            return np.vstack([*values[:, :count], at_sites, energy])

        green = optics.coupled_response(observers, sites).swapaxes(2, 3) * [-1, 1]
        self._green = rows(
            green.reshape(2, len(observers), -1),
            (optics.energy_per_kick[:, sites].T * [-1, 1]).ravel(),
        )
        planes, places = np.divmod(self.correctors, model.correctors.shape[1])
        kickers = model.correctors[planes, places]
        steered = optics.coupled_response(observers, kickers)[..., planes, np.arange(len(planes))]
        self._steered = rows(steered, optics.energy_per_kick[planes, kickers])
        self._is_open = count < len(machine.bpms) and (machine.is_ring or self.bpms[0] > 0)
        waves = optics.rows[:, observers]
        if machine.is_ring:  # past the lattice's end, a wave has gone round once
            length = len(machine.lattice)
            turn = np.eye(4) - np.linalg.inv(np.eye(4) + optics.closing)
            wrapped = observers % length < (observers[count // 2] + length // 2) % length
            waves = np.where(wrapped[:, None], waves @ turn, waves)
            waves = waves[..., : 4 * self._is_open]
        # Waves that are orthogonal at the BPMs have nearly independent amplitudes.
        waves = waves @ np.linalg.pinv(np.linalg.qr(np.vstack(list(waves[:, :count])), mode="r"))
        entering = rows(
            np.dstack([waves, optics.dispersion[:, observers]]), np.eye(waves.shape[2] + 1)[-1]
        )
        sizes = np.linalg.norm(entering[: 2 * count], axis=0)
        self._entering = entering[:, sizes > 1e-9] / sizes[sizes > 1e-9] * np.sqrt(count)
        self.green, self.steered, self.entering = (
            matrix[: 2 * count] for matrix in (self._green, self._steered, self._entering)
        )


def when(outlier: Outlier, numbers: Array) -> Array:
    return numbers == outlier.point if outlier.kind == "spike" else numbers >= outlier.point


def sections_of(model: Model) -> list[Section]:
    machine, count = model.machine, len(model.machine.bpms)
    lattice = machine.lattice
    places = lattice.positions(machine.bpms)
    if machine.is_ring:
        places = np.concatenate([places - lattice.length, places, places + lattice.length])
    middles = lattice.ends - lattice.column("length") / 2
    homes = np.searchsorted((places[1:] + places[:-1]) / 2, middles) % count
    # A centre and its BPM's gain are known far better together than apart: keep them together.
    sites, paired = lattice.sites(model.design.magnets), model.design.paired
    for site, bpm in zip(sites[paired], model.steering.bpm_of[0, paired]):
        if abs(homes[site] - bpm) <= _OVERLAP // 3:
            homes[site] = bpm
    if count <= _MOST_BPMS:
        return [Section(model, np.arange(count), np.arange(count), homes)]
    sections = []
    for core in np.array_split(np.arange(count), round(count / _CORE)):
        bpms = np.arange(core[0] - _OVERLAP, core[-1] + _OVERLAP + 1)
        bpms = bpms % count if machine.is_ring else bpms[(bpms >= 0) & (bpms < count)]
        sections.append(Section(model, bpms, core, homes))
    return sections


def _by_terms(by_setting: Array, terms: Array) -> Array:
    return np.asarray((by_setting.swapaxes(0, 1) @ terms.transpose(1, 2, 0)).swapaxes(0, 1))


def _pairs(indices: Array) -> Array:
    return (2 * indices[:, None] + np.arange(2)).ravel()
