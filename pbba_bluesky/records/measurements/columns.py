"""What each column of a table of readings holds, by its name in the header."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.addresses import address_of
from pbba_bluesky.machines.channels import (
    BPM_ROLES,
    KNOB_ROLES,
    MAGNET_ROLES,
    PV_COLUMNS,
    Channel,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.tables import Table, column_key

_NAMED_COLUMN = re.compile(r"[^,;\t|]+:_?([xyhv](_\S*)?|dk_over_k)")
_UNITS = {
    "um": ("orbit", MICRO),
    "mm": ("orbit", 1e-3),
    "urad": ("kick", MICRO),
    "mrad": ("kick", 1e-3),
}
_PLANE_NUMBERS = {"x": 0, "h": 0, "y": 1, "v": 1}


class Column(NamedTuple):
    """What a column of the table holds."""

    name: str  # as it is written
    quantity: str  # "orbit", "kick", "modulation", "offset", "setpoint" or "readback"
    element: str
    plane: int = 0
    unit: float = 1.0  # in SI units; a supply is converted by its channel
    channel: Channel | None = None  # if the column is a PV


class Header:
    """Tells what the columns hold, from the names of a machine's elements and PVs."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._elements = _by_spelling(list(machine.lattice.index))
        self._pvs = _by_spelling(machine.pvs)
        self._pvs |= {address_of(pv).name: pv for pv in machine.pvs if _has_only_a_scheme(pv)}
        # A supply without a readback has its setpoint there, so the setpoint comes last.
        self._users = {
            getattr(channel, role): (role.removesuffix("_pv"), channel)
            for role in reversed(PV_COLUMNS)
            for channel in machine.channels
        }

    def is_header(self, cells: list[str]) -> bool:
        """Tell the header from a title, and from a row of another table that lists PVs."""
        if len(cells) < 2 or cells[0] in self._machine.lattice.index:
            return False
        return any(self._pv(cell) or _NAMED_COLUMN.fullmatch(column_key(cell)) for cell in cells)

    def columns(self, table: Table, path: Path) -> list[Column]:
        """Return the columns to read. Raise an `InputError` for one that is wrong or repeated."""
        columns = []
        for name in table.header:
            if pv := self._pv(name):
                if pv in self._users:  # and not the beam current, for example
                    columns.append(_pv_column(name, *self._users[pv]))
            elif ":" in name:
                stated_unit = table.units.get(column_key(name), "")
                columns.append(self._named_column(name, stated_unit, f"{path}, column {name}"))
        _refuse_repeated_columns(self._machine, columns, path)
        return columns

    def _pv(self, name: str) -> str:
        return self._pvs.get(name) or self._pvs.get(column_key(name), "")

    def _named_column(self, name: str, stated_unit: str, where: str) -> Column:
        """Interpret `ELEMENT:QUANTITY`. `stated_unit` is from a row of units under the header."""
        written, _, suffix = (part.strip() for part in name.rpartition(":"))
        element = self._elements.get(written) or self._elements.get(column_key(written))
        words = re.findall(r"[a-z0-9%]+", re.sub("[µμ]", "u", suffix.lower()))
        is_modulation = words == ["dk", "over", "k"]
        has_unit = len(words) == 2 and words[0] in _PLANE_NUMBERS and words[1] in _UNITS
        if not element and (is_modulation or has_unit):
            hint = nearest(written, self._machine.lattice.index)
            raise InputError(f"{where}: {written} is not in the lattice.{hint}")
        if not element:
            raise InputError(
                f"{where}: this is neither an element of the lattice with a quantity, nor a PV "
                f"of an element in use.{nearest(name, self._machine.pvs, 0.8)} "
                "Correct or remove the column."
            )
        if is_modulation:
            column = Column(name, "modulation", element)
        elif has_unit:
            if re.sub("[µμ]", "u", stated_unit) not in ("", words[1]):
                raise InputError(f"{where}: it is said to be in {stated_unit}. Rename the column.")
            quantity, unit = _UNITS[words[1]]
            column = Column(name, quantity, element, _PLANE_NUMBERS[words[0]], unit)
        else:
            raise InputError(
                f"{where}: the unit is missing or unknown. After the colon, write x_um, y_um, "
                "x_mm or y_mm for a BPM, dk_over_k for a magnet, and x_urad, y_urad, x_mrad or "
                "y_mrad for a corrector."
            )
        _check_role(self._machine, column, where)
        return column


def _by_spelling(names: Sequence[str]) -> dict[str, str]:
    """Return the names by their exact spelling, and by `column_key` where that is unique."""
    by_key: dict[str, str] = {}
    for name in names:
        by_key[column_key(name)] = "" if column_key(name) in by_key else name
    return by_key | {name: name for name in names}


def _has_only_a_scheme(pv: str) -> bool:
    """Tell whether an archiver would know this PV by its name without `pva://` or the like."""
    return "://" in pv and address_of(pv).element is None


def _pv_column(name: str, quantity: str, channel: Channel) -> Column:
    """Describe the column of a channel's "setpoint", "readback" or "offset"."""
    if channel.role not in BPM_ROLES:
        return Column(name, quantity, channel.element, channel=channel)
    plane = BPM_ROLES.index(channel.role)
    if quantity == "offset":
        return Column(name, quantity, channel.element, plane, channel.offset_unit, channel)
    return Column(name, "orbit", channel.element, plane, channel.scale, channel)


def _check_role(machine: Machine, column: Column, where: str) -> None:
    """Raise an `InputError` unless the element has the column's role, or is known to be unused."""
    plane = PLANES[column.plane]
    role, names = {
        "orbit": (f"BPM in {plane}", np.compress(machine.reads[column.plane], machine.bpms)),
        "kick": (f"corrector in {plane}", machine.correctors[column.plane]),
        "modulation": ("magnet to align", machine.magnets),
    }[column.quantity]
    if column.element not in names and column.element not in machine.unavailable:
        raise InputError(
            f"{where}: {column.element} is no {role} of {machine.name}. Correct the column, or "
            "give the element that role in the machine file or the channel table."
        )


def _refuse_repeated_columns(machine: Machine, columns: Sequence[Column], path: Path) -> None:
    """Raise an `InputError` if a quantity is given in two forms. A supply may have several PVs."""
    first_columns: dict[tuple[str, str, int], Column] = {}
    for column in columns:
        for quantity in _quantities_of(machine, column):
            first = first_columns.setdefault(quantity, column)
            if first is not column and not (first.channel and column.channel):
                raise InputError(
                    f"{path}: the columns {first.name} and {column.name} both give the "
                    f"{quantity[0]} of {quantity[1]}. Remove one."
                )


def _quantities_of(machine: Machine, column: Column) -> list[tuple[str, str, int]]:
    """List the quantity, element and plane of all that a column determines."""
    if not column.channel or column.channel.role in BPM_ROLES:
        return [(column.quantity, column.element, column.plane)]
    if column.channel.select:
        raise InputError(
            f"The column {column.name} is of a shared supply, and does not say which magnet that "
            "drove. Give a column NAME:dk_over_k for each magnet."
        )
    if column.channel.role in MAGNET_ROLES:
        return [("modulation", c.element, 0) for c in in_series(machine, column.channel)]
    return [("kick", column.element, knob_place(machine, column.channel)[0])]


def in_series(machine: Machine, channel: Channel) -> list[Channel]:
    return [other for other in machine.channels if other.setpoint_pv == channel.setpoint_pv]


def knob_place(machine: Machine, channel: Channel) -> tuple[int, int]:
    plane = int(channel.role in KNOB_ROLES[1])
    return plane, machine.knobs[plane].index(channel.element)
