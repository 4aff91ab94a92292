"""The files that a run gives its user."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import MICRO, Array, rms
from .estimation.calibration import fit_gains, measured_orbit_response
from .estimation.neighbours import dependences
from .estimation.readings import ORBIT_RESPONSE
from .estimation.result import Result
from .exceptions import InputError
from .machines.tables import output_folder, write_table
from .records.history import moved_since_last_run
from .records.progress import working
from .records.report.run_page import run_page
from .records.report.verdict import next_steps, verdict
from .records.storage.cache import keep_outcome, keep_outputs
from .records.storage.catalog import Catalog, default_folder
from .records.storage.outcomes import fitted_event
from .records.tables.orbit_response import write_orbit_response
from .records.tables.straightening_tables import straightening_tables
from .records.tables.trajectory_table import Table, corrector_changes, trajectory_table
from .records.whole_files import replacing
from .simulation.truth import true_offsets, twin_of

SUMMARY_FORMAT = 1


def write_outputs(result: Result, out: str | Path | None, catalog: Catalog | None) -> Path:
    """Write the tables, `summary.json` and `report.html`. Return the report's path."""
    folder = output_folder(out or Path("pbba-results", result.uid[:8]))
    files = _write_tables(result, folder)
    moved, warnings = _moved(result, catalog)
    summary = _summary(result, [line for lines in moved.values() for line in lines])
    with replacing(folder / "summary.json") as draft:
        draft.write_text(json.dumps(summary, indent=2) + "\n")
    page = _page(result, catalog, str(folder.resolve() / "offsets.csv"), moved, warnings)
    with replacing(folder / "report.html") as draft:
        draft.write_text(page, "utf-8")
    if catalog:
        files += [folder / "summary.json", folder / "report.html"]
        keep_outputs(catalog, result.uid, files, "\n".join(verdict(result)))
        if result.rows and not result.is_recorded:
            keep_outcome(catalog, result.uid, fitted_event(result))
    return folder / "report.html"


def report_page(result: Result, catalog: Catalog | None) -> str:
    """Return a run's report without writing any file. Its commands name the run by its uid."""
    return _page(result, catalog, result.uid, *_moved(result, catalog))


def _moved(result: Result, catalog: Catalog | None) -> tuple[dict[str, list[str]], list[str]]:
    return moved_since_last_run(result, catalog) if catalog and result.rows else ({}, [])


def _page(
    result: Result,
    catalog: Catalog | None,
    table: str,
    moved: dict[str, list[str]],
    warnings: list[str],
) -> str:
    steps = next_steps(result, table, catalog_option(catalog))
    with working("Writing the report"):
        return run_page(result, _truth(result), [*_gain_remarks(result), *warnings], moved, steps)


def check_writable(out: str | Path | None) -> None:
    """Raise an `InputError` now if `write_outputs` will not be able to write its folder."""
    folder = Path(out or "pbba-results").absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(
            f"{out or folder} is no folder that can be written to. Give another --out."
        )


def catalog_option(catalog: Catalog | None) -> str:
    """Return what a command must give as --catalog: nothing for the one in the data directory."""
    if catalog is None or catalog.folder == default_folder():
        return ""
    return str(catalog) if catalog.is_remote else str(catalog.folder)


def _write_tables(result: Result, folder: Path) -> list[Path]:
    """Write the tables that apply to a run, and return their paths."""
    tables: dict[Path, Table] = {}
    if result.rows:
        tables[folder / "offsets.csv"] = list(result.columns), list(map(result.cells, result.rows))
    if found := result.trajectory:
        tables[folder / "corrector_changes.csv"] = corrector_changes(result.fit, found.kicks)
        tables[folder / "trajectory.csv"] = trajectory_table(result.fit, found)
    if result.straightening and result.straightening.rounds:
        scanned = straightening_tables(result.fit, result.straightening)
        tables |= {folder / name: table for name, table in scanned.items()}
    for path, (header, rows) in tables.items():
        with replacing(path) as draft:
            write_table(draft, header, rows)
    if result.setup.outcome != ORBIT_RESPONSE or not result.log.points:
        return list(tables)
    measured = measured_orbit_response(result.fit)
    with replacing(folder / "orbit_response.csv") as draft:
        write_orbit_response(result.fit.machine, measured, draft)
    return [*tables, folder / "orbit_response.csv"]


def _gain_remarks(result: Result) -> list[str]:
    """Return what a measured orbit response says of the gains; nothing for other runs."""
    if not (result.setup.outcome == ORBIT_RESPONSE and result.log.points and result.ok):
        return []
    measured = measured_orbit_response(result.fit)
    return str(fit_gains(result.fit.machine, measured)).splitlines()


def _summary(result: Result, moved: list[str]) -> dict[str, Any]:
    summary = {
        "format": SUMMARY_FORMAT,
        "uid": result.uid,
        "machine": result.design.machine,
        "method": result.setup.method,
        "simulated": result.simulated,
        "source": result.source,
        "analysis_of": result.start.get("analysis_of"),
        "comment": str(result.start.get("comment", "")),
        "ok": result.ok,
        "ending": result.ending,
        "restored": result.restored,
        "changed_by_others": result.changed_by_others,
        "bpms": len(result.rows),
        "bpms_ok": sum(row.ok for row in result.rows),
        "fitted": result.is_fitted,
        "definition": result.definition,
        "iterations": result.iterations,
        "rms_error_um": [_known(value / MICRO) for value in result.rms_error],
        "beam_time_s": _known(result.beam_time),
        "move_time_s": _known(result.move_time),
        "readings": result.readings,
        "messages": result.messages,
        "limits": result.limits,
        "depends_on_neighbours": {
            each.bpm: {
                "change_um": [size / MICRO for size in each.change],
                "neighbours": each.neighbours,
            }
            for each in dependences(result)
        },
        "moved": moved,
        "left_out": {o.magnet or o.bpm: o.reason for o in result.design.omissions},
    }
    if found := result.trajectory:
        before, after = (found.rms_shifts[[0, -1]] / MICRO).tolist()
        summary |= {"shift_before_um": before, "shift_um": after}
    if (line := result.straightening) and line.rounds:
        before, after = (rms(np.array([line.before, line.after])) / MICRO).tolist()
        summary |= {"off_line_before_um": before, "off_line_um": after}
    return summary


def _truth(result: Result) -> Array | None:
    has_twin = result.simulated and "other_lattice" not in result.start
    if not (has_twin and any(row.ok for row in result.rows)):
        return None
    truth = true_offsets(twin_of(result), result)
    return truth if np.isfinite(truth).any() else None


def _known(value: Any) -> float | None:
    return None if math.isnan(value) else float(value)
