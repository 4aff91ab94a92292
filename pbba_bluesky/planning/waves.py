"""Sine waves for magnets or correctors, sized to the limits.

Each wave makes a whole number of half periods in a sweep, so all begin and end at zero, and any
two are orthogonal.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import corrector_response, knob_response, steering_tunes

from .bumps import largest_bump, wanted_bump
from .design import Design
from .modulation import objection

_SMALL_MODULATION = 0.0125  # up to this, half as many points do, and take half the time to fit
RATE_MARGIN = 0.93  # writes do not arrive quite as evenly as they are sent
_TAPER = 0.1  # the share of a sweep in which the waves fade in, and out
_MEAN_SQUARE = 0.45  # of a sine that fades so
_READINGS_PER_HALF_PERIOD = 4
_LONGEST_SWEEP = 90.0
_SLOWEST_BPMS = 2.0  # seconds per reading, to follow a wave
_QUADRUPOLE_SWING = 60e-6  # enough to show that a magnet responds, and to tell its gain
_MOST_CORRECTORS = 4  # per plane


@dataclass(frozen=True, eq=False)
class Waves:
    seconds: float
    half_periods: Array  # (W,)
    modulation: Array  # (W, N), amplitudes as shares
    kicks: Array  # (W, 2, K)
    taper: float = _TAPER
    step: Array | float = 0.0  # (2, K): a change of kicks that is still settling when they begin

    @property
    def frequencies(self) -> Array:
        return self.half_periods / (2 * self.seconds)

    @property
    def point_count(self) -> int:
        """The number of points into which the fit cuts the sweep's readings."""
        # Within a point, the product of a changing field and the orbit it shifts is not modelled.
        per_half_period = 4 if np.abs(self.modulation).max() > _SMALL_MODULATION else 2
        return int(per_half_period * self.half_periods.max())

    def levels(self, times: Array | float) -> Array:
        """Each wave's value from −1 to 1, along the last axis."""
        phase = np.clip(np.asarray(times)[..., None] / self.seconds, 0, 1)
        edge = np.minimum(phase, 1 - phase)
        fading = np.sin(np.pi / 2 * np.minimum(edge / self.taper, 1)) if self.taper else edge > 0
        return np.asarray(fading * np.sin(np.pi * self.half_periods * phase))

    def sampled(self) -> Array:
        return self.levels(np.linspace(0, self.seconds, 8 * int(self.half_periods.max()) + 1))

    def to_json(self) -> str:
        return json.dumps({key: np.asarray(value).tolist() for key, value in vars(self).items()})

    @classmethod
    def from_json(cls, text: str) -> "Waves":
        values: dict[str, Any] = {k: np.array(v)[()] for k, v in json.loads(text).items()}
        return cls(**values)


def check_bpms_follow(machine: Machine, method: str) -> None:
    if (period := machine.timing.orbit_read_s) > _SLOWEST_BPMS:
        raise InputError(
            f"{method} needs BPMs that follow a wave, and orbit_read_s is {period:g} s. "
            f"It takes {_SLOWEST_BPMS:g} s or less; use the default method."
        )


def magnet_waves(
    machine: Machine,
    design: Design,
    shares: Array,
    readings: float,
    longest: float = math.inf,
    lag_s: float = 0.0,
) -> Waves:
    """A wave for each row of `shares`, which holds one group's full modulation.

    The sweep is the shortest that tells as much as so many `readings` at full modulation. It
    is cut to `longest` seconds, if the BPMs can still follow that. The fields lag by `lag_s`.
    """
    period, count = machine.timing.orbit_read_s, len(shares)
    kicks = np.zeros((count, *machine.is_rf.shape))
    rate = RATE_MARGIN * machine.limits.max_modulation_rate
    # The largest modulations get the slowest waves.
    order = np.abs(shares).max(axis=1).argsort()[::-1].argsort()
    shape = Waves(1.0, order + (1 if readings <= 2 else 2), shares, kicks)
    steepest = np.abs(np.diff(shape.levels(np.linspace(0, 1, 1001)), axis=0)).max(axis=0) * 1000
    needed = np.abs(shares).max(axis=1) * steepest / rate  # seconds, for the full size

    def sized(seconds: float, most: float) -> Waves:
        sizes = np.minimum(most * (1 - 1e-9), seconds / needed)
        return replace(shape, seconds=seconds, modulation=shares * sizes[:, None])

    def shortest(most: float) -> float:
        least = shortest_sweep(machine, shape)
        seconds = max(least, needed.max() / 2.5)
        while seconds < max(_LONGEST_SWEEP, needed.max()):
            if readings_in(machine, sized(seconds, most), shares, lag_s) >= readings:
                break
            seconds *= 1.05
        return float(period * math.ceil(max(least, min(seconds, longest)) / period))

    for most in 0.9 ** np.arange(40):
        waves = sized(shortest(most), most)
        states = waves.sampled() @ waves.modulation
        states = states[np.linalg.norm(states, axis=1).argsort()[::-1]]
        if not any(objection(machine, dict(zip(design.magnets, s)), cautious=True) for s in states):
            break
    return waves


def readings_in(machine: Machine, waves: Waves, shares: Array, lag_s: float = 0.0) -> float:
    """Return how many readings at the full `shares` tell as much as a sweep of magnet waves."""
    sizes = np.abs(waves.modulation).max(axis=1) / np.abs(shares).max(axis=1)
    sizes /= np.hypot(1, 2 * np.pi * waves.frequencies * lag_s)  # a field that lags swings less
    return float(_MEAN_SQUARE * waves.seconds / machine.timing.orbit_read_s / np.mean(sizes**-2))


def corrector_waves(machine: Machine, design: Design, members: Array, room: Array) -> Waves:
    """For a second; few correctors that together move the beam in all the masked members.

    `room` is how far each corrector may go to either side.
    """
    names = np.array(design.magnets)[members].tolist()
    at_magnets, at_bpms = (corrector_response(machine, n) for n in (names, machine.bpms))
    swing, planes = _QUADRUPOLE_SWING, []
    for plane, response in enumerate(at_magnets):
        picks = _covering(response, at_bpms[plane], room[plane] * rms(response, 0) >= swing / 4)
        sizes = np.minimum(swing / rms(response[:, picks], 0), room[plane, picks])
        kicks = np.zeros((len(picks), *room.shape))
        kicks[np.arange(len(picks)), plane, picks] = sizes
        planes.append(kicks)
    # The planes take turns, so that neither has all the slow waves.
    turns = np.argsort(np.concatenate([np.arange(len(own)) for own in planes]), kind="stable")
    kicks = np.concatenate(planes)[turns]
    waves = Waves(1.0, np.arange(len(kicks)) + 2, np.zeros((len(kicks), len(members))), kicks)
    if not len(kicks):
        return waves
    states, limits = np.tensordot(waves.sampled(), kicks, 1), machine.limits
    rates = steering_tunes(machine)
    loads = (
        np.abs(at_bpms @ states.transpose(1, 2, 0)).max() / (0.4e-3 * limits.max_orbit_change_mm),
        np.abs(states[:, 0, : rates.shape[1]] @ rates.T).max() / (0.4 * limits.max_tune_shift),
    )
    return replace(waves, kicks=kicks / max(1, *loads))


def bump_waves(machine: Machine, design: Design, members: Array, steering: Array) -> Waves:
    """For a second; the multipoles' bump in each plane, with the same rms as when it is stepped.

    `steering` gives the kicks per displacement at each member.
    """
    kicks = steering @ np.sign([member.bump for member in design.members])
    most = largest_bump(machine, design, members, kicks)
    kicks = kicks * min(most, math.sqrt(2) * wanted_bump(machine, design.order))
    # Whole periods leave the beam where it was, on average.
    return Waves(1.0, np.array([2, 4]), np.zeros((2, len(members))), np.eye(2)[..., None] * kicks)


def shortest_sweep(machine: Machine, waves: Waves) -> float:
    """In which the BPMs can follow streamed waves."""
    return float(_READINGS_PER_HALF_PERIOD * machine.timing.orbit_read_s * waves.half_periods.max())


def readings_per_bump(machine: Machine, design: Design, waves: Waves, members: Array) -> float:
    """How many readings of a sweep tell as much about multipoles as one on each of four bumps."""
    response = knob_response(machine, np.array(design.magnets)[members].tolist())
    swings = np.square(response @ waves.kicks.transpose(1, 2, 0)).sum(axis=(0, 2))
    bumps = np.array([member.bump for member in design.members])[members]
    return float(np.mean(4 * bumps**2 / (_MEAN_SQUARE * swings + 1e-300)))


def _covering(response: Array, at_bpms: Array, usable: Array) -> Sequence[int]:
    """Two correctors a quarter wave apart move the beam everywhere in a ring; a line needs more."""
    sizes = rms(response, 0)
    usable = usable & (sizes > 0)
    if not usable.any():
        return []
    squares = np.square(response / np.where(usable, sizes, np.inf))
    swing = np.abs(at_bpms).max(axis=0) / np.where(usable, sizes, np.inf)
    picks: list[int] = []
    motion = np.full(len(response), 0.01)
    while len(picks) < min(_MOST_CORRECTORS, usable.sum()) and motion.min() < 0.1:
        cost = np.where(usable, (1 / (motion[:, None] + squares)).mean(axis=0) * swing, np.inf)
        cost[picks] = np.inf
        picks.append(int(cost.argmin()))
        motion += squares[:, picks[-1]]
    return picks
