"""One HTML file that needs no other, and no network."""

import base64
import hashlib
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2

from .charts import Picture

_PACKAGE = Path(__file__).parents[2]
_TEMPLATES = jinja2.Environment(loader=jinja2.FileSystemLoader(_PACKAGE), autoescape=True)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def page(
    title: str,
    verdict: Sequence[str],
    good: bool,
    pictures: Sequence[Picture],
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    marked: Iterable[bool],
    **more: Any,
) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:z.1f}"
        return str(value)

    rows = list(rows)
    numeric = [not isinstance(cell, str) for cell in rows[0]] if rows else []
    return render(
        "records/report/page.html",
        title=title,
        verdict=verdict,
        good=good,
        pictures=pictures,
        columns=list(zip(map(_heading, header), numeric)),
        rows=[(list(map(text, row)), mark) for row, mark in zip(rows, marked)],
        **script_of(
            *(f"records/report/{name}.js" for name in ("pointing", "sorting", "filtering"))
        ),
        **more,
    )


def render(template: str, **values: Any) -> str:
    """Fill in a template, given by its path in the package. Texts are escaped."""
    return _TEMPLATES.get_template(template).render(**values)


def script_of(*paths: str) -> dict[str, str]:
    """Return a page's `script`, made of these files, and the `script_hash` that allows it."""
    script = "\n".join(_PACKAGE.joinpath(path).read_text("utf-8") for path in paths)
    digest = hashlib.sha256(script.encode()).digest()
    return {"script": script, "script_hash": base64.b64encode(digest).decode()}


def data_url(path: str) -> str:
    """Return an SVG file of the package as an address that holds it."""
    content = base64.b64encode(_PACKAGE.joinpath(path).read_bytes()).decode()
    return f"data:image/svg+xml;base64,{content}"


def _heading(column: str) -> str:
    for old, new in (
        ("_urad", " (µrad)"),
        ("_um", " (µm)"),
        ("_err", " error"),
        ("_diff", " difference"),
        ("_sigmas", " in error bars"),
        ("_", " "),
    ):
        column = column.replace(old, new)
    return "BPM" if column == "bpm" else column
