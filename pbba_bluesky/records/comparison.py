"""Two sets of offsets side by side."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.estimation.readings import IMPORTED, OFFSETS
from pbba_bluesky.estimation.result import Result, html_summary
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.readers.matlab import is_mat_file
from pbba_bluesky.planning.design import DEFINITIONS, PARALLEL
from pbba_bluesky.records.tables.offsets_table import Entry, read_offsets

from .analysis import analyse
from .one_orbit import CROSSING, OffsetSet, as_crossings, as_parallel, both_planes, totals, transfer
from .storage.catalog import Catalog
from .storage.counting import resolved
from .tables import middle_layer
from .tables.lab_results import has_a_row_per_scan, read_lab_results

DISAGREES = 4.0  # combined standard deviations
NOTABLE_SHIFT = MICRO  # of a value that is put on another orbit
_DEFINITIONS = (*DEFINITIONS, CROSSING)
_CHOICES = " or ".join(_DEFINITIONS)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns: print it, or take its `table()`."""

    names: tuple[str, str]
    bpms: tuple[str, ...]
    values: Array  # (which, plane, BPM)
    errors: Array
    remarks: tuple[str, ...]
    shift: Array  # (plane, BPM): what was added to the second, to put it on the first's orbit
    descriptions: tuple[str, ...]  # each one's name, with its run's date and comment

    @property
    def difference(self) -> Array:
        return np.asarray(self.values[1] - self.values[0])

    @property
    def error(self) -> Array:
        """Combined; a table without error bars counts as exact. NaN if neither has any."""
        both = np.hypot(*np.nan_to_num(self.errors))
        return np.where(both > 0, both, np.nan)

    def table(self) -> Any:
        """A pandas DataFrame, in µm."""
        import pandas

        columns: dict[str, Any] = {"bpm": self.bpms}
        for p, plane in enumerate(PLANES):
            columns |= {
                f"{plane}_first_um": self.values[0, p] / MICRO,
                f"{plane}_second_um": self.values[1, p] / MICRO,
                f"{plane}_diff_um": self.difference[p] / MICRO,
                f"{plane}_err_um": self.error[p] / MICRO,
                f"{plane}_sigmas": self.difference[p] / self.error[p],
            }
        columns |= {f"{plane}_shift_um": own / MICRO for plane, own in zip(PLANES, self.shift)}
        return pandas.DataFrame(columns)

    def _repr_html_(self) -> str:
        return html_summary(str(self), self.table())

    def __repr__(self) -> str:
        first, second = self.descriptions
        return "\n".join([*self.findings(), f"First: {first}", f"Second: {second}"])

    def findings(self) -> list[str]:
        """Return sentences on how far the two differ, and on what was done to compare them."""
        x, y = rms(self.difference) / MICRO
        if len(self.bpms) == 1:
            lines = [f"The one BPM in common differs by {x:.1f} µm (x), {y:.1f} µm (y)."]
        else:
            lines = [
                f"{len(self.bpms)} BPMs in common differ by {x:.1f} µm (x), {y:.1f} µm (y) rms."
            ]
        sigmas = self.difference / self.error
        if np.isfinite(sigmas).any():
            lines.append(
                "That is {:.1f} (x) and {:.1f} (y) times their error bars.".format(*rms(sigmas))
            )
        sizes = np.where(np.abs(sigmas) > DISAGREES, np.abs(self.difference), 0).max(axis=0)
        if apart := [self.bpms[i] for i in np.argsort(-sizes) if sizes[i]]:
            lines.append(f"More than {DISAGREES:g} error bars apart: {listing(apart)}.")
        return [*lines, *self.remarks]


def compare(
    first: Any, second: Any, *, catalog: str | Path | None = None, definition: str | None = None
) -> Comparison:
    """Return a `Comparison` of the `ok` offsets that two sources share.

    Each BPM's offset setting at measuring time is added where it is known, so runs from before and
    after an `apply` compare directly. Two runs are put on the reference orbit of the first.

    Parameters
    ----------
    first, second
        Each is a `Result`, a run such as `db[-1]`, a uid, or the path of an offsets table or of the
        Matlab Middle Layer's offsets. -1 is the catalog's last alignment, and -2 the one before.
    catalog
        Where to look up a uid, as for `open_catalog`.
    definition
        What another program's offsets are, if their table does not say: "crossing", "parallel" or
        "corrected". By default they are plain crossings, if the other source has bow-ties.
    """
    if definition not in (None, *_DEFINITIONS):
        raise InputError(f"The definition {definition!r} is unknown. Use {_CHOICES}.")
    sets, machines = zip(*_sources(first, second, catalog))
    default = definition or CROSSING * any(one.crossings for one in sets)
    sets = tuple(replace(one, definition=one.definition or default * (not one.uid)) for one in sets)
    if any(one.definition == CROSSING for one in sets) and all(
        one.definition == CROSSING or one.crossings for one in sets
    ):
        sets = tuple(one if one.definition == CROSSING else as_crossings(one) for one in sets)
        # A lab's results are from the very readings that we have imported.
        sets = tuple(
            _with_settings_of(one, other) if other.is_imported and not one.uid else one
            for one, other in zip(sets, sets[::-1])
        )
        shift = doubt = np.zeros((2, len(sets[1].rows)))
        remark = "Both are taken as plain crossings, which include the slope that a corrector adds."
    elif any(one.definition == PARALLEL and not one.orbit for one in sets) and all(
        one.definition == PARALLEL or np.isfinite(both_planes(one.rows, "parallel")).any()
        for one in sets
    ):
        sets = tuple(map(as_parallel, sets))
        shift = doubt = np.zeros((2, len(sets[1].rows)))
        remark = "Both are taken parallel to the starting orbit, which must have been the same."
    else:
        onto_first = transfer(sets[1], sets[0], machines[0] or machines[1])
        shift, doubt, remark = onto_first.shift, onto_first.doubt, onto_first.remark
        if onto_first.is_widened and not all(machines) and all(one.uid for one in sets):
            uids = " and ".join(one.uid[:8] for one in sets)
            remark += f" A table does not record its orbit, so compare the runs instead: {uids}."
    places = [{row.bpm.casefold(): i for i, row in enumerate(one.rows)} for one in sets]
    shared = [key for key in places[0] if key in places[1]]
    if not shared:
        raise InputError(f"{sets[0].name} and {sets[1].name} have no ok BPM in common.")
    rows = [[one.rows[own[key]] for key in shared] for one, own in zip(sets, places)]
    values, errors = (
        np.array([of(own) for own in rows]) for of in (totals, partial(both_planes, name="error"))
    )
    shift, doubt = (both[:, [places[1][key] for key in shared]] for both in (shift, doubt))
    values[1] += shift
    errors[1] = np.where(doubt > 0, np.hypot(np.nan_to_num(errors[1]), doubt), errors[1])
    remarks = list(filter(None, [remark, *(offsets.origin_remark for offsets in sets)]))
    for one, other in zip(sets, places[::-1]):
        if alone := [row.bpm for row in one.rows if row.bpm.casefold() not in other]:
            remarks.append(f"Only {one.name} has an ok offset for {listing(alone, 200)}.")
    settings = np.array([both_planes(own, "setting") for own in rows])
    for one, own, other in zip(sets, settings, settings[::-1]):
        if one.uid and (np.isnan(own) & (np.abs(other) > MICRO)).any():
            remarks.append(f"{one.name} does not tell the BPMs' offset settings. They count as 0.")
    if any(one.magnet and other.magnet not in ("", one.magnet) for one, other in zip(*rows)):
        remarks.append("Some BPMs were aligned to different magnets in the two.")
    names = (sets[0].name, sets[1].name)
    bpms = tuple(row.bpm for row in rows[0])
    descriptions = tuple(_description(offsets, catalog) for offsets in sets)
    return Comparison(names, bpms, values, errors, tuple(remarks), shift, descriptions)


def _description(offsets: OffsetSet, catalog: str | Path | None) -> str:
    """Return a set's name with its run's date and comment. A table's run is looked up."""
    start = offsets.start
    if offsets.uid and not start:
        start = next((each for each in Catalog(catalog).starts() if each["uid"] == offsets.uid), {})
    if not start:
        return offsets.name
    time = datetime.fromtimestamp(start.get("measured_at", start["time"]), UTC)
    comment = f', "{start["comment"]}"' if start.get("comment") else ""
    return f"{offsets.name}, {time:%Y-%m-%d %H:%M} UTC{comment}"


def moved_bpms(before: OffsetSet, now: OffsetSet, machine: Machine) -> tuple[dict[str, Array], str]:
    """Return the changes that the error bars do not explain, and a remark if those were widened.

    Only BPMs that kept their magnet count, and none whose offset setting is known in one set alone.
    """
    onto_now, moved = transfer(before, now, machine), {}
    values = totals(before.rows) + onto_now.shift
    errors = np.hypot(np.nan_to_num(both_planes(before.rows, "error")), onto_now.doubt)
    earlier = {row.bpm: own for row, *own in zip(before.rows, values.T, errors.T)}
    magnets = {row.bpm: row.magnet for row in before.rows}
    settings = {row.bpm: row.setting for row in before.rows}
    for row, value in zip(now.rows, totals(now.rows).T):
        both = np.array([row.setting, settings.get(row.bpm, row.setting)])
        is_comparable = not (np.isnan(both) & (np.abs(both[::-1]) > MICRO)).any()
        if is_comparable and magnets.get(row.bpm) in ("", row.magnet):
            old, error = earlier[row.bpm]
            if (np.abs(value - old) > DISAGREES * np.hypot(row.error, error)).any():
                moved[row.bpm] = value - old
    return moved, onto_now.warning


def changes_in_words(moved: dict[str, Array]) -> list[str]:
    def both(change: Array) -> str:
        sizes = zip(change / MICRO, PLANES)
        return ", ".join(f"{size:+.0f} µm in {plane}" for size, plane in sizes if np.isfinite(size))

    return [f"{bpm} ({both(change)})" for bpm, change in moved.items()]


def _sources(
    first: Any, second: Any, catalog: str | Path | None
) -> list[tuple[OffsetSet, Machine | None]]:
    """Read both. Another program's file takes what it does not tell from the other source."""
    given = (first, second)
    read = [None if _needs_the_other(source) else _source(source, catalog) for source in given]
    other, machine = next(filter(None, read), (OffsetSet("", ()), None))
    magnets = {row.bpm: row.magnet for row in other.rows}

    def foreign(path: Path) -> tuple[OffsetSet, None]:
        if not is_mat_file(path):
            return OffsetSet(str(path), read_lab_results(path, magnets)), None
        rows = middle_layer.read_offsets(path, list(magnets), machine)
        if magnets and not any(row.bpm in magnets for row in rows):
            raise InputError(f"{path} and {other.name} have no BPM in common.")
        return _with_settings_of(OffsetSet(str(path), rows), other), None

    return [own or foreign(Path(source)) for own, source in zip(read, given)]


def _needs_the_other(source: Any) -> bool:
    is_file = isinstance(source, str | Path) and Path(source).is_file()
    return is_file and (is_mat_file(Path(source)) or has_a_row_per_scan(source))


def _with_settings_of(offsets: OffsetSet, other: OffsetSet) -> OffsetSet:
    """Return offsets that are bare readings, with the other set's settings of the offset PVs."""
    settings = {row.bpm.casefold(): row.setting for row in other.rows}
    rows = [
        row
        if np.isfinite(row.setting).any()
        else replace(row, setting=settings.get(row.bpm.casefold(), row.setting))
        for row in offsets.rows
    ]
    return replace(offsets, rows=rows)


def _source(source: Any, catalog: str | Path | None) -> tuple[OffsetSet, Machine | None]:
    if isinstance(source, str | Path) and (Path(source).suffix or Path(source).is_file()):
        entries = read_offsets(source)
        rows, first = [entry.row for entry in entries if entry.row.ok], entries[0].source
        definition = first.text("definition").lower()
        if definition not in ("", *_DEFINITIONS):
            raise first.error(f"definition is {definition!r}. Use {_CHOICES}.")
        crossings = {
            entry.row.bpm: both
            for entry in entries
            if np.isfinite(both := _crossings_in(entry)).any()
        }
        offsets = OffsetSet(str(source), rows, definition, first.text("uid"), crossings=crossings)
        return replace(offsets, is_imported=first.text("source").lower() == IMPORTED), None
    if isinstance(source, str | int):
        stored = Catalog(catalog)
        source = stored.documents(resolved(source, stored, OFFSETS))
    result = source if isinstance(source, Result) else analyse(source)
    return OffsetSet.of(result), result.fit.machine


def _crossings_in(entry: Entry) -> list[float]:
    return [entry.source.number(f"{plane}_crossing_um", np.nan) * MICRO for plane in PLANES]
