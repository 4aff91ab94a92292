"""A databroker Broker that indexes runs when they are first looked for."""

import contextlib
from pathlib import Path
from typing import Any

from databroker import Broker
from tiled.queries import KeyPresent

from pbba_bluesky.exceptions import InputError

from .catalog import Catalog
from .headers import JournalHeader, JournalResults


def open_catalog(location: str | Path | None = None, *, rebuild: bool = False) -> Any:
    """Return a databroker Broker on a catalog folder, or on a Tiled server's URL.

    Search it as in `db(machine="spear3")`, or with Tiled's `Key` on `db.v2`. A header's `table` and
    `xarray` come straight from the run's journal, and the latter names the devices along its axes.
    Through `db.v2`, a run's streams are first indexed in Tiled, which takes some seconds.
    A folder that was moved or damaged is rebuilt from its journals.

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
    def __init__(self, source: Catalog) -> None:
        self._source = source
        self._only: str | None = ""
        super().__init__(self._opened(source.file_journals(only="")))
        self._only = None

    @property
    def _catalog(self) -> Any:
        """Everything that a Broker does goes through this."""
        self._source.list_journals(self._only)
        return self._client

    @_catalog.setter
    def _catalog(self, client: Any) -> None:
        self._client = client

    def __call__(self, text_search: str | None = None, **criteria: Any) -> JournalResults:
        return JournalResults(super().__call__(text_search, **criteria), self._source)

    def __getitem__(self, key: Any) -> Any:
        found = self._find(key)
        if isinstance(found, list):
            return list(JournalResults(found, self._source))
        return JournalHeader(found, self._source)

    def _find(self, key: Any) -> Any:
        """Return the header or headers for a key. One run is found without waiting for others."""
        with contextlib.suppress(InputError):
            if isinstance(key, str) or (isinstance(key, int) and key < 0):
                key = self._source.uid_of(str(key), ended=True)
                self._source.list_journals(key)
                return Broker(self._client)[key]
        return super().__getitem__(key)

    @staticmethod
    def _opened(client: Any) -> Any:
        # Broker switches the client that it is given to the older kind of run, so it gets a copy.
        # A server may also hold nodes that are no runs, on which a Broker would fail.
        return client.new_variation().search(KeyPresent("start.uid")).sort(("start.time", 1))

    def __repr__(self) -> str:
        return f"<Broker on {self._source}>"
