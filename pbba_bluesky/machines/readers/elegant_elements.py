"""Elegant's elements in MAD's terms, after the dictionary and the source of Elegant 2026.3."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from . import rpn
from .attributes import Attributes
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
_ELEGANT = Attributes(
    used={
        "*": "l",
        "quadrupole": "k1 tilt fse",
        "kquad": "k1 tilt fse b bore",
        "kquse": "k[12] tilt fse[12]",
        "sextupole": "k[12] tilt fse",
        "ksext": "k[12] tilt fse b bore",
        "octupole": "k3 tilt fse",
        "koct": "k3 tilt fse b bore",
        _BENDS: "angle k[1-3] e[12] tilt hgap fint[12]? fse fse_quadrupole edge[12]_effects "
        "use_bn b[1-3]",
        "multipole": "knl order factor tilt bore btipl",
        "monitor hmonitor vmonitor rotate": "tilt",
        _STEERERS: "tilt steering",
        "solenoid": "ks b",
        "rfca rfcw modrf": "volt phase end[12]_focus body_focus_model",
        "wiggler": "radius k b poles focusing tilt",
        "cwiggler": "by?_max tilt",
        "ematrix": "r[1-4][1-46] tilt",
    },
    harmless={
        # Settings of the integration, of radiation, of steering and of the output.
        "*": "group n_kicks n_slices ((matrix|integration|sqrt|expansion|edge)_)?order "
        "expand_hamiltonian (tracking_matrix|matrix_tracking) malign_method synch_rad isr.* "
        "sr_in_ordinary_matrix use_rad_dist add_opening_angle lerad photon_.* [hvxy]?steering "
        "[hvxy]?calibration .*_multipole_factor (min|max)_(normal|skew)_order verbos.* "
        "(co_)?fitpoint",
        _COLLECTIVE: ".*",
        "quadrupole kquad": "edge[12]_(effects|linear|nonlinear_factor) fringe_type",
        _BENDS: "etilt_sign nonlinear linearize transport .*kick_limit.* reference_.* "
        "optimize_.* bins? bin_.* sg.* trapazoid_integration .*output.* steady_state igf csr "
        "block_csr derbenev_.* slice_.* .*_frequency_cutoff. clip_.* wake_.* wff_.* accuracy "
        "method",
        "monitor hmonitor vmonitor": "weight [xy]?setpoint store_turn_by_turn",
        _STEERERS: "edge_effects",
        "bumper mbumper rfdf": "tilt .*waveform .*pass .*phase.* periodic time_offset freq.*",
        "rfca rfcw modrf": "freq q phase_reference change_p0 change_t fiducial t_reference "
        "linearize lock_phase cell_length .*wake.* .*column n_bins interpolate smoothing sg_.* "
        "lsc.* standing_wave",
        "cwiggler": "periods steps_per_period sinusoidal force_matched field_output",
        "malign": "on_pass force_modify_matrix dz dt",
        "ematrix": "r[1-6]5 r5[1-6] r66",
    },
    defaults=dict.fromkeys(("mx", "mxp", "my", "myp", "ms", "mdp"), 1.0) | {"leffective": -1.0},
)
_IN_TESLA = {"b", "b_max", "by_max", "btipl", "k"}
_ORDERS = {"kquad": 1, "ksext": 2, "koct": 3}


def in_mad_terms(
    found: Found,
    name: str,
    word: str,
    texts: Mapping[str, str],
    variables: Mapping[str, float],
    energy_gev: float | None,
) -> tuple[str, Values]:
    word = full_keyword(word, TYPES)
    if word not in TYPES:
        return word, {"l": rpn.value_of(texts.get("l", "").strip('"'), variables)}
    given = {
        key: _number_or_text(text, variables, needed=_ELEGANT.is_used(word, key))
        if key != "body_focus_model"
        else text
        for key, text in texts.items()
    }
    own = _ELEGANT.sift(found, name, word, given)
    if word == "ccbend":
        found.note("A CCBEND is taken for an RBEND whose field follows the beam's arc", name)
    if TYPES[word] in ("sbend", "rbend") and own.get("fse"):
        found.note(
            "A bend's FSE counts in its gradient; its dipole field's error is left out", name
        )
    if own.get("steering") == 0:
        found.note("These kickers have STEERING=0, so they are no correctors", name)
        return "tkicker", {"l": own.get("l", 0.0)}
    if not any(own.get(key) for key in _IN_TESLA):
        return TYPES[word], _values(word, own, math.nan)
    if not energy_gev:
        raise ValueError(f"the strength of {name} depends on the energy, which --energy-gev gives")
    values = _values(word, own, energy_gev)
    return TYPES[word], values | {"at_energy": partial(_values, word, own)}


def _number_or_text(text: str, variables: Mapping[str, float], needed: bool) -> float | str:
    try:
        return rpn.value_of(text.strip('"'), variables)
    except ValueError:
        if needed:
            raise
        return text


def _values(word: str, own: Mapping[str, Any], energy_gev: float) -> dict[str, Any]:
    keyword, rigidity = TYPES[word], energy_gev * TESLA_METRE_PER_GEV
    values = {key: own[key] for key in ("l", "tilt") if key in own}
    if keyword in ("sbend", "rbend"):
        values |= _bend(word, own)
    elif keyword in ("quadrupole", "sextupole", "octupole"):
        values |= {key: own[key] for key in ("k1", "k2", "k3") if key in own}
        if bore := own.get("bore"):
            order = _ORDERS[word]
            field = own.get("b", 0.0)
            values[f"k{order}"] = field and math.factorial(order) * field / bore**order / rigidity
        for key in values.keys() & {"k1", "k2", "k3"}:
            values[key] *= 1 + own.get("fse", 0.0) + own.get(f"fse{key[1]}", 0.0)
    elif keyword == "multipole":
        order, strength = min(max(int(own.get("order", 1)), 0), 20), own.get("knl", 0.0)
        if bore := own.get("bore"):
            field = own.get("btipl", 0.0)
            strength = field and math.factorial(order) * field / bore**order / rigidity
        values |= {"knl": [0.0] * order + [strength * own.get("factor", 1.0)], "angle": 0.0}
    elif keyword == "matrix":
        values |= {f"rm{i}{j}": own.get(f"r{i}{j}", 0.0) for i in "1234" for j in "12346"}
    elif keyword == "srotation":
        values = {"angle": own.get("tilt", 0.0)}
    elif keyword == "rfcavity":
        values["acceleration"] = _acceleration(own)
    elif keyword == "solenoid":
        values["ks"] = own.get("ks") or (-own["b"] / rigidity if own.get("b") else 0.0)
    elif keyword == "wiggler" and own.get("focusing", 1):
        values["curvature"] = _peak_curvature(own, rigidity)
    return values


def _bend(word: str, own: Mapping[str, Any]) -> dict[str, Any]:
    values = {key: own.get(key, 0.0) for key in ("l", "angle", "e1", "e2", "hgap")}
    if word == "rbend":  # its length is the straight one, and that of a CCBEND the arc
        values["l"] = arc_length(values["l"], values["angle"])
    for order in "123":
        strength = own.get(f"k{order}", 0.0)
        if own.get("use_bn"):
            strength = own.get(f"b{order}", 0.0) * values["angle"] / values["l"]
        error = own.get("fse", 0.0) + own.get("fse_quadrupole", 0.0) * (order == "1")
        values[f"k{order}"] = strength * (1 + error)
    for end, integral, switch in (("1", "fint", "ent"), ("2", "fintx", "exi")):
        specific = own.get(f"fint{end}", -1.0)
        values[integral] = specific if specific >= 0 else own.get("fint", 0.5 * (word != "ccbend"))
        values[f"kill_{switch}_fringe"] = own.get(f"edge{end}_effects") == 0
    return values


def _acceleration(own: Mapping[str, Any]) -> Acceleration | None:
    on_crest = math.sin(math.radians(own.get("phase", 0.0)))
    gain = own.get("volt", 0.0) * on_crest / 1e9
    standing = "srs" in own.get("body_focus_model", "").lower()
    ends = bool(own.get("end1_focus")), bool(own.get("end2_focus"))
    # Without CHANGE_P0 the command file usually sets always_change_p0, to the same effect.
    return Acceleration(gain, True, ends, on_crest * standing) if abs(gain) > 1e-9 else None


def _peak_curvature(own: Mapping[str, Any], rigidity: float) -> float:
    """Elegant takes a wiggler's K before its B, and that before its RADIUS."""
    if own.get("k") and own.get("l"):
        wavenumber = math.pi * own.get("poles", 0) / own["l"]
        return float(own["k"] * wavenumber * ELECTRON_GEV * TESLA_METRE_PER_GEV / rigidity)
    if field := own.get("b") or own.get("by_max") or own.get("b_max"):
        return float(field / rigidity)
    return 1 / own["radius"] if own.get("radius") else 0.0
