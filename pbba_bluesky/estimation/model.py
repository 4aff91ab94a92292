"""The machine as the fit sees it: its parameters, and the kicks that its magnets give.

All is a change from the start of the run. Positions u = x + iy and fields are complex. On top of
the design's linear optics, a magnet whose centre is at c has the integrated field

    (δk − δ·K₁)·u + K₂/2·(d² − c²) + K₃/6·(d³ + c³) + m·Kₙ·dⁿ/n!        with d = u − c

for a gradient error δk, an energy change δ and a modulation by the share m. Only the run's members
have a c; in other magnets the feed-down is part of δk.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import FIELDS
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.maps import gradients_of, kicks_of
from pbba_bluesky.optics.response import corrector_sites
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.steering import Steering

from . import priors
from .readings import Point, Setup

# The parts of the parameters that belong to the machine, and that one run can hand to the next.
HARDWARE = ("corrector_gain", "gradient", "bpm_gain", "bpm_roll")
_NEGLIGIBLE = 0.005  # of the larger gradient errors; dipoles often have traces of other fields
Parts = Mapping[str, slice]


def parts_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


@dataclass(frozen=True)
class Magnets:
    """The field law of some sites. A site may be the slope moment of a thick magnet."""

    k1: Array
    k2: Array
    k3: Array
    modulated: Array  # indices of sites
    strengths: Array  # Kₙ of those
    order: int

    def fields(
        self, u: Array, gradients: Array, centres: Array, modulation: Array | float, gain: float
    ) -> tuple[Array, Array]:
        """The field, and its derivative by u. `gain` scales K₂ and K₃."""
        c = np.zeros(len(self.k2), complex)
        c[self.modulated] = centres
        d, n = u - c, self.order
        field = gradients * u + gain * (self.k2 / 2 * (d**2 - c**2) + self.k3 / 6 * (d**3 + c**3))
        slope = gradients + gain * (self.k2 * d + self.k3 / 2 * d**2)
        own = d[..., self.modulated]
        change = modulation * self.strengths * own ** (n - 1) / math.factorial(n - 1)
        field[..., self.modulated] += change * own / n
        slope[..., self.modulated] += change
        return field, slope


class Model:
    """One vector holds all parameters; `parts` names its slices.

    Complex values lie in it as pairs, and values of both planes as all of x and then all of y.
    """

    def __init__(self, machine: Machine, design: Design, setup: Setup) -> None:
        self.machine, self.design, self.setup = machine, design, setup
        self.steering = Steering(machine, design)
        lattice = machine.lattice
        lengths, sites = lattice.column("length"), lattice.sites(machine.magnets)
        nominal = np.array([lattice.column(name) for name in FIELDS.values()])
        found = nominal.copy()
        found[[list(FIELDS).index(kind) for kind in machine.kinds.values()], sites] = (
            setup.strengths
        )
        k = found[:3] * np.exp(-1j * np.outer([2, 3, 4], lattice.column("tilt"))) * lengths
        k[0] = gradients_of(lattice, found[0], found[3]) * lengths
        # A supply that is off the lattice's value may be so on purpose, to put the optics right.
        doubt = (np.abs(found - nominal)[[0, 3]] * lengths).T
        feed_down = np.abs(k[1]) * priors.OFF_AXIS + np.abs(k[2]) * priors.OFF_AXIS**2
        gradient = np.outer(np.abs(k[0]), [priors.GRADIENT, priors.SKEW_GRADIENT])
        skewed = np.abs(k[0].imag) > np.abs(k[0].real)
        gradient[skewed] = gradient[skewed, ::-1]
        gradient += feed_down[:, None] + doubt
        sizes = gradient.max(axis=1)
        matter = np.flatnonzero(sizes > _NEGLIGIBLE * np.quantile(sizes[sizes > 0], 0.9))
        self.sites = np.union1d(matter, lattice.sites(design.magnets))
        k, gradient = k[:, self.sites], gradient[self.sites]
        members = np.searchsorted(self.sites, lattice.sites(design.magnets))
        full = dict(zip(machine.magnets, machine.full_strengths(setup.strengths) * lengths[sites]))
        per_share = machine.integrated(design.magnets)[1] * [full[n] for n in design.magnets]
        self.magnets = Magnets(k[0], k[1], k[2], members, per_share, design.order)
        self.correctors = corrector_sites(machine)
        count, channels = len(members), 2 * len(machine.bpms)
        beliefs = {
            "centre": np.tile([[0.0], [priors.CENTRE]], 2 * count),
            "slope": np.tile([[0.0], [priors.SURVEY]], 2 * count * (design.order == 1)),
            "modulation_gain": np.tile([[1.0], [priors.MODULATION_GAIN]], count),
            "corrector_gain": np.tile([[1.0], [priors.CORRECTOR_GAIN]], self.correctors.size),
            "gradient": np.array([np.zeros(gradient.size), gradient.ravel()]),
            "bpm_gain": np.tile([[1.0], [priors.BPM_GAIN]], channels),
            "bpm_roll": np.tile([[0.0], [priors.BPM_ROLL]], channels),
            "common": np.transpose(list(priors.COMMON.values())),
        }
        self.parts = parts_of({name: both.shape[1] for name, both in beliefs.items()})
        self.means, self.widths = np.hstack(list(beliefs.values()))
        # The error of a gain that nothing vouches for, or that an earlier run has shown; else 0.
        self.gain_doubts = setup.known.get("modulation_gain_error", np.zeros(count))
        self.widths[self.parts["modulation_gain"]] = np.hypot(
            priors.MODULATION_GAIN, self.gain_doubts
        )
        for name in setup.known.keys() & self.parts.keys():
            values = setup.known[name]
            self.means[self.parts[name]] = np.ravel(
                values.reshape(-1, 2)[self.sites] if name == "gradient" else values
            )

    def steer(
        self, values: Array, now: Array, wanted: Array, kicks_for: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Kicks that move the beam in the members by `wanted`, and the orbit that they make.

        `now` is u at all sites. `kicks_for` solves the same problem on the design's optics.
        """
        optics, magnets = optics_of(self.machine), self.magnets
        gradients, centres = (values[self.parts[n]].view(complex) for n in ("gradient", "centre"))
        gain = values[self.parts["common"]][-1]
        before = magnets.fields(now, gradients, centres, 0.0, gain)[0]
        members, planes = self.sites[magnets.modulated], np.arange(2)[:, None]

        def advance(orbit: Array, kicks: Array) -> tuple[Array, Array]:
            u = now + [1, 1j] @ orbit[:, self.sites]
            spread = np.zeros_like(orbit)
            energy = optics.energy_per_kick[planes, self.correctors].ravel() @ kicks.ravel()
            focusing = gradients - gain * energy * magnets.k1
            spread[:, self.sites] = kicks_of(
                magnets.fields(u, focusing, centres, 0, gain)[0] - before
            )
            np.add.at(spread, (planes, self.correctors), kicks)
            rest = wanted - optics.orbit(spread)[:, members]
            better = kicks_for(rest + (self.steering.at_magnets @ kicks[..., None])[..., 0])
            np.add.at(spread, (planes, self.correctors), better - kicks)
            return optics.orbit(spread), better

        orbit, kicks = _fixed_point(advance, np.zeros(optics.floquet.shape), 0.0 * self.correctors)
        return kicks, orbit


def _fixed_point(advance: Callable[..., tuple[Array, Array]], *start: Array) -> tuple[Array, Array]:
    """Anderson's iteration. If it does not settle, the first step stands."""
    split, state = start[0].shape[1], np.hstack(start)
    results, misses = [], []
    for _ in range(40):
        results.append(np.hstack(advance(state[:, :split], state[:, split:])))
        misses.append((results[-1] - state).ravel())
        if np.abs(misses[-1]).max() <= 1e-6 * np.abs(misses[0]).max():
            return results[-1][:, :split], results[-1][:, split:]
        if not np.abs(misses[-1]).max() < 100 * np.abs(misses[0]).max():
            break
        weights = np.linalg.lstsq(np.diff(misses[-12:], axis=0).T, misses[-1], rcond=1e-10)[0]
        state = results[-1] - np.tensordot(weights, np.diff(results[-12:], axis=0), 1)
    return results[0][:, :split], results[0][:, split:]


def supply_history(settings: Array) -> Array:
    """For settings against time: themselves, and the field's change per step loss, lag and loop."""
    steps = np.diff(settings, axis=0, prepend=0)
    last = np.maximum.accumulate(np.arange(len(steps))[:, None] * (steps != 0), axis=0)
    direction = np.take_along_axis(np.sign(steps), last, axis=0)
    # The way that a supply last went before the run is not known: its first step counts half.
    turned = (1 - direction * np.vstack([0 * direction[:1], direction[:-1]])) / 2
    return np.array([settings, -np.cumsum(turned * steps, axis=0), -steps, direction < 0])


@dataclass(frozen=True)
class Readings:
    """A run's points as arrays whose first axis, after that of the terms, is time.

    The terms are the settings, and then what each of the common parameters multiplies.
    """

    points: Sequence[Point]
    orbits: Array  # from the first; 0 for BPMs that are out
    modulation: Array
    kicks: Array

    @classmethod
    def of(cls, points: Sequence[Point], good: Array) -> "Readings":
        orbits = np.where(good, np.array([point.orbit for point in points]) - points[0].orbit, 0)

        def history(name: str, terms: int) -> Array:
            settings = np.array([getattr(point, name).ravel() for point in points])
            lagging = np.zeros((len(priors.LAG_FILTERS), *settings.shape))
            for number, point in enumerate(points):
                if point.swept:
                    lagging[:, number] = getattr(point.swept, name).reshape(len(lagging), -1)
            return np.concatenate([supply_history(settings)[:terms], lagging])

        return cls(
            points, orbits.reshape(len(points), -1), history("modulation", 4), history("kicks", 3)
        )


def as_read(values: Array, parts: Parts, bpms: Array, b: Array, db: Array) -> tuple[Array, Array]:
    """What displacements `b` at some BPMs read as, and the derivatives by all parameters.

    A BPM's readings y obey yₓ + rollₓ·y_y = gainₓ·bₓ, and the same with the planes exchanged.
    """
    gains, rolls = (values[parts[name]].reshape(2, -1) for name in ("bpm_gain", "bpm_roll"))
    channels = bpms + gains.shape[1] * np.arange(2)[:, None]
    gains, rolls = gains.ravel()[channels], rolls.ravel()[channels]

    def unrolled(both: Array) -> Array:
        roll = rolls.reshape(rolls.shape + (1,) * (both.ndim - 2))
        return np.asarray((both - roll * both[::-1]) / (1 - roll * roll[::-1]))

    y, rows = unrolled(gains * b), gains[..., None] * db
    own = np.arange(2)[:, None], np.arange(bpms.shape[1])
    rows[*own, parts["bpm_gain"].start + channels] += b
    rows[*own, parts["bpm_roll"].start + channels] -= y[::-1]
    return y, unrolled(rows)
