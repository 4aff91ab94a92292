"""The files of the Matlab Middle Layer's `quadcenter`: one quadrupole's scan in one plane.

A corrector, or a bump of several, goes from −CorrDelta to +CorrDelta in equal steps. The structure
QMS has the orbits in `x0`, `x1`, `x2` and `y0`, `y1`, `y2`, with a row for each BPM of BPMDevList
and a column for each step. It has no absolute setting of any supply.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.channels import BPM_ROLES, CORRECTOR_ROLES, MAGNET_ROLES, Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.device_lists import HOW_TO_STATE_DEVICES, match_devices
from pbba_bluesky.machines.device_names import Device, parse_device
from pbba_bluesky.machines.readers.isolation import damage_reported
from pbba_bluesky.machines.readers.matlab import variables_in
from pbba_bluesky.machines.text import read_bytes

from ..tables.middle_layer import Structure, is_in_physics_units, metres_per_unit
from .measurements import Measurements

_REQUIRED_FIELDS = (
    *("QuadFamily", "QuadDev", "QuadDelta", "QuadPlane", "ModulationMethod"),
    *("CorrFamily", "CorrDevList", "CorrDelta", "BPMFamily", "BPMDev", "BPMDevList"),
    *("x1", "x2", "y1", "y2"),
)


class _Reading(NamedTuple):
    """One orbit of a scan."""

    step: int  # of the corrector, from 0
    suffix: str  # of the fields that hold the orbit: "1" for x1 and y1
    level: int  # the quadrupole's change, in units of QuadDelta


def read_quadcenter(machine: Machine, path: Path) -> Measurements | None:
    """Read a file that `quadcenter` saved. Return None for a .mat file without a QMS structure."""
    read_bytes(path)  # checks the size
    with damage_reported(path):
        # A campaign has hundreds of files, so a process for each would take minutes.
        qms = variables_in(path).get("QMS")
        return _scan(machine, qms, path) if isinstance(qms, dict) else None


def _scan(machine: Machine, qms: Structure, path: Path) -> Measurements:
    _check_structure(qms, path)
    plane = int(qms["QuadPlane"].item()) - 1
    readings = _readings_in_order(qms, plane, path)
    bpms = match_devices(
        machine.with_role(BPM_ROLES[plane]), _devices(qms, "BPMFamily", "BPMDevList"), path
    )
    magnets = [
        _elements_of(device, machine.with_role(*MAGNET_ROLES), path)
        for device in _devices(qms, "QuadFamily", "QuadDev")
    ]
    correctors = [
        _elements_of(device, machine.with_role(CORRECTOR_ROLES[plane]), path)
        for device in _devices(qms, "CorrFamily", "CorrDevList")
    ]
    levels = np.array([reading.level for reading in readings])
    steps = np.array([reading.step for reading in readings])
    modulated = [machine.magnets[channels[0].element] for channels in magnets]
    steered = [channels[0] for channels in correctors]
    modulation, kicks = _field_changes(
        machine,
        _supply_changes(modulated, qms["QuadDelta"], levels)
        | _supply_changes(steered, qms["CorrDelta"], 2 * steps / steps.max() - 1),
        path,
    )
    bpm = _paired_bpm(qms, bpms, path)
    elements = [{channel.element for channel in channels} for channels in magnets]
    began, times = _times(qms, len(readings))
    return Measurements(
        orbits=_orbits(machine, qms, plane, readings, bpms),
        modulation=modulation,
        kicks=kicks,
        scans=np.zeros(len(readings), int),
        sources=tuple(f"{path}, step {r.step + 1}, {PLANES[plane]}{r.suffix}" for r in readings),
        times=times,
        began=began,
        bpm_settings=np.full(machine.reads.shape, np.nan),
        # A device of several magnets does not tell which of them is next to the BPM.
        pairs={name: bpm for names in elements if len(names) == 1 for name in names},
    )


def _check_structure(qms: Structure, path: Path) -> None:
    if missing := [name for name in _REQUIRED_FIELDS if name not in qms]:
        raise InputError(
            f"{path}: QMS lacks {', '.join(missing)}. Give a file that quadcenter saved after "
            "a whole scan."
        )
    if np.ravel(qms["QuadPlane"]).tolist() not in ([1], [2]):
        raise InputError(f"{path}: QuadPlane is {np.ravel(qms['QuadPlane'])}. It must be 1 or 2.")
    if is_in_physics_units(qms.get("Orbit0", {})):
        raise InputError(
            f"{path} was taken in physics units, and does not tell the units of QuadDelta and "
            "CorrDelta. Write its readings as a table, or measure in hardware units."
        )


def _readings_in_order(qms: Structure, plane: int, path: Path) -> list[_Reading]:
    """List the orbits in the order taken. Only a bipolar scan has an `x0` of its own.

    A sweep adds one QuadDelta at each step, and never returns. It is counted from its first
    orbit, which some versions of `quadcenter` take at one QuadDelta in the horizontal plane.
    """
    rows, steps = qms[f"{PLANES[plane]}1"].shape
    if rows != len(qms["BPMDevList"]) or steps < 2:
        raise InputError(
            f"{path}: {PLANES[plane]}1 has {rows} rows and {steps} columns. It needs a row for "
            f"each of the {len(qms['BPMDevList'])} BPMs of BPMDevList, and two or more steps."
        )
    method = str(qms["ModulationMethod"]).lower()
    if method == "sweep":
        return [_Reading(step, str(n + 1), step + n) for step in range(steps) for n in (0, 1)]
    if method == "unipolar":
        levels = {"1": 0, "2": 1}
    elif method == "bipolar":
        levels = {"0": 0, "1": 1, "2": -1} if "x0" in qms else {"1": 1, "2": -1}
    else:
        raise InputError(
            f"{path}: ModulationMethod is {method!r}. Only bipolar, unipolar and sweep are "
            "known; write other scans as a table of readings."
        )
    return [_Reading(step, *level) for step in range(steps) for level in levels.items()]


def _devices(qms: Structure, family: str, device_list: str) -> list[Device]:
    """Return the devices that two fields of the structure name."""
    rows = np.reshape(qms[device_list], (-1, 2))
    return [Device(qms[family], int(sector), int(number)) for sector, number in rows]


def _elements_of(device: Device, channels: Sequence[Channel], path: Path) -> list[Channel]:
    """Return the channels that the table states for a device, which must have one supply."""
    names = {device._replace(family=family) for family in ("", device.family.lower())}
    matches = [channel for channel in channels if parse_device(channel.device.lower()) in names]
    if not matches:
        raise InputError(
            f"{path}: no element in use is the device {device}. {HOW_TO_STATE_DEVICES} "
            "If the element is disabled, leave this file out."
        )
    for channel in matches[1:]:
        if channel.element != matches[0].element and channel.setpoint_pv != matches[0].setpoint_pv:
            raise InputError(
                f"{path}: {device} may be {matches[0].element} or {channel.element}. Give each "
                "its own family, sector and number in the channel table's column `device`."
            )
    return matches


def _paired_bpm(qms: Structure, bpms: Mapping[int, Channel], path: Path) -> str:
    """Return the name of the BPM whose offset the scan was to find."""
    devices = _devices(qms, "BPMFamily", "BPMDevList")
    names = {devices[row]: channel.element for row, channel in bpms.items()}
    device = _devices(qms, "BPMFamily", "BPMDev")[0]
    if device not in names:
        raise InputError(
            f"{path}: the quadrupole's BPM, {device}, is no BPM in use. Check the channel "
            "table's column `device`. If the BPM is disabled, leave this file out."
        )
    return names[device]


def _supply_changes(
    channels: Sequence[Channel], deltas: Array, factors: Array
) -> dict[Channel, Array]:
    """Return each supply's change by orbit. `deltas` has one value for each, or one for all."""
    by_supply = np.broadcast_to(np.ravel(deltas).astype(float), len(channels))
    return dict(zip(channels, np.outer(by_supply, factors)))


def _field_changes(
    machine: Machine, changes: Mapping[Channel, Array], path: Path
) -> tuple[Array, Array]:
    """Convert changes in hardware units to the modulation and the kicks of each orbit.

    They are counted from the lattice's strengths, and from correctors at zero.
    """
    resting = machine.setpoints_for(machine.strengths, np.zeros(machine.is_rf.shape))
    for channel, change in changes.items():
        _check_change(channel, change, path)
    pvs = [channel.setpoint_pv for channel in changes]
    settings = np.transpose(list(changes.values())) + [resting[pv] for pv in pvs]
    strengths, kicks = zip(*(machine.fields_at(resting | dict(zip(pvs, row))) for row in settings))
    resting_strengths, resting_kicks = machine.fields_at(resting)
    full = machine.full_strengths(resting_strengths)
    modulation = (np.array(strengths) - resting_strengths) / np.where(full == 0, np.inf, full)
    return modulation, np.array(kicks) - resting_kicks


def _check_change(channel: Channel, change: Array, path: Path) -> None:
    if not channel.where:
        raise InputError(
            f"{path} changes {channel.element} in hardware units, but the machine has no scale "
            "for that supply. Add its row to the channel table."
        )
    span = np.ptp(np.append(change, 0))
    if not span <= channel.high - channel.low:
        raise InputError(
            f"{path} changes {channel.element} by {span:g}, but its {channel.role} row goes only "
            f"from {channel.low:g} to {channel.high:g} ({channel.where}). Check that row's units."
        )


def _orbits(
    machine: Machine,
    qms: Structure,
    scanned_plane: int,
    readings: Sequence[_Reading],
    bpms: Mapping[int, Channel],
) -> Array:
    """Return the orbits in metres, with NaN for the BPMs whose BPMStatus is 0."""
    switched_off = np.flatnonzero(np.ravel(qms.get("BPMStatus", ())) == 0)
    rows = {channel.element: row for row, channel in bpms.items() if row not in switched_off}
    orbits = np.full((len(readings), *machine.reads.shape), np.nan)
    for plane in (0, 1) if _is_other_plane_usable(qms) else (scanned_plane,):
        values = np.array([qms[PLANES[plane] + r.suffix][:, r.step] for r in readings], float)
        for channel in machine.with_role(BPM_ROLES[plane]):
            if (row := rows.get(channel.element)) is not None:
                unit = metres_per_unit(qms.get("Orbit0", {}), channel)
                orbits[:, plane, machine.bpms.index(channel.element)] = values[:, row] * unit
    return np.where(np.isfinite(orbits), orbits, np.nan)


def _is_other_plane_usable(qms: Structure) -> bool:
    """Tell whether the plane that was not scanned has the same BPMs, and was left alone.

    With CorrectOrbit, that plane is steered before each reading, by kicks that are not stored.
    """
    horizontal_bpms = qms.get("Orbit0", {}).get("DeviceList", qms["BPMDevList"])
    return (
        str(qms.get("CorrectOrbit")).lower() != "yes"
        and qms["x1"].shape == qms["y1"].shape
        and np.array_equal(horizontal_bpms, qms["BPMDevList"])
    )


def _times(qms: Structure, count: int) -> tuple[float | None, Array | None]:
    """Return when the scan began, and the orbits' times, spread evenly from then to its end."""
    start = _unix_time(qms.get("Orbit0", {}).get("TimeStamp"))
    end = _unix_time(qms.get("TimeStamp"))
    if start is None or end is None or start >= end:
        return end, None
    return start, np.linspace(0, end - start, count, endpoint=False)


def _unix_time(clock: Any) -> float | None:
    """Convert the six numbers of MATLAB's `clock`, which are in local time."""
    if np.size(clock) != 6:
        return None
    year, month, day, hour, minute = np.ravel(clock)[:5].astype(int)
    seconds = timedelta(seconds=float(np.ravel(clock)[5]))
    return (datetime(year, month, day, hour, minute) + seconds).timestamp()
