"""Elegant lattice files.

Elegant is no Python package, so it only checks this reader where it is installed. pyAT's reader
evaluates a file's expressions as Python, and ignores attributes such as FSE, USE_BN and BORE.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from . import rpn
from .definitions import Definitions, continued_lines, reported_at
from .elegant_elements import in_mad_terms
from .found import Found
from .mad_elements import Values

_NAME = r'("[^"]+"|[^\s:,"=]+)'


def read_elegant(path: Path, text: str, sequence: str | None, energy_gev: float | None) -> Found:
    definitions, variables, stack = Definitions(path, text), dict(rpn.CONSTANTS), list[float]()
    variables_at: dict[str, dict[str, float]] = {}  # each element's, since they may be stored anew
    for where, statement in _statements(definitions, path, text):
        parts = re.fullmatch(rf"{_NAME}\s*:\s*{_NAME}\s*,?(.*)", statement.rstrip(";"))
        if statement.startswith("%"):
            with reported_at(where):
                rpn.calculate(statement[1:], variables := dict(variables), stack)
        elif parts and parts[2].upper() == "LINE":
            members = re.search(r"\(.*\)", parts[3].upper())
            definitions.lines[parts[1].strip('"').upper()] = members[0] if members else "()"
        elif parts:
            name, parent = (part.strip('"').upper() for part in parts.group(1, 2))
            definitions.define(where, name, parent, parts[3])
            variables_at[name] = variables
        elif used := re.fullmatch(rf"use[\s,]+{_NAME}", statement, re.I):
            definitions.used = used[1]
        elif not statement.upper().startswith("TITLE"):
            definitions.found.note("These statements are passed over", statement[:30])

    def translate(name: str, word: str, texts: dict[str, str]) -> tuple[str, Values]:
        return in_mad_terms(definitions.found, name, word, texts, variables_at[name], energy_gev)

    return definitions.build(sequence, translate, swaps_faces=True)


def _statements(definitions: Definitions, path: Path, text: str) -> Iterator[tuple[str, str]]:
    """Yield where each statement starts, and its text, with those of included files in place."""
    for where, statement in continued_lines(path, text):
        if included := re.fullmatch(r"#include\s*:?\s*(.*)", statement, re.I):
            yield from _statements(definitions, *definitions.read_called_file(path, included[1]))
        elif statement.upper() == "RETURN":
            return
        else:
            yield where, statement
