"""The end of a run's analysis: its final fit, and a row of the table for each BPM."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.design import PARALLEL

from .assessment import Assessment, assess, verdicts_without_a_fit
from .faults.kinds import BARS_IN_A_BOUND
from .fit import Fit, fit_whole_run, initial_fit
from .log import Log
from .passes import centres_by_pass
from .readings import OFFSETS, ORBIT_RESPONSE, TRAJECTORY
from .rows import Row
from .status import Cause, Status
from .straight_line.straightening import scan_rows
from .trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Conclusion:
    """What a run comes to. It has no `assessment` if it measured nothing, or gives no offsets."""

    fit: Fit
    assessment: Assessment | None
    rows: tuple[Row, ...]


def conclude(log: Log, latest: Fit | None = None) -> Conclusion:
    """Fit a whole run from the priors, and assess it. `latest` is the run's own last fit."""
    outcome = log.setup.outcome
    if log.design.energies_gev:
        return Conclusion(initial_fit(log, latest), None, scan_rows(log))
    if outcome == ORBIT_RESPONSE or not (log.points and log.good_channels.any()):
        fit, assessment = initial_fit(log, latest), None
    else:
        fit = fit_whole_run(log, latest)
        assessment = assess(fit) if outcome == OFFSETS else None
    return Conclusion(fit, assessment, _rows(fit, assessment) if outcome == OFFSETS else ())


def has_all_values(fit: Fit, rows: tuple[Row, ...]) -> bool:
    """Return whether a run has found all that it set out to."""
    if fit.setup.outcome == TRAJECTORY:  # without all magnets, the shift is no dispersion
        return bool(Trajectory.of(fit)) and not fit.log.magnets_out.any()
    if fit.design.energies_gev:  # which gives a value to BPMs without a magnet too
        return all(row.ok for row in rows)
    attempted = set(fit.design.magnets) - {omission.magnet for omission in fit.design.omissions}
    return all(row.ok or row.cause == Cause.LEFT_OUT for row in rows if row.magnet in attempted)


def _rows(fit: Fit, assessment: Assessment | None) -> tuple[Row, ...]:
    """Return a row for each paired BPM, in the order of the lattice."""
    design, machine = fit.design, fit.machine
    rows = [
        Row(omission.bpm, omission.magnet, Status.NOT_MEASURED.value, cause=omission.reason)
        for omission in design.omissions
        if omission.bpm and omission.magnet
    ]
    verdicts = assessment.verdicts if assessment else verdicts_without_a_fit(fit.log)
    columns = _columns(fit, assessment) if assessment else {}
    for number, (member, verdict) in enumerate(zip(design.members, verdicts)):
        for name in filter(None, (member.bpm, member.other_bpm)):
            bpm = machine.bpms.index(name)
            cells: dict[str, Any] = {
                column: _pair(np.where(machine.reads[:, bpm], values[:, number], np.nan))
                for column, values in columns.items()
            }
            setting = _pair(fit.setup.bpm_settings[:, bpm])
            status = verdict.cause.status.value
            row = Row(name, member.magnet, status, setting=setting, cause=str(verdict), **cells)
            rows.append(_with_bound_faults(row, assessment, number) if assessment else row)
    return tuple(sorted(rows, key=lambda row: machine.lattice.index[row.bpm]))


def _with_bound_faults(row: Row, assessment: Assessment, member: int) -> Row:
    x, y = np.where(np.isfinite(row.bound), assessment.bound_fault[:, member], "").tolist()
    return replace(row, bound_fault=(x, y))


def _columns(fit: Fit, assessment: Assessment) -> dict[str, Array]:
    """Return the numbers of all rows, by field of `Row`; NaN for members without a value."""
    scatter = _scatter_of_repeats(fit)
    error = np.fmax(assessment.error, scatter / np.sqrt(fit.setup.repeats or 1))
    bound = assessment.bound + BARS_IN_A_BOUND * (error - assessment.error)
    columns = {
        "offset": assessment.offset,
        "error": np.hypot(error, assessment.systematic_error),
        "bound": np.where(np.isinf(bound), np.nan, bound),
        "parallel": assessment.parallel,
    }
    if assessment.definition != PARALLEL:
        columns["distance"] = assessment.distance
    has_value = assessment.evidence.has_value
    shown = {name: np.where(has_value, values, np.nan) for name, values in columns.items()}
    return shown | {"scatter": scatter}


def _scatter_of_repeats(fit: Fit) -> Array:
    """Return the standard deviation of each centre over the passes that the run repeated."""
    repeats, scatter = fit.setup.repeats, np.full((2, len(fit.design.members)), np.nan)
    if not repeats:
        return scatter
    passes = [centres_by_pass(fit, iteration)[0] for iteration in fit.log.passes]
    for member in range(scatter.shape[1]):
        values = [centres[:, member] for centres in passes if np.isfinite(centres[0, member])]
        if len(values) >= repeats + 2:
            scatter[:, member] = np.std(values[-repeats:], axis=0, ddof=1)
    return scatter


def _pair(values: Array) -> tuple[float, float]:
    return float(values[0]), float(values[1])
