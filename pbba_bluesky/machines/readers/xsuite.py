"""Xsuite's JSON.

It is read as plain JSON, which holds every value. Xsuite's loader evaluates the file's expressions
as Python, refuses files of a later version, and gives elements that need the same translation. So
it only checks this reader where it is installed.
"""

import json
import math
import re
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from ..lattice import ORDERS
from .attributes import Attributes, harmless_in
from .beam_lines import chosen_line
from .expressions import CONSTANTS
from .found import Found
from .isolation import damage_reported
from .mad_elements import Values, add_mad_element, arc_length, reflected

_HOW_TO_SAVE = (
    "It must be pyAT's JSON, from ring.save('ring.json'), or Xsuite's, from line.to_json."
)
_AS_IN_MAD = {
    **{word.title(): word for word in ("drift", "marker", "quadrupole", "sextupole", "octupole")},
    "DriftExact": "drift",
    "Bend": "sbend",
    "CombinedFunctionMagnet": "sbend",
    "Magnet": "sbend",
    "RBend": "rbend",
    **dict.fromkeys(("Multipole", "SimpleThinQuadrupole", "SimpleThinBend"), "multipole"),
    "Solenoid": "solenoid",
    "UniformSolenoid": "solenoid",
    "DipoleEdge": "dipedge",
    "Cavity": "rfcavity",
    "CrabCavity": "crabcavity",
    "SRotation": "srotation",
    "Rotation": "srotation",
    "XYShift": "marker",
    "Translation": "marker",
    "BeamPositionMonitor": "monitor",
    "ParticlesMonitor": "marker",
    "FirstOrderTaylorMap": "matrix",
    "SecondOrderTaylorMap": "matrix",
}
# From the fields of Xtrack's element classes.
_HARMLESS = {
    "*": "_.* order inv_factorial_order .*model integrator num_multipole_kicks radiation_flag "
    "prototype name_associated_aperture extra k0_from_h edge_(entry|exit)_active isthick "
    "rbend_compensate_sagitta rot_shift_anchor main_.* side",
    "marker": "(min|max)_.* [ab](_.*)? [xy]_.* resc_fac .*_at_turn .*particle.* n_.* data",
    "monitor": ".*",
    "srotation": "(sin|cos)_z seq",
    "dipedge": "r21 r43",  # these follow from the others
    "rfcavity crabcavity": "frequency harmonic lag.* phase.* absolute_time",
}
_SAME_NAMES = ("k1", "k1s", "k2", "k3", "ks", "knl", "ksl", "e1", "hgap", "fint")
_ADDITIVE = ("l", "angle", "knl", "ksl", "volt")  # what slices share out


def read_xsuite(path: Path, text: str, sequence: str | None) -> Found:
    found = Found(path)
    with damage_reported(path, _HOW_TO_SAVE):
        content = json.loads(text)
        content = content.get("line", content)
        lines = content.get("lines") or {"line": content}
        line = lines[
            chosen_line(found, list(lines), sequence if "lines" in content else None, None)
        ]
        names, elements = line["element_names"], line.get("elements") or content["elements"]
        elements = elements if isinstance(elements, dict) else dict(zip(names, elements))
        for name in names:
            add_mad_element(found, name, *_in_mad_terms(found, name, elements))
        particle = line.get("particle_ref") or content.get("particle_ref")
        if isinstance(particle, str):
            particle = (content.get("particles") or content["env_particles"])[particle]
        found.energy_gev = _energy_gev(particle or {})
    found.sequence = found.sequence if "lines" in content else None
    return found


def _energy_gev(particle: dict[str, Any]) -> float | None:
    """Return the energy of the reference particle, which is a proton unless it has a mass."""
    given = {
        key: np.ravel(value)[0] for key, value in particle.items() if key.endswith(("0", "0c"))
    }
    mass = given.get("mass0", CONSTANTS["pmass"] * 1e9)
    if "p0c" in given:
        return math.hypot(given["p0c"], mass) / 1e9
    return float(given.get("energy0", given.get("gamma0", 0) * mass)) / 1e9 or None


def _in_mad_terms(found: Found, name: str, elements: dict[str, Any]) -> tuple[str, Values]:
    if name not in elements:
        raise InputError(f"{found.path}: {name[:60]} is in the line, and is not defined.")
    source = elements[name]
    kind = source["__class__"]
    if kind == "Replica":
        return _in_mad_terms(found, source["parent_name"], elements)
    if "Slice" in kind:
        whole = _in_mad_terms(found, source["parent_name"], elements)
        return _slice(kind, source.get("weight", 1.0), *whole)
    own = Attributes(source)
    keyword = "marker" if kind.startswith("Limit") else _AS_IN_MAD.get(kind)
    if keyword is None:
        return f"class {kind}", {"l": own["length"]}  # a bare name might be one of MAD's types
    values = _values(keyword, own)
    own.note_unread(found, name, harmless_in(_HARMLESS, keyword))
    if own["rbend_model"] == "straight-body" and own["k1"]:
        found.note("A straight RBend's gradient is taken to follow the beam's arc", name)
    return keyword, values


def _values(keyword: str, own: Attributes) -> Values:
    values = {key: own[key] for key in _SAME_NAMES if key in own.given}
    values |= {"l": own["length"], "tilt": own["rot_s_rad"]}
    if keyword in ("sbend", "rbend"):
        values |= _bend(own)
    elif keyword == "multipole":
        values |= {"angle": own["hxl"], "lrad": own["length"], "l": own["length"] * own["isthick"]}
    elif keyword == "dipedge":
        values["h"] = own.get("k", own["h"])
    elif keyword == "srotation":
        values["angle"] = math.radians(own["angle"]) + values.pop("tilt")
    elif keyword == "rfcavity":
        turns = own["lag"] / 360 + own["phase"] / (2 * math.pi)
        values |= {"volt": own["voltage"] / 1e6, "lag": turns}
    elif keyword == "matrix":
        rows = own["m1"] or own["R"] or ()
        values |= {f"rm{i}{j}": r for i, row in enumerate(rows, 1) for j, r in enumerate(row, 1)}
    return values


def _bend(own: Attributes) -> Values:
    curvature, chord, skew = own["h"], own["length_straight"], own["rbend_angle_diff"] / 2
    angle = own["angle"] or curvature * own["length"]
    return {
        "angle": angle,
        "l": own["length"] or arc_length(chord, angle),
        "k0": own["k0"] if isinstance(own["k0"], float) else 0.0,
        "e1": own["edge_entry_angle"] - skew,
        "e2": own["edge_exit_angle"] + skew,
        "hgap": 1.0,  # only its product with each fringe integral counts
        "fint": own["edge_entry_fint"] * own["edge_entry_hgap"],
        "fintx": own["edge_exit_fint"] * own["edge_exit_hgap"],
        "kill_ent_fringe": not own.get("edge_entry_active", 1),
        "kill_exi_fringe": not own.get("edge_exit_active", 1),
    }


def _slice(kind: str, weight: float, keyword: str, whole: Values) -> tuple[str, Values]:
    """Return a slice of an element: one of its faces, or the share `weight` of its length."""
    length, angle = whole["l"], whole.get("angle", 0.0)
    if end := re.search(r"(Entry|Exit)$", kind):
        side = whole if end[1] == "Entry" else reflected(whole)
        if not (angle and length) or side.get("kill_ent_fringe"):
            return "marker", {}
        face = side.get("e1", 0.0) + (angle / 2 if keyword == "rbend" else 0.0)
        edge = {key: side.get(key, 0.0) for key in ("hgap", "fint", "tilt")}
        return "dipedge", edge | {"h": angle / length, "e1": face}
    if kind.startswith("Drift"):
        return "drift", {"l": length * weight}
    share = {key: np.multiply(whole[key], weight) for key in _ADDITIVE if key in whole}
    values = {**whole, **share, "kill_ent_fringe": True, "kill_exi_fringe": True}
    if kind.startswith("Thick"):
        return keyword, values
    if keyword not in ("sbend", "rbend", *ORDERS):
        return keyword, values | {"l": 0.0}
    thin = {"angle": angle * weight, "tilt": whole["tilt"], "lrad": share["l"]}
    for key, suffix in (("knl", ""), ("ksl", "s")):
        own = [0.0, *(whole.get(f"k{order}{suffix}", 0.0) * share["l"] for order in (1, 2, 3))]
        thin[key] = [sum(terms) for terms in zip_longest(own, share.get(key, ()), fillvalue=0.0)]
    return "multipole", thin
