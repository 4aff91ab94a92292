"""A data folder of pytac, Diamond's middle layer. It has PVs and conversions, and no optics."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError

from ..channels import BPM_ROLES, CORRECTOR_ROLES, Channel
from ..tables import Row, read_table
from .configuration import Model, excited, within

# Field → role, and ours per pytac's value: its b2 and b3 are AT's PolynomB.
_FIELDS = {
    "x": ("bpm_x", 1),
    "y": ("bpm_y", 1),
    "x_kick": ("hcorrector", 1),
    "y_kick": ("vcorrector", 1),
    "b1": ("quadrupole", 1),
    "b2": ("sextupole", 2),
    "b3": ("octupole", 6),
    "a1": ("skew_quadrupole", 1),
}
# pytac divides the values of these families by the beam's rigidity.
_PER_RIGIDITY = {"hstr", "vstr", "quadrupole", "sextupole", "multipole", "bend"}
_STEERERS = dict(zip(CORRECTOR_ROLES, ("hstr", "vstr")))
_STATUS_FIELDS = ("enabled", "x_", "y_", "h_", "v_")  # flags of the devices that are imported
_SAME_PLACE = 2e-3
_CURVE_POINTS = 21
_LEAST_EV = 1e6


class PytacFolder:
    sequence: str | None = None

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        if not (folder / "epics_devices.csv").is_file():
            raise InputError(
                f"{folder} has no epics_devices.csv. Give a lattice file, a pyAML configuration, "
                "or the folder of one mode in pytac's data, such as data/I04."
            )
        self._devices = self._rows("epics_devices", "el_id", "name", "field", "get_pv", "set_pv")
        currents = (
            row.text("get_pv") for row in self._devices if row.text("field") == "beam_current"
        )
        self.current_pv = next(currents, "")
        self._conversions = {
            (row.text("el_id"), row.text("field")): row
            for row in self._rows("unitconv", "el_id", "field", "uc_type", "uc_id")
        }
        self._points = {
            "poly": self._points_in("uc_poly_data", "coeff", "val"),
            "pchip": self._points_in("uc_pchip_data", "eng", "phy"),
        }
        self.energy_gev = self._energy()
        self.lattice_path = next(folder.glob(f"{folder.resolve().name}.mat"), None)

    def _energy(self) -> float | None:
        """Older data give it in MeV, and newer data in eV. No ring or line lies between the two."""
        simple = self._rows("simple_devices", "field", "value", needed=False)
        value = next((row.number("value") for row in simple if row.text("field") == "energy"), 0)
        return value / (1e9 if value >= _LEAST_EV else 1e3) or None

    def devices(self, model: Model) -> Iterator[tuple[str, Channel]]:
        lattice, elements = model.lattice, self._rows("elements", "type", "length")
        lengths = np.array([row.number("length") for row in elements])
        if abs(lengths.sum() - lattice.length) > _SAME_PLACE:
            raise InputError(
                f"{self._folder} is of a lattice of {lengths.sum():.3f} m, and the lattice file "
                f"has {lattice.length:.3f} m. Give the lattice of that mode."
            )
        families = defaultdict(
            set, {n: {r.text("type").lower()} for n, r in enumerate(elements, 1)}
        )
        for row in self._rows("families", "el_id", "family"):
            families[int(row.number("el_id"))].add(row.text("family").lower())
        known = set().union(*families.values())
        for row in self._devices:
            number, device = int(row.number("el_id")), row.text("name")
            role, factor = _FIELDS.get(row.text("field"), ("", 0))
            if not 0 < number <= len(lengths):  # a value of the whole ring, such as the current
                continue
            if not role:
                if not any(row.text("field").startswith(prefix) for prefix in _STATUS_FIELDS):
                    model.leave_out(f"the field {row.text('field')} is not used", device)
                continue
            middle = lengths[:number].sum() - lengths[number - 1] / 2
            name = _element_at(model, middle, lengths[number - 1], families[number])
            conversion = self._conversions.get((row.text("el_id"), row.text("field")))
            if _STEERERS.get(role) in known - families[number]:
                model.leave_out("they are correctors outside the families HSTR and VSTR", device)
            elif not name:
                model.leave_out("the lattice has no element for them", device)
            elif conversion is None:
                model.leave_out("they have no conversion", device)
            else:
                rigid = families[number] & _PER_RIGIDITY and conversion.text("uc_type") != "null"
                pvs = row.text("set_pv"), row.text("get_pv")
                channel = Channel(name, role, *pvs, where=row.where)
                per_unit = factor / (model.rigidity if rigid else 1)
                if role in BPM_ROLES or conversion.text("upper_lim"):
                    channel = _converted(channel, conversion, self._points, per_unit, model)
                    yield device, _with_offset(channel, device, model)
                else:
                    model.leave_out("they have no limits", device)

    def _rows(self, name: str, *columns: str, needed: bool = True) -> list[Row]:
        path = self._folder / f"{name}.csv"
        return read_table(path, columns).rows if needed or path.exists() else []

    def _points_in(self, name: str, *columns: str) -> dict[str, Array]:
        points = defaultdict(list)
        for row in self._rows(name, "uc_id", *columns, needed=False):
            points[row.text("uc_id")].append([row.number(column) for column in columns])
        return {key: np.array(sorted(own)).T for key, own in points.items()}


def _element_at(model: Model, middle: float, length: float, families: set[str]) -> str:
    """Look among the file's own elements, since pytac too lists the halves of a split magnet."""
    lengths = np.array([element.length for element in model.found.elements])
    off = np.abs(lengths.cumsum() - lengths / 2 - middle) + np.abs(lengths - length)
    fitting = [model.lattice[model.names[i]] for i in np.flatnonzero(off < _SAME_PLACE)]
    named = [e for e in fitting if {e.kind, (e.family or e.name).lower()} & families]
    return next((element.name for element in (*named, *fitting)), "")


def _converted(
    channel: Channel, row: Row, points: dict[str, dict[str, Array]], per_unit: float, model: Model
) -> Channel:
    from scipy.interpolate import PchipInterpolator

    kind = row.text("uc_type")
    if kind != "null" and row.text("uc_id") not in points.get(kind, {}):
        raise row.error(f"the {kind} conversion {row.text('uc_id')} has no data. Add it.")
    x, y = points[kind][row.text("uc_id")] if kind != "null" else np.ones((2, 1))
    function: Any = PchipInterpolator(x, y) if kind == "pchip" else lambda v: v[:, None] ** x @ y
    if channel.role in BPM_ROLES:
        return replace(channel, setpoint_pv="", scale=float(np.diff(function(np.arange(2.0)))[0]))
    low, high = row.number("lower_lim"), row.number("upper_lim")
    hardware = np.linspace(low, high, _CURVE_POINTS)
    channel = excited(within(channel, low, high), hardware, function(hardware) * per_unit)
    if kind == "pchip" and channel.curve and (low < x[0] or high > x[-1]):
        model.found.note(
            "Curves go on past their points to the supply's limits, as in pytac", channel.element
        )
    return channel


def _with_offset(channel: Channel, device: str, model: Model) -> Channel:
    """pytac lists no offsets. Diamond's own alignment programs write these."""
    plane = channel.role[-1].upper()
    if "-DI-EBPM-" not in device or channel.readback_pv != f"{device}:SA:{plane}":
        return channel
    channel = replace(channel, offset_pv=f"{device}:CF:BBA_{plane}_S", offset_scale=channel.scale)
    reason = (
        "Offset PVs are ASSUMED to be Diamond's, DEVICE:CF:BBA_X_S and _Y_S, in the reading's unit "
        "and subtracted from it"
    )
    return model.assume(channel, ["offset_pv", "offset_scale"], reason)
