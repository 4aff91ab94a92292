"""A run's documents as JSON Lines, written as they happen. The catalog is built from these."""

import base64
import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from pbba_bluesky.exceptions import InputError

FORMAT = 1
CUT_OFF = "was cut off"  # the ending of a run whose journal has no stop document
Document = tuple[str, dict[str, Any]]

_LARGEST_PLAIN_ARRAY = 2000
_EVENTS = ("event", "event_page")


class Heading(NamedTuple):
    """A run's start document, and the number by which the run sorts among others."""

    start: dict[str, Any]
    order: float


class JournalWriter:
    """Appends documents, and holds a lock that tells readers the run is still going."""

    def __init__(self, path: Path, durable: bool, order: float) -> None:
        self._path, self._durable, self._order = path, durable, order
        path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = _lock_of(path)
        self._lock.acquire()
        self._file = path.open("xb", buffering=0)

    def write(self, name: str, document: dict[str, Any]) -> None:
        entry: dict[str, Any] = {"name": name, "doc": document}
        if name == "start":
            entry |= {"format": FORMAT, "order": self._order}
        data = memoryview((json.dumps(entry, default=_encode) + "\n").encode())
        while data:
            data = data[self._file.write(data) :]
        if self._durable:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
        self._lock.release()
        Path(self._lock.lock_file).unlink(missing_ok=True)


def next_order(folder: Path, start_time: float) -> float:
    """Return a number that sorts a new run after every journal in a folder.

    It is the run's start time, unless the clock has been set back. So runs that have only a
    start time, on a server or from earlier releases, sort among the others.
    """
    latest = -math.inf
    for path in folder.glob("*.jsonl"):
        with contextlib.suppress(InputError):
            latest = max(latest, read_heading(path).order)
    return max(start_time, math.nextafter(latest, math.inf))


def read_heading(path: Path) -> Heading:
    """Read a journal's first line."""
    entry = next(_entries(path), None)
    if entry is None or entry["name"] != "start" or not is_start_document(entry["doc"]):
        raise InputError(f"{path} does not begin with a run's start document.")
    order = entry.get("order")
    return Heading(entry["doc"], order if isinstance(order, float) else entry["doc"]["time"])


def is_start_document(document: Any) -> bool:
    """Return whether something has the uid and the time that every run starts with."""
    if not isinstance(document, dict) or not isinstance(document.get("uid"), str):
        return False
    return isinstance(document.get("time"), int | float) and math.isfinite(document["time"])


def read_journal(path: Path) -> list[Document]:
    """Return a run's documents. Raise an `InputError` if the journal is damaged.

    A crash may have cut off the last line, which is no damage. A run that is over and has no stop
    document is given one.
    """
    is_running = is_being_written(path)
    start = read_heading(path).start
    documents = [(entry["name"], entry["doc"]) for entry in _entries(path)]
    descriptors = set()
    for number, (name, document) in enumerate(documents, 1):
        if name == "descriptor" and "name" in document:
            descriptors.add(str(document.get("uid")))
        elif name in _EVENTS and not (
            str(document.get("descriptor")) in descriptors and {"data", "seq_num"} <= set(document)
        ):
            raise _damaged(path, number)
    if documents[-1][0] != "stop" and not is_running:
        last_time = documents[-1][1].get("time", start["time"])
        stop = {
            "uid": str(uuid.uuid4()),
            "run_start": start["uid"],
            "time": last_time if isinstance(last_time, float) else start["time"],
            "exit_status": "abort",
            "reason": CUT_OFF,
        }
        if is_marked_restored(path):
            stop["restored"] = True
        documents.append(("stop", stop))
    return documents


def last_stop(path: Path) -> dict[str, Any] | None:
    """Return the stop document, without reading the whole journal."""
    return next((document for name, document in _last(path, 1) if name == "stop"), None)


def last_event_with(path: Path, key: str, within: int = 2) -> dict[str, Any] | None:
    """Return the data of the last event with this key, if it is `within` so many last documents."""
    for _, document in reversed(_last(path, within)):
        if isinstance(data := document.get("data"), dict) and key in data:
            return data
    return None


def mark_restored(path: Path) -> None:
    """Note that a run put the machine back after its journal had failed.

    The mark is an empty file, which a full disk still takes.
    """
    path.with_suffix(".restored").touch()


def is_marked_restored(path: Path) -> bool:
    return path.with_suffix(".restored").exists()


def is_being_written(path: Path) -> bool:
    lock = _lock_of(path)
    if not Path(lock.lock_file).exists():
        return False
    try:
        with lock.acquire(timeout=0):
            return False
    except (Timeout, PermissionError):  # another user's lock cannot be tried
        return True


def _entries(path: Path) -> Iterator[dict[str, Any]]:
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if (entry := _parsed(line)) is None:
                    if file.read(1):
                        raise _damaged(path, number)
                    return
                if entry.get("format", FORMAT) > FORMAT:
                    raise InputError(f"{path} is from a newer pbba-bluesky. Upgrade to read it.")
                yield entry
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _parsed(line: bytes) -> dict[str, Any] | None:
    """Return a line's entry, or None if the line is damaged or incomplete."""
    try:
        entry = json.loads(line, object_hook=_decode)
    except (ValueError, TypeError):
        return None
    match entry:
        case {"name": str(), "doc": dict()} if isinstance(entry.get("format", FORMAT), int):
            return dict(entry)
    return None


def _damaged(path: Path, line_number: int) -> InputError:
    return InputError(f"{path}, line {line_number} is damaged. Use a backup.")


def _last(path: Path, count: int) -> list[Document]:
    """Return the documents of those of the last `count` lines that can be read."""
    try:
        size, tail = path.stat().st_size, 4096 * count**2
        with path.open("rb") as file:
            while True:
                file.seek(max(size - tail, 0))
                lines = file.read().splitlines()
                if len(lines) > count or tail >= size:
                    break
                tail *= 8
    except OSError:
        return []
    return [(entry["name"], entry["doc"]) for entry in map(_parsed, lines[-count:]) if entry]


def _lock_of(path: Path) -> FileLock:
    return FileLock(path.with_suffix(".lock"), thread_local=False)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size > _LARGEST_PLAIN_ARRAY and value.dtype == float:
        data = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"float64_base64": data, "shape": value.shape}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _decode(entry: dict[str, Any]) -> Any:
    if entry.keys() == {"float64_base64", "shape"}:
        return np.frombuffer(base64.b64decode(entry["float64_base64"]), "<f8").reshape(
            entry["shape"]
        )
    return entry
