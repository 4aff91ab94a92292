"""A table of readings: one row for each orbit, in the order taken.

A column is either an element and a quantity with its unit, as in `BPM1:x_um`, or a PV of the
channel table. Magnets and correctors are changes in the first form, and absolute in the second.
"""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, largest
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.addresses import address_of
from pbba_bluesky.machines.channels import (
    BPM_ROLES,
    MAGNET_ROLES,
    PV_COLUMNS,
    RF,
    SAME_SETTING,
    Channel,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.machines.tables import Row, Table, column_key, find_table

from .measurements import Measurements

logger = logging.getLogger(__name__)

_NAMED_COLUMN = re.compile(r"[^,;\t|]+:_?([xyhv](_\S*)?|dk_over_k)")
_UNITS = {
    "um": ("orbit", MICRO),
    "mm": ("orbit", 1e-3),
    "urad": ("kick", MICRO),
    "mrad": ("kick", 1e-3),
}
_PLANE_NUMBERS = {"x": 0, "h": 0, "y": 1, "v": 1}
# Values beyond these come from a wrong unit.
_LARGEST_READING = 0.1  # m
_SMALLEST_ORBIT = 0.1 * MICRO  # m, for the largest reading of all
_LARGEST_KICK = 0.02  # rad
_LARGEST_QUADRUPOLE_MODULATION = 0.5
_LARGEST_MULTIPOLE_MODULATION = 2.0  # a reversal
_RANGE_MARGIN = 0.1  # of a supply's range, by which another program may pass the table's limits
_EARLIEST_UNIX_TIME = 5e8  # in 1985; a larger `time_s` is a date


class _Column(NamedTuple):
    """What a column of the table holds."""

    name: str  # as it is written
    quantity: str  # "orbit", "kick", "modulation", "offset", "setpoint" or "readback"
    element: str
    plane: int = 0
    unit: float = 1.0  # in SI units; a supply is converted by its channel
    channel: Channel | None = None  # if the column is a PV


class _Supply(NamedTuple):
    """A supply's values in hardware units, by row."""

    channel: Channel
    values: Array
    noise: float  # by how much two values of one setting may differ


@dataclass
class _Changes:
    """The modulation and the kicks by row, and the effects of elements that are not in use."""

    modulation: Array
    kicks: Array
    unusable_rows: Array
    unknown_kicks: list[Array] = field(default_factory=list)


def read_readings_table(machine: Machine, path: Path) -> Measurements | None:
    """Read a table of readings. Return None for a table without the header of one.

    Rows are left out if they have no reading, or change a magnet that is not in use.
    """
    header = _Header(machine)
    table = find_table(path, header.is_header, ("time", "time_s", "scan"))
    if table is None:
        return None
    if not table.rows:
        raise InputError(f"{path} has no rows under its header. Check the export.")
    columns = header.columns(table, path)
    orbits = _orbits(machine, table, columns, path)
    changes = _stated_changes(machine, table, columns)
    _add_supply_changes(machine, list(_supplies(table, columns)), changes)
    kept = np.flatnonzero(np.isfinite(orbits).any(axis=(1, 2)) & ~changes.unusable_rows)
    if not kept.size:
        raise InputError(f"{path} has no row with readings of the BPMs in use. Check the export.")
    times = _times(table, path)
    is_dated = times is not None and times[0] > _EARLIEST_UNIX_TIME
    return Measurements(
        orbits=orbits[kept],
        modulation=changes.modulation[kept],
        kicks=changes.kicks[kept],
        scans=_scans(table, changes.unknown_kicks)[kept],
        sources=tuple(table.rows[row].where for row in kept),
        times=None if times is None else times[kept],
        began=float(times[kept[0]]) if times is not None and is_dated else None,
        bpm_settings=_bpm_settings(machine, table, columns),
    )


# The header


class _Header:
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

    def columns(self, table: Table, path: Path) -> list[_Column]:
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

    def _named_column(self, name: str, stated_unit: str, where: str) -> _Column:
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
            column = _Column(name, "modulation", element)
        elif has_unit:
            if re.sub("[µμ]", "u", stated_unit) not in ("", words[1]):
                raise InputError(f"{where}: it is said to be in {stated_unit}. Rename the column.")
            quantity, unit = _UNITS[words[1]]
            column = _Column(name, quantity, element, _PLANE_NUMBERS[words[0]], unit)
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


def _pv_column(name: str, quantity: str, channel: Channel) -> _Column:
    """Describe the column of a channel's "setpoint", "readback" or "offset"."""
    if channel.role not in BPM_ROLES:
        return _Column(name, quantity, channel.element, channel=channel)
    plane = BPM_ROLES.index(channel.role)
    if quantity == "offset":
        return _Column(name, quantity, channel.element, plane, channel.offset_unit, channel)
    return _Column(name, "orbit", channel.element, plane, channel.scale, channel)


def _check_role(machine: Machine, column: _Column, where: str) -> None:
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


def _refuse_repeated_columns(machine: Machine, columns: Sequence[_Column], path: Path) -> None:
    """Raise an `InputError` if a quantity is given in two forms. A supply may have several PVs."""
    first_columns: dict[tuple[str, str, int], _Column] = {}
    for column in columns:
        for quantity in _quantities_of(machine, column):
            first = first_columns.setdefault(quantity, column)
            if first is not column and not (first.channel and column.channel):
                raise InputError(
                    f"{path}: the columns {first.name} and {column.name} both give the "
                    f"{quantity[0]} of {quantity[1]}. Remove one."
                )


def _quantities_of(machine: Machine, column: _Column) -> list[tuple[str, str, int]]:
    """List the quantity, element and plane of all that a column determines."""
    if not column.channel or column.channel.role in BPM_ROLES:
        return [(column.quantity, column.element, column.plane)]
    if column.channel.role in MAGNET_ROLES:
        return [("modulation", c.element, 0) for c in _in_series(machine, column.channel)]
    return [("kick", column.element, _knob_place(machine, column.channel)[0])]


def _in_series(machine: Machine, channel: Channel) -> list[Channel]:
    return [other for other in machine.channels if other.setpoint_pv == channel.setpoint_pv]


def _knob_place(machine: Machine, channel: Channel) -> tuple[int, int]:
    plane = int(channel.role == "vcorrector")
    return plane, machine.knobs[plane].index(channel.element)


# Columns in physical units, and BPMs


def _values(table: Table, column: _Column, limit: float) -> Array:
    """Return a column in SI units. Raise an `InputError` for a value beyond ±`limit`."""
    values = table.numbers(column.name)
    if column.channel:  # as in a run, a reading beyond the BPM's range is no reading
        values[(values < column.channel.low) | (values > column.channel.high)] = np.nan
    for row in np.flatnonzero(np.abs(values * column.unit) > limit):
        advice = {"modulation": "Give a fraction: 1 % is 0.01."}.get(
            column.quantity, "Check the column's unit, or empty the cell."
        )
        raise table.rows[row].error(
            f"{column.name} is {values[row]:g}, and more than {limit / abs(column.unit):g} is "
            f"not plausible. {advice}"
        )
    return values * column.unit


def _orbits(machine: Machine, table: Table, columns: Sequence[_Column], path: Path) -> Array:
    bpms = [c for c in columns if c.quantity == "orbit" and c.element in machine.bpms]
    if not bpms:
        raise InputError(
            f"{path} has no column of a BPM in use. Add columns such as "
            f"{machine.bpms[0]}:x_um, or the BPMs' readback PVs."
        )
    orbits = np.full((len(table.rows), *machine.reads.shape), np.nan)
    for column in bpms:
        bpm = machine.bpms.index(column.element)
        orbits[:, column.plane, bpm] = _values(table, column, _LARGEST_READING)
    if 0 < (size := largest(np.abs(orbits))) < _SMALLEST_ORBIT:
        raise InputError(
            f"{path}: no reading exceeds {size / MICRO:.2g} µm, which is not plausible. "
            f"Check the unit of {bpms[0].name} and the other BPMs."
        )
    return orbits


def _bpm_settings(machine: Machine, table: Table, columns: Sequence[_Column]) -> Array:
    """Return the values of the offset PVs in metres. They must not change."""
    settings = np.full(machine.reads.shape, np.nan)
    for column in (column for column in columns if column.quantity == "offset"):
        values = table.numbers(column.name)
        first = values[np.isfinite(values).argmax()]
        for row in np.flatnonzero(np.abs((values - first) * column.unit) > SAME_SETTING):
            raise table.rows[row].error(
                f"{column.name} changes from {first:g} to {values[row]:g}. Analyse the readings "
                "before and after a change of a BPM's offset separately."
            )
        settings[column.plane, machine.bpms.index(column.element)] = first * column.unit
    return settings


def _stated_changes(machine: Machine, table: Table, columns: Sequence[_Column]) -> _Changes:
    """Read the columns of `dk_over_k` and of kicks."""
    count, magnets = len(table.rows), list(machine.magnets)
    changes = _Changes(
        modulation=np.zeros((count, len(magnets))),
        kicks=np.zeros((count, *machine.is_rf.shape)),
        unusable_rows=np.zeros(count, bool),
    )
    for column in columns:
        name, plane = column.element, column.plane
        if column.quantity == "kick":
            kicks = np.nan_to_num(_values(table, column, _LARGEST_KICK))
            if name in machine.knobs[plane]:
                changes.kicks[:, plane, machine.knobs[plane].index(name)] = kicks
            else:
                changes.unknown_kicks.append(kicks)
        elif column.quantity == "modulation" and name in magnets:
            is_quadrupole = machine.order(name) == 1
            most = (
                _LARGEST_QUADRUPOLE_MODULATION if is_quadrupole else _LARGEST_MULTIPOLE_MODULATION
            )
            changes.modulation[:, magnets.index(name)] = np.nan_to_num(_values(table, column, most))
        elif column.quantity == "modulation":
            rows = np.nan_to_num(table.numbers(column.name)) != 0
            changes.unusable_rows |= rows
            if rows.any():
                reason = machine.unavailable[name]
                logger.warning("The rows that change %s are left out (%s).", name, reason)
    return changes


# Supplies in hardware units


def _supplies(table: Table, columns: Sequence[_Column]) -> Iterator[_Supply]:
    """Read each supply's setpoint, or its readback if the table has only that.

    An empty cell repeats the value above it, because archivers store only changes.
    """
    with_setpoint = {column.channel for column in columns if column.quantity == "setpoint"}
    for column in columns:
        if (channel := column.channel) is None or channel.role in BPM_ROLES:
            continue
        is_readback = column.quantity == "readback"
        values = table.numbers(column.name)
        if (is_readback and channel in with_setpoint) or np.isnan(values).all():
            continue
        _check_supply_values(table, column.name, channel, values)
        last_filled = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
        noise = 2 * channel.tolerance if is_readback else channel.setpoint_resolution
        yield _Supply(channel, _without_noise(values[last_filled], noise), noise)


def _check_supply_values(table: Table, name: str, channel: Channel, values: Array) -> None:
    if np.isnan(values[0]):
        raise table.rows[0].error(f"{name} is empty. Give each supply's value in the first row.")
    margin = _RANGE_MARGIN * (channel.high - channel.low)
    for row in np.flatnonzero((values < channel.low - margin) | (values > channel.high + margin)):
        raise table.rows[row].error(
            f"{name} is {values[row]:g}, but the supply of {channel.element} goes from "
            f"{channel.low:g} to {channel.high:g}. Give it in the units of the channel table."
        )


def _without_noise(values: Array, noise: float) -> Array:
    """Replace the values of each setting by their median. Those of a slow ramp are kept."""
    order = np.argsort(values)
    result = values.copy()
    for rows in np.split(order, np.flatnonzero(np.diff(values[order]) > noise) + 1):
        if np.ptp(values[rows]) <= 2 * noise:
            result[rows] = np.median(values[rows])
    return result


def _add_supply_changes(machine: Machine, supplies: Sequence[_Supply], changes: _Changes) -> None:
    """Convert the supplies' departures from their resting values, and add them to `changes`."""
    design = machine.setpoints_for(machine.strengths, np.zeros(machine.is_rf.shape))
    magnets = [supply for supply in supplies if supply.channel.role in MAGNET_ROLES]
    knobs = [supply for supply in supplies if supply.channel.role not in MAGNET_ROLES]
    resting = _resting_values(magnets, changes.modulation, design)
    resting |= _resting_values(knobs, changes.kicks, {})
    full = machine.full_strengths(machine.fields_at(design | resting)[0])
    numbers = {name: number for number, name in enumerate(machine.magnets)}
    for supply in supplies:
        rest = resting[supply.channel.setpoint_pv]
        moved = np.flatnonzero(np.abs(supply.values - rest) > supply.noise)
        for channel in _in_series(machine, supply.channel) if moved.size else ():
            fields = Conversion([channel]).to_si(np.append(rest, supply.values[moved])[:, None])
            at_rest, changed = fields[0, 0], fields[1:, 0]
            if channel.role in MAGNET_ROLES:
                number = numbers[channel.element]
                changes.modulation[moved, number] += (changed - at_rest) / (full[number] or np.inf)
            else:
                kicks = np.log(changed / at_rest) if channel.role == RF else changed - at_rest
                changes.kicks[moved, *_knob_place(machine, channel)] = kicks


def _resting_values(
    supplies: Sequence[_Supply], stated_changes: Array, design: Mapping[str, float]
) -> dict[str, float]:
    """Return the resting value of each of the magnets' supplies, or the knobs', by setpoint PV.

    `stated_changes` are those of the other magnets or knobs, which are not given by PV.
    """
    series = np.column_stack(
        [stated_changes.reshape(len(stated_changes), -1), *(s.values for s in supplies)]
    )
    any_moves = np.count_nonzero(np.diff(series, axis=0), axis=1) > 0
    return {
        channel.setpoint_pv: _resting_value(values, any_moves, design.get(channel.setpoint_pv))
        for channel, values, _ in supplies
    }


def _resting_value(values: Array, any_moves: Array, design: float | None) -> float:
    """Return a supply's value at rest. `any_moves` marks the steps at which any of its kind moves.

    In order of preference, that is the value that it keeps while others move; the value, or the
    middle of two, that agrees with the design; the middle of a symmetric scan; and the first value.
    """
    levels = np.unique(values)
    if len(levels) == 1:
        return float(levels[0])
    kept, counts = np.unique(values[1:][any_moves & (np.diff(values) == 0)], return_counts=True)
    is_sign_pattern = len(kept) == len(levels) == 2  # of a parallel scan that never rests
    if len(kept) and not is_sign_pattern:
        return float(kept[counts.argmax()])
    middle, margin = (levels[0] + levels[-1]) / 2, np.diff(levels).min() / 4
    guesses = [] if design is None else [design]
    if len(levels) > 2:
        guesses.append(middle)
    candidates = np.append(levels, middle) if len(levels) == 2 else levels
    for guess in guesses:
        if (distances := np.abs(candidates - guess)).min() <= margin:
            return float(candidates[distances.argmin()])
    return float(values[0])


# Scans and times


def _scans(table: Table, unknown_kicks: Sequence[Array]) -> Array:
    """Number the scans. One begins at each new label, and where a disabled corrector moves."""
    begins, label = np.zeros(len(table.rows), bool), ""
    for number, row in enumerate(table.rows):
        previous, label = label, row.text("scan") or label
        begins[number] = label != previous
    for kicks in unknown_kicks:
        begins[1:] |= np.diff(kicks) != 0
    return np.cumsum(begins)


def _times(table: Table, path: Path) -> Array | None:
    """Return each row's seconds, which are Unix times for a column `time`."""
    if table.has("time") and table.has("time_s"):
        raise InputError(f"{path}: the columns time and time_s both give the time. Remove one.")
    if table.has("time"):
        column, times = "time", np.array([_unix_time(row) for row in table.rows])
    elif table.has("time_s"):
        column, times = "time_s", np.array([row.number("time_s") for row in table.rows])
    else:
        return None
    for row in np.flatnonzero(np.diff(times) < 0):
        earlier, later = table.rows[row : row + 2]
        raise later.error(
            f"{column} goes back from {earlier.text(column)} to {later.text(column)}. "
            "List the orbits in the order taken, on one clock."
        )
    return times


def _unix_time(row: Row) -> float:
    """Read a date and time that begins with the year. Without a time zone it is local time."""
    text = row.text("time", required=True)
    try:
        return datetime.fromisoformat(text.replace("/", "-")).timestamp()
    except (ValueError, OverflowError):
        raise row.error(
            f"time is {text!r}. Write a date and time as 2024-03-01 14:30:05, or give seconds "
            "in a column time_s."
        ) from None
