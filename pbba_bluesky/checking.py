"""The first thing to run at a lab: every channel is read, and nothing is written."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import MICRO, Array, rms
from .devices import Rig
from .devices.control import drive_limits, traits_of
from .devices.readback_bias import measure_readback_bias
from .estimation.fit import initial_fit
from .estimation.idle import FEWEST_READINGS, IdleOrbit, forecast_from
from .estimation.log import Log
from .estimation.model.machine import Model
from .estimation.readings import Setup
from .exceptions import InputError
from .machines.channels import MAGNET_ROLES, Channel
from .planning.forecast import computing_time
from .planning.planner import check_positive, make_design
from .plans.safety.channel_checks import misnamed, not_ready_to_switch, past_limits, wrong_scales
from .records.progress import counted
from .records.tables.layout import aligned

_SECONDS, _READINGS = 20.0, 20
_OFF_LATTICE = 0.05  # beyond what a correction of the optics would explain


@dataclass
class ChannelCheck:
    """One row of the channel table, or one PV under [beam]."""

    element: str
    role: str
    pv: str
    connected: bool = True
    writable: bool | None = None  # None where nothing is written, or the protocol does not tell
    alarm: str = ""
    strength_ratio: float | None = None  # to the lattice's
    rate_hz: float | None = None
    noise_um: float | None = None
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


@dataclass(repr=False)
class MachineCheck:
    """What `check_machine` returns: print it, or take `ok` and `as_dict()`."""

    machine: str
    simulated: bool
    channels: list[ChannelCheck]
    jitter_um: list[float] | None = None
    drift_nm_per_s: list[float] | None = None
    expected_error_um: list[float] | None = None
    expected_beam_time_s: float | None = None
    timing: dict[str, float] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not any(channel.faults for channel in self.channels)

    def as_dict(self) -> dict[str, Any]:
        return {"ok": self.ok} | asdict(self)

    def __repr__(self) -> str:
        header = ("element", "role", "PV", "connected", "writable", "alarm")
        header += ("of lattice", "rate/Hz", "noise/µm", "verdict")  # type: ignore[assignment]
        rows = [
            [*list(vars(c).values())[:-2], "FAULT" if c.faults else "; ".join(c.remarks) or "ok"]
            for c in self.channels
        ]
        faulty = [c for c in self.channels if c.faults]
        lines = [aligned(header, rows), ""]
        lines += [f"FAULT {c.element} {c.role}: {text}." for c in faulty for text in c.faults]
        lines += ["This is the SIMULATION. Add --live for the real machine."] * self.simulated
        lines.append(f"{self.machine}: {len(faulty)} of {len(self.channels)} channels are faulty.")
        if self.jitter_um and self.drift_nm_per_s:
            lines.append(
                "The orbit jitters by {:.2f} (x), {:.2f} (y) µm a reading, ".format(*self.jitter_um)
                + "and drifts by {:.0f} (x), {:.0f} (y) nm/s.".format(*self.drift_nm_per_s)
            )
        lines += self.remarks
        if self.expected_error_um:
            lines.append(
                "Expected error: {:.1f} µm (x), {:.1f} µm (y). ".format(*self.expected_error_um)
                + f"Expected beam time: {self.expected_beam_time_s:.0f} s."
            )
        if self.timing:
            lines += ["Put this in the machine file (a check cannot measure settling times):"]
            lines += ["[timing]", *(f"{key} = {value:g}" for key, value in self.timing.items())]
        return "\n".join(lines)


def check_machine(rig: Rig, seconds: float | None = None) -> MachineCheck:
    """Check every channel, and forecast an alignment. Nothing is written.

    The result prints as `pbba check` does, and has `ok` and `as_dict()`.

    Parameters
    ----------
    rig
        The machine's devices.
    seconds
        How long to watch the BPMs. By default 20 s, or 20 readings.
    """
    check_positive(seconds=seconds)
    machine, supplies = rig.machine, rig.supplies
    missing = set().union(*rig.missing_pvs())
    traits = dict(zip(machine.pvs, traits_of(rig.control, machine.pvs)))
    values = dict(zip(machine.pvs, rig.control.read(machine.pvs)[0]))
    setpoints = dict(zip(supplies.setpoint_pvs, supplies.settings()[0].tolist()))
    mistakes = misnamed(machine, traits)
    mistakes |= {pv: f"{pv} does not connect" for pv in missing}
    rows = {
        c: _looked_at(c, traits, values, mistakes) for c in (*machine.channels, *machine.relays)
    }
    for channel, text in wrong_scales(machine, setpoints, rig.bpms.glance()):
        rows[channel].faults.append(f"{text}; check its {'curve' if channel.curve else 'scale'}")
    supplies.describe()
    for channel, text in (
        *past_limits(machine, setpoints),
        *not_ready_to_switch(supplies, setpoints),
    ):
        rows[channel].faults.append(text)
    moved = rig.restore_record.moved()  # None if a record does not tell which it has moved
    left_moved = rig.restore_record.pending() if moved is None else moved
    for channel, row in rows.items():
        if channel.setpoint_pv in left_moved or channel.offset_pv in left_moved:
            row.faults.append(
                "a run has moved it, and has not put it back; if that run has ended, use "
                "`pbba restore`"
            )
    _compare_with_lattice(rig, setpoints, rows)
    check = MachineCheck(
        machine.name, bool(rig.simulation), [*rows.values(), *_beam_rows(rig, missing, mistakes)]
    )
    idle = _watch(rig, seconds or max(_SECONDS, _READINGS * machine.timing.orbit_read_s))
    _judge_bpms(rig, idle, setpoints, [rows[c] for c in machine.bpm_channels], check)
    return check


def _looked_at(
    channel: Channel, traits: dict[str, Any], values: dict[str, float], mistakes: dict[str, str]
) -> ChannelCheck:
    written = channel.setpoint_pv or channel.offset_pv
    row = ChannelCheck(channel.element, channel.role, channel.setpoint_pv or channel.readback_pv)
    for pv in filter(None, dict.fromkeys((written, channel.readback_pv))):
        own = traits[pv]
        row.alarm = own.get("alarm") or row.alarm
        if pv in mistakes:
            row.connected &= not mistakes[pv].endswith("does not connect")
            row.faults.append(mistakes[pv])
        elif own.get("undefined") and (pv == channel.offset_pv or math.isnan(values[pv])):
            row.faults.append(f"{pv} has never been set (UDF)")
        elif math.isnan(values[pv]):
            row.faults.append(f"{pv} is INVALID or no number")
        elif own.get("alarm") == "MAJOR":
            row.faults.append(f"{pv} is in MAJOR alarm")
    if written and written not in mistakes:
        row.writable = traits[written].get("writable")
        if row.writable is False:
            row.faults.append(f"there is no write access to {written}")
        low, high = drive_limits(traits[written])
        if channel.setpoint_pv and (low > channel.low or high < channel.high):
            row.remarks.append(f"the PV takes only {low:g} to {high:g}, and runs keep within that")
    if channel.assumed:
        row.faults.append(
            f"`pbba init` only assumed its {', '.join(channel.assumed)}; check that, and then "
            f"empty its cell `assumed` ({channel.where})"
        )
    if not written:
        row.remarks.append("it has no offset_pv, which `apply` needs")
    return row


def _compare_with_lattice(
    rig: Rig, setpoints: dict[str, float], rows: dict[Channel, ChannelCheck]
) -> None:
    machine, supplies = rig.machine, rig.supplies
    found = dict(
        zip(
            machine.magnets,
            zip(machine.fields_at(setpoints)[0], machine.strengths, machine.at_rest),
        )
    )
    bias = measure_readback_bias(supplies, np.ones(len(supplies), bool))
    now, readbacks = supplies.settings()
    for channel, row in rows.items():
        if (supply := supplies.index.get(channel.setpoint_pv)) is None:
            continue
        if np.isnan(bias[supply]) and not row.faults:
            row.faults.append(
                f"{channel.readback_pv} is at {readbacks[supply]:g}, and the setpoint at "
                f"{now[supply]:g}; check the supply, and `tolerance`"
            )
        elif abs(bias[supply]) > channel.tolerance:
            row.remarks.append(f"its readback is off by {bias[supply]:+.2g}, which runs allow for")
        strength, design, resting = found.get(channel.element, (0, 0, True))
        if channel.role in MAGNET_ROLES and design and not resting and math.isfinite(strength):
            row.strength_ratio = float(strength / design)
            if machine.order(channel.element) == 1 and abs(row.strength_ratio - 1) > _OFF_LATTICE:
                off = f"its strength is {row.strength_ratio:.3f} times the lattice's"
                row.faults += [f"{off}; check its scale, and the lattice"] * (not row.faults)


def _beam_rows(rig: Rig, missing: set[str], mistakes: dict[str, str]) -> Iterator[ChannelCheck]:
    problems = rig.permit.problems() | mistakes
    for pv in rig.permit.pvs:
        faults = [problems[pv].rstrip(".")] if pv in problems else []
        yield ChannelCheck("[beam]", "", pv, pv not in missing, faults=faults)
    for pv, _ in rig.machine.feedback.must_be:  # whether it is on matters to one method only
        faults = [mistakes[pv].rstrip(".")] if pv in mistakes else []
        yield ChannelCheck("[feedback]", "", pv, pv not in missing, faults=faults)
    for pv, tune in zip(rig.machine.beam.tune_pvs, rig.tunes()):
        faults = [mistakes.get(pv, f"{pv} is INVALID or no number")] * math.isnan(tune)
        yield ChannelCheck("[beam]", "", pv, pv not in missing, faults=faults)


def _watch(rig: Rig, seconds: float) -> IdleOrbit:
    """Polls are quicker than the machine file says, which may be wrong."""
    control = rig.control
    polls = [(control.now(), *rig.bpms.stamped())]
    began, pause = control.now(), min(control.poll_interval, 0.02, seconds / 100)
    pause = control.poll_interval / 4 if control.is_virtual else pause
    for second in counted(range(1, math.ceil(seconds) + 1), "Watching the BPMs, seconds"):
        while control.now() - began < min(second, seconds):
            control.sleep(pause)
            polls.append((control.now(), *rig.bpms.stamped()))
    times, values, stamps = map(np.array, zip(*polls))
    return IdleOrbit.of(times, values, stamps)


def _judge_bpms(
    rig: Rig,
    idle: IdleOrbit,
    setpoints: dict[str, float],
    rows: list[ChannelCheck],
    check: MachineCheck,
) -> None:
    machine = rig.machine
    spread = np.ptp(idle.readings, axis=0)[machine.reads]
    lively = (spread > 0).mean() > 0.9  # otherwise there are deadbands
    for row, rate, moves in zip(rows, idle.rates[machine.reads].tolist(), spread > 0):
        row.rate_hz = rate
        if not (moves or row.faults):
            text = f"{row.pv} does not change"
            (row.faults if lively else row.remarks).append(text + ": a deadband?" * (not lively))
    if len(idle.readings) < FEWEST_READINGS:
        check.remarks.append("Too few new readings came to tell the noise. Give more --seconds.")
        return
    period = float(f"{idle.interval * idle.window:.2g}")
    check.timing = asdict(machine.timing) | {"orbit_read_s": period}
    if idle.window > 1:
        check.remarks.append(
            f"The BPMs update every {idle.interval:.2g} s, and average over about {period:g} s."
        )
        for key in ("quadrupole_settle_s", "corrector_settle_s"):
            check.timing[key] = max(check.timing[key], 2 * period)
    machine = replace(machine, timing=replace(machine.timing, **check.timing))
    try:
        design = make_design(machine)
    except InputError as error:
        check.remarks.append(str(error))
        return
    unknown = np.full((2, 2, len(design.members)), np.nan)
    kicks = np.nan_to_num(machine.fields_at(setpoints)[1])
    setup = Setup("", machine.strengths, kicks, rig.bpm_settings(), unknown)
    model = Model(machine, design, setup)
    fit = initial_fit(Log.empty(model).with_point(idle.as_point(model)))
    if not fit.log.measurable.any():
        return
    both = fit.by_channel(lambda part: np.array([part.noise.white, part.noise.jitter]))
    white, jitter = np.where(fit.log.good_channels, np.sqrt(both), np.nan) / MICRO
    scatter = fit.log.points[0].scatter / MICRO
    for row, noise in zip(rows, np.where(np.isnan(white), scatter, white)[machine.reads]):
        row.noise_um = None if math.isnan(noise) else float(noise)
        if row.element in fit.log.bpm_faults and not row.faults:
            row.faults.append(f"the {fit.log.bpm_faults[row.element]}")
    forecast = forecast_from(fit, idle)
    check.jitter_um, check.drift_nm_per_s = _listed(rms(jitter)), _listed(idle.drift * 1e9)
    check.expected_error_um = _listed(np.divide(forecast.error, MICRO))
    computing = computing_time(machine, design, forecast.fitted_points)
    check.expected_beam_time_s = forecast.seconds + computing


def _listed(values: Array) -> list[float]:
    return list(map(float, np.nan_to_num(values)))
