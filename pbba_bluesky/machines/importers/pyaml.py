"""A configuration of pyAML, the Python accelerator middle layer."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError

from ..channels import BPM_ROLES, CORRECTOR_ROLES, Channel
from ..lattice import ORDERS
from ..readers.found import Original
from .configuration import (
    METRES,
    RADIANS,
    UNKNOWN_SCALE,
    Model,
    excited,
    with_guessed_limits,
    within,
)
from .pyaml_files import IncludingFile, type_of
from .pyaml_models import Excitation, NotImportable, excitation

_ROLES = {
    **{name: name for name in ("quadrupole", "sextupole", "octupole", *CORRECTOR_ROLES)},
    "skewquad": "skew_quadrupole",
    "A1": "skew_quadrupole",
    "B0": "hcorrector",
    "A0": "vcorrector",
    "B1": "quadrupole",
    "B2": "sextupole",
    "B3": "octupole",
}
_KEY = re.compile(r"\(?(?P<names>[^()@\[]+)\)?(?:@(?P<element>\d+))?(?:\[(?P<unit>.*)\])?")
_NUMBERED = re.compile(r"(?P<name>.*)(?:@(?P<list>[-\d, ]+)|#(?P<first>\d+)\.\.(?P<end>\d+))")
_ONE_CORRECTOR = 1.0  # metres; parts of a corrector that are further apart are not taken for one


class PyamlFile:
    current_pv = ""

    def __init__(self, path: Path) -> None:
        self._path, self._top = path, IncludingFile(path).content
        if "accelerator" not in type_of(self._top):
            raise InputError(
                f"{path} is no pyAML configuration: its type is not pyaml.accelerator. "
                "Give the file that includes it."
            )
        if not self._top.get("controls"):
            raise InputError(f"{path} has no `controls`, and so no channels. Give its lattice.")
        self.energy_gev = float(self._top.get("energy", 0)) / 1e9 or None
        simulator = (self._top.get("simulators") or [{}])[0]
        self.lattice_path = path.parent / simulator["lattice"] if simulator else None
        self.sequence = simulator.get("mat_key")
        self._linker = simulator.get("linker")
        self._control = self._top["controls"][0]
        catalog = self._control.get("catalog") or {}
        self._entries = {entry["key"]: entry["device"] for entry in catalog.get("entries", ())}
        self._is_tango = "tango" in f"{type_of(self._control)} {catalog.get('backend')}".lower()
        self._by_name: dict[str, list[Original]] = defaultdict(list)

    def devices(self, model: Model) -> Iterator[tuple[str, Channel]]:
        label = self._linker and self._linker.get("attribute_name")
        if self._linker and not label:
            raise InputError(
                f"{self._path}: the linker {type_of(self._linker)} is a lab's own code."
            )
        for original in model.originals:
            self._by_name[original.labels.get(label, "") if label else original.name].append(
                original
            )
        for device in self._top.get("devices") or ():
            kind, name = type_of(device), str(device["name"])
            try:
                if kind.endswith(".bpm"):
                    yield from self._bpm(model, name, device)
                elif ".magnet." in kind:
                    yield from self._coils(model, name, device)
                elif ".rf." in kind:
                    raise NotImportable("a run would then steer with the RF; add its row for that")
                elif "tuning_tools" not in kind:
                    raise NotImportable("they are neither BPMs nor magnets")
            except NotImportable as reason:
                model.leave_out(str(reason), name)
            except InputError:
                raise
            except (LookupError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"{self._path}: {name} cannot be read ({error!r}).") from None

    def _elements(self, model: Model, name: str, pattern: str | None = None) -> list[str]:
        """Return the lattice's names for a device. With a linker, `lattice_names` do not count."""
        pattern = None if self._linker else pattern
        originals = self._by_name.get(name)
        if listed := re.fullmatch(r"list\((.*)\)", pattern or ""):
            groups = [self._by_name.get(one.strip(), []) for one in listed[1].split(",")]
            originals = [one for group in groups for one in group] if all(groups) else []
        elif parts := _NUMBERED.fullmatch(pattern or ""):
            among = self._by_name.get(parts["name"], []) if parts["name"] else model.originals
            if parts["list"]:
                numbers: Any = [int(number) for number in parts["list"].split(",")]
            else:
                numbers = range(int(parts["first"]), min(int(parts["end"]), len(among) + 1))
            fits = all(-len(among) <= number < len(among) for number in numbers)
            originals = [among[number] for number in numbers] if fits else []
        if not originals:
            raise NotImportable("the lattice has no element for them")
        return model.names_of(originals)

    def _bpm(
        self, model: Model, name: str, device: dict[str, Any]
    ) -> Iterator[tuple[str, Channel]]:
        element = self._elements(model, name, device.get("lattice_names"))[0]
        own = device.get("model") or device
        if not (own.get("x_pos") or own.get("y_pos")):
            raise NotImportable("they have no x_pos or y_pos")
        for role, plane in zip(BPM_ROLES, "xy"):
            if key := own.get(f"{plane}_pos"):
                readback, _, unit, _ = self._access(key)
                if (index := own.get(f"{plane}_pos_index")) is not None:
                    readback += f"[{index}]"
                scale = METRES.get(unit, 1e-3)
                channel = Channel(element, role, "", readback, scale=scale, where=str(self._path))
                if unit not in METRES:
                    reason = "These BPMs state no unit of length, and are ASSUMED to read mm"
                    channel = model.assume(channel, ["scale"], reason)
                if offset_key := own.get(f"{plane}_offset"):
                    channel = self._with_offset(model, channel, offset_key)
                yield name, channel

    def _with_offset(self, model: Model, channel: Channel, key: Any) -> Channel:
        """Return a BPM's channel with its offset PV, in that PV's own unit.

        pyAML's simulator adds an offset to the reading, but it passes a real one on as it is.
        """
        _, offset_pv, unit, _ = self._access(key)
        reason = "pyAML does not state an offset's sign, so these are ASSUMED to be subtracted"
        if unit not in METRES:
            reason += ", and to have the unit of the reading"
        scale = METRES.get(unit, channel.scale)
        channel = replace(channel, offset_pv=offset_pv, offset_scale=scale)
        return model.assume(channel, ["offset_scale"], reason)

    def _coils(
        self, model: Model, name: str, device: dict[str, Any]
    ) -> Iterator[tuple[str, Channel]]:
        """A device is one coil, several coils of one magnet, or one coil each of several."""
        if not (own := device.get("model")):
            raise NotImportable("they have no model")
        function = str(device.get("function") or type_of(device)).rpartition(".")[2].lower()
        if series := device.get("elements"):
            members = [one["name"] if isinstance(one, dict) else str(one) for one in series]
            coils = [(one, function, self._elements(model, one)) for one in members]
        else:
            elements = self._elements(model, name, device.get("lattice_names"))
            coils = [(f"{name} {coil}", coil, elements) for coil in own.get("multipoles", ())]
            coils = coils or [(name, function, elements)]
        for number, (label, coil, elements) in enumerate(coils):
            try:
                if coil not in _ROLES:
                    raise NotImportable("coils of their kind are not used for alignment")
                curve = excitation(own, number, self._path.parent, model.rigidity)
                for channel in self._supply(model, _ROLES[coil], elements, curve):
                    yield label, channel
            except NotImportable as reason:
                model.leave_out(str(reason), label)

    def _supply(
        self, model: Model, role: str, elements: list[str], curve: Excitation
    ) -> Iterator[Channel]:
        readback, setpoint, device_unit, limits = self._access(curve.device)
        per_unit = 1.0
        if role in ORDERS:
            length = sum(model.lattice.host(element).length for element in elements)
            per_unit = math.factorial(ORDERS[role]) / (length or 1)
        elif np.ptp(model.lattice.positions(elements)) > _ONE_CORRECTOR:
            raise NotImportable("their one supply kicks the beam in several places")
        for element in elements if role in ORDERS else [elements[len(elements) // 2]]:
            channel = Channel(element, role, setpoint, readback, where=str(self._path))
            if curve.strengths is None:
                model.found.note("These have no conversion, so their scale is left empty", element)
                yield replace(within(channel, *limits or (0, 0)), scale=UNKNOWN_SCALE)
                continue
            strengths = curve.strengths * per_unit
            if role in CORRECTOR_ROLES and curve.unit is not None:
                channel, radians = _kick_unit(model, channel, [device_unit, curve.unit])
                strengths = strengths * radians
            if limits:
                channel = within(channel, *limits)
            else:
                channel = with_guessed_limits(model, channel, curve.settings, strengths)
            # A straight line is given between the limits, so that rounding leaves its offset alone.
            is_line = len(strengths) == 2
            ends = [channel.low, channel.high]
            settings = np.clip(ends, *curve.settings) if is_line else curve.settings
            own = np.interp(settings, curve.settings, strengths)
            yield excited(channel, settings, own)

    def _access(self, key: Any) -> tuple[str, str, str, list[float]]:
        """The names to read and to write, the unit, and the limits if they are given."""
        device = key if isinstance(key, dict) else self._entries.get(key)
        if device is None:
            parts = _KEY.fullmatch(key.replace(" ", "")).groupdict()  # type: ignore[union-attr]
            names, element, unit = parts["names"].split(","), parts["element"], parts["unit"]
            device = {}
        else:
            keys = ("attribute", "read_attr", "read_pvname", "write_attr", "write_pvname")
            names = [device[one] for one in keys if device.get(one)]
            element, unit = device.get("index"), device.get("unit")
        host = self._control.get("tango_host")
        if self._is_tango or "tango" in type_of(device).lower():
            prefix = f"tango://{host}/" if host else "tango://"
            names = [n if "://" in n else prefix + n for n in names]
        else:
            names = [self._control.get("prefix", "") + name for name in names]
        ending = "" if element is None else f"[{element}]"
        limits = device.get("range") or [None]
        given = [] if None in limits else [float(end) for end in limits]
        return names[0] + ending, names[-1] + ending, str(unit or ""), given


def _kick_unit(model: Model, channel: Channel, units: list[str]) -> tuple[Channel, float]:
    """Return the channel, marked if its stated units name no one angle, and the unit in rad."""
    sizes = {RADIANS.get(unit) for unit in units if unit}
    if len(sizes) == 1 and (radians := sizes.pop()):
        return channel, radians
    reason = "These kicks state no clear unit of angle, and are ASSUMED to be in rad"
    return model.assume(channel, ["scale"], reason), 1.0
