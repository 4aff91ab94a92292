"""Orbit response tables, as labs keep them."""

from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.estimation.calibration import Calibration, check_calibration, fit_gains
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.channels import STEERER_ROLES
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.readers.matlab import is_mat_file
from pbba_bluesky.machines.tables import column_key, read_table, write_table
from pbba_bluesky.optics.stability import load_machine

from . import middle_layer


def calibrate(machine: str | Path | Machine, orbit_response: str | Path) -> Calibration:
    """Fit the gains and signs of BPMs and correctors to an orbit response; return a `Calibration`.

    The median BPM gain is taken as 1. So is the median corrector gain, if the machine has no
    channel table to give the correctors' scales. A response that the fit misses by over 25 % is
    refused.

    Parameters
    ----------
    machine
        A built-in name, a machine file or a loaded machine.
    orbit_response
        The path of a table with the columns `bpm`, `plane` and one per corrector, in mm per
        hardware unit; or that of the Matlab Middle Layer's response file.
    """
    machine = load_machine(machine)
    path = Path(orbit_response)
    read = middle_layer.read_orbit_response if is_mat_file(path) else _read_orbit_response
    calibration = fit_gains(machine, read(machine, path))
    check_calibration(calibration)
    return calibration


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
        c.element + f":{PLANES[plane]}" * (c.element in both): (
            plane,
            index,
            1e3 * c.scale * factor,
        )
        for plane, roles in enumerate(STEERER_ROLES)
        for index, (c, factor) in enumerate(
            zip(machine.with_role(*roles), machine.kick_per_unit[plane].tolist())
        )
    }


def _read_orbit_response(machine: Machine, path: Path) -> Array:
    table = read_table(path, ["bpm", "plane"])
    columns = {name: place for name, place in _columns(machine).items() if table.has(name)}
    if not columns:
        raise InputError(f"{path} has no column that is named after a corrector of {machine.name}.")
    for name in columns:
        if (stated := table.units.get(column_key(name), "mm")).split("/")[0].strip() != "mm":
            raise InputError(f"{path}: {name} is in {stated}. Give it in mm per hardware unit.")
    result = np.full((2, len(machine.bpms), *machine.is_rf.shape), np.nan)
    index = {column_key(name): number for number, name in enumerate(machine.bpms)}
    elements = {column_key(name) for name in machine.lattice.index}
    seen = set()
    for row in table.rows:
        bpm, plane = row.text("bpm", required=True), row.plane("plane")
        if (key := column_key(bpm)) not in elements:
            raise row.error(f"{bpm} is not in the lattice.{nearest(bpm, machine.bpms)}")
        if (key, plane) in seen:
            raise row.error(f"{bpm} in {plane} is a duplicate. Remove one.")
        seen.add((key, plane))
        for name, (q, k, unit) in columns.items() if key in index else ():
            result[PLANES.index(plane), index[key], q, k] = row.number(name, np.nan) / unit
    return result
