"""The channel table: which process variables (PVs) belong to which element."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from pbba_bluesky.exceptions import nearest

from .lattice import ORDERS, Element, Lattice
from .tables import Row, read_table

CORRECTOR_ROLES = ("hcorrector", "vcorrector")
BPM_ROLES = ("bpm_x", "bpm_y")
ROLES = (*ORDERS, *CORRECTOR_ROLES, *BPM_ROLES)
PV_COLUMNS = ("setpoint_pv", "readback_pv", "offset_pv")
HEADER = ("element", "role", *PV_COLUMNS, "scale", "low", "high", "tolerance")


@dataclass(frozen=True)
class Channel:
    """One row of the table. `scale` is the SI value of one hardware unit."""

    element: str
    role: str
    setpoint_pv: str = ""
    readback_pv: str = ""
    offset_pv: str = ""
    scale: float = 1.0
    low: float = 0.0
    high: float = 0.0
    tolerance: float = 0.0
    where: str = ""  # file and line; empty for a channel made up for the simulation


def made_up_channel(element: Element, role: str, number: int) -> Channel:
    """A plausible channel, in amperes or millimetres, for an element that has none."""
    stem = f"SIM:{role.upper()}:{number}:" + re.sub(r"[^A-Za-z0-9_]", "_", element.name)[:24]
    if role in BPM_ROLES:
        return Channel(element.name, role, "", f"{stem}:POS", f"{stem}:OFFSET", 1e-3)
    if role in CORRECTOR_ROLES:
        scale, low, high, tolerance = 5e-5, -100.0, 100.0, 0.002
    else:
        scale, low, high, tolerance = element.strength(ORDERS[role]) / 80 or 1.0, 0.0, 120.0, 0.01
    return Channel(element.name, role, f"{stem}:SP", f"{stem}:RB", "", scale, low, high, tolerance)


def read_channels(path: Path, lattice: Lattice) -> list[Channel]:
    """The filled rows of a channel table. Rows without any PV are still to be filled in."""
    channels: dict[tuple[str, str], Channel] = {}
    users: dict[str, tuple[str, Channel]] = {}
    required = ["element", "role", "setpoint_pv", "readback_pv", "scale"]
    for row in read_table(path, required, HEADER).rows:
        name, role = _element_and_role(row, lattice)
        if not any(row.text(column) for column in PV_COLUMNS):
            continue
        if (name, role) in channels:
            raise row.error(
                f"{name} as {role} is a duplicate of {channels[name, role].where}. Remove one."
            )
        channel = channels[name, role] = _channel(row, name, role)
        for column in PV_COLUMNS:
            if pv := getattr(channel, column):
                if not re.fullmatch(r"[!-~]+", pv):
                    raise row.error(f"{column} is {pv!r}. A PV's name is ASCII, without spaces.")
                _check_sharing(row, channel, column, *users.setdefault(pv, (column, channel)))
    return list(channels.values())


def _element_and_role(row: Row, lattice: Lattice) -> tuple[str, str]:
    name, role = row.text("element", required=True), row.text("role", required=True).lower()
    if role not in ROLES:
        raise row.error(
            f"role {role!r} is unknown.{nearest(role, ROLES)} Roles: {', '.join(ROLES)}."
        )
    if name not in lattice.index:
        same = [known for known in lattice.index if known.casefold() == name.casefold()]
        if len(same) != 1:
            raise row.error(f"{name} is not in the lattice.{nearest(name, lattice.index)}")
        name = same[0]
    if role in ORDERS and lattice[name].kind not in (*ORDERS, "multipole", "dipole"):
        raise row.error(f"{name} is a {lattice[name].kind} in the lattice. Correct its role.")
    return name, role


def _channel(row: Row, name: str, role: str) -> Channel:
    scale = row.number("scale")
    if scale == 0:
        raise row.error(f"the scale of {name} is 0. Give the SI value of one hardware unit.")
    if role in BPM_ROLES:
        if row.text("setpoint_pv"):
            raise row.error(f"{name} is a BPM, and has no setpoint. Empty its setpoint_pv.")
        readback, offset = row.text("readback_pv", required=True), row.text("offset_pv")
        low, high = row.number("low", -math.inf), row.number("high", math.inf)
        channel = Channel(name, role, "", readback, offset, scale, low, high, 0.0, row.where)
    else:
        setpoint = row.text("setpoint_pv", required=True)
        low, high = row.number("low"), row.number("high")
        tolerance = row.number("tolerance", abs(high - low) * 1e-4)
        readback = row.text("readback_pv") or setpoint
        channel = Channel(
            name, role, setpoint, readback, "", scale, low, high, tolerance, row.where
        )
    if low >= high:
        raise row.error(f"{name} has low {low:g}, not below high {high:g}. Swap or correct them.")
    if channel.tolerance < 0:
        raise row.error(f"{name} has tolerance {channel.tolerance:g}. It cannot be negative.")
    return channel


def _check_sharing(row: Row, new: Channel, column: str, first_column: str, first: Channel) -> None:
    """Only magnets of one kind in series may have PVs in common."""
    if first is new and {column, first_column} != {"readback_pv", "offset_pv"}:
        return
    if not (new.role == first.role and new.role in ORDERS and new.setpoint_pv == first.setpoint_pv):
        raise row.error(
            f"{getattr(new, column)} is a duplicate: {first.element} has it as {first_column} "
            f"({first.where}). Only magnets of one kind, in series on a supply, can share PVs."
        )
    if (new.low, new.high) != (first.low, first.high):
        raise row.error(
            f"{new.element} is on the supply of {first.element} ({first.where}), but has other "
            "limits. Give both the supply's low and high."
        )
