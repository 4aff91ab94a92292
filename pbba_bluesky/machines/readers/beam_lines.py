"""Lines of elements and of other lines, with repetition and reflection."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

from pbba_bluesky.exceptions import InputError, listing, nearest

from ..lattice import MAX_ELEMENTS
from .expressions import split_list
from .found import Found, too_many

_ITEM = re.compile(r"(-?)\s*(?:(-?\d+)\s*\*\s*)?(-?)\s*(.*)", re.S)


class BeamLines:
    """`lines` holds each line's members as text. Any other name is taken for an element.

    A line with formal arguments stands under a name such as `half(q,d)`.
    """

    def __init__(self, path: Path, lines: Mapping[str, str]) -> None:
        self._path, self._lines = path, lines
        self._members = cache(self._parsed)
        self._size = cache(self._counted)

    def expand(self, name: str) -> Iterator[tuple[str, bool]]:
        """Yield each element, and whether it is reflected. They are counted first."""
        try:
            if self._size(name) > MAX_ELEMENTS:
                raise too_many(self._path)
        except RecursionError:
            raise InputError(
                f"{self._path}: the line {name} holds itself, or is too deep."
            ) from None
        return self._expanded(name, False)

    def _parsed(self, item: str) -> list[tuple[int, bool, str]] | None:
        text = item if item.startswith("(") else self._lines.get(item) or self._called(item)
        if text is None:
            return None
        members = []
        for member in split_list(text.strip()[1:-1]):
            before, count, after, rest = _ITEM.fullmatch(member).groups()  # type: ignore[union-attr]
            times = int((count or "1")[:12])
            backwards = (before + after).count("-") % 2 != (times < 0)
            members += [(abs(times), backwards, rest.strip().strip('"'))] * bool(times)
        return members

    def _called(self, item: str) -> str | None:
        name, bracket, given = item.partition("(")
        known = (line for line in self._lines if line.startswith(name.strip() + "("))
        if not bracket or (line := next(known, None)) is None:
            return None
        actual = dict(zip(split_list(line.partition("(")[2][:-1]), split_list(given[:-1])))
        actual = {formal.strip(): value.strip() for formal, value in actual.items()}
        text = re.sub(r"[\w.$]+", lambda word: actual.get(word[0], word[0]), self._lines[line])
        if len(text) > MAX_ELEMENTS:
            raise too_many(self._path)
        return text

    def _counted(self, item: str) -> int:
        members = self._members(item) or ()
        return max(1, sum(times * self._size(name) for times, _, name in members))

    def _expanded(self, item: str, backwards: bool) -> Iterator[tuple[str, bool]]:
        if (members := self._members(item)) is None:
            yield item, backwards
            return
        for times, reflected, name in members[:: -1 if backwards else 1]:
            for _ in range(times):
                yield from self._expanded(name, backwards != reflected)


def chosen_line(found: Found, known: list[str], given: str | None, used: str | None) -> str:
    """The one that was asked for, else the one that the file uses, else the last."""
    if not known:
        raise InputError(f"{found.path} defines no line or sequence. Give the file that does.")
    name = (given or used or known[-1]).strip('"')
    name = next((line for line in known if line.casefold() == name.casefold()), name)
    if name not in known:
        raise InputError(
            f"{found.path} has no line or sequence {name}.{nearest(name, known)} "
            f"Its last are {listing(known[::-1], 5)}."
        )
    if not (given or used) and len(known) > 1:
        found.note(
            f"The file uses no line, so its last, {name}, is taken; --sequence names another"
        )
    found.sequence = name
    return name
