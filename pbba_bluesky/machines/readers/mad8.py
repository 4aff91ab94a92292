"""MAD8 and XSIF files.

MAD8 is no longer maintained. MAD-X cannot stand in for it even after a change of syntax: it stops
at XSIF's element types, at unknown attributes, and at elements that are named like its commands,
such as START. pyAT's reader evaluates a file's expressions as Python, and lacks XSIF's elements.
"""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError

from .attributes import harmless_in
from .definitions import Definitions, attributes_in, continued_lines, full_keyword, reported_at
from .expressions import CONSTANTS, evaluate, split_list
from .found import Found
from .mad_elements import HARMLESS, KEYWORDS, Values, arc_length
from .matrices import TESLA_METRE_PER_GEV
from .sequences import EDITS, Sequence

# Commands that only compute or print.
_OUTPUT_COMMANDS = (
    *("title", "twiss", "survey", "print", "printf", "plot", "setplot", "select", "value", "show"),
    *("option", "beta0", "sigma0", "savebeta", "save", "saveline", "optics", "emit", "envelope"),
    *("assign", "help", "write", "aperture", "ibs", "touschek", "sixtrack", "archive", "table"),
)
_UNSUPPORTED_EDITS = ("extract", "exec", "increment", "do")  # commands that change the lattice
_ENERGIES = ("energy", "pc", "gamma", "brho")
_LINE = re.compile(r"([\w.$]+\s*(?:\([^()]*\))?)\s*:\s*line\s*:?=?\s*(\(.*\))", re.S)
_NATURAL_TILT = {"sbend": 1, "rbend": 1, "quadrupole": 2, "sextupole": 3, "octupole": 4}
_MASSES = {"proton": CONSTANTS["pmass"], "antiproton": CONSTANTS["pmass"]}


class Mad8Reader:
    def __init__(self, path: Path, text: str) -> None:
        self._text, self._definitions = text, Definitions(path, text)
        self._found = self._definitions.found
        self._expressions: dict[str, str] = {}
        self._values: dict[str, float] = {}
        self._beam: dict[str, str] = {}
        self._sequences: dict[str, Sequence] = {}
        self._open_sequence: Sequence | None = None  # between SEQUENCE and its end
        self._edited_sequence: Sequence | None = None
        self._straight_rbends = True
        self._symmetric = False

    def read(self, sequence: str | None) -> Found:
        self._read_file(self._found.path, self._text)
        with reported_at(str(self._found.path)):
            for name in self._sequences:
                self._fill_with_drifts(name)
            self._found.energy_gev = self._energy()
        definitions = self._definitions
        if sequence and sequence.lower() != definitions.used:
            self._found.periods = 1
        elif self._symmetric:
            half, sequence, definitions.used = definitions.used, None, "symmetric period"
            definitions.lines[definitions.used] = f"({half},-{half})"
        found = definitions.build(sequence, self._translate, swaps_faces=False)
        if found.sequence == "symmetric period":
            found.sequence = None
        return found

    def _skip_command(self, where: str, command: str) -> None:
        if command in _UNSUPPORTED_EDITS:
            raise InputError(
                f"{where}: {command.upper()} changes the lattice, and is not carried out. "
                "Save the edited line from MAD, and give that file."
            )
        self._found.note("These commands are not carried out", command.upper())

    def _read_file(self, path: Path, text: str) -> bool:
        """Read a file and those that it calls. Return False if it stops the whole program."""
        for where, statement in _statements(path, text):
            word = re.match(r"\s*(\w*)\s*(,|\s|$)(?!\s*[:=])", statement.lower())
            command = word[1] if word else ""
            if command in ("return", "stop", "exit", "quit", "end"):
                return command == "return"
            if command == "call":
                name = statement[word.end() :].split("=")[-1]  # type: ignore[union-attr]
                if not self._read_file(*self._definitions.read_called_file(path, name)):
                    return False
            elif statement.strip():
                with reported_at(where):
                    self._read_statement(where, statement.strip().lower())
                self._values.clear()
        return True

    def _read_statement(self, where: str, text: str) -> None:
        definitions = self._definitions
        text = re.sub(r":\s*constant\s*(?==)", "", text)
        if assignment := re.fullmatch(r"([\w.$]+)\s*:?=(.*)", text, re.S):
            self._assign(assignment[1], assignment[2])
        elif setting := re.fullmatch(r"set[\s,]+([\w.$]+)[\s,]+(?!=)(.*)", text, re.S):
            self._assign(setting[1], repr(self._number(setting[2])))
        elif line := _LINE.fullmatch(text):
            definitions.lines[line[1].replace(" ", "")] = line[2]
        elif parts := re.fullmatch(r"(?:([\w.$]+)\s*:\s*)?([\w.$]+)\s*(?:[,\s](.*))?", text, re.S):
            self._command(where, parts[1], parts[2], parts[3] or "")
        else:
            self._skip_command(where, text.split()[0][:30])

    def _assign(self, name: str, expression: str) -> None:
        circular = re.search(rf"(?<![\w.$]){re.escape(name)}(?![\w.$\[(])", expression)
        self._expressions[name] = repr(self._number(expression)) if circular else expression

    def _command(self, where: str, label: str | None, word: str, rest: str) -> None:
        definitions, attributes = self._definitions, attributes_in(rest)
        is_known = word in definitions.elements or word in self._sequences
        keyword = word if is_known else full_keyword(word, (*KEYWORDS, *_OUTPUT_COMMANDS))
        if word == "sequence" and label:
            self._open_sequence = self._sequences[label] = Sequence(where, attributes)
            definitions.lines[label] = "()"
        elif word == "endsequence":
            self._open_sequence = None
        elif word in ("seqedit", "endedit", "flatten", *EDITS) and not is_known:
            self._edit(where, label, word, attributes)
        elif word == "beam":
            superseded = _ENERGIES if attributes.keys() & _ENERGIES else ()
            self._beam = {k: v for k, v in self._beam.items() if k not in superseded} | attributes
        elif word == "use" and attributes:
            definitions.used = (
                attributes.get("period") or attributes.get("sequence") or next(iter(attributes))
            )
            self._found.periods = max(1, int(self._number(attributes.get("super") or "1")))
            self._symmetric = _flag_is_set(attributes, "symm", False)
            if "range" in attributes:
                self._found.note("The RANGE of USE is passed over")
        elif word == "option":
            self._straight_rbends = _flag_is_set(attributes, "rbarc", self._straight_rbends)
        elif is_known or (label and keyword not in _OUTPUT_COMMANDS):
            if word not in self._sequences:
                definitions.define(where, label or word, keyword, rest)
            if self._open_sequence:
                member = word if word in self._sequences else label or word
                self._open_sequence.members.append((member, attributes))
        elif keyword not in _OUTPUT_COMMANDS:
            self._skip_command(where, word)

    def _edit(self, where: str, label: str | None, word: str, attributes: dict[str, str]) -> None:
        if word == "seqedit":
            name = attributes.get("sequence") or next(iter(attributes), "")
            if name not in self._sequences:
                raise ValueError(f"SEQEDIT names {name}, which is no sequence")
            self._edited_sequence = self._sequences[name]
        elif word in EDITS:
            if self._edited_sequence is None:
                raise ValueError(f"{word.upper()} stands outside SEQEDIT")
            name = attributes.get("element") or label or attributes.get("class", "")
            if word == "install" and attributes.get("class", name) != name:
                self._definitions.define(where, name, attributes["class"], "")
            self._edited_sequence.edits.append((where, word, attributes | {"element": name}))
        elif word == "endedit":
            self._edited_sequence = None

    def _fill_with_drifts(self, name: str) -> None:
        """Make a line of a sequence."""
        sequence, items = self._sequences[name], list[str]()
        for member in sequence.in_order(self._number, cache(self._length_of)):
            if isinstance(member, float):
                items.append(f"drift_{name}_{len(items)}")
                self._definitions.define(sequence.where, items[-1], "drift", f"l={member!r}")
            else:
                items.append(member)
        self._definitions.lines[name] = f"({','.join(items)})"

    def _length_of(self, name: str) -> float:
        if name in self._sequences:
            return self._number(self._sequences[name].attributes.get("l", "0"))
        if name not in self._definitions.elements:
            raise ValueError(f"{name} is placed in a sequence, and is not defined")
        return float(self._translate(name, *self._definitions.elements[name])[1].get("l", 0.0))

    def _number(self, text: str) -> float:
        return evaluate(text, self._value_of)

    def _value_of(self, name: str) -> float:
        if name not in self._values:
            element, _, attribute = name.rstrip("]").partition("[")
            if attribute and element in self._definitions.elements:
                self._values[name] = self._number(
                    self._definitions.elements[element][1].get(attribute, "0")
                )
            elif name in self._expressions:
                self._values[name] = self._number(self._expressions[name])
            else:
                if name not in CONSTANTS:
                    self._found.note("Variables that are never set count as 0", name)
                self._values[name] = CONSTANTS.get(name, 0.0)
        return self._values[name]

    def _translate(self, name: str, keyword: str, texts: dict[str, str]) -> tuple[str, Values]:
        keyword = "sbend" if keyword == "gbend" else keyword
        texts = {re.sub(r"[(,)\s]", "", key): text for key, text in texts.items()}  # RM(1,2)
        values = {key: self._attribute(keyword, key, text) for key, text in texts.items()}
        if keyword == "multipole" and "knl" not in values:
            values = _with_field_lists(values)
        if keyword == "rbend" and self._straight_rbends:
            values["l"] = arc_length(values.get("l", 0.0), values.get("angle", 0.0))
        return "unknown wiggler" if keyword == "wiggler" else keyword, values

    def _attribute(self, keyword: str, key: str, text: str) -> Any:
        """Return an attribute's value, or MAD's default if it is written without one."""
        if not text:
            if key == "tilt" or re.fullmatch(r"t\d", key):
                order = int(key[1]) + 1 if key != "tilt" else _NATURAL_TILT.get(keyword, 1)
                return math.pi / 2 / order
            return {"fint": 0.5, "fintx": -1.0}.get(key, 0.0)
        is_label = re.fullmatch(harmless_in(HARMLESS, keyword), key)
        if '"' in text or (is_label and not key.startswith(("lrad", "kill_"))):
            return text
        if text.startswith("{"):
            return [self._number(item) for item in split_list(text[1:-1])]
        return self._number(text)

    def _energy(self) -> float | None:
        beam = {
            key: self._number(text)
            for key, text in self._beam.items()
            if text and key in (*_ENERGIES, "mass", "charge")
        }
        mass = beam.get("mass") or _MASSES.get(
            self._beam.get("particle", "").strip('"'), CONSTANTS["emass"]
        )
        momentum = beam.get("pc") or beam.get("brho", 0) / TESLA_METRE_PER_GEV * abs(
            beam.get("charge", 1)
        )
        return (
            beam.get("energy")
            or (momentum and math.hypot(momentum, mass))
            or beam.get("gamma", 0) * mass
            or None
        )


def _statements(path: Path, text: str) -> Iterator[tuple[str, str]]:
    """Yield where each statement starts, and its text."""
    comments = re.compile(r"^\s*comment\b.*?^\s*endcomment\b", re.I | re.M | re.S)
    text = comments.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    # A string in single quotes is the same as one in double quotes.
    text = re.sub(r"""("[^"\n]*"|!.*)|'([^'\n]*)'""", _double_quoted, text)
    for where, line in continued_lines(path, text):
        yield from ((where, part) for part in re.findall(r'(?:"[^"]*"|[^;])+', line))


def _double_quoted(match: re.Match[str]) -> str:
    return match[1] or '"' + match[2].replace('"', " ") + '"'


def _flag_is_set(attributes: dict[str, str], flag: str, otherwise: bool) -> bool:
    if flag in attributes:
        return attributes[flag].strip(".") not in ("false", "f", "no", "off")
    return otherwise and f"-{flag}" not in attributes


def _with_field_lists(values: dict[str, Any]) -> dict[str, Any]:
    """Convert MAD8's strength KnL and tilt Tn of each order to MAD-X's lists KNL and KSL."""
    fields, tilts = ([values.pop(key.format(n), 0.0) for n in range(10)] for key in ("k{}l", "t{}"))
    if tilts[1] and not any(fields[:1] + fields[2:]):  # it stays a tilted one if it is not powered
        return values | {"knl": fields, "tilt": tilts[1]}
    angles = [(n + 1) * tilt for n, tilt in enumerate(tilts)]
    normal = [k * round(math.cos(angle), 15) for k, angle in zip(fields, angles)]
    return {"knl": normal, "ksl": [-k * math.sin(a) for k, a in zip(fields, angles)], **values}
