"""Lattice files of every format, as plain elements. A file can run or change nothing."""

import gzip
from pathlib import Path

from pbba_bluesky.exceptions import InputError

from ..text import MAX_FILE_BYTES, read_bytes, read_source
from . import elegant, formats, mad8, madx, tfs, tracy, xsuite
from .at_files import read_at
from .cross_check import add_program_tunes
from .element_table import read_element_table
from .found import Found
from .isolation import damage_reported, in_own_process

_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_BLANK = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"  # white space and byte order marks, in any encoding


def read_lattice(
    path: Path, energy_gev: float | None = None, sequence: str | None = None, verify: bool = False
) -> Found:
    """Read a lattice, whose format is told from the content where the name does not settle it.

    With `verify`, the format's own program also works out the tunes, if it is at hand.
    """
    content, suffix = read_bytes(path), path.suffix.lower()
    if not content.strip(_BLANK):
        raise InputError(f"{path} is empty. Save the lattice again, or give another file.")
    if suffix == ".xlsx" or content.startswith(_ZIP):
        return read_element_table(path)
    if suffix == ".mat" or content.startswith(b"MATLAB"):
        return in_own_process(read_at, path, None, energy_gev, sequence, verify)
    if suffix in (".csv", ".tsv") and b"\n$" not in content:
        return read_element_table(path)
    text = read_source(path, _unpacked(path) if content.startswith(_GZIP) else content)
    found = in_own_process(read_text, path, text, energy_gev, sequence, verify)
    if verify and found.closes and (energy := energy_gev or found.energy_gev):
        add_program_tunes(found, text, energy)
    return found


def read_text(
    path: Path, text: str, energy_gev: float | None, sequence: str | None, verify: bool
) -> Found:
    """Read a text file with the reader of its format. This needs a process of its own."""
    name = formats.format_of(path, text)
    found = {
        formats.AT: lambda: read_at(path, text, energy_gev, sequence, verify),
        formats.MADX: lambda: madx.read_madx(path, text, sequence, verify),
        formats.MAD8: lambda: mad8.Mad8Reader(path, text).read(sequence),
        formats.ELEGANT: lambda: elegant.read_elegant(path, text, sequence, energy_gev),
        formats.TRACY: lambda: tracy.read_tracy(path, text, sequence),
        formats.TFS: lambda: tfs.read_tfs(path, text),
        formats.XSUITE: lambda: xsuite.read_xsuite(path, text, sequence),
        formats.TABLE: lambda: read_element_table(path),
    }[name]()
    found.format = name
    return found


def _unpacked(path: Path) -> bytes:
    with damage_reported(path), gzip.open(path) as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} unpacks to more than {MAX_FILE_BYTES / 1e6:g} MB.")
    return content
