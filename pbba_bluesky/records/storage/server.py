"""The address of a Tiled server, whose API key must never be shown or recorded."""

import re


def public_address(url: str) -> str:
    """Return a URL without its query and its user information, either of which may hold a key."""
    return re.sub(r"(?<=://).*@", "", re.split(r"[?#]", url)[0])
