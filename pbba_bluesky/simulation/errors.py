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
        Half the width of the magnets' hysteresis loop, as a share of their strength.
    bpm_offsets, bpm_gains
        (x, y) for the BPMs that fit each glob, in place of the random values.
    corrector_gains
        Likewise, for correctors.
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

    def __post_init__(self) -> None:
        for name in _SIZES:
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Give an rms size, 0 or more.")

    @classmethod
    def only(cls, **given: object) -> "Errors":
        """These errors and no others."""
        return cls(**dict.fromkeys(_SIZES, 0.0) | given)  # type: ignore[arg-type]


_SIZES = [entry.name for entry in fields(Errors) if entry.type is float]


def usual_errors(machine: Machine) -> Errors:
    return Errors() if machine.is_ring else Errors(bpm_offset=100e-6, bpm_noise=0.5e-6)


def errors_with(machine: Machine, sizes: Mapping[str, str]) -> Errors:
    """The usual errors, with some sizes given as text."""
    errors = usual_errors(machine)
    for name, text in sizes.items():
        if name not in _SIZES:
            raise InputError(f"Error {name!r} is unknown. Errors: {', '.join(_SIZES)}.")
        try:
            size: Any = float(text)
        except ValueError:
            raise InputError(f"{name} is {text!r}. Give a number, in SI units.") from None
        errors = replace(errors, **{name: size})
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

    @classmethod
    def draw(cls, machine: Machine, errors: Errors, rng: np.random.Generator) -> "Imperfections":
        kinds = np.array([element.kind for element in machine.lattice.elements])
        magnet = np.isin(kinds, list(ORDERS))
        magnet[machine.lattice.sites(machine.magnets)] = True
        bpms = (2, len(machine.bpms))
        result = cls(
            errors.magnet_shift * rng.standard_normal((2, len(kinds))) * magnet,
            errors.magnet_roll * rng.standard_normal(len(kinds)) * magnet,
            1 + errors.gradient * rng.standard_normal(len(kinds)) * magnet,
            errors.bpm_offset * rng.standard_normal(bpms),
            1 + errors.bpm_gain * rng.standard_normal(bpms),
            1
            + errors.corrector_gain
            * padded([rng.standard_normal(len(n)) for n in machine.correctors]),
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
