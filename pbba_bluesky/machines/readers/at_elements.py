"""The Accelerator Toolbox's elements, after the source of its pass methods."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from ..lattice import ORDERS, Element
from . import matrices
from .attributes import KICKS, MISALIGNMENTS, Attributes, harmless_in, note_unmodelled_fields
from .found import Found
from .mad_elements import add_mad_element
from .magnets import magnet, passive

_FIELD_PASSES = re.compile(
    r"(Exact)?((Str|Bnd|Thin|Quad)MPole|Multipole|SectorBend|QuadLinear|BendLinear)"
)
_PASSIVE_PASSES = re.compile(
    r"Identity|(Exact)?Drift|E?Aperture|Corrector|.*Cavity|QuantDiff|.*Monitor|BeamMoments"
)
# A pass method reads only its own attributes, so a drift's PolynomB does nothing.
_HARMLESS = {
    # Apertures, settings of the integration, the errors of BPMs, and what MATLAB tools add.
    "*": "_.* Length Energy NumIntSteps MaxOrder .*Apertures Limits FringeQuad(Entrance|Exit) K H "
    ".*Index Offset Reading Rotation Scale GCR Roll iscorH iscorV MagNum .*Limit Current Corrector "
    "Skew CalibrationA CalibrationB SetPoint[AB] Polynom[AB]Offset Support.*",
    "magnet": "(Entrance|Exit)Angle FullGap FringeInt[12] FringeBend(Entrance|Exit) gK",
    "passive": "Polynom[AB] FieldScaling Voltage Frequency HarmNumber (Time|Phase)Lag Periodicity "
    "Lw Bmax Nstep Nmeth N[HV]harm B[xy] Lmatp",
}


def add_at_element(found: Found, source: Any, voltage: float, energy: float) -> None:
    """Add a pyAT element. `voltage` is that of a cavity that is on, and `energy` is in eV."""
    import at

    name, length, method = source.FamName, float(source.Length), source.PassMethod
    is_corrector, own = isinstance(source, at.Corrector), Attributes(_numbers(source))
    if _FIELD_PASSES.match(method):
        fields = (np.ravel(getattr(source, key, 0))[1:] for key in ("PolynomA", "PolynomB"))
        if not is_corrector or any(map(np.any, fields)):
            _add_magnet(found, source, own)
            own.note_unread(found, name, harmless_in(_HARMLESS, "magnet"))
            return
    elif not _PASSIVE_PASSES.match(method):
        if hasattr(source, "Bmax"):
            found.in_tesla[len(found.elements)] = partial(_tracked, found.path, source)
        found.add(_tracked(found.path, source, energy / 1e9))
        return
    own.note_unread(found, name, harmless_in(_HARMLESS, "passive"))
    if voltage:
        lag = own["Frequency"] * own["TimeLag"] / 299792458.0 + own["PhaseLag"] / (2 * math.pi)
        add_mad_element(found, name, "rfcavity", {"l": length, "volt": voltage / 1e6, "lag": lag})
    elif is_corrector or isinstance(source, at.Monitor):
        found.add(Element(name, "corrector" if is_corrector else "bpm", length))
    else:
        found.add(passive(name, length))


def _numbers(source: Any) -> dict[str, Any]:
    """Return the attributes that a pass method could read, less the rotations that do nothing."""
    numbers = {k: v for k, v in vars(source).items() if np.asarray(v).dtype.kind in "fiu"}
    return {
        key: value
        for key, value in numbers.items()
        if not (key in ("R1", "R2") and np.allclose(value, np.eye(6), rtol=0, atol=1e-12))
    }


def _add_magnet(found: Found, source: Any, own: Attributes) -> None:
    name, length, method = source.FamName, float(source.Length), source.PassMethod
    used = 2 if "Linear" in method else own.get("MaxOrder", 3) + 1
    scaling = own.get("FieldScaling", 1.0)
    whole = [np.asarray(own.get(key, ()), float) * scaling for key in ("PolynomB", "PolynomA")]
    normal, skew = (np.pad(polynomial[:used], (0, 4)) for polynomial in whole)
    if "Linear" in method:
        normal[0], skew[:] = 0, 0
    bend = float(np.ravel(own["BendingAngle"])[0]) * ("StrMPole" not in method)
    note_unmodelled_fields(found, name, normal, skew)
    if bend and scaling != 1:
        found.note(KICKS, name)
    tilt = _tilt(found, name, own)
    if bend and not length:
        lens = matrices.tilted(matrices.thin_lens(0.0, 0.0, bend), tilt)
        found.add(matrices.as_element(f"{name}.bend", "dipole", 0.0, lens, angle=bend, tilt=tilt))
    values = {f"k{order}": float(normal[order] * math.factorial(order)) for order in (1, 2, 3)}
    values |= {"k1s": float(skew[1]), "tilt": tilt}
    if bend and length:
        values["angle"] = bend
        for number, end in (("1", "Entrance"), ("2", "Exit")):
            if own.get(f"FringeBend{end}", 1) or "Exact" not in method:
                values[f"e{number}"] = float(own[f"{end}Angle"])
            fringe = own["FullGap"] * own[f"FringeInt{number}"]
            values[f"fringe{number}"] = float(own["gK"] if "Exact" in method else fringe)
    declared = type(source).__name__.lower()
    found.add(magnet(name, declared if declared in ORDERS else "multipole", length, **values))


def _tilt(found: Found, name: str, own: Attributes) -> float:
    """Return the rotation about the beam's axis, and name any other that R1 and R2 hold."""
    entrance, leaving = (np.asarray(own.get(key, np.eye(6))) for key in ("R1", "R2"))
    tilt = math.atan2(entrance[0, 2], entrance[0, 0])
    plain = matrices.rotation(tilt)[:4, :4]
    if not np.allclose([entrance[:4, :4], leaving[:4, :4].T], plain, rtol=0, atol=1e-9):
        found.note(f"{MISALIGNMENTS} (R1 and R2, but for a tilt)", name)
    return tilt


def _tracked(path: Path, source: Any, energy_gev: float) -> Element:
    """Return an element of any other pass method, as the linear map that pyAT tracks."""
    import at

    name, length = source.FamName, float(source.Length)
    kind = "solenoid" if "Solenoid" in source.PassMethod else "matrix"
    kind = "wiggler" if hasattr(source, "Bmax") else kind
    try:
        if kind == "solenoid":
            matrix = matrices.solenoid(2 * float(source.K), length)
        else:
            source.Energy = energy_gev * 1e9
            matrix = at.find_elem_m66(source, energy=source.Energy)[:5, :5]
    except Exception as error:  # pyAT lacks many of MATLAB's pass methods
        raise InputError(
            f"{path}: {name} has the pass method {source.PassMethod}, which pyAT cannot "
            f"track ({error}). Replace it by a matrix or a drift."
        ) from None
    matrix[4] = np.eye(5)[4]
    if np.allclose(matrix, matrices.drift(length), rtol=0, atol=1e-9):
        return passive(name, length)
    angle = float(getattr(source, "BendingAngle", 0.0))
    return matrices.as_element(name, kind, length, matrix, angle=angle)
