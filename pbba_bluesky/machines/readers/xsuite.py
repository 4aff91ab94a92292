"""Xsuite's JSON.

It is read as plain JSON, which holds every value. Xsuite's loader evaluates the file's expressions
as Python, refuses files of a later version, and gives elements that need the same translation. So
it only checks this reader where it is installed.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import Attributes
from .beam_lines import chosen_line
from .expressions import CONSTANTS
from .found import Found
from .isolation import damage_reported
from .mad_elements import MAD, Values, add_mad_element, arc_length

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
_RENAMED = {
    "rot_s_rad": "tilt",
    "edge_entry_angle": "e1",
    "edge_exit_angle": "e2",
    "edge_entry_hgap": "hgap",
    "edge_entry_fint": "fint",
    **{key: key for key in ("k1", "k1s", "k2", "k3", "ks", "knl", "ksl", "e1", "hgap", "fint")},
}
_MAGNET = "k[1-3] k1s knl ksl rot_s_rad"
_EDGES = "edge_(entry|exit)_(angle|hgap|fint|active)"
_BEND = f"{_MAGNET} {_EDGES} angle h k0 length_straight rbend_angle_diff"
# From the fields of Xtrack's element classes.
_XSUITE = Attributes(
    used={
        "*": "length",
        "sbend rbend": _BEND,
        "quadrupole sextupole octupole": _MAGNET,
        "multipole": "knl ksl hxl isthick rot_s_rad",
        "solenoid": "ks rot_s_rad",
        "dipedge": "k h e1 hgap fint rot_s_rad",
        "srotation": "angle rot_s_rad",
        "rfcavity": "voltage lag phase",
        "matrix": "m1 R",
    },
    harmless={
        "*": "_.* order inv_factorial_order .*model integrator num_multipole_kicks radiation_flag "
        "prototype name_associated_aperture extra k0_from_h edge_(entry|exit)_active isthick "
        "rbend_compensate_sagitta rot_shift_anchor main_.* side",
        "marker": "(min|max)_.* [ab](_.*)? [xy]_.* resc_fac .*_at_turn .*particle.* n_.* data",
        "monitor": ".*",
        "srotation": "(sin|cos)_z seq",
        "dipedge": "r21 r43",  # these follow from the others
        "rfcavity crabcavity": "frequency harmonic lag.* phase.* absolute_time",
        "matrix": "length",
    },
)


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
    source = elements[name]
    kind = source["__class__"]
    if kind == "Replica":
        return _in_mad_terms(found, source["parent_name"], elements)
    if "Slice" in kind:
        whole = _in_mad_terms(found, source["parent_name"], elements)
        keyword, values = _slice(kind, source.get("weight", 1.0), *whole)
        return keyword, {key: value for key, value in values.items() if MAD.is_used(keyword, key)}
    keyword = "marker" if kind.startswith("Limit") else _AS_IN_MAD.get(kind, kind.lower())
    if kind in _AS_IN_MAD or keyword == "marker":
        source = _XSUITE.sift(found, name, keyword, source)
    values = {new: source[old] for old, new in _RENAMED.items() if old in source}
    length = values["l"] = source.get("length", 0.0)
    if keyword in ("sbend", "rbend"):
        angle = values["angle"] = source.get("angle") or source.get("h", 0.0) * length
        values["l"] = length or arc_length(source.get("length_straight", 0.0), angle)
        values["k0"] = source["k0"] if isinstance(source.get("k0"), float) else 0.0
        gaps = values.get("hgap", 0.0), source.get("edge_exit_hgap", 0.0)
        values["hgap"] = max(gaps)  # only its product with each fringe integral counts
        for key, edge, gap in zip(("fint", "fintx"), ("entry", "exit"), gaps):
            values[key] = source.get(f"edge_{edge}_fint", 0.0) * gap / (max(gaps) or 1)
        skewed = source.get("rbend_angle_diff", 0.0) / 2
        values["e1"], values["e2"] = values.get("e1", 0.0) - skewed, values.get("e2", 0.0) + skewed
        values["kill_ent_fringe"] = not source.get("edge_entry_active", 1)
        values["kill_exi_fringe"] = not source.get("edge_exit_active", 1)
    elif keyword == "multipole":
        values |= {
            "angle": source.get("hxl", 0.0),
            "lrad": length,
            "l": length * source.get("isthick", 0),
        }
    elif keyword == "dipedge":
        values["h"] = source.get("k", source.get("h", 0.0))
    elif keyword == "srotation":
        values["angle"] = math.radians(source.get("angle", 0.0)) + values.pop("tilt", 0.0)
    elif keyword == "rfcavity":
        turns = source.get("lag", 0.0) / 360 + source.get("phase", 0.0) / (2 * math.pi)
        values |= {"volt": source.get("voltage", 0.0) / 1e6, "lag": turns}
    elif keyword == "matrix":
        rows = source.get("m1") or source.get("R") or ()
        values |= {f"rm{i}{j}": r for i, row in enumerate(rows, 1) for j, r in enumerate(row, 1)}
    return keyword, values


def _slice(kind: str, weight: float, keyword: str, whole: Values) -> tuple[str, Values]:
    """Return a slice of an element: one of its faces, or the share `weight` of its length."""
    length, angle = whole["l"], whole.get("angle", 0.0)
    if end := re.search(r"(Entry|Exit)$", kind):
        first = end[1] == "Entry"
        if not (angle and length) or whole.get("kill_ent_fringe" if first else "kill_exi_fringe"):
            return "marker", {}
        face = whole.get("e1" if first else "e2", 0.0) + angle / 2 * (keyword == "rbend")
        fint = whole.get("fint" if first else "fintx", 0.0)
        return "dipedge", {**whole, "l": 0.0, "h": angle / length, "e1": face, "fint": fint}
    if kind.startswith("Drift"):
        return "drift", {"l": length * weight}
    scaled = {key: [k * weight for k in whole.get(key, ())] for key in ("knl", "ksl")}
    values = {**whole, **scaled, "l": length * weight, "angle": angle * weight}
    values |= {
        "kill_ent_fringe": True,
        "kill_exi_fringe": True,
        "volt": whole.get("volt", 0.0) * weight,
    }
    if kind.startswith("Thick") or keyword not in (
        "sbend",
        "rbend",
        "quadrupole",
        "sextupole",
        "octupole",
    ):
        return keyword, values | ({} if kind.startswith("Thick") else {"l": 0.0})
    for key, suffix in (("knl", ""), ("ksl", "s")):
        more = [*scaled[key], 0.0, 0.0, 0.0, 0.0]
        values[key] = [
            k + whole.get(f"k{n}{suffix}", 0.0) * values["l"] * bool(n) for n, k in enumerate(more)
        ]
    return "multipole", values | {"lrad": values["l"], "l": 0.0}
