"""Elements in MAD's terms, which the readers of all text formats translate theirs into."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..lattice import Element
from . import matrices
from .attributes import KICKS, Attributes, note_unmodelled_fields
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
_BEND = "angle tilt k[0-3] k1s kn?l ksl ktap e[12] hgap fintx? kill_(ent|exi)_fringe"
_CAVITY = (
    "freq harmon betrf pg shunt tfill nbin binmax [lt]file lagtap n_bessel no_cavity_totalpath"
)
# From MAD-X 5.09's and MAD 8.51's dictionaries of commands.
MAD = Attributes(
    used={
        "*": "l",
        "sbend rbend": _BEND,
        "quadrupole sextupole octupole": "tilt k[1-3] k1s knl ksl ktap",
        "multipole": "tilt angle lrad knl ksl ktap",
        "solenoid": "ks ksi tilt",
        "wiggler": "curvature tilt",
        "srotation": "angle",
        "dipedge": "h e1 hgap fint tilt",
        "matrix": "rm[1-4][1-46] tilt",
        "rfcavity twcavity": "volt lag",
        "lcavity": "deltae phi0",
        " ".join(_ROLES): "tilt",
    },
    harmless={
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
    },
)


def add_mad_element(found: Found, name: str, keyword: str, given: Values) -> None:
    """Add an element with attributes by lower-case name. An RBEND's `l` is its arc length."""
    if keyword not in KEYWORDS:
        found.note(f"{keyword.upper()} is not modelled, and counts as a drift", name)
        found.add(passive(name, float(given.get("l", 0.0))))
        return
    values = dict(given)
    if acceleration := values.pop("acceleration", None):
        found.cavities[len(found.elements)] = acceleration
    if at_energy := values.pop("at_energy", None):
        found.in_tesla[len(found.elements)] = partial(_at_energy, name, keyword, at_energy)
    values = MAD.sift(found, name, keyword, values)
    if keyword in _MODELLED:
        _MODELLED[keyword](found, name, keyword, values)
    elif keyword in _ROLES:
        if values.get("tilt"):
            found.note("Tilts of correctors and BPMs are left to the fit", name)
        found.add(Element(name, _ROLES[keyword], float(values.get("l", 0.0))))
    else:
        found.add(passive(name, float(values.get("l", 0.0))))


def _at_energy(
    name: str, keyword: str, values_at: Callable[[float], Values], energy_gev: float
) -> Element:
    alone = Found(Path())
    add_mad_element(alone, name, keyword, values_at(energy_gev))
    return alone.elements[0]


def _add_magnet(found: Found, name: str, keyword: str, values: Values) -> None:
    """Add a magnet with its strengths per metre, plus the integrated ones of `knl` and `ksl`."""
    length, tilt = float(values.get("l", 0.0)), float(values.get("tilt", 0.0))
    normal, skew = ([*values.get(key, ()), 0.0, 0.0, 0.0, 0.0] for key in ("knl", "ksl"))
    angle = float(values.get("angle", 0.0))
    if keyword == "multipole" and "angle" not in values:
        angle, normal[0] = normal[0], 0.0
    elif keyword == "multipole":
        normal[0] -= angle * bool(normal[0])
    note_unmodelled_fields(found, name, normal, skew)
    if (k0 := values.get("k0")) and length and abs(k0 * length - angle) > 1e-7:
        found.note("A dipole's field is taken to fit its angle, whatever its K0", name)
    integrated = {"k1": normal[1], "k1s": skew[1], "k2": normal[2], "k3": normal[3]}
    taper = 1 + values.get("ktap", 0.0)
    strengths = {
        key: float(values.get(key, 0.0) + more / length if length else more) * taper
        for key, more in integrated.items()
    }
    if angle and taper != 1:
        found.note(f"{KICKS} (a dipole's KTAP)", name)
    if not length and any(values.get(key) for key in integrated):
        found.note("A strength per metre has no effect in a magnet without length", name)
    if keyword == "quadrupole" and "k1s" in values and not values.keys() & {"k1", "knl"}:
        keyword = "skew_quadrupole"
    if angle and not length:
        weak = angle**2 / values["lrad"] if values.get("lrad") else 0.0
        lens = matrices.tilted(matrices.thin_lens(weak, 0.0, angle), tilt)
        found.add(as_element(name, "dipole", 0.0, lens, angle=angle, tilt=tilt))
        if any(strengths.values()):
            found.add(magnet(f"{name}.field", "dipole", 0.0, tilt=tilt, **strengths))
    elif keyword in ("sbend", "rbend"):
        plain = not (angle or any(strengths.values()))
        bend = magnet(
            name, "dipole", length, angle=angle, tilt=tilt, **strengths, **_faces(keyword, values)
        )
        found.add(passive(name, length) if plain else bend)
    elif length < 0 and not any(strengths.values()):
        found.add(passive(name, length))
    else:
        found.add(magnet(name, keyword, length, angle=angle, tilt=tilt, **strengths))


def _faces(keyword: str, values: Values) -> dict[str, float]:
    half = values.get("angle", 0.0) / 2 * (keyword == "rbend")
    entrance, leaving = values.get("fint", 0.0), values.get("fintx", -1.0)
    faces = {}
    for end, word, integral in (
        ("1", "ent", entrance),
        ("2", "exi", entrance if leaving < 0 else leaving),
    ):
        if not values.get(f"kill_{word}_fringe"):
            faces[f"e{end}"] = float(values.get(f"e{end}", 0.0) + half)
            faces[f"fringe{end}"] = float(2 * values.get("hgap", 0.0) * integral)
    return faces


def _add_linear_map(found: Found, name: str, keyword: str, values: Values) -> None:
    def number(key: str) -> float:
        return float(values.get(key, 0.0))

    length, kind = number("l"), keyword if keyword in ("solenoid", "wiggler") else "matrix"
    if keyword == "solenoid" and length:
        matrix = matrices.solenoid(number("ks") or number("ksi") / length, length)
    elif keyword == "solenoid":
        focusing = number("ks") * number("ksi") / 4
        matrix = matrices.rotation(number("ksi") / 2) @ matrices.thin_lens(focusing, focusing)
    elif keyword == "wiggler":
        matrix = matrices.wiggler(number("curvature"), length)
    elif keyword == "srotation":
        matrix = matrices.rotation(number("angle"))
    elif keyword == "dipedge":
        h, edge = number("h"), number("e1")
        softening = (
            2 * h * number("hgap") * number("fint") * (1 + math.sin(edge) ** 2) / math.cos(edge)
        )
        matrix = matrices.thin_lens(-h * math.tan(edge), h * math.tan(edge - softening))
    else:
        axes = (1, 2, 3, 4, 6)
        matrix = np.array([[values.get(f"rm{i}{j}", i == j) for j in axes] for i in axes], float)
        matrix[4, :4] = 0
    matrix = matrices.tilted(matrix, number("tilt"))
    idle = np.allclose(matrix, matrices.drift(length), rtol=0, atol=1e-12)
    found.add(passive(name, length) if idle else as_element(name, kind, length, matrix))


def _add_cavity(found: Found, name: str, keyword: str, values: Values) -> None:
    """Add a cavity, whose voltage is in MV and whose phase is in turns."""
    if keyword == "lcavity":
        gain = values.get("deltae", 0.0) * math.cos(2 * math.pi * values.get("phi0", 0.0))
        acceleration = Acceleration(gain / 1e3, True, (True, True))
    else:
        gain = values.get("volt", 0.0) * math.sin(2 * math.pi * values.get("lag", 0.0))
        acceleration = Acceleration(gain / 1e3, False)
    if abs(acceleration.gain_gev) > 1e-9:
        found.cavities[len(found.elements)] = acceleration
    found.add(passive(name, float(values.get("l", 0.0))))


_MODELLED: dict[str, Callable[[Found, str, str, Values], None]] = {
    **dict.fromkeys(
        ("sbend", "rbend", "quadrupole", "sextupole", "octupole", "multipole"), _add_magnet
    ),
    **dict.fromkeys(("solenoid", "wiggler", "srotation", "dipedge", "matrix"), _add_linear_map),
    **dict.fromkeys(("rfcavity", "twcavity", "lcavity"), _add_cavity),
}
KEYWORDS = (*_MODELLED, *_ROLES, *_PASSIVE)


def without_ptc_attributes(
    found: Found, name: str, keyword: str, values: dict[str, Any]
) -> dict[str, Any]:
    """Return the attributes of a MAD-X element without those that only PTC takes."""
    unused = ("knl", "ksl") * (keyword != "multipole") + ("k1s",) * ("bend" in keyword)
    for key in (key for key in unused if np.any(values.get(key, 0))):
        found.note(f"{key.upper()} is left out here, as MAD-X's TWISS leaves it out", name)
    return {key: value for key, value in values.items() if key not in unused}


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
