"""A table of readings: one row for each orbit, in the order taken.

A column is either an element and a quantity with its unit, as in `BPM1:x_um`, or a PV of the
channel table. Magnets and correctors are changes in the first form, and absolute in the second.
"""

import logging
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.channels import (
    SAME_SETTING,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.tables import Row, Table, find_table

from .columns import Column, Header
from .measurements import Measurements
from .supply_columns import Changes, add_supply_changes

logger = logging.getLogger(__name__)

# Values beyond these come from a wrong unit.
_LARGEST_READING = 0.1  # m
_SMALLEST_ORBIT = 0.1 * MICRO  # m, for the largest reading of all
_LARGEST_KICK = 0.02  # rad
_LARGEST_QUADRUPOLE_MODULATION = 0.5
_LARGEST_MULTIPOLE_MODULATION = 2.0  # a reversal
_EARLIEST_UNIX_TIME = 5e8  # in 1985; a larger `time_s` is a date


def read_readings_table(machine: Machine, path: Path) -> Measurements | None:
    """Read a table of readings. Return None for a table without the header of one.

    Rows are left out if they have no reading, or change a magnet that is not in use.
    """
    header = Header(machine)
    table = find_table(path, header.is_header, ("time", "time_s", "scan"))
    if table is None:
        return None
    if not table.rows:
        raise InputError(f"{path} has no rows under its header. Check the export.")
    columns = header.columns(table, path)
    orbits = _orbits(machine, table, columns, path)
    changes = _stated_changes(machine, table, columns)
    add_supply_changes(machine, table, columns, changes)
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


def _values(table: Table, column: Column, limit: float) -> Array:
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


def _orbits(machine: Machine, table: Table, columns: Sequence[Column], path: Path) -> Array:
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


def _bpm_settings(machine: Machine, table: Table, columns: Sequence[Column]) -> Array:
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


def _stated_changes(machine: Machine, table: Table, columns: Sequence[Column]) -> Changes:
    """Read the columns of `dk_over_k` and of kicks."""
    count, magnets = len(table.rows), list(machine.magnets)
    changes = Changes(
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
