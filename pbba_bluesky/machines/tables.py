"""The one reader and writer of tables: CSV in its many dialects, and .xlsx."""

import contextlib
import csv
import io
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError, nearest

from .text import MAX_FILE_BYTES, check_encoding, decode, read_bytes

MAX_ROWS = 200_000
_HEADER_WITHIN = 50
_MISSPELT = 0.8  # the likeness from which an unknown column is taken for a slip
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# With two kinds of mark, two of one kind, or spaces, there is only one way to read a number.
_THOUSANDS = re.compile(
    r"(?![+-]?\d+[.,]\d+$)(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[.,'’ \u00a0\u2009\u202f])\d{3}"
    r"(?:(?P=mark)\d{3})*)(?:(?!(?P=mark))(?P<decimal>[.,])(?P<fraction>\d*))?",
    re.ASCII,
)
_UNIT = (
    r"(?:[nµμumck]?(?:m|rad|A|s)|GeV|deg|microns?|metres?|meters?|1)(?:\^?-?\d|\*\*-?\d|⁻?[¹²³⁴])?"
)
_UNITS = re.compile(
    rf"[\[(]?\s*(?P<unit>{_UNIT}(?:\s*[/·*]\s*{_UNIT})*|-+|–|units?:?|)\s*[\])]?", re.I
)
_SPELLINGS = {"µm": "um", "μm": "um", "micron": "um", "microns": "um", "meter": "m", "metre": "m"}
_PLANES = {"x": "x", "h": "x", "horizontal": "x", "y": "y", "v": "y", "vertical": "y"}
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")

Cell = str | float
Lines = list[tuple[int, list[Cell]]]


@dataclass(frozen=True)
class Row:
    """One row, whose accessors name file and line when a value is wrong."""

    where: str
    cells: dict[str, Cell]
    decimal_marks: frozenset[str]
    thousands_marks: frozenset[str]  # that other cells show to be such

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def text(self, column: str, required: bool = False) -> str:
        cell = self.cells.get(column_key(column), "")
        value = cell if isinstance(cell, str) else f"{cell:.15g}"
        if required and not value:
            raise self.error(f"{column} is empty. Fill it in.")
        check_encoding(self.where, value)
        return value[1:] if value[:1] == "'" and value[1:].startswith(_FORMULA_START) else value

    def plane(self, column: str) -> str:
        """Return x or y, for which H and V stand too."""
        text = self.text(column, required=True)
        if text.lower() not in _PLANES:
            raise self.error(f"{column} is {text!r}. Use x or y, or H or V.")
        return _PLANES[text.lower()]

    def number(self, column: str, default: float | None = None) -> float:
        """A finite number; `default` stands in for an empty cell, if given."""
        cell = self.cells.get(column_key(column), "")
        if not isinstance(cell, str):
            return cell
        if not cell and default is not None:
            return default
        value = self.text(column, required=True).replace("\u2212", "-")
        if grouped := _THOUSANDS.fullmatch(value):
            whole = re.sub(r"[^\d+-]", "", grouped["whole"])
            return float(f"{whole}.{grouped['fraction'] or 0}")
        if not _NUMBER.fullmatch(value) or not math.isfinite(float(value.replace(",", "."))):
            raise self.error(f"{column} is {cell!r}. Give a plain finite number, such as 1.5.")
        mark = "," if "," in value else "."
        certain = self.decimal_marks == {mark} or (mark == "." and not self.decimal_marks)
        if (
            _GROUPED.fullmatch(value)
            and self.thousands_marks == {mark}
            and mark not in self.decimal_marks
        ):
            return float(value.replace(mark, ""))
        if _GROUPED.fullmatch(value) and not certain:
            raise self.error(
                f"{column} is {cell!r}, where {mark!r} may mark decimals or thousands. "
                "Use decimal points throughout, and no thousands separators."
            )
        return float(value.replace(",", "."))


@dataclass(frozen=True)
class Table:
    columns: frozenset[str]
    rows: list[Row]
    units: dict[str, str]  # by column, from a row under the header
    header: tuple[str, ...] = ()  # the columns' names, as they are written

    def has(self, column: str) -> bool:
        return column_key(column) in self.columns

    def numbers(self, column: str) -> Array:
        """Return a whole column as `Row.number` reads it, with NaN for the empty cells."""
        key = column_key(column)
        if self.rows and self.rows[0].decimal_marks == {"."}:  # which `float` reads much faster
            cells = [row.cells.get(key, "") for row in self.rows]
            with contextlib.suppress(ValueError):
                values = np.array([math.nan if cell == "" else float(cell) for cell in cells])
                if np.isfinite(values).sum() + cells.count("") == len(cells):
                    return values
        return np.array([row.number(column, math.nan) for row in self.rows])


@lru_cache(maxsize=20_000)
def column_key(name: str) -> str:
    """Return a column's name without the case, spacing and names of planes that people vary."""
    key = re.sub(r"\s+", "_", name.strip().casefold().removeprefix("'"))
    return re.sub(r"(?<=:)[hv]$", lambda letter: _PLANES[letter[0]], key)  # as in BPM_1:H


def read_table(path: str | Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The rows below the first line that names all the `required` columns.

    Other columns are passed over, unless one looks like an `optional` column that is absent.
    """
    wanted = {column_key(name) for name in required}
    seen: list[set[str]] = []

    def is_header(cells: list[str]) -> bool:
        seen.append(set(_keys(cells)))
        return wanted <= seen[-1]

    if table := find_table(Path(path), is_header, [*optional, *wanted]):
        return table
    closest = max([set(), *seen], key=lambda keys: len(wanted & keys))
    missing = [name for name in required if column_key(name) not in closest]
    hint = nearest(missing[0], closest - wanted, _MISSPELT).replace(
        "Did you mean", "Is it misspelt as"
    )
    raise InputError(
        f"{path}: the header lacks {', '.join(missing)}.{hint} "
        f"It must name the columns {', '.join(required)}."
    )


def find_table(
    path: Path, is_header: Callable[[list[str]], bool], optional: Sequence[str] = ()
) -> Table | None:
    """Return the rows below the first line that `is_header` accepts, or None if there is none.

    This is `read_table` for a table whose columns have no fixed names.
    """
    for lines in _candidates(path):
        head = list(islice(lines, _HEADER_WITHIN))
        for position, (line, cells) in enumerate(head):
            if is_header([str(cell) for cell in cells]):
                _refuse_misspelt(f"{path}, line {line}", set(_keys(cells)), optional)
                return _table(path, [*head[position:], *lines])
    return None


def _candidates(path: Path) -> Iterator[Iterator[tuple[int, list[Cell]]]]:
    """Return the lines for each sheet or delimiter."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _sheets(path, content)
    text = decode(path, content)
    if text.count("\n") > MAX_ROWS:
        raise _too_long(path)
    return (_split(path, text, delimiter) for delimiter in ",;\t|")


def _refuse_misspelt(where: str, keys: set[str], optional: Sequence[str]) -> None:
    """Raise an `InputError` if an unknown column resembles an optional one that is absent."""
    for key in sorted(keys - set(optional)):
        if hint := nearest(key, set(optional) - keys, _MISSPELT):
            raise InputError(f"{where}: column {key} is unknown.{hint}")


def output_folder(path: str | Path) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be made: {error.strerror}. Choose another.") from None
    return Path(path)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV in which NaN is an empty cell and no text is a spreadsheet formula."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.startswith(_FORMULA_START):
            return value if _NUMBER.fullmatch(value) else "'" + value
        return "" if isinstance(value, float) and math.isnan(value) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([cell(value) for value in row] for row in [header, *rows])


def _keys(header: Sequence[Cell]) -> list[str]:
    """Columns such as h_um and v_err_um are those of x and y."""
    keys = (column_key(str(cell)) for cell in header)
    return [re.sub(r"^[hv](?=_(\w+_)?[um]m$)", lambda letter: _PLANES[letter[0]], k) for k in keys]


def _without_nan(cell: Cell) -> Cell:
    """MATLAB, NumPy and pandas write NaN where a spreadsheet leaves a cell empty."""
    return "" if str(cell).lower() in ("nan", "-nan") else cell


def _table(path: Path, lines: Lines) -> Table:
    (header_line, names), *body = lines
    keys = _keys(names)
    if len(set(filter(None, keys))) < len(list(filter(None, keys))):
        twice = next(key for key in keys if key and keys.count(key) > 1)
        raise InputError(f"{path}, line {header_line}: column {twice} stands twice. Remove one.")
    texts = {cell for _, cells in body for cell in cells if isinstance(cell, str)}
    marks = frozenset(
        mark
        for mark in ".,"
        if any(mark in t and _NUMBER.fullmatch(t) and not _GROUPED.fullmatch(t) for t in texts)
    )
    grouped = [match for match in map(_THOUSANDS.fullmatch, texts) if match]
    marks |= {match["decimal"] for match in grouped if match["decimal"]}
    thousands = frozenset(match["mark"] for match in grouped)
    units = _units(f"{path}, line {body[0][0]}", keys, body[0][1]) if body else None
    rows = []
    for line, cells in body[units is not None :]:
        if cells == names:
            continue
        if any(cell != "" for cell in cells[len(keys) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values stand under {len(keys)} columns. "
                "Put a value that holds the separator in quotes, or use decimal points."
            )
        filled = [*map(_without_nan, cells), *[""] * (len(keys) - len(cells))]
        rows.append(Row(f"{path}, line {line}", dict(zip(keys, filled)), marks, thousands))
    return Table(frozenset(keys), rows, units or {}, tuple(map(str, names)))


def _units(where: str, keys: list[str], cells: list[Cell]) -> dict[str, str] | None:
    """None, unless the row holds units alone. They must be those in the columns' names."""
    matches = [_UNITS.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    if not all(matches) or any(re.fullmatch(r"1\d", str(cell)) for cell in cells):  # 12 is not 1²
        return None
    given = {key: match["unit"].lower() for key, match in zip(keys, matches) if match}
    units = {
        key: _SPELLINGS.get(unit, unit)
        for key, unit in given.items()
        if re.fullmatch(r"(?!1$|unit)\w.*", unit)
    }
    for key, unit in units.items():
        named = re.search(r"(?<!_per)_(um|mm|m|rad|s|gev)$", key)
        if named and named[1] != unit:
            raise InputError(
                f"{where}: {key} is said to be in {unit}. Convert it, or rename the column."
            )
    return units if units or not any(unit[:1] == "1" for unit in given.values()) else None


def _kept(numbered: Iterable[tuple[int, Sequence[object]]]) -> Iterator[tuple[int, list[Cell]]]:
    """Trimmed cells, without empty lines and comment lines."""
    for line, raw in numbered:
        cells = [_cell(value) for value in raw]
        if any(cell != "" for cell in cells) and not str(cells[0]).startswith("# "):
            yield line, cells


def _cell(value: object) -> Cell:
    if type(value) in (int, float):
        return float(str(value))
    text = "" if value is None else str(value)
    return text.strip() if text.isascii() else _tidy(text)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).strip()


def _split(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from _kept((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None


def _sheets(path: Path, content: bytes) -> Iterator[Iterator[tuple[int, list[Cell]]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path} unpacks to more than {MAX_FILE_BYTES / 1e6:g} MB.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare a wrong extent
            rows = list(islice(sheet.iter_rows(values_only=True), MAX_ROWS + 1))
            if len(rows) > MAX_ROWS:
                raise _too_long(path)
            yield _kept(enumerate(rows, 1))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' own errors through
        raise InputError(f"{path} is no readable .xlsx file ({error}). Save it again.") from None


def _too_long(path: Path) -> InputError:
    return InputError(f"{path} has more than {MAX_ROWS} rows, which is the limit.")
