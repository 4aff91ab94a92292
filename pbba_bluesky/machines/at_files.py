"""Lattices from the files that pyAT loads, reduced to plain elements."""

import contextlib
import io
import math
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from .lattice import MAX_ELEMENTS, ORDERS, Element, Lattice, numbered
from .text import decode, read_bytes

# Thin magnets get this length, so that every strength is per metre.
_THIN = 1e-8
_ALIASES = {".madx": ".seq", ".mad": ".seq", ".ele": ".lte"}
_NAMES_A_LINE = re.compile(r'^\s*"?([\w.$-]+)"?\s*:\s*(?:sequence|line)\b', re.I | re.M)


def read_at_lattice(
    path: Path, ring: bool, energy_gev: float | None, sequence: str | None = None
) -> tuple[Lattice, float]:
    """The whole lattice (all periods, slices joined, names unique) and its energy in GeV."""
    source = _load(path, energy_gev, sequence)
    periods = int(source.periodicity) if ring else 1
    if len(source) * periods > MAX_ELEMENTS:
        raise InputError(f"{path} has more than {MAX_ELEMENTS} elements, which is the limit.")
    cell = _join_slices([_convert(path, element) for element in source])
    return numbered(cell * periods), source.energy / 1e9


def _load(path: Path, energy_gev: float | None, sequence: str | None) -> Any:
    import at

    content = read_bytes(path)
    suffix = _ALIASES.get(path.suffix.lower(), path.suffix.lower())
    options: dict[str, Any] = {"energy": energy_gev * 1e9} if energy_gev else {}
    text = "" if suffix == ".mat" else decode(path, content)[0]
    if suffix in (".seq", ".lte"):
        lines = _NAMES_A_LINE.findall(text)
        sequence = sequence or (lines[-1] if lines else None)
    if sequence:
        options["use"] = sequence
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        plain = text.encode() if text else content
        loadable = path
        if plain != content or suffix != path.suffix:
            loadable = Path(folder, "lattice" + suffix)
            loadable.write_bytes(plain)
        try:
            return at.load_lattice(str(loadable), **options)
        except Exception as error:  # several formats are evaluated, and can raise anything
            raise InputError(
                f"{path}: pyAT cannot load this lattice ({type(error).__name__}: {error}). "
                "It reads .mat, .m, .json, .seq, .madx, .lte, .lat and .repr; for MAD-X and "
                "Elegant, set `sequence` to the line's name."
            ) from None


def _convert(path: Path, source: Any) -> Element:
    import at

    name, length = source.FamName, float(source.Length)
    if hasattr(source, "M66") and not np.allclose(source.M66[:4, :4], np.eye(4)):
        raise InputError(f"{path}: {name} is a bare matrix. Replace it by magnets and drifts.")
    if source.PassMethod in ("IdentityPass", "DriftPass") or not hasattr(source, "PolynomB"):
        plain = True
    else:
        plain = isinstance(source, at.Corrector)
    if plain:
        if getattr(source, "KS", 0) or getattr(source, "Bmax", 0):
            raise InputError(f"{path}: {name} is a solenoid or wiggler, which the model lacks.")
        return Element(name, _plain_kind(source), length)
    normal = np.zeros(4)
    used = min(4, len(source.PolynomB), getattr(source, "MaxOrder", 3) + 1)
    normal[:used] = source.PolynomB[:used]
    if not np.isfinite(normal).all():
        raise InputError(f"{path}: the strength of {name} is not a number. Correct it.")
    if length == 0:
        length, normal = _THIN, normal / _THIN
    k1, k2, k3 = (float(normal[order] * math.factorial(order)) for order in (1, 2, 3))
    rotation = getattr(source, "R1", np.eye(6))
    tilt = math.atan2(rotation[0, 2], rotation[0, 0])
    angle = float(getattr(source, "BendingAngle", 0.0))
    gap = float(getattr(source, "FullGap", 0.0))
    declared = type(source).__name__.lower()
    leading = next((kind for kind, order in ORDERS.items() if normal[order]), "multipole")
    return Element(
        name,
        "dipole" if angle else declared if declared in ORDERS else leading,
        length,
        k1,
        k2,
        k3,
        angle,
        float(getattr(source, "EntranceAngle", 0.0)),
        float(getattr(source, "ExitAngle", 0.0)),
        tilt,
        gap * float(getattr(source, "FringeInt1", 0.0)),
        gap * float(getattr(source, "FringeInt2", 0.0)),
    )


def _plain_kind(source: Any) -> str:
    import at

    if isinstance(source, at.Corrector):
        # AT's correctors have no plane; MAD-X and Elegant keep theirs as the type they came from.
        origin = str(getattr(source, "origin", "")).lower()
        plane = re.match(r"e?([hv])kick", origin)
        return plane[1] + "corrector" if plane else "corrector"
    if isinstance(source, at.Monitor):
        return "bpm"
    return "drift" if source.Length else "marker"


def _join_slices(elements: list[Element]) -> list[Element]:
    """Join equal magnets that touch; thin elements between them are then inside the whole."""
    result: list[Element] = []
    last_thick = -1
    for element in elements:
        if element.length == 0:
            result.append(element)
        elif last_thick >= 0 and _same_magnet(result[last_thick], element):
            whole, *between = result[last_thick:]
            result[last_thick:] = [
                replace(whole, length=whole.length + element.length),
                *(replace(thin, inside=True) for thin in between),
            ]
        else:
            last_thick = len(result)
            result.append(element)
    return result


def _same_magnet(first: Element, second: Element) -> bool:
    fields = ("kind", "k1", "k2", "k3", "tilt")
    return first.kind in ORDERS and all(getattr(first, f) == getattr(second, f) for f in fields)
