"""A catalog: a folder of journals, and the Tiled store, embedded or remote, that they fill."""

import contextlib
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock
from platformdirs import user_data_path

from pbba_bluesky.exceptions import InputError, MachineError, listing

from ..progress import counted, working
from .embedded import embedded_client
from .filing import file_run, holds_more_than, list_run
from .journal import (
    CUT_OFF,
    Document,
    Heading,
    is_being_written,
    is_start_document,
    last_stop,
    read_heading,
    read_journal,
)
from .rescue import completed
from .server import Server, public_address
from .tiled_runs import documents_of

log = logging.getLogger(__name__)
_filing = threading.local()


def default_folder() -> Path:
    return user_data_path("pbba-bluesky") / "catalog"


class Catalog:
    """The runs in a folder, or on a Tiled server and in the local journals that go with it.

    Show it as `str(catalog)`, and never by its `location`, which may hold an API key.
    """

    def __init__(self, location: str | Path | None = None) -> None:
        default = default_folder()
        self.location = str(location or os.environ.get("PBBA_CATALOG") or default)
        self._server = _server_at(self.location)
        self.is_remote = self._server is not None
        if self.is_remote:  # journals must not depend on the network
            digest = hashlib.sha256(self.location.split("?")[0].encode()).hexdigest()[:12]
            self.folder = default.with_name(f"server-{digest}")
        else:
            self.folder = Path(self.location).expanduser().absolute()
        self.journals, self.restore_records = self.folder / "journals", self.folder / "restore"
        self._store = self.folder / "tiled"
        self._unfileable: set[str] = set()
        self._readable: set[str] = set()
        self._stops_in_tiled: dict[str, Any] = {}
        self._warnings: set[str] = set()

    def __str__(self) -> str:
        """Return the location in a form that is safe to show: a URL loses its API key."""
        return self._server.address if self._server else self.location

    def starts(self) -> list[dict[str, Any]]:
        """Return every run's start document, in the order in which the runs were made.

        Entries that are damaged or are no runs are named in the log, and passed over. So is a
        Tiled store that cannot be used.
        """
        headings = self._headings_in_journals()
        if self.is_remote or self._receipts("filed") - headings.keys():
            try:
                headings = self._headings_in_tiled() | headings
            except MachineError as error:
                self.warn(f"{error} Only the runs in {self.journals} are known.")
        ordered = sorted(headings.values(), key=lambda heading: heading.order)
        return [heading.start for heading in ordered]

    def starts_with(self, values: Mapping[str, str]) -> list[dict[str, Any]]:
        """Return the start documents that have these values, of runs that are over and readable."""
        fitting = [start for start in self.starts() if values.items() <= start.items()]
        indexed = self._receipts("listed") | self._receipts("filed")
        return [
            start
            for start in counted(fitting, "Reading runs")
            if start["uid"] in indexed or self._is_over_and_readable(start["uid"])
        ]

    def uid_of(self, key: str, ended: bool = False) -> str:
        """Return the uid of the run that a uid, its first letters or a count such as -1 names."""
        if key in self._journaled_uids():
            return key
        uids = [start["uid"] for start in self.starts()]
        if ended:
            uids = [uid for uid in uids if not is_being_written(self.journal(uid))]
        if key[:1] == "-" and key[1:].isdigit() and 0 < int(key[1:]) <= len(uids):
            return str(uids[int(key)])
        fitting = [uid for uid in uids if key and uid.startswith(key)]
        if len(fitting) != 1:
            what = f"several runs ({listing(fitting)})" if fitting else "no run"
            raise InputError(f"{key!r} names {what} in {self}. `pbba runs` lists them.")
        return str(fitting[0])

    def journal(self, uid: str) -> Path:
        """Return the path of a run's journal. A run that only Tiled holds has no such file."""
        return completed(self.journals / f"{uid}.jsonl")

    def documents(self, key: str | int) -> list[Document]:
        """Return a run's documents: from its journal, or from Tiled if that is lost or damaged."""
        uid = self.uid_of(str(key))
        if (journal := self.journal(uid)).exists():
            try:
                return read_journal(journal)
            except InputError as error:
                if uid not in self._receipts("filed"):
                    raise
                self.warn(f"{error} The run is read from Tiled instead.")
        with self._opened() as client:
            return documents_of(client[uid])

    def ending(self, uid: str) -> str:
        """Return how a run that `starts` has listed ended, in a few words."""
        journal = self.journal(uid)
        if is_being_written(journal):
            return "running"
        stop = last_stop(journal) or self._stops_in_tiled.get(uid)
        if not isinstance(stop, Mapping):
            return CUT_OFF
        return str(stop.get("reason") or stop.get("exit_status", ""))[:100]

    def warn(self, message: str) -> None:
        """Log a warning about this catalog, unless it has been logged before."""
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s", message)

    def file_journals(self, only: str | None = None) -> Any:
        """Put every ended run that the store lacks into it, or `only` one. Return the Tiled client.

        A journal that cannot be filed is named and passed over.
        """
        with self._opened() as client:
            for uid in counted(self._unfiled(only), "Indexing runs"):
                self._file_or_pass_over(client, uid, self._file_run)
        return client

    def list_journals(self, only: str | None = None) -> None:
        """Make ended runs searchable, by filing only their start and stop documents.

        Filing a run's streams takes seconds, so that waits until something asks for them. A server
        has other readers, and gets whole runs.
        """
        listed = self._receipts("listed")
        uids = [uid for uid in self._unfiled(only) if uid not in listed]
        if self.is_remote and uids:
            self.file_journals(only=only)
        elif uids:
            with self._opened() as client:
                for uid in counted(uids, "Listing runs"):
                    self._file_or_pass_over(client, uid, list_run)

    def rebuild(self) -> bool:
        """Index all journals anew, or send a server those it lacks. Return whether all were filed.

        A folder's index is left as it is if it holds a run that the journals cannot give back.
        """
        self._unfileable.clear()
        if not self.is_remote and self._receipts("filed"):
            self._refuse_to_drop_runs()
        with self._opened(rebuild=True) as client:
            for uid in counted(self._journaled_uids(), "Indexing runs"):
                self._file_or_pass_over(client, uid, self._file_run)
        return not self._unfileable

    def _is_over_and_readable(self, uid: str) -> bool:
        journal = self.journal(uid)
        if uid in self._readable or not journal.exists():  # then Tiled holds the run
            return True
        if is_being_written(journal):
            return False
        try:
            read_journal(journal)
        except InputError as error:
            self.warn(f"{journal} cannot be filed, and is passed over: {error}")
            return False
        self._readable.add(uid)
        return True

    def _refuse_to_drop_runs(self) -> None:
        with self._opened() as client:
            filed = self._receipts("filed")
            at_risk = [
                uid
                for uid, run in client.items()
                if uid in filed and holds_more_than(run, self.journal(uid))
            ]
        if at_risk:
            raise MachineError(
                f"Nothing was rebuilt, since only {self._store} holds these runs whole: "
                f"{listing(at_risk)}. Their journals are missing or damaged. Put those back from "
                "a backup, or move that folder away to give the runs up."
            )

    def _headings_in_journals(self) -> dict[str, Heading]:
        headings = {}
        for path in self.journals.glob("*.jsonl"):
            try:
                heading = read_heading(path)
            except InputError as error:
                self.warn(f"{error} It is passed over.")
                continue
            if heading.start["uid"] == path.stem:
                headings[path.stem] = heading
            else:
                self.warn(f"{path} is not named after its run's uid, and is passed over.")
        return headings

    def _headings_in_tiled(self) -> dict[str, Heading]:
        headings, foreign = {}, []
        with self._opened() as client:
            for key, node in client.items():
                start = node.metadata.get("start")
                start = dict(start) if isinstance(start, Mapping) else {}
                if is_start_document(start) and start["uid"] == key:
                    headings[key] = Heading(start, start["time"])
                    self._stops_in_tiled[key] = node.metadata.get("stop")
                else:
                    foreign.append(key)
        if foreign:
            self.warn(
                f"These entries of {self} are no runs, and are passed over: {listing(foreign)}."
            )
        return headings

    def _journaled_uids(self) -> list[str]:
        return sorted(path.stem for path in self.journals.glob("*.jsonl"))

    def _receipts(self, kind: str) -> set[str]:
        return {path.name for path in self._store.glob(f"{kind}/*")}

    def _unfiled(self, only: str | None) -> list[str]:
        done = self._receipts("filed") | self._unfileable
        return [uid for uid in self._journaled_uids() if uid not in done and only in (None, uid)]

    @contextlib.contextmanager
    def _opened(self, rebuild: bool = False) -> Iterator[Any]:
        """Yield the Tiled client, with the store locked for writing."""
        try:
            self.journals.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / "filing.lock"):
                with working("Opening the catalog"):
                    if self._server:
                        client = self._server.client()
                    else:
                        client = embedded_client(self._store, rebuild, self._file_when_asked_for)
                _filing.is_on = True
                yield client
        except Exception as error:  # from the disk, the network, SQLite or Tiled
            # A traceback would show the library's own message, which may hold the key.
            raise MachineError(
                f"The catalog {self} cannot be used ({self._describe(error)})."
            ) from (None if self._server else error)
        finally:
            _filing.is_on = False

    def _file_when_asked_for(self, request: Any) -> None:
        """File a listed run before a request for its streams.

        Such are /api/v1/search/UID and /api/v1/container/full/UID, but not /api/v1/metadata/UID.
        """
        route, *below = [*str(request.url.path).strip("/").split("/")[2:], ""]
        if getattr(_filing, "is_on", False) or (route == "metadata" and not any(below[1:])):
            return
        for uid in filter(None, below[:2]):
            if (self._store / "listed" / uid).exists():
                self.file_journals(only=uid)

    def _file_run(self, client: Any, journal: Path, store: Path) -> None:
        # A server's own exporter would take the arrays of names for readings.
        file_run(client, journal, store, with_names=not self.is_remote)

    def _file_or_pass_over(
        self, client: Any, uid: str, file: Callable[[Any, Path, Path], None]
    ) -> None:
        journal = self.journal(uid)
        try:
            if not is_being_written(journal):
                file(client, journal, self._store)
        except Exception as error:
            if self.is_remote and hasattr(error, "request"):  # the fault is not the journal's
                raise
            self._unfileable.add(uid)
            self.warn(f"{journal} cannot be filed, and is passed over: {self._describe(error)}")

    def _describe(self, error: Exception) -> str:
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return (self._server.without_secrets(text) if self._server else text)[:300]


def _server_at(location: str) -> Server | None:
    """Return the server that a location names, or None if it names a folder."""
    if "://" not in location and "api_key=" not in location.lower():
        return None
    if location.lower().startswith(("http://", "https://")):
        with contextlib.suppress(ValueError):
            return Server(location)
    raise InputError(
        f"The catalog {public_address(location).partition('api_key=')[0]} is neither a folder nor "
        "a server's URL, such as https://tiled.example.org."
    )
