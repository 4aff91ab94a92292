"""What is measured: the state from which a run starts, and its orbits at settings."""

from dataclasses import dataclass, field
from typing import Final, Literal

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.planning.design import NO_GROUP
from pbba_bluesky.raw_readings import FeedbackReadings

_SPIKE = 10  # times a BPM's other deviations within a point
# What a run can give.
Outcome = Literal["offsets", "ios_response", "orbit_response", "trajectory"]
OFFSETS: Final = "offsets"
IOS_RESPONSE: Final = "ios_response"
ORBIT_RESPONSE: Final = "orbit_response"
TRAJECTORY: Final = "trajectory"
IMPORTED: Final = "imported"  # in place of a method's name
METHOD_TRAITS = ("title", "outcome", "steers", "under_feedback")  # recorded beside its name


@dataclass(frozen=True)
class Label:
    """What a point is for."""

    purpose: str = "measure"  # or "steer", "scan" (bow-tie), "search" (optimiser), "knob"
    iteration: int = 0  # counted from 1 over the whole run
    bump: int = 0
    group: int = NO_GROUP
    side: float = 0.0  # the multiple of the group's shares that is on

    @property
    def place(self) -> tuple[int, int, int]:
        """Which measurement of the run this is, whatever its side."""
        return self.iteration, self.group, self.bump


@dataclass(frozen=True, eq=False)
class Swept:
    """What a point has besides, if it is part of a sweep of sine waves."""

    span: float  # from its first reading to its last
    modulation: Array  # (filters, N): how far each of the lag filters is ahead of the setpoints
    kicks: Array  # (filters, 2, K)
    at_end: "Swept | None" = None  # a sweep's last point has the same for after the last write


@dataclass(frozen=True, eq=False)
class Point:
    """The readings at one setting of magnets and correctors."""

    label: Label
    epoch: int  # rises with every disturbance; the fit uses no difference across epochs
    beam_time: float  # of the last reading
    modulation: Array  # (N,), as shares of the starting strengths
    kicks: Array  # (2, K), settings from the start
    orbit: Array  # (2, M), the mean of `count` readings
    scatter: Array  # their standard deviation
    count: float
    samples: Array  # (readings, 2, M), as far as they were recorded
    holding: Array  # (2, M), channels that post only on change
    swept: Swept | None = None
    feedback: FeedbackReadings | None = None
    tune_shift: tuple[float, float] = (np.nan, np.nan)  # as measured, from the start

    def span(self, read_s: float) -> float:
        """Return the time from its first reading to its last, if each takes `read_s`."""
        return self.swept.span if self.swept else (self.count - 1) * read_s


@dataclass(frozen=True, eq=False)
class ScanPoint:
    """A trajectory of an energy scan. Only `straight_line` fits these."""

    energy_gev: float
    point: Point


@dataclass(frozen=True, eq=False)
class Setup:
    """What a run starts from, beside machine and design."""

    method: str
    strengths: Array
    kicks: Array
    bpm_settings: Array
    earlier: Array  # (2, 2, N): an earlier run's parallel offsets, and their errors
    repeats: int = 0
    known: dict[str, Array] = field(default_factory=dict)  # prior means, by part of the parameters
    proven: tuple[str, ...] = ()  # magnets that an earlier run has seen to move the orbit
    without_readback: tuple[str, ...] = ()  # magnets whose supply could stick unnoticed
    title: str = ""
    outcome: Outcome = OFFSETS
    steers: bool = True
    under_feedback: bool = False

    @property
    def is_imported(self) -> bool:
        """Whether another program took the readings."""
        return self.method == IMPORTED


def mean_and_scatter(samples: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of stacked readings, without lone spikes."""
    count = len(samples)
    kept = np.ones(samples.shape, bool)
    if count >= 3:
        distance = np.nan_to_num(np.abs(samples - np.median(samples, axis=0)))
        usual = np.median(np.nan_to_num(samples.std(axis=0)), axis=-1, keepdims=True)
        # Measured against the BPM's second worst reading, so that real noise is not trimmed.
        kept = distance <= _SPIKE * np.maximum(np.sort(distance, axis=0)[-2], usual) + MICRO
    mean = samples.mean(axis=0, where=kept)
    return mean, samples.std(axis=0, where=kept, ddof=int(count > 1))
