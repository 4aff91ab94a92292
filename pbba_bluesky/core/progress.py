"""The decisions between passes: whether to go on, where to steer, and how much to average."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pbba_bluesky.arrays import Array, rms

from .candidates import MAX_AVERAGES
from .centres import RESPONDS, Pass
from .estimator import Estimator

_SILENT_PASSES = 4  # from here on, a magnet is given up once the evidence is against it
_NUDGED_AT_ONCE = 0.15
_LAST_STEP = 8  # about the most by which one pass reduces the error


@dataclass(frozen=True)
class Progress:
    """Where one stage stands after its latest pass."""

    estimator: Estimator
    stage: list[int]
    fixed_averages: int | None = None

    @property
    def members(self) -> Array:
        """The magnets for which this stage must still give an offset."""
        design = self.estimator.design
        return np.isin(design.group_of, self.stage) & self.estimator.registrable

    @property
    def passes(self) -> list[Pass]:
        members = self.members
        return [p for p in self.estimator.passes if np.isfinite(p.centre[:, members]).any()]

    @property
    def converged(self) -> bool:
        """Whether what is left is noise, and the noise is as low as was asked or can be had."""
        centres, precision = self.estimator.centres, self.estimator.design.precision
        dead = (centres.evidence < -(RESPONDS**2)) & (len(self.passes) >= _SILENT_PASSES)
        members = self.members & ~dead
        if not members.any():
            return True
        if not centres.settled(precision)[:, members].all():
            return False
        noise, unconverged = rms(centres.noise[:, members]), rms(centres.unconverged[:, members])
        if (unconverged > max(1.5 * noise.max(), precision / 4)).any():
            return False
        exhausted = sum(np.nanmax(p.count) >= MAX_AVERAGES for p in self.passes) >= 2
        precise = rms(centres.error[:, members]).max() <= 1.15 * precision
        return bool(precise or exhausted or self.fixed_averages)

    @property
    def growth(self) -> int:
        """For how many passes in a row the residual has grown, well clear of the noise."""
        sizes = [
            (rms(p.residual[:, self.members], None), rms(p.noise[:, self.members], None))
            for p in self.passes
        ]
        count = 0
        for (before, _), (after, noise) in pairwise(sizes):
            count = count + 1 if after > max(1.2 * before, 10 * noise) else 0
        return count

    @property
    def averages(self) -> int:
        """Readings per point for the next pass: few while far off, then enough to finish."""
        if self.fixed_averages:
            return self.fixed_averages
        estimator, members = self.estimator, self.members
        if not self.passes:
            return 1
        now = rms(estimator.centres.error[:, members])
        single = rms(self._single_reading_noise[:, members])
        wanted = estimator.design.precision
        if now.max() > _LAST_STEP * wanted:  # the next pass will hardly be the last
            needed = (single / np.maximum(now / _LAST_STEP, 2 * wanted)) ** 2
        else:
            needed = (single / wanted) ** 2 * np.clip(1.4 - (wanted / now) ** 2, 0.3, 1.2)
        return int(np.clip(math.ceil(np.nan_to_num(needed).max()), 1, MAX_AVERAGES))

    @property
    def tolerance(self) -> Array:
        """How near the targets to steer: no nearer than they are known, or than matters."""
        error = rms(self.estimator.centres.error[:, self.members])
        return np.fmax(error / 2, 4 * self.estimator.design.precision)

    @property
    def targets(self) -> Array:
        """Where to steer the beam in each magnet; NaN where that is not known.

        A dead magnet and a centred beam look alike. So the beam is put a little off the centre
        of a magnet that has not yet shown any effect.
        """
        centres = self.estimator.centres
        if not self.passes:
            return centres.value
        noise = self._single_reading_noise / math.sqrt(self.averages)
        expected = np.hypot(noise, centres.model_error * centres.error)
        nudge = RESPONDS * expected + 4 * np.hypot(
            expected, np.minimum(centres.error, 3 * expected)
        )
        clearer = nudge == nudge.min(axis=0)  # one plane is enough
        silent = self.members & ~centres.responded
        if len(self.passes) > 1:
            # Many nudges at once drown each other in stray kicks: take turns, and push harder.
            waiting = np.flatnonzero(silent)
            turns = math.ceil(len(waiting) / max(_NUDGED_AT_ONCE * self.members.sum(), 3))
            silent = np.isin(np.arange(len(silent)), waiting[:: max(turns, 1)])
            nudge *= 2.0 if len(self.passes) > 2 else 1.0
        most = 1e-4 * self.estimator.machine.limits.max_orbit_change_mm
        return centres.value + np.where(silent & clearer, np.minimum(nudge, most), 0)

    @property
    def _single_reading_noise(self) -> Array:
        last = self.passes[-1]
        model = self.estimator.centres.model_error * last.exposure
        # A misfit tells of more noise than was measured only once the model's error is small.
        excess = np.maximum(1, last.misfit / np.hypot(last.noise, model))
        return last.single * np.where(model > last.noise, 1, excess)
