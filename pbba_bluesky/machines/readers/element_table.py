"""Our own table, with a row per element."""

from dataclasses import replace
from pathlib import Path

from pbba_bluesky.exceptions import InputError, nearest

from ..lattice import COLUMNS, FIELDS, KINDS, ORDERS, Element
from ..tables import Row, read_table
from . import matrices
from .formats import TABLE
from .found import Found

_UNADDRESSED = ("drift", "dipole", "marker", "matrix", "wiggler", "solenoid", "cavity")
_NEEDED = {"dipole": "angle", "drift": "length", **FIELDS}
_MORE = ("matrix", "ks_per_m", "energy_gain_gev")


def read_element_table(path: Path) -> Found:
    required = ["name", "kind", "length_m", "k1_per_m2"]
    table = read_table(path, required, [*COLUMNS.values(), *_MORE])
    found = Found(path, format=TABLE)
    first: dict[str, tuple[str, str]] = {}
    for row in table.rows:
        name, kind = row.text("name", required=True), row.text("kind", required=True).lower()
        if kind not in KINDS:
            raise row.error(
                f"kind {kind!r} is unknown.{nearest(kind, KINDS)} Kinds: {', '.join(KINDS)}."
            )
        where, earlier = first.setdefault(name, (row.where, kind))
        if where != row.where and not (kind in _UNADDRESSED and earlier == kind):
            raise row.error(f"{name} is a duplicate of {where}. Give each its own name.")
        needed = _NEEDED.get(kind)
        values = {
            field: row.number(column, None if field == needed else 0.0)
            for field, column in COLUMNS.items()
        }
        inside = bool(row.number("inside", 0.0))
        element = Element(name, kind, **values, family=row.text("family"), inside=inside)  # type: ignore[arg-type]
        element = replace(element, matrix=_matrix(row, element))
        strong = any(
            (element.k1, element.k1s, element.k2, element.k3, element.angle and not element.matrix)
        )
        if (
            element.length <= 0
            if strong or (kind in ORDERS and not inside)
            else (element.length < 0 and kind != "drift")
        ):
            raise row.error(f"{name} is {element.length:g} m long. Give it a positive length_m.")
        if kind == "cavity" and not element.matrix and (gain := row.number("energy_gain_gev", 0.0)):
            found.cavities[len(found.elements)] = matrices.Acceleration(gain, True, (True, True))
        found.add(element)
    if not found.elements:
        raise InputError(f"{path} has a header but no elements. Add a row per element.")
    return found


def _matrix(row: Row, element: Element) -> tuple[float, ...]:
    text = row.text("matrix", required=element.kind in ("matrix", "wiggler"))
    if element.kind == "solenoid" and not text:
        return tuple(matrices.solenoid(row.number("ks_per_m"), element.length).ravel().tolist())
    try:
        numbers = tuple(map(float, text.split()))
    except ValueError:
        numbers = (0.0,)
    if len(numbers) not in (0, 25):
        raise row.error(
            "matrix must be 25 numbers with spaces between: the rows for x, x′, y, y′, δ."
        )
    return numbers
