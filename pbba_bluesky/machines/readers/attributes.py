"""An element's attributes. Those that no translation has read are named to the user."""

import re
from collections.abc import Callable, Mapping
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


class Attributes:
    """An element's attributes, with a record of those that have been read. Absent ones read as 0.

    `value_of` evaluates an attribute's text when it is read, so a label is never evaluated.
    """

    def __init__(
        self, given: Mapping[str, Any], value_of: Callable[[str], Any] | None = None
    ) -> None:
        self.given, self._value_of = given, value_of
        self.read: set[str] = set()

    def __getitem__(self, key: str) -> Any:
        return self.get(key, 0.0)

    def get(self, key: str, default: Any) -> Any:
        self.read.add(key)
        if key not in self.given:
            return default
        return self._value_of(self.given[key]) if self._value_of else self.given[key]

    def note_unread(
        self, found: Found, name: str, harmless: str, defaults: Mapping[str, float] | None = None
    ) -> None:
        """Name each unread attribute that does not fit `harmless`, unless it has its default."""
        for key in self.given:
            is_known = key in self.read or re.fullmatch(harmless, key, re.I)
            if not is_known and self._differs(key, (defaults or {}).get(key, 0.0)):
                _leave_out(found, name, key)

    def _differs(self, key: str, default: float) -> bool:
        try:
            return bool(np.any(np.asarray(self[key], float) != default))
        except (TypeError, ValueError):  # a text, such as the name of a file
            return bool(str(self.given[key]).strip("\"' "))


def harmless_in(table: Mapping[str, str], kind: str) -> str:
    """Return a regular expression for the attributes that cannot change a type's optics.

    The table's keys are types, or `*` for all, and its values patterns, both with spaces between.
    """
    rows = (names for kinds, names in table.items() if kinds == "*" or kind in kinds.split())
    return "|".join(" ".join(rows).split())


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
