"""Dealing supplies into groups, and finding magnets that make a group degenerate."""

from collections.abc import Sequence
from itertools import compress, product

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import ios_response

from .modulation import Supply
from .sharing import conflict, fewest_groups

# In a line each magnet's kick passes through all later ones, and the model's errors pile up.
MAX_IN_LINE_GROUP = 16
_MOST_TO_EXCHANGE = 200  # magnets; it takes too long for more


def supplies_of(machine: Machine, magnets: Sequence[str]) -> list[list[str]]:
    """The supplies that feed these magnets, each with all the magnets in series on it.

    A supply behind a relay counts once for each magnet.
    """
    supplies: dict[str, list[str]] = {machine.magnets[name].circuit: [] for name in magnets}
    for name, channel in machine.magnets.items():
        supplies.get(channel.circuit, []).append(name)
    return list(supplies.values())


def deal(machine: Machine, supplies: Sequence[Supply], count: int) -> list[list[Supply]]:
    """`count` groups (for each section of a line), with a group's magnets far apart."""
    sections = 1 if machine.is_ring else -(-len(supplies) // (count * MAX_IN_LINE_GROUP))
    parts = np.array_split(np.arange(len(supplies)), sections)
    return [g for part in parts for g in _deal(machine, [supplies[i] for i in part], count)]


def _deal(machine: Machine, supplies: Sequence[Supply], count: int) -> list[list[Supply]]:
    names = sorted(
        (n for supply in supplies for n in supply), key=machine.lattice.index.__getitem__
    )
    rank = {name: place for place, name in enumerate(names)}
    # Spare groups take the magnets that share hardware with some magnet in each of the others.
    crowding = np.zeros((count + fewest_groups(machine, names), len(names)))
    members: list[list[str]] = [[] for _ in crowding]
    group_of = {}
    for supply in sorted(supplies, key=len, reverse=True):
        places = [rank[name] for name in supply]
        choices = np.argsort(crowding[:count, places].sum(axis=1), kind="stable").tolist()
        choices += range(count, len(crowding))
        group = next(g for g in choices if not conflict(machine, [*members[g], *supply]))
        group_of[supply[0]] = group
        members[group] += supply
        distance = np.abs(np.arange(len(names)) - np.array(places)[:, None])
        if machine.is_ring:
            distance = np.minimum(distance, len(names) - distance)
        crowding[group] += (1 / np.maximum(distance, 1) ** 2).sum(axis=0)
    if machine.is_ring and count > 1 and len(names) <= _MOST_TO_EXCHANGE:
        _exchange(machine, supplies, group_of)
    groups = [[s for s in supplies if group_of[s[0]] == group] for group in range(len(crowding))]
    return [group for group in groups if group]


def _exchange(machine: Machine, supplies: Sequence[Supply], group_of: dict[str, int]) -> None:
    """Swap neighbours between groups while that lowers the errors.

    Magnets can be far apart and still be hard to tell apart, where the phase hardly advances.
    """
    names = [name for supply in supplies for name in supply]
    columns = ios_response(machine, dict.fromkeys(names, 1e-9), (1,))
    gram = columns.swapaxes(1, 2) @ columns
    gram += 1e-9 * gram.max() * np.eye(len(names))
    owner = np.repeat(np.arange(len(supplies)), [len(supply) for supply in supplies])
    groups = np.array([group_of[supply[0]] for supply in supplies])

    def variance(pair: Array) -> float:
        members = (np.flatnonzero(groups[owner] == group) for group in pair)
        return float(sum(np.einsum("pii->", np.linalg.inv(gram[:, m][..., m])) for m in members))

    def has_conflict(pair: Array) -> bool:
        return any(conflict(machine, list(compress(names, groups[owner] == g))) for g in pair)

    for _, distance, first in product(range(2), (1, 2), range(len(supplies))):
        both = [first, (first + distance) % len(supplies)]
        if groups[both[0]] != groups[both[1]]:
            before, groups[both] = variance(groups[both]), groups[both[::-1]]
            if variance(groups[both]) > 0.99 * before or has_conflict(groups[both]):
                groups[both] = groups[both[::-1]]
    group_of.update(zip((supply[0] for supply in supplies), groups.tolist()))


def prune(columns: Array, limit: float, priority: Array) -> tuple[dict[int, int | None], Array]:
    """Take out columns until each that is left is distinct enough from the others.

    A column's *spread* is the root of its diagonal entry in (MᵀM)⁻¹: the error per noise for the
    matrix A·k, the kick per displacement for Cᵀ. While any spread is above `limit`, the worst of
    those with the highest `priority` goes; a column of priority 0 cannot be taken out.

    Returns each column above the limit with the one it most resembles (None if it is too weak
    even alone), and the spread of all the others, for each plane.
    """
    gram = columns.transpose(0, 2, 1) @ columns
    ridge = np.eye(gram.shape[1]) * (1e-3 / limit) ** 2
    inverse = np.linalg.inv(gram + ridge)
    alone = np.diagonal(gram, axis1=1, axis2=2).min(axis=0) ** 0.5
    failed: dict[int, int | None] = {}
    while True:
        variance = np.abs(np.diagonal(inverse, axis1=1, axis2=2))
        over = variance.max(axis=0) > limit**2
        over[list(failed)] = False
        if not over.any():
            return failed, np.sqrt(variance)
        candidates = over & (priority == priority[over].max())
        worst = int(np.where(candidates, variance.max(axis=0), 0).argmax())
        plane = variance[:, worst].argmax()
        likeness = np.abs(inverse[plane, worst]) / np.sqrt(variance[plane] + 1e-300)
        likeness[worst] = -1
        failed[worst] = int(likeness.argmax()) if alone[worst] * limit > 1 else None
        if priority[worst]:
            column = inverse[:, :, worst].copy()
            inverse -= column[:, :, None] * column[:, None, :] / column[:, worst, None, None]
            inverse[:, worst, :] = inverse[:, :, worst] = 0
