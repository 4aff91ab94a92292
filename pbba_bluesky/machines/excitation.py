"""From hardware units to SI and back: by a scale, or along an excitation curve."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError

from .tables import read_table

if TYPE_CHECKING:
    from .channels import Channel

Curve = tuple[tuple[float, float], ...]  # (hardware, strength), with the first rising


class Conversion:
    """For some channels at once. Beyond its ends a curve gives the value at the end."""

    def __init__(self, channels: Sequence["Channel"]) -> None:
        self._scale = np.array([channel.scale for channel in channels], float)
        self._curves: dict[Curve, list[int]] = {}
        for number, channel in enumerate(channels):
            if channel.curve:
                self._curves.setdefault(channel.curve, []).append(number)

    def to_si(self, hardware: Any) -> Array:
        hardware = np.asarray(hardware, float)
        result = hardware * self._scale
        for curve, own in self._curves.items():
            result[..., own] = _interpolation(curve)[0](
                hardware[..., own].clip(curve[0][0], curve[-1][0])
            )
        return np.asarray(result)

    def to_hardware(self, strengths: Any) -> Array:
        strengths = np.asarray(strengths, float)
        result = strengths / self._scale
        for curve, own in self._curves.items():
            forward, values, settings = _interpolation(curve)
            wanted = strengths[..., own].clip(values[0], values[-1])
            # Aiming off by the last miss makes the coarse inverse exact.
            aim = wanted
            for _ in range(4):
                result[..., own] = found = np.interp(aim, values, settings)
                aim = aim + wanted - forward(found)
        return np.asarray(result)


def read_curve(path: Path) -> Curve:
    table = read_table(path, ["hardware", "strength"])
    rows = sorted(table.rows, key=lambda row: row.number("hardware"))
    curve = tuple((row.number("hardware"), row.number("strength")) for row in rows)
    if len(curve) < 2:
        raise InputError(f"{path} has fewer than two points. A curve needs two or more.")
    rise = curve[-1][1] - curve[0][1]
    for row, before, point in zip(rows[1:], curve, curve[1:]):
        if point[0] == before[0]:
            raise row.error(
                f"hardware {point[0]:g} stands twice. Give one branch of the hysteresis loop."
            )
        if (point[1] - before[1]) * rise <= 0:
            raise row.error(
                f"the strength goes from {before[1]:g} to {point[1]:g} here. "
                "A curve must rise throughout, or fall throughout."
            )
    return curve


def chord(curve: Curve) -> float:
    return (curve[-1][1] - curve[0][1]) / (curve[-1][0] - curve[0][0])


@lru_cache(maxsize=4096)
def _interpolation(curve: Curve) -> tuple[Any, Array, Array]:
    """The monotone cubic through the points, and a fine table of it by rising strength."""
    from scipy.interpolate import PchipInterpolator

    hardware, strengths = np.transpose(curve)
    forward = PchipInterpolator(hardware, strengths)
    fine = np.interp(np.arange(32 * len(curve) - 31) / 32, np.arange(len(curve)), hardware)
    fine = fine[:: 1 if chord(curve) > 0 else -1]
    return forward, forward(fine), fine
