"""What may happen in a run beside the steady model. Each is one more parameter, once it is seen."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.design import NO_GROUP

from ..log import Log

Kind = Literal["spike", "step", "kick", "gradient", "stray", "crossed"]


@dataclass(frozen=True)
class Schedule:
    """When each group was modulated, and how the correctors were set."""

    levels: Array  # points by groups, as multiples of the planned modulation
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
        return cls(levels, np.array(began), np.array([point.kicks.ravel() for point in points]))

    @cached_property
    def measurements(self) -> list[tuple[int, int]]:
        """The first point of the pass, and the group, for each time that a group was measured."""
        points, groups = np.nonzero(self.levels)
        return sorted(set(zip(self.began[points].tolist(), groups.tolist())))

    def around(self, point: int) -> list[int]:
        """Return the point's pass, or the points between two passes, and the steps next to those.

        What changes while a point is read shows in the step after it too, so two points follow.
        """
        edges = np.flatnonzero(np.diff(self.began, prepend=-1, append=-1))
        return list(range(edges[edges <= point][-1] - 1, edges[edges > point][0] + 2))


class Outlier(NamedTuple):
    """Something that the steady model lacks.

    A "spike" is one wild reading, and a "step" a reading that stays off. A "kick" and a "gradient"
    appear in one magnet and stay, as when an undulator closes. A "stray" kick is there only while a
    group is modulated in one pass, as when a supply drives the wrong magnet. A "crossed"
    corrector follows the setting of another one.
    """

    kind: Kind
    point: int
    place: int  # a channel, one of the section's correctors, or twice the site plus the plane
    source: int = NO_GROUP  # the group or the machine's corrector that it follows

    @property
    def is_of_a_bpm(self) -> bool:
        return self.kind in ("spike", "step")

    def acts_at(self, schedule: Schedule, numbers: Array) -> Array:
        if self.kind == "crossed":
            return schedule.kicks[numbers, self.source]
        if self.kind == "stray":
            in_pass = schedule.began[numbers] == self.point
            return np.asarray(schedule.levels[numbers, self.source] * in_pass)
        return numbers == self.point if self.kind == "spike" else numbers >= self.point

    def orbit(self, green: Array, u: Array) -> Array:
        """Return what one unit of it does to the beam at each point, given the positions `u`."""
        if self.kind == "gradient":
            own = slice(self.place, self.place + 2)
            return np.asarray(u.view(float)[:, own] @ green[:, own].T)
        return green[None, :, self.place]

    def with_companions(self, schedule: Schedule, numbers: Container[int]) -> list["Outlier"]:
        """Return all that its likely cause would do, whether or not each part shows by itself.

        Wiring stays as it is. A change of the machine seldom keeps to one plane and one step, and
        the offsets nearby can hide when it began, so its kick is left free throughout that pass.
        """
        if self.is_of_a_bpm or self.kind == "crossed":
            return [self]
        if self.kind == "stray":
            points = [point for point, group in schedule.measurements if group == self.source]
        else:
            points = schedule.around(self.point)
        x = self.place - self.place % 2
        kicks = [
            self._replace(point=point, place=place)
            for point in points
            if point in numbers
            for place in (x, x + 1)
        ]
        return kicks + [Outlier("gradient", kicks[0].point, x)] * (self.kind == "kick")
