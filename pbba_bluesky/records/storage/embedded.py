"""Tiled on SQLite, served inside this process. It is an index that the journals can rebuild."""

import atexit
import contextlib
import json
import logging
import sqlite3
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

FORMAT = 1
_OPEN: dict[Path, tuple[Any, int]] = {}  # client, and the identity of its database file


def embedded_client(folder: Path, rebuild: bool, before_request: Callable[[Any], None]) -> Any:
    """A client of the store in `folder`. A moved or damaged one is set aside and begun anew."""
    folder = folder.resolve()
    database = folder / "catalog.db"
    if folder.exists() and (reason := "a rebuild was asked for" if rebuild else _damage(folder)):
        _close(folder)
        aside = folder.with_name(f"{folder.name}.set-aside-{time.time_ns()}")
        folder.rename(aside)
        log.warning(
            "Rebuilding the catalog from its journals: %s. The old one is %s.", reason, aside
        )
    if folder in _OPEN and not (database.exists() and database.stat().st_ino == _OPEN[folder][1]):
        _close(folder)
    if folder not in _OPEN:
        _OPEN[folder] = _serve(folder), database.stat().st_ino
        _OPEN[folder][0].context.http_client.event_hooks["request"].append(before_request)
    return _OPEN[folder][0]


def stored_files(folder: Path, uid: str) -> dict[str, int]:
    """The size of each file that holds a run's arrays."""
    root = folder / "arrays" / uid
    return {str(p.relative_to(root)): p.stat().st_size for p in root.rglob("*") if p.is_file()}


def _damage(folder: Path) -> str:
    try:
        if json.loads((folder / "location.json").read_text())["path"] != str(folder):
            return "it has been moved"
        receipts = list((folder / "filed").glob("*"))
        for name in ("catalog.db", "tables.db") if receipts else ("catalog.db",):
            address = f"{(folder / name).as_uri()}?mode=rw"
            with contextlib.closing(sqlite3.connect(address, uri=True, timeout=30)) as connection:
                intact = connection.execute("pragma quick_check").fetchone() == ("ok",)
                if not (intact and connection.execute("select 1 from sqlite_master").fetchone()):
                    return f"{name} is damaged"
        for receipt in receipts:
            if json.loads(receipt.read_text()) != stored_files(folder, receipt.name):
                return f"arrays of run {receipt.name} are missing"
    except (OSError, ValueError, KeyError, sqlite3.DatabaseError) as error:
        return f"it is damaged ({error})"
    return ""


def _serve(folder: Path) -> Any:
    from tiled.catalog import from_uri
    from tiled.client import Context, from_context
    from tiled.media_type_registration import default_serialization_registry
    from tiled.server.app import build_app

    from .named_arrays import documents_without_names

    new = not folder.exists()
    (folder / "arrays").mkdir(parents=True, exist_ok=True)
    catalog = from_uri(
        f"sqlite:///{folder / 'catalog.db'}",
        writable_storage=[str(folder / "arrays"), f"sqlite:///{folder / 'tables.db'}"],
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
        init_if_not_exists=new,
    )
    default_serialization_registry.register(
        "BlueskyRun", "application/json-seq", documents_without_names
    )
    # Tiled's banner and deprecations mean nothing to users.
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        client = from_context(Context.from_app(build_app(catalog)))
    if new:
        (folder / "location.json").write_text(json.dumps({"format": FORMAT, "path": str(folder)}))
    return client


def _close(folder: Path) -> None:
    if folder in _OPEN:
        _OPEN.pop(folder)[0].context.close()


@atexit.register
def _close_all() -> None:
    for folder in list(_OPEN):
        with contextlib.suppress(Exception):
            _close(folder)
