"""BPM and corrector gains from an orbit response matrix."""

from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from pbba_bluesky.arrays import PLANES, Array, padded, rms
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import corrector_response

from .fit import Fit

_WORST_RESIDUAL = 0.25
_WORST_DEVICE_RESIDUAL = 0.5  # of a BPM's or corrector's own response
_DEAD = 0.1
_SMALLEST_KICK = 3e-7  # rad per hardware unit, unless a channel table says so
_ROUNDS = 100  # of fitting the correctors' gains and the BPMs' in turn
_USUAL_GAINS = (0.2, 5.0)  # a median gain beyond these points to a wrong unit


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    bpm_gains, corrector_gains
        For each plane, a dictionary of the gains by name.
    residual
        For each plane, the rms that the fit leaves, over the rms of the response.
    unexplained
        For each plane, the devices whose response the model does not explain with any gain. They
        may be dead, swapped or misplaced. Their gains are not used.
    reversed
        The names of the devices whose sign is opposite to the model's.
    """

    bpm_gains: tuple[dict[str, float], ...]
    corrector_gains: tuple[dict[str, float], ...]
    residual: tuple[float, ...]
    unexplained: tuple[tuple[str, ...], ...] = ((), ())

    @property
    def reversed(self) -> list[str]:
        """The correctors and BPMs whose sign is opposite to the model's."""
        planes = (*_trusted(self, self.corrector_gains), *_trusted(self, self.bpm_gains))
        return [name for gains in planes for name, gain in gains.items() if gain < -_DEAD]

    def __repr__(self) -> str:
        lines = []
        for plane, bpms, correctors, residual in zip(
            PLANES, self.bpm_gains, self.corrector_gains, self.residual
        ):
            bpm, kick = np.abs(list(bpms.values())), np.abs(list(correctors.values()))
            lines.append(
                f"{plane}: residual {residual:.2%}; BPM gains {bpm.min():.2f} to {bpm.max():.2f}; "
                f"corrector gains {kick.min():.2f} to {kick.max():.2f}"
            )
        if not _fits_lattice(self):
            return "\n".join([*lines, "That is too far from the lattice to tell gains or signs."])
        for plane, names in zip(PLANES, self.unexplained):
            if names:
                lines.append(f"No gain explains these in {plane}: {', '.join(names)}")
        return "\n".join([*lines, f"Reversed: {', '.join(self.reversed) or 'none'}"])


def _fits_lattice(calibration: Calibration) -> bool:
    return all(residual <= _WORST_RESIDUAL for residual in calibration.residual)


def _trusted(
    calibration: Calibration, gains: tuple[dict[str, float], ...]
) -> list[dict[str, float]]:
    """Return each plane's gains without those of the unexplained devices."""
    return [
        {name: gain for name, gain in by_name.items() if name not in unexplained}
        for by_name, unexplained in zip(gains, calibration.unexplained)
    ]


def fit_gains(machine: Machine, measured: Array) -> Calibration:
    """Alternating least squares of measured ≈ BPM gain × model × corrector gain, per plane."""
    model = corrector_response(machine, machine.bpms)
    bpm_gains, corrector_gains, residuals, unexplained = [], [], [], []
    for plane, (first_knob, *_) in enumerate(machine.knob_channels):
        known = np.isfinite(measured[plane, :, plane])
        data, design = np.where(known, measured[plane, :, plane], 0), model[plane] * known
        rows, columns = design.any(axis=1), design.any(axis=0)
        if not data.any() or min(rows.sum(), columns.sum()) < 2:
            raise InputError(f"The orbit response has too few values in {PLANES[plane]}. Add more.")
        bpms = np.ones(len(design))
        for _ in range(_ROUNDS):
            correctors = _projection(data.T, design.T * bpms)
            bpms = _projection(data, design * correctors)
        misfit = data - np.outer(bpms, correctors) * design
        residuals.append(float(rms(misfit, None) / rms(data, None)))
        # In a line, a BPM before a corrector reads only noise, which says nothing of either.
        signal, misfit = np.where(design != 0, [data, misfit], 0)
        unexplained.append(
            _unexplained(machine.bpms, signal, misfit)
            + _unexplained(machine.correctors[plane], signal.T, misfit.T)
        )
        middle = np.median(bpms[rows])
        bpms, correctors = bpms / middle, correctors * middle
        if not (first_knob.where or machine.is_mover[plane, 0]):
            usual = abs(np.median(correctors[columns]))
            correctors /= usual
            kick = usual * first_knob.scale
            if kick < _SMALLEST_KICK:
                raise InputError(
                    f"By the orbit response, a corrector kicks by {kick:.2g} rad per hardware "
                    "unit. Is it in metres? It must be in mm; if it is, give the correctors' "
                    "scales in a channel table."
                )
        bpm_gains.append({n: float(g) for n, g, k in zip(machine.bpms, bpms, rows) if k})
        names = machine.correctors[plane]
        corrector_gains.append({n: float(g) for n, g, k in zip(names, correctors, columns) if k})
    return Calibration(
        tuple(bpm_gains), tuple(corrector_gains), tuple(residuals), tuple(unexplained)
    )


def _unexplained(names: tuple[str, ...], data: Array, misfit: Array) -> tuple[str, ...]:
    """Return the names of the rows of which the fit leaves too much."""
    is_unexplained = rms(misfit) > _WORST_DEVICE_RESIDUAL * rms(data)
    return tuple(compress(names, is_unexplained))


def check_calibration(calibration: Calibration) -> None:
    """Raise an `InputError` if the fit explains little of the response, or its unit is wrong."""
    if not _fits_lattice(calibration):
        raise InputError(
            f"The orbit response misses the lattice by {max(calibration.residual):.0%}, so its "
            "gains mean little. Check that it is of these optics, and that its BPMs and correctors "
            "are the right ones; or use a measured IOS response."
        )
    for gains in calibration.corrector_gains:
        middle = float(np.median(np.abs(list(gains.values()))))
        if not _USUAL_GAINS[0] < middle < _USUAL_GAINS[1]:
            unit = {-3: " Is it in metres?", 3: " Is it in µm?"}.get(
                round(np.log10(middle + 1e-300)), ""
            )
            raise InputError(
                f"The orbit response is {middle:.3g} times what the correctors' scales give "
                f"({listing(gains, 2)}).{unit} It must be in mm per hardware unit; "
                "check it and `scale`."
            )


def known_gains(machine: Machine, calibration: Calibration) -> dict[str, Array]:
    """As priors for a run's fit. Dead devices are left for the run to find."""
    check_calibration(calibration)

    def gains_of(found: tuple[dict[str, float], ...], names: tuple[tuple[str, ...], ...]) -> Array:
        planes = zip(_trusted(calibration, found), names)
        values = padded([[gains.get(name, 1.0) for name in n] for gains, n in planes], 1.0)
        return np.where(np.abs(values) < _DEAD, 1.0, values)

    return {
        "corrector_gain": gains_of(calibration.corrector_gains, machine.knobs),
        "bpm_gain": gains_of(calibration.bpm_gains, (machine.bpms,) * 2),
    }


def measured_orbit_response(fit: Fit) -> Array:
    """Orbit (plane, BPM) per kick setting (plane, corrector); NaN where it was not measured."""
    points = [point for point in fit.log.points if point.label.purpose == "knob"]
    result = np.full((*fit.log.good_channels.shape, *fit.log.points[0].kicks.shape), np.nan)
    for plus, minus in pairwise(points):
        moved = plus.kicks != minus.kicks  # a corrector that has failed keeps its last kick
        opposite = np.allclose(plus.kicks[moved], -minus.kicks[moved], rtol=1e-6, atol=0)
        if moved.sum() == 1 and opposite and plus.epoch == minus.epoch:
            plane, corrector = np.argwhere(moved)[0]
            change = fit.log.orbit_change(plus.orbit) - fit.log.orbit_change(minus.orbit)
            result[..., plane, corrector] = change / (2 * plus.kicks[plane, corrector])
    return result


def _projection(data: Array, model: Array) -> Array:
    """For each row, the factor that brings the model nearest to the data."""
    return np.asarray((data * model).sum(axis=1) / np.maximum((model**2).sum(axis=1), 1e-300))
