"""The sizes of a simulated machine's errors, and one seeded draw of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array, padded
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import ORDERS


@dataclass(frozen=True)
class Errors:
    """Rms sizes of Gaussian errors, in SI units. The defaults are a ring in commissioning.

    Attributes
    ----------
    magnet_shift, magnet_roll
        Of quadrupoles, sextupoles and octupoles.
    gradient, bpm_gain, corrector_gain
        Relative.
    bpm_noise
        Per reading.
    hysteresis
        Half the width of the magnets' hysteresis loop, relative to their strength.
    bpm_offsets, bpm_gains
        (x, y) for the BPMs that fit each glob, in place of the random values.
    corrector_gains
        Likewise, for correctors.
    jitter, drift, random_walk, wave
        The beam's motion at the BPMs, from kicks in all quadrupoles: per reading, per second,
        per √s, and as a sine of `wave_period` seconds.
    launch_jitter
        The same for the position and angle at which each shot enters a line.
    series
        The path of a recorded orbit to replay as beam motion.
    bpm_roll
        About the beam's axis.
    spike, spike_rate
        The size of a BPM's wild values, and the fraction of values that are wild.
    step_loss
        The fraction of a step that a field loses when its supply reverses direction.
    field_shortfall
        The fraction of every change of current that all magnets' fields lack, as where the
        excitation curve is too steep.
    sextupole_excess
        The fraction by which all sextupoles are stronger than the lattice says.
    mover_backlash
        The travel that a mover loses when it reverses. Its gain error is `corrector_gain`.
    field_lag
        The time constant with which fields follow their supplies.
    readback_noise
        As a fraction of each supply's tolerance.
    readback_offset, readback_gain
        The steady errors of a supply's readback: as a fraction of its range, and of its value.
    readback_delay
        The time after which a readback shows a change.
    centre_motion
        How far a quadrupole's centre moves per relative change of its strength. An offset is
        wrong by as much.
    bpm_window, bpm_deadband
        The time over which a BPM averages, and the least change that it posts.
    first_turn_noise, injection_jitter
        The BPMs' noise and the launch jitter for single shots, in place of the stored beam's.
    retuned
        Whether the tunes are put back after the errors are drawn, as operators would.
    supply_spread
        The part by which each supply's `field_lag`, `step_loss` and `hysteresis` differ from those.
    bpm_radius, chamber_offset
        The radius on which each BPM's four buttons sit, and how far their centre is from where the
        BPM reads zero. They are read by the linear formula. A radius of 0 makes BPMs linear.
    feedback_gain, feedback_delay
        In user operation: the part of the orbit's error that the feedback takes out at each update
        of the BPMs, and the number of updates by which it acts late.
    top_up_period, top_up_duration, top_up_orbit
        In user operation: how often and how long beam is injected, and how far that shakes the
        orbit. A period of 0 means never.
    """

    magnet_shift: float = 100e-6
    magnet_roll: float = 0.2e-3
    gradient: float = 1e-3
    bpm_offset: float = 0.4e-3
    bpm_gain: float = 0.02
    bpm_noise: float = 0.2e-6
    corrector_gain: float = 0.05
    hysteresis: float = 0.0
    bpm_offsets: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    bpm_gains: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    corrector_gains: Mapping[str, float] = field(default_factory=dict)
    jitter: float = 0.0
    drift: float = 0.0
    random_walk: float = 0.0
    wave: float = 0.0
    wave_period: float = 45.0
    launch_jitter: float = 0.0
    series: str = ""
    bpm_roll: float = 0.0
    spike: float = 50e-6
    spike_rate: float = 0.0
    step_loss: float = 0.0
    field_lag: float = 0.0
    readback_noise: float = 0.0
    centre_motion: float = 0.0
    retuned: bool = False
    bpm_window: float = 0.0
    bpm_deadband: float = 0.0
    first_turn_noise: float = 100e-6
    injection_jitter: float = 100e-6
    supply_spread: float = 0.0
    bpm_radius: float = 0.0
    chamber_offset: float = 0.0
    feedback_gain: float = 0.35
    feedback_delay: float = 1.0
    top_up_period: float = 60.0
    top_up_duration: float = 2.0
    top_up_orbit: float = 100e-6
    readback_offset: float = 0.0
    readback_gain: float = 0.0
    readback_delay: float = 0.0
    field_shortfall: float = 0.0
    sextupole_excess: float = 0.0
    mover_backlash: float = 0.0

    def __post_init__(self) -> None:
        for name in _SIZES:
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Give an rms size, 0 or more.")
        if not self.wave_period:
            raise InputError("wave_period is 0. Give a time in seconds.")
        for name in ("spike_rate", "step_loss", "field_shortfall", "feedback_gain"):
            if getattr(self, name) > 1:
                raise InputError(f"{name} is {getattr(self, name)}. Give a fraction, at most 1.")
        object.__setattr__(self, "series", str(self.series or ""))

    @property
    def moves_beam(self) -> bool:
        kicked = self.jitter or self.drift or self.random_walk or self.wave
        return bool(kicked or self.launch_jitter or self.series)

    @classmethod
    def only(cls, **given: object) -> "Errors":
        """These errors and no others."""
        none = {
            name: 0.0 for name in _SIZES if name not in ("wave_period", "spike", "feedback_gain")
        }
        return cls(**none | given)  # type: ignore[arg-type]


_SIZES = [entry.name for entry in fields(Errors) if entry.type is float]

CONDITIONS: dict[str, dict[str, Any]] = {
    "still": {},
    # The sizes in orbit series recorded at SPEAR3 and the ALS.
    "typical": {"jitter": 0.6e-6, "drift": 10e-9},
    # Towards the worse end of what labs' own fits of their orbit response show.
    "rough": {
        "jitter": 1e-6,
        "drift": 20e-9,
        "random_walk": 0.1e-6,
        "bpm_roll": 0.03,
        "bpm_gain": 0.05,
        "corrector_gain": 0.1,
        "gradient": 5e-3,
        "retuned": True,
        "step_loss": 0.03,
        "field_lag": 0.7,
        "spike_rate": 3e-4,
        # As fitted to bow-tie campaigns of the UVX ring.
        "field_shortfall": 0.2,
        "sextupole_excess": 0.5,
    },
}
_LAUNCH_JITTER = 10e-6
_MOVER_BACKLASH = 2e-6


def usual_errors(machine: Machine, conditions: str = "still") -> Errors:
    if conditions not in CONDITIONS:
        raise InputError(f"Conditions {conditions!r} are unknown. Use {', '.join(CONDITIONS)}.")
    errors = Errors(**CONDITIONS[conditions])
    if machine.is_ring:
        return errors
    if machine.is_mover.any():
        errors = replace(errors, mover_backlash=_MOVER_BACKLASH)
    launch = _LAUNCH_JITTER if errors.jitter else 0.0
    return replace(errors, bpm_offset=100e-6, bpm_noise=0.5e-6, jitter=0.0, launch_jitter=launch)


def errors_with(errors: Errors, given: Mapping[str, str]) -> Errors:
    """With some sizes, or the path of a series, given as text."""
    known = [*_SIZES, "series"]
    for name, text in given.items():
        if name not in known:
            raise InputError(f"Error {name!r} is unknown. Errors: {', '.join(known)}.")
        try:
            value: Any = text if name == "series" else float(text)
        except ValueError:
            raise InputError(f"{name} is {text!r}. Give a number, in SI units.") from None
        errors = replace(errors, **{name: value})
    return errors


def halved(errors: Errors) -> Errors:
    """With half of those errors that disturb the beam."""
    names = ("magnet_shift", "magnet_roll", "gradient", "bpm_offset")
    return replace(errors, **{name: getattr(errors, name) / 2 for name in names})


@dataclass(frozen=True)
class Imperfections:
    """The errors of one machine. The first three have an entry for every element."""

    shifts: Array
    rolls: Array
    gradients: Array
    bpm_offsets: Array
    bpm_gains: Array
    corrector_gains: Array
    bpm_rolls: Array
    centre_motions: Array  # for every element
    bpm_radius: float
    chamber_offsets: Array

    @classmethod
    def draw(cls, machine: Machine, errors: Errors, rng: np.random.Generator) -> "Imperfections":
        kinds = np.array([element.kind for element in machine.lattice.elements])
        magnet = np.isin(kinds, list(ORDERS))
        magnet[machine.lattice.sites(machine.magnets)] = True
        bpms, excess = (2, len(machine.bpms)), errors.sextupole_excess * (kinds == "sextupole")

        def for_elements(*planes: int) -> Array:
            """A seed gives the same machine, whether or not its table has the RF."""
            draws = np.zeros((*planes, len(kinds)))
            draws[..., kinds != "rf"] = rng.standard_normal((*planes, (kinds != "rf").sum()))
            return draws

        def for_knobs() -> Array:
            both = zip(machine.correctors, machine.knobs)
            return padded(
                [np.pad(rng.standard_normal(len(c)), (0, len(k) - len(c))) for c, k in both]
            )

        result = cls(
            errors.magnet_shift * for_elements(2) * magnet,
            errors.magnet_roll * for_elements() * magnet,
            (1 + errors.gradient * for_elements() * magnet) * (1 + excess),
            errors.bpm_offset * rng.standard_normal(bpms),
            1 + errors.bpm_gain * rng.standard_normal(bpms),
            1 + errors.corrector_gain * for_knobs(),
            errors.bpm_roll * rng.standard_normal(bpms[1]),
            errors.centre_motion * for_elements(2),
            errors.bpm_radius,
            errors.chamber_offset * rng.standard_normal(bpms),
        )
        for values, given, names in (
            (result.bpm_offsets, errors.bpm_offsets, (machine.bpms,) * 2),
            (result.bpm_gains, errors.bpm_gains, (machine.bpms,) * 2),
            (result.corrector_gains, errors.corrector_gains, machine.correctors),
        ):
            for glob, value in given.items():
                found = set(machine.lattice.matching(glob, {*names[0], *names[1]}))
                if not found:
                    raise InputError(f"{glob!r} matches nothing.{nearest(glob, names[0])}")
                for plane, both in enumerate(np.broadcast_to(value, 2)):
                    values[plane, [i for i, n in enumerate(names[plane]) if n in found]] = both
        return result
