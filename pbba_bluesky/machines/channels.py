"""The channel table: which process variables (PVs) belong to which element."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.exceptions import InputError, nearest

from .addresses import address_of, misspelling
from .device_names import parse_device
from .excitation import Curve, chord, read_curve
from .lattice import ORDERS, Lattice
from .movers import carried_elements
from .tables import Row, read_table

CORRECTOR_ROLES = ("hcorrector", "vcorrector")
RF = "rf"
ENERGY = "energy"
RELAY = "relay"  # no row has this role: it stands for the PV in the column `select`
MOVER_ROLES = ("mover_x", "mover_y")
STEERER_ROLES = tuple(zip(CORRECTOR_ROLES, MOVER_ROLES))  # those that kick, by plane
KNOB_ROLES = ((*STEERER_ROLES[0], RF), STEERER_ROLES[1])  # all that steer
BPM_ROLES = ("bpm_x", "bpm_y")
TRIM_ROLES = ("trim", "shunt")  # their strength adds to the main supply's
MAGNET_ROLES = (*ORDERS, *TRIM_ROLES)
ROLES = (*MAGNET_ROLES, *CORRECTOR_ROLES, *BPM_ROLES, RF, *MOVER_ROLES, ENERGY)
COARSEST_COUNT = 2 * MICRO  # an offset PV with a larger unit is taken to hold no integers
SAME_SETTING = 0.01 * MICRO  # more than a spreadsheet or a single-precision PV rounds away
PV_COLUMNS = ("setpoint_pv", "readback_pv", "offset_pv")
HEADER = (
    *("element", "role", *PV_COLUMNS),
    *("scale", "low", "high", "tolerance", "offset_scale", "curve"),
)
OCCASIONAL_COLUMNS = ("select", "carries", "device", "assumed")  # written only where they are used
_CORRECTION_COIL = 0.04  # the reach of a made-up one, as a share of a usual quadrupole
_USUAL_TOLERANCE = 1e-4  # of a supply's range
_ONLY_ONE = {RF: "a ring has one RF frequency", ENERGY: "a line has one energy"}
_ENERGY_TOLERANCE = 2e-3  # of the highest; a linac's energy jitters by 0.1 %
_RF_TOLERANCE = 1.0  # Hz; steering changes the frequency by some hundreds


class Select(NamedTuple):
    """The value of a relay's PV that connects a shared supply to one magnet."""

    pv: str
    value: int

    def __str__(self) -> str:
        return f"{self.pv}={self.value}"


@dataclass(frozen=True)
class Channel:
    """One row of the table. `scale` is the SI value of one hardware unit, or a curve's chord."""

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
    offset_scale: float = 0.0  # 0 stands for `scale`
    curve: Curve = ()
    device: str = ""  # the Matlab Middle Layer's family, sector and number, as in "BPMx 1 4"
    assumed: tuple[str, ...] = ()  # what `pbba init` assumed, and the user has yet to confirm
    select: Select | None = None
    carries: tuple[str, ...] = ()  # of a mover: the other elements that move with its magnet

    @property
    def circuit(self) -> str:
        """A name that is the same for magnets which carry one current, and for no others."""
        return f"{self.setpoint_pv} {self.select}" if self.select else self.setpoint_pv

    @property
    def setpoint_resolution(self) -> float:
        """By how much the setpoint PV may round. A wider tolerance is meant for the readback."""
        return min(self.tolerance, _USUAL_TOLERANCE * (self.high - self.low))

    @property
    def offset_unit(self) -> float:
        """By how much the reported position falls per unit added to `offset_pv`."""
        return self.offset_scale or self.scale


def made_up_channel(lattice: Lattice, name: str, role: str, number: int) -> Channel:
    """A plausible channel, in amperes or millimetres, for an element that has none."""
    stem = f"SIM:{role.upper()}:{number}:" + re.sub(r"[^A-Za-z0-9_]", "_", name)[:24]
    if role in BPM_ROLES:
        return Channel(name, role, "", f"{stem}:POS", f"{stem}:OFFSET", 1e-3)
    scale, low, high, tolerance = 5e-5, -100.0, 100.0, 0.002
    if role in MOVER_ROLES:
        scale, low, high, tolerance = 1e-3, -1.5, 1.5, 2e-4
    if role in ORDERS:
        magnet = lattice.host(name)
        strength, reach = magnet.strength(role), 0.0
        if role == "skew_quadrupole" or (role == "quadrupole" and not strength):
            gradients = np.abs(lattice.column("k1") * lattice.column("length"))
            usual = np.median(gradients[gradients > 0]) if gradients.any() else 1.0
            reach = _CORRECTION_COIL * float(usual) / magnet.length
        scale, low, high, tolerance = strength / 80 or 1.0, 0.0, 120.0, 0.01
        if abs(strength) < 5 * reach:
            scale, low, high, tolerance = (abs(strength) + reach) / 10, -10.0, 10.0, 0.002
    return Channel(name, role, f"{stem}:SP", f"{stem}:RB", "", scale, low, high, tolerance)


def read_channels(path: Path, lattice: Lattice) -> list[Channel]:
    """The filled rows of a channel table. Rows without any PV are still to be filled in."""
    channels: dict[tuple[str, str], Channel] = {}
    users: dict[object, tuple[str, Channel]] = {}
    required = ["element", "role", "setpoint_pv", "readback_pv"]

    @cache
    def curve_in(text: str) -> Curve:
        return read_curve(path.parent / Path(text.replace("\\", "/")).expanduser())

    for row in read_table(path, required, (*HEADER, *OCCASIONAL_COLUMNS)).rows:
        name, role = _element_and_role(row, lattice)
        if not any(row.text(column) for column in PV_COLUMNS):
            continue
        if role in _ONLY_ONE and (others := [c for c in channels.values() if c.role == role]):
            raise row.error(f"{_ONLY_ONE[role]} ({others[0].where}). Remove one.")
        if (name, role) in channels:
            raise row.error(
                f"{name} as {role} is a duplicate of {channels[name, role].where}. Remove one."
            )
        channel = _channel(row, name, role, curve_in)
        if role in MOVER_ROLES:
            channel = replace(channel, carries=carried_elements(row, name, lattice))
        elif row.text("carries"):
            raise row.error(f"{name} as {role} is no mover, and carries nothing. Empty that cell.")
        channels[name, role] = channel
        for column in PV_COLUMNS:
            if pv := getattr(channel, column):
                if mistake := misspelling(pv):
                    raise row.error(f"{column} is {pv!r}. {mistake}")
                first = users.setdefault(address_of(pv), (column, channel))
                _check_sharing(row, channel, column, *first)
        if all((name, trim) in channels for trim in TRIM_ROLES):
            raise row.error(f"{name} has both a trim and a shunt. Keep the one to modulate.")
    _check_relays(list(channels.values()), users.keys())
    return list(channels.values())


def relay_channel(select: Select) -> Channel:
    """Return a relay as a supply of whole numbers, so that it is set and restored like others."""
    return Channel(select.pv, RELAY, select.pv, select.pv, low=-math.inf, high=math.inf)


def _element_and_role(row: Row, lattice: Lattice) -> tuple[str, str]:
    name, role = row.text("element", required=True), row.text("role", required=True).lower()
    role = re.sub(r"^(bpm|mover)_h$", r"\1_x", re.sub(r"^(bpm|mover)_v$", r"\1_y", role))
    if role not in ROLES:
        raise row.error(
            f"role {role!r} is unknown.{nearest(role, ROLES)} Roles: {', '.join(ROLES)}."
        )
    if role in _ONLY_ONE:  # it belongs to the whole machine, and its name is only a label
        return name, role
    if name not in lattice.index:
        same = [known for known in lattice.index if known.casefold() == name.casefold()]
        if len(same) != 1:
            raise row.error(f"{name} is not in the lattice.{nearest(name, lattice.index)}")
        name = same[0]
    kinds = ("quadrupole", "skew_quadrupole") if role in TRIM_ROLES else ORDERS
    if role in MAGNET_ROLES and lattice[name].kind not in (*kinds, "multipole", "dipole"):
        raise row.error(f"{name} is a {lattice[name].kind} in the lattice. Correct its role.")
    return name, role


def _channel(row: Row, name: str, role: str, curve_in: Callable[[str], Curve]) -> Channel:
    curve = _curve(row, name, role, curve_in) if row.text("curve") else ()
    scale = chord(curve) if curve else row.number("scale")
    if scale == 0:
        raise row.error(f"the scale of {name} is 0. Give the SI value of one hardware unit.")
    if (device := row.text("device")) and not parse_device(device):
        raise row.error(
            f"the device of {name} is {device!r}. Give its family, sector and number: BPMx 1 4."
        )
    assumed = tuple(row.text("assumed").split())
    channel = Channel(
        name, role, scale=scale, where=row.where, curve=curve, device=device, assumed=assumed
    )
    channel = _bpm(row, channel) if role in BPM_ROLES else _supply(row, channel)
    if channel.low >= channel.high:
        within = ", within its curve" * bool(curve)
        raise row.error(
            f"{name} has low {channel.low:g}, not below high {channel.high:g}{within}. "
            "Swap or correct them."
        )
    if channel.tolerance < 0:
        raise row.error(f"{name} has tolerance {channel.tolerance:g}. It cannot be negative.")
    return replace(channel, select=_select(row, channel)) if row.text("select") else channel


def _select(row: Row, channel: Channel) -> Select:
    """Read the cell `select`, and check that the row's supply can be switched."""
    text, name = row.text("select"), channel.element
    if channel.role not in TRIM_ROLES:
        raise row.error(
            f"{name} as {channel.role} has a select. A shared supply adds to a magnet's main one: "
            "give its row the role trim or shunt."
        )
    if not (parts := re.fullmatch(r"(.+?)\s*=\s*([+-]?\d+)(?:[.,]0*)?", text, re.ASCII)):
        raise row.error(
            f"the select of {name} is {text!r}. Give the relay's PV and a whole number, as in "
            "MUX:SELECT=7. For an enum, give the number of the state."
        )
    if mistake := misspelling(parts[1]):
        raise row.error(f"select is {text!r}. {mistake}")
    if not channel.low <= 0 <= channel.high:
        raise row.error(
            f"the supply of {name} must be at 0 while its relay switches, and its limits are "
            f"{channel.low:g} to {channel.high:g}. Correct them."
        )
    return Select(parts[1], int(parts[2]))


def _curve(row: Row, name: str, role: str, curve_in: Callable[[str], Curve]) -> Curve:
    if role in (*BPM_ROLES, *MOVER_ROLES, "shunt", RF, ENERGY):
        raise row.error(f"{name} as {role} takes a scale, and no curve. Empty that cell.")
    if row.text("scale"):
        raise row.error(f"{name} has both a scale and a curve. Empty one of them.")
    try:
        return curve_in(row.text("curve"))
    except InputError as error:
        raise row.error(f"the curve of {name}: {error}") from None


def _bpm(row: Row, channel: Channel) -> Channel:
    if row.text("setpoint_pv"):
        raise row.error(f"{channel.element} is a BPM, and has no setpoint. Empty its setpoint_pv.")
    if row.number("offset_scale", 1.0) == 0:
        raise row.error(f"the offset_scale of {channel.element} is 0. Empty it to use `scale`.")
    return replace(
        channel,
        readback_pv=row.text("readback_pv", required=True),
        offset_pv=row.text("offset_pv"),
        low=row.number("low", -math.inf),
        high=row.number("high", math.inf),
        offset_scale=row.number("offset_scale", 0.0),
    )


def _supply(row: Row, channel: Channel) -> Channel:
    """A curve's ends are limits too."""
    if row.text("offset_scale"):
        raise row.error(f"{channel.element} is no BPM, and has no offset. Empty its offset_scale.")
    if channel.role == "shunt":
        low, high = row.number("low", 0.0), row.number("high", 1.0)
        if (low, high) != (0, 1):
            raise row.error("a shunt is off (0) or on (1). Empty its low and high.")
    elif curve := channel.curve:
        first, last = curve[0][0], curve[-1][0]
        low, high = max(row.number("low", first), first), min(row.number("high", last), last)
    else:
        low, high = row.number("low"), row.number("high")
    setpoint, tolerance = row.text("setpoint_pv", required=True), abs(high - low) * _USUAL_TOLERANCE
    if channel.role == ENERGY:
        tolerance = _ENERGY_TOLERANCE * max(abs(low), abs(high))
    if channel.role == RF:
        tolerance = min(tolerance, _RF_TOLERANCE / abs(channel.scale))
        if min(low * channel.scale, high * channel.scale) < 0:
            raise row.error(
                f"{channel.element} would go below 0 Hz. Name the PV of the whole RF frequency, "
                "and not that of a change."
            )
    return replace(
        channel,
        setpoint_pv=setpoint,
        readback_pv=row.text("readback_pv") or setpoint,
        low=low,
        high=high,
        tolerance=row.number("tolerance", tolerance),
    )


def _check_sharing(row: Row, new: Channel, column: str, first_column: str, first: Channel) -> None:
    """Only magnets of one kind, in series or behind a relay, may have PVs in common."""
    if first is new and {column, first_column} != {"readback_pv", "offset_pv"}:
        return
    can_share = new.role in ORDERS or (new.select and first.select)
    if not (can_share and (new.role, new.setpoint_pv) == (first.role, first.setpoint_pv)):
        raise row.error(
            f"{getattr(new, column)} is a duplicate: {first.element} has it as {first_column} "
            f"({first.where}). Only magnets of one kind can share PVs: in series on a supply, or "
            "each with a select."
        )
    if (new.low, new.high) != (first.low, first.high):
        raise row.error(
            f"{new.element} is on the supply of {first.element} ({first.where}), but has other "
            "limits. Give both the supply's low and high."
        )


def _check_relays(channels: Sequence[Channel], other_pvs: Collection[object]) -> None:
    """Check that each shared supply has one relay of its own, with a value for each magnet."""
    by_supply: dict[str, Channel] = {}
    by_relay: dict[object, Channel] = {}
    by_circuit: dict[str, Channel] = {}
    for channel in channels:
        if (select := channel.select) is None:
            continue
        head = f"{channel.where}: {channel.element} has the select {select}"
        if address_of(select.pv) in other_pvs:
            raise InputError(f"{head}, whose PV serves a supply or a BPM. Name the relay's own.")
        first = by_supply.setdefault(channel.setpoint_pv, channel)
        assert first.select
        if (first.select.pv, first.readback_pv) != (select.pv, channel.readback_pv):
            raise InputError(
                f"{head}, and is on the supply of {first.element} ({first.where}). Give both the "
                "same readback_pv, and the same PV under select."
            )
        first = by_relay.setdefault(address_of(select.pv), channel)
        if first.setpoint_pv != channel.setpoint_pv:
            raise InputError(
                f"{head}, but that relay switches {first.setpoint_pv} ({first.where}). "
                "Each shared supply needs a relay of its own."
            )
        if (first := by_circuit.setdefault(channel.circuit, channel)) is not channel:
            raise InputError(f"{head}, as {first.element} has ({first.where}). Correct one.")
