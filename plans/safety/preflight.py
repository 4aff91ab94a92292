"""The checks and the question that come before a plan's first write."""

import logging
import sys
from dataclasses import dataclass

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.control import traits_of
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.readback_bias import measure_readback_bias
from pbba_bluesky.exceptions import InputError, MachineError, listing, number_of
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales

from ..recording import Plan
from .channel_checks import misnamed, not_ready_to_switch, past_limits, wrong_scales

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Start:
    """The machine as a run finds it."""

    setpoints: Array  # hardware units, by supply
    by_pv: dict[str, float]  # the same
    readback_bias: Array  # NaN for supplies whose readback does not match their setpoint
    strengths: Array
    kicks: Array
    orbit: Array
    bpm_settings: Array
    tunes: Array  # as measured; NaN without `tune_pvs`

    @property
    def off_setpoint(self) -> Array:
        """A mask of the supplies whose readback does not match their setpoint."""
        return np.isnan(self.readback_bias)


def refuse_if_unrestored(rig: Rig) -> None:
    """A record that holds only what other people have set does not stand in the way."""
    moved = rig.restore_record.moved()
    if rig.restore_record.pending() and (moved is None or moved):
        raise MachineError(
            f"An earlier run on {rig.machine.name} did not put its setpoints back. "
            f"It was begun {rig.restore_record.origin()}. "
            "Run `pbba restore` with the same machine file, or the plan `restore`, first."
        )


def refuse_assumed_values(rig: Rig) -> None:
    """Refuse to write to a live machine while its table has values that `init` only assumed."""
    if rig.simulation is None:
        require_confirmed_scales(rig.machine.channels)


def inspect(rig: Rig, needs_beam: bool = True, under_feedback: bool = False) -> Start:
    """Read the machine, and refuse if it is not fit to measure on."""
    refuse_assumed_values(rig)
    needed, of_bpms = rig.missing_pvs()
    if needed or len(of_bpms) > len(rig.bpms.channels) / 2:
        raise MachineError(
            f"There is no connection to {number_of(len(needed + of_bpms), 'PV')}: "
            f"{', '.join(needed + of_bpms)}. "
            "Check the names and the IOCs, or list the elements under [elements] disabled."
        )
    if of_bpms:
        log.warning("These BPM PVs do not connect, and are left out: %s.", ", ".join(of_bpms))
    supplies, machine = rig.supplies, rig.machine
    supplies.describe()
    if mistakes := misnamed(machine, dict(zip(machine.pvs, traits_of(rig.control, machine.pvs)))):
        rows = {pv: c.where for c in machine.channels for pv in (c.setpoint_pv, c.readback_pv)}
        lines = [f"{rows.get(pv) or machine.name}: {text}" for pv, text in mistakes.items()]
        raise InputError(f"{listing(lines, 20).rstrip('.?')}. Nothing was written.")
    setpoints, readbacks = supplies.settings()
    values = dict(zip(supplies.readback_pvs + supplies.setpoint_pvs, [*readbacks, *setpoints]))
    if invalid := [pv for pv, value in values.items() if np.isnan(value)]:
        raise MachineError(f"NaN or INVALID in {', '.join(invalid)}. Check those supplies.")
    by_pv, orbit = dict(zip(supplies.setpoint_pvs, setpoints.tolist())), rig.bpms.glance()
    if wrong := list(wrong_scales(machine, by_pv, orbit)):
        (channel, what), others = wrong[0], dict.fromkeys(c.element for c, _ in wrong[1:])
        given, cure = f"scale {channel.scale:g}", "`scale`, the SI value of one hardware unit"
        given, cure = (
            ("a curve", "the curve, which is in SI units") if channel.curve else (given, cure)
        )
        raise InputError(
            f"{channel.where or machine.name}: {channel.element} with {given}: {what}. "
            f"Correct {cure}{'; likewise ' + listing(others) if others else ''}."
        )
    if outside := dict.fromkeys(text for _, text in past_limits(machine, by_pv)):
        raise MachineError(f"{listing(outside)}. Check both.")
    if unready := [text for _, text in not_ready_to_switch(supplies, by_pv)]:
        raise MachineError(f"Cannot start: {listing(unready)}. Nothing was written.")
    check_permit(rig, needs_beam)
    if needs_beam and rig.bpms.mostly_invalid(orbit):
        raise MachineError("Most BPMs give no valid reading. Check that there is beam.")
    tunes = rig.tunes()
    if unknown := [pv for pv, tune in zip(machine.beam.tune_pvs, tunes) if not tune % 0.5 > 0]:
        raise MachineError(
            f"NaN or INVALID in {listing(unknown)}, or a tune that is exactly on a resonance. "
            "Mend it, or remove tune_pvs."
        )
    strengths, kicks = machine.fields_at(by_pv)
    return Start(
        setpoints,
        by_pv,
        measure_readback_bias(supplies, ~(supplies.is_corrector & under_feedback)),
        strengths,
        kicks,
        orbit,
        rig.bpm_settings(),
        tunes,
    )


def check_write_access(gate: Gate, used: Array, probe: bool = False) -> None:
    """Some protocols tell only when written to. With `probe`, those get their present setpoint."""
    supplies = gate.supplies
    access = [traits.get("writable", True) for traits in supplies.describe()]
    denied = np.array([own is not None and not own for own in access], bool)
    if probe and (unknown := used & [own is None for own in access]).any():
        gate.rewrite(unknown)
        denied |= unknown & [bool(traits.get("refused")) for traits in supplies.describe()]
    if places := np.flatnonzero(used & denied).tolist():
        names = listing((f"{supplies.setpoint_pvs[i]} ({supplies.label(i)})" for i in places), 50)
        raise MachineError(
            f"There is no write access to {names}. Nothing was moved. Ask for it, check DISP and "
            "local mode, or list those under [elements] disabled."
        )


def check_permit(rig: Rig, needs_beam: bool = True) -> None:
    if problem := rig.permit.problem(needs_beam):
        raise MachineError(f"Cannot start: {problem}. Nothing was written.")


def confirm(rig: Rig, summary: str, yes: bool) -> Plan[None]:
    """On a live machine, show what is about to be written and ask."""
    if rig.simulation is None:
        print(summary, flush=True)
    if yes or not rig.ask_first:
        return
    if not can_ask(rig, yes):
        raise InputError(
            "There is no terminal to ask before writing to the live machine, so nothing was "
            "written. Give --yes (in Python, yes=True) to go ahead without the question."
        )
    if not (yield from agrees(f"Write to the live machine {rig.machine.name}?")):
        raise MachineError("Not confirmed. Nothing was written.")


def can_ask(rig: Rig, yes: bool) -> bool:
    return bool(rig.ask_first and not yes and sys.stdin and sys.stdin.isatty())


def agrees(question: str) -> Plan[bool]:
    answer = yield from bps.input_plan(f"{question} [y/N] ")
    return str(answer).strip().lower() in ("y", "yes")
