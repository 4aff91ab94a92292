"""Offsets with error bars and a status: what a run comes to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest, rms
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.planning.design import Design

from .assessment import Assessment
from .bowtie import BowTie, bow_ties
from .conclusion import has_all_values
from .fit import Fit
from .log import Log
from .next_pass import ENOUGH
from .readings import IMPORTED, TRAJECTORY, Setup
from .reference import ReferenceOrbit
from .rows import Row
from .straight_line.straightening import Straightening
from .trajectory import Trajectory

ANALYSE = "analyse"  # the plan name of a run that fits earlier readings
_POOR_MODEL = 0.1  # the part of a shift that the model may miss before the user is told
_FITTED = "The offsets are fitted from the readings, and were not recorded by the run."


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
    straightening
        What an energy scan found: the distance from a straight line `before` and `after`, with its
        `errors`, the knobs' `kicks` and the number of `rounds`. None for other runs.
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
    fit: Fit = field(repr=False)
    assessment: Assessment | None = field(
        repr=False
    )  # None if the run is not of a kind that gives any
    definition: str  # what an offset means: "corrected", "parallel", or in older runs "centres"
    centred: tuple[str, ...]  # the magnets at whose centres the offsets' orbit aims
    reference_orbit: ReferenceOrbit | None  # on which the offsets hold, if that is known
    kept_orbit: bool = False
    changed_by_others: tuple[str, ...] = ()
    is_recorded: bool = False
    differs_from_fit: bool = False  # whether `assessment` has other values than `rows`

    @property
    def log(self) -> Log:
        return self.fit.log

    @property
    def setup(self) -> Setup:
        return self.fit.setup

    @property
    def iterations(self) -> int:
        if self.straightening:
            return self.straightening.rounds
        labels = (point.label for point in self.log.points)
        return len({label.iteration for label in labels if label.purpose == "measure"})

    @property
    def readings(self) -> int:
        """Of the orbit. On the first turn, each is a shot."""
        points = (*self.log.points, *(each.point for each in self.log.scan))
        return sum(len(point.samples) for point in points)

    @property
    def is_fitted(self) -> bool:
        """Whether it has offsets that the run did not record, from a later fit of its readings."""
        return not self.is_recorded and any(np.isfinite(row.offset).any() for row in self.rows)

    @property
    def limits(self) -> list[str]:
        """Why the error bars are wider than was wanted."""
        if not (self.assessment and any(row.ok for row in self.rows)):
            return []
        lines = []
        missed = max(part.noise.unexplained for part in self.fit.sections)
        # The fit explains only its own error bars, and not those that another release recorded.
        if missed > _POOR_MODEL and not self.differs_from_fit:
            lines.append(
                f"The model misses {missed:.0%} of each induced shift, and the error bars allow "
                "for that. Check the lattice, or use a measured response."
            )
        if not self.setup.is_imported and largest(self.rms_error) > ENOUGH * self.design.precision:
            cause = (
                ""
                if self.differs_from_fit
                else f" The largest cause is {self.assessment.largest_cause}."
            )
            lines.append(f"The wanted {self.design.precision / MICRO:g} µm was not reached.{cause}")
        return lines

    @cached_property
    def trajectory(self) -> Trajectory | None:
        """What dispersion-free steering found; None for other runs."""
        return Trajectory.of(self.fit) if self.setup.outcome == TRAJECTORY else None

    @cached_property
    def straightening(self) -> Straightening | None:
        """What an energy scan found; None for other runs."""
        return Straightening.of(self.log)

    @property
    def has_bow_ties(self) -> bool:
        """Whether the beam was scanned across each magnet."""
        return any(point.label.purpose == "scan" for point in self.log.points)

    @cached_property
    def bow_ties(self) -> dict[str, list[BowTie]]:
        """The bow-ties in x and y, for each magnet that was scanned alone."""
        found = bow_ties(self.fit) if self.has_bow_ties else {}
        return {self.design.magnets[member]: both for member, both in found.items()}

    def crossing(self, row: Row) -> tuple[float, ...]:
        """Return a row's plain crossings in x and y, and then the correctors' parts in them.

        They are NaN without a bow-tie, and where a run of our own has a value that is not ok.
        """
        if not (row.magnet in self.bow_ties and (row.ok or self.setup.is_imported)):
            return (np.nan,) * 4
        x, y = self.bow_ties[row.magnet]
        return x.crossing, y.crossing, x.corrector_slope, y.corrector_slope

    @property
    def is_analysis(self) -> bool:
        """Whether the run only fitted readings that were taken earlier."""
        return bool(self.start["plan_name"] == ANALYSE)

    @property
    def source(self) -> str:
        """Where the readings are from: "simulation", "live", or "imported" from another program."""
        return "simulation" if self.simulated else IMPORTED if self.setup.is_imported else "live"

    @property
    def columns(self) -> tuple[str, ...]:
        return COLUMNS + _BOW_TIE_COLUMNS * self.has_bow_ties

    @property
    def simulated(self) -> bool:
        return bool(self.start.get("simulation"))

    @property
    def ok(self) -> bool:
        """Whether the run ended well, and every BPM that it set out to measure is `ok`."""
        return has_all_values(self.fit, self.rows) and not self.ending and bool(self.restored)

    @property
    def rms_error(self) -> Array:
        return rms(np.array([row.error for row in self.rows if row.ok]).reshape(-1, 2).T)

    def table(self) -> Any:
        """The rows as a pandas DataFrame, in µm, with the columns of `offsets.csv`."""
        import pandas

        return pandas.DataFrame(map(self.cells, self.rows), columns=self.columns)

    def cells(self, row: Row) -> list[Any]:
        def microns(pair: tuple[float, ...], digits: int = 4) -> list[float]:
            return [round(value / MICRO, digits) for value in pair]

        return [
            *(row.bpm, row.magnet, *microns(row.offset), *microns(row.error), row.status),
            *(
                *microns(row.setting, 9),
                *microns(row.scatter),
                self.design.machine,
                self.source,
                self.uid,
            ),
            *(self._offset_units.get((row.bpm, role), np.nan) for role in BPM_ROLES),
            *(*microns(row.parallel), self.definition, *microns(row.distance)),
            *(*microns(row.bound), *row.bound_fault, row.cause),
            *microns(self.crossing(row) * self.has_bow_ties),
        ]

    @cached_property
    def _offset_units(self) -> dict[tuple[str, str], float]:
        channels = self.fit.machine.bpm_channels
        return {(c.element, c.role): c.offset_unit for c in channels if c.offset_pv}

    def _repr_html_(self) -> str:
        return html_summary(str(self), self.table()[[*COLUMNS[:7], "cause"]])

    def __repr__(self) -> str:
        good = sum(row.ok for row in self.rows)
        x, y = self.rms_error / MICRO
        parts = [f"{good} of {len(self.rows)} BPMs ok" if self.rows else "Response measured"]
        if self.setup.outcome == TRAJECTORY:
            parts = [str(self.trajectory or "no shift was measured")]
        parts += [f"rms error {x:.1f} µm (x), {y:.1f} µm (y)"] if good else []
        parts += [str(self.straightening)] if self.straightening else []
        parts += [f"{self.readings} shots"] * self.design.first_turn
        parts += [f"beam time {self.beam_time:.0f} s"] if np.isfinite(self.beam_time) else []
        if self.ending:
            parts = [f"the run {self.ending}", *parts[not self.rows :]]
        summary = f"{self.design.machine}: {'; '.join(parts)}."
        return f"{summary} {_FITTED}" if self.is_fitted else summary


COLUMNS = (
    *("bpm", "magnet", "x_um", "y_um", "x_err_um", "y_err_um", "status"),
    *("x_setting_um", "y_setting_um", "x_scatter_um", "y_scatter_um", "machine", "source", "uid"),
    *("x_offset_scale", "y_offset_scale", "x_parallel_um", "y_parallel_um", "definition"),
    *("x_distance_um", "y_distance_um", "x_bound_um", "y_bound_um"),
    *("x_bound_fault", "y_bound_fault", "cause"),
)
_BOW_TIE_COLUMNS = ("x_crossing_um", "y_crossing_um", "x_corrector_um", "y_corrector_um")


def html_summary(text: str, table: Any) -> str:
    """For notebooks."""
    lines = "".join(f"<p>{escape(line)}</p>" for line in text.splitlines())
    cells = table.to_html(index=False, na_rep="", float_format="%.1f")
    return f'{lines}<div style="max-height: 25em; overflow: auto">{cells}</div>'
