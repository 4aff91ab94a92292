"""Naming a run by counting back from the last, as in `pbba compare -2 -1`.

A count passes over the runs that its command cannot take, such as an `apply`.
"""

import re
from collections.abc import Mapping
from typing import Any

from pbba_bluesky.exceptions import InputError, number_of

from .catalog import Catalog

# The keys are the outcomes that runs record.
_KINDS = {
    "": "measurement",
    "offsets": "alignment",
    "ios_response": "IOS response",
    "orbit_response": "orbit response",
}


def is_count(key: Any) -> bool:
    """Return whether a key counts runs back from the last, as -1 does."""
    return isinstance(key, str | int) and bool(re.fullmatch(r"-[1-9][0-9]*", str(key)))


def resolved(key: Any, catalog: Catalog, outcome: str = "", machine: str = "") -> Any:
    """Return the uid of the run that a count names, and any other key as it is.

    Only measurements count, and only those with this outcome and of this machine, if given.
    """
    if not is_count(key):
        return key
    uids = [
        start["uid"]
        for start in catalog.starts()
        if is_measurement(start, outcome) and machine in ("", start.get("machine"))
    ]
    if -int(key) > len(uids):
        count = number_of(len(uids), _KINDS[outcome]) + (f" of {machine}" if machine else "")
        raise InputError(f"{key} names no run: {catalog} has {count}. `pbba runs` lists its runs.")
    return uids[int(key)]


def is_measurement(start: Mapping[str, Any], outcome: str = "") -> bool:
    """Return whether a start document is of one of our measurements, with this outcome if given."""
    if "pbba_format" not in start or "method" not in start:
        return False
    if not outcome:
        return True
    from ..earlier_methods import with_method_traits  # which takes longer than `pbba report`

    return bool(with_method_traits(start).get("outcome") == outcome)
