"""The Matlab Middle Layer's way to name a device: its family, and [sector number]."""

import re
from typing import NamedTuple

_DEVICE = re.compile(r"(?:([A-Za-z][A-Za-z0-9_]*)(?:\s+|\s*(?=[\[(])))?[\[(]?(\d+)\D+(\d+)[\])]?")


class Device(NamedTuple):
    family: str  # empty where it is not stated
    sector: int
    number: int

    def __str__(self) -> str:
        return f"{self.family} [{self.sector} {self.number}]".lstrip()


def parse_device(text: str) -> Device | None:
    """Return the device of a cell such as `BPMz 1 4` or `1 4`, or None if it names none."""
    parts = _DEVICE.fullmatch(text)
    return Device(parts[1] or "", int(parts[2]), int(parts[3])) if parts else None


def plane_of_family(name: str) -> int | None:
    """Return 0 for a family such as BPMx or HCM, and 1 for one such as BPMy, BPMz or VCOR."""
    letter = re.sub(r"bpm|cor|cm|^c(?=[hv])|[^a-z]", "", name.lower())
    return {"x": 0, "h": 0, "y": 1, "z": 1, "v": 1}.get(letter)
