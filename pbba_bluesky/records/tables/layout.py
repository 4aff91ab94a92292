"""Tables for a terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import Any


def aligned(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2) -> str:
    """Numbers stand to the right, and text to the left."""

    def text(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "NO"
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:z.{digits}f}"
        return "" if value is None else "".join(filter(str.isprintable, str(value)))

    rows = list(rows)
    numeric = [any(type(row[i]) in (int, float) for row in rows) for i in range(len(header))]
    lines = [list(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric)
        ).rstrip()
        for line in lines
    )
