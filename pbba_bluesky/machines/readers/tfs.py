"""MAD-X's twiss tables."""

from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError, missing_extra

from .found import Found
from .isolation import damage_reported
from .mad_elements import add_mad_element
from .magnets import passive

_NEEDED = ("name", "keyword", "s", "l", "k1l")
_USEFUL = ("angle", "k2l", "e1", "e2", "tilt", "hgap", "fint", "k1sl", "lrad", "ksi")
_EXPORT = (
    "Write it with: select, flag=twiss, clear; "
    f"select, flag=twiss, column={', '.join(_NEEDED + _USEFUL)}; "
    "twiss, file=ring.tfs;"
)
# The columns that describe an element; the others describe the beam.
_ATTRIBUTES = (
    *("l", "tilt", "hgap", "fint", "fintx", "lrad", "ksi", "e1", "e2", "h1", "h2"),
    *("hkick", "vkick", "volt", "lag", "ktap"),
)
_GAP = 2e-5  # positions are rounded


def read_tfs(path: Path, text: str) -> Found:
    headers, rows = _table(path, text)
    columns = rows[0].keys() if rows else ()
    if missing := [name.upper() for name in _NEEDED if name not in columns]:
        raise InputError(f"{path} lacks {', '.join(missing)}. {_EXPORT}")
    found = Found(path, length=headers.get("length"))
    if headers.get("q1") and headers.get("q2"):
        found.tunes = headers["q1"], headers["q2"]
        found.tunes_program = "the table's header"
    if headers.get("energy") != 1:  # MAD-X's default, which tells nothing
        found.energy_gev = headers.get("energy")
    if absent := [name.upper() for name in _USEFUL if name not in columns]:
        found.note(f"The table has no {', '.join(absent)}, which count as 0")
    # S is at each element's end, or at its middle after TWISS, CENTRE.
    share = min((1.0, 0.5), key=lambda share: _overlap(rows, share))
    end = 0.0
    for row in rows:
        start = row["s"] - share * row["l"]
        if abs(start - end) > _GAP:
            found.add(passive("drift", start - end))
            end = start
        end += row["l"]
        keyword = str(row["keyword"]).lower()
        if keyword == "matrix":
            raise InputError(
                f"{path}: a table does not hold the matrix {row['name']}. Give the MAD-X file."
            )
        if keyword == "solenoid" and "ksi" not in row:
            found.note("Without KSI, a solenoid counts as a drift", row["name"])
        add_mad_element(found, row["name"], *_in_mad_terms(keyword, row))
    if (found.length or 0) - end > _GAP:
        found.add(passive("drift", headers["length"] - end))
    return found


def _table(path: Path, text: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        import tfs
    except ImportError:
        raise missing_extra(f"{path} is a TFS table, which") from None
    (copy := Path("table.tfs")).write_text(text, "utf-8")  # in the reader's scratch folder
    with damage_reported(path, _EXPORT):
        frame = tfs.read(copy)
    headers = {key.lower(): value for key, value in frame.headers.items()}
    return headers, frame.rename(columns=str.lower).to_dict("records")


def _overlap(rows: list[dict[str, Any]], share: float) -> float:
    """Return the length by which elements overlap, if S lies at this share of their lengths."""
    starts = [row["s"] - share * row["l"] for row in rows]
    ends = [0.0, *(start + row["l"] for start, row in zip(starts, rows))]
    return round(sum(max(end - start, 0.0) for start, end in zip(starts, ends)), 2)


def _in_mad_terms(keyword: str, row: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Convert a row, in which strengths are integrated and E1 and E2 include an RBEND's wedges."""
    keyword = "sbend" if keyword == "rbend" and "e1" in row else keyword
    values = {key: row[key] for key in _ATTRIBUTES if row.get(key)}
    if "bend" in keyword and "fintx" in row:
        values["fintx"] = row["fintx"]
    else:
        values.pop("fintx", None)
    if angle := row.get("angle") or row.get("k0l", 0.0):
        values["angle"] = angle
    values["knl"] = [0.0, *(row.get(f"k{n}l", 0.0) for n in range(1, 21))]
    values["ksl"] = [row.get(f"k{n}sl", 0.0) for n in range(21)]
    if keyword == "dipedge":
        values["h"] = values.pop("h1", 0.0)
    return keyword, values
