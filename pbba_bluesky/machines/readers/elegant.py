"""Elegant lattice files.

Elegant is no Python package, so it only checks this reader where it is installed. pyAT's reader
evaluates a file's expressions as Python, and ignores attributes such as FSE, USE_BN and BORE.
"""

import re
from pathlib import Path

from . import rpn
from .definitions import Definitions, continued_lines, reported_at
from .elegant_elements import in_mad_terms
from .found import Found
from .mad_elements import Values

_NAME = r'("[^"]+"|[^\s:,"=]+)'


def read_elegant(path: Path, text: str, sequence: str | None, energy_gev: float | None) -> Found:
    reader = _Reader(Definitions(path, text), energy_gev)
    reader.take(path, text)
    return reader.definitions.build(sequence, reader.translate, swaps_faces=True)


class _Reader:
    def __init__(self, definitions: Definitions, energy_gev: float | None) -> None:
        self.definitions, self._energy = definitions, energy_gev
        self._variables = dict(rpn.CONSTANTS)
        self._stack: list[float] = []
        self._at_definition: dict[str, dict[str, float]] = {}

    def take(self, path: Path, text: str) -> None:
        definitions = self.definitions
        for where, statement in continued_lines(path, text):
            parts = re.fullmatch(rf"{_NAME}\s*:\s*{_NAME}\s*,?(.*)", statement.rstrip(";"))
            if included := re.fullmatch(r"#include\s*:?\s*(.*)", statement, re.I):
                self.take(*definitions.read_called_file(path, included[1]))
            elif statement.startswith("%"):
                with reported_at(where):  # a variable may be stored anew, so each has its own table
                    self._variables = dict(self._variables)
                    rpn.calculate(statement[1:], self._variables, self._stack)
            elif parts and parts[2].upper() == "LINE":
                members = re.search(r"\(.*\)", parts[3].upper())
                definitions.lines[parts[1].strip('"').upper()] = members[0] if members else "()"
            elif parts:
                name, parent = (part.strip('"').upper() for part in parts.group(1, 2))
                definitions.define(where, name, parent, parts[3])
                self._at_definition[name] = self._variables
            elif used := re.fullmatch(rf"use[\s,]+{_NAME}", statement, re.I):
                definitions.used = used[1]
            elif statement.upper() == "RETURN":
                return
            elif not statement.upper().startswith("TITLE"):
                definitions.found.note("These statements are passed over", statement[:30])

    def translate(self, name: str, word: str, texts: dict[str, str]) -> tuple[str, Values]:
        found, variables = self.definitions.found, self._at_definition[name]
        return in_mad_terms(found, name, word, texts, variables, self._energy)
