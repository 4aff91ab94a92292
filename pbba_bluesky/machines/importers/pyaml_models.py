"""pyAML's magnet models: from a supply's setting to the magnet's integrated field."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array

from ..text import read_source
from .pyaml_files import type_of

_WIDE = np.array([-1e6, 1e6])  # settings between which a straight line is given
_PER_COIL = {
    "curves": "curve",
    "calibration_factors": "calibration_factor",
    "calibration_offsets": "calibration_offset",
    "crosstalk": "crosstalk",
    "pseudo_factors": "pseudo_factor",
    "pseudo_offsets": "pseudo_offset",
    "powerconverters": "powerconverter",
    "physics": "physics",
    "units": "unit",
}


class NotImportable(Exception):
    """Its text completes the sentence "Not imported, since …"."""


@dataclass(frozen=True)
class Excitation:
    """pyAML's strength is a corrector's kick, or AT's PolynomB or PolynomA times the length."""

    device: Any  # the key or the description of the supply in the control system
    settings: Array
    strengths: Array | None  # None if the model has no conversion
    unit: str | None = None  # of strengths that the control system holds itself; may be empty


def excitation(model: dict[str, Any], number: int, folder: Path, rigidity: float) -> Excitation:
    """`number` counts the coils of a combined-function model, or the magnets in series."""
    kind = type_of(model)
    if not kind.startswith("pyaml.magnet."):
        raise NotImportable(f"their model {kind} is a lab's own code")
    own, supply, gain = dict(model), number, 1.0
    if model.get("matrix"):
        supply, gain = _own_supply(_numbers(model["matrix"], folder), number)
    for several, one in _PER_COIL.items():
        if (value := model.get(several)) is not None:
            place = supply if one == "powerconverter" else number
            own[one] = value[place] if isinstance(value, list) else value
    if not (device := own.get("physics") or own.get("powerconverter")):
        raise NotImportable("they have no supply in the control system")
    if "identity" in kind:
        strengths = _WIDE if own.get("physics") else None
        return Excitation(device, _WIDE, strengths, str(own.get("unit") or ""))

    def number_of(key: str, otherwise: float) -> float:
        return otherwise if own.get(key) is None else float(own[key])  # YAML takes 1e-3 for text

    factor = number_of("calibration_factor", 1) * number_of("crosstalk", 1)
    offset = number_of("calibration_offset", 0)
    if own.get("curve"):
        settings, fields = np.array(sorted(_numbers(own["curve"], folder).tolist())).T
        fields = fields * factor + offset
    else:  # here the offset is one of the current
        settings, fields = _WIDE, (_WIDE - offset) * factor
    settings = (settings * number_of("pseudo_factor", 1) + number_of("pseudo_offset", 0)) / gain
    order = settings.argsort()
    return Excitation(device, settings[order], fields[order] / rigidity)


def _own_supply(matrix: Array, coil: int) -> tuple[int, float]:
    """Return the one supply that drives this coil and no other, and its entry in the matrix."""
    supplies = np.flatnonzero(matrix[coil])
    if len(supplies) != 1 or np.count_nonzero(matrix[:, supplies[0]]) != 1:
        raise NotImportable("several supplies together make each field; name a PV of the strength")
    return int(supplies[0]), float(matrix[coil, supplies[0]])


def _numbers(table: dict[str, Any], folder: Path) -> Array:
    if "mat" in table:
        return np.array(table["mat"], float)
    path = folder / table["file"]
    lines = [line for line in read_source(path).splitlines() if line.strip()]
    return np.loadtxt(lines, delimiter=",", ndmin=2)
