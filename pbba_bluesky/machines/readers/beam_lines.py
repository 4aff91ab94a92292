"""Lines of elements and of other lines, with repetition and reflection."""

import re
from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import islice
from pathlib import Path

from pbba_bluesky.exceptions import InputError, listing, nearest

from ..lattice import MAX_ELEMENTS
from .expressions import split_list
from .found import Found, too_many

_ITEM = re.compile(r"(-?)\s*(?:(-?\d+)\s*\*\s*)?(-?)\s*(.*)", re.S)


def expand_line(path: Path, lines: Mapping[str, str], line: str) -> list[tuple[str, bool]]:
    """Return the name of each element in a line, and whether it is reflected.

    `lines` holds each line's members as text; any other name is taken for an element. A line with
    formal arguments stands under a name such as `half(q,d)`.
    """
    members_of = cache(partial(_members, lines))

    def expanded(item: str, backwards: bool) -> Iterator[tuple[str, bool]]:
        if (members := members_of(item)) is None:
            yield item, backwards
            return
        for times, reflected, name in members[:: -1 if backwards else 1]:
            for _ in range(times):
                yield from expanded(name, backwards != reflected)

    try:
        elements = list(islice(expanded(line, False), MAX_ELEMENTS + 1))
    except RecursionError:
        raise InputError(f"{path}: the line {line} holds itself, or is too deep.") from None
    if len(elements) > MAX_ELEMENTS:
        raise too_many(path)
    return elements


def _members(lines: Mapping[str, str], item: str) -> list[tuple[int, bool, str]] | None:
    """Return each member's count, whether it is reflected, and its text; None for an element."""
    text = item if item.startswith("(") else lines.get(item) or _with_arguments(lines, item)
    if text is None:
        return None
    members = []
    for member in split_list(text.strip()[1:-1]):
        before, count, after, rest = _ITEM.fullmatch(member).groups()  # type: ignore[union-attr]
        times = int((count or "1")[:12])
        backwards = (before + after).count("-") % 2 != (times < 0)
        members.append((abs(times), backwards, rest.strip().strip('"')))
    return members


def _with_arguments(lines: Mapping[str, str], item: str) -> str | None:
    """Return the members of a line such as `half(qf,d1)`, with those arguments filled in."""
    name, bracket, given = item.partition("(")
    known = (line for line in lines if line.startswith(name.strip() + "("))
    if not bracket or (line := next(known, None)) is None:
        return None
    actual = dict(zip(split_list(line.partition("(")[2][:-1]), split_list(given[:-1])))
    return re.sub(r"[\w.$]+", lambda word: actual.get(word[0], word[0]), lines[line])


def chosen_line(found: Found, known: list[str], given: str | None, used: str | None) -> str:
    """Return the line that was asked for, else the one that the file uses, else its last."""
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
