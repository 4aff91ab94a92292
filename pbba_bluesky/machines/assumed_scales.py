"""Values that `pbba init` could only assume, and their confirmation by the user.

The channel table's column `assumed` lists the cells of a row that are in doubt. The user checks
those cells and empties it. Until then the row serves for dry runs, but not for a real machine.
"""

from collections.abc import Iterable
from dataclasses import replace

from pbba_bluesky.exceptions import InputError, listing

from .channels import Channel


def mark_assumed(channel: Channel, *subjects: str) -> Channel:
    """Return the channel with these subjects, usually names of columns, marked as assumed."""
    return replace(channel, assumed=tuple(dict.fromkeys((*channel.assumed, *subjects))))


def require_confirmed_scales(channels: Iterable[Channel]) -> None:
    """Raise an `InputError` if any channel has a value that the user has not yet confirmed."""
    unconfirmed = [channel for channel in channels if channel.assumed]
    if not unconfirmed:
        return
    path = unconfirmed[0].where.rpartition(", ")[0]
    rows = (
        f"{channel.element} as {channel.role} "
        f"({channel.where.removeprefix(f'{path}, ')}: {' '.join(channel.assumed)})"
        for channel in unconfirmed
    )
    raise InputError(
        f"{path} has values that `pbba init` only assumed: {listing(rows, 4)}. The top of the "
        "machine file says why. Check or correct each value, and then empty its row's cell in "
        "the column `assumed`. Dry runs work as it is."
    )
