"""Measured offsets for a lab's other tools, in hardware units and with the lab's sign.

A lab corrects an offset in one of two places: in the BPM's offset PV, or in the Matlab Middle
Layer, which subtracts it from the reading. Doing both would double the correction.
"""

import re
import shlex
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

from pbba_bluesky.machines.addresses import address_of
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.tables import output_folder

from .middle_layer import offset_structures
from .offsets_table import Change, Entry, changes_for

_MIDDLE_LAYER = "mat"
_WHOLE_UNITS = 1e-8  # metres; a PV with a smaller unit is likely to hold integers


def changes_to_export(
    machine: Machine, entries: Sequence[Entry], formats: Sequence[str]
) -> list[Change]:
    """Return the changes that a table calls for, unless they could harm a real machine."""
    is_real = _MIDDLE_LAYER in formats or any(channel.where for channel in machine.bpm_channels)
    for_pvs = not _TEXT_FORMATS.keys().isdisjoint(formats)
    changes = changes_for(machine, entries, live=is_real, for_pvs=for_pvs, is_checked=False)
    require_confirmed_scales(change.channel for change in changes)
    return changes


def origin_of(machine: Machine, entries: Sequence[Entry]) -> str:
    """Return one printable line that says where the offsets are from."""
    origin = f"{machine.name}, run {entries[0].source.text('uid') or 'unknown'}"
    if any(entry.source.text("source").lower() == "simulation" for entry in entries):
        origin += ", a SIMULATION: not for a real machine"
    return "".join(filter(str.isprintable, origin))


def write_exports(
    machine: Machine, changes: Sequence[Change], formats: Sequence[str], folder: Path, origin: str
) -> list[Path]:
    """Write a file for each format and return the paths. If one is refused, none is written."""
    contents = {
        name: _mat_content(machine, changes, origin)
        if name == _MIDDLE_LAYER
        else _TEXT_FORMATS[name](changes, origin).encode()
        for name in formats
    }
    paths = [output_folder(folder) / f"offsets.{name}" for name in contents]
    for path, content in zip(paths, contents.values()):
        path.write_bytes(content)
    return paths


def _hardware(change: Change) -> tuple[float, float, float]:
    """The new setting, the old one, and the error."""
    unit = change.channel.offset_unit
    new = change.new / unit
    return (
        float(round(new) if abs(unit) <= _WHOLE_UNITS else new),
        change.old / unit,
        abs(change.error / unit),
    )


def _caput_text(changes: Sequence[Change], origin: str) -> str:
    lines = [f"# BPM offsets: {origin}"]
    for change in changes:
        scheme, name, element = address_of(change.channel.offset_pv)
        tool = {"ca": "caput", "pva": "pvput"}.get(scheme)
        value = _hardware(change)[0]
        if tool and element is None:
            lines.append(f"{tool} {shlex.quote(name)} {value:.10g}")
        else:
            lines.append(f"# caput cannot write this: {change.channel.offset_pv} {value:.10g}")
    return "\n".join(lines) + "\n"


_COLUMNS = ("BPM", "Plane", "ControlName", "Value", "OldValue", "Error", "MetresPerUnit")


def _cells(changes: Sequence[Change]) -> list[str]:
    def quoted(text: str) -> str:
        return '"' + re.sub(r'([\\"!])', r"\\\1", text) + '"'

    rows = []
    for change in changes:
        channel = change.channel
        texts = map(quoted, (channel.element, channel.role[-1], channel.offset_pv))
        rows.append(
            " ".join([*texts, *(f"{v:.10g}" for v in (*_hardware(change), channel.offset_unit))])
        )
    return rows


def _sdds_text(changes: Sequence[Change], origin: str) -> str:
    kinds = ["string"] * 3 + ["double"] * 4
    lines = ["SDDS1", f"! BPM offsets: {origin}"]
    lines += [f"&column name={name}, type={kind}, &end" for name, kind in zip(_COLUMNS, kinds)]
    lines += ["&data mode=ascii, &end", str(len(changes)), *_cells(changes)]
    return "\n".join(lines) + "\n"


def _tfs_text(changes: Sequence[Change], origin: str) -> str:
    names = ("NAME", "PLANE", "PV", "VALUE", "OLD_VALUE", "ERROR", "METRES_PER_UNIT")
    lines = [
        '@ TITLE %s "BPM offsets: {}"'.format(origin.replace('"', "'")),
        f"* {' '.join(names)}",
    ]
    lines += ["$" + " %s" * 3 + " %le" * 4, *("  " + row for row in _cells(changes))]
    return "\n".join(lines) + "\n"


def _mat_content(machine: Machine, changes: Sequence[Change], origin: str) -> bytes:
    from scipy.io import savemat

    content = BytesIO()
    savemat(content, offset_structures(machine, changes, origin))
    return content.getvalue()


_TEXT_FORMATS = {"caput": _caput_text, "sdds": _sdds_text, "tfs": _tfs_text}
