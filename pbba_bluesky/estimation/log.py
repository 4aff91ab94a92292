"""The log of a run: all that was measured, and which devices were excluded, in order.

A log never changes. Adding to it gives a new one, so a fit can work on it while the run goes on.
The readings themselves exclude some BPMs, the fit others, and the plan excludes supplies.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design

from .model.machine import Model
from .readings import FeedbackReadings, Point, ScanPoint, Setup
from .screening import Screening
from .status import Cause

DeviceKind = Literal["bpm", "magnet", "hcorrector", "vcorrector", "x sign", "y sign"]
CORRECTOR_KINDS: tuple[DeviceKind, DeviceKind] = ("hcorrector", "vcorrector")  # by plane
SIGN_KINDS: tuple[DeviceKind, DeviceKind] = ("x sign", "y sign")


@dataclass(frozen=True)
class Exclusion:
    """A device that is no longer used, from the point with the number `from_point` on.

    An excluded magnet or corrector is not moved again. An excluded BPM is left out of the fit for
    the whole run, since nobody knows when it began to fail. Of a BPM that is reversed in a plane,
    only the sign is dropped for the other one.
    """

    kind: DeviceKind
    device: str
    reason: Cause
    from_point: int


@dataclass(frozen=True, eq=False)
class Log:
    """An append-only list of points and exclusions. Start one with `Log.empty`.

    The *members* are the magnets whose centres are sought. A *channel* is one plane of a BPM.

    Attributes
    ----------
    model
        The machine, the design of the run, and what was known at its start.
    screening
        What the readings so far show of the BPMs' resolution.
    scan
        The trajectories of an energy scan, which are not among the `points`.
    """

    model: Model
    points: tuple[Point, ...]
    exclusions: tuple[Exclusion, ...]
    screening: Screening
    scan: tuple[ScanPoint, ...] = ()

    @classmethod
    def empty(cls, model: Model) -> "Log":
        """Return the log of a run that has not yet measured anything."""
        return cls(model, (), (), Screening.at_start(model.machine))

    def with_point(self, point: Point) -> "Log":
        """Return the log with one more point, and without the BPMs whose readings are useless."""
        points = (*self.points, point)
        screening, faults = self.screening.after(points, self.good_channels)
        log = replace(self, points=points, screening=screening)
        return log.with_exclusions(
            Exclusion("bpm", self.machine.bpms[bpm], reason, len(self.points))
            for bpm, reason in faults.items()
        )

    def with_exclusions(self, exclusions: Iterable[Exclusion]) -> "Log":
        """Return the log with those of these exclusions that are new. A BPM has only one."""
        merged = list(self.exclusions)
        known = {_identity(exclusion) for exclusion in merged}
        for exclusion in exclusions:
            if _identity(exclusion) not in known:
                known.add(_identity(exclusion))
                merged.append(exclusion)
        return replace(self, exclusions=tuple(merged)) if merged[len(self.exclusions) :] else self

    @property
    def machine(self) -> Machine:
        return self.model.machine

    @property
    def design(self) -> Design:
        return self.model.design

    @property
    def setup(self) -> Setup:
        return self.model.setup

    @property
    def baseline(self) -> Point:
        """The latest point without modulation."""
        return next(point for point in reversed(self.points) if not point.label.side)

    @cached_property
    def passes(self) -> dict[int, list[int]]:
        """The numbers of the points with modulation, by iteration."""
        numbers: dict[int, list[int]] = {}
        for number, point in enumerate(self.points):
            if point.label.side:
                numbers.setdefault(point.label.iteration, []).append(number)
        return numbers

    @cached_property
    def bpm_faults(self) -> dict[str, Cause]:
        """Why each excluded BPM is so, by name."""
        return {entry.device: entry.reason for entry in self.exclusions if entry.kind == "bpm"}

    @cached_property
    def magnet_faults(self) -> dict[str, Cause]:
        """The latest fault that has cost each magnet its value, by name."""
        faults = (entry for entry in self.exclusions if entry.reason.is_shown_in_table)
        return {entry.device: entry.reason for entry in faults if entry.kind == "magnet"}

    @cached_property
    def bpms_out(self) -> Array:
        """A mask of the excluded BPMs."""
        return np.array([name in self.bpm_faults for name in self.machine.bpms], bool)

    @cached_property
    def good_channels(self) -> Array:
        """A mask of the channels that exist and are not excluded: planes by BPMs."""
        return np.asarray(self.machine.reads & ~self.bpms_out)

    @cached_property
    def bpm_signs(self) -> Array:
        """For each plane and BPM, −1 if the run has found it reversed, and otherwise 1."""
        firsts = [self._first_exclusions(kind, self.machine.bpms) for kind in SIGN_KINDS]
        return np.where(np.isfinite(firsts), -1, 1)

    @property
    def magnets_out(self) -> Array:
        """A mask of the members that are no longer modulated."""
        return self.magnets_out_at(len(self.points))

    def magnets_out_at(self, numbers: Array | int) -> Array:
        """Return the same for the time of one point, or with a row for each of several."""
        return np.asarray(self._magnets_out_from <= np.asarray(numbers)[..., None])

    @property
    def correctors_out(self) -> Array:
        """A mask of the knobs that may not, or no longer, be moved: planes by knobs."""
        return self.correctors_out_at(len(self.points))

    def correctors_out_at(self, number: int) -> Array:
        """Return the same for the time of a point."""
        return np.asarray((self._correctors_out_from <= number) | ~self.model.steering.usable)

    @cached_property
    def measurable(self) -> Array:
        """A mask of the members that had a working BPM and were in use at the latest point.

        A magnet that is excluded after that point has had all its readings, and so still counts.
        """
        has_bpm = ~self.bpms_out[self.model.steering.bpm_of].any(axis=0)
        return np.asarray(has_bpm & self.design.paired & ~self.magnets_out_at(len(self.points) - 1))

    def orbit_change(self, orbit: Array) -> Array:
        """Return how far readings are from the first point's, in metres; NaN at excluded BPMs.

        The BPMs' gains are those known before the run, with the signs found since.
        """
        change = (orbit - self.points[0].orbit) / (self.model.expected("bpm_gain") * self.bpm_signs)
        return np.where(self.good_channels, change, np.nan)

    def without_feedback(self, orbit: Array, feedback: FeedbackReadings | None) -> Array:
        """Return what the BPMs would have read, had the orbit feedback left its knobs alone."""
        if not (feedback and (first := self.points[0].feedback)):
            return orbit
        kicks = feedback.kicks.mean(axis=0) - first.kicks.mean(axis=0)
        return orbit - apply(self.model.expected_response, kicks) * self.bpm_signs

    @cached_property
    def _magnets_out_from(self) -> Array:
        return self._first_exclusions("magnet", self.design.magnets)

    @cached_property
    def _correctors_out_from(self) -> Array:
        numbers = np.full(self.machine.is_rf.shape, np.inf)
        for plane, (kind, names) in enumerate(zip(CORRECTOR_KINDS, self.machine.knobs)):
            numbers[plane, : len(names)] = self._first_exclusions(kind, names)
        return numbers

    def _first_exclusions(self, kind: str, names: Iterable[str]) -> Array:
        """Return from which point each of these devices is excluded; infinite if it is not."""
        of_kind = (entry for entry in reversed(self.exclusions) if entry.kind == kind)
        first = {entry.device: entry.from_point for entry in of_kind}
        return np.array([first.get(name, np.inf) for name in names], float)


def _identity(exclusion: Exclusion) -> tuple[str, str, Cause | None]:
    """Return what makes an exclusion a repeat of an earlier one."""
    return exclusion.kind, exclusion.device, None if exclusion.kind == "bpm" else exclusion.reason
