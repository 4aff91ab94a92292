"""Offsets with error bars and a status: what a run comes to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest, rms
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.planning.design import PARALLEL, Design

from .estimator import Estimator
from .evidence import OK, statuses
from .next_pass import ENOUGH
from .offsets import Offsets, find_offsets
from .passes import centres_by_pass
from .readings import OFFSETS, ORBIT_RESPONSE, TRAJECTORY, Point, Setup
from .reference import ReferenceOrbit
from .trajectory import Trajectory

_POOR_MODEL = 0.1  # the part of a shift that the model may miss before the user is told
_UNKNOWN = (np.nan, np.nan)
_FITTED = "The offsets are fitted from the readings, and were not recorded by the run."


@dataclass(frozen=True)
class Row:
    """One BPM's outcome. Pairs are (x, y) in metres, and NaN where not known.

    Attributes
    ----------
    bpm, magnet
        The names of the BPM, and of the magnet that it was aligned to.
    status, ok
        "ok" or the reason why not, and the same as true or false.
    offset, error
        What the BPM reads with the beam on the centre, and one standard deviation of that.
    setting
        The BPM's offset PVs during the run.
    """

    bpm: str
    magnet: str
    status: str
    offset: tuple[float, float] = _UNKNOWN
    error: tuple[float, float] = _UNKNOWN
    setting: tuple[float, float] = _UNKNOWN  # the BPM's offset PVs during the run
    scatter: tuple[float, float] = _UNKNOWN  # between repeats
    parallel: tuple[float, float] = _UNKNOWN  # the offset parallel to the starting orbit
    distance: tuple[float, float] = _UNKNOWN  # of the corrected orbit from the centre

    @property
    def ok(self) -> bool:
        return self.status == OK


Conclusion = tuple[Estimator, Offsets | None, list[Row]]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run's outcome. Print it for the verdict; a notebook shows it as a table.

    Attributes
    ----------
    ok
        Whether the run ended well, and every BPM that it set out to measure is `ok`.
    rows
        A `Row` for each paired BPM.
    is_recorded
        Whether the rows are those that the run recorded, and not those of a later fit.
    messages
        A sentence on each fault that the run met.
    limits
        Sentences that say why the error bars are wider than was wanted.
    restored
        Whether all that the run had to put back was verified there; None if it was cut off.
    kept_orbit
        Whether the correctors were left steered, as `keep_orbit` asked.
    changed_by_others
        The elements whose setpoint someone else has changed, and which the run left alone.
    beam_time, move_time
        In seconds: the whole run, and the part of it that went on moves.
    readings
        How many orbits were read.
    trajectory
        What dispersion-free steering found; None for other runs.
    uid, design
        The run's uid, and its pairs and groups.
    """

    uid: str
    rows: tuple[Row, ...]
    design: Design
    beam_time: float
    move_time: float
    messages: tuple[str, ...]
    restored: bool | None
    ending: str  # empty, or why the run did not reach its end
    start: Mapping[str, Any]
    estimator: Estimator = field(repr=False)
    offsets: Offsets | None = field(repr=False)  # None if the run is not of a kind that gives any
    definition: str  # what an offset means: "corrected", "parallel", or in older runs "centres"
    centred: tuple[str, ...]  # the magnets at whose centres the offsets' orbit aims
    reference_orbit: ReferenceOrbit | None  # on which the offsets hold, if that is known
    kept_orbit: bool = False
    changed_by_others: tuple[str, ...] = ()
    is_recorded: bool = False
    differs_from_fit: bool = False  # whether `offsets` has other values than `rows`

    @property
    def setup(self) -> Setup:
        return self.estimator.setup

    @property
    def iterations(self) -> int:
        labels = (point.label for point in self.estimator.points)
        return len({label.iteration for label in labels if label.purpose == "measure"})

    @property
    def readings(self) -> int:
        """Of the orbit. On the first turn, each is a shot."""
        return sum(len(point.samples) for point in self.estimator.points)

    @property
    def is_fitted(self) -> bool:
        """Whether it has offsets that the run did not record, from a later fit of its readings."""
        return not self.is_recorded and any(np.isfinite(row.offset).any() for row in self.rows)

    @property
    def limits(self) -> list[str]:
        """Why the error bars are wider than was wanted."""
        if not (self.offsets and any(row.ok for row in self.rows)):
            return []
        lines = []
        missed = max(fit.noise.unexplained for fit in self.estimator.fits)
        # The fit explains only its own error bars, and not those that another release recorded.
        if missed > _POOR_MODEL and not self.differs_from_fit:
            lines.append(
                f"The model misses {missed:.0%} of each induced shift, and the error bars allow "
                "for that. Check the lattice, or use a measured response."
            )
        if largest(self.rms_error) > ENOUGH * self.design.precision:
            cause = "" if self.differs_from_fit else f" The largest cause is {self.offsets.limit}."
            lines.append(f"The wanted {self.design.precision / MICRO:g} µm was not reached.{cause}")
        return lines

    @cached_property
    def trajectory(self) -> Trajectory | None:
        """What dispersion-free steering found; None for other runs."""
        return Trajectory.of(self.estimator) if self.setup.outcome == TRAJECTORY else None

    @property
    def has_bow_ties(self) -> bool:
        """Whether the beam was scanned across each magnet."""
        return any(point.label.purpose == "scan" for point in self.estimator.points)

    @property
    def simulated(self) -> bool:
        return bool(self.start.get("simulation"))

    @property
    def ok(self) -> bool:
        """Whether the run ended well, and every BPM that it set out to measure is `ok`."""
        return has_all_values(self.estimator, self.rows) and not self.ending and bool(self.restored)

    @property
    def rms_error(self) -> Array:
        return rms(np.array([row.error for row in self.rows if row.ok]).reshape(-1, 2).T)

    def table(self) -> Any:
        """The rows as a pandas DataFrame, in µm, with the columns of `offsets.csv`."""
        import pandas

        return pandas.DataFrame(map(self.cells, self.rows), columns=COLUMNS)

    def cells(self, row: Row) -> list[Any]:
        def microns(pair: tuple[float, float], digits: int = 4) -> list[float]:
            return [round(value / MICRO, digits) for value in pair]

        source = "simulation" if self.simulated else "live"
        return [
            *(row.bpm, row.magnet, *microns(row.offset), *microns(row.error), row.status),
            *(
                *microns(row.setting, 9),
                *microns(row.scatter),
                self.design.machine,
                source,
                self.uid,
            ),
            *(self._offset_units.get((row.bpm, role), np.nan) for role in BPM_ROLES),
            *(*microns(row.parallel), self.definition, *microns(row.distance)),
        ]

    @cached_property
    def _offset_units(self) -> dict[tuple[str, str], float]:
        channels = self.estimator.machine.bpm_channels
        return {(c.element, c.role): c.offset_unit for c in channels if c.offset_pv}

    def _repr_html_(self) -> str:
        return html_summary(str(self), self.table().iloc[:, :7])

    def __repr__(self) -> str:
        good = sum(row.ok for row in self.rows)
        x, y = self.rms_error / MICRO
        parts = [f"{good} of {len(self.rows)} BPMs ok" if self.rows else "Response measured"]
        if self.setup.outcome == TRAJECTORY:
            parts = [str(self.trajectory or "no shift was measured")]
        parts += [f"rms error {x:.1f} µm (x), {y:.1f} µm (y)"] if good else []
        parts += [f"{self.readings} shots"] * self.design.first_turn
        parts += [f"beam time {self.beam_time:.0f} s"]
        if self.ending:
            parts = [f"the run {self.ending}", *parts[not self.rows :]]
        summary = f"{self.design.machine}: {'; '.join(parts)}."
        return f"{summary} {_FITTED}" if self.is_fitted else summary


COLUMNS = (
    *("bpm", "magnet", "x_um", "y_um", "x_err_um", "y_err_um", "status"),
    *("x_setting_um", "y_setting_um", "x_scatter_um", "y_scatter_um", "machine", "source", "uid"),
    *("x_offset_scale", "y_offset_scale", "x_parallel_um", "y_parallel_um", "definition"),
    *("x_distance_um", "y_distance_um"),
)


def has_all_values(estimator: Estimator, rows: Iterable[Row]) -> bool:
    """Return whether a run has found all that it set out to."""
    if estimator.setup.outcome == TRAJECTORY:  # without all magnets, the shift is no dispersion
        return bool(Trajectory.of(estimator)) and not estimator.points[-1].magnets_out.any()
    design = estimator.design
    attempted = set(design.magnets) - {omission.magnet for omission in design.omissions}
    return all(row.ok for row in rows if row.magnet in attempted)


def html_summary(text: str, table: Any) -> str:
    """For notebooks."""
    lines = "".join(f"<p>{escape(line)}</p>" for line in text.splitlines())
    cells = table.to_html(index=False, na_rep="", float_format="%.1f")
    return f'{lines}<div style="max-height: 25em; overflow: auto">{cells}</div>'


def concluded(
    estimator: Estimator, points: Iterable[Point], faults: Mapping[str, str]
) -> Conclusion:
    """The fit of a whole run from the priors. `faults` holds statuses by name."""
    points = list(points)
    is_fitted = estimator.has_fitted_whole_run and points == estimator.points and not faults
    if not is_fitted:
        estimator = Estimator(estimator.machine, estimator.design, estimator.setup)
        for point in points:
            estimator.add(point)
    for name in faults.keys() & set(estimator.machine.bpms):  # the run stopped measuring for those
        estimator.screening.reject(np.array(estimator.machine.bpms) == name, faults[name])
    outcome, offsets = estimator.setup.outcome, None
    if outcome != ORBIT_RESPONSE and estimator.points and estimator.screening.good.any():
        if not is_fitted:
            estimator.fit_whole_run()
        failed = np.isin(estimator.design.magnets, list(faults))
        offsets = find_offsets(estimator, failed=failed) if outcome == OFFSETS else None
    return estimator, offsets, _offset_rows(estimator, offsets, faults) * (outcome == OFFSETS)


def _offset_rows(
    estimator: Estimator, offsets: Offsets | None, faults: Mapping[str, str]
) -> list[Row]:
    """A row for each paired BPM. `offsets` is None if nothing was measured."""
    design, setup = estimator.design, estimator.setup
    rows = [Row(o.bpm, o.magnet, o.reason) for o in design.omissions if o.bpm and o.magnet]
    settings = dict(zip(estimator.machine.bpms, map(_pair, setup.bpm_settings.T)))
    scatter = _scatter(estimator, setup.repeats if offsets else 0)
    of_supplies = [faults.get(name, "") for name in design.magnets]
    own_statuses = statuses(estimator, offsets.evidence if offsets else None, of_supplies)
    for i, (member, status) in enumerate(zip(design.members, own_statuses)):
        values = {"scatter": scatter[:, i]}
        if offsets and offsets.evidence.has_value[i]:
            error = np.fmax(offsets.error[:, i], scatter[:, i] / np.sqrt(setup.repeats or 1))
            values |= {
                "offset": offsets.value[:, i],
                "error": np.hypot(error, offsets.doubt[:, i]),
                "parallel": offsets.parallel[:, i],
            }
            if offsets.definition != PARALLEL:
                values["distance"] = offsets.distance[:, i]
        for bpm in filter(None, (member.bpm, member.other_bpm)):
            reads = estimator.machine.reads[:, estimator.machine.bpms.index(bpm)]
            own = {name: _pair(np.where(reads, both, np.nan)) for name, both in values.items()}
            rows.append(Row(bpm, member.magnet, status, setting=settings[bpm], **own))
    return sorted(rows, key=lambda row: estimator.machine.lattice.index[row.bpm])


def _scatter(estimator: Estimator, repeats: int) -> Array:
    """The standard deviation over each magnet's last `repeats` passes."""
    scatter = np.full((2, len(estimator.design.members)), np.nan)
    passes = [centres_by_pass(estimator, number)[0] for number in estimator.passes if repeats]
    for i in range(scatter.shape[1]) if repeats else ():
        values = [centres[:, i] for centres in passes if np.isfinite(centres[0, i])]
        if len(values) >= repeats + 2:
            scatter[:, i] = np.std(values[-repeats:], axis=0, ddof=1)
    return scatter


def _pair(values: Array) -> tuple[float, float]:
    return float(values[0]), float(values[1])
