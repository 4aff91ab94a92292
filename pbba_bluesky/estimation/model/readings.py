"""A log's points as the arrays that the model works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array

from ..log import Log
from ..parameters import named
from ..readings import Point
from ..scans import disturbances_of_scans, noise_of_scans
from .feedback import answer_in, kicks_read
from .schedule import Schedule
from .supplies import History


@dataclass(frozen=True)
class Readings:
    """A run's points as arrays."""

    points: Sequence[Point]
    orbits: Array  # points by channels, from the first point; 0 for BPMs that are out
    expected_gains: Array  # by channel: as known before the run, with the signs found since
    modulation: History
    kicks: History
    schedule: Schedule
    correctors_out: Array  # at the last point
    scan_noise: Array  # stands in for the changes between readings, if no point has several
    disturbances: Array  # rows of patterns in the channels, at which the fit must not look
    # Under feedback, the orbits and kicks above are only what answers the modulation. These are the
    # rest, as displacements and real kicks.
    rest: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, log: Log, end: int | None = None) -> "Readings":
        """Arrange the log's points, up to the one before number `end`."""
        model, points, good = log.model, log.points[:end], log.good_channels
        orbits = np.where(good, np.array([point.orbit for point in points]) - points[0].orbit, 0)
        timing, schedule = model.machine.timing, Schedule.of(log, end)
        modulation = np.array([point.modulation for point in points])
        orbits, period = orbits.reshape(len(points), -1), timing.orbit_read_s
        magnets = History.of(points, "modulation", modulation, timing.quadrupole_settle_s, period)
        correctors_out = log.correctors_out_at(len(points) - 1)
        gains = (model.expected("bpm_gain") * log.bpm_signs).ravel()
        has_repeats = len(log.points[0].samples) > 0
        of_scans = orbits[:0], orbits[:0]
        if not has_repeats:
            of_scans = noise_of_scans(log), disturbances_of_scans(log)
        if not points[0].feedback:
            correctors = History.of(
                points, "kicks", schedule.kicks, timing.corrector_settle_s, period
            )
            return cls(
                points, orbits, gains, magnets, correctors, schedule, correctors_out, *of_scans
            )
        known, kicks = named(model.means, model.parts), kicks_read(points)
        answers = [answer_in(values, points, schedule.levels) for values in (orbits, kicks)]
        rest = (
            (orbits - answers[0]) / gains,
            (kicks - answers[1]) * known["corrector_gain"],
        )
        correctors = History.of(points, "kicks", 0 * kicks, timing.corrector_settle_s, period)
        correctors = replace(correctors, settings=answers[1])
        return cls(
            points,
            answers[0],
            gains,
            magnets,
            correctors,
            schedule,
            correctors_out,
            *of_scans,
            rest,
        )
