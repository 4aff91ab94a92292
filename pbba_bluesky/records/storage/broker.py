"""A databroker Broker that reads the journals, and indexes runs when Tiled is asked for them."""

import contextlib
from functools import cached_property
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRunV2
from databroker.utils import wrap_in_deprecated_doct
from databroker.v1 import Broker, Header, Registry
from tiled.queries import KeyPresent

from pbba_bluesky.exceptions import InputError

from .catalog import Catalog
from .headers import JournalHeader

_NOT_KEYS = {"since", "until", "start_time", "stop_time", "data_key"}  # to a Broker's search


def open_catalog(location: str | Path | None = None, *, rebuild: bool = False) -> Any:
    """Return a databroker Broker on a catalog folder, or on a Tiled server's URL.

    Search it as in `db(machine="spear3")`, or with Tiled's `Key` on `db.v2`. A header's `table` and
    `xarray` come straight from the run's journal. Through `db.v2`, a run's streams are first
    indexed in Tiled, which takes seconds. Either way, arrays name the devices along their axes.
    An index that was moved or damaged is rebuilt from the journals when it is first needed.

    Parameters
    ----------
    location
        By default `$PBBA_CATALOG`, or else a folder in the user's data directory.
    rebuild
        Rebuild a folder's index from the journals, even if it seems sound. A server is sent the
        runs that it lacks.
    """
    catalog = Catalog(location)
    if rebuild:
        catalog.rebuild()
    return IndexingBroker(catalog)


class IndexingBroker(Broker):
    """A Broker that starts a folder's Tiled, which takes seconds, only when something needs it."""

    def __init__(self, source: Catalog) -> None:
        # Broker's own would use the client at once.
        self._source, self.prepare_hook = source, wrap_in_deprecated_doct
        self._reg = Registry(None)
        if source.is_remote:  # a server that cannot be used is reported now
            source.file_journals(only="")

    @property
    def _catalog(self) -> Any:
        """Everything that a Broker does goes through this."""
        return self._client_with(None)

    @cached_property
    def _client(self) -> Any:
        client = self._source.file_journals(only="")
        # A server may also hold nodes that are no runs, on which a Broker would fail.
        client = client.search(KeyPresent("start.uid")).sort(("start.time", 1))
        client.structure_clients.set("BlueskyRun", lambda: BlueskyRunV2)
        return client

    def __call__(self, text_search: str | None = None, **criteria: Any) -> list[JournalHeader]:
        """Return the header of each run that fits, oldest first."""
        if text_search or self._source.is_remote or not all(map(_is_plain, criteria.items())):
            starts = [_start_of(header) for header in super().__call__(text_search, **criteria)]
        else:
            starts = self._source.starts_with(criteria)
        return [JournalHeader(start, self, self._source) for start in starts]

    def __getitem__(self, key: Any) -> Any:
        """Return the header or headers for a key. One run is found without waiting for others."""
        with contextlib.suppress(InputError):
            if isinstance(key, str) or (isinstance(key, int) and key < 0):
                uid = self._source.uid_of(str(key), ended=True)
                for start in self._source.starts_with({"uid": uid}):
                    return JournalHeader(start, self, self._source)
        found = super().__getitem__(key)
        if isinstance(found, list):
            return [JournalHeader(_start_of(header), self, self._source) for header in found]
        return JournalHeader(_start_of(found), self, self._source)

    def run_in_tiled(self, uid: str) -> Any:
        """Return Tiled's client for one run, without listing the others first."""
        return self._client_with(uid)[uid].v2

    def _client_with(self, only: str | None) -> Any:
        """Return Tiled's client, once it lists every ended run, or at least this one."""
        client = self._client  # first, since opening a damaged index empties it
        self._source.list_journals(only)
        return client

    def __repr__(self) -> str:
        return f"<Broker on {self._source}>"


def _is_plain(criterion: tuple[str, Any]) -> bool:
    """Return whether a criterion only asks that a key of the start document holds some text."""
    key, value = criterion
    return isinstance(value, str) and key.isidentifier() and key not in _NOT_KEYS


def _start_of(header: Header) -> Any:
    return header.v2.metadata["start"]
