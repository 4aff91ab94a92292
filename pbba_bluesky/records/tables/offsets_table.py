"""Offsets tables as users keep them, and the BPM settings that they call for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.readings import IMPORTED
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.exceptions import InputError, MachineError, listing, nearest
from pbba_bluesky.machines import tables
from pbba_bluesky.machines.channels import BPM_ROLES, COARSEST_COUNT, SAME_SETTING, Channel
from pbba_bluesky.machines.description import Machine

_UNITS = {"um": MICRO, "mm": 1e-3}
LARGEST_OFFSET = 0.02


@dataclass(frozen=True)
class Entry:
    """A row of an offsets table, and where it came from."""

    row: Row
    source: tables.Row


@dataclass(frozen=True)
class Change:
    """Of one offset PV, in metres."""

    channel: Channel
    old: float
    new: float
    error: float
    magnet: str


def read_offsets(path: str | Path) -> list[Entry]:
    """The rows of `offsets.csv`, or of any table with `bpm` and x and y in `_um` or `_mm`."""
    return entries_in(tables.read_table(path, ["bpm"]), path)


def entries_in(table: tables.Table, path: str | Path) -> list[Entry]:
    """Return the rows of an offsets table. `path` names it in messages."""
    unit = next((u for u in _UNITS if table.has(f"x_{u}") and table.has(f"y_{u}")), None)
    if unit is None:
        raise InputError(f"{path} lacks the columns x_um and y_um (or x_mm and y_mm). Add them.")
    entries: dict[str, Entry] = {}
    for source in table.rows:
        bpm = source.text("bpm", required=True)
        if bpm in entries:
            raise source.error(f"{bpm} is a duplicate of {entries[bpm].source.where}. Remove one.")
        status = source.text("status", required=True) if table.has("status") else Status.OK.value
        ok = status.lower() == Status.OK.value
        offset, error, setting, parallel = (
            tuple(source.number(f"{p}_{part}{unit}", math.nan) * _UNITS[unit] for p in PLANES)
            for part in ("", "err_", "setting_", "parallel_")
        )
        if ok and all(map(math.isnan, offset)):
            raise source.error(f"x_{unit} is empty, and so is y_{unit}. Fill them in.")
        if ok and any(abs(value) > LARGEST_OFFSET for value in offset):
            raise source.error(f"the offset of {bpm} is over 20 mm. Check its unit ({unit}).")
        status = Status.OK.value if ok else status
        row = Row(bpm, source.text("magnet"), status, offset, error, setting, parallel=parallel)  # type: ignore[arg-type]
        entries[bpm] = Entry(replace(row, cause=source.text("cause")), source)
    if not entries:
        raise InputError(f"{path} has a header but no rows.")
    return list(entries.values())


def changes_for(
    machine: Machine,
    entries: Sequence[Entry],
    live: bool,
    for_pvs: bool = True,
    is_checked: bool = True,
) -> list[Change]:
    """For the `ok` rows: from the setting at measuring time, to that plus the reading found.

    Unless they are `for_pvs`, only each change's size counts, and a BPM needs no offset PV.
    Another program's readings may not tell the settings. Those count as 0 if the PVs' present
    values will be checked against that (`is_checked`), or the PVs are not real.
    """
    channels = {(c.element.casefold(), c.role): c for c in machine.with_role(*BPM_ROLES)}
    changes = []
    for row, source in ((entry.row, entry.source) for entry in entries if entry.row.ok):
        if live and source.text("source").lower() == "simulation":
            raise source.error("this offset is from a simulation. Measure with --live first.")
        if (origin := source.text("machine")) and origin.casefold() != machine.name.casefold():
            raise source.error(f"this offset is of {origin}, not of {machine.name}.")
        for plane, role, offset, old, error in zip(
            PLANES, BPM_ROLES, row.offset, row.setting, row.error
        ):
            channel = channels.get((row.bpm.casefold(), role))
            if channel is None and math.isnan(offset):  # a plane that it does not read
                continue
            if channel is None:
                hint = nearest(row.bpm, set(machine.bpms) - {row.bpm})
                raise source.error(f"{row.bpm} is no usable BPM in {plane}.{hint}")
            if math.isnan(offset):
                raise source.error(f"{plane}_um is empty. Fill it in.")
            old = old if for_pvs else 0.0
            if for_pvs and not channel.offset_pv:
                raise InputError(f"{channel.where}: {row.bpm} has no offset_pv to write. Add it.")
            if math.isnan(old) and source.text("source").lower() == IMPORTED:
                if channel.where and not is_checked:
                    raise source.error(
                        f"the readings do not tell what {channel.offset_pv} was set to. Fill in "
                        f"{plane}_setting_um, with 0 if the BPM had no offset then."
                    )
                old = 0.0
            if math.isnan(old):
                raise source.error(
                    f"{plane}_setting_um is missing. It is the BPM's offset at measuring time, "
                    "which the new offset builds on. Use the offsets.csv that the run wrote. If "
                    "that run had no offset_pv, fill in the offset that the BPM had, in µm."
                )
            # The PV held the same number, even if offset_scale has been corrected since.
            old *= channel.offset_unit / (
                source.number(f"{plane}_offset_scale", 0.0) or channel.offset_unit
            )
            changes.append(Change(channel, old, old + offset, error, row.magnet))
    if not changes:
        raise InputError(f"{entries[0].source.where.split(', line')[0]} has no row that is ok.")
    return changes


def check_untouched(changes: Sequence[Change], present: Iterable[float]) -> None:
    """Refuse unless every offset PV is at its old or its new value. `present` is in metres."""
    touched = [
        f"{c.channel.offset_pv} ({c.channel.element}) is at {now / MICRO:.2f} µm, not "
        f"{c.old / MICRO:.2f} µm"
        for c, now in zip(changes, present)
        if not any(is_same_setting(c.channel, now, setting) for setting in (c.old, c.new))
    ]
    if touched:
        raise MachineError(
            f"Offsets have been changed since they were measured: {listing(touched)}. "
            "Nothing was written. Measure again, or take those rows out."
        )


def is_same_setting(channel: Channel, present: float, written: float) -> bool:
    """Return whether an offset PV holds what was written to it. Both are in metres."""
    return abs(present - written) <= SAME_SETTING + _count(channel, present)


def _count(channel: Channel, setting: float) -> float:
    """What an integer PV may have dropped of a setting."""
    unit = abs(channel.offset_unit)
    whole = abs(setting / unit - round(setting / unit)) < 1e-6
    return unit if whole and unit <= COARSEST_COUNT else 0.0
