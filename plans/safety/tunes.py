"""The tune shift of the real machine, as far as the fit and the measured orbit tell it."""

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.optics.linear import FOCUS, Optics, UnstableOptics, compute_optics, optics_of
from pbba_bluesky.optics.maps import gradients_of
from pbba_bluesky.planning.modulation import BETA_ERROR


class TuneModel:
    """The optics with the fitted gradient errors, on the orbit of the latest baseline.

    Steering moves the tunes through the orbit in the sextupoles, and through the energy change and
    the natural chromaticity. The optics are computed anew for each case, so that beta beat and
    coupling count too.

    Parameters
    ----------
    gains
        Each corrector's real kick per kick that is set.
    others
        The change of gradient that other people have made, for every element.
    since
        The real kicks that have been added since that baseline.
    measured_tunes
        At the start of the run; NaN if they are not measured.
    """

    def __init__(
        self, fit: Fit, gains: Array, others: Array, since: Array, measured_tunes: Array
    ) -> None:
        self._model, self._machine = fit.model, fit.machine
        self._design, self._others = optics_of(self._machine), others
        self._centres = fit.values[self._model.parts["centre"]].view(complex)
        self._errors = fit.values[self._model.parts["gradient"]].view(complex)
        self._positions = fit.beam(fit.log.baseline)
        self._kicks = fit.log.baseline.kicks * gains
        self._at_start = self._focusing(0 * self._positions, 0.0, 0.0)
        # A fit that a fault has misled may hold gradients that no ring could have.
        if (start := self._optics(self._at_start + self._errors)) is None:
            self._errors, start = 0 * self._errors, self._design
        self._start = start
        # How far each tune may fall, and rise. A spectrum does not tell the side of a resonance.
        gaps = np.minimum(self._design.resonance_gaps, start.resonance_gaps)
        gaps = np.fmin(gaps, np.abs((measured_tunes + 0.25) % 0.5 - 0.25))
        self.room = np.minimum(self._machine.limits.max_tune_shift, gaps / 2)
        self._bias = np.zeros(2)
        modelled, measured = self.shift()[0], np.array(fit.log.baseline.tune_shift)
        # A tune measurement may be stale, so it counts only where it shows more than the model.
        self._bias = np.where(np.abs(measured) > np.abs(modelled), measured - modelled, 0)
        if since.any():
            self._positions, self._kicks = self._after(since)

    def shift(
        self, kicks: Array | None = None, dk_over_k: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Return the tune shift from the start, and its doubt, after further real kicks.

        The shift is infinite if the optics would be unstable.
        """
        if not self._machine.is_ring:
            return np.zeros(2), np.zeros(2)
        model = self._model
        positions, total = (self._positions, self._kicks) if kicks is None else self._after(kicks)
        energy = float(self._design.energy_per_kick[0, model.correctors[0]] @ total[0])
        change = self._focusing(positions, energy, dk_over_k) - self._at_start
        optics = self._optics(self._at_start + self._errors + change, self._others)
        each = self._start.beta[:, model.sites] * change.real / (4 * np.pi)
        doubt = BETA_ERROR * np.linalg.norm(each, axis=1)
        if optics is None:
            return np.full(2, np.inf), doubt
        return optics.tunes - self._start.tunes + self._bias, doubt

    def by_member(self, dk_over_k: Array) -> Array:
        """Return the first-order tune shift of each member's modulation alone: (2, N)."""
        own = self._model.magnets.modulated
        change = self._focusing(self._positions, 0.0, dk_over_k) - self._focusing(
            self._positions, 0.0, 0.0
        )
        beta = self._start.beta[:, self._model.sites[own]]
        return np.asarray(self._machine.is_ring * FOCUS * beta * change[own].real / (4 * np.pi))

    def load(self, shift: Array, margin: Array) -> float:
        """Return the largest part of the room that a shift uses, with a margin on either side."""
        return float(np.max([margin - shift, margin + shift] / self.room))

    def _after(self, kicks: Array) -> tuple[Array, Array]:
        """The positions in the model's sites, and the total kicks, once these are added."""
        spread = np.zeros(self._design.floquet.shape)
        np.add.at(spread, (np.arange(2)[:, None], self._model.correctors), kicks)
        moved = [1, 1j] @ self._design.orbit(spread)[:, self._model.sites]
        return self._positions + moved, self._kicks + kicks

    def _focusing(self, positions: Array, energy: float, dk_over_k: Array | float) -> Array:
        """The integrated gradient that each site of the model adds to the design's."""
        magnets = self._model.magnets
        return magnets.fields(positions, -energy * magnets.k1, self._centres, dk_over_k, 1.0)[1]

    def _optics(self, focusing: Array, others: Array | float = 0.0) -> Optics | None:
        lattice, sites = self._machine.lattice, self._model.sites
        gradients, lengths = gradients_of(lattice) + others, lattice.column("length")[sites]
        gradients[sites] += focusing / np.where(lengths > 0, lengths, np.inf)
        try:
            return compute_optics(lattice, self._machine.is_ring, gradients)
        except UnstableOptics:
            return None
