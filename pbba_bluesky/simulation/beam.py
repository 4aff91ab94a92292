"""The beam in one imperfect machine, as a function of magnet strengths and kick settings."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import FIELDS
from pbba_bluesky.optics.energy import with_undulators_at
from pbba_bluesky.optics.linear import FOCUS, Optics, UnstableOptics, compute_optics, optics_of
from pbba_bluesky.optics.maps import gradients_of, kicks_of
from pbba_bluesky.optics.movers import shifts_per_kick
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.parallel import side_by_side

from .errors import Imperfections
from .models import MODELS, LinearModel, Model

APERTURE = 0.015


class SimulatedBeam:
    def __init__(self, machine: Machine, imperfections: Imperfections, model: str) -> None:
        self.machine, self.imperfections = machine, imperfections
        self._model: Model = MODELS[model](machine, imperfections)
        self._model_name, self.energy_ratio = model, 1.0
        lattice = self._lattice = machine.lattice
        self._design = np.array([lattice.column(name) for name in FIELDS.values()])
        self._magnets = (
            np.array([list(FIELDS).index(kind) for kind in machine.kinds.values()], int),
            lattice.sites(machine.magnets),
        )
        self._correctors = [lattice.sites(names) for names in machine.knobs]
        self._bpms = lattice.sites(machine.bpms)
        # What no supply drives, as of an undulator: kicks and k1, for every element.
        self.stray_kicks, self.stray_gradients = np.zeros((2, len(lattice))), np.zeros(len(lattice))
        # A supply drives all of its magnet's upright field, the bend included.
        rows, sites = self._magnets
        design = self._design[rows, sites]
        upright = (design != 0) & (rows != list(FIELDS).index("skew_quadrupole"))
        bends = (lattice.column("angle") * np.exp(1j * lattice.column("tilt")))[sites]
        self._bend_per_strength = bends * upright / np.where(upright, design, 1)

    @property
    def tune_error(self) -> Array:
        """How far the tunes of the latest orbit are from the design's."""
        difference = self._model.tunes - optics_of(self.machine).tunes
        return (difference + 0.5) % 1 - 0.5 if self.machine.is_ring else np.zeros(2)

    @property
    def energy(self) -> float:
        """The relative change of energy on the latest orbit."""
        return self._model.energy

    def set_energy_ratio(self, ratio: float) -> None:
        """Give a line's beam the design's energy over this ratio. The fields stay as they are."""
        self.energy_ratio = ratio
        if (lattice := with_undulators_at(self.machine.lattice, ratio)) is not self._lattice:
            scaled, self._lattice = replace(self.machine, lattice=lattice), lattice
            self._model = MODELS[self._model_name](scaled, self.imperfections)

    def orbit(self, strengths: Array, kicks: Array) -> Array | None:
        """The mean orbit in every element, or None if the beam is lost.

        In an element on a mover, it is taken from where the mover has put that element.
        """
        orbit = self._orbit_in_elements(strengths, kicks)
        return orbit if orbit is not None and np.abs(orbit).max() <= APERTURE else None

    def trajectory(self, strengths: Array, kicks: Array) -> Array:
        """The same for a line, with NaN from where the beam is lost."""
        orbit = self._orbit_in_elements(strengths, kicks)
        orbit = np.full(self.imperfections.shifts.shape, np.nan) if orbit is None else orbit
        return np.where(np.cumsum(~(np.abs(orbit) <= APERTURE).all(axis=0)) > 0, np.nan, orbit)

    def mover_shifts(self, kicks: Array) -> Array:
        """Return how far the movers have really shifted every element, at these settings."""
        if not self.machine.is_mover.any():
            return np.zeros(self.imperfections.shifts.shape)
        return apply(shifts_per_kick(self.machine), kicks * self.imperfections.corrector_gains)

    def first_turn(self, model: str, kicks: Array) -> "SimulatedBeam":
        """The same ring as a line, injected onto the closed orbit of these kicks."""
        machine = replace(self.machine, geometry="line")
        line, fields = (
            SimulatedBeam(machine, self.imperfections, model),
            self._fields(machine.strengths, kicks),
        )
        line.stray_kicks, line.stray_gradients = self.stray_kicks, self.stray_gradients
        both = [
            LinearModel(own, self.imperfections).orbit(*fields) for own in (self.machine, machine)
        ]
        if both[0] is not None and both[1] is not None:
            rows = optics_of(machine).rows[:, : len(machine.lattice)].reshape(-1, 4)
            line._model.launch = np.linalg.lstsq(rows, np.ravel(both[0] - both[1]), rcond=None)[0]
        return line

    def readings(self, orbit: Array) -> Array:
        """What the BPMs read, without noise and before their offset settings."""
        errors = self.imperfections
        turned = [1, 1j] @ (orbit[:, self._bpms] - errors.bpm_offsets)
        turned *= np.exp(-1j * errors.bpm_rolls)
        if radius := errors.bpm_radius:
            zero = [1, 1j] @ errors.chamber_offsets
            turned = _from_buttons(turned + zero, radius) - _from_buttons(zero, radius)
        return errors.bpm_gains * np.array([turned.real, turned.imag])

    def optics_around(self, strengths: Array, orbit: Array) -> Optics:
        """The linear optics that small motions about an orbit see."""
        lattice, errors = self._lattice, self.imperfections
        k1, k2, _, k1s = self._fields(strengths, 0 * errors.corrector_gains)[0]
        turn, off_centre = np.exp(-1j * lattice.column("tilt")), [1, 1j] @ (orbit - errors.shifts)
        feed_down = k2 * turn**3 * off_centre * (not isinstance(self._model, LinearModel))
        try:
            return compute_optics(
                lattice, self.machine.is_ring, gradients_of(lattice, k1, k1s) + feed_down
            )
        except UnstableOptics:
            return optics_of(self.machine)

    def retune(self, error: Array) -> None:
        """Take out a tune error, with all focusing and all defocusing quadrupoles as two knobs."""
        lattice, sites = self.machine.lattice, self._magnets[1][self._magnets[0] == 0]
        gradients = (lattice.column("k1") * lattice.column("length"))[sites]
        knobs = np.array([gradients > 0, gradients < 0], float).T
        rates = FOCUS * optics_of(self.machine).beta[:, sites] * gradients @ knobs / (4 * np.pi)
        self.imperfections.gradients[sites] -= knobs @ np.linalg.pinv(rates) @ error

    def corrected_kicks(self) -> Array | None:
        """Kick settings that bring the BPMs to zero, as an operator would leave them."""
        errors = self.imperfections
        response, inverse = _response_and_inverse(self.machine)
        gains = np.where(errors.corrector_gains == 0, np.inf, errors.corrector_gains)
        inverse = inverse / gains[..., None]
        kicks = np.zeros_like(errors.corrector_gains)
        # The uncorrected orbit may not even close, so linear optics threads the beam first.
        for model, share in ((LinearModel(self.machine, errors), 1.0), (self._model, 0.7)):
            previous = np.inf
            for _ in range(30):
                orbit = model.orbit(*self._fields(self.machine.strengths, kicks))
                if orbit is None:
                    return None
                step = apply(inverse, errors.bpm_offsets - orbit[:, self._bpms])
                if not 2e-8 < (size := np.abs(apply(response, step)).max()) < 2 * previous:
                    break
                kicks, previous = kicks + share * step, size
        return kicks if self.orbit(self.machine.strengths, kicks) is not None else None

    def _orbit_in_elements(self, strengths: Array, kicks: Array) -> Array | None:
        orbit = self._model.orbit(*self._fields(strengths, kicks))
        return None if orbit is None else orbit - self.mover_shifts(kicks)

    def _fields(self, strengths: Array, kicks: Array) -> tuple[Array, Array]:
        fields = self._design.copy()
        fields[self._magnets] = strengths
        spread = self.stray_kicks.copy()
        for plane, sites in enumerate(self._correctors):
            actual = kicks[plane] * self.imperfections.corrector_gains[plane]
            actual *= ~self.machine.is_mover[plane]
            np.add.at(spread[plane], sites, actual[: len(sites)])
        bent = self._bend_per_strength * (strengths - self._design[self._magnets])
        for own, kick in zip(spread, (bent.real, bent.imag)):
            np.subtract.at(own, self._magnets[1], kick)
        change = (fields[0] - self._design[0]) * self.machine.lattice.column("length")
        spread += FOCUS * change * self.imperfections.centre_motions
        fields *= self.imperfections.gradients
        fields[0] += self.stray_gradients
        if self.machine.is_mover.any():
            lattice = self.machine.lattice
            gradients = gradients_of(lattice, fields[0], fields[3]) * lattice.column("length")
            spread += kicks_of(-gradients * ([1, 1j] @ self.mover_shifts(kicks)))
        return fields * self.energy_ratio, spread * self.energy_ratio


def _from_buttons(position: Array, radius: float) -> Array:
    """Return x + iy by difference over sum, from four small buttons at 45° in a round pipe."""
    buttons = radius * np.exp(1j * np.pi * (np.arange(4)[:, None] / 2 + 0.25))
    signals = 1 / np.square(np.abs(buttons - position))  # the wall current, but for a common factor
    return np.asarray((signals * buttons).sum(axis=0) / signals.sum(axis=0))


@lru_cache(maxsize=1)
def _response_and_inverse(machine: Machine) -> tuple[Array, Array]:
    """Return the BPMs' response to the correctors, and the inverse that an operator would use."""
    response = corrector_response(machine, machine.bpms) * machine.reads[..., None]
    response *= ~machine.is_mover[:, None]  # nobody moves magnets onto BPMs that are not aligned

    def inverse(matrix: Array) -> Array:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        # Leave out modes that take more than 1 mrad for 100 µm.
        strong = np.where(values > 0.1, 1 / np.maximum(values, 0.1), 0)
        return np.asarray(right.T * strong @ left.T)

    return response, np.array(side_by_side(inverse, response))
