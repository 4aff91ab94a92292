"""The lock on a machine, and the durable record of setpoints that are still to be put back."""

import contextlib
import json
import math
import os
import platform
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.machines.description import Machine

from .restore_folders import RestoreFolders, digest

# Format 1 does not tell which supplies were moved, and format 2 not between which values.
FORMAT = 3
Ranges = Mapping[str, tuple[float, float]]
_ANYWHERE = (-math.inf, math.inf)
_NETWORK = ("EPICS_CA_ADDR_LIST", "EPICS_CA_SERVER_PORT", "EPICS_CA_NAME_SERVERS")
_SHARED = 0o666  # the folder decides who may use a file in it


def _busy(name: str) -> MachineError:
    return MachineError(f"Another run holds {name}. Wait for it to end, or stop it.")


class MemoryRestoreRecord:
    """The `RestoreRecord` of a simulation, which does not outlive its process."""

    def __init__(self, name: str) -> None:
        self._name, self._locked = name, False
        self._saved: dict[str, float] = {}
        self._readback_bias: dict[str, float] = {}
        self._moved: Ranges = {}

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        if self._locked:
            raise _busy(self._name)
        self._locked = True
        try:
            yield
        finally:
            self._locked = False

    def pending(self) -> dict[str, float]:
        return dict(self._saved)

    def moved(self) -> Ranges | None:
        return dict(self._moved)

    def origin(self) -> str:
        return "in this session"

    def readback_bias(self) -> dict[str, float]:
        return dict(self._readback_bias)

    def open(
        self, setpoints: Mapping[str, float], readback_bias: Mapping[str, float] | None = None
    ) -> None:
        self._saved, self._moved = dict(setpoints), {}
        self._readback_bias = dict(readback_bias or {})

    def mark_moved(self, pvs: Ranges) -> None:
        self._moved = dict(pvs)

    def close(self) -> None:
        self.open({})


@dataclass(frozen=True)
class _RecordFile:
    """One open record on disk, of any format. `content` is its JSON."""

    path: Path
    content: dict[str, Any]
    time: float
    setpoints: dict[str, float]
    moved: Ranges | None
    readback_bias: dict[str, float]

    @classmethod
    def read(cls, path: Path) -> "_RecordFile":
        content = json.loads(path.read_text())
        setpoints = {pv: float(value) for pv, value in content["setpoints"].items()}
        if content["format"] > FORMAT or not all(map(math.isfinite, setpoints.values())):
            raise ValueError("it is damaged, or from a newer pbba-bluesky")
        moved = content.get("moved")
        if isinstance(moved, list):
            moved = dict.fromkeys(moved, _ANYWHERE)
        if moved is not None:
            moved = {pv: (float(low), float(high)) for pv, (low, high) in moved.items()}
        bias = {pv: float(value) for pv, value in content.get("readback_bias", {}).items()}
        return cls(path, content, float(content.get("time", 0)), setpoints, moved, bias)


class FileRestoreRecord:
    """The `RestoreRecord` of a live machine, in a folder beside its machine file.

    A record belongs to every machine that has one of its PVs, since a machine's name or file may
    change between runs. Releases up to 0.3 could leave several open records, one in each catalog.
    Those count as one, which goes back to the state before the first of them.
    """

    def __init__(self, in_catalog: Path, machine: Machine) -> None:
        self._folders, self._name = RestoreFolders(machine.file, in_catalog), machine.name
        self._pvs = {pv for c in machine.channels for pv in (c.setpoint_pv, c.offset_pv) if pv}

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Lock beside the machine file, and also in the catalog and on this host, for copies of it.

        Only the first of these locks must be had, and not even that one for a restore: a full or
        read-only disk must not keep the machine from being put back.
        """
        home, keys = self._folders.home, (self._name, min(self._pvs))
        network = [os.environ.get(name, "") for name in _NETWORK]
        paths = [home / f"{digest(key)}.lock" for key in keys]
        paths.append(self._folders.in_catalog / f"{digest(self._name)}.lock")
        paths += [Path(tempfile.gettempdir(), f"pbba-{digest(key, *network)}.lock") for key in keys]
        with contextlib.ExitStack() as locks:
            for path in dict.fromkeys(paths):
                try:
                    if path.parent == home:
                        self._folders.create_home()
                    locks.enter_context(FileLock(path, timeout=0, mode=_SHARED, thread_local=False))
                except Timeout:
                    raise _busy(self._name) from None
                except OSError as error:
                    if path.parent == home and not self._is_disturbed():
                        raise self._cannot_write(error) from None
            yield

    def pending(self) -> dict[str, float]:
        return {pv: record.setpoints[pv] for pv, record in self._record_by_pv().items()}

    def moved(self) -> Ranges | None:
        merged: dict[str, tuple[float, float]] = {}
        for record in self._open_records():
            if record.moved is None:
                return None
            for pv, ends in record.moved.items():
                values = (*ends, *merged.get(pv, ()))
                merged[pv] = min(values), max(values)
        return merged

    def origin(self) -> str:
        origins = []
        for record in self._open_records():
            began = time.strftime("%Y-%m-%d %H:%M", time.localtime(record.time))
            origins.append(f"by {record.content.get('user', 'someone')} on {began}")
        return " and ".join(origins)

    def readback_bias(self) -> dict[str, float]:
        return {
            pv: record.readback_bias.get(pv, 0.0) for pv, record in self._record_by_pv().items()
        }

    def open(
        self, setpoints: Mapping[str, float], readback_bias: Mapping[str, float] | None = None
    ) -> None:
        content = {
            "format": FORMAT,
            "machine": self._name,
            "time": time.time(),
            "user": f"{os.environ.get('USER', 'someone')}@{platform.node()}",
            "setpoints": setpoints,
            "readback_bias": readback_bias or {},
            "moved": {},
        }
        self._save(self._folders.home / f"{digest(self._name)}-{time.time_ns()}.json", content)
        self._folders.list_home_in_catalog()

    def mark_moved(self, pvs: Ranges) -> None:
        for record in self._open_records():
            moved = {pv: ends for pv, ends in pvs.items() if pv in record.setpoints}
            if record.content["format"] == FORMAT and record.moved != moved:
                self._save(record.path, record.content | {"moved": moved})

    def close(self) -> None:
        """Delete the record, which needs no free space. The run's journal keeps the setpoints."""
        # The oldest goes last, so that an interruption leaves the values to come back to.
        for record in reversed(self._open_records()):
            try:
                record.path.unlink()
                _sync_folder(record.path.parent)
            except OSError as error:
                raise MachineError(
                    f"The machine is restored, but {record.path} cannot be removed: "
                    f"{error.strerror}. Remove it before the next run."
                ) from None

    def _is_disturbed(self) -> bool:
        """Return whether an open record has anything to put back."""
        return self.moved() != {}

    def _record_by_pv(self) -> dict[str, _RecordFile]:
        """Return for each PV the first record whose run moved it, or else the latest with it."""
        records = self._open_records()
        chosen = {pv: record for record in records for pv in record.setpoints}
        for record in reversed(records):
            moved = record.setpoints if record.moved is None else record.moved
            chosen |= {pv: record for pv in record.setpoints if pv in moved}
        return chosen

    def _open_records(self) -> list[_RecordFile]:
        """Return this machine's open records, oldest first."""
        records = []
        for path in (path for folder in self._folders.searched() for path in folder.glob("*.json")):
            try:
                records.append(_RecordFile.read(path))
            except FileNotFoundError:  # the run on another machine has just ended
                continue
            except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
                raise MachineError(
                    f"The restore record {path} cannot be read ({error}). The `settings` stream "
                    "of the last journal has the setpoints: put them back, then remove the record."
                ) from None
        of_machine = (record for record in records if not self._pvs.isdisjoint(record.setpoints))
        return sorted(of_machine, key=lambda record: record.time)

    def _save(self, path: Path, content: Mapping[str, Any]) -> None:
        part = path.with_suffix(".part")
        try:
            if path.parent == self._folders.home:
                self._folders.create_home()
            part.unlink(missing_ok=True)  # it may be another user's
            with part.open("w") as file:
                json.dump(content, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(PermissionError):  # a file system without permissions
                part.chmod(_SHARED)
            part.replace(path)
            _sync_folder(path.parent)
        except OSError as error:
            raise self._cannot_write(error) from None

    def _cannot_write(self, error: OSError) -> MachineError:
        return MachineError(
            f"The lock and the starting setpoints of {self._name} cannot be saved in "
            f"{self._folders.home}: {error.strerror}. Nothing more is moved. That must be a folder "
            "with free space which all operators may write to, or a link to one."
        )


def _sync_folder(folder: Path) -> None:
    """Make the folder's list of files survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
