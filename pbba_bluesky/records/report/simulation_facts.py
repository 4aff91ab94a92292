"""A simulation's settings, in words and usual units."""

import json
import math
from typing import Any

from pbba_bluesky.simulation.errors import Errors

# For the errors that most simulations have: the words, the unit, and its size in SI units.
_ERRORS = {
    "magnet_shift": ("magnet shifts", "µm", 1e-6),
    "magnet_roll": ("magnet rolls", "mrad", 1e-3),
    "gradient": ("gradients", "%", 1e-2),
    "bpm_offset": ("BPM offsets", "µm", 1e-6),
    "bpm_gain": ("BPM gains", "%", 1e-2),
    "bpm_roll": ("BPM rolls", "mrad", 1e-3),
    "bpm_noise": ("BPM noise", "µm", 1e-6),
    "corrector_gain": ("corrector gains", "%", 1e-2),
    "jitter": ("beam jitter", "µm", 1e-6),
    "launch_jitter": ("launch jitter", "µm", 1e-6),
    "drift": ("drift", "nm/s", 1e-9),
    "random_walk": ("random walk", "µm/√s", 1e-6),
}
# The values of the other faults are factors.
_FAULT_UNITS = {"noisy": (" µm", 1e-6), "kick": (" µrad", 1e-6), "gradient": ("/m²", 1.0)}


def simulation_facts(description: str) -> dict[str, str]:
    """Return the report's lines on the simulation of a start document; none for a live run."""
    if not description:
        return {}
    recorded = json.loads(description)
    errors, usual = recorded["errors"], vars(Errors())
    sizes = [
        f"{words} {errors[name] / size:.3g} {unit}"
        for name, (words, unit, size) in _ERRORS.items()
        if errors.get(name)
    ]
    others = [
        f"{name} = {value}"
        for name, value in errors.items()
        if name not in _ERRORS and value and value != usual.get(name)
    ]
    return {
        "Simulation": f"seed {recorded['seed']}, {recorded['model']} model",
        "Simulated errors, rms": ", ".join(sizes),
        "Other settings, in SI units": ", ".join(others),
        "Simulated faults": "; ".join(map(_fault_in_words, recorded.get("faults", ()))),
    }


def _fault_in_words(fault: dict[str, Any]) -> str:
    words = [f"{fault['device']}: {fault['kind']}" if fault["device"] else fault["kind"]]
    if fault["value"] is not None:
        unit, size = _FAULT_UNITS.get(fault["kind"], ("", 1.0))
        words.append(f"({fault['value'] / size:g}{unit})")
    if fault["start"]:
        words.append(f"from {fault['start']:g} s")
    if fault["end"] < math.inf:
        words.append(f"until {fault['end']:g} s")
    return " ".join(words)
