"""What a catalog keeps only to spare a fit: copies of runs' outputs, and their outcomes.

An entry is valid for one journal, as one version of this program reads it. Any may be deleted.
"""

import contextlib
import functools
import json
import shlex
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from markupsafe import escape

from ..whole_files import replacing
from .catalog import Catalog
from .journal import is_being_written

FORMAT = 4  # raised whenever earlier entries would mislead
_VERDICT, _FOLDER = "verdict.txt", "folder.txt"


def keep_outputs(catalog: Catalog, uid: str, files: Iterable[Path], verdict: str) -> None:
    """Keep a copy of all of a run's output files, or of none if there is no room."""
    with contextlib.suppress(OSError):
        folder = _entry(catalog, "reports", uid)
        if folder.exists() or is_being_written(catalog.journal(uid)):
            return
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
            (whole := Path(draft, "whole")).mkdir()
            (whole / _VERDICT).write_text(verdict, "utf-8")
            for file in files:
                shutil.copyfile(file, whole / file.name)
                (whole / _FOLDER).write_text(str(file.parent.resolve()), "utf-8")
            whole.rename(folder)


def copy_kept_outputs(catalog: Catalog, uid: str, out: Path) -> str | None:
    """Copy a run's kept outputs to `out`. Return its verdict, or None if none were kept."""
    with contextlib.suppress(OSError):
        folder = _entry(catalog, "reports", uid)
        page = (folder / "report.html").read_text("utf-8")
        # The page's commands name the table beside it.
        old_table, new_table = (
            str(escape(shlex.quote(str(Path(place, "offsets.csv")))))
            for place in ((folder / _FOLDER).read_text("utf-8"), out.resolve())
        )
        out.mkdir(parents=True, exist_ok=True)
        for file in folder.iterdir():
            if file.name not in (_VERDICT, _FOLDER, "report.html"):
                with replacing(out / file.name) as draft:
                    shutil.copyfile(file, draft)
        with replacing(out / "report.html") as draft:
            draft.write_text(page.replace(old_table, new_table), "utf-8")
        return (folder / _VERDICT).read_text("utf-8")
    return None


def keep_outcome(catalog: Catalog, uid: str, event: Mapping[str, Any]) -> None:
    """Keep a results event that cannot be read from the end of the run's journal."""
    with contextlib.suppress(OSError):
        if not is_being_written(catalog.journal(uid)):
            path = _entry(catalog, "outcomes", uid)
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(event))


def kept_outcome(catalog: Catalog, uid: str) -> dict[str, Any] | None:
    """Return the results event that was kept for a run, if there is one."""
    try:
        return dict(json.loads(_entry(catalog, "outcomes", uid).read_text()))
    except (OSError, ValueError, TypeError):
        return None


def _entry(catalog: Catalog, kind: str, uid: str) -> Path:
    journal = catalog.journal(uid)
    size = journal.stat().st_size if journal.exists() else 0
    return catalog.folder / kind / f"{uid}-{size}-{_version()}-{FORMAT}"


@functools.cache
def _version() -> str:
    return metadata.version("pbba-bluesky")
