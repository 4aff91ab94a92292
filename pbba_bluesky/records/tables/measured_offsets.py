"""The offsets that `apply` and `export` take: those of a table, or of a run."""

import math
from pathlib import Path
from typing import Any

from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines import tables

from .offsets_table import Entry, entries_in, read_offsets


def is_table(source: Any) -> bool:
    """Return whether a source of offsets is the path of a table, and not a run."""
    if isinstance(source, Path):
        return True
    return isinstance(source, str) and (Path(source).is_file() or not _may_be_a_run(source))


def measured_offsets(source: str | Path | Result) -> list[Entry]:
    """Return the rows of a table, or those that a result's `offsets.csv` would have."""
    if not isinstance(source, Result):
        return read_offsets(source)
    result = source
    where = f"Run {result.uid[:8]}"
    if not result.rows:
        raise InputError(f"{where} ({result.start['plan_name']}) measured no offsets.")
    keys = [tables.column_key(column) for column in result.columns]
    rows = [
        tables.Row(
            where,
            {key: cell for key, cell in zip(keys, result.cells(row)) if not _is_nan(cell)},
            decimal_marks=frozenset(),
            thousands_marks=frozenset(),
        )
        for row in result.rows
    ]
    return entries_in(tables.Table(frozenset(keys), rows, {}), where)


def _may_be_a_run(text: str) -> bool:
    """Return whether a text has the form of a uid, of its first letters, or of a count like -1."""
    return set(text) <= set("0123456789abcdef-")


def _is_nan(cell: Any) -> bool:
    return isinstance(cell, float) and math.isnan(cell)
