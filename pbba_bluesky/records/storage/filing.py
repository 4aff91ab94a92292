"""Putting a journal's run into Tiled, without ever costing Tiled a run that it holds.

Tiled can neither rename a node nor add to a run that was cut short, so replacing means deleting
first. Therefore a run that Tiled holds whole is never replaced, and nothing is deleted before the
journal has been read to its end.

Receipts in the store's folder say what has been done: a run is `listed` with only its start and
stop, its filing has `begun`, or it is `filed`.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError

from .embedded import stored_files
from .journal import CUT_OFF, Document, read_journal
from .named_arrays import take_arrays, with_single_events, write_arrays


def list_run(client: Any, journal: Path, store: Path) -> None:
    """Make a run searchable by filing only its start and stop documents."""
    documents = _documents_in(journal)  # all of them, so that a damaged journal shows now
    # The receipt comes first, so that a listing is never taken for a whole run.
    _write_receipt(store / "listed" / journal.stem, "")
    if journal.stem not in client:
        _write(client, [documents[0], documents[-1]])


def file_run(client: Any, journal: Path, store: Path, with_names: bool) -> None:
    """File a whole run, unless Tiled already holds it. `with_names` is as for `write_arrays`."""
    uid, documents = journal.stem, with_single_events(_documents_in(journal))
    listed, begun = store / "listed" / uid, store / "begun" / uid
    if uid in client:
        metadata = client[uid].metadata
        if not isinstance(metadata.get("start"), Mapping):
            raise InputError(f"Tiled has a node {uid} that is no run.")
        is_unfinished = not metadata.get("stop")
        if is_unfinished and not (begun.exists() or listed.exists() or _has_own_stop(documents)):
            raise InputError("It has no end, and Tiled may hold more of the run than it does.")
        if is_unfinished or listed.exists():
            client.delete_contents(uid, recursive=True, external_only=False)
    if uid not in client:
        _write_receipt(begun, "")
        _write(client, documents, with_names)
    _write_receipt(store / "filed" / uid, json.dumps(stored_files(store, uid)))
    for receipt in (listed, begun):
        receipt.unlink(missing_ok=True)


def holds_more_than(run: Any, journal: Path) -> bool:
    """Return whether a run in Tiled could not be made again from its journal."""
    try:
        documents = read_journal(journal)
    except InputError:
        return True
    was_cut_off = (run.metadata.get("stop") or {}).get("reason") == CUT_OFF
    return not (was_cut_off or _has_own_stop(documents))


def _documents_in(journal: Path) -> list[Document]:
    documents = read_journal(journal)
    if documents[0][1]["uid"] != journal.stem:
        raise InputError("It is not named after its run's uid.")
    return documents


def _has_own_stop(documents: list[Document]) -> bool:
    return bool(documents[-1][1].get("reason") != CUT_OFF)


def _write(client: Any, documents: list[Document], with_names: bool = False) -> None:
    """Write a run that Tiled does not hold, and leave no part of it if its documents are bad."""
    from bluesky_tiled_plugins import TiledWriter

    writer, start = TiledWriter(client, max_array_size=0), documents[0][1]
    uid = start["uid"]
    try:
        arrays = take_arrays(documents)
        for name, document in documents:
            if name == "stop" and arrays:  # a run that has its stop counts as whole
                write_arrays(client[uid], arrays, with_names, start.get("tiled_access_tags"))
            writer(name, document)
    except Exception as error:
        # After a failed request, the next filing replaces the unfinished node instead.
        if not hasattr(error, "request") and uid in client:
            client.delete_contents(uid, recursive=True, external_only=False)
        raise


def _write_receipt(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
