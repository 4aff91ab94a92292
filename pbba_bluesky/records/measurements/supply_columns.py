"""From columns of supplies' values in hardware units, to changes of strength and kicks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.channels import (
    BPM_ROLES,
    MAGNET_ROLES,
    RF,
    Channel,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.machines.tables import Table

from .columns import Column, in_series, knob_place

_RANGE_MARGIN = 0.1  # of a supply's range, by which another program may pass the table's limits


class _Supply(NamedTuple):
    """A supply's values in hardware units, by row."""

    channel: Channel
    values: Array
    noise: float  # by how much two values of one setting may differ


@dataclass
class Changes:
    """The modulation and the kicks by row, and the effects of elements that are not in use."""

    modulation: Array
    kicks: Array
    unusable_rows: Array
    unknown_kicks: list[Array] = field(default_factory=list)


def _supplies(table: Table, columns: Sequence[Column]) -> Iterator[_Supply]:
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


def add_supply_changes(
    machine: Machine, table: Table, columns: Sequence[Column], changes: Changes
) -> None:
    """Convert the supplies' departures from their resting values, and add them to `changes`."""
    supplies = list(_supplies(table, columns))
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
        for channel in in_series(machine, supply.channel) if moved.size else ():
            fields = Conversion([channel]).to_si(np.append(rest, supply.values[moved])[:, None])
            at_rest, changed = fields[0, 0], fields[1:, 0]
            if channel.role in MAGNET_ROLES:
                number = numbers[channel.element]
                changes.modulation[moved, number] += (changed - at_rest) / (full[number] or np.inf)
            else:
                kicks = np.log(changed / at_rest) if channel.role == RF else changed - at_rest
                place = knob_place(machine, channel)
                changes.kicks[moved, *place] = kicks * machine.kick_per_unit[place]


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
