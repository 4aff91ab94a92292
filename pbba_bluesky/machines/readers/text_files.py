"""The reader of each text format."""

from pathlib import Path

from . import at_files, elegant, formats, mad8, madx, tfs, tracy, xsuite
from .element_table import read_element_table
from .found import Found


def read_text(
    path: Path, text: str, energy_gev: float | None, sequence: str | None, verify: bool
) -> Found:
    name = formats.format_of(path, text)
    found = {
        formats.AT: lambda: at_files.read_at(path, text, energy_gev, sequence, verify),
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
