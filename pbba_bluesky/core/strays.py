"""A second, better fit of a pass, which allows for the errors of the real optics.

A magnet whose gradient is not the model's kicks a shifted beam again: a stray kick that the plain
fit takes for an offset. Sextupoles off their centres do so most; on an orbit 0.4 mm off they
make a fifth of the result. These unknown gradients, and the BPMs' gains, are the same for all
groups of a pass. Treating them as correlated noise (generalised least squares) lets each group's
spare BPMs correct the others, and tells how much of the model's error reaches each magnet.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from pbba_bluesky.arrays import Array, apply, rms
from pbba_bluesky.machines.description import Machine

from .design import Design
from .fitting import BPM_GAIN_ERROR, WIDEST_OFFSET, Fit
from .optics import FOCUS
from .points import Shift
from .response import ShiftModel, corrector_response

MOST_BPMS = 500  # the work grows with the cube; larger machines take another pass instead
_MOST_READINGS = 1500  # of one plane, in one joint fit
_GRADIENT_ERROR, _ROLL, _SEXTUPOLE_OFFSET = 1.5e-3, 0.3e-3, 150e-6


class StrayFit:
    def __init__(self, machine: Machine, design: Design, model: ShiftModel) -> None:
        lattice = machine.lattice
        names = [element.name for element in lattice.elements if element.k1 or element.k2]
        self._sites, self._bpms = lattice.sites(names), lattice.sites(machine.bpms)
        k1, k2 = (lattice.column(name) * lattice.column("length") for name in ("k1", "k2"))
        self._k1, self._k2 = k1[self._sites], k2[self._sites]
        self._model = model
        # Where the beam is in all quadrupoles tells roughly where it is in the sextupoles.
        self._interpolation = None
        if design.on_all_centres:
            inverse = np.linalg.pinv(corrector_response(machine, design.magnets), 1e-4)
            self._interpolation = corrector_response(machine, names) @ inverse

    def refit(self, shifts: Sequence[Shift], fits: Sequence[Fit], response: Array) -> list[Fit]:
        """Improve on the plain `fits` of one pass's shifts, keeping their choice of BPMs."""
        distance = np.zeros((2, len(shifts[0].moved)))
        for shift, fit in zip(shifts, fits):
            distance[:, shift.moved] = fit.value
        spread = float(rms(np.hstack([fit.value for fit in fits]), None))
        at_once = max(1, _MOST_READINGS // len(self._bpms))
        result = []
        for first in range(0, len(shifts), at_once):
            some = slice(first, first + at_once)
            strays = [self._strays(shift, distance, spread) for shift in shifts[some]]
            result += _joint_fit(shifts[some], fits[some], response, np.hstack(strays))
        return result

    def _strays(self, shift: Shift, distance: Array, spread: float) -> Array:
        """What one standard deviation of each unknown adds to the shift: (2, M, unknowns)."""
        known = self._interpolation is not None
        offset = np.hypot(_SEXTUPOLE_OFFSET, spread * (0.3 if known else 1))
        upright = np.hypot(_GRADIENT_ERROR * self._k1, offset * self._k2)
        skew = np.hypot(2 * _ROLL * self._k1, offset * self._k2)
        size = abs(shift.label.side)
        total = np.zeros((2, len(self._bpms), 2 * len(self._sites) + 1))
        for side, optics, orbit in self._model.sides(shift, distance):
            moved = orbit[:, self._sites]
            seen = optics.response(self._bpms, self._sites) * side / size
            total[..., :-1] += np.dstack(
                [seen * (upright * moved)[:, None], seen * (skew * moved[::-1])[:, None]]
            )
            if self._interpolation is not None:
                # One more unknown scales the expected feed-down, which the machine may not have.
                z, dz = (v[0] + 1j * v[1] for v in (apply(self._interpolation, distance), moved))
                field = self._k2 * dz * (z + dz / 2)
                total[..., -1] += apply(seen, -FOCUS * np.array([field.real, field.imag]))
        gains = BPM_GAIN_ERROR * np.nan_to_num(shift.value)[..., None] * np.eye(len(self._bpms))
        return np.dstack([total, gains])


def _joint_fit(
    shifts: Sequence[Shift], fits: Sequence[Fit], response: Array, strays: Array
) -> list[Fit]:
    planes = []
    for plane in range(2):
        used = np.concatenate([fit.used[plane] for fit in fits])
        noise = np.concatenate([shift.variance[plane] for shift in shifts])[used]
        value = np.concatenate([shift.value[plane] for shift in shifts])[used]
        design = scipy.linalg.block_diag(*(response[plane][:, s.moved] for s in shifts))[used]
        stray = strays[plane][used]
        covariance = stray @ stray.T
        covariance += np.diag(noise + 1e-12 * covariance.diagonal())
        weighted = scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), np.c_[design, value])
        normal = design.T @ weighted[:, :-1]
        inverse = np.linalg.inv(normal + np.diag(WIDEST_OFFSET**-2 + 1e-13 * normal.diagonal()))
        projector = inverse @ weighted[:, :-1].T
        solution = projector @ value
        misfit = (value - design @ solution) @ (weighted[:, -1] - weighted[:, :-1] @ solution)
        freedom = len(value) - len(solution)
        model = np.square(projector @ stray).sum(axis=1)
        total = np.abs(inverse.diagonal())
        from_noise = np.maximum(total - model, projector**2 @ noise)
        planes.append(
            (solution, from_noise, total * (misfit / freedom if freedom > 0 else 1), model)
        )
    ends = np.cumsum([shift.moved.sum() for shift in shifts])[:-1]
    return [
        replace(
            fit, value=part[:, 0], variance=part[:, 1], misfit=np.abs(part[:, 2]), stray=part[:, 3]
        )
        for fit, part in zip(fits, np.split(np.array(planes), ends, axis=-1))
    ]
