"""Dispersion-free steering: the shift of all quadrupoles together, and the trajectory to choose."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, apply, rms
from pbba_bluesky.optics.response import ios_response
from pbba_bluesky.planning.design import in_microns

from .fit import Fit
from .passes import distances
from .shifts import induced_shifts, shifts_of_pass

_LEAST_SHIFT_ERROR = 0.5e-6  # m: magnets do not repeat better, however long the BPMs are read
_KICK = 1e-3  # rad: as unwelcome as one error bar of a shift or a reading


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What steering has done. Readings and shifts are planes by BPMs, and NaN at failed ones.

    Attributes
    ----------
    before, after
        The BPMs' readings at the first and at the last measurement.
    shifts
        Those of each measurement, at the planned modulation, with their noise.
    kicks
        The change of each corrector's setting, in rad.
    """

    before: Array
    after: Array
    shifts: Array
    kicks: Array

    @classmethod
    def of(cls, fit: Fit) -> "Trajectory | None":
        """None if no shift was measured in full."""
        sides, good = len(fit.design.sides), fit.log.good_channels
        passes = [n for n, own in fit.log.passes.items() if len(own) >= sides]
        if not (passes and fit.fitted and good.any()):
            return None
        last = shifts_of_pass(fit.log, passes[-1])[-1].baseline
        before, after = (np.where(good, p.orbit, np.nan) for p in (fit.log.points[0], last))
        return cls(
            before, after, np.array([induced_shifts(fit.log, n)[:, 0] for n in passes]), last.kicks
        )

    @property
    def rms_shifts(self) -> Array:
        """Measurements by planes."""
        return rms(self.shifts)

    def __str__(self) -> str:
        first, last = (in_microns(self.rms_shifts[number]) for number in (0, -1))
        return f"the rms shift went from {first} to {last}"


def best_change(fit: Fit, usable: Array, bpm_error: float) -> tuple[Array, Array]:
    """Return the real kicks to add, and the rms shift to expect without and with them.

    It minimises |shift|² / σ² + |readings|² / `bpm_error`², as Raubenheimer and Ruth do. The shift
    is that of the fitted centres, and σ is the noise of measuring it.
    """
    steering, good, baseline = (
        fit.model.steering,
        fit.log.good_channels,
        fit.log.baseline,
    )
    distance, response = (
        distances(fit)[max(fit.log.passes)],
        _response(fit) * good[..., None],
    )
    shift, by_kick = (
        apply(response, np.nan_to_num(distance)),
        response @ steering.at_magnets,
    )
    white = np.median(fit.by_channel(lambda part: part.noise.white)[good])
    noise = max(np.sqrt(2 * white / fit.log.points[-1].count), _LEAST_SHIFT_ERROR)
    readings = np.where(good, baseline.orbit / fit.value_of("bpm_gain"), 0)
    kicks = np.zeros(usable.shape)
    for plane, own in enumerate(usable):
        rows = [by_kick[plane] / noise, steering.at_bpms[plane] * good[plane, :, None] / bpm_error]
        rows.append(np.eye(len(own)) / _KICK)
        errors = [shift[plane] / noise, readings[plane] / bpm_error, baseline.kicks[plane] / _KICK]
        kicks[plane, own] = -np.linalg.lstsq(np.vstack(rows)[:, own], np.concatenate(errors))[0]
    sizes = rms(np.where(good, [shift, shift + apply(by_kick, kicks)], np.nan))
    return kicks, np.hypot(sizes, noise)


def _response(fit: Fit) -> Array:
    """The shift per distance from each centre, for the magnets that are still modulated."""
    design = fit.design
    response = ios_response(fit.machine, design.shares(0), design.sides)
    return np.asarray(response * ~fit.log.magnets_out)
