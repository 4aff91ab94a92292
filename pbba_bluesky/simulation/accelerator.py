"""The virtual accelerator: a simulated beam behind process variables, on a virtual clock."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.channels import (
    BPM_ROLES,
    CORRECTOR_ROLES,
    ENERGY,
    MAGNET_ROLES,
    MOVER_ROLES,
    RELAY,
    RF,
    Channel,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import ORDERS
from pbba_bluesky.optics.linear import Optics, optics_of

from .beam import SimulatedBeam
from .bpms import SimulatedBpms
from .errors import Errors, Imperfections, halved, usual_errors
from .faults import BPM_FAULTS, FEEDBACK_OFF, MACHINE_FAULTS, STRAY_FIELDS, SUPPLY_FAULTS, Fault
from .models import MODELS
from .motion import BeamMotion
from .operation import OrbitFeedback, TopUp
from .readbacks import Readbacks
from .states import States, with_beam_channels
from .stopwatch import Stopwatch
from .supplies import Supply

# Operators would retune a ring that is further off than this; the simulation does not.
_MAX_TUNE_ERROR = 0.05
_MOST_MISSED_UPDATES = 40  # the feedback has long settled after so many
_LEAST_ENERGY = 1e-3  # GeV: that of a linac which has tripped
_FINEST_FLOAT = 1e-7  # metres: an offset PV with a smaller unit holds integers


class NoBeam(InputError):
    """The errors are too large for the machine to keep a beam."""


class VirtualAccelerator:
    """A control system (see `devices.control`) whose machine is simulated.

    Without `errors` it takes the usual ones for the `conditions`, halved as often as the lattice
    needs to store beam. A lost beam stays lost until `refill`. `switched_under_current` lists the
    time and the PV for each time that a relay has made or broken a current.
    """

    is_virtual, source = True, "SIM"
    beam: SimulatedBeam

    def __init__(
        self,
        machine: Machine,
        seed: int = 0,
        errors: Errors | None = None,
        model: str = "tracking",
        faults: Iterable[Fault] = (),
        conditions: str | None = None,
    ) -> None:
        if errors and conditions:
            raise InputError("Give errors or conditions, not both: conditions are preset errors.")
        if model not in MODELS:
            raise InputError(f"Model {model!r} is unknown. Use {' or '.join(MODELS)}.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**53:
            raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
        self.machine, self.seed, self.model = with_beam_channels(machine), int(seed), model
        self.poll_interval = machine.timing.orbit_read_s
        self.time, self.stopwatch = 0.0, Stopwatch()
        self.speed = 1.0  # of the fields' lag and the beam's motion, against the clock
        self.faults: list[Fault] = []
        self._stray_fields: dict[Fault, float] = {}  # the size that each has reached
        self.lost = False
        self._first_kicks = self._store_beam(errors, conditions or "still")
        streams = np.random.default_rng(self.seed).spawn(8)
        moving, _, reading_back, self._injecting, spreading, topping_up = streams[2:]
        self._states, self._top_up = States(self.machine), TopUp(machine, self.errors, topping_up)
        self._feedback: OrbitFeedback | None = None
        self.bpms = SimulatedBpms(machine, self.errors, self.seed)
        # By whether the BPMs are on the first turn.
        self._on_first_turn, self._beams = False, {False: self.beam}
        self._motions = (
            {False: BeamMotion(machine, self.errors, moving)} if self.errors.moves_beam else {}
        )
        self._optics: tuple[Array | float, Optics] = (math.nan, optics_of(machine))
        self._bpms = machine.bpm_channels
        self.settings = {channel.offset_pv: 0.0 for channel in self._bpms if channel.offset_pv}
        self._bpm_pvs = {channel.readback_pv for channel in self._bpms}
        self._integers = {c.offset_pv for c in self._bpms if abs(c.offset_unit) < _FINEST_FLOAT}
        self._integers |= {channel.setpoint_pv for channel in machine.with_role("shunt")}
        self._integers |= {relay.setpoint_pv for relay in machine.relays}
        self.switched_under_current: list[tuple[float, str]] = []
        self._start_supplies(self._first_kicks, spreading)
        self._readbacks = Readbacks(list(self._channels.values()), self.errors, reading_back)
        self._owners = {
            pv: channel
            for channel in (*machine.channels, *machine.relays)
            for pv in (channel.setpoint_pv, channel.readback_pv, channel.offset_pv)
            if pv
        }
        self._orbit: tuple[bytes, Array | None] = (b"", None)
        for fault in faults:
            self.inject(fault)

    def description(self) -> str:
        """All that is needed to build this simulation again, as JSON."""
        faults = [asdict(fault) for fault in self.faults]
        return json.dumps(
            {
                "seed": self.seed,
                "model": self.model,
                "errors": asdict(self.errors),
                "faults": faults,
            }
        )

    def __repr__(self) -> str:
        errors = self.errors
        return (
            f"Simulating {self.machine.name} ({self.model}, seed {self.seed}): "
            f"magnet shifts {errors.magnet_shift / MICRO:.3g} µm, "
            f"BPM offsets {errors.bpm_offset / MICRO:.3g} µm, "
            f"noise {errors.bpm_noise / MICRO:.3g} µm; "
            f"the beam {'moves' if errors.moves_beam else 'stands still'}."
            + f"\nThe usual errors are divided by {self._smaller}: with them, this lattice loses "
            "its beam, its tunes or its correctors' range." * (self._smaller > 1)
        )

    def inject(self, fault: Fault) -> None:
        """Add a fault."""
        roles: Sequence[str] | None = None
        if fault.kind in (*BPM_FAULTS, "offset_gain"):
            roles = BPM_ROLES
        elif fault.kind == "gain":
            roles = (*BPM_ROLES, *CORRECTOR_ROLES, *MOVER_ROLES, RF)
        names = {
            channel.element
            for channel in (*self.machine.channels, *self.machine.relays)
            if (roles is None or channel.role in roles)
            and (channel.setpoint_pv or fault.kind not in SUPPLY_FAULTS)
        }
        if fault.kind in ("obstacle", *STRAY_FIELDS):
            names = set(self.machine.lattice.index)
        names |= {""} if fault.kind == "offset_gain" else set()
        if fault.kind not in (*MACHINE_FAULTS, FEEDBACK_OFF) and fault.device not in names:
            raise InputError(
                f"No device {fault.device!r} can have the fault {fault.kind}."
                + nearest(fault.device, names)
            )
        self.faults.append(fault)

    def preset(self, settings: dict[str, float]) -> None:
        """Put PVs at these values as if they had always been there, whatever the faults."""
        self.settings |= settings
        self._currents |= {pv: settings[pv] for pv in settings.keys() & self._currents.keys()}
        for pv in settings.keys() & self._circuits.keys():
            self._circuits[pv] = replace(self._circuits[pv], start=settings[pv])

    def set_backlash(self, mover: Channel, backlash: float, upwards: float) -> None:
        """Give a mover a backlash in metres, of which a first move up loses the part `upwards`."""
        play = backlash / abs(mover.scale)
        self._circuits[mover.circuit].play = upwards * play, (1 - upwards) * play

    def set_beam_energy(self, energy_gev: float) -> None:
        """Do what an operator does for a line without an energy channel, which takes some time."""
        self.beam.set_energy_ratio(self.machine.energy_gev / energy_gev)
        self.sleep(self.machine.energy_scan.settle_s)

    def refill(self) -> None:
        """Inject a new beam."""
        self.lost = False

    def select_first_turn(self, on: bool) -> None:
        """Make the BPMs give the first turn of a new shot in each period."""
        if on not in self._beams:
            self._beams[on] = self.beam.first_turn(self.model, self._first_kicks)
            shots = Errors.only(launch_jitter=self.errors.injection_jitter)
            self._motions[on] = BeamMotion(self._beams[on].machine, shots, self._injecting)
        self._on_first_turn, self.beam = on, self._beams[on]
        self._orbit, self._optics = (b"", None), (math.nan, self._optics[1])
        self.sleep(self.poll_interval)

    def select_user_operation(self, on: bool) -> None:
        """Switch the orbit feedback and top-up on, or off with the knobs back where they were."""
        self._keep_up()
        if on and not self._feedback and (orbit := self.orbit()) is not None:
            signs = np.where(self.beam.imperfections.corrector_gains < 0, -1, 1)
            self._feedback = OrbitFeedback(self.machine, self.errors, self.readings(orbit), signs)
            knobs = (c.setpoint_pv for own in self.machine.knob_channels for c in own)
            self._before_feedback = {pv: self.settings[pv] for pv in knobs}
            self._sample_bpms()
        elif self._feedback and not on:
            self._feedback = None
            self.write(list(self._before_feedback), list(self._before_feedback.values()))

    def connect(self, pvs: Sequence[str]) -> list[str]:
        return [pv for pv, stamp in zip(pvs, self.read(pvs)[1]) if math.isnan(stamp)]

    def now(self) -> float:
        return self.time

    def sleep(self, seconds: float) -> None:
        self.time += seconds

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        with self.stopwatch.stopped(is_write=True):
            self._keep_up()
            self._set(pvs, values)

    def _set(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        self._follow_setpoints()
        blocked = self.active("rejecting", "disconnected", "read_only")
        for pv, value in zip(pvs, map(float, values)):
            if pv not in blocked and not self.active("offline"):
                self.settings[pv] = float(math.trunc(value) if pv in self._integers else value)
        self._follow_setpoints()

    def read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        with self.stopwatch.stopped():
            return self._read(pvs)

    def _read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        self._keep_up()
        self._follow_setpoints()
        if not self._bpm_pvs.isdisjoint(pvs):
            self._sample_bpms()
        beam = self.machine.beam
        current = 2 * beam.min_current + 100
        values = self._readbacks.values(self.time * self.speed, self.errors) | self.settings
        values |= self._states.values(
            self._has_feedback, self._is_injecting, bool(self.active("interlock"))
        )
        if beam.current_pv in pvs:
            if not self.lost and self.bpms.period != math.floor(
                self.time / self.poll_interval + 1e-9
            ):
                self.orbit()
            weak = self.lost or self._on_first_turn or self.active("low_current")
            values[beam.current_pv] = 0.0 if weak else current
        if not set(beam.tune_pvs).isdisjoint(pvs):
            values |= dict(zip(beam.tune_pvs, self.tunes().tolist()))
        silent = set(pvs) if self.active("offline") else self.active("disconnected")
        samples = [
            (math.nan, math.nan)
            if pv in silent
            else (values[pv], self.time)
            if pv in values
            else self.bpms.samples[pv]
            for pv in pvs
        ]
        both = np.array(samples).reshape(-1, 2)
        return both[:, 0], both[:, 1]

    def describe(self, pvs: Sequence[str]) -> list[dict[str, Any]]:
        locked = self.active("read_only")
        return [
            {
                "writable": pv in self.settings and pv not in locked,
                "integer": pv in self._integers,
                "labels": self._states.labels(pv),
                "unit": "mA" if pv == self.machine.beam.current_pv else "",
            }
            for pv in pvs
        ]

    def read_text(self, pvs: Sequence[str]) -> list[str | None]:
        both = zip(self.read(pvs)[0], self.describe(pvs))
        return [None if math.isnan(index) else own["labels"][int(index)] for index, own in both]

    def state(self, at: float = math.inf) -> tuple[Array, Array]:
        """Strengths and kick settings in SI units, with all faults; by default, settled."""
        gains = self.active("gain")

        fields = {name: supply.field_at(at * self.speed) for name, supply in self._circuits.items()}
        for name in gains.keys() & fields.keys():
            fields[name] += (gains[name].factor - 1) * (fields[name] - self._circuits[name].start)
        strengths, kicks = self.machine.fields_of(fields)
        return strengths + self._mismatch, kicks

    def orbit(self) -> Array | None:
        """The settled mean orbit in every element, without its motion; None without beam."""
        self._grow_stray_fields()
        strengths, kicks = self.state()
        beam = self.beam
        causes = (
            strengths,
            kicks,
            beam.stray_kicks,
            beam.stray_gradients,
            np.array(beam.energy_ratio),
        )
        key = b"".join(cause.tobytes() for cause in causes) + bytes(len(self._holding("obstacle")))
        if key != self._orbit[0]:
            self._orbit = key, self._orbit_at(strengths, kicks)
        if self._on_first_turn:
            return self._orbit[1]
        self.lost |= self._orbit[1] is None
        return None if self.lost else self._orbit[1]

    def drift(self) -> Array | float:
        """How far the beam has drifted from `orbit` by now, in every element."""
        if (motion := self._motions.get(self._on_first_turn)) is None:
            return 0.0
        return motion.drifted(self.time * self.speed, self._optics[1], self.beam.energy_ratio)

    def tunes(self) -> Array:
        """The settled fractional tunes; NaN without beam."""
        if self._on_first_turn or self.lost or self.beam.orbit(*self.state()) is None:
            return np.full(2, np.nan)
        return np.asarray((optics_of(self.machine).tunes + self.beam.tune_error) % 1)

    def readings(self, orbit: Array) -> Array:
        """What healthy BPMs read on an orbit, as now set up and without noise."""
        offsets = [self.settings.get(c.offset_pv, 0.0) * c.offset_unit for c in self._bpms]
        if faults := self.active("offset_gain"):
            own = (faults.get(channel.offset_pv, faults.get("")) for channel in self._bpms)
            offsets = [size * (fault.factor if fault else 1) for size, fault in zip(offsets, own)]
        return np.asarray(self.beam.readings(orbit) - self.machine.by_bpm(offsets, 0.0))

    def _store_beam(self, errors: Errors | None, conditions: str) -> Array:
        self.errors = errors or usual_errors(self.machine, conditions)
        for halvings in range(10):
            self._smaller = 2**halvings
            drawing = np.random.default_rng(self.seed).spawn(1)[0]
            imperfections = Imperfections.draw(self.machine, self.errors, drawing)
            self.beam = SimulatedBeam(self.machine, imperfections, self.model)
            kicks = self._retuned_kicks() if self.errors.retuned else self.beam.corrected_kicks()
            if kicks is not None and (errors or self._is_workable(kicks)):
                return kicks
            if errors:
                break
            self.errors = halved(self.errors)
        raise NoBeam(f"{self.machine.name} keeps no beam with {self.errors}. Use smaller errors.")

    def _retuned_kicks(self) -> Array | None:
        """First for the gradient errors, so that there is beam, then for the orbit's feed-down."""
        beam = self.beam
        if self.machine.is_ring:
            optics = beam.optics_around(self.machine.strengths, beam.imperfections.shifts)
            beam.retune(optics.tunes - optics_of(self.machine).tunes)
            if beam.corrected_kicks() is not None:
                beam.retune(beam.tune_error)
        return beam.corrected_kicks()

    def _is_workable(self, kicks: Array) -> bool:
        """Whether the tunes are near the design's, and the correctors have room to steer."""
        setpoints = self.machine.setpoints_for(self.machine.strengths, kicks)
        within = all(
            abs(setpoints[c.setpoint_pv] - (c.low + c.high) / 2) < 0.4 * (c.high - c.low)
            for c in self.machine.with_role(*CORRECTOR_ROLES)
        )
        most = np.minimum(_MAX_TUNE_ERROR, optics_of(self.machine).resonance_gaps.min(axis=0) / 4)
        return within and bool((np.abs(self.beam.tune_error) < most).all())

    def _start_supplies(self, kicks: Array, rng: np.random.Generator) -> None:
        machine = self.machine
        self.settings |= machine.setpoints_for(machine.strengths, kicks)
        # Magnets start at the lattice's strengths, even if the scales of those in series disagree.
        self._mismatch = machine.strengths - machine.fields_at(self.settings)[0]
        errors, looping = self.errors, {c.setpoint_pv for c in machine.with_role(*ORDERS)}
        channels = [c for c in (*machine.channels, *machine.relays) if c.setpoint_pv]
        self._channels = {channel.setpoint_pv: channel for channel in channels}
        self._currents = {pv: self.settings[pv] for pv in self._channels}
        circuits = {
            channel.circuit: channel for channel in channels if channel.role not in (RELAY, ENERGY)
        }
        # Each supply's loop, step loss and lag, as multiples of the usual ones.
        own = np.maximum(rng.normal(1, errors.supply_spread, (len(circuits), 3)), 0)
        starts = machine.currents_at(self.settings)
        self._circuits = {
            name: Supply(
                starts[name],
                2 * loop * errors.hysteresis * abs(starts[name]) * (name in looping),
                step_loss * errors.step_loss * (circuits[name].role not in MOVER_ROLES),
                lag * errors.field_lag,
                ramp_gap=1.0,
                shortfall=errors.field_shortfall * (circuits[name].role in MAGNET_ROLES),
            )
            for name, (loop, step_loss, lag) in zip(circuits, own.tolist())
        }
        for channel in machine.with_role(*MOVER_ROLES):  # nobody knows which way each last went
            self.set_backlash(channel, errors.mover_backlash, rng.random())
        self._followed: object = None

    def active(self, *kinds: str) -> dict[str, Fault]:
        """The faults of these kinds that hold now, by each PV and circuit of their devices."""
        found: dict[str, Fault] = {}
        for fault in self._holding(*kinds):
            owned = [pv for pv, owner in self._owners.items() if owner.element == fault.device]
            channels = [c for c in self.machine.channels if c.element == fault.device]
            supplies = {name for c in channels for name in (c.setpoint_pv, c.circuit)}
            found |= (
                dict.fromkeys([*owned, *supplies - {""}], fault) if fault.device else {"": fault}
            )
        return found

    def _grow_stray_fields(self) -> None:
        for fault in (fault for fault in self.faults if fault.kind in STRAY_FIELDS):
            size, site = fault.stray_field(self.time), self.machine.lattice.index[fault.device]
            field = self.beam.stray_kicks if fault.kind == "kick" else self.beam.stray_gradients
            field[..., site] += size - self._stray_fields.get(fault, 0.0)
            self._stray_fields[fault] = size

    def _follow_setpoints(self) -> None:
        stuck, tripped, unpowered = map(self.active, ("stuck", "tripped", "unpowered"))
        causes = (dict(self.settings), stuck, tripped, unpowered)
        if causes == self._followed:
            return
        self._followed = causes
        before = dict(self._currents)
        for pv in self._currents:
            if pv in tripped or pv not in stuck:
                self._currents[pv] = 0.0 if pv in tripped else self.settings[pv]
        for pv, channel in self._channels.items():
            select, current = channel.select, max(abs(before[pv]), abs(self._currents[pv]))
            has_switched = select and self._currents[select.pv] != before[select.pv]
            if select and has_switched and current > channel.tolerance:
                self.switched_under_current.append((self.time, select.pv))
        for name, current in self.machine.currents_at(self._currents).items():
            self._circuits[name].current = current
            if name not in unpowered:
                self._circuits[name].drive_field(self.time * self.speed)
        if (energy := self.machine.energy_channel) and energy.setpoint_pv not in unpowered:
            energy_gev = self._currents[energy.setpoint_pv] * energy.scale
            self.beam.set_energy_ratio(self.machine.energy_gev / max(energy_gev, _LEAST_ENERGY))
        self._readbacks.follow(self.time * self.speed, list(self._currents.values()))

    def readings_now(self) -> Array:
        """Without noise, but with the fields' lag and the beam's motion; NaN without beam."""
        self._grow_stray_fields()
        time = self.time * self.speed
        lagging = any(supply.field_at(time) != supply.field for supply in self._circuits.values())
        orbit = self._orbit_at(*self.state(self.time)) if lagging else self.orbit()
        if (orbit := self.orbit() if orbit is None or self.lost else orbit) is None:
            return np.full(self.machine.reads.shape, np.nan)
        if motion := self._motions.get(self._on_first_turn):
            strengths, ratio = self.state()[0], self.beam.energy_ratio
            # A drift moves the beam in the magnets, so the optics must follow each modulation.
            if not np.array_equal(strengths * ratio, self._optics[0]):
                optics = self.beam.optics_around(strengths, np.nan_to_num(orbit))
                self._optics = strengths * ratio, optics
            orbit = orbit + motion.orbit(time, self._optics[1], ratio)
        return self.readings(orbit)

    def _orbit_at(self, strengths: Array, kicks: Array) -> Array | None:
        obstacles = self.machine.lattice.sites(f.device for f in self._holding("obstacle"))
        if not self._on_first_turn:
            return None if len(obstacles) else self.beam.orbit(strengths, kicks)
        orbit = self.beam.trajectory(strengths, kicks)
        orbit[:, min(obstacles, default=orbit.shape[1]) :] = np.nan
        return orbit

    def _holding(self, *kinds: str) -> list[Fault]:
        return [f for f in self.faults if f.kind in kinds and f.start <= self.time < f.end]

    def _sample_bpms(self) -> None:
        period = math.floor(self.time / self.poll_interval + 1e-9)
        if period > self.bpms.period:
            noise = self.errors.first_turn_noise if self._on_first_turn else self.errors.bpm_noise
            readings = self.readings_now() + (self._top_up.shaking() if self._is_injecting else 0)
            self.bpms.update(period, readings, noise, self.active(*BPM_FAULTS, "gain"))
            if self._feedback and self._has_feedback and not self._is_injecting:
                self._feed_back(self._feedback.step(self.bpms.latest))

    @property
    def _has_feedback(self) -> bool:
        return bool(self._feedback and not self._holding(FEEDBACK_OFF))

    @property
    def _is_injecting(self) -> bool:
        return bool(self._feedback) and self._top_up.is_injecting(self.time * self.speed)

    def _keep_up(self) -> None:
        """The feedback acts on every update of the BPMs, whether or not anyone reads it."""
        now, latest = self.time, math.floor(self.time / self.poll_interval + 1e-9)
        first = max(self.bpms.period, latest - _MOST_MISSED_UPDATES) + 1
        for period in range(first, latest + 1) if self._feedback else ():
            self.time = min(period * self.poll_interval, now)
            self._sample_bpms()
        self.time = now

    def _feed_back(self, change: Array) -> None:
        strengths, kicks = self.machine.fields_at(self.settings)
        wanted = self.machine.setpoints_for(strengths, kicks + change)
        knobs = [channel for own in self.machine.knob_channels for channel in own]
        values = [min(max(wanted[c.setpoint_pv], c.low), c.high) for c in knobs]
        self._set([channel.setpoint_pv for channel in knobs], values)
