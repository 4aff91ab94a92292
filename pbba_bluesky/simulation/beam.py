"""The beam in one imperfect machine, as a function of magnet strengths and kick settings."""

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.core.optics import optics_of
from pbba_bluesky.core.response import corrector_response
from pbba_bluesky.machines.description import Machine

from .errors import Imperfections
from .models import MODELS, LinearModel, Model

APERTURE = 0.015


class SimulatedBeam:
    def __init__(self, machine: Machine, imperfections: Imperfections, model: str) -> None:
        self.machine, self.imperfections = machine, imperfections
        self._model: Model = MODELS[model](machine, imperfections)
        lattice = machine.lattice
        self._design = np.array([lattice.column(name) for name in ("k1", "k2", "k3")])
        self._magnets = (
            np.array([machine.order(name) - 1 for name in machine.magnets], int),
            lattice.sites(machine.magnets),
        )
        self._correctors = [lattice.sites(names) for names in machine.correctors]
        self._bpms = lattice.sites(machine.bpms)

    @property
    def tune_error(self) -> Array:
        """How far the tunes of the latest orbit are from the design's."""
        difference = self._model.tunes - optics_of(self.machine).tunes
        return (difference + 0.5) % 1 - 0.5 if self.machine.is_ring else np.zeros(2)

    def orbit(self, strengths: Array, kicks: Array) -> Array | None:
        """The mean orbit in every element, or None if the beam is lost."""
        orbit = self._model.orbit(*self._fields(strengths, kicks))
        return None if orbit is None or np.abs(orbit).max() > APERTURE else orbit

    def readings(self, orbit: Array) -> Array:
        """What the BPMs read, without noise and before their offset settings."""
        errors = self.imperfections
        return errors.bpm_gains * (orbit[:, self._bpms] - errors.bpm_offsets)

    def corrected_kicks(self) -> Array | None:
        """Kick settings that bring the BPMs to zero, as an operator would leave them."""
        errors = self.imperfections
        response = corrector_response(self.machine, self.machine.bpms)
        left, values, right = np.linalg.svd(response, full_matrices=False)
        # Leave out modes that take more than 1 mrad for 100 µm.
        strong = np.where(values > 0.1, 1 / np.maximum(values, 0.1), 0)
        inverse = right.transpose(0, 2, 1) * strong[:, None] @ left.transpose(0, 2, 1)
        inverse /= np.where(errors.corrector_gains == 0, np.inf, errors.corrector_gains)[..., None]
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

    def _fields(self, strengths: Array, kicks: Array) -> tuple[Array, Array]:
        fields = self._design.copy()
        fields[self._magnets] = strengths
        spread = np.zeros((2, fields.shape[1]))
        for plane, sites in enumerate(self._correctors):
            actual = kicks[plane] * self.imperfections.corrector_gains[plane]
            np.add.at(spread[plane], sites, actual[: len(sites)])
        return fields * self.imperfections.gradients, spread
