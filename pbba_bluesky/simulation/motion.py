"""The beam's own motion: kicks in the quadrupoles that change with time, and a line's launch."""

import math
from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, apply, rms
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.tables import read_table
from pbba_bluesky.optics.linear import Optics, optics_of

from .errors import Errors


class BeamMotion:
    """Each kind of motion has the size that `Errors` gives it, as an rms at the BPMs."""

    def __init__(self, machine: Machine, errors: Errors, rng: np.random.Generator) -> None:
        lattice, optics = machine.lattice, optics_of(machine)
        if errors.launch_jitter and machine.is_ring:
            raise InputError(
                f"launch_jitter is for lines, and {machine.name} is a ring. Use jitter."
            )
        self._errors, self._rng = errors, rng
        self._sources, bpms = np.flatnonzero(lattice.column("k1")), lattice.sites(machine.bpms)
        response = optics.response(bpms, self._sources)
        self._kick_per_orbit = _inverse(rms(np.linalg.norm(response, axis=2)))
        self._launch_per_orbit = _inverse(rms(np.abs(optics.floquet[:, bpms])))
        self._drift, self._wave = (
            kicks * _inverse(rms(apply(response, kicks))) for kicks in (self._draw(), self._draw())
        )
        self._phase = rng.uniform(0, 2 * math.pi)
        self._walk, self._time = np.zeros_like(self._drift), 0.0
        self._series = (
            _read_series(Path(errors.series), machine, response) if errors.series else None
        )

    def orbit(self, time: float, optics: Optics, energy_ratio: float = 1.0) -> Array:
        """The motion in every element, for one reading. Times must not go back."""
        errors = self._errors
        self._walk += math.sqrt(max(time - self._time, 0)) * self._draw()
        self._time = time
        swing = math.sqrt(2) * math.sin(2 * math.pi * time / errors.wave_period + self._phase)
        kicks = np.zeros(optics.floquet.shape)
        kicks[:, self._sources] = (
            errors.jitter * self._draw()
            + errors.random_walk * self._walk
            + errors.drift * time * self._drift
            + errors.wave * swing * self._wave
            + self._replayed(time)
        )
        launch = self._rng.standard_normal((2, 2)).view(complex) * self._launch_per_orbit
        return (
            optics.orbit(kicks * energy_ratio)
            + errors.launch_jitter * (launch * optics.floquet).real
        )

    def drifted(self, time: float, optics: Optics, energy_ratio: float) -> Array:
        """The part of the motion that stays: the drift, and the random walk so far."""
        kicks, errors = np.zeros(optics.floquet.shape), self._errors
        kicks[:, self._sources] = (
            errors.random_walk * self._walk + errors.drift * time * self._drift
        )
        return optics.orbit(kicks * energy_ratio)

    def _draw(self) -> Array:
        return self._rng.standard_normal((2, len(self._sources))) * self._kick_per_orbit

    def _replayed(self, time: float) -> Array | float:
        """The series runs forwards and then backwards, so that it never jumps."""
        if self._series is None:
            return 0.0
        times, kicks = self._series
        within = times[-1] - abs(time % (2 * times[-1]) - times[-1])
        return np.asarray(kicks[np.abs(times - within).argmin()])


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, np.inf)[:, None]


def _read_series(path: Path, machine: Machine, response: Array) -> tuple[Array, Array]:
    """Times from 0, and for each the smallest kicks that give the recorded change of orbit."""
    table = read_table(path, ["t_s"])
    times = np.array([row.number("t_s") for row in table.rows])
    if len(times) < 2 or (np.diff(times) < 0).any() or times[-1] == times[0]:
        raise InputError(f"{path}: t_s must rise from row to row, over two rows or more.")
    kicks = np.zeros((len(times), 2, response.shape[2]))
    found = 0
    for plane, axis in enumerate(PLANES):
        known = [i for i, bpm in enumerate(machine.bpms) if table.has(f"{bpm}:{axis}")]
        columns = [f"{machine.bpms[i]}:{axis}" for i in known]
        orbit = np.array([[row.number(name) for name in columns] for row in table.rows]) * MICRO
        kicks[:, plane] = (orbit - orbit[0]) @ np.linalg.pinv(response[plane, known], 1e-3).T
        found += len(known)
    if not found:
        raise InputError(
            f"{path} has no column for a BPM of {machine.name}. Name them as in "
            f"{machine.bpms[0]}:x, with values in µm."
        )
    return times - times[0], kicks
