"""Elements in MAD's terms, which the readers of all text formats translate theirs into."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..lattice import Element
from . import matrices
from .attributes import KICKS, Attributes, harmless_in, note_unmodelled_fields
from .found import Found
from .magnets import magnet, passive
from .matrices import Acceleration, as_element

Values = Mapping[str, Any]

_ROLES = {
    "monitor": "bpm",
    "hmonitor": "hmonitor",
    "vmonitor": "vmonitor",
    "kicker": "corrector",
    "hkicker": "hcorrector",
    "vkicker": "vcorrector",
}
# These act on the linear optics by their length alone, unless they have other attributes.
_PASSIVE = (
    *("drift", "marker", "instrument", "placeholder", "collimator", "ecollimator", "rcollimator"),
    *("tkicker", "profile", "imonitor", "blmonitor", "slmonitor", "crabcavity", "elseparator"),
    *("xrotation", "yrotation", "translation", "hacdipole", "vacdipole", "wire"),
)
_CAVITY = (
    "freq harmon betrf pg shunt tfill nbin binmax [lt]file lagtap n_bessel no_cavity_totalpath"
)
# From MAD-X 5.09's and MAD 8.51's dictionaries of commands.
HARMLESS = {
    # Labels, positions, apertures, supplies' data, and settings for slicing and for PTC.
    "*": "type comments at from slot_id assembly_id mech_sep v_pos magnet aper.* [xy]size "
    "calib polarity [kg]min [kg]max lrad slice.* thick model method exact nst fringe frngmax "
    "f[12] kill_(ent|exi)_fringe rbend_length time_var bv fcsr c[hv]flag",
    "drift marker instrument placeholder tkicker": "tilt",
    "collimator ecollimator rcollimator elseparator": "tilt",
    "rfcavity twcavity": _CAVITY + " tilt",
    "lcavity": _CAVITY + " e0",
    "crabcavity": _CAVITY + " lagf? tilt r(v|ph)\\d",
    "dipedge": "entrance",
    "matrix": "rm[1-6]5 rm56 rm66 rm5[1-4]",  # the time of flight
}


def add_mad_element(found: Found, name: str, keyword: str, given: Values) -> None:
    """Add an element with attributes by lower-case name. An RBEND's `l` is its arc length."""
    values = Attributes(given)
    length = float(values["l"])
    if keyword not in KEYWORDS:
        found.note(f"{keyword.upper()} is not modelled, and counts as a drift", name)
        found.add(passive(name, length))
        return
    if acceleration := values["acceleration"]:
        found.cavities[len(found.elements)] = acceleration
    if at_energy := values["at_energy"]:
        found.in_tesla[len(found.elements)] = partial(_at_energy, name, keyword, at_energy)
    if keyword in _MODELLED:
        _MODELLED[keyword](found, name, keyword, values)
    elif keyword in _ROLES:
        if values["tilt"]:
            found.note("Tilts of correctors and BPMs are left to the fit", name)
        found.add(Element(name, _ROLES[keyword], length))
    else:
        found.add(passive(name, length))
    values.note_unread(found, name, harmless_in(HARMLESS, keyword))


def _at_energy(
    name: str, keyword: str, values_at: Callable[[float], Values], energy_gev: float
) -> Element:
    alone = Found(Path())
    add_mad_element(alone, name, keyword, values_at(energy_gev))
    return alone.elements[0]


def _add_magnet(found: Found, name: str, keyword: str, values: Attributes) -> None:
    """Add a magnet with its strengths per metre, plus the integrated ones of `knl` and `ksl`."""
    length, tilt = float(values["l"]), float(values["tilt"])
    normal, skew = ([*values.get(key, ()), 0.0, 0.0, 0.0, 0.0] for key in ("knl", "ksl"))
    is_bend = keyword in ("sbend", "rbend")
    angle = float(values["angle"]) if is_bend or keyword == "multipole" else 0.0
    faces = _faces(keyword, values) if is_bend else {}
    if keyword == "multipole" and "angle" not in values.given:
        angle, normal[0] = normal[0], 0.0
    elif keyword == "multipole":
        normal[0] -= angle * bool(normal[0])
    note_unmodelled_fields(found, name, normal, skew)
    if is_bend and (k0 := values["k0"]) and length and abs(k0 * length - angle) > 1e-7:
        found.note("A dipole's field is taken to fit its angle, whatever its K0", name)
    integrated = {"k1": normal[1], "k1s": skew[1], "k2": normal[2], "k3": normal[3]}
    taper = 1 + values["ktap"]
    strengths = {
        key: float(values[key] + more / length if length else more) * taper
        for key, more in integrated.items()
    }
    if angle and taper != 1:
        found.note(f"{KICKS} (a dipole's KTAP)", name)
    if not length and np.any([values[key] for key in integrated]):
        found.note("A strength per metre has no effect in a magnet without length", name)
    if keyword == "quadrupole" and values.given.keys() & {"k1", "k1s", "knl"} == {"k1s"}:
        keyword = "skew_quadrupole"
    if angle and not length:
        weak = angle**2 / values["lrad"] if values["lrad"] else 0.0
        lens = matrices.tilted(matrices.thin_lens(weak, 0.0, angle), tilt)
        found.add(as_element(name, "dipole", 0.0, lens, angle=angle, tilt=tilt))
        if any(strengths.values()):
            found.add(magnet(f"{name}.field", "dipole", 0.0, tilt=tilt, **strengths))
    elif (is_bend or length < 0) and not (angle or any(strengths.values())):
        found.add(passive(name, length))
    else:
        kind = "dipole" if is_bend else keyword
        found.add(magnet(name, kind, length, angle=angle, tilt=tilt, **strengths, **faces))


def _faces(keyword: str, values: Attributes) -> dict[str, float]:
    """Return a bend's face angles and fringes, which are 0 at an end whose fringe is killed."""
    wedge = values["angle"] / 2 if keyword == "rbend" else 0.0
    leaving = values["fintx"] if values.get("fintx", -1.0) >= 0 else values["fint"]
    faces: dict[str, float] = {}
    for end, word, integral in (("1", "ent", values["fint"]), ("2", "exi", leaving)):
        face, fringe = values[f"e{end}"] + wedge, 2 * values["hgap"] * integral
        if not values[f"kill_{word}_fringe"]:
            faces |= {f"e{end}": float(face), f"fringe{end}": float(fringe)}
    return faces


def _add_linear_map(found: Found, name: str, keyword: str, values: Attributes) -> None:
    length, kind = float(values["l"]), keyword if keyword in ("solenoid", "wiggler") else "matrix"
    if keyword == "solenoid":
        matrix = matrices.solenoid(values["ks"], length, values["ksi"])
    elif keyword == "wiggler":
        matrix = matrices.wiggler(values["curvature"], length)
    elif keyword == "srotation":
        matrix = matrices.rotation(values["angle"])
    elif keyword == "dipedge":
        h, edge, fringe = values["h"], values["e1"], 2 * values["hgap"] * values["fint"]
        softening = h * fringe * (1 + math.sin(edge) ** 2) / math.cos(edge)
        matrix = matrices.thin_lens(-h * math.tan(edge), h * math.tan(edge - softening))
    else:
        matrix = np.eye(5)
        matrix[:4] = [[values.get(f"rm{i}{j}", i == j) for j in "12346"] for i in "1234"]
    matrix = matrices.tilted(matrix, values["tilt"])
    idle = np.allclose(matrix, matrices.drift(length), rtol=0, atol=1e-12)
    found.add(passive(name, length) if idle else as_element(name, kind, length, matrix))


def _add_cavity(found: Found, name: str, keyword: str, values: Attributes) -> None:
    """Add a cavity, whose voltage is in MV and whose phase is in turns."""
    if keyword == "lcavity":
        gain = values["deltae"] * math.cos(2 * math.pi * values["phi0"])
        acceleration = Acceleration(gain / 1e3, True, (True, True))
    else:
        gain = values["volt"] * math.sin(2 * math.pi * values["lag"])
        acceleration = Acceleration(gain / 1e3, False)
    if abs(acceleration.gain_gev) > 1e-9:
        found.cavities[len(found.elements)] = acceleration
    found.add(passive(name, float(values["l"])))


_MODELLED: dict[str, Callable[[Found, str, str, Attributes], None]] = {
    **dict.fromkeys(
        ("sbend", "rbend", "quadrupole", "sextupole", "octupole", "multipole"), _add_magnet
    ),
    **dict.fromkeys(("solenoid", "wiggler", "srotation", "dipedge", "matrix"), _add_linear_map),
    **dict.fromkeys(("rfcavity", "twcavity", "lcavity"), _add_cavity),
}
KEYWORDS = (*_MODELLED, *_ROLES, *_PASSIVE)


def reflected(values: Values) -> Values:
    """Return a dipole's attributes for a beam that comes from the other side."""
    ends = {"e1": values.get("e2", 0.0), "e2": values.get("e1", 0.0)}
    ends |= {
        "kill_ent_fringe": values.get("kill_exi_fringe", 0),
        "kill_exi_fringe": values.get("kill_ent_fringe", 0),
    }
    if values.get("fintx", -1.0) >= 0:
        ends |= {"fint": values["fintx"], "fintx": values.get("fint", 0.0)}
    return {**values, **ends}


def arc_length(straight: float, angle: float) -> float:
    return float(straight / np.sinc(angle / (2 * math.pi)))
