"""BPM and corrector gains from an orbit response matrix."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import PLANES, Array, padded, rms
from pbba_bluesky.exceptions import InputError, listing, nearest
from pbba_bluesky.machines.channels import CORRECTOR_ROLES
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.loader import load_machine
from pbba_bluesky.machines.tables import column_key, read_table, write_table

from .response import Response, corrector_response

_WORST_RESIDUAL = 0.25
_DEAD = 0.1


@dataclass(frozen=True, repr=False)
class Calibration:
    """Gains by plane and name, and each plane's rms residual as a share of the response."""

    bpm_gains: tuple[dict[str, float], ...]
    corrector_gains: tuple[dict[str, float], ...]
    residual: tuple[float, ...]

    @property
    def reversed(self) -> list[str]:
        """The correctors and BPMs whose sign is opposite to the model's."""
        planes = (*self.corrector_gains, *self.bpm_gains)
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
        return "\n".join([*lines, f"Reversed: {', '.join(self.reversed) or 'none'}"])


def calibrate(machine: str | Path | Machine, orbit_response: str | Path) -> Calibration:
    """Fit gains and signs to a table of the orbit response.

    The table has the columns `bpm`, `plane` and one per corrector, in mm per hardware unit. The
    median BPM gain is taken as 1; so is the median corrector gain, if the machine has no channel
    table to give the correctors' scales.
    """
    machine = load_machine(machine)
    return fit_gains(machine, _read_orbit_response(machine, Path(orbit_response)))


def fit_gains(machine: Machine, measured: Array) -> Calibration:
    """Alternating least squares of measured ≈ BPM gain × model × corrector gain, per plane."""
    model = corrector_response(machine, machine.bpms)
    bpm_gains, corrector_gains, residuals = [], [], []
    for plane, role in enumerate(CORRECTOR_ROLES):
        known = np.isfinite(measured[plane, :, plane])
        data, design = np.where(known, measured[plane, :, plane], 0), model[plane] * known
        rows, columns = design.any(axis=1), design.any(axis=0)
        if not data.any() or min(rows.sum(), columns.sum()) < 2:
            raise InputError(f"The orbit response has too few values in {PLANES[plane]}. Add more.")
        bpms = np.ones(len(design))
        for _ in range(100):
            correctors = _projection(data.T, design.T * bpms)
            bpms = _projection(data, design * correctors)
        residuals.append(
            float(rms(data - np.outer(bpms, correctors) * design, None) / rms(data, None))
        )
        middle = np.median(bpms[rows])
        bpms, correctors = bpms / middle, correctors * middle
        if not machine.with_role(role)[0].where:
            correctors /= abs(np.median(correctors[columns]))
        bpm_gains.append({n: float(g) for n, g, k in zip(machine.bpms, bpms, rows) if k})
        names = machine.correctors[plane]
        corrector_gains.append({n: float(g) for n, g, k in zip(names, correctors, columns) if k})
    return Calibration(tuple(bpm_gains), tuple(corrector_gains), tuple(residuals))


def calibrated(machine: Machine, response: Response, calibration: Calibration) -> Response:
    """The model's response with the fitted gains. Dead devices are left for the run to find."""
    if max(calibration.residual) > _WORST_RESIDUAL:
        raise InputError(
            f"The orbit response misses the lattice by {max(calibration.residual):.0%}, so its "
            "gains mean little. Check that it is of these optics, or use a measured IOS response."
        )
    for gains in calibration.corrector_gains:
        if not 0.2 < (middle := abs(np.median(list(gains.values())))) < 5:
            raise InputError(
                f"The orbit response is {middle:.3g} times what the correctors' scales give "
                f"({listing(gains, 2)}). It must be in mm per hardware unit; check it and `scale`."
            )

    def gains_of(found: tuple[dict[str, float], ...], names: tuple[tuple[str, ...], ...]) -> Array:
        values = padded([[f.get(name, 1.0) for name in n] for f, n in zip(found, names)], 1.0)
        return np.where(np.abs(values) < _DEAD, 1.0, values)

    return replace(
        response,
        corrector_gains=gains_of(calibration.corrector_gains, machine.correctors),
        bpm_gains=gains_of(calibration.bpm_gains, (machine.bpms,) * 2),
    )


def write_orbit_response(machine: Machine, measured: Array, path: Path) -> None:
    columns = _columns(machine)
    rows = [
        [bpm, plane, *(float(measured[p, b, q, k] * unit) for q, k, unit in columns.values())]
        for p, plane in enumerate(PLANES)
        for b, bpm in enumerate(machine.bpms)
    ]
    write_table(path, ["bpm", "plane", *columns], rows)


def _columns(machine: Machine) -> dict[str, tuple[int, int, float]]:
    """Plane, index and table units per m/rad, by column. NAME:x and NAME:y tell planes apart."""
    both = set(machine.correctors[0]) & set(machine.correctors[1])
    return {
        c.element + f":{PLANES[plane]}" * (c.element in both): (plane, index, 1e3 * c.scale)
        for plane, role in enumerate(CORRECTOR_ROLES)
        for index, c in enumerate(machine.with_role(role))
    }


def _read_orbit_response(machine: Machine, path: Path) -> Array:
    table = read_table(path, ["bpm", "plane"])
    columns = {name: place for name, place in _columns(machine).items() if table.has(name)}
    if not columns:
        raise InputError(f"{path} has no column that is named after a corrector of {machine.name}.")
    result = np.full((2, len(machine.bpms), 2, max(map(len, machine.correctors))), np.nan)
    index = {column_key(name): number for number, name in enumerate(machine.bpms)}
    elements = {column_key(name) for name in machine.lattice.index}
    seen = set()
    for row in table.rows:
        bpm, plane = row.text("bpm", required=True), row.text("plane", required=True).lower()
        if plane not in PLANES:
            raise row.error(f"plane is {plane!r}. Use x or y.")
        if (key := column_key(bpm)) not in elements:
            raise row.error(f"{bpm} is not in the lattice.{nearest(bpm, machine.bpms)}")
        if (key, plane) in seen:
            raise row.error(f"{bpm} in {plane} is a duplicate. Remove one.")
        seen.add((key, plane))
        for name, (q, k, unit) in columns.items() if key in index else ():
            result[PLANES.index(plane), index[key], q, k] = row.number(name, np.nan) / unit
    return result


def _projection(data: Array, model: Array) -> Array:
    """For each row, the factor that brings the model nearest to the data."""
    return np.asarray((data * model).sum(axis=1) / np.maximum((model**2).sum(axis=1), 1e-300))
