"""Readers run in a process of their own, with limits on what a file can make them do."""

import contextlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from landlock import FSAccess, LandlockError, Ruleset

from pbba_bluesky.exceptions import InputError

from .found import Found

MOST_SECONDS = 30.0
_MOST_BYTES = 4 << 30
_MOST_FILE_BYTES = 1 << 29
_MADX_WARNING = re.compile(r"^\s*[+=]{6} *(warning|error):? *(.*)", re.M | re.I)
_MADX_SYSTEM_COMMAND = re.compile(r'^=== echoing system\("(.*)"\)', re.M)
_CHILD_CODE = f"from {__name__} import run_request; run_request()"


def in_own_process(reader: Callable[..., Any], path: Path, *arguments: Any) -> Any:
    """Call a reader in an empty scratch folder, with limits on its time and memory."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+b") as log:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment["PYTHONPATH"] = os.pathsep.join(
            os.path.abspath(entry) for entry in sys.path if entry
        )
        Path(folder, "request").write_bytes(pickle.dumps((reader, path.absolute(), arguments)))
        # With -P, no module is imported from the scratch folder.
        command, answer = [sys.executable, "-P", "-c", _CHILD_CODE], Path(folder, "answer")
        answer.touch()
        Path(folder, "scratch").mkdir()
        try:
            subprocess.run(
                command,
                stdin=subprocess.DEVNULL,  # MAD-X would take a pipe for a user, and ask questions
                stdout=log,
                stderr=log,
                cwd=Path(folder, "scratch"),
                env=environment,
                timeout=MOST_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{path} was still being read after {MOST_SECONDS:g} s, and the reader was ended. "
                "Look for a loop without end, or save the lattice without its script."
            ) from None
        log.seek(0)
        printed = log.read().decode(errors="replace")
        outcome = pickle.loads(answer.read_bytes()) if answer.stat().st_size else None
    warnings = [" ".join(text.split()) for _, text in _MADX_WARNING.findall(printed)]
    commands = _MADX_SYSTEM_COMMAND.findall(printed)
    found = outcome if isinstance(outcome, Found) else Found(path)
    for text in warnings:
        found.note("MAD-X warns", text[:120])
    for text in commands:
        found.note("These SYSTEM commands are not run", text[:60])
        found.tunes_program = ""
    found.path = path
    with found.notes_in_errors():
        if outcome is None:
            last_line = (printed.strip().splitlines() or ["the reader crashed"])[-1]
            cause = " ".join(last_line.strip("+= ").split())
            raise InputError(f"{path} cannot be read: {cause[:300]}.")
        if isinstance(outcome, InputError):
            raise outcome
    return outcome


def run_request() -> None:
    """Run the reader that `in_own_process` asks for. The new process starts here."""
    reader, path, arguments = pickle.loads(Path("../request").read_bytes())
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
        resource.setrlimit(resource.RLIMIT_FSIZE, (_MOST_FILE_BYTES, _MOST_FILE_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open("../answer", "wb") as answer:  # outside the scratch folder: no file can forge it
        try:
            with damage_reported(path):
                outcome = reader(path, *arguments)
        except InputError as error:
            outcome = error
        pickle.dump(outcome, answer)


def confine(*programs: str | Path) -> bool:
    """Let this process write only in its working folder, and start only these programs, for good.

    Return whether the kernel enforces that, which takes Linux's Landlock.
    """
    if sys.platform != "linux":
        return False
    try:
        rules = Ruleset(FSAccess.all() & ~(FSAccess.READ_FILE | FSAccess.READ_DIR))
        rules.allow(".", rules=rules.restrict_rules & ~FSAccess.EXECUTE)
        rules.allow(os.devnull, rules=FSAccess.WRITE_FILE)
        rules.allow(*programs, rules=FSAccess.EXECUTE)
        rules.apply()
    except LandlockError:
        return False
    return True


@contextlib.contextmanager
def damage_reported(
    path: Path, way_out: str = "Check that its own program still reads it."
) -> Iterator[None]:
    """Turn any exception into an `InputError`, since a damaged file can cause any in a reader."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = "it needs more than 4 GB" if isinstance(error, MemoryError) else repr(error)[:200]
        raise InputError(f"{path} cannot be read ({cause}). {way_out}") from None
