"""Elegant's elements in MAD's terms, after the dictionary and the source of Elegant 2026.3."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from ..lattice import ORDERS
from . import rpn
from .attributes import Attributes, harmless_in
from .definitions import full_keyword
from .found import Found
from .mad_elements import Values, arc_length
from .matrices import ELECTRON_GEV, TESLA_METRE_PER_GEV, Acceleration

# These act on a bunch's shape, on its losses or on the records, and leave its centre alone.
_COLLECTIVE = (
    "csrdrift lscdrift ibscatter scatter dscatter tscatter scmult wake cwake lrwake trwake "
    "zlongit ztransverse impedance corgpipe watch maxamp rcol ecol scraper clean center charge "
    "sreffects recirc histogram mhistogram floor rfmode trfmode frfmode ftrfmode apcontour slice "
    "speedbump trcount pfilter sample taperapc taperape taperapr tfbpickup tfbdriver ioneffects"
)
_AS_IN_MAD = {
    "drift": "drift edrift",
    "marker": "marker malign magnify " + _COLLECTIVE,
    "quadrupole": "quadrupole kquad kquse",
    "sextupole": "sextupole ksext",
    "octupole": "octupole koct",
    "sbend": "sbend csbend ksbend csrcsbend nibend",
    "rbend": "rbend ccbend",
    "multipole": "multipole",
    "monitor": "monitor",
    "hmonitor": "hmonitor",
    "vmonitor": "vmonitor",
    "hkicker": "hkicker ehkick",
    "vkicker": "vkicker evkick",
    "kicker": "kicker ekicker",
    "tkicker": "bumper mbumper rfdf",
    "solenoid": "solenoid",
    "rfcavity": "rfca rfcw modrf",
    "wiggler": "wiggler cwiggler",
    "matrix": "ematrix",
    "srotation": "rotate",
}
TYPES = {word: keyword for keyword, words in _AS_IN_MAD.items() for word in words.split()}
_BENDS = "sbend csbend ksbend csrcsbend nibend rbend ccbend"
_STEERERS = "hkicker ehkick vkicker evkick kicker ekicker"
_HARMLESS = {
    # Settings of the integration, of radiation, of steering and of the output.
    "*": "group n_kicks n_slices ((matrix|integration|sqrt|expansion|edge)_)?order "
    "expand_hamiltonian (tracking_matrix|matrix_tracking) malign_method synch_rad isr.* "
    "sr_in_ordinary_matrix use_rad_dist add_opening_angle lerad photon_.* [hvxy]?steering "
    "[hvxy]?calibration .*_multipole_factor (min|max)_(normal|skew)_order verbos.* (co_)?fitpoint",
    _COLLECTIVE: ".*",
    "quadrupole kquad": "edge[12]_(effects|linear|nonlinear_factor) fringe_type",
    _BENDS: "etilt_sign nonlinear linearize transport .*kick_limit.* reference_.* optimize_.* "
    "bins? bin_.* sg.* trapazoid_integration .*output.* steady_state igf csr block_csr "
    "derbenev_.* slice_.* .*_frequency_cutoff. clip_.* wake_.* wff_.* accuracy method",
    "monitor hmonitor vmonitor": "weight [xy]?setpoint store_turn_by_turn",
    _STEERERS: "edge_effects",
    "bumper mbumper rfdf": ".*waveform .*pass .*phase.* periodic time_offset freq.*",
    "rfca rfcw modrf": "freq q phase_reference change_p0 change_t fiducial t_reference linearize "
    "lock_phase cell_length .*wake.* .*column n_bins interpolate smoothing sg_.* lsc.* "
    "standing_wave body_focus_model",
    "wiggler": "poles",
    "cwiggler": "periods steps_per_period sinusoidal force_matched field_output",
    "malign": "on_pass force_modify_matrix dz dt",
    "ematrix": "r[1-6]5 r5[1-6] r66",
}
# Where these are not 0, and an attribute that is left out does nothing.
_DEFAULTS = dict.fromkeys(("mx", "mxp", "my", "myp", "ms", "mdp"), 1.0) | {"leffective": -1.0}
_IN_TESLA = {"b", "b_max", "by_max", "btipl", "k"}


def in_mad_terms(
    found: Found,
    name: str,
    word: str,
    texts: Mapping[str, str],
    variables: Mapping[str, float],
    energy_gev: float | None,
) -> tuple[str, Values]:
    """Return an element's type and attributes in MAD's terms. `variables` are those of the RPN."""
    word = full_keyword(word, TYPES)
    own = Attributes(texts, partial(rpn.value_of, variables=variables))
    if word not in TYPES:
        return word, {"l": own["l"]}
    values = _values(word, own, energy_gev or math.nan)
    in_tesla = any(own[key] for key in own.read & _IN_TESLA)
    own.note_unread(found, name, harmless_in(_HARMLESS, word), _DEFAULTS)
    if word == "ccbend":
        found.note("A CCBEND is taken for an RBEND whose field follows the beam's arc", name)
    if TYPES[word] in ("sbend", "rbend") and own["fse"]:
        found.note(
            "A bend's FSE counts in its gradient; its dipole field's error is left out", name
        )
    if word in _STEERERS.split() and own.get("steering", 1) == 0:
        found.note("These kickers have STEERING=0, so they are no correctors", name)
        return "tkicker", values
    if in_tesla and not energy_gev:
        raise ValueError(f"the strength of {name} depends on the energy, which --energy-gev gives")
    return TYPES[word], values | {"at_energy": partial(_values, word, own) if in_tesla else None}


def _values(word: str, own: Attributes, energy_gev: float) -> dict[str, Any]:
    keyword, rigidity = TYPES[word], energy_gev * TESLA_METRE_PER_GEV
    values = {"l": own["l"], "tilt": own["tilt"]}
    if keyword in ("sbend", "rbend"):
        values |= _bend(word, own)
    elif keyword in ORDERS:
        strengths = {order: own[f"k{order}"] for order in (1, 2, 3)}
        if own["bore"]:
            strengths[ORDERS[keyword]] = _pole_tip(own["b"], own["bore"], ORDERS[keyword], rigidity)
        values |= {f"k{n}": k * (1 + own["fse"] + own[f"fse{n}"]) for n, k in strengths.items()}
    elif keyword == "multipole":
        order, strength = min(max(int(own.get("order", 1)), 0), 20), own["knl"]
        if own["bore"]:
            strength = _pole_tip(own["btipl"], own["bore"], order, rigidity)
        values |= {"knl": [0.0] * order + [strength * own.get("factor", 1.0)], "angle": 0.0}
    elif keyword == "matrix":
        values |= {f"rm{i}{j}": own[f"r{i}{j}"] for i in "1234" for j in "12346"}
    elif keyword == "srotation":
        values = {"angle": own["tilt"]}
    elif keyword == "rfcavity":
        values["acceleration"] = _acceleration(own)
    elif keyword == "solenoid":
        values["ks"] = own["ks"] or (-own["b"] / rigidity if own["b"] else 0.0)
    elif keyword == "wiggler":
        curvature = _peak_curvature(own, rigidity)
        values["curvature"] = curvature if own.get("focusing", 1) else 0.0
    return values


def _pole_tip(field: float, bore: float, order: int, rigidity: float) -> float:
    """Return the strength for a field in tesla at the pole tips. No field needs no rigidity."""
    return field and math.factorial(order) * field / bore**order / rigidity


def _bend(word: str, own: Attributes) -> dict[str, Any]:
    values = {key: own[key] for key in ("l", "angle", "e1", "e2", "hgap")}
    if word == "rbend":  # its length is the straight one, and that of a CCBEND the arc
        values["l"] = arc_length(values["l"], values["angle"])
    for order in "123":
        strength, relative = own[f"k{order}"], own[f"b{order}"]
        if own["use_bn"]:
            strength = relative * values["angle"] / values["l"]
        error = own["fse"] + (own["fse_quadrupole"] if order == "1" else 0.0)
        values[f"k{order}"] = strength * (1 + error)
    common = own.get("fint", 0.0 if word == "ccbend" else 0.5)
    for end, integral, switch in (("1", "fint", "ent"), ("2", "fintx", "exi")):
        specific = own.get(f"fint{end}", -1.0)
        values[integral] = specific if specific >= 0 else common
        values[f"kill_{switch}_fringe"] = own.get(f"edge{end}_effects", 1) == 0
    return values


def _acceleration(own: Attributes) -> Acceleration | None:
    on_crest = math.sin(math.radians(own["phase"]))
    gain = own["volt"] * on_crest / 1e9
    standing = "srs" in own.given.get("body_focus_model", "").lower()
    ends = bool(own["end1_focus"]), bool(own["end2_focus"])
    # Without CHANGE_P0 the command file usually sets always_change_p0, to the same effect.
    return Acceleration(gain, True, ends, on_crest * standing) if abs(gain) > 1e-9 else None


def _peak_curvature(own: Attributes, rigidity: float) -> float:
    """Elegant takes a wiggler's K before its B, and that before its RADIUS."""
    field, radius = own["b"] or own["by_max"] or own["b_max"], own["radius"]
    if own["k"] and own["l"]:
        wavenumber = math.pi * own["poles"] / own["l"]
        return float(own["k"] * wavenumber * ELECTRON_GEV * TESLA_METRE_PER_GEV / rigidity)
    if field:
        return float(field / rigidity)
    return 1 / radius if radius else 0.0
