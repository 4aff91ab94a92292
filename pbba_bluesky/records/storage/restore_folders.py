"""Where a live machine's lock and restore records are kept, so that all its operators see them."""

import contextlib
import hashlib
import json
import os
import stat
from pathlib import Path

from .catalog import default_folder

FOLDER_NAME = "pbba-restore"  # beside the machine file


class RestoreFolders:
    """The folder for a machine's new records, and all folders in which an open one may be.

    Parameters
    ----------
    machine_file
        The path of the machine file; empty for a machine that a program has built. Such a machine
        keeps its records in the catalog.
    in_catalog
        The catalog's folder of restore records. Releases up to 0.3 wrote theirs there. It also
        lists the machine folders that its runs have used, so that a record is found from a copy
        of the machine file too.
    """

    def __init__(self, machine_file: str, in_catalog: Path) -> None:
        self._machine_file, self.in_catalog = Path(machine_file), in_catalog
        self.home = in_catalog
        if self._machine_file.is_absolute():
            self.home = self._machine_file.with_name(FOLDER_NAME)

    def searched(self) -> list[Path]:
        """Return every folder that may hold an open record of this machine, each once."""
        default = default_folder()
        folders = [self.home, self.in_catalog, default / "restore"]
        folders += default.parent.glob("server-*/restore")
        for note in self.in_catalog.glob("*.folder"):
            with contextlib.suppress(OSError):
                folders.append(Path(os.fsdecode(note.read_bytes())))
        return list(dict.fromkeys(folder.resolve() for folder in folders))

    def create_home(self) -> None:
        """Create the folder for new records, open to everyone who may read the machine file."""
        if self.home.is_dir():
            return
        self.home.mkdir(parents=self.home == self.in_catalog, exist_ok=True)
        if self.home == self.in_catalog:
            return
        # Some file systems have no permissions, and a user need not be in the file's group.
        with contextlib.suppress(OSError):
            of_file = self._machine_file.stat()
            mode = stat.S_IRWXU
            if of_file.st_mode & stat.S_IRGRP:
                mode |= stat.S_IRWXG
            if of_file.st_mode & stat.S_IROTH:
                mode |= stat.S_IRWXO
            self.home.chmod(mode)
            if hasattr(os, "chown"):
                os.chown(self.home, -1, of_file.st_gid)

    def list_home_in_catalog(self) -> None:
        """Note in the catalog where this machine's records are."""
        note = self.in_catalog / f"{digest(str(self.home))}.folder"
        # A catalog that cannot be written stops the run anyway, with a message of its own.
        with contextlib.suppress(OSError):
            if self.home != self.in_catalog and not note.exists():
                self.in_catalog.mkdir(parents=True, exist_ok=True)
                note.write_bytes(os.fsencode(self.home))


def digest(*parts: str) -> str:
    """Return a short hash of some texts, for use in a file's name."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
