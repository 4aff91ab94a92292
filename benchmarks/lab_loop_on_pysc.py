"""The lab's loop with pySC as the machine, through `control=`. Needs `.[benchmark]`.

pySC reads the Australian Synchrotron's lattice itself, and draws its own errors.
"""

import argparse
import contextlib
import io
import json
import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
from common import dry, over_seeds
from lab_loop import correct_orbit, lab_loop, second_run, show
from pySC import generate_SC
from real_rings import RINGS, ring

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.description import Machine, OrbitCorrection

logging.getLogger().setLevel(logging.WARNING)  # importing pySC turns on every library's log

RING = "Australian Synchrotron"
_MISALIGNED = {"dx": "shift", "dy": "shift", "roll": "roll"}
CONFIGURATION = {
    "lattice": {
        "lattice_file": str(files("machine_data") / RINGS[RING][0]),
        "simulator": "at",
        "no_6d": True,
    },
    "error_table": {
        "shift": 50e-6,
        "roll": 0.2e-3,
        "gradient": 1e-3,
        "corrector": 0.05,
        "offset": 0.2e-3,
        "gain": 0.02,
        "noise": 0.2e-6,
    },
    "magnets": {
        "quadrupoles": {"regex": "^Q[FD]", "components": [{"B2": "gradient"}], **_MISALIGNED},
        "sextupoles": {
            "regex": "^S[FD][AB]",
            "components": [{"B3": "gradient"}, {"B1L": "corrector"}, {"A1L": "corrector"}],
            **_MISALIGNED,
        },
    },
    "bpms": {
        "all": {
            "regex": "^BPM",
            "dx": "offset",
            "dy": "offset",
            "roll": "roll",
            "calibration_error": "gain",
            "orbit_noise": "noise",
            "tbt_noise": "noise",
        }
    },
}
# By role: pySC's component, and its value per SI unit of ours.
_COMPONENTS = {
    "quadrupole": ("B2", 1),
    "hcorrector": ("B1L", -1),
    "vcorrector": ("A1L", 1),
}


class PyscControl:
    """A control system in front of pySC, on a virtual clock."""

    is_virtual, poll_interval = True, 1.0

    def __init__(self, machine: Machine, seed: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "machine.yaml")).write_text(json.dumps(CONFIGURATION))
            self._pysc = pysc = generate_SC(str(path), seed=seed)
        self._time, self._read_at, self._orbit = 0.0, -1.0, np.zeros(0)
        self._controls: dict[str, tuple[str, float]] = {}
        self._readings: dict[str, tuple[int, int, float]] = {}
        self._offsets: dict[str, tuple[Array, int, float]] = {}
        places, offsets = pysc.lattice.twiss["s"], pysc.bpm_system
        for channel in machine.channels:
            if channel.role in _COMPONENTS:
                middle = machine.lattice.positions([channel.element])[0]
                component, factor = _COMPONENTS[channel.role]
                control = f"{np.searchsorted(places, middle) - 1}/{component}"
                pvs = channel.setpoint_pv, channel.readback_pv
                self._controls |= dict.fromkeys(pvs, (control, factor * channel.scale))
            else:
                plane, number = "xy".index(channel.role[-1]), machine.bpms.index(channel.element)
                self._readings[channel.readback_pv] = plane, number, channel.scale
                settings = (offsets.bba_offsets_x, offsets.bba_offsets_y)[plane]
                self._offsets[channel.offset_pv] = settings, number, channel.offset_unit

    def connect(self, pvs: Sequence[str]) -> list[str]:
        return []

    def now(self) -> float:
        return self._time

    def sleep(self, seconds: float) -> None:
        self._time += seconds

    def read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        stamp = float(np.floor(self._time + 1e-9))
        if stamp != self._read_at and not self._readings.keys().isdisjoint(pvs):
            self._read_at, self._orbit = stamp, np.array(self._pysc.bpm_system.capture_orbit())
        return np.array([self._value(pv) for pv in pvs]), np.full(len(pvs), stamp)

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        for pv, value in zip(pvs, values):
            if pv in self._offsets:
                settings, number, unit = self._offsets[pv]
                settings[number] = value * unit
            else:
                control, scale = self._controls[pv]
                self._pysc.magnet_settings.set(control, value * scale)

    def _value(self, pv: str) -> float:
        if pv in self._readings:
            plane, number, scale = self._readings[pv]
            return float(self._orbit[plane, number] / scale)
        if pv in self._offsets:
            settings, number, unit = self._offsets[pv]
            return float(settings[number] / unit)
        control, scale = self._controls[pv]
        return float(self._pysc.magnet_settings.get(control) / scale)


def wired_ring() -> Machine:
    machine = ring(RING)
    wired = (replace(c, where="pySC") for c in machine.channels if c.role != "sextupole")
    return replace(machine, channels=tuple(wired))


def one_loop(seed: int) -> dict[str, Array]:
    machine = wired_ring()
    with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        machine = replace(machine, file=f"{folder}/machine.toml")  # its restore folder is beside it
        control = PyscControl(machine, seed)
        session = dry(machine, live=True, control=control, catalog=folder, yes=True)
        correct_orbit(session, OrbitCorrection(1.0), machine.bpms, ())
        return second_run(*lab_loop(session))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    # One at a time, since a live run takes the machine's lock.
    runs = over_seeds(one_loop, range(parser.parse_args().seeds), workers=1)
    show(f"{RING} in pySC", wired_ring(), runs)
