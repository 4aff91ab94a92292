"""Offsets with error bars and a status: what a run comes to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms

from .bowtie import bow_tie_centres
from .centres import Centres
from .design import MOST_PAIRS, NO_GROUP, Design
from .estimator import Estimator
from .registration import register

OK = "ok"
ALIGNMENTS = ("pbba", "bowtie", "optimise")  # the methods that give offsets
_LARGEST_ERROR = 200 * MICRO
_UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True)
class Row:
    """One BPM's outcome. Pairs are (x, y) in metres, and NaN where not known."""

    bpm: str
    magnet: str
    status: str
    offset: tuple[float, float] = _UNKNOWN
    error: tuple[float, float] = _UNKNOWN
    setting: tuple[float, float] = _UNKNOWN  # the BPM's offset PVs during the run
    scatter: tuple[float, float] = _UNKNOWN  # between repeats

    @property
    def ok(self) -> bool:
        return self.status == OK


@dataclass(frozen=True, eq=False)
class Setup:
    """What a run starts from, beside machine, design and response."""

    method: str
    strengths: Array
    kicks: Array
    bpm_settings: Array
    earlier: Array  # (2, 2, N): an earlier run's parallel offsets, and their errors
    repeats: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run's outcome; print it for the verdict.

    Attributes
    ----------
    uid, rows, design, beam_time, move_time, messages
        Times are in seconds. `messages` name each fault that the run met.
    restored
        Whether every setpoint was verified back at its start; None if the run was cut off.
    """

    uid: str
    rows: tuple[Row, ...]
    design: Design
    beam_time: float
    move_time: float
    messages: tuple[str, ...]
    restored: bool | None
    ending: str  # empty, or why the run did not reach its end
    centred: tuple[str, ...]  # the magnets through whose centres the offsets' orbit passes
    start: Mapping[str, Any]
    setup: Setup = field(repr=False)
    estimator: Estimator = field(repr=False)

    @property
    def simulated(self) -> bool:
        return bool(self.start.get("simulation"))

    @property
    def ok(self) -> bool:
        """Whether the run ended well, and every BPM that it set out to measure is `ok`."""
        attempted = set(self.design.magnets) - {o.magnet for o in self.design.omissions}
        good = all(row.ok for row in self.rows if row.magnet in attempted)
        return good and not self.ending and bool(self.restored)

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
        ]

    def __repr__(self) -> str:
        good = sum(row.ok for row in self.rows)
        x, y = self.rms_error / MICRO
        parts = [f"{good} of {len(self.rows)} BPMs ok" if self.rows else "Response measured"]
        parts += [f"rms error {x:.1f} µm (x), {y:.1f} µm (y)"] if good else []
        parts += [f"beam time {self.beam_time:.0f} s"]
        if self.ending:
            parts = [f"the run {self.ending}", *parts[not self.rows :]]
        return f"{self.design.machine}: {'; '.join(parts)}."


COLUMNS = (
    *("bpm", "magnet", "x_um", "y_um", "x_err_um", "y_err_um", "status"),
    *("x_setting_um", "y_setting_um", "x_scatter_um", "y_scatter_um", "machine", "source", "uid"),
)


def centres_of(estimator: Estimator, setup: Setup) -> Centres:
    """The run's centres by its method, with those that it takes over from an earlier run."""
    centres = bow_tie_centres(estimator) if setup.method == "bowtie" else estimator.centres
    carried = estimator.design.group_of == NO_GROUP
    if not (carried.any() and estimator.points):
        return centres
    return Centres(
        np.where(carried, earlier_centres(estimator, setup), centres.value),
        np.where(carried, setup.earlier[1], centres.noise),
        np.where(carried, 0, centres.unconverged),
        np.where(carried, 0, centres.floor),
        np.where(carried, 2, centres.agreeing),
        np.where(carried, np.inf, centres.evidence),
        centres.model_error,
    )


def earlier_centres(estimator: Estimator, setup: Setup) -> Array:
    return np.asarray(setup.earlier[0] - estimator.points[0].orbit[:, estimator.bpm_of])


def offset_rows(
    estimator: Estimator, setup: Setup, faults: Mapping[str, str]
) -> tuple[list[Row], tuple[str, ...]]:
    """A row for each paired BPM, and the magnets that the offsets' orbit is centred in."""
    design = estimator.design
    centres = centres_of(estimator, setup)
    known = estimator.registrable & np.isfinite(centres.value).all(axis=0) & centres.responded
    scatter = _scatter(estimator, setup.repeats)
    error = np.hypot(np.fmax(centres.error, scatter / np.sqrt(setup.repeats or 1)), centres.floor)
    offset = np.full_like(error, np.nan)
    whole_ring = design.reference == "centres" and known.sum() >= MOST_PAIRS * design.paired.sum()
    centred = known & whole_ring
    if known.any():
        offset, error = register(estimator, centres.value, error, centred)
    gains = estimator.response.bpm_gains[:, estimator.bpm_of]
    offset, error = np.where(known, (offset * gains, error * np.abs(gains)), np.nan)
    settled = np.logical_and(*centres.settled(design.precision))
    settings = dict(zip(estimator.machine.bpms, map(_pair, setup.bpm_settings.T)))
    rows = [Row(o.bpm, o.magnet, o.reason) for o in design.omissions if o.bpm and o.magnet]
    for i, member in enumerate(design.members):
        trouble = estimator.health.reasons[estimator.bpm_of[i]]
        checks = (
            (trouble, f"BPM {trouble}"),
            (member.magnet in faults, faults.get(member.magnet, "")),
            (np.isnan(centres.value[:, i]).any(), "not measured"),
            (not centres.responded[i], "no response to modulation was seen"),
            (not (settled[i] and known[i]), "not converged"),
            (error[:, i].max() > _LARGEST_ERROR, "too uncertain"),
        )
        if member.bpm:
            status = next((text for failed, text in checks if failed), OK)
            pairs = _pair(offset[:, i]), _pair(error[:, i])
            rows.append(
                Row(
                    member.bpm,
                    member.magnet,
                    status,
                    *pairs,
                    settings[member.bpm],
                    _pair(scatter[:, i]),
                )
            )
    rows.sort(key=lambda row: estimator.machine.lattice.index[row.bpm])
    return rows, tuple(name for name, used in zip(design.magnets, centred) if used)


def _scatter(estimator: Estimator, repeats: int) -> Array:
    """The standard deviation over each magnet's last `repeats` passes."""
    scatter = np.full((2, len(estimator.design.members)), np.nan)
    for i in range(scatter.shape[1]) if repeats else ():
        values = [p.centre[:, i] for p in estimator.passes if np.isfinite(p.centre[0, i])]
        if len(values) >= repeats + 2:
            scatter[:, i] = np.std(values[-repeats:], axis=0, ddof=1)
    return scatter


def _pair(values: Array) -> tuple[float, float]:
    return float(values[0]), float(values[1])
