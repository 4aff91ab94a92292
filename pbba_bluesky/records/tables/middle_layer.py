"""The Matlab Middle Layer's files of BPM offsets and of orbit responses."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.channels import BPM_ROLES, CORRECTOR_ROLES, Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.device_lists import HOW_TO_STATE_DEVICES, match_devices, stated_devices
from pbba_bluesky.machines.device_names import Device, parse_device, plane_of_family
from pbba_bluesky.machines.importers.configuration import METRES
from pbba_bluesky.machines.readers.isolation import damage_reported
from pbba_bluesky.machines.readers.matlab import read_variables
from pbba_bluesky.optics.stability import load_machine

from .offsets_table import Change

logger = logging.getLogger(__name__)

Structure = dict[str, Any]
_UNKNOWN = (np.nan, np.nan)


def offset_structures(
    machine: Machine, changes: Sequence[Change], origin: str
) -> dict[str, Structure]:
    """Return a structure for each family of BPMs, by its name, as `getoffset` gives it.

    The Middle Layer computes Gain × (Raw − Offset). So its Offset is the reading on the magnet's
    centre, in the reading's hardware unit, and holds while the BPM's own offset PV stays as it was.
    """
    change_of = {change.channel: change for change in changes}
    families: dict[str, list[Change]] = {}
    for role, plane in zip(BPM_ROLES, PLANES):
        channels = machine.with_role(role)
        if not stated_devices(channels) and not all(channel.where for channel in channels):
            raise InputError(
                f"{machine.name} has neither devices nor PVs by which the Middle Layer could "
                f"know its BPMs. {HOW_TO_STATE_DEVICES}"
            )
        for channel in channels:
            if channel in change_of:
                family = _stated_family(channel) or f"BPM{plane}"
                families.setdefault(family, []).append(change_of[channel])
    return {name: _offset_structure(name, members, origin) for name, members in families.items()}


def _offset_structure(family: str, changes: Sequence[Change], origin: str) -> Structure:
    channels = [change.channel for change in changes]
    scales = {channel.scale for channel in channels}
    structure = {
        "FamilyName": family,
        "Field": "Offset",
        "Units": "Hardware",
        "UnitsString": next((unit for unit in METRES if scales == {METRES[unit]}), ""),
        "Data": np.array([[(c.new - c.old) / c.channel.scale] for c in changes]),
        "CommonNames": np.array([[channel.element] for channel in channels], object),
        "ChannelNames": np.array([[channel.readback_pv] for channel in channels], object),
        "DataDescriptor": f"BPM offsets: {origin}",
    }
    if devices := stated_devices(channels):
        structure["DeviceList"] = np.array([[d.sector, d.number] for d in devices], float)
    else:  # an empty list would stand for the whole family
        logger.warning(
            "The channel table has no column `device`, so %s has no DeviceList. In MATLAB, take "
            "it from your AO: %s.DeviceList = channel2dev(char(%s.ChannelNames));",
            *(family, family, family),
        )
    return structure


def read_offsets(path: Path, bpms: Sequence[str], machine: Machine | None) -> list[Row]:
    """Return the offsets of a PhysData file, or of structures that `getoffset` gave.

    `bpms` are the names that the offsets will be compared with, and `machine` is theirs, if known.
    """
    values: dict[str, list[float]] = {}
    with damage_reported(path):
        for family, structure in _offset_structures_in(read_variables(path), ""):
            if (plane := _plane_of_bpms(family, machine)) is None:
                continue
            offsets = _named_offsets(path, family, structure, plane, bpms, machine)
            for name, offset in offsets.items():
                values.setdefault(name, list(_UNKNOWN))[plane] = float(offset)
    if not values:
        raise InputError(f"{path} holds no BPM offsets. Give the Middle Layer's PhysData file.")
    return [
        Row(name, "", Status.OK.value, (x, y), _UNKNOWN, _UNKNOWN)
        for name, (x, y) in values.items()
        if np.isfinite([x, y]).any()
    ]


def _offset_structures_in(value: Any, name: str) -> Iterator[tuple[str, Structure]]:
    """Yield each structure of offsets, however deeply it is nested, with its family's name."""
    if isinstance(value, list):
        for item in value:
            yield from _offset_structures_in(item, name)
    if not isinstance(value, dict):
        return
    is_family = isinstance(value.get("Offset"), dict)
    structure = value["Offset"] if is_family else value
    if "Data" not in structure or not structure.keys() & {"DeviceList", "CommonNames"}:
        for key, item in value.items():
            yield from _offset_structures_in(item, key)
        return
    labels = f"{name} {structure.get('Field')} {structure.get('DataDescriptor')}"
    if is_family or "offset" in labels.lower():
        yield str(structure.get("FamilyName") or name), structure


def _named_offsets(
    path: Path,
    family: str,
    structure: Structure,
    plane: int,
    bpms: Sequence[str],
    machine: Machine | None,
) -> dict[str, float]:
    """Return the offsets of one family in metres, by the names of their BPMs."""
    data, devices = np.ravel(structure["Data"]), _devices(family, structure)
    names = np.ravel(structure.get("CommonNames", ())).tolist()
    channels = machine.with_role(BPM_ROLES[plane]) if machine else ()
    has_devices = devices and stated_devices(channels)
    has_fitting_names = names and (not bpms or set(names) & set(bpms))
    if not devices or (has_fitting_names and not has_devices):
        by_name = {channel.element: channel for channel in channels}
        return {n: x * metres_per_unit(structure, by_name.get(n)) for n, x in zip(names, data)}
    if not bpms:
        labels = (str(device._replace(family="")) for device in devices)
        return dict(zip(labels, data * metres_per_unit(structure, None)))
    # A table has no channels, and the stored runs of spear3 may have them without devices.
    if not machine or (machine.name == "spear3" and not has_devices):
        channels = _built_in_channels(path, bpms, plane)
    return {
        channel.element: data[row] * metres_per_unit(structure, channel)
        for row, channel in match_devices(channels, devices, path).items()
    }


def _built_in_channels(path: Path, bpms: Sequence[str], plane: int) -> tuple[Channel, ...]:
    """Return the channels of the built-in ring, the only one whose devices are known by name."""
    spear3 = load_machine("spear3")
    if not set(bpms) <= set(spear3.bpms):
        raise InputError(
            f"{path} knows its BPMs by sector and number, which a table does not give. Compare "
            "it with the run's uid in place of the table, or add CommonNames to the file."
        )
    logger.warning(
        "These BPMs are those of spear3, so its device list is used in %s.", PLANES[plane]
    )
    return spear3.with_role(BPM_ROLES[plane])


def read_orbit_response(machine: Machine, path: Path) -> Array:
    """Return the response in m/rad within each plane from `Rmat`, with NaN for what it lacks."""
    blocks = [
        block
        for value in read_variables(path).values()
        for block in (value if isinstance(value, list) else [value])
        if isinstance(block, dict) and {"Data", "Monitor", "Actuator"} <= block.keys()
    ]
    result = np.full((2, len(machine.bpms), *machine.is_rf.shape), np.nan)
    with damage_reported(path):
        for block in blocks:
            monitor, actuator = block["Monitor"], block["Actuator"]
            plane = _plane_of_bpms(monitor["FamilyName"], machine)
            if plane is None or plane != _plane_of_correctors(actuator["FamilyName"], machine):
                continue
            bpms = _channels_in_use(monitor, machine.with_role(BPM_ROLES[plane]), path)
            correctors = _channels_in_use(actuator, machine.with_role(CORRECTOR_ROLES[plane]), path)
            response = np.array(block["Data"], float)[np.ix_(list(bpms), list(correctors))]
            if not is_in_physics_units(block):
                metres = [metres_per_unit(monitor, channel) for channel in bpms.values()]
                radians = np.array([channel.scale for channel in correctors.values()])
                response *= np.outer(metres, 1 / radians)
            rows = [machine.bpms.index(channel.element) for channel in bpms.values()]
            columns = [machine.correctors[plane].index(c.element) for c in correctors.values()]
            result[plane, :, plane][np.ix_(rows, columns)] = response
    if np.isnan(result).all():
        raise InputError(
            f"{path} has no orbit response for the families of {machine.name}. Give the file with "
            "Rmat, and check the families in the channel table's column `device`."
        )
    return result


def _plane_of_bpms(family: str, machine: Machine | None) -> int | None:
    """Return the plane that a family reads, or None if it is no family of BPMs."""
    by_name = plane_of_family(family) if "bpm" in family.lower() else None
    return _stated_planes(machine, BPM_ROLES).get(family, by_name) if machine else by_name


def _plane_of_correctors(family: str, machine: Machine) -> int | None:
    return _stated_planes(machine, CORRECTOR_ROLES).get(family, plane_of_family(family))


def _stated_planes(machine: Machine, roles: Sequence[str]) -> dict[str, int]:
    """Return the plane of each family that the channel table names in these two roles."""
    return {_stated_family(c): roles.index(c.role) for c in machine.with_role(*roles)}


def _stated_family(channel: Channel) -> str:
    device = parse_device(channel.device)
    return device.family if device else ""


def _devices(family: str, structure: Structure) -> list[Device]:
    rows = np.reshape(structure.get("DeviceList", ()), (-1, 2))
    return [Device(family, int(sector), int(number)) for sector, number in rows]


def _channels_in_use(
    structure: Structure, channels: Sequence[Channel], path: Path
) -> dict[int, Channel]:
    """Return the channel for each position in a structure's list whose Status is not 0."""
    devices = _devices(structure["FamilyName"], structure)
    switched_off = np.flatnonzero(np.ravel(structure.get("Status", ())) == 0)
    matches = match_devices(channels, devices, path) if devices else {}
    return {row: channel for row, channel in matches.items() if row not in switched_off}


def is_in_physics_units(structure: Structure) -> bool:
    return str(structure.get("Units")).lower() == "physics"


def metres_per_unit(structure: Structure, channel: Channel | None) -> float:
    """Return the unit of a structure's readings. Hardware units are mm unless it says otherwise.

    A row that names its family is the Middle Layer's own channel, so its scale converts the raw
    readings, with the BPM's gain.
    """
    is_physics = is_in_physics_units(structure)
    if channel and channel.where and _stated_family(channel) and not is_physics:
        return channel.scale
    return METRES.get(str(structure.get("UnitsString")).lower(), 1.0 if is_physics else 1e-3)
