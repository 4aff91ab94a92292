"""What an energy scan shows: the distance from a straight line, the next move, and the offsets."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest, rms
from pbba_bluesky.planning.design import in_microns
from pbba_bluesky.planning.energy_scan import FEWEST_ROUNDS

from ..evidence import USEFUL_BOUND
from ..faults.kinds import BARS_IN_A_BOUND
from ..log import Log
from ..parameters import LARGEST_ERROR
from ..rows import Row
from ..status import Cause
from .fit import fit_plane
from .model import Condition
from .plane_fit import PlaneFit

_NEARLY_STRAIGHT = 3.0  # times the wanted precision or the errors, for a value to be ok
_MOST_MISFIT = 10.0  # times the noise of a point's mean, which is far below the wanted precision
_MOST_FAULTS = 20  # in a plane; more of them stand in for something that the model lacks
_MOST_BPM_FAULTS = 0.25  # of the BPMs; beyond that, they stand in for some other fault
# A distance of 1 µm from the line is as unwelcome as a mover's travel, or a kick, of this size.
_TRAVEL, _KICK = 300 * MICRO, 100 * MICRO
_SURE = 2.0  # standard deviations, for a trajectory that has not been measured yet


@dataclass(frozen=True, eq=False)
class Straightening:
    """The fit of a log's scan. Arrays are planes by BPMs, in metres.

    Attributes
    ----------
    before, after
        The beam's distance from a straight line, at the first and at the last measurement.
    errors
        The standard deviations of `after`.
    kicks
        The change of each knob's setting at the last measurement, in rad.
    rounds
        How often the energy was scanned.
    """

    log: Log
    planes: tuple[PlaneFit, ...]

    @classmethod
    def of(cls, log: Log) -> "Straightening | None":
        """Fit the scan. Return None if it has no points, or no BPMs in a plane."""
        if not (log.scan and log.good_channels.any(axis=1).all()):
            return None
        return cls(log, tuple(fit_plane(log, plane) for plane in range(2)))

    @property
    def rounds(self) -> int:
        own = self.log.machine.energy_gev
        return len({each.point.label.iteration for each in self.log.scan if each.energy_gev != own})

    @property
    def kicks(self) -> Array:
        return self.log.scan[self.planes[0].model.last_at_own_energy].point.kicks

    @cached_property
    def before(self) -> Array:
        return np.array([fit.distances(0)[0] for fit in self.planes])

    @cached_property
    def after(self) -> Array:
        return np.array([fit.last_distances[0] for fit in self.planes])

    @cached_property
    def errors(self) -> Array:
        fitted = [fit.errors(fit.last_distances[1]) for fit in self.planes]
        # The jitter of the launch leaves the mean trajectory open by this much.
        model = self.planes[0].model
        stay = model.with_mean_launch(model.last_at_own_energy).launches > 0
        points = [each.point for each in compress(self.log.scan, stay)]
        scatter = np.median(np.nan_to_num([point.scatter for point in points]), axis=0)
        return np.asarray(np.hypot(fitted, scatter / np.sqrt(sum(p.count for p in points))))

    @property
    def expected_distance(self) -> float:
        """The rms distance from the line that the beam may really have, in the worse plane."""
        return largest(np.hypot(rms(self.after), rms(self.errors)))

    @property
    def is_explained(self) -> bool:
        """Whether the model, with the faults that were found, explains the readings."""
        faulty = {bpm for fit in self.planes for bpm, _ in fit.bpm_faults}
        has_few_faults = len(faulty) <= _MOST_BPM_FAULTS * len(self.log.machine.bpms)
        return has_few_faults and all(
            fit.has_converged
            and fit.misfit <= _MOST_MISFIT
            and len(fit.model.faults) <= _MOST_FAULTS
            for fit in self.planes
        )

    def next_kicks(self, usable: Array) -> Array:
        """Return the knobs' settings that make the trajectory straight, with the least moves."""
        machine, kicks = self.log.machine, self.kicks.copy()
        unwelcome = np.where(machine.is_mover, _TRAVEL * np.abs(machine.kick_per_unit), _KICK)
        for plane, fit in enumerate(self.planes):
            now = fit.last_trajectory
            knobs = np.flatnonzero(usable[plane, : now.positions_per_setting.shape[1]])
            distance, penalty = fit.off_line / MICRO, 1 / unwelcome[plane, knobs]
            rows = np.vstack([distance @ now.positions_per_setting[:, knobs], np.diag(penalty)])
            errors = np.concatenate([distance @ now.positions, penalty * kicks[plane, knobs]])
            kicks[plane, knobs] -= np.linalg.lstsq(rows, errors)[0]
        return kicks

    def largest_reading_change(self, energy_gev: float) -> float:
        """Return how far the readings may get from the first ones, at this energy and launch."""
        changes = []
        for plane, fit in enumerate(self.planes):
            last = fit.model.with_mean_launch(fit.model.last_at_own_energy)
            there = fit.predict(Condition(last.point, energy_gev, None, last.launches))
            change = np.abs(there.readings - self.log.points[0].orbit[plane])
            change += _SURE * fit.errors(there.by_readings)
            changes.append(largest(change[fit.weights.any(axis=0)]))
        return max(changes)

    def rows(self) -> tuple[Row, ...]:
        """Return a row for each BPM, with what it reads when the beam is on the line."""
        log, rows, doubts = self.log, [], [fit.doubts for fit in self.planes]
        offsets = [fit.offsets[0] for fit in self.planes]
        fitted = [fit.offset_errors for fit in self.planes]
        errors = np.hypot(fitted, [each.likely for each in doubts])
        bounds = np.array([each.largest for each in doubts]) + BARS_IN_A_BOUND * errors
        values, texts = np.array([offsets, errors, bounds]), [each.largest_fault for each in doubts]
        faults = {log.machine.bpms[bpm]: why for fit in self.planes for bpm, why in fit.bpm_faults}
        faults |= log.bpm_faults
        for row, bpm in zip(rows_without_values(log), range(len(log.machine.bpms))):
            has_value = log.machine.reads[:, bpm] & (row.bpm not in faults) & (self.rounds > 0)
            offset, error, bound = map(
                tuple, np.where(has_value, values[..., bpm], np.nan).tolist()
            )
            x_fault, y_fault = np.where(has_value, np.array(texts)[:, bpm], "").tolist()
            cause = faults.get(row.bpm) or self._cause(largest(error), largest(bound))
            measured = replace(_with_cause(row, cause), offset=offset, error=error)
            rows.append(replace(measured, bound=bound, bound_fault=(x_fault, y_fault)))
        return tuple(rows)

    def __str__(self) -> str:
        if not self.rounds:
            return "no second energy was measured"
        before, after = (in_microns(rms(distances)) for distances in (self.before, self.after))
        return f"the rms distance from a straight line went from {before} to {after}"

    def _cause(self, error: float, bound: float) -> Cause:
        near = _NEARLY_STRAIGHT * max(self.log.design.precision, largest(rms(self.errors)))
        if not self.rounds:
            return Cause.NOT_MEASURED
        if not self.is_explained:
            return Cause.UNEXPLAINED
        if self.rounds < FEWEST_ROUNDS or self._removable_distance > near:
            return Cause.NOT_CONVERGED
        is_useful = error <= LARGEST_ERROR and bound <= USEFUL_BOUND * self.log.design.precision
        return Cause.NONE if is_useful else Cause.TOO_UNCERTAIN

    @cached_property
    def _removable_distance(self) -> float:
        """The rms distance from the line that the knobs could still take out, in the worse plane.

        With fewer knobs than quadrupoles some distance always stays, and the errors allow for it.
        """
        steps, changes = self.next_kicks(np.ones(self.kicks.shape, bool)) - self.kicks, []
        for fit, step in zip(self.planes, steps):
            now = fit.last_trajectory
            moved = now.positions_per_setting @ step[: now.positions_per_setting.shape[1]]
            changes.append((fit.off_line @ moved)[: len(self.log.machine.bpms)])
        return largest(rms(np.array(changes)))


def _with_cause(row: Row, cause: Cause) -> Row:
    return replace(row, status=cause.status.value, cause=cause.value)


def rows_without_values(log: Log) -> tuple[Row, ...]:
    """Return a row for each BPM of a scan that has measured nothing."""
    return tuple(
        _with_cause(
            Row(name, log.design.magnet_of.get(name, ""), "", setting=(x, y)),
            log.bpm_faults.get(name, Cause.NOT_MEASURED),
        )
        for name, (x, y) in zip(log.machine.bpms, log.setup.bpm_settings.T.tolist())
    )


def scan_rows(log: Log) -> tuple[Row, ...]:
    """Fit a log's scan, and return a row for each BPM."""
    found = Straightening.of(log)
    return found.rows() if found else rows_without_values(log)
