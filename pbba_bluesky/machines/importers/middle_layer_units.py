"""The conversions, limits and tolerances of a family in the Matlab Middle Layer's AO.

The Middle Layer first corrects a hardware value to Gain × (value − Offset), and then converts that
by HW2PhysicsParams or HW2PhysicsFcn. Its physics units are metres, radians, and AT's PolynomB or
PolynomA, unless PhysicsUnits says otherwise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array

from ..channels import BPM_ROLES, Channel
from ..lattice import ORDERS
from .configuration import (
    METRES,
    RADIANS,
    UNKNOWN_SCALE,
    Model,
    excited,
    with_guessed_limits,
    within,
)

# Of a supply's range. Labs give a larger Tolerance so that the Middle Layer does not wait for the
# readback. Here it would hide a supply that does not follow.
_LARGEST_TOLERANCE = 0.01
_ANY_SETTING = np.array([-1e6, 1e6])


def device_rows(value: Any, count: int, otherwise: float = math.nan) -> Array:
    """Return a row for each device. The Middle Layer lets one row stand for all."""
    if not isinstance(value, np.ndarray) or not value.size:
        return np.full((count, 1), otherwise)
    value = value.T if value.shape == (1, count) and count > 2 else value
    if len(value) not in (1, count):
        return np.full((count, 1), otherwise)
    return np.broadcast_to(value.astype(float), (count, value.shape[1]))


class FamilyUnits:
    """The figures of one family. `field` is its Setpoint, or its Monitor if it has BPMs."""

    def __init__(
        self, model: Model, name: str, role: str, family: dict[str, Any], field: dict[str, Any]
    ) -> None:
        self._model, self._name, self._family, self._field = model, name, family, field
        self._count = np.size(family["DeviceList"]) // 2
        self._assumption = ""  # that the scales rest on
        self._limits = device_rows(field.get("Range"), self._count)
        self._tolerances = self._per_device("Tolerance", math.nan)
        self._offsets = self._per_device("Offset", 0.0)
        scales = self._bpm_scales() if role in BPM_ROLES else self._supply_scales(role)
        self._scales = scales * self._gains()

    def applied_to(self, channel: Channel, row: int) -> Channel:
        """Return the channel with the scale or curve, limits and tolerance of a device."""
        is_bpm, scale = channel.role in BPM_ROLES, self._scales[row]
        # A BPM's Offset is what a run measures, so it is not taken off the readings.
        offset = 0.0 if is_bpm else self._offsets[row]
        if not (scale and np.isfinite([scale, offset]).all()):
            self._model.found.note(
                "These have no usable conversion, so fill in a scale or a curve from hw2physics",
                self._name,
            )
            scale, offset = UNKNOWN_SCALE, 0.0
        channel = replace(channel, scale=float(f"{scale:.10g}"))
        if not is_bpm:
            channel = self._with_limits(channel, self._limits[row], offset)
            channel = self._with_tolerance(channel, self._tolerances[row])
        if offset:
            ends = np.array([channel.low, channel.high])
            channel = excited(channel, ends, scale * (ends - offset))
        if self._assumption and scale != UNKNOWN_SCALE:
            column = "curve" if channel.curve else "scale"
            channel = self._model.assume(channel, [column], self._assumption)
        return channel

    def _per_device(self, key: str, default: float) -> Array:
        """Return a number for each device from the field, or else the family; NaN if unreadable."""
        for value in (self._field.get(key), self._family.get(key)):
            if isinstance(value, np.ndarray) and value.size in (1, self._count):
                return np.resize(value.astype(float), self._count)
            if value is not None and np.size(value):
                return np.full(self._count, math.nan)
        return np.full(self._count, default)

    def _function(self, key: str) -> str:
        name = self._field.get(key)
        return name.strip("@") if isinstance(name, str) else ""

    def _gains(self) -> Array:
        if function := self._function("Raw2RealFcn"):  # it stands in for Gain and Offset
            return self._not_linear(function)
        return self._per_device("Gain", 1.0)

    def _bpm_scales(self) -> Array:
        hardware_unit = METRES.get(str(self._field.get("HWUnits")).lower(), math.nan)
        if function := self._function("HW2PhysicsFcn"):
            self._assumption = (
                f"Only MATLAB can run {function}, which is ASSUMED just to convert from HWUnits"
            )
            return np.full(self._count, hardware_unit)
        scales = self._parameters(0)[:, 0] * METRES.get(self._physics_unit(), 1.0)
        return np.where(np.isfinite(scales), scales, hardware_unit)

    def _supply_scales(self, role: str) -> Array:
        function, parameters = self._function("HW2PhysicsFcn"), self._parameters(0)
        if not function:
            scales = parameters[:, 0]
        elif function == "amp2k" and parameters.shape[1] > 1:
            scales = self._amp2k_scales(parameters)
        else:
            scales = self._not_linear(function)
        return scales * RADIANS.get(self._physics_unit(), 1.0) * math.factorial(ORDERS.get(role, 0))

    def _amp2k_scales(self, polynomials: Array) -> Array:
        """Return the scales of the linear polynomials, and NaN for the others.

        Labs write their own amp2k. Those that take coefficients divide the polynomial by Bρ.
        """
        self._assumption = (
            "The lab's amp2k is ASSUMED to be its linear coefficient times the current, over the "
            "beam's rigidity; hw2physics gives the true scale"
        )
        scales = polynomials[:, -2] / self._parameters(1, 1.0)[:, 0] / self._model.rigidity
        is_linear = ~np.delete(polynomials, -2, axis=1).any(axis=1)
        return scales if is_linear.all() else np.where(is_linear, scales, self._not_linear("amp2k"))

    def _not_linear(self, function: str) -> Array:
        """Tell the user that a function cannot be followed, and return NaN for each device."""
        self._model.found.note(
            f"The conversion by {function} is not known to be linear, and only MATLAB can run it",
            self._name,
        )
        return np.full(self._count, math.nan)

    def _parameters(self, index: int, otherwise: float = math.nan) -> Array:
        """Return an entry of HW2PhysicsParams, which may be a cell array, as a row per device."""
        entries = self._field.get("HW2PhysicsParams")
        entries = entries if isinstance(entries, list) else [entries]
        return device_rows(entries[index] if index < len(entries) else None, self._count, otherwise)

    def _physics_unit(self) -> str:
        return str(self._field.get("PhysicsUnits")).lower().removesuffix("s")

    def _with_limits(self, channel: Channel, limits: Array, offset: float) -> Channel:
        if len(limits) == 2 and np.isfinite(limits).all():
            return within(channel, float(limits.min()), float(limits.max()))
        if channel.scale == UNKNOWN_SCALE:
            return channel
        strengths = channel.scale * (_ANY_SETTING - offset)
        return with_guessed_limits(self._model, channel, _ANY_SETTING, strengths)

    def _with_tolerance(self, channel: Channel, tolerance: float) -> Channel:
        if 0 < tolerance <= _LARGEST_TOLERANCE * (channel.high - channel.low):
            return replace(channel, tolerance=float(tolerance))
        if not math.isnan(tolerance):
            self._model.found.note(
                f"A Tolerance of 0, or of over {_LARGEST_TOLERANCE:.0%} of the Range, cannot tell "
                "whether a supply follows, so these keep the default",
                self._name,
            )
        return channel
