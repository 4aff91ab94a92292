"""Writing a machine file and its tables, for `pbba init` and `pbba ioc`."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .channels import HEADER, OCCASIONAL_COLUMNS, Channel
from .description import Machine
from .excitation import Curve
from .lattice import COLUMNS, Element
from .sections import SECTIONS, keys_of
from .settings import FORMAT
from .tables import write_table


def machine_file_text(
    machine: Machine,
    lattice: str,
    patterns: Mapping[str, Sequence[str]] | None = None,
    sequence: str | None = None,
    remarks: Sequence[str] = (),
) -> str:
    """A machine file with every setting and what it means."""

    def line(key: str, value: Any, comment: str = "") -> str:
        text = f"{key} = {_toml(dict(value) if key == 'must_be' else value)}"
        return f"{text:<34} # {comment}" if comment else text

    lines = [
        *("# " + " ".join(filter(str.isprintable, remark.split())) for remark in remarks),
        line("format", FORMAT),
        line("name", machine.name),
        line("geometry", machine.geometry, '"ring" or "line"'),
        line("energy_gev", machine.energy_gev),
        line("lattice", lattice, "paths are relative to this file"),
        *([line("sequence", sequence)] if sequence else []),
        line("channels", "channels.csv", "rows without PVs are passed over; --live needs them"),
        "",
        "[elements]  # name patterns, in place of the elements of that type",
    ]
    for key in ("hcorrectors", "vcorrectors", "bpms", "quadrupoles", "sextupoles", "disabled"):
        given = (patterns or {}).get(key)
        lines.append(line(key, given) if given else "# " + line(key, ["NAME*"]))
    lines += [
        line(key, given) for key, given in (patterns or {}).items() if key.endswith("monitors")
    ]
    for section in (name for name in SECTIONS if name != "energy_scan" or not machine.is_ring):
        lines += ["", f"[{section}]"]
        for key, declared in keys_of(SECTIONS[section]).items():
            value = getattr(getattr(machine, section), key)
            if declared.example and value in (None, ()):
                lines.append("# " + line(key, declared.example, declared.meaning))
            else:
                lines.append(line(key, value, declared.meaning))
    return "\n".join(lines) + "\n"


def write_channels(machine: Machine, path: Path) -> None:
    """The channel table, with its curves in a folder."""
    write_channel_rows(path, *channel_rows(machine.channels))


def write_channel_rows(
    path: Path, rows: Sequence[Mapping[str, Any]], curves: Mapping[Curve, str]
) -> None:
    for curve, name in curves.items():
        (path.parent / name).parent.mkdir(exist_ok=True)
        write_table(path.parent / name, ["hardware", "strength"], curve)
    used = [column for column in OCCASIONAL_COLUMNS if any(row.get(column) for row in rows)]
    header = [*HEADER, *used]
    write_table(path, header, ([row.get(column, "") for column in header] for row in rows))


def channel_rows(channels: Iterable[Channel]) -> tuple[list[dict[str, Any]], dict[Curve, str]]:
    """The cells, and each curve's file. A channel without PVs gets only its element and role."""
    rows, curves = [], dict[Curve, str]()
    for channel in channels:
        cells = {column: getattr(channel, column) for column in (*HEADER, "device")}
        cells["select"] = str(channel.select or "")
        cells["carries"] = " ".join(channel.carries)
        cells["assumed"] = " ".join(channel.assumed)
        cells["tolerance"] = float(f"{channel.tolerance:.12g}")
        empty = ["offset_scale"] * (not channel.offset_scale)
        empty += ["scale"] if channel.curve else ["curve"]
        empty += ["tolerance"] * (not channel.setpoint_pv) + ["scale"] * (not channel.scale)
        if channel.low == channel.high or math.isinf(channel.high - channel.low):
            empty += ["low", "high", "tolerance"]
        if not (channel.setpoint_pv or channel.readback_pv):
            empty = list(HEADER[2:])
        if channel.curve and channel.curve not in curves:
            stem = re.sub(r"[^A-Za-z0-9_-]", "_", channel.element)[:40]
            curves[channel.curve] = f"curves/{len(curves) + 1}_{stem}.csv"
        rows.append(cells | {"curve": curves.get(channel.curve)} | dict.fromkeys(empty, ""))
    return rows, curves


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def write_element_table(machine: Machine, path: Path) -> None:
    def cells(element: Element) -> list[object]:
        kind = element.kind
        if (
            element.name in machine.bpms
            and not (reads := machine.reads[:, machine.bpms.index(element.name)]).all()
        ):
            kind = "hmonitor" if reads[0] else "vmonitor"
        numbers = (getattr(element, field) for field in COLUMNS)
        matrix = " ".join(map(repr, element.matrix))
        return [element.name, kind, *numbers, int(element.inside), element.family, matrix]

    header = ["name", "kind", *COLUMNS.values(), "inside", "family", "matrix"]
    write_table(path, header, map(cells, machine.lattice.elements))
