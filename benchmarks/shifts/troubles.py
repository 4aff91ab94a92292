"""What a shift can bring. Each trouble is a function that sets itself up on a `Scene`.

Those in `WRONG_FILES` act before the run, on what it is told. All others begin at `scene.time`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pbba_bluesky import Fault, InputError, load_machine
from pbba_bluesky.machines.channels import BPM_ROLES, MOVER_ROLES, STEERER_ROLES, Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import Lattice
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.simulation import faults

from .control_room import ControlRoom


@dataclass
class Scene:
    """`real` is the machine as it is, and `told` as its files have it."""

    rng: np.random.Generator
    real: Machine
    told: Machine
    time: float = 0.0
    room: ControlRoom = field(init=False)
    interruptions: list[tuple[float, str]] = field(default_factory=list)
    was_halted: bool = False
    miswired_bpms: set[str] = field(default_factory=set)
    # By BPM and role, the gain and the jump that its reading gets in mid-run.
    changed_bpms: dict[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)  # in place of the usual ones
    harmed: set[str] = field(default_factory=set)  # the devices that troubles have picked
    # Of each element by its movers, when an energy scan last measured at the line's own energy.
    mover_shifts: np.ndarray | None = None

    def note_event(self, name: str, event: dict[str, Any]) -> None:
        if event["data"].get("energy_gev") == self.real.energy_gev:
            simulation = self.room.simulation
            self.mover_shifts = simulation.beam.mover_shifts(simulation.state()[1])

    def some(self, options: Any, count: int = 1) -> list[Any]:
        """Pick at random. Devices count as harmed, unless a trouble is of all of their kind."""
        options = list(options)
        picked = [options[i] for i in self.rng.permutation(len(options))[:count]]
        names = [pick.element if isinstance(pick, Channel) else pick for pick in picked]
        if count <= 3:
            self.harmed |= {name for name in names if isinstance(name, str)}
        return picked

    def one(self, options: Any) -> Any:
        return self.some(options)[0]

    def size(self, least: float, most: float) -> float:
        """Evenly in the logarithm."""
        return math.exp(self.rng.uniform(math.log(least), math.log(most)))

    def sign(self) -> float:
        return float(self.one([-1, 1]))

    def end(self) -> float:
        return self.time + self.one([3, 20, 100, math.inf])

    @property
    def quadrupoles(self) -> list[Channel]:
        return [c for name, c in self.real.magnets.items() if self.real.order(name) == 1]

    @property
    def correctors(self) -> list[Channel]:
        return list(self.real.with_role(*STEERER_ROLES[0], *STEERER_ROLES[1]))

    def supply(self) -> Channel:
        return self.one(self.one([self.quadrupoles, self.correctors]))

    def retell(self, channels: list[Channel], change: Callable[[Channel], Channel]) -> None:
        rows = {(channel.element, channel.role) for channel in channels}
        told = (change(c) if (c.element, c.role) in rows else c for c in self.told.channels)
        self.told = replace(self.told, channels=tuple(told))

    def during(self, spoil: Callable[..., Any], end: float) -> Callable[..., Any]:
        """A filter that acts from the scene's time until `end`."""
        start, room = self.time, self.room
        return lambda values: spoil(values) if start <= room.now() < end else values


Trouble = Callable[[Scene], None]
WRONG_FILES: dict[str, Trouble] = {}
IN_MID_RUN: dict[str, Trouble] = {}


def wrong_file(trouble: Trouble) -> Trouble:
    WRONG_FILES[trouble.__name__] = trouble
    return trouble


def in_mid_run(trouble: Trouble) -> Trouble:
    IN_MID_RUN[trouble.__name__] = trouble
    return trouble


def _of_the_simulation(kind: str, scene: Scene) -> None:
    device, value, real = "", None, scene.real
    if kind in (*faults.BPM_FAULTS, "offset_gain"):
        device = scene.one(real.bpms)
    elif kind == "gain":
        device, value = scene.one([*real.bpms, *real.correctors[0]]), scene.one([-1, 0.3, 3])
        scene.changed_bpms |= {(device, role): (value, 0.0) for role in BPM_ROLES}
    elif kind == "disconnected":
        device = scene.one(real.channels).element
    elif kind not in (*faults.MACHINE_FAULTS, faults.FEEDBACK_OFF):
        device = scene.supply().element
    scene.room.simulation.inject(Fault(kind, device, scene.time, scene.end(), value))


IN_MID_RUN |= {
    kind: partial(_of_the_simulation, kind)
    for kind in faults.KINDS
    if kind not in faults.STRAY_FIELDS  # those come with `undulator_closes`
}


@wrong_file
def trim_scale(scene: Scene) -> None:
    """The scale of one trim, or of all, is too small."""
    trims, factor = scene.real.with_role("trim"), scene.one([1.5, 3, 3, 8])
    scene.retell(
        scene.some(trims, scene.one([1, len(trims)])), lambda c: replace(c, scale=c.scale / factor)
    )


@wrong_file
def corrector_scales(scene: Scene) -> None:
    """All correctors of a plane, or a few, have a wrong scale or sign."""
    plane, factor = (
        scene.real.with_role(*scene.one(STEERER_ROLES)),
        scene.one([-1, 0.1, 0.5, 2, 4]),
    )
    scene.retell(
        scene.some(plane, scene.one([3, len(plane)])), lambda c: replace(c, scale=c.scale / factor)
    )


@wrong_file
def bpm_scales(scene: Scene) -> None:
    """All BPMs of a plane have a wrong scale or sign. Offsets are then judged on that scale."""
    factor = scene.one([-1, 0.1, 0.5, 2, 10])
    scene.retell(
        list(scene.real.with_role(scene.one(BPM_ROLES))),
        lambda c: replace(c, scale=c.scale * factor),
    )


@wrong_file
def no_readbacks(scene: Scene) -> None:
    """The table names no readbacks, so a stuck supply does not show."""
    scene.retell(
        [*scene.quadrupoles, *scene.correctors], lambda c: replace(c, readback_pv=c.setpoint_pv)
    )


@wrong_file
def other_optics(scene: Scene) -> None:
    """The lattice file is of optics whose quadrupoles are 1 to 3 % off."""
    error = scene.sign() * scene.rng.uniform(0.01, 0.03)
    while True:
        lattice = Lattice(replace(e, k1=e.k1 * (1 + error)) for e in scene.told.lattice.elements)
        try:
            scene.told = load_machine(replace(scene.told, lattice=lattice))
            return
        except InputError:  # an unstable lattice never gets as far as a shift
            error /= 2


@wrong_file
def wrong_carries(scene: Scene) -> None:
    """The table says that a BPM moves with its magnet and it does not, or the reverse."""
    magnets = [channel.element for channel in scene.quadrupoles]
    chosen = scene.some(magnets, scene.one([1, len(magnets)]))

    def reversed_claim(mover: Channel) -> Channel:
        bpm = scene.real.bpms[magnets.index(mover.element)]
        return replace(mover, carries=() if mover.carries else (bpm,))

    scene.retell(
        [c for c in scene.real.with_role(*MOVER_ROLES) if c.element in chosen], reversed_claim
    )


def _with_bend(machine: Machine, name: str, angle: float) -> Machine:
    elements = (replace(e, angle=angle) if e.name == name else e for e in machine.lattice.elements)
    return replace(machine, lattice=Lattice(elements))


@wrong_file
def bending_quadrupole(scene: Scene) -> None:
    """A quadrupole also bends, and the lattice says so."""
    name, angle = scene.one(scene.quadrupoles).element, scene.sign() * scene.size(2e-3, 30e-3)
    scene.real, scene.told = (
        _with_bend(machine, name, angle) for machine in (scene.real, scene.told)
    )


@wrong_file
def hidden_bend(scene: Scene) -> None:
    """A quadrupole is shifted to bend the beam, and the lattice does not say so."""
    name, angle = scene.one(scene.quadrupoles).element, scene.sign() * scene.size(2e-3, 30e-3)
    scene.real = _with_bend(scene.real, name, angle)


def swap(scene: Scene, one: Channel, other: Channel) -> None:
    if one.select and other.select:  # the table has the two on each other's contacts
        selects = {one.element: other, other.element: one}

        def crossed(channel: Channel) -> Channel:
            if not (channel.select and (partner := selects.get(channel.element))):
                return channel
            return replace(partner, element=channel.element, scale=channel.scale)

        scene.told = replace(scene.told, channels=tuple(map(crossed, scene.told.channels)))
        return
    for column in ("setpoint_pv", "readback_pv", "offset_pv"):
        if (first := getattr(one, column)) and (second := getattr(other, column)):
            scene.room.aliases |= {first: second, second: first}


@in_mid_run
def swapped_quadrupoles(scene: Scene) -> None:
    """From the start, two quadrupoles have each other's supply."""
    swap(scene, *scene.some(scene.quadrupoles, 2))


@in_mid_run
def swapped_correctors(scene: Scene) -> None:
    """From the start, two correctors have each other's supply, whatever their planes."""
    swap(scene, *scene.some(scene.correctors, 2))


@in_mid_run
def swapped_bpms(scene: Scene) -> None:
    """From the start, two BPMs have each other's cables."""
    names = scene.some(scene.real.bpms, 2)
    scene.miswired_bpms |= set(names)
    for role in BPM_ROLES:
        swap(scene, *(c for c in scene.real.with_role(role) if c.element in names))


@in_mid_run
def device_restart(scene: Scene) -> None:
    """Tango devices restart: each setpoint reads 0 until it is written, and the current holds."""
    supplies = [*scene.quadrupoles, *scene.correctors]
    chosen = {c.setpoint_pv for c in scene.some(supplies, scene.one([1, 3, len(supplies)]))}
    cleared: set[str] = set()

    def written(values: dict[str, float]) -> dict[str, float]:
        cleared.difference_update(values)
        return values

    def read(values: dict[str, float]) -> None:
        cleared.difference_update(scene.room.set_by_others)
        values.update(dict.fromkeys(cleared & values.keys(), 0.0))

    scene.room.at(scene.time, lambda: cleared.update(chosen))
    scene.room.write_filters.append(written)
    scene.room.read_filters.append(read)


def _trim(scene: Scene, channel: Channel, change: float) -> Callable[[], None]:
    room, pv = scene.room, channel.setpoint_pv
    return lambda: room.set({pv: room.simulation.settings[pv] + change})


@in_mid_run
def operator_trims_magnet(scene: Scene) -> None:
    channel = scene.one(scene.real.with_role("quadrupole", "sextupole"))
    scene.room.at(scene.time, _trim(scene, channel, scene.sign() * scene.size(0.05, 1)))


@in_mid_run
def operator_trims_corrector(scene: Scene) -> None:
    channel, change = scene.one(scene.correctors), scene.sign() * scene.size(0.02, 1)
    scene.room.at(scene.time, _trim(scene, channel, change * (channel.high - channel.low) / 200))


@in_mid_run
def trim_during_wait(scene: Scene) -> None:
    """While the run waits for beam, an operator trims a quadrupole."""
    scene.room.simulation.inject(Fault("low_current", "", scene.time, scene.time + 60))
    channel = scene.one(scene.real.with_role("quadrupole"))
    scene.room.at(scene.time + 30, _trim(scene, channel, scene.sign() * scene.size(0.05, 1)))


@in_mid_run
def dump_and_switch_off(scene: Scene) -> None:
    """The beam is dumped, and an operator turns all supplies to 0."""
    room, pvs = scene.room, [c.setpoint_pv for c in scene.real.channels if c.setpoint_pv]
    room.simulation.inject(Fault("low_current", "", scene.time))
    room.at(scene.time + scene.size(1, 100), lambda: room.set(dict.fromkeys(pvs, 0.0)))


@in_mid_run
def snapshot_is_loaded(scene: Scene) -> None:
    """Someone loads the settings from before the run, or an IOC restarts with them."""
    room = scene.room
    saved = {
        c.setpoint_pv: room.simulation.settings[c.setpoint_pv]
        for c in scene.real.channels
        if c.setpoint_pv
    }
    room.at(scene.time, lambda: room.set(saved))


@in_mid_run
def tune_feedback(scene: Scene) -> None:
    """Another program moves the quadrupoles of one family a little, every ten seconds."""
    family, sign = scene.real.lattice.matching("QF"), scene.sign()
    for channel in scene.real.with_role("quadrupole"):
        if channel.element in family:
            scene.room.every(10, scene.time, _trim(scene, channel, 0.02 * sign))


def _orbit_feedback(scene: Scene, move: Callable[[np.ndarray], None]) -> None:
    """Every second, kicks that take back a part of the orbit's change."""
    simulation, real = scene.room.simulation, scene.real
    inverse = np.linalg.pinv(corrector_response(real, real.bpms), scene.one([1e-3, 0.05, 0.2]))
    reference, gain = simulation.readings(simulation.orbit()), scene.size(0.1, 0.8)

    def correct() -> None:
        if not scene.room.is_on_first_turn and (orbit := simulation.orbit()) is not None:
            change = simulation.beam.readings(orbit) - reference
            move(-gain * (inverse @ change[..., None])[..., 0])

    scene.room.every(1, scene.time, correct)


@in_mid_run
def orbit_feedback(scene: Scene) -> None:
    """An orbit feedback that is not declared writes to the correctors' setpoints."""

    def move(kicks: np.ndarray) -> None:
        settings = scene.room.simulation.settings
        scene.room.set(
            {
                c.setpoint_pv: settings[c.setpoint_pv] + kick / c.scale
                for roles, plane in zip(STEERER_ROLES, (kicks / scene.real.kick_per_unit).tolist())
                for c, kick in zip(scene.real.with_role(*roles), plane)
                if abs(kick / c.scale) > 2 * c.tolerance
            }
        )

    _orbit_feedback(scene, move)


@in_mid_run
def fast_orbit_feedback(scene: Scene) -> None:
    """An orbit feedback that is not declared has coils of its own, which the table lacks."""
    sites = scene.real.lattice.sites(scene.real.correctors[0])

    def move(kicks: np.ndarray) -> None:
        scene.room.simulation.beam.stray_kicks[:, sites] += kicks[:, : len(sites)]

    _orbit_feedback(scene, move)


def _freeze(scene: Scene, pvs: set[str]) -> None:
    held: dict[str, float] = {}
    start, end, room = scene.time, scene.one([scene.end(), math.inf]), scene.room

    def read(values: dict[str, float]) -> None:
        for pv in pvs & values.keys():
            if start <= room.now() < end:
                values[pv] = held.setdefault(pv, values[pv])
            else:
                held[pv] = values[pv]

    room.read_filters.append(read)


@in_mid_run
def all_bpms_frozen(scene: Scene) -> None:
    """All BPMs repeat their last value, under fresh time stamps."""
    _freeze(scene, {channel.readback_pv for channel in scene.real.bpm_channels})


@in_mid_run
def bpm_crate_frozen(scene: Scene) -> None:
    """So do a third of them, which are neighbours."""
    names = np.roll(scene.real.bpms, scene.rng.integers(20))[: len(scene.real.bpms) // 3]
    scene.harmed |= set(names)
    _freeze(scene, {c.readback_pv for c in scene.real.bpm_channels if c.element in names})


@in_mid_run
def readback_frozen(scene: Scene) -> None:
    """A supply works, and its readback does not."""
    _freeze(scene, {scene.supply().readback_pv})


@in_mid_run
def tunes_frozen(scene: Scene) -> None:
    _freeze(scene, set(scene.real.beam.tune_pvs))


def _shifted(scene: Scene, pv: str, change: float) -> None:
    def read(values: dict[str, float]) -> None:
        if pv in values:
            values[pv] += change

    scene.room.read_filters.append(scene.during(read, math.inf))


@in_mid_run
def bpm_jumps(scene: Scene) -> None:
    channel = scene.one(scene.real.bpm_channels)
    jump = scene.sign() * scene.size(20e-6, 8e-3)
    scene.changed_bpms[channel.element, channel.role] = 1.0, jump
    _shifted(scene, channel.readback_pv, jump / channel.scale)


@in_mid_run
def readback_offset(scene: Scene) -> None:
    channel = scene.supply()
    _shifted(scene, channel.readback_pv, scene.sign() * scene.size(2, 50) * channel.tolerance)


@in_mid_run
def undulator_closes(scene: Scene) -> None:
    """Over ten seconds, the beam gets a kick and one quadrupole a little more gradient."""
    name = scene.one(scene.quadrupoles).element
    sizes = {"kick": scene.sign() * scene.size(2e-6, 50e-6), "gradient": scene.size(1e-3, 1e-2)}
    for kind, size in sizes.items():
        scene.room.simulation.inject(Fault(kind, name, scene.time, scene.time + 10, size))


@in_mid_run
def injections(scene: Scene) -> None:
    """The interlock is on for two seconds, at regular times."""
    simulation = scene.room.simulation

    def inject() -> None:
        simulation.faults[:] = [fault for fault in simulation.faults if fault.end > simulation.time]
        simulation.inject(Fault("interlock", "", simulation.time, simulation.time + 2))

    scene.room.every(scene.one([45, 60, 120]), scene.time + 1, inject)


@in_mid_run
def shunt_sticks_on(scene: Scene) -> None:
    """A shunt that is switched on from now on does not come off again."""
    channel, room = scene.one(scene.quadrupoles), scene.room

    def written(values: dict[str, float]) -> dict[str, float]:
        if room.simulation.settings[channel.setpoint_pv] == 1 and not room.simulation.active(
            "stuck"
        ):
            room.simulation.inject(Fault("stuck", channel.element, room.now()))
        return values

    room.write_filters.append(written)


@in_mid_run
def local_mode(scene: Scene) -> None:
    """A supply refuses writes for a while, and the control system raises an error for them."""
    pv = scene.supply().setpoint_pv

    def written(values: dict[str, float]) -> dict[str, float]:
        if pv in values:
            raise PermissionError(f"{pv} is in local mode")
        return values

    scene.room.write_filters.append(scene.during(written, scene.end()))


@in_mid_run
def clamped(scene: Scene) -> None:
    """A supply's record has narrower limits than the table."""
    channel = scene.supply()
    pv, width = channel.setpoint_pv, scene.size(0.1, 2)
    middle = scene.room.simulation.settings[pv]

    def written(values: dict[str, float]) -> dict[str, float]:
        return (
            values | {pv: min(max(values[pv], middle - width), middle + width)}
            if pv in values
            else values
        )

    scene.room.write_filters.append(written)


@in_mid_run
def writes_get_lost(scene: Scene) -> None:
    part = scene.size(0.01, 0.3)

    def written(values: dict[str, float]) -> dict[str, float]:
        return {pv: value for pv, value in values.items() if scene.rng.random() > part}

    scene.room.write_filters.append(scene.during(written, scene.one([scene.end(), math.inf])))


@in_mid_run
def network_errors(scene: Scene) -> None:
    """For a while, some reads raise an error."""
    part = scene.one([0.02, 0.2, 1])

    def read(values: dict[str, float]) -> None:
        if scene.rng.random() < part:
            raise ConnectionError("the gateway does not answer")

    scene.room.read_filters.append(scene.during(read, scene.end()))


@in_mid_run
def slow_supply(scene: Scene) -> None:
    """A supply follows its setpoint only now and then."""
    name, period, simulation = scene.supply().element, scene.size(3, 40), scene.room.simulation

    def hold() -> None:
        simulation.faults[:] = [fault for fault in simulation.faults if fault.end > simulation.time]
        simulation.read([])
        simulation.inject(Fault("stuck", name, simulation.time, simulation.time + period - 1e-6))

    scene.room.every(period, scene.time, hold)


@in_mid_run
def setpoints_at_zero(scene: Scene) -> None:
    """A corrector's setpoint is truly 0, and its readback is a little off."""
    channel, simulation = scene.one(scene.correctors), scene.room.simulation
    plane, site = int(channel.role in STEERER_ROLES[1]), scene.real.lattice.index[channel.element]
    gain = simulation.beam.imperfections.corrector_gains[
        plane, scene.real.correctors[plane].index(channel.element)
    ]
    simulation.beam.stray_kicks[plane, site] += (
        simulation.settings[channel.setpoint_pv] * channel.scale * gain
    )
    simulation.write([channel.setpoint_pv], [0.0])
    scene.time = 0.0
    _shifted(scene, channel.readback_pv, 10 * channel.tolerance)


@in_mid_run
def stored_beam(scene: Scene) -> None:
    """The ring has a stored beam, though the run is for one without."""
    scene.room.simulation.faults.remove(Fault("low_current"))


@in_mid_run
def rf_fails(scene: Scene) -> None:
    """The RF's frequency sticks, is not taken, or does not reach the beam."""
    kind = scene.one(["stuck", "rejecting", "unpowered", "disconnected"])
    scene.room.simulation.inject(Fault(kind, scene.real.knobs[0][-1], scene.time, scene.end()))


@in_mid_run
def relay_fails(scene: Scene) -> None:
    """A relay's PV takes no writes or does not answer, or its contacts stay where they are."""
    kind, relay = scene.one(["stuck", "rejecting", "disconnected"]), scene.one(scene.real.relays)
    scene.room.simulation.inject(Fault(kind, relay.element, scene.time, scene.end()))


@in_mid_run
def operator_switches_relay(scene: Scene) -> None:
    """Someone selects another magnet, whatever the supply's current is."""
    select = scene.one(scene.quadrupoles).select
    switched = scene.room.simulation.switched_under_current

    def switch() -> None:
        count = len(switched)
        scene.room.set({select.pv: select.value})
        del switched[count:]  # that was not the run's doing

    scene.room.at(scene.time, switch)


@in_mid_run
def worn_movers(scene: Scene) -> None:
    """From the start, a mover or all have more backlash than a run overshoots by."""
    movers, backlash = scene.real.with_role(*MOVER_ROLES), scene.size(10e-6, 50e-6)
    for mover in scene.some(movers, scene.one([1, len(movers)])):
        scene.room.simulation.set_backlash(mover, backlash, scene.rng.random())


@in_mid_run
def energy_fails(scene: Scene) -> None:
    """The energy sticks, is not taken, or does not follow its readback."""
    kind = scene.one(["stuck", "rejecting", "unpowered", "disconnected"])
    scene.room.simulation.inject(Fault(kind, "ENERGY", scene.time, scene.end()))


def _interrupt(how: str, scene: Scene) -> None:
    scene.interruptions.append((scene.time, how))


IN_MID_RUN |= {how: partial(_interrupt, how) for how in ("pause", "abort", "halt")}
# The troubles that are drawn only with one of the later kinds of hardware.
OF_HARDWARE = {
    "shared supplies": ("relay_fails", "operator_switches_relay"),
    "movers": ("wrong_carries", "worn_movers"),
}
# What a trouble needs of the shift, where it cannot come on just any.
NEEDS: dict[str, dict[str, str]] = {
    "trim_scale": {"hardware": "trims"},
    "shunt_sticks_on": {"hardware": "shunts"},
    "relay_fails": {"hardware": "shared supplies"},
    "operator_switches_relay": {"hardware": "shared supplies"},
    "wrong_carries": {"hardware": "movers"},
    "worn_movers": {"hardware": "movers"},
    "energy_fails": {"job": "energy"},
    "stored_beam": {"job": "first-turn"},
    "offset_gain": {"job": "apply"},
    "feedback_off": {"job": "feedback"},
}
