"""Putting the offsets of two runs on one reference orbit, so that they can be subtracted.

An offset includes the orbit's slope times the distance from magnet to BPM. Two runs give theirs on
different orbits unless both measured the same magnets, by the same definition.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, apply, largest, padded, rms
from pbba_bluesky.estimation.reference import ReferenceOrbit
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.planning.correction import Correction, setting_for, usual_pairs
from pbba_bluesky.planning.design import PARALLEL

CROSSING = "crossing"  # the definition of a plain bow-tie, with its corrector's slope left in
_MODEL_ERROR = 0.05  # of each term of a shift, for the gains of BPMs and correctors
_UNSEEN_MOVE = 10 * MICRO  # of a change of reading, where no alignment tells beam from BPM
_USUAL_SLOPE_TERM = 30 * MICRO  # 100 µrad over 0.3 m
_USUAL_OFFSET = 100 * MICRO
_UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True)
class OffsetSet:
    """The `ok` rows of a run or a table, and what is known of the orbit on which they hold."""

    name: str
    rows: Sequence[Row]
    definition: str = ""  # empty if a table does not say
    uid: str = ""  # empty for another program's table
    orbit: ReferenceOrbit | None = None
    is_fitted: bool = False  # whether they are of a later fit, and not as the run recorded them
    crossings: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by BPM
    is_imported: bool = False  # whether they are from another program's readings
    start: Mapping[str, Any] = field(default_factory=dict)  # of its run, if that is at hand

    @property
    def origin_remark(self) -> str:
        """A sentence if the offsets are not those that the run recorded; otherwise empty."""
        if not self.is_fitted:
            return ""
        return f"The offsets of {self.name} are fitted from its readings, and were not recorded."

    @classmethod
    def of(cls, result: Result) -> "OffsetSet":
        return cls(
            f"{result.start['plan_name']} {result.uid[:8]}",
            [row for row in result.rows if row.ok],
            result.definition,
            result.uid,
            result.reference_orbit,
            result.is_fitted,
            {row.bpm: result.crossing(row)[:2] for row in result.rows if result.bow_ties},
            result.setup.is_imported,
            result.start,
        )


@dataclass(frozen=True)
class Transfer:
    """What takes one set's offsets to another's orbit. Arrays are planes by its rows."""

    shift: Array
    doubt: Array  # to be added to the error bars
    remark: str = ""
    is_widened: bool = False  # whether the error bars were, for lack of a common orbit

    @property
    def warning(self) -> str:
        return self.remark if self.is_widened else ""


def transfer(offsets: OffsetSet, onto: OffsetSet, machine: Machine | None) -> Transfer:
    """The `machine` is that of either set, if one is of a run."""
    none = np.zeros((2, len(offsets.rows)))
    if offsets.uid and offsets.uid == onto.uid:
        return Transfer(none, none)
    if machine and offsets.orbit and onto.orbit and offsets.orbit.is_closed == onto.orbit.is_closed:
        shift, doubt = _between(offsets, onto, machine)
        remark = (
            f"{offsets.name} was put on the reference orbit of {onto.name}, which shifts its "
            f"offsets by up to {largest(np.abs(shift)) / MICRO:.0f} µm."
        )
        return Transfer(shift, doubt, remark * (largest(np.abs(shift)) > MICRO))
    if unsaid := [one.name for one in (offsets, onto) if not (one.definition or one.uid)]:
        remark = f"{unsaid[0]} has no definition column; both are taken to mean the same."
        return Transfer(none, none, remark)
    pairs = [{row.bpm: row.magnet for row in one.rows} for one in (offsets, onto)]
    is_alike = offsets.definition == onto.definition != "" and onto.definition != PARALLEL
    if is_alike and pairs[0] == pairs[1]:
        return Transfer(none, none)
    if is_alike and machine:
        by_error = _levers(machine, _pairs(offsets.rows))[0]
        in_one = np.isin(machine.bpms, list(pairs[0].keys() ^ pairs[1].keys()))
        size = max(
            _USUAL_OFFSET, *(largest(rms(both_planes(o.rows, "offset"))) for o in (offsets, onto))
        )
        doubt = size * np.linalg.norm(by_error[..., in_one], axis=2)
    else:
        terms = [
            both_planes(one.rows, "offset") - both_planes(one.rows, "parallel")
            for one in (offsets, onto)
        ]
        doubt = none + np.fmax(_USUAL_SLOPE_TERM, np.fmax(*map(rms, terms)))[:, None]
    remark = (
        f"{offsets.name} and {onto.name} cannot be put on one reference orbit. "
        f"The error bars are widened by up to {largest(doubt) / MICRO:.0f} µm."
    )
    return Transfer(none, doubt, remark, is_widened=bool(doubt.any()))


def totals(rows: Sequence[Row]) -> Array:
    """Return the offsets with the BPMs' settings added, which applying them does not change."""
    return np.asarray(both_planes(rows, "offset") + np.nan_to_num(both_planes(rows, "setting")))


def both_planes(rows: Sequence[Row], name: str) -> Array:
    return np.reshape([getattr(row, name) for row in rows], (-1, 2)).T


def as_parallel(offsets: OffsetSet) -> OffsetSet:
    """Return the set with the offsets that one bow-tie would find on its starting orbit."""
    if offsets.definition == PARALLEL:
        return offsets
    rows = [replace(row, offset=row.parallel) for row in offsets.rows]
    return replace(offsets, rows=rows, definition=PARALLEL, orbit=None)


def as_crossings(offsets: OffsetSet) -> OffsetSet:
    """Return the set with the plain crossings of its bow-ties in place of its offsets."""
    rows = [
        replace(row, offset=(both[0], both[1]))
        for row in offsets.rows
        if np.isfinite(both := offsets.crossings.get(row.bpm, _UNKNOWN)).any()
    ]
    return replace(offsets, rows=rows, definition=CROSSING, orbit=None)


def _between(offsets: OffsetSet, onto: OffsetSet, machine: Machine) -> tuple[Array, Array]:
    """Where both measured a magnet, the beam's distance from it counts; elsewhere the readings.

    So a BPM that has moved between the runs does not pass for a change of the orbit.
    """
    common = frozenset(_pairs(offsets.rows)) & frozenset(_pairs(onto.rows))
    aligned = dict(common)
    assert offsets.orbit and onto.orbit
    backwards = [{*one, *other} for one, other in zip(offsets.orbit.reversed, onto.orbit.reversed)]

    def signs(by_plane: Sequence[Sequence[str]]) -> Array:
        return padded(
            [[1 - 2 * (n in own) for n in names] for names, own in zip(by_plane, backwards)]
        )

    def state(rows: Sequence[Row], orbit: ReferenceOrbit) -> tuple[Array, Array]:
        centres = {row.bpm: own for row, own in zip(rows, totals(rows).T) if row.bpm in aligned}
        readings = [orbit.readings.get(bpm, _UNKNOWN) for bpm in machine.bpms]
        planes = zip(machine.knobs, orbit.kicks)
        kicks = padded([[own.get(name, np.nan) for name in names] for names, own in planes])
        return np.subtract(readings, [centres.get(bpm, (0, 0)) for bpm in machine.bpms]).T, kicks

    errors, kicks = state(offsets.rows, offsets.orbit)
    wanted_errors, wanted_kicks = state(onto.rows, onto.orbit)
    errors = np.where(machine.reads, wanted_errors - errors, 0) * signs([machine.bpms] * 2)
    kicks = np.nan_to_num(wanted_kicks - kicks) * signs(machine.knobs)
    # Where a reading is lacking, the kicks alone must say where the orbit is.
    unread = frozenset(np.array(machine.bpms)[np.isnan(errors).any(axis=0)].tolist())
    by_error, by_kick = _levers(machine, _pairs(offsets.rows), common, unread)
    errors = np.nan_to_num(errors)
    unseen = np.minimum(np.abs(errors), _UNSEEN_MOVE) * [bpm not in aligned for bpm in machine.bpms]
    doubts = np.hypot(_MODEL_ERROR * errors, unseen)
    shift = apply(by_error, errors) + apply(by_kick, kicks)
    variance = apply(by_error**2, doubts**2) + apply(by_kick**2, (_MODEL_ERROR * kicks) ** 2)
    return shift, np.sqrt(variance)


@lru_cache(maxsize=8)
def _levers(
    machine: Machine,
    pairs: tuple[tuple[str, str], ...],
    common: frozenset[tuple[str, str]] = frozenset(),
    unread: frozenset[str] = frozenset(),
) -> tuple[Array, Array]:
    """Return how the offsets of `pairs` follow the orbit; none for names that the machine lacks."""
    index, usual = machine.lattice.index, usual_pairs(machine)
    known = [bpm in index and magnet in index for bpm, magnet in pairs]
    bpms, magnets = ([pair[i] for pair, k in zip(pairs, known) if k] for i in range(2))
    per_kick = np.zeros((2, len(pairs), machine.is_rf.shape[1]))
    per_kick[:, known] = corrector_response(machine, bpms) - corrector_response(machine, magnets)
    centred = {bpm: magnet for bpm, magnet in common if magnet in index and bpm not in unread}
    correction = Correction(machine, setting_for(machine, usual), centred, usual.keys() - unread)
    return correction.levers(per_kick)


def _pairs(rows: Sequence[Row]) -> tuple[tuple[str, str], ...]:
    return tuple((row.bpm, row.magnet) for row in rows)
