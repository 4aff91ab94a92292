"""What every importer gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from pbba_bluesky.arrays import Array

from ..assumed_scales import mark_assumed
from ..channels import CORRECTOR_ROLES, Channel, made_up_channel
from ..excitation import chord
from ..lattice import ORDERS, Lattice
from ..readers.found import Found, Original
from ..readers.matrices import TESLA_METRE_PER_GEV

METRES = {"m": 1.0, "meter": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}
RADIANS = {"rad": 1.0, "radian": 1.0, "mrad": 1e-3, "urad": 1e-6, "µrad": 1e-6}
UNKNOWN_SCALE = 0.0  # the table's cell is left empty
_GUESSED_KICK = 2e-3


@dataclass
class Model:
    """The lattice that a configuration's devices are looked up in."""

    found: Found
    lattice: Lattice
    names: list[str]  # in the lattice, of each of `found.elements`
    energy_gev: float

    @property
    def rigidity(self) -> float:
        return self.energy_gev * TESLA_METRE_PER_GEV

    @cached_property
    def originals(self) -> list[Original]:
        """The elements as the file counts them, before slices are joined and names numbered."""
        elements = enumerate(self.found.elements)
        return self.found.originals or [Original(e.name, index) for index, e in elements]

    def names_of(self, originals: Iterable[Original]) -> list[str]:
        return list(dict.fromkeys(self.names[original.index] for original in originals))

    def leave_out(self, reason: str, device: str) -> None:
        self.found.note(f"Not imported, since {reason}", device)

    def assume(self, channel: Channel, columns: Sequence[str], reason: str) -> Channel:
        """Return the channel with these columns marked as assumed, and tell the user why."""
        self.found.note(reason, channel.element)
        return mark_assumed(channel, *columns)


class Configuration(Protocol):
    lattice_path: Path | None
    sequence: str | None
    energy_gev: float | None
    current_pv: str

    def devices(self, model: Model) -> Iterable[tuple[str, Channel]]:
        """Yield each channel, with the lab's name for its device."""


def imported_channels(configuration: Configuration, model: Model) -> list[Channel]:
    """Return the channels that a table can hold, and name the devices of the others."""
    channels: dict[tuple[str, str], tuple[str, Channel]] = {}
    for device, channel in configuration.devices(model):
        kind, role = model.lattice[channel.element].kind, channel.role
        # An element can have one skew coil beside its main one.
        key = channel.element, "main" if role in ORDERS and role != "skew_quadrupole" else role
        if role in ORDERS and kind not in (*ORDERS, "multipole"):
            model.leave_out("their elements are no straight magnets in the lattice", device)
            continue
        if key in channels and role == kind != channels[key][1].role:
            (device, channel), channels[key] = channels[key], (device, channel)
        if key in channels:
            model.leave_out("their elements have another coil or device of this kind", device)
        channels.setdefault(key, (device, channel))
    return [channel for _, channel in channels.values()]


def with_guessed_limits(
    model: Model, channel: Channel, hardware: Array, strengths: Array
) -> Channel:
    """Return the channel with limits that allow a usual supply's strengths, marked as assumed."""
    usual = made_up_channel(model.lattice, channel.element, channel.role, 0)
    most = _GUESSED_KICK if channel.role in CORRECTOR_ROLES else usual.high * usual.scale
    order = strengths.argsort()
    ends = np.interp([-most if usual.low else 0.0, most], strengths[order], hardware[order])
    channel = within(channel, *sorted(float(f"{end:.6g}") for end in ends))
    reason = "These state no limits, so low and high are GUESSED"
    return model.assume(channel, ["low", "high"], reason)


def within(channel: Channel, low: float, high: float) -> Channel:
    return replace(channel, low=low, high=high, tolerance=1e-4 * (high - low))


def excited(channel: Channel, hardware: Array, strengths: Array) -> Channel:
    """With a scale, or else with the longest part of this curve that is monotone."""
    slope = strengths @ hardware / (hardware @ hardware)
    if np.allclose(strengths, slope * hardware, rtol=1e-9, atol=1e-9 * np.abs(strengths).max()):
        return replace(channel, scale=float(f"{slope:.10g}"))
    turns = np.flatnonzero(np.diff(np.sign(np.diff(strengths)))) + 1
    ends = np.array([0, *turns, len(hardware) - 1])
    longest = int(np.diff(hardware[ends]).argmax())
    kept = slice(ends[longest], ends[longest + 1] + 1)
    curve = tuple(
        (float(f"{x:.10g}"), float(f"{k:.10g}")) for x, k in zip(hardware[kept], strengths[kept])
    )
    low, high = max(channel.low, curve[0][0]), min(channel.high, curve[-1][0])
    return replace(channel, curve=curve, scale=chord(curve), low=low, high=high)
