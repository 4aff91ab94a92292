"""Fitting readings that were taken earlier, and recording the outcome as a new run."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, Literal

from .estimation.conclusion import conclude
from .estimation.faults.naming import faults_present_throughout, reversed_bpms
from .estimation.fit import Fit
from .estimation.model.machine import Model
from .estimation.readings import IMPORTED, OFFSETS
from .estimation.result import ANALYSE, Result
from .estimation.status import Cause
from .exceptions import InputError
from .machines.description import Machine
from .machines.loader import with_lattice
from .optics.stability import check_optics, load_machine
from .planning.pairing import as_patterns
from .records import leaving_out
from .records.analysis import measurement_in, result_of
from .records.composing import composed
from .records.event_data import device_names, offset_arrays, start_keys
from .records.log_streams import Streams, exclusion_event, log_of, streams_of
from .records.measurements.as_log import as_log
from .records.measurements.files import read_measurements
from .records.progress import working
from .records.storage.catalog import Catalog
from .records.storage.recorder import Recorder
from .records.storage.tiled_runs import documents_of
from .records.streams import from_setup_event, results_event, setup_event

logger = logging.getLogger(__name__)

# What a later fit takes over from the start document of the run that it fits.
_INHERITED = (
    "simulation",
    "beam_current",
    "beam_current_unit",
    "unread_channels",
    "beam_time_s",
    "measured_at",
    "other_lattice",
)


def analyse_readings(
    machine: str | Path | Machine,
    files: str | Path | Sequence[str | Path],
    *,
    pairs: Mapping[str, str] | None = None,
    without: str | Sequence[str] = (),
    lattice: str | Path | None = None,
    measured_on: date | None = None,
    catalog: str | Path | Literal[False] | None = None,
    comment: str = "",
) -> Result:
    """Fit readings that another program took, record them as a run, and return its `Result`.

    Parameters
    ----------
    machine
        A built-in name, a machine file or a loaded machine.
    files
        Tables of readings, files that the Matlab Middle Layer's `quadcenter` saved, or folders.
    pairs
        The BPM for each of these magnets, in place of the nearest one.
    without
        Globs of the BPMs and magnets to leave out, and scans such as "scan:3", counted from 1.
    lattice
        A lattice file to use in place of the machine's, with the same names.
    measured_on
        When the readings were taken, if the files do not tell. It places them in a history.
    catalog
        As for `open_catalog`. False records nothing.
    comment
        A note for the run's record and report.
    """
    machine = load_machine(machine)
    machine = _with_lattice(machine, lattice) if lattice else machine
    paths = [files] if isinstance(files, str | Path) else list(files)
    with working("Reading the files"):
        measured = read_measurements(machine, paths)
        unwanted = [
            name for glob in as_patterns(without) for name in machine.lattice.matching(glob)
        ]
        log = as_log(machine, measured, pairs or {}, unwanted)
    arguments = {"files": [Path(path).resolve() for path in paths], "pairs": pairs}
    start = start_keys(machine, ANALYSE, arguments | {"without": without, "lattice": lattice})
    start |= {"simulation": "", "method": IMPORTED, "comment": comment}
    if measured.times is not None:
        start["beam_time_s"] = float(measured.times[-1] - measured.times[0])
    if measured.began is not None:
        start["measured_at"] = measured.began
    elif measured_on:
        start["measured_at"] = datetime.fromisoformat(measured_on.isoformat()).timestamp()
    streams = leaving_out.without(log.model, streams_of(log), as_patterns(without))
    return _fit_and_record(start, streams, catalog)


def analyse_again(
    run: Any,
    *,
    without: str | Sequence[str] = (),
    lattice: str | Path | None = None,
    machine: str | Path | Machine | None = None,
    catalog: str | Path | Literal[False] | None = None,
    comment: str = "",
) -> Result:
    """Fit a stored run again, record that as a new run, and return its `Result`.

    The new run names the old one, which stays as it is.

    Parameters
    ----------
    run
        A uid in the catalog, or a run as for `analyse`.
    without
        Globs of the BPMs and magnets to leave out, and passes such as "pass:2".
    lattice
        A lattice file with the same names, whose optics and strengths the machine is taken to have
        had. BPMs that disagreed with the old lattice are tried again.
    machine
        If given, the run must be of this machine.
    catalog, comment
        As for `analyse_readings`.
    """
    is_uid = isinstance(run, str | int)
    documents = Catalog(catalog or None).documents(run) if is_uid else documents_of(run)
    original, streams, _ = measurement_in(documents)
    model, uid = from_setup_event(streams["setup"][0]), original["uid"]
    if model.setup.outcome != OFFSETS or not streams["primary"]:
        raise InputError(f"Run {uid} ({original['plan_name']}) did not measure any offsets.")
    named = replace(model.machine, file=original.get("machine_file", ""))
    named = load_machine(machine) if machine else named
    if named.name != model.machine.name:
        raise InputError(f"Run {uid} is of {model.machine.name}, not of {named.name}.")
    start = start_keys(named, ANALYSE, {"run": uid, "without": without, "lattice": lattice})
    if not model.setup.is_imported:  # whose files may have had no times
        start["measured_at"] = original["time"]
        start["beam_time_s"] = float(streams["primary"][-1]["beam_time"])
    start |= {key: original[key] for key in _INHERITED if key in original}
    start |= {"method": model.setup.method, "comment": comment, "analysis_of": uid}
    start["first_recorded_as"] = original.get("first_recorded_as", uid)
    streams = leaving_out.without(model, streams, as_patterns(without))
    if lattice:
        start["other_lattice"] = str(lattice)
        other = _with_lattice(model.machine, lattice)
        model = Model(other, model.design, replace(model.setup, strengths=other.strengths))
        streams["exclusions"] = [
            event for event in streams["exclusions"] if event["reason"] != Cause.BPM_DISAGREES.name
        ]
    streams["setup"] = [setup_event(model)]
    return _fit_and_record(start, streams, catalog)


def _with_lattice(machine: Machine, path: str | Path) -> Machine:
    other = with_lattice(machine, Path(path))
    check_optics(other, str(path))
    return other


def _fit_and_record(
    start: dict[str, Any], streams: Streams, catalog: str | Path | Literal[False] | None
) -> Result:
    """Fit the log that the streams hold, and record them with what the fit has found."""
    recorder = Recorder(None if catalog is False else Catalog(catalog), durable=False)
    log = log_of(streams)
    if not (log.passes and log.good_channels.any()):
        raise InputError("No readings with a modulated magnet and a working BPM are left to fit.")
    with working("Fitting the readings"):
        conclusion = conclude(log)
    found = conclusion.fit.log.exclusions[len(log.exclusions) :]
    streams["exclusions"] += [exclusion_event(each, len(streams["primary"])) for each in found]
    streams["notes"] = _notes(conclusion.fit)
    arrays, row_names = offset_arrays(conclusion.rows)
    streams["results"] = [results_event(conclusion.rows, conclusion.assessment) | arrays]
    left_out = {row.magnet for row in conclusion.rows if row.cause == Cause.LEFT_OUT}
    start = start | {"outcome": OFFSETS}
    start["magnets"] = [name for name in log.design.magnets if name not in left_out]
    names = dict.fromkeys(("primary", "readings"), device_names(log.model)) | {"results": row_names}
    documents = list(composed(start, streams, names))
    for name, document in documents:
        recorder(name, document)
    return result_of(documents, conclusion)


def _notes(fit: Fit) -> list[dict[str, Any]]:
    """Return a note on each BPM that has failed and each lasting fault, and show them."""
    texts = [
        (bpm, f"{bpm} {reason.predicate}, and is left out.")
        for bpm, reason in fit.log.bpm_faults.items()
        if reason is not Cause.LEFT_OUT
    ]
    texts += [*reversed_bpms(fit.log), *(("", text) for text in faults_present_throughout(fit))]
    for _, text in texts:
        logger.warning("%s", text)
    return [{"device": device, "text": text, "status": ""} for device, text in texts]
