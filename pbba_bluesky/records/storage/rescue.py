"""Saving a run whose journal could not be written to its end, as when the disk is full."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ..whole_files import replacing
from .journal import Document, JournalWriter, is_being_written, last_stop

_PREFIX = "pbba-rescued-"


def save_elsewhere(journal: Path, documents: Iterable[Document], order: float) -> Path:
    """Write a run to a new catalog in the temporary folder. Return that catalog's folder."""
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    writer = JournalWriter(folder / "journals" / journal.name, durable=True, order=order)
    with contextlib.closing(writer):
        for name, document in documents:
            writer.write(name, document)
    return folder


def completed(journal: Path) -> Path:
    """Complete a journal from its rescued copy, if it has one. Return the file to read.

    That is the rescued copy itself for as long as there is no room for it in the catalog.
    """
    if not journal.exists() or last_stop(journal) or is_being_written(journal):
        return journal
    rescued = _rescued_copy(journal)
    if rescued is None:
        return journal
    try:
        with replacing(journal) as draft:
            shutil.copyfile(rescued, draft)
    except OSError:
        return rescued
    return journal


def _rescued_copy(journal: Path) -> Path | None:
    """Find a file of the same owner that begins as the journal does, and ends with a stop."""
    with contextlib.suppress(OSError):
        for copy in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/journals/{journal.name}"):
            if copy.stat().st_uid != journal.stat().st_uid:
                continue
            if last_stop(copy) and copy.read_bytes().startswith(journal.read_bytes()):
                return copy
    return None
