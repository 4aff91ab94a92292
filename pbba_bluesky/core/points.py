"""What is measured: orbits at settings, and the induced shifts that they add up to."""

from dataclasses import dataclass

from pbba_bluesky.arrays import Array

from .design import NO_GROUP


@dataclass(frozen=True)
class Label:
    """What a point is for."""

    purpose: str = "measure"  # or "steer", "scan" (bow-tie), "search" (optimiser), "knob"
    iteration: int = 0  # counted from 1 over the whole run
    bump: int = 0
    group: int = NO_GROUP
    side: float = 0.0  # the multiple of the group's shares that is on


@dataclass(frozen=True, eq=False)
class Point:
    """The orbit at one setting of magnets and correctors."""

    label: Label
    epoch: int  # rises with every disturbance; only points of one epoch are compared
    orbit: Array  # (2, M), the mean of `count` readings
    scatter: Array  # their standard deviation
    count: int
    kicks: Array  # (2, K), settings from the start
    magnets_out: Array  # (N,), members that are no longer modulated
    correctors_out: Array  # (2, K)
    beam_time: float

    @property
    def modulated(self) -> bool:
        return self.label.side != 0


@dataclass(frozen=True, eq=False)
class Shift:
    """One group's induced orbit shift (IOS), scaled to the group's full shares."""

    label: Label
    baseline: Point
    value: Array
    variance: Array
    moved: Array  # (N,), the members that were modulated
    count: int
