"""The Matlab Middle Layer's description of its families, the structure AO, as MATLAB saves it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from ..channels import BPM_ROLES, Channel
from ..device_names import plane_of_family
from ..readers.at_files import lattices_in
from .configuration import Model
from .middle_layer_places import Locator
from .middle_layer_units import FamilyUnits, device_rows

Family = dict[str, Any]

# A family's role by the words in its AT type, its name, or the groups that it is a member of.
_ROLES = {
    "skew_quadrupole": r"skew.*|sq|qt|qs",
    "hcorrector": r"hcm|hcor|ch|xcor",
    "vcorrector": r"vcm|vcor|cv|ycor",
    "quadrupole": r"quad(rupole)?",
    "sextupole": r"sext(upole)?",
    "octupole": r"oct(u|upole)?",
}


def families_in(variables: dict[str, Any]) -> dict[str, Family]:
    """Return the families of the variable that has most, whatever its name."""
    candidates = (
        {
            name: family
            for name, family in value.items()
            if isinstance(family, dict) and {"DeviceList", "Monitor"} <= family.keys()
        }
        for value in variables.values()
        if isinstance(value, dict)
    )
    return max(candidates, key=len, default={})


class AcceleratorObjects:
    sequence: str | None = None

    def __init__(self, path: Path, families: dict[str, Family], variables: dict[str, Any]) -> None:
        self._path, self._families = path, families
        self.lattice_path = path if any(lattices_in(variables)) else None
        data = variables.get("AD")
        energy = np.ravel(data.get("Energy", ()) if isinstance(data, dict) else ())
        self.energy_gev = float(energy[0]) if len(energy) else None
        self.current_pv = _pvs(families["DCCT"]["Monitor"], 1)[0] if "DCCT" in families else ""

    def devices(self, model: Model) -> Iterator[tuple[str, Channel]]:
        roles = {name: _role(name, family) for name, family in self._families.items()}
        if not any(roles.values()):
            raise InputError(f"{self._path} has no family of BPMs, correctors or magnets.")
        locator = Locator(model)
        for name, role in roles.items():
            if role:
                yield from self._family(model, locator, name, role)
            elif name == "RF":
                model.leave_out("a run would then steer with the RF; add its row for that", name)
            elif name != "DCCT":
                model.leave_out("their families are not used for alignment", name)
        if locator.misses > locator.hits:
            raise InputError(
                f"{model.found.path} has no fitting element for {locator.misses} devices of "
                f"{self._path}. Give the lattice that the Middle Layer loads as THERING."
            )

    def _family(
        self, model: Model, locator: Locator, name: str, role: str
    ) -> Iterator[tuple[str, Channel]]:
        family = self._families[name]
        devices = np.reshape(family["DeviceList"], (-1, 2)).astype(int)
        monitor, count = family["Monitor"], len(devices)
        own = monitor if role in BPM_ROLES else family.get("Setpoint", {})
        readbacks, setpoints = _pvs(monitor, count), _pvs(own, count)
        status = device_rows(family.get("Status"), count, 1)
        indices = device_rows(_at(family).get("ATIndex"), count)
        positions = device_rows(family.get("Position"), count)
        units = FamilyUnits(model, name, role, family, own)
        for row, (sector, number) in enumerate(devices):
            label = f"{name} [{sector} {number}]"
            if not status[row, 0]:
                model.leave_out("their Status is 0", label)
            elif not setpoints[row]:
                model.leave_out("they have no channel name", label)
            elif not (elements := locator.elements(indices[row], positions[row, 0], role)):
                model.leave_out("the lattice has no fitting element at their place", label)
            else:
                for element in elements:
                    channel = Channel(
                        element,
                        role,
                        "" if role in BPM_ROLES else setpoints[row],
                        readbacks[row],
                        where=str(self._path),
                        device=f"{name} {sector} {number}",
                    )
                    yield label, units.applied_to(channel, row)


def _at(family: Family) -> dict[str, Any]:
    return family["AT"] if isinstance(family.get("AT"), dict) else {}


def _role(name: str, family: Family) -> str:
    kind, groups = _at(family).get("ATType"), family.get("MemberOf")
    labels = [
        kind,
        name,
        family.get("FamilyType"),
        *(groups if isinstance(groups, list) else [groups]),
    ]
    words = [word.lower() for word in labels if isinstance(word, str)]
    if any("bpm" in word for word in words):
        planes = [plane_of_family(word) for word in (name, *words) if "bpm" in word.lower()]
        return next((BPM_ROLES[plane] for plane in planes if plane is not None), "")
    fitting = (r for word in words for r, pattern in _ROLES.items() if re.fullmatch(pattern, word))
    return next(fitting, "")


def _pvs(field: dict[str, Any], count: int) -> list[str]:
    for key, scheme in (("ChannelNames", ""), ("TangoNames", "tango://")):
        names = field.get(key)
        names = [names] if isinstance(names, str) else names
        if isinstance(names, list) and len(names) == count:
            texts = [name.strip() if isinstance(name, str) else "" for name in names]
            return [name and (name if "://" in name else scheme + name) for name in texts]
    return [""] * count
