"""Which attributes of an element are used, which cannot change the optics, and which are named."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .found import Found

KICKS = "Kicks that the file sets are left out"
MISALIGNMENTS = "Misalignments that the file sets are left out"
SKEW_FIELDS = "Skew sextupole and octupole fields are left out"
HIGHER_FIELDS = "Fields above the octupole are left out"

# What an attribute that is left out does, where several formats agree on it.
_MEANINGS = {
    KICKS: r"c?[hvxy]?kick\d?|kickangle|e[xy](_l)?|byerror|d[xy]p|fse_dipole",
    MISALIGNMENTS: r"d[xysz]|e?(pitch|yaw)|etilt|dpsi|dtheta|dphi|shift_[xys]|rot_[xy]_rad|t[12]",
    SKEW_FIELDS: r"k[23]s",
    HIGHER_FIELDS: r"k[4-8]",
}


@dataclass(frozen=True)
class Attributes:
    """A format's attributes by element type, as regular expressions with spaces between.

    A key lists types with spaces between, or is `*` for every type. An attribute that is in neither
    table is named to the user, unless its value is its entry in `defaults`, or else 0.
    """

    used: Mapping[str, str]
    harmless: Mapping[str, str]
    defaults: Mapping[str, float] = field(default_factory=dict)

    def is_used(self, kind: str, attribute: str) -> bool:
        return _lists(self.used, kind, attribute)

    def is_harmless(self, kind: str, attribute: str) -> bool:
        return _lists(self.harmless, kind, attribute)

    def sift(self, found: Found, name: str, kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the attributes that are used, and name those that are left out."""
        used = {key: value for key, value in given.items() if self.is_used(kind, key)}
        for key in given:
            is_known = key in used or self.is_harmless(kind, key)
            if not is_known and _has_value(given[key], self.defaults.get(key, 0.0)):
                _leave_out(found, name, key)
        return used


def note_unmodelled_fields(found: Found, name: str, normal: Any, skew: Any) -> None:
    """Tell the user of the terms that the model lacks, among a magnet's strengths by order."""
    if abs(normal[0]) > 1e-12 or skew[0]:
        found.note(KICKS, name)
    if any(skew[2:4]):
        found.note(SKEW_FIELDS, name)
    if any(normal[4:]) or any(skew[4:]):
        found.note(HIGHER_FIELDS, name)


def _leave_out(found: Found, name: str, attribute: str) -> None:
    """Tell the user that the model lacks this attribute of the element."""
    meanings = (text for text, keys in _MEANINGS.items() if re.fullmatch(keys, attribute.lower()))
    meaning = next(meanings, "An attribute that may change the optics is left out")
    found.note(f"{meaning} ({attribute.upper() if attribute.islower() else attribute})", name)


def _lists(table: Mapping[str, str], kind: str, attribute: str) -> bool:
    rows = (names for kinds, names in table.items() if kinds == "*" or kind in kinds.split())
    choices = " ".join(rows).split()
    return re.fullmatch("|".join(choices), attribute, re.I) is not None


def _has_value(value: Any, default: float) -> bool:
    try:
        return bool(np.any(np.asarray(value, float) != default))
    except (TypeError, ValueError):  # a text, such as the name of a file
        return bool(str(value).strip("\"' "))
