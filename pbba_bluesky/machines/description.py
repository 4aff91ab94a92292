"""All that is known of a machine before beam: lattice, roles, channels, limits and timing."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, padded
from pbba_bluesky.exceptions import InputError

from .addresses import rehearsal_name
from .channels import (
    BPM_ROLES,
    ENERGY,
    KNOB_ROLES,
    MAGNET_ROLES,
    MOVER_ROLES,
    PV_COLUMNS,
    RF,
    STEERER_ROLES,
    TRIM_ROLES,
    Channel,
    Select,
    relay_channel,
)
from .excitation import Conversion
from .lattice import ORDERS, Element, Lattice
from .movers import kick_per_shift
from .sections import SECTIONS, Beam, EnergyScan, Feedback, Limits, Moves, OrbitCorrection, Timing


@dataclass(frozen=True, eq=False, repr=False)
class Machine:
    """A design model. An element takes part in the roles for which it has a channel."""

    name: str
    geometry: str
    energy_gev: float
    lattice: Lattice
    channels: tuple[Channel, ...]
    limits: Limits = field(default_factory=Limits)
    timing: Timing = field(default_factory=Timing)
    moves: Moves = field(default_factory=Moves)
    beam: Beam = field(default_factory=Beam)
    unavailable: dict[str, str] = field(default_factory=dict)  # name → why
    orbit_correction: OrbitCorrection = field(default_factory=OrbitCorrection)
    feedback: Feedback = field(default_factory=Feedback)
    file: str = ""  # what names it in a command: its file's path, or a built-in name
    energy_scan: EnergyScan = field(default_factory=EnergyScan)

    def __repr__(self) -> str:
        movers = " or movers" if self.is_mover.any() else ""
        return (
            f"<{self.name}: a {self.geometry} of {self.lattice.length:.1f} m "
            f"at {self.energy_gev:g} GeV, with {len(self.bpms)} BPMs, {len(self.magnets)} magnets "
            f"and {sum(map(len, self.correctors))} correctors{movers}>"
        )

    @property
    def is_ring(self) -> bool:
        return self.geometry == "ring"

    def with_role(self, *roles: str) -> tuple[Channel, ...]:
        """The channels that have any of these roles, in beam order."""
        return tuple(channel for channel in self.channels if channel.role in roles)

    @cached_property
    def bpms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(channel.element for channel in self.with_role(*BPM_ROLES)))

    @cached_property
    def reads(self) -> Array:
        """Planes by BPMs: which have a channel. `with_role` gives each plane's in this order."""
        planes = [{channel.element for channel in self.with_role(role)} for role in BPM_ROLES]
        return np.array([[name in plane for name in self.bpms] for plane in planes], bool)

    def by_bpm(self, values: Any, fill: float = np.nan) -> Array:
        """Values for the x channels and then the y channels, as planes by BPMs."""
        result = np.full((*np.shape(values)[:-1], *self.reads.shape), fill)
        result[..., self.reads] = values
        return result

    @cached_property
    def bpm_channels(self) -> tuple[Channel, ...]:
        return tuple(channel for role in BPM_ROLES for channel in self.with_role(role))

    @cached_property
    def correctors(self) -> tuple[tuple[str, ...], ...]:
        """Horizontal, then vertical. Movers count as correctors."""
        return tuple(tuple(c.element for c in self.with_role(*roles)) for roles in STEERER_ROLES)

    @cached_property
    def knob_channels(self) -> tuple[tuple[Channel, ...], ...]:
        """By plane, all that steers: the correctors and movers, and in x then the RF.

        Every array of *kicks* runs over these. A corrector's entry is in radians, and a mover's is
        the kick that its quadrupole gives. The RF's is the logarithm of its frequency, so that a
        change of it is a relative change.
        """
        return tuple(self.with_role(*roles) for roles in KNOB_ROLES)

    @cached_property
    def knobs(self) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(channel.element for channel in own) for own in self.knob_channels)

    @cached_property
    def is_rf(self) -> Array:
        """A mask of the knobs."""
        return padded([[c.role == RF for c in own] for own in self.knob_channels]) > 0

    @cached_property
    def is_mover(self) -> Array:
        """A mask of the knobs."""
        return padded([[c.role in MOVER_ROLES for c in own] for own in self.knob_channels]) > 0

    @cached_property
    def kick_per_unit(self) -> Array:
        """Each knob's kick per SI unit of its channel: in rad/m for a mover, and else 1."""
        factors = np.ones(self.is_mover.shape)
        for plane, knob in np.argwhere(self.is_mover).tolist():
            factors[plane, knob] = kick_per_shift(self.lattice.host(self.knobs[plane][knob]), plane)
        return factors

    @cached_property
    def max_kicks(self) -> Array:
        """The most by which a run may change each knob. A mover keeps room to overshoot."""
        travel = self.limits.max_mover_travel_mm * 1e-3 - self.moves.mover_overshoot_um * MICRO
        most = self.limits.max_kick_change_mrad * 1e-3
        return np.minimum(np.where(self.is_mover, travel * np.abs(self.kick_per_unit), most), most)

    @cached_property
    def magnets(self) -> dict[str, Channel]:
        """In beam order, each with the supply to modulate: its trim or shunt, if it has one."""
        return {
            c.element: c for c in (*self.with_role(*MAGNET_ROLES), *self.with_role(*TRIM_ROLES))
        }

    @cached_property
    def kinds(self) -> dict[str, str]:
        """What each of `magnets` serves as."""
        mains = {channel.element: channel.role for channel in self.with_role(*ORDERS)}
        skew = {n: "skew_quadrupole" for n in self.magnets if "skew" in self.lattice[n].kind}
        return {name: mains.get(name) or skew.get(name, "quadrupole") for name in self.magnets}

    @cached_property
    def energy_channel(self) -> Channel | None:
        """The channel that sets a line's energy. Strengths and kicks are those at `energy_gev`."""
        return next(iter(self.with_role(ENERGY)), None)

    @cached_property
    def relays(self) -> tuple[Channel, ...]:
        """A channel for each PV in the column `select`."""
        return tuple(dict.fromkeys(relay_channel(c.select) for c in self.channels if c.select))

    @cached_property
    def pvs(self) -> tuple[str, ...]:
        """Every name in the channel table and in the machine file, once."""
        names = [getattr(channel, column) for channel in self.channels for column in PV_COLUMNS]
        names += [relay.setpoint_pv for relay in self.relays]
        names += [self.beam.current_pv, *(pv for pv, _ in self.beam.conditions)]
        names += [*self.beam.tune_pvs, *dict(self.feedback.must_be)]
        return tuple(filter(None, dict.fromkeys(names)))

    def order(self, magnet: str) -> int:
        return ORDERS[self.kinds[magnet]]

    @cached_property
    def strengths(self) -> Array:
        """The lattice's strength of each of `magnets`."""
        return np.array([self.lattice.host(n).strength(kind) for n, kind in self.kinds.items()])

    def fields_at(self, setpoints: Mapping[str, float]) -> tuple[Array, Array]:
        """The magnets' strengths and the correctors' kicks, from hardware values by PV."""
        return self.fields_of(self.currents_at(setpoints))

    def currents_at(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        """Return the hardware value in each circuit. It is 0 where a relay has cut that off."""
        return {
            c.circuit: 0.0
            if c.select and setpoints[c.select.pv] != c.select.value
            else setpoints[c.setpoint_pv]
            for c in self._supplies[0]
        }

    def fields_of(self, currents: Mapping[str, float]) -> tuple[Array, Array]:
        """Return the strengths and kicks for hardware values by circuit."""
        supplies, conversion, base = self._supplies
        strengths = dict(zip(self.magnets, base))
        values = conversion.to_si([currents[channel.circuit] for channel in supplies])
        kicks = {}
        for channel, value in zip(supplies, values.tolist()):
            if channel.role in MAGNET_ROLES:
                strengths[channel.element] += value
            elif channel.role == RF:
                kicks[channel.setpoint_pv] = math.log(max(value, 1.0) / _middle(channel))
            else:
                kicks[channel.setpoint_pv] = value
        by_plane = [[kicks[channel.setpoint_pv] for channel in own] for own in self.knob_channels]
        return np.array(list(strengths.values())), padded(by_plane) * self.kick_per_unit

    def setpoints_for(self, strengths: Array, kicks: Array) -> dict[str, float]:
        """The inverse of `fields_at`, with trims at zero or as near as they go, and relays at 0."""
        supplies, conversion, _ = self._supplies
        wanted = {
            (c.element, c.role): _middle(c) * math.exp(kick)
            if c.role == RF
            else kick / factor + 0.0
            for own, row, factors in zip(self.knob_channels, kicks, self.kick_per_unit)
            for c, kick, factor in zip(own, row, factors)
        }
        wanted |= {(n, kind): k for kind in ORDERS for n, k in zip(self.magnets, strengths)}
        values = conversion.to_hardware([wanted.get((c.element, c.role), 0) for c in supplies])
        setpoints = {relay.setpoint_pv: 0.0 for relay in self.relays}
        if energy := self.energy_channel:
            setpoints[energy.setpoint_pv] = self.energy_gev / energy.scale
        for c, value in zip(supplies, values.tolist()):
            value = min(max(value, c.low), c.high) if c.role in TRIM_ROLES else value
            setpoints.setdefault(c.setpoint_pv, 0.0 if c.select else value)
        return setpoints

    @cached_property
    def _supplies(self) -> tuple[tuple[Channel, ...], Conversion, list[float]]:
        """With each magnet's strength that no listed supply gives."""
        supplies = self.with_role(*MAGNET_ROLES, *KNOB_ROLES[0], *KNOB_ROLES[1])
        mains = {channel.element for channel in self.with_role(*ORDERS)}
        base = [k * (name not in mains) for name, k in zip(self.magnets, self.strengths.tolist())]
        return supplies, Conversion(supplies), base

    @cached_property
    def at_rest(self) -> Array:
        """Which of `magnets` are correction coils, whose strength is no measure for a change."""
        mains = np.array([channel.role in ORDERS for channel in self.magnets.values()], bool)
        skew = np.array(["skew" in kind for kind in self.kinds.values()], bool)
        first_order = np.array([self.order(name) == 1 for name in self.magnets], bool)
        bipolar = self._ranges.prod(axis=0) < 0
        return np.asarray((first_order & (self.strengths == 0)) | (skew & mains & bipolar))

    @cached_property
    def unvouched(self) -> set[str]:
        """The magnets whose scale the lattice cannot confirm: trims, skew coils, those at zero."""
        both = zip(self.magnets.items(), self.at_rest)
        return {name for (name, c), resting in both if resting or c.role in TRIM_ROLES}

    def full_strengths(self, strengths: Array | None = None) -> Array:
        """What a modulation is a share of. For a correction coil, the most is its whole range."""
        reach = np.abs(self._ranges).max(axis=0) / self.max_share(1)
        return np.where(self.at_rest, reach, self.strengths if strengths is None else strengths)

    def integrated(self, names: Iterable[str]) -> tuple[Array, Array]:
        """The design's integrated strength per share, and its direction as upright + i·skew."""
        both = np.array([self._integrated[name] for name in names]).reshape(-1, 2)
        return both[:, 0].real, both[:, 1]

    @cached_property
    def _integrated(self) -> dict[str, tuple[float, complex]]:
        result = {}
        for (name, kind), strength in zip(self.kinds.items(), self.full_strengths()):
            magnet = self.lattice.host(name)
            turn = np.exp(-1j * (ORDERS[kind] + 1) * magnet.tilt)
            result[name] = strength * magnet.length, turn * (1j if "skew" in kind else 1)
        return result

    @cached_property
    def _ranges(self) -> Array:
        channels = list(self.magnets.values())
        return Conversion(channels).to_si(
            np.reshape([(c.low, c.high) for c in channels], (-1, 2)).T
        )

    def max_share(self, order: int) -> float:
        limits = self.limits
        most = limits.max_modulation if order == 1 else limits.max_sextupole_modulation
        return most - abs(self.moves.signed_overshoot)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for machines whose measured responses and offsets can stand in for each other."""
        optics = [self.lattice.column(name).round(7).tolist() for name in ("length", "k1", "angle")]
        text = json.dumps([self.geometry, optics, self.bpms, self.knobs])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def wired(self) -> "Machine":
        """The part of the machine that has real channels."""
        real = tuple(channel for channel in self.channels if channel.where)
        roles = {channel.role for channel in real}
        missing = [role for role in BPM_ROLES if role not in roles]
        missing += [either[0] for either in STEERER_ROLES if roles.isdisjoint(either)]
        if missing:
            raise InputError(
                f"{self.name} has no channels for {', '.join(missing)}, so it cannot run live. "
                "Name a filled-in table under `channels` in the machine file; `pbba init` writes "
                "one to fill in, and `pbba ioc` one to rehearse with."
            )
        lacking = {n: "no channel" for n, channel in self.magnets.items() if not channel.where}
        return replace(self, channels=real, unavailable=self.unavailable | lacking)

    def with_pv_prefix(self, prefix: str) -> "Machine":
        def renamed(pv: str) -> str:
            return rehearsal_name(pv, prefix)

        def with_prefix(channel: Channel) -> Channel:
            pvs: dict[str, Any] = {
                column: renamed(getattr(channel, column)) for column in PV_COLUMNS
            }
            if channel.select:
                pvs["select"] = channel.select._replace(pv=renamed(channel.select.pv))
            return replace(channel, **pvs)

        channels = tuple(map(with_prefix, self.channels))
        zeros = tuple(map(renamed, self.beam.must_be_zero_pvs))
        beam = replace(
            self.beam,
            current_pv=renamed(self.beam.current_pv),
            must_be_zero_pvs=zeros,
            tune_pvs=tuple(map(renamed, self.beam.tune_pvs)),
            must_be=tuple((renamed(pv), value) for pv, value in self.beam.must_be),
        )
        states = tuple((renamed(pv), value) for pv, value in self.feedback.must_be)
        feedback = replace(self.feedback, must_be=states)
        return replace(self, channels=channels, beam=beam, feedback=feedback)

    def to_json(self) -> str:
        return json.dumps(
            {
                "name": self.name,
                "geometry": self.geometry,
                "energy_gev": self.energy_gev,
                "lattice": [
                    {key: value for key, value in vars(element).items() if value}
                    for element in self.lattice.elements
                ],
                "channels": [
                    {key: value for key, value in vars(channel).items() if key != "assumed"}
                    for channel in self.channels
                ],
                "unavailable": self.unavailable,
                **{section: asdict(getattr(self, section)) for section in SECTIONS},
            }
        )

    @classmethod
    def from_json(cls, text: str) -> "Machine":
        values = json.loads(text, object_hook=lambda item: dict(map(_as_tuples, item.items())))
        values["lattice"] = Lattice(Element(**element) for element in values["lattice"])
        values["channels"] = tuple(
            Channel(**row | {"select": Select(*row["select"]) if row.get("select") else None})
            for row in values["channels"]
        )
        sections = {name: kind(**values.get(name, {})) for name, kind in SECTIONS.items()}
        return cls(**values | sections)


def _as_tuples(value: Any) -> Any:
    """Turn nested lists into tuples, which JSON does not have."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def _middle(rf: Channel) -> float:
    """Return the frequency from which the RF's knob is counted. Only its changes matter."""
    return rf.scale * (rf.low + rf.high) / 2
