"""The RunEngine callback that keeps runs."""

import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import MachineError

from .catalog import Catalog
from .journal import Document, JournalWriter, mark_restored, next_order
from .rescue import save_elsewhere

log = logging.getLogger(__name__)


@dataclass
class _OpenJournal:
    path: Path
    order: float
    writer: JournalWriter
    has_failed: bool = False


class Recorder:
    """Journals each document at once, and sends the run to a Tiled server when it ends.

    A catalog on disk is indexed only when it is read, which keeps that out of the way.

    A journal that cannot be written fails the plan, which then restores the machine. The run
    stays in memory, and is written to the temporary folder instead.
    """

    def __init__(self, catalog: Catalog | None, durable: bool) -> None:
        self._catalog, self._durable = catalog, durable
        self._open: dict[str, _OpenJournal] = {}
        self._run_of: dict[str, str] = {}  # by the uid of any document that others refer to
        self.runs: dict[str, list[Document]] = {}  # those that the catalog may not have
        self.uids: list[str] = []  # of all runs that it was given, oldest first
        self._journaled: set[str] = set()
        self.sends_at_once = True
        self.problem = ""  # with the latest run's records

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            uid, self.problem = document["uid"], ""
            if self._catalog is not None:
                self._begin_journal(self._catalog, document)
            self.runs[uid] = []
            self.uids.append(uid)
        else:
            keys = (document.get(key) for key in ("run_start", "descriptor", "resource"))
            uid = next((self._run_of[key] for key in keys if key in self._run_of), "")
        if uid not in self.runs:
            return
        if name in ("start", "descriptor", "resource"):
            self._run_of[document["uid"]] = uid
        self.runs[uid].append((name, document))
        if uid in self._open and name != "start":
            self._append(self._open[uid], name, document)
            if name == "stop":
                self._finish(uid)

    def send(self) -> None:
        """Send the ended runs to the catalog's server, whose readers cannot see the journals."""
        if self._catalog is None or not self._catalog.is_remote:
            return
        try:
            self._catalog.file_journals()
        except MachineError as error:
            self.problem = (
                f"{error} The run stays in {self._catalog.journals}, and is sent "
                "with the next one, or by `pbba runs --rebuild`."
            )
            log.error("%s", self.problem)

    def _begin_journal(self, catalog: Catalog, start: dict[str, Any]) -> None:
        path = catalog.journals / f"{start['uid']}.jsonl"
        try:
            with contextlib.ExitStack() as undo:
                order = next_order(catalog.journals, start["time"])
                writer = JournalWriter(path, self._durable, order)
                undo.callback(path.unlink)
                undo.callback(writer.close)
                writer.write("start", start)
                undo.pop_all()
        except OSError as error:
            self.problem = _cannot_write(path, error)
            raise MachineError(self.problem) from None
        self._open[start["uid"]] = _OpenJournal(path, order, writer)

    def _append(self, journal: _OpenJournal, name: str, document: dict[str, Any]) -> None:
        """Write a document. Only the first failure is raised, so that the plan can clean up."""
        if journal.has_failed:
            return
        try:
            journal.writer.write(name, document)
        except OSError as error:
            journal.has_failed = True
            self.problem = _cannot_write(journal.path, error)
            if name != "stop":
                raise MachineError(self.problem) from None

    def _finish(self, uid: str) -> None:
        journal = self._open.pop(uid)
        if journal.has_failed:
            _rescue(journal, self.runs[uid])
        with contextlib.suppress(OSError):
            journal.writer.close()
        if journal.has_failed:
            return
        self.runs = {key: run for key, run in self.runs.items() if key not in self._journaled}
        self._journaled.add(uid)
        if self.sends_at_once:
            self.send()


def _cannot_write(journal: Path, error: OSError) -> str:
    return (
        f"The journal in {journal.parent} cannot be written: {error.strerror}. "
        "Free some space, or choose another catalog."
    )


def _is_back_at_start(documents: list[Document]) -> bool:
    """Return whether a run has verified its setpoints, and has not kept a steered orbit."""
    events = [document["data"] for name, document in documents if name == "event"]
    end = next((data for data in reversed(events) if {"restored", "ending"} <= set(data)), None)
    if not (end and end["restored"]):
        return False
    return bool(end["ending"]) or not documents[0][1].get("plan_args", {}).get("keep_orbit")


def _rescue(journal: _OpenJournal, documents: list[Document]) -> None:
    """Save what a failed journal lacks, as far as there is room anywhere."""
    if _is_back_at_start(documents):
        with contextlib.suppress(OSError):
            mark_restored(journal.path)
    try:
        folder = save_elsewhere(journal.path, documents, journal.order)
    except OSError:
        log.error("The end of run %s is only in this session's memory.", journal.path.stem)
    else:
        log.error(
            "The whole run is saved in %s. Once there is room, `pbba runs` takes it back into "
            "the catalog.",
            folder,
        )
