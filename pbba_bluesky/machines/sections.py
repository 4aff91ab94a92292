"""The sections of a machine file. Each key has its default, meaning and bounds here."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

Condition = tuple[str, float | str]  # a PV, and the value that it must have


class Key(NamedTuple):
    """What a key may hold in a file. A number must be positive, unless it `may_be_zero`."""

    example: Any  # it shows the type, and `pbba init` writes it in a comment if there is no value
    meaning: str = ""
    most: float = 1e9
    may_be_zero: bool = False
    choices: tuple[str, ...] = ()


def _key(default: Any, meaning: str, example: Any = None, **rules: Any) -> Any:
    """Declare a field that is a key of the file. Its default serves if it has no `example`."""
    return field(default=default, metadata={"key": Key(example or default, meaning, **rules)})


def keys_of(section: Any) -> dict[str, Key]:
    return {item.name: item.metadata["key"] for item in fields(section)}


@dataclass(frozen=True)
class Limits:
    max_modulation: float = _key(
        0.04, "relative change of a quadrupole's strength, to either side", most=0.5
    )
    max_sextupole_modulation: float = _key(0.3, "likewise for sextupoles and octupoles", most=1)
    max_tune_shift: float = _key(0.04, "from modulation and steering together", most=0.5)
    max_orbit_change_mm: float = _key(3.0, "at any BPM, from the starting orbit")
    max_kick_change_mrad: float = _key(5.0, "of any corrector, from its starting setpoint")
    max_pair_distance_m: float = _key(0.5, "from a magnet's end to its BPM")
    max_modulation_rate: float = _key(
        0.02, "relative change per second, for --method harmonic", most=1
    )
    max_energy_change: float = _key(
        0.003, "relative; from horizontal steering and the RF", most=0.05
    )
    max_shunts_on: int | None = _key(
        None, "at one time; by default, as many as the tunes allow", example=4
    )
    max_mover_travel_mm: float = _key(1.0, "of any mover, from its starting setpoint")


@dataclass(frozen=True)
class Timing:
    quadrupole_settle_s: float = _key(
        6.0, "after a write, the least wait before the orbit counts", may_be_zero=True
    )
    corrector_settle_s: float = _key(4.0, "likewise for correctors", may_be_zero=True)
    orbit_read_s: float = _key(1.0, "BPMs run free and update this often")
    move_timeout_s: float = _key(30.0, "a supply that takes longer has failed")
    relay_settle_s: float = _key(
        0.5, "after a relay has switched, the wait before its supply is used", may_be_zero=True
    )


@dataclass(frozen=True)
class Moves:
    ramp_steps: int = _key(1, "make every move in this many steps", most=1000)
    ramp_pause_s: float = _key(0.2, "between those steps", may_be_zero=True)
    precycles: int = _key(
        0, "run every modulation this often before measuring", most=100, may_be_zero=True
    )
    approach: str = _key(
        "any",
        'or "below" or "above": the side from which magnets reach a strength',
        choices=("any", "below", "above"),
    )
    overshoot: float = _key(
        0.005, "relative change by which they first pass it, to come from that side", most=0.1
    )
    mover_overshoot_um: float = _key(
        10.0,
        "movers end each move upwards, from this far; more than their backlash",
        may_be_zero=True,
    )

    @property
    def signed_overshoot(self) -> float:
        """The share of its strength by which a magnet may pass its target, with the side."""
        return {"any": 0, "below": -1, "above": 1}[self.approach] * self.overshoot


@dataclass(frozen=True)
class Beam:
    current_pv: str = _key("", "measuring waits while this is below min_current")
    min_current: float = _key(0.0, "in the unit of current_pv", may_be_zero=True)
    must_be_zero_pvs: tuple[str, ...] = _key((), "orbit feedback, injection, interlocks")
    max_wait_s: float = _key(600.0, "for the beam to come back", may_be_zero=True)
    must_be: tuple[Condition, ...] = _key(
        (), 'likewise for other values, as in { "SR:FOFB:STATE" = "Off" }'
    )
    tune_pvs: tuple[str, ...] = _key(
        (), "the measured x and y tunes, to check max_tune_shift on too"
    )

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """Each PV that must have a value, with that value."""
        return (*((pv, 0.0) for pv in self.must_be_zero_pvs), *self.must_be)


@dataclass(frozen=True)
class OrbitCorrection:
    """How the lab corrects its orbit. At most one of the two is given."""

    kick_penalty_m_per_rad: float | None = _key(
        None,
        "by default 1, or 0 if the correctors reach every centre",
        example=1.0,
        most=1000,
        may_be_zero=True,
    )
    singular_values: tuple[int, ...] = _key(
        (), "or how many your orbit correction keeps, in x and in y", example=(40, 40)
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "singular_values", tuple(self.singular_values))

    @property
    def is_regularised(self) -> bool:
        return bool(self.kick_penalty_m_per_rad or self.singular_values)

    def __str__(self) -> str:
        if self.singular_values:
            return "{} (x) and {} (y) singular values".format(*self.singular_values)
        penalty = self.kick_penalty_m_per_rad
        return f"a kick penalty of {penalty:g} m/rad" if penalty else "no kick penalty"


@dataclass(frozen=True)
class Feedback:
    """What holds in user operation, with the orbit feedback on."""

    must_be: tuple[Condition, ...] = _key(
        (), 'that the feedback is on, as in { "SR:FOFB:STATE" = 1 }'
    )
    settle_s: float = _key(4.0, "for the feedback to put the orbit back", may_be_zero=True)
    max_modulation: float = _key(0.005, "for --method feedback, in user operation", most=0.5)
    max_tune_shift: float = _key(0.003, "likewise", most=0.5)
    max_orbit_change_um: float = _key(100.0, "the run stops if the orbit moves further")


@dataclass(frozen=True)
class EnergyScan:
    """The energies at which a line's trajectory is measured, beside its own."""

    energies_gev: tuple[float, ...] = _key(
        (), "for --method energy, on a line", example=(4.5, 7.0, 9.25)
    )
    settle_s: float = _key(60.0, "after a write to the energy channel", may_be_zero=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "energies_gev", tuple(self.energies_gev))


SECTIONS: dict[str, Any] = {
    "limits": Limits,
    "timing": Timing,
    "moves": Moves,
    "beam": Beam,
    "orbit_correction": OrbitCorrection,
    "feedback": Feedback,
    "energy_scan": EnergyScan,
}
