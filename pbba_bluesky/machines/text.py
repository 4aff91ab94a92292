"""Users' files as bytes and text, however they were saved."""

import codecs
import json
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError

MAX_FILE_BYTES = 50_000_000

_UNKNOWN = "\ufffd"
# Spaces, dashes and the signs in units, as spreadsheets save them in the Western code page.
_SYMBOLS = {symbol.encode("cp1252")[0]: symbol for symbol in "\u00a0’–µ·¹²³"}


def _replacement(error: Any) -> tuple[str, int]:
    return _SYMBOLS.get(error.object[error.start], _UNKNOWN), error.start + 1


codecs.register_error("pbba", _replacement)


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a file, or raise an `InputError` if it is absent or too large."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        if (size := path.stat().st_size) > most:
            raise InputError(
                f"{path} holds {size / 1e6:.1f} MB, and the limit is {most / 1e6:g} MB. "
                "Check that it is the right file."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(path: Path, content: bytes) -> str:
    """Return the text of UTF-8, UTF-16 or UTF-32, with plain line ends.

    A code page cannot be told from the bytes, so its letters outside ASCII become U+FFFD.
    """
    text = content.decode(json.detect_encoding(content), "pbba")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or as .xlsx.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_source(path: Path, content: bytes | None = None) -> str:
    """Return the text of a script or configuration, from the file or from its `content`.

    No-break spaces become plain ones, since text that is pasted from a page is full of them.
    """
    text = decode(path, read_bytes(path) if content is None else content)
    return text.replace("\u00a0", " ").replace("\u202f", " ")


def check_encoding(where: str, value: str) -> None:
    """Raise an `InputError` if a value that is to be used has letters of a code page."""
    if _UNKNOWN in value:
        raise InputError(f"{where}: {value!r} is in an unknown code page. Save the file as UTF-8.")
