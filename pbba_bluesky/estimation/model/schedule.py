"""When each supply of a run was moved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array

from ..log import Log


@dataclass(frozen=True)
class Schedule:
    """When each group was modulated, and how the correctors were set."""

    levels: Array  # points by groups, as multiples of the planned modulation
    modulation: Array  # points by members; 0 for those that are no longer in use
    began: Array  # for each point, the first point with modulation of its pass and bump
    kicks: Array  # points by correctors, with all of x and then all of y

    @classmethod
    def of(cls, log: Log, end: int | None = None) -> "Schedule":
        """Read it from the log's points, up to the one before number `end`."""
        design, points = log.design, log.points[:end]
        planned, in_use = design.shares_by_group, ~log.magnets_out_at(np.arange(len(points)))
        modulation = np.array([p.modulation * bool(p.label.side) for p in points]) * in_use
        levels = modulation @ planned.T / ((modulation != 0) @ np.square(planned.T) + 1e-300)
        levels *= [design.groups_in(point.label.iteration) for point in points]
        firsts: dict[tuple[int, int], int] = {}
        began = [
            firsts.setdefault((p.label.iteration, p.label.bump), number) if p.label.side else 0
            for number, p in enumerate(points)
        ]
        kicks = np.array([point.kicks.ravel() for point in points])
        return cls(levels, modulation, np.array(began), kicks)

    @cached_property
    def leaders(self) -> Array:
        """For each member, the first one that was always moved together with it."""
        signs = np.sign(self.modulation)
        signs *= signs[(signs != 0).argmax(axis=0), np.arange(signs.shape[1])]
        _, firsts, which = np.unique(signs + 0.0, return_index=True, return_inverse=True, axis=1)
        return np.asarray(firsts[which.ravel()])

    @cached_property
    def sources(self) -> list[int]:
        """One member for each course in time that a magnet's supply has taken."""
        leaders = np.unique(self.leaders)
        return list(leaders[self.modulation[:, leaders].any(axis=0)].tolist())

    def around(self, point: int) -> list[int]:
        """Return the point's pass, or the points between two passes, and the steps next to those.

        What changes while a point is read shows in the step after it too, so two points follow.
        """
        edges = np.flatnonzero(np.diff(self.began, prepend=-1, append=-1))
        return list(range(edges[edges <= point][-1] - 1, edges[edges > point][0] + 2))
