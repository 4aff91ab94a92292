"""The machine file's text, checked key by key."""

import math
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError, nearest

from .sections import SECTIONS, Condition, Key, keys_of
from .text import check_encoding, read_bytes, read_source

# In format 1, patterns for BPMs and magnets add to those of that type. Before format 3, a magnet's
# halves around a thin magnet are not joined, and a tilted quadrupole is not typed as a skew one.
# Before format 4, the slices of a field profile and bends without an angle stay as they are,
# and a corrector's first letter always states its plane.
FORMAT = 4
MAX_MACHINE_FILE_BYTES = 1_000_000
_REQUIRED = ("name", "geometry", "energy_gev", "lattice")
_PATTERN_KEYS = (
    *("hcorrectors", "vcorrectors", "bpms", "hmonitors", "vmonitors"),
    *("quadrupoles", "sextupoles", "octupoles", "disabled"),
)
# The keys of each section. The top level is the section "".
_SCHEMA: dict[str, dict[str, Key]] = {
    "": {
        **dict.fromkeys(("name", "lattice", "channels", "sequence"), Key("")),
        "geometry": Key("", choices=("ring", "line")),
        "energy_gev": Key(1.0),
        "format": Key(FORMAT, most=FORMAT),
    },
    "elements": dict.fromkeys(_PATTERN_KEYS, Key(())),
    **{name: keys_of(section) for name, section in SECTIONS.items()},
}


class Settings:
    """The values of a machine file by section, and where each stands."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_source(path, read_bytes(path, MAX_MACHINE_FILE_BYTES))
        self._lines, self._from_line = text.split("\n"), 1
        try:
            content = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"{path}: {error}. A machine file is TOML: each key once, text in straight "
                "quotes, numbers with a decimal point, paths with forward slashes."
            ) from None
        self.values: dict[str, dict[str, Any]] = {section: {} for section in _SCHEMA}
        for key, value in content.items():
            if isinstance(value, dict) and key and key.lower() in _SCHEMA:
                self._from_line = self._line_of(key) or 1  # some keys stand in two sections
                for inner, setting in value.items():
                    self._take(key.lower(), inner, setting)
                self._from_line = 1
            else:
                self._take("", key, value)
        if missing := [key for key in _REQUIRED if key not in self.values[""]]:
            raise InputError(f"{path} lacks {', '.join(missing)}. Add that above any [section].")

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.where(key)}: {message}")

    def where(self, key: str) -> str:
        line = self._line_of(key)
        return f"{self.path}, line {line}" if line else str(self.path)

    def _line_of(self, key: str) -> int | None:
        start = re.compile(rf"""\s*\[?\s*["']?{re.escape(key)}["']?\s*[=\]]""", re.I)
        lines = list(enumerate(self._lines, 1))[self._from_line - 1 :]
        return next((number for number, text in lines if start.match(text)), None)

    def file(self, key: str) -> Path:
        """The existing file that a key names, relative to the machine file."""
        path = self.path.parent / Path(self.values[""][key].replace("\\", "/")).expanduser()
        if not path.is_file():
            raise self.error(key, f"{path} does not exist. Paths are relative to this file.")
        return path

    def _take(self, section: str, spelled: str, value: Any) -> None:
        key = spelled.strip().lower()
        if key not in _SCHEMA[section]:
            homes = [name for name, keys in _SCHEMA.items() if key in keys]
            if homes:
                hint = f" It belongs {f'under [{homes[0]}]' if homes[0] else 'at the top'}."
            else:
                hint = nearest(key, [*_SCHEMA[section], *filter(None, _SCHEMA)])
            raise self.error(spelled, f"key {spelled!r} is unknown here.{hint}")
        if key in self.values[section]:
            raise self.error(spelled, f"{key} is a duplicate. Remove one.")
        if key == "singular_values" and not (isinstance(value, list) and len(value) == 2):
            raise self.error(key, f"{key} is {value!r}. Give two counts, as in [40, 36].")
        self.values[section][key] = self._checked(key, value, _SCHEMA[section][key])

    def _checked(self, key: str, value: Any, rules: Key) -> Any:
        """Return a value as the type of its key's example. One item may stand for a list."""
        if key == "must_be":
            return self._conditions(value)
        if isinstance(rules.example, tuple):
            of_item = rules._replace(example=rules.example[0] if rules.example else "")
            items = value if isinstance(value, list) else [value]
            return tuple(self._checked(key, item, of_item) for item in items)
        if isinstance(rules.example, str):
            return self._text(key, value, rules.choices)
        return self._number(key, value, rules)

    def _conditions(self, given: Any) -> tuple[Condition, ...]:
        example = 'as in must_be = { "SR:FOFB:STATE" = "Off", "SR:PERMIT" = 1 }'
        if not isinstance(given, dict):
            raise self.error("must_be", f"must_be is {given!r}. Give PVs and values, {example}.")
        conditions: list[Condition] = []
        for pv, value in given.items():
            if isinstance(value, int | float) and abs(value) < math.inf:
                conditions.append((self._text("must_be", pv), float(value)))
            elif isinstance(value, str):
                conditions.append((self._text("must_be", pv), value.strip()))
            else:
                raise self.error("must_be", f"{pv} needs one number or text, {example}.")
        return tuple(conditions)

    def _text(self, key: str, value: Any, choices: tuple[str, ...] = ()) -> str:
        if not isinstance(value, str) or not (value.strip() or key == "current_pv"):
            raise self.error(key, f"{key} is {value!r}. Give a text in quotes.")
        check_encoding(self.where(key), value)
        if key not in ("lattice", "channels"):  # to Linux, the two forms of é name different files
            value = unicodedata.normalize("NFC", value)
        if not choices:
            return value.strip()
        if value.strip().lower() not in choices:
            raise self.error(key, f"{key} is {value!r}. Use {' or '.join(choices)}.")
        return value.strip().lower()

    def _number(self, key: str, value: Any, rules: Key) -> Any:
        kind = type(rules.example)
        if type(value) not in (int, kind) or not abs(value) < math.inf:
            whole = "whole" if kind is int else "finite"
            raise self.error(key, f"{key} is {value!r}. Give a {whole} number, without quotes.")
        if value < 0 or (value == 0 and not rules.may_be_zero):
            raise self.error(key, f"{key} is {value}. Give a positive number.")
        if value > rules.most:
            is_relative = "modulation" in key or key == "max_energy_change"
            share = " It is a relative change: 0.04 means 4 %." if is_relative else ""
            raise self.error(key, f"{key} is {value}; the most is {rules.most:g}.{share}")
        return kind(value)
