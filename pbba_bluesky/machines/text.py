"""Users' files as bytes and text, however they were saved."""

import codecs
from pathlib import Path

from pbba_bluesky.exceptions import InputError

MAX_FILE_BYTES = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file that exists and is within the size limit."""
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


def decode(path: Path, content: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding is certain.

    A code page cannot be told from the bytes. Its ASCII part is safe, so callers refuse only
    the other characters, and only in values that they use.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, certain = content.decode(encoding), True
    except UnicodeDecodeError:
        text, certain = content.decode("cp1252", errors="replace"), False
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or as .xlsx.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), certain


def unknown_encoding(where: str, value: str) -> InputError:
    return InputError(f"{where}: {value!r} is in an unknown code page. Save the file as UTF-8.")
