"""The induced orbit shifts (IOS) that a log's points add up to, without any fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.bumps import BUMPS

from .log import Log
from .readings import Label, Point


@dataclass(frozen=True, eq=False)
class Shift:
    """One group's induced orbit shift, scaled to the group's full shares."""

    label: Label
    baseline: Point
    value: Array


def shifts_in(points: Sequence[Point]) -> list[Shift]:
    """Return each stepped shift: plus minus baseline, or plus minus minus if both were measured."""
    found: dict[tuple[int, int, int], Shift] = {}
    baseline = points[0]
    for before, point in pairwise(points):
        label = point.label
        if not label.side:
            baseline = point
        if not label.side or point.swept:
            continue
        change = point.orbit - (baseline if label.side > 0 else before).orbit
        found[label.place] = Shift(label, baseline, change / label.side)
    return list(found.values())


def shifts_of_pass(log: Log, iteration: int) -> list[Shift]:
    """Return the stepped shifts of one pass."""
    points = [point for point in log.points if iteration - 1 <= point.label.iteration <= iteration]
    return [shift for shift in shifts_in(points) if shift.label.iteration == iteration]


def induced_shifts(log: Log, iteration: int) -> Array:
    """Return one pass's shifts: planes by groups (and bump axes) by BPMs; NaN at failed BPMs."""
    return shifts_by_group(log, iteration)[1]


def shifts_by_group(log: Log, iteration: int) -> tuple[list[int], Array]:
    """Return the group of each of a pass's shifts, and the shifts as `induced_shifts` does."""
    good, numbers, design = log.good_channels, log.passes.get(iteration, []), log.design
    if numbers and ((first := log.points[numbers[0]]).swept or first.feedback):
        points = [
            replace(point, orbit=log.without_feedback(point.orbit, point.feedback))
            for point in log.points[numbers[0] - 1 : numbers[-1] + 1]
        ]
        was_modulated = np.any([point.modulation != 0 for point in points], axis=0)
        shares = design.shares_by_group * was_modulated
        groups = np.flatnonzero(design.groups_in(iteration) & shares.any(axis=1)).tolist()
        shifts = _by_regression(points, shares[groups], len(design.sides))
    else:
        linear = _linear_parts(shifts_of_pass(log, iteration), design.order)
        groups = [group for group, _ in linear]
        shifts = np.reshape(list(linear.values()), (-1, *good.shape))
    return groups, np.where(good, shifts, np.nan).swapaxes(0, 1)


def _by_regression(points: Sequence[Point], shares: Array, sides: int) -> Array:
    """Return the part of the orbit that goes with each group's `shares`, if all move at once."""
    modulation, kicks, orbits = (
        np.array([getattr(point, name).ravel() for point in points])
        for name in ("modulation", "kicks", "orbit")
    )
    levels = modulation @ np.linalg.pinv(shares)
    swinging = kicks[:, np.ptp(kicks, axis=0) > 0]
    columns = np.column_stack(
        [levels, np.ones(len(points)), swinging / np.abs(swinging).max(axis=0)]
    )
    slopes = np.linalg.pinv(columns)[: len(shares)] @ (orbits - orbits[0])
    return np.asarray(sides * slopes.reshape(-1, *points[0].orbit.shape))


def _linear_parts(shifts: Sequence[Shift], order: int) -> dict[tuple[int, int], Array]:
    """Return what is linear in the offsets: the shifts, or their sums over opposite bumps."""
    sums: dict[tuple[int, int], list[Array]] = {}
    for shift in shifts:
        axis, sign = BUMPS.get(shift.label.bump, (0, 1))
        weight = 1 if sign > 0 else -((-1) ** order)
        sums.setdefault((shift.label.group, axis), []).append(weight * shift.value)
    return {
        key: np.sum(parts, axis=0) for key, parts in sums.items() if len(parts) == min(order, 2)
    }
