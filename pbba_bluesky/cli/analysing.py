"""The command that fits earlier readings."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path

from pbba_bluesky.analysing import analyse_again, analyse_readings
from pbba_bluesky.estimation.readings import OFFSETS
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.loader import machine_name
from pbba_bluesky.outputs import check_writable, write_outputs
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.counting import resolved

from . import options
from .browsing import show_verdict
from .outcome import show_as_json, show_report


def analyse(arguments: Namespace) -> bool:
    """Analyse files or a stored run, and return whether all values are ok."""
    check_writable(arguments.out)
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        result = _result(arguments)
        show_verdict(result)
        report = write_outputs(result, arguments.out, Catalog(arguments.catalog)).resolve()
        show_report(result, report, arguments.catalog)
    if arguments.json:
        show_as_json(result, report)
    return result.ok


def _result(arguments: Namespace) -> Result:
    shared = options.given(arguments, "without", "lattice", "catalog", "comment")
    first, *others = arguments.sources
    if others or Path(first).exists() or Path(first).suffix or Path(first).name != first:
        pairs = options.planning(arguments).get("pairs")
        return analyse_readings(
            arguments.machine, arguments.sources, pairs=pairs, measured_on=arguments.date, **shared
        )
    if for_files := options.given(arguments, "pair", "date"):
        raise InputError(f"--{next(iter(for_files))} is for files. A stored run keeps its own.")
    uid = resolved(first, Catalog(arguments.catalog), OFFSETS, machine_name(arguments.machine))
    return analyse_again(uid, machine=arguments.machine, **shared)
