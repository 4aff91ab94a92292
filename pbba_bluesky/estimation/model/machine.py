"""The whole machine: which magnets matter, the priors of all parameters, and how to steer it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import FIELDS
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.maps import gradients_of, kicks_of
from pbba_bluesky.optics.movers import carried_response
from pbba_bluesky.optics.response import knob_sites
from pbba_bluesky.parallel import side_by_side
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.steering import Steering

from ..parameters import BLOCKS, GRADIENT, OFF_AXIS, SKEW_GRADIENT, named, parts_of
from ..readings import Setup
from .fields import Magnets

_NEGLIGIBLE = 0.005  # of the larger gradient errors; dipoles often have traces of other fields
_MOST_ROUNDS, _REMEMBERED = 40, 12  # of Anderson's iteration
_CONVERGED, _DIVERGED = 1e-6, 100  # its miss, as a multiple of the first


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
        feed_down = np.abs(k[1]) * OFF_AXIS + np.abs(k[2]) * OFF_AXIS**2
        gradient = np.outer(np.abs(k[0]), [GRADIENT, SKEW_GRADIENT])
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
        self.correctors = knob_sites(machine)
        counts = {
            "member": len(members),
            "thick member": len(members) * (design.order == 1),
            "site": len(self.sites),
            "corrector": self.correctors.size,
            "channel": 2 * len(machine.bpms),
            "machine": 1,
        }
        sizes_of = {name: block.size * counts[block.per] for name, block in BLOCKS.items()}
        self.parts = parts_of(sizes_of)
        self.means = np.repeat([float(b.mean) for b in BLOCKS.values()], list(sizes_of.values()))
        self.widths = np.concatenate(
            [np.resize(block.width, sizes_of[name]) for name, block in BLOCKS.items()]
        )
        self.widths[self.parts["gradient"]] *= gradient.ravel()
        # The error of a gain that nothing vouches for, or that an earlier run has shown; else 0.
        self.gain_doubts = setup.known.get("modulation_gain_error", np.zeros(len(members)))
        gains = self.parts["modulation_gain"]
        self.widths[gains] = np.hypot(self.widths[gains], self.gain_doubts)
        for name in setup.known.keys() & self.parts.keys():
            values = setup.known[name]
            self.means[self.parts[name]] = np.ravel(
                values.reshape(-1, 2)[self.sites] if name == "gradient" else values
            )

    def expected(self, block: str) -> Array:
        """Return the means of a block's priors, with the planes as rows.

        They are the design's values, or those of a calibration or an earlier run.
        """
        return BLOCKS[block].in_rows(self.means[self.parts[block]])

    @cached_property
    def expected_response(self) -> Array:
        """The design's response of the BPMs to the knobs, with the gains known before the run."""
        gains = self.expected("bpm_gain")[..., None] * self.expected("corrector_gain")[:, None]
        return np.asarray(self.steering.at_bpms * gains)

    @cached_property
    def lasting_slopes(self) -> Array:
        """The beam's slope in each member from starting kicks that move it in none, by plane.

        With spare correctors, an orbit can zigzag through the magnets' centres. Steering onto
        those centres does not take that out.
        """
        lattice, at_magnets = self.machine.lattice, self.steering.at_magnets
        is_corrector = ~self.machine.is_rf
        kicks, usable = self.setup.kicks * is_corrector, self.steering.usable & is_corrector
        moved = apply(at_magnets, kicks)

        def least_kicks(plane: int) -> Array:
            return np.linalg.lstsq(at_magnets[plane] * usable[plane], moved[plane], rcond=1e-15)[0]

        unseen = kicks - side_by_side(least_kicks, range(2))
        moments = len(lattice) + lattice.sites(self.design.magnets)
        between = optics_of(self.machine).between
        return np.array([between(moments, self.correctors[p], p, p) @ unseen[p] for p in range(2)])

    def steer(
        self, values: Array, now: Array, wanted: Array, kicks_for: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Kicks that move the beam in the members by `wanted`, and the orbit that they make.

        `now` is u at all sites. `kicks_for` solves the same problem on the design's optics.
        """
        members = self.sites[self.magnets.modulated]

        def improved(orbit: Array, kicks: Array) -> Array:
            return kicks_for(wanted - orbit[:, members] + apply(self.steering.at_magnets, kicks))

        return self.settle(values, now, improved)[:2]

    def settle(
        self,
        values: Array,
        now: Array,
        improved: Callable[[Array, Array], Array],
        straightens: bool = False,
    ) -> tuple[Array, Array, bool]:
        """Return the kicks that are not `improved` any more, their orbit, and whether they exist.

        `improved` takes an orbit in all elements and its kicks, both as changes from `now`.
        If it `straightens` the orbit onto the magnets' centres, the path gets shorter.
        """
        optics, magnets, p = optics_of(self.machine), self.magnets, named(values, self.parts)
        gradients, centres = p["gradient"].view(complex), p["centre"].view(complex)
        gain = p["multipole_gain"].item()
        before = magnets.fields(now, gradients, centres, 0.0, gain)[0]
        planes = np.arange(2)[:, None]
        # Like all terms of second order, this one is absent from a machine that proves linear.
        straightening = np.clip(gain, 0, 1) if straightens else 0.0

        def advance(orbit: Array, kicks: Array) -> tuple[Array, Array]:
            u = now + [1, 1j] @ orbit[:, self.sites]
            spread = np.zeros_like(orbit)
            energy = optics.energy_per_kick[planes, self.correctors].ravel() @ kicks.ravel()
            focusing = magnets.focusing(p, energy)[0]
            spread[:, self.sites] = kicks_of(
                magnets.fields(u, focusing, centres, 0, gain)[0] - before
            )
            np.add.at(spread, (planes, self.correctors), kicks)
            dispersive = optics.orbit_from_straightening(orbit) * straightening
            better = improved(optics.orbit(spread) + dispersive + self._carried(kicks), kicks)
            np.add.at(spread, (planes, self.correctors), better - kicks)
            return optics.orbit(spread) + dispersive + self._carried(better), better

        start = np.zeros(optics.floquet.shape), 0.0 * self.correctors
        orbit, kicks, is_settled = _fixed_point(advance, *start)
        return kicks, orbit, is_settled

    def _carried(self, kicks: Array) -> Array | float:
        """Return what the movers among these knobs add to the position in every element."""
        return apply(self._carried_response, kicks) if self.machine.is_mover.any() else 0.0

    @cached_property
    def _carried_response(self) -> Array:
        return carried_response(self.machine, np.arange(len(self.machine.lattice)))


def _fixed_point(
    advance: Callable[..., tuple[Array, Array]], *start: Array
) -> tuple[Array, Array, bool]:
    """Anderson's iteration, and whether it settled. If it does not, the first step stands."""
    split, state = start[0].shape[1], np.hstack(start)
    results, misses = [], []
    for _ in range(_MOST_ROUNDS):
        results.append(np.hstack(advance(state[:, :split], state[:, split:])))
        misses.append((results[-1] - state).ravel())
        if np.abs(misses[-1]).max() <= _CONVERGED * np.abs(misses[0]).max():
            return results[-1][:, :split], results[-1][:, split:], True
        if not np.abs(misses[-1]).max() < _DIVERGED * np.abs(misses[0]).max():
            break
        weights = np.linalg.lstsq(
            np.diff(misses[-_REMEMBERED:], axis=0).T, misses[-1], rcond=1e-10
        )[0]
        state = results[-1] - np.tensordot(weights, np.diff(results[-_REMEMBERED:], axis=0), 1)
    return results[0][:, :split], results[0][:, split:], False
