"""A catalog: a folder of journals, and the Tiled store, embedded or remote, that they fill."""

import contextlib
import hashlib
import json
import logging
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from platformdirs import user_data_path

from pbba_bluesky.exceptions import InputError, MachineError, listing

from ..progress import counted, working
from .embedded import embedded_client, stored_files
from .journal import Document, is_being_written, last_stop, read_journal
from .server import public_address
from .tiled_runs import documents_of

log = logging.getLogger(__name__)
_filing = threading.local()


def default_folder() -> Path:
    return user_data_path("pbba-bluesky") / "catalog"


class Catalog:
    def __init__(self, location: str | Path | None = None) -> None:
        default = default_folder()
        self.location = str(location or os.environ.get("PBBA_CATALOG") or default)
        self.is_remote = self.location.startswith(("http://", "https://"))
        self.folder = Path(self.location).expanduser().absolute()
        if self.is_remote:  # journals and restore records must not depend on the network
            server = hashlib.sha256(self.location.split("?")[0].encode()).hexdigest()[:12]
            self.folder = default.with_name(f"server-{server}")
        self.journals, self.restore_records = self.folder / "journals", self.folder / "restore"
        self._store = self.folder / "tiled"
        self._remote: Any = None
        self._damaged: set[str] = set()

    def __str__(self) -> str:
        """Return the location in a form that is safe to show: a URL loses its API key."""
        return public_address(self.location) if self.is_remote else self.location

    def file_journals(self, rebuild: bool = False, only: str | None = None) -> Any:
        """Put every ended run that the store lacks into it, or `only` one. Return the Tiled client.

        A journal that cannot be filed is named and passed over.
        """
        with self._opened(rebuild) as client:
            paths = self._journal_paths() if rebuild else self.unfiled()
            for path in counted([p for p in paths if only in (None, p.stem)], "Indexing runs"):
                self._file_or_pass(client, path, self._file)
        return client

    def list_journals(self, only: str | None = None) -> None:
        """Make ended runs searchable, by filing only their start and stop documents.

        Filing a run's streams takes seconds, so that waits until something asks for them. A server
        has other readers, and gets whole runs.
        """
        listed = {path.name for path in self._store.glob("listed/*")}
        paths = [p for p in self.unfiled() if only in (None, p.stem) and p.stem not in listed]
        if self.is_remote and paths:
            self.file_journals(only=only)
        elif paths:
            with self._opened() as client:
                for path in counted(paths, "Listing runs"):
                    self._file_or_pass(client, path, self._list)

    @contextlib.contextmanager
    def _opened(self, rebuild: bool = False) -> Iterator[Any]:
        """Give the Tiled client, with the store locked for writing."""
        try:
            self.journals.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / "filing.lock"):
                with working("Opening the catalog"):
                    client = self._client(rebuild)
                _filing.is_on = True
                yield client
        except InputError:
            raise
        except Exception as error:  # from the disk, the network, SQLite or Tiled
            raise MachineError(
                f"The catalog {self.location.split('?')[0]} cannot be used ({error!r}). Runs stay "
                f"in {self.journals}, and are filed when the catalog is next opened."
            ) from error
        finally:
            _filing.is_on = False

    def _file_when_asked_for(self, request: Any) -> None:
        """Called before each request to the embedded store, such as /api/v1/search/UID."""
        route, uid, *below = [*str(request.url.path).strip("/").split("/")[2:], "", ""]
        is_for_streams = route != "metadata" or any(below)
        is_listed = uid and (self._store / "listed" / uid).exists()
        if is_for_streams and is_listed and not getattr(_filing, "is_on", False):
            self.file_journals(only=uid)

    def unfiled(self) -> list[Path]:
        filed = {path.name for path in self._store.glob("filed/*")} | self._damaged
        return [path for path in self._journal_paths() if path.stem not in filed]

    def starts(self) -> list[dict[str, Any]]:
        """Every run's start document, oldest first."""
        found: dict[str, dict[str, Any]] = {}
        for path in self._journal_paths():
            try:
                start = next(read_journal(path))[1]
                found[path.stem] = start | {"uid": str(start["uid"]), "time": float(start["time"])}
            except (InputError, StopIteration, LookupError, TypeError, ValueError, OSError):
                log.warning("%s cannot be read, and is passed over.", path)
        filed = {path.name for path in self._store.glob("filed/*")}
        if self.is_remote or filed - found.keys() - {path.stem for path in self._journal_paths()}:
            runs = self.file_journals(only="").items()
            found = {uid: dict(run.metadata["start"]) for uid, run in runs} | found
        return sorted(found.values(), key=lambda start: start["time"])

    def documents(self, key: str | int) -> list[Document]:
        """A run's documents, by uid, the start of a uid, or a count from the end (−1)."""
        uid = self.uid_of(str(key))
        if (path := self.journals / f"{uid}.jsonl").exists():
            return list(read_journal(path))
        return documents_of(self.file_journals(only=uid)[uid])

    def ending(self, uid: str) -> str:
        """How a run ended, in a few words."""
        path = self.journals / f"{uid}.jsonl"
        if not path.exists():
            stop = self.file_journals(only=uid)[uid].metadata.get("stop")
        elif is_being_written(path):
            return "running"
        else:
            stop = last_stop(path)
        return str(stop.get("reason") or stop["exit_status"])[:100] if stop else "was cut off"

    def uid_of(self, key: str, ended: bool = False) -> str:
        if key in {path.stem for path in self._journal_paths()}:
            return key
        uids = [start["uid"] for start in self.starts()]
        uids = [u for u in uids if not (ended and is_being_written(self.journals / f"{u}.jsonl"))]
        if key[:1] == "-" and key[1:].isdigit() and 0 < int(key[1:]) <= len(uids):
            return str(uids[int(key)])
        fitting = [uid for uid in uids if key and uid.startswith(key)]
        if len(fitting) != 1:
            what = f"several runs ({listing(fitting)})" if fitting else "no run"
            raise InputError(f"{key!r} names {what} in {self.location}. `pbba runs` lists them.")
        return str(fitting[0])

    def _journal_paths(self) -> list[Path]:
        return sorted(self.journals.glob("*.jsonl"), key=lambda path: path.stat().st_mtime)

    def _client(self, rebuild: bool) -> Any:
        if not self.is_remote:
            return embedded_client(self._store, rebuild, self._file_when_asked_for)
        from tiled.client import from_uri

        self._remote = self._remote if self._remote is not None else from_uri(self.location)
        return self._remote

    def _file_or_pass(self, client: Any, path: Path, file: Callable[[Any, Path], None]) -> None:
        try:
            if not is_being_written(path):
                file(client, path)
        except Exception as error:
            # If the store takes this, the fault is the journal's.
            if path.stem in client:
                client.delete_contents(path.stem, recursive=True, external_only=False)
            if self.is_remote and hasattr(error, "request"):
                raise
            self._damaged.add(path.stem)
            log.warning("%s cannot be filed, and is passed over: %s", path, str(error)[:300])

    def _list(self, client: Any, path: Path) -> None:
        from bluesky_tiled_plugins import TiledWriter

        (receipt := self._store / "listed" / path.stem).parent.mkdir(parents=True, exist_ok=True)
        documents = _with_stop(read_journal(path))  # all, so that a damaged journal shows now
        known = {document["uid"] for name, document in documents if name == "descriptor"}
        if not {document.get("descriptor") for _, document in documents} <= {None, *known}:
            raise ValueError("an event belongs to no stream")
        receipt.touch()  # first, so that a listing that is cut off never passes for a whole run
        if path.stem not in client:
            writer = TiledWriter(client)
            for name, document in documents[:1] + documents[-1:]:
                writer(name, document)

    def _file(self, client: Any, path: Path) -> None:
        from bluesky_tiled_plugins import TiledWriter

        if not (documents := _with_stop(read_journal(path))):
            return
        uid, listed = path.stem, self._store / "listed" / path.stem
        # It may have been only listed, or its filing may have been cut off.
        if uid in client and (listed.exists() or "stop" not in client[uid].metadata):
            client.delete_contents(uid, recursive=True, external_only=False)
        if uid not in client:
            writer = TiledWriter(client, max_array_size=0)
            for name, document in documents:
                writer(name, document)
        receipt = self._store / "filed" / uid
        receipt.parent.mkdir(parents=True, exist_ok=True)
        receipt.write_text(json.dumps(stored_files(self._store, uid)))
        listed.unlink(missing_ok=True)


def _with_stop(journal: Iterable[Document]) -> list[Document]:
    """The documents with arrays as arrays, and with a stop if the run was killed."""
    documents = list(journal)
    for name, document in documents:
        if name == "event":
            data = document["data"]
            data |= {key: np.array(value) for key, value in data.items() if isinstance(value, list)}
        elif name == "event_page":
            data = document["data"]
            data |= {k: list(np.array(rows)) for k, rows in data.items() if np.ndim(rows[0])}
    if documents and documents[-1][0] != "stop":
        stop = {
            "uid": str(uuid.uuid4()),
            "run_start": documents[0][1]["uid"],
            "time": documents[-1][1].get("time", documents[0][1]["time"]),
            "exit_status": "abort",
            "reason": "was cut off",
        }
        documents.append(("stop", stop))
    return documents
