"""Filling the cells of a channel table from patterns such as `{element}:SP`."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from pbba_bluesky.exceptions import InputError, nearest

from ..channels import HEADER, ROLES
from ..lattice import Lattice

_PLANES = {"bpm_x": "xh", "bpm_y": "yv", "hcorrector": "xh", "vcorrector": "yv"}
_COLUMNS = (*HEADER[2:], "device")
_FIELD = re.compile(r"\{(\w*)(?::(0?\d?)d?)?\}")


def fill(rows: list[dict[str, Any]], lattice: Lattice, fills: Sequence[Sequence[str]]) -> None:
    """Each fill is a glob of roles, and then COLUMN=PATTERN for any of the columns."""
    for roles, settings in ((words[0], words[1:]) for words in fills):
        if not any(fnmatchcase(row["role"], roles) for row in rows) or not settings:
            raise InputError(
                f"--fill {roles}: give a role that the machine has, and then COLUMN=PATTERN."
                + nearest(roles, ROLES)
            )
        counted: Counter[str] = Counter()
        for row in (row for row in rows if fnmatchcase(row["role"], roles)):
            element, letters = lattice[row["element"]], _PLANES.get(row["role"], "")
            plane, hv = letters[:1], letters[1:]
            counted[row["role"]] += 1
            fields = {"element": element.name, "family": element.family or element.name}
            fields |= {"plane": plane, "PLANE": plane.upper(), "hv": hv, "HV": hv.upper()}
            fields |= {"number": str(counted[row["role"]]), "index": str(counted[row["role"]] - 1)}
            for setting in settings:
                column, equals, pattern = setting.partition("=")
                if not equals or column not in _COLUMNS:
                    raise InputError(
                        f"--fill {setting}: give COLUMN=PATTERN, of {', '.join(_COLUMNS)}."
                    )
                row[column] = _filled(pattern, fields)
                # What the user states is no longer an assumption.
                row["assumed"] = " ".join(name for name in row["assumed"].split() if name != column)


def _filled(pattern: str, fields: dict[str, str]) -> str:
    """Other braces stay: NSLS-II has them in its names."""

    def value(field: re.Match[str]) -> str:
        if field[1] in fields:
            return fields[field[1]].zfill(int(field[2] or 0))
        if hint := nearest(field[1], fields, 0.8):
            raise InputError(f"--fill: {field[0]} in {pattern} is unknown.{hint}")
        return field[0]

    return _FIELD.sub(value, pattern)
