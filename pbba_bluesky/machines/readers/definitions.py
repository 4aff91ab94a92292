"""The definitions in a file of MAD's family, kept as text until a line needs their values."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError, nearest

from ..text import read_source
from .beam_lines import chosen_line, expand_line
from .expressions import split_list
from .found import Found
from .mad_elements import Values, add_mad_element, reflected

Translation = Callable[[str, str, dict[str, str]], tuple[str, Values]]
_MOST_CALLS = 200
_STATED_TUNES = re.compile(
    r"[!{].*?\b(?:q|qx|nu|nux|tunes?)\s*[=:]\s*(\d+\.\d+)\s*[,/]\s*(?:(?:qy|nuy)\s*=\s*)?(\d+\.\d+)",
    re.I,
)


class Definitions:
    def __init__(self, path: Path, text: str) -> None:
        self.found = Found(path)
        self.lines: dict[str, str] = {}
        self.elements: dict[str, tuple[str, dict[str, str]]] = {}  # class, attributes
        self.used: str | None = None
        self._places: dict[str, str] = {}
        self._calls = 0
        if len(stated := set(_STATED_TUNES.findall(text))) == 1:
            x, y = stated.pop()
            self.found.tunes = float(x), float(y)

    def define(self, where: str, name: str, parent: str, attributes: str) -> None:
        """Define an element. `parent` is a type, or an element whose attributes it inherits."""
        keyword, inherited = self.elements.get(parent, (parent, {}))
        self.elements[name] = keyword.lower(), inherited | attributes_in(attributes)
        self._places[name] = where

    def read_called_file(self, caller: Path, name: str) -> tuple[Path, str]:
        """Return the path and text of a file, which lies beside its caller or the main file."""
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise InputError(f"{caller} calls files without end. Check its calls of {name}.")
        name = name.strip().strip("\"'")
        paths = [caller.parent / name, self.found.path.parent / name]
        path = next((path for path in paths if path.is_file()), paths[0])
        return path, read_source(path)

    def build(self, sequence: str | None, translate: Translation, swaps_faces: bool) -> Found:
        """Expand the chosen line. Programs differ in whether a reflection swaps a bend's faces."""
        found, translated = self.found, cache(lambda name: translate(name, *self.elements[name]))
        with found.notes_in_errors():
            line = chosen_line(found, list(self.lines), sequence, self.used)
            for name, backwards in expand_line(found.path, self.lines, line):
                if name not in self.elements:
                    raise InputError(
                        f"{found.path}: {name[:60]} is in the line {line}, and is not defined."
                        + nearest(name, [*self.elements, *self.lines])
                    )
                with reported_at(self._places[name]):
                    keyword, values = translated(name)
                    if backwards and swaps_faces and "bend" in keyword:
                        values = reflected(values)
                    add_mad_element(found, name, keyword, values)
        return found


def attributes_in(text: str) -> dict[str, str]:
    """Return each attribute's text by its lower-case name; empty if it has no value."""
    pairs = (re.split(r":?=", item, maxsplit=1) for item in split_list(text))
    return {name.strip().lower(): "".join(value).strip() for name, *value in pairs}


def full_keyword(word: str, keywords: Any) -> str:
    """Complete a keyword, which MAD8 and Elegant know by its first four letters or more."""
    if word in keywords or len(word) < 4:
        return word
    return next((keyword for keyword in keywords if keyword.startswith(word)), word)


@contextmanager
def reported_at(where: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{where}: a value depends on itself. Correct it.") from None
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"{where}: {error}. Correct it.") from None


def continued_lines(path: Path, text: str) -> Iterator[tuple[str, str]]:
    """Yield where each statement starts, and its text without ! comments, joined at each &."""
    lines = [re.sub(r'("[^"]*")|!.*', r"\1", line).strip() for line in text.split("\n")]
    statement, first = "", 0
    for number, line in enumerate(lines, 1):
        first = first if statement else number
        statement += line.removesuffix("&")
        following = lines[number] if number < len(lines) else ":"
        open_ended = line.endswith(",") and following and ":" not in following and "=" in statement
        if statement and line and not (line.endswith("&") or open_ended):
            yield f"{path}, line {first}", statement
            statement = ""
    if statement:
        yield f"{path}, line {first}", statement
