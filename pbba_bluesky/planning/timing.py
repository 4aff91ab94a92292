"""A pass over some groups, and the beam time that it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine

from .design import NO_GROUP, Design

_AVERAGES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64, 80, 100, 130, 160, 200, 250)
_LONGEST_POINT = 50.0  # seconds, or readings if those are more
_BASELINE_PART = 0.5  # of the readings of a point with modulation
MOST_REPEATS = 2  # a third like pass would cut the error by only 18 %


@dataclass(frozen=True)
class Pass:
    """One measurement of each group.

    A one-sided pass may end with one more point, at which the last group is on its `closing` side:
    -1 for the other one, or 0 for a second baseline.
    """

    groups: tuple[int, ...]
    sides: tuple[int, ...]
    averages: int
    closing: int | None = None

    def sides_of(self, group: int) -> tuple[int, ...]:
        return (*self.sides, -1) if self.closing == -1 and group == self.groups[-1] else self.sides

    @property
    def baseline_averages(self) -> int:
        """Both sides need no baseline. For one side, the other groups' points partly stand in."""
        return 1 if len(self.sides) == 2 else math.ceil(_BASELINE_PART * self.averages)

    @property
    def points(self) -> list[tuple[int, int]]:
        """The group and its side at each point, from the opening baseline on."""
        modulated = [(group, side) for group in self.groups for side in self.sides_of(group)]
        return [(NO_GROUP, 0), *modulated, *[(NO_GROUP, 0)] * (self.closing == 0)]

    def seconds(self, machine: Machine) -> float:
        """With one move back to nominal, whether that comes at its start or at its end."""
        return float(point_times(machine, self)[0][-1]) - (self.closing == 0) * magnet_move(machine)


def confirming_pass(design: Design, groups: Sequence[int], sides: tuple[int, ...], n: int) -> Pass:
    """Return a pass of `n` readings a point, in which every magnet makes at least two steps.

    A kick that comes with one step passes for an offset. Two sides or several bumps give a second
    step by themselves; otherwise the last group needs one. Its other side is the better choice,
    since that doubles its shift, so the least precise group then comes last.
    """
    if len(sides) == 2 or design.order > 1:
        return Pass(tuple(groups), sides, n)
    if not design.either_side:
        return Pass(tuple(groups), sides, n, closing=0)
    last = max(groups, key=lambda group: max(design.error_per_noise[group]))
    return Pass((*(group for group in groups if group != last), last), sides, n, closing=-1)


def averages_for(machine: Machine, design: Design) -> list[int]:
    """The readings per point to choose from. Single shots are too noisy for the usual limit."""
    most = _LONGEST_POINT / min(machine.timing.orbit_read_s, 1)
    return [count for count in _AVERAGES if count <= most or design.first_turn]


def first_averages(machine: Machine, design: Design) -> int:
    """Readings of the starting orbit, which give a first idea of the noise."""
    return 50 if design.first_turn else min(max(4, round(1.5 / machine.timing.orbit_read_s)), 50)


def point_times(machine: Machine, plan: Pass) -> tuple[Array, Array]:
    """When each point's last reading is taken, and how many it has. The baseline comes first."""
    counts = np.array(
        [plan.averages if side else plan.baseline_averages for _, side in plan.points]
    )
    return np.cumsum(magnet_move(machine) + counts * machine.timing.orbit_read_s), counts


def magnet_move(machine: Machine) -> float:
    legs = 2 if machine.moves.signed_overshoot else 1
    switching = machine.timing.relay_settle_s if machine.relays else 0.0
    return (machine.timing.quadrupole_settle_s + _ramp(machine)) * legs + switching


def corrector_step(machine: Machine) -> float:
    """With the reading that shows where it went."""
    return machine.timing.corrector_settle_s + _ramp(machine) + machine.timing.orbit_read_s


def _ramp(machine: Machine) -> float:
    return (machine.moves.ramp_steps - 1) * machine.moves.ramp_pause_s
