"""What can be wrong with a row of the channel table, found by reading alone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.supplies import Supplies
from pbba_bluesky.exceptions import nearest
from pbba_bluesky.machines.channels import CORRECTOR_ROLES, ENERGY, MOVER_ROLES, RF, Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.machines.lattice import ORDERS

_FAR_FROM_LATTICE = {1: 0.3, 2: 0.8, 3: 0.8}
_LARGEST_KICK, _SMALLEST_KICK_RANGE = 0.05, 10e-6
_LARGEST_READING = 0.03
_OFF_ENERGY = 0.05  # from that of the lattice
_TRAVELS = (20e-6, 0.1)  # m, of a mover
_FREQUENCIES = (1e5, 2e10)  # Hz
Findings = Iterator[tuple[Channel, str]]


def wrong_scales(machine: Machine, setpoints: Mapping[str, float], orbit: Array) -> Findings:
    """Values that no machine has."""
    found = dict(zip(machine.magnets, machine.fields_at(setpoints)[0]))
    mains = {channel.element: channel for channel in machine.with_role(*ORDERS)}
    for name, design, resting in zip(machine.magnets, machine.strengths, machine.at_rest):
        order, now = machine.order(name), found[name]
        off = resting or (order > 1 and now == 0)
        if design and not off and abs(now / design - 1) > _FAR_FROM_LATTICE[order]:
            channel = mains.get(name, machine.magnets[name])
            at = f"{channel.setpoint_pv} is at {setpoints[channel.setpoint_pv]:g}"
            yield channel, f"{at}, a strength of {now:g}; the lattice has {design:g}"
    correctors = machine.with_role(*CORRECTOR_ROLES)
    hardware = [(setpoints[c.setpoint_pv], c.low, c.high) for c in correctors]
    kicks, low, high = Conversion(correctors).to_si(np.reshape(hardware, (-1, 3)).T)
    for channel, kick, span in zip(correctors, kicks, np.abs(high - low)):
        if abs(kick) > _LARGEST_KICK or not _SMALLEST_KICK_RANGE < span < 20 * _LARGEST_KICK:
            yield channel, f"it would kick by {kick:g} rad now, in a range of {span:g} rad"
    for channel in machine.with_role(*MOVER_ROLES):
        travel = abs(channel.scale) * (channel.high - channel.low)
        if not _TRAVELS[0] < travel < _TRAVELS[1]:
            yield channel, f"it would have a travel of {travel:g} m"
    for channel in machine.with_role(ENERGY):
        energy = setpoints[channel.setpoint_pv] * channel.scale
        if abs(energy / machine.energy_gev - 1) > _OFF_ENERGY:
            yield (
                channel,
                f"{channel.setpoint_pv} would mean {energy:g} GeV, "
                f"and energy_gev is {machine.energy_gev:g}",
            )
    for channel in machine.with_role(RF):
        frequency = setpoints[channel.setpoint_pv] * channel.scale
        if frequency < _FREQUENCIES[0] or frequency > _FREQUENCIES[1]:
            yield channel, f"{channel.setpoint_pv} would mean an RF frequency of {frequency:g} Hz"
    for channel, reading in zip(machine.bpm_channels, orbit[machine.reads]):
        # One wild reading is a broken BPM, which the run leaves out; a unit of 1 m is a mistake.
        if abs(channel.scale) > 0.1 and abs(reading) > _LARGEST_READING:
            yield channel, f"{channel.readback_pv} would mean {reading:g} m"


def past_limits(machine: Machine, setpoints: Mapping[str, float]) -> Findings:
    for channel in machine.channels:
        value = setpoints.get(channel.setpoint_pv, np.nan)
        if value < channel.low or value > channel.high:
            limits = "limits and curve" if channel.curve else "limits"
            yield (
                channel,
                f"{channel.setpoint_pv} ({channel.element}) is at {value:g}, "
                f"outside its {limits} {channel.low:g} to {channel.high:g}",
            )


def not_ready_to_switch(supplies: Supplies, setpoints: Mapping[str, float]) -> Findings:
    """Find the shared supplies and shunts that a run could not switch safely."""
    counts_shunts = supplies.machine.limits.max_shunts_on is not None
    for channel, has_readback in zip(supplies.channels, supplies.has_readback):
        pv, value = channel.setpoint_pv, setpoints[channel.setpoint_pv]
        if channel.select and not has_readback:
            yield (
                channel,
                f"{pv} needs a readback_pv, to show that it is at 0 before its relay switches",
            )
        elif channel.select and abs(value) > channel.tolerance:
            yield channel, f"the shared supply {pv} is at {value:g}, and must start at 0"
        elif channel.role == "shunt" and counts_shunts and value > 0:
            yield channel, f"the shunt {pv} is on, and with max_shunts_on all must start off"


def misnamed(machine: Machine, traits: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """By PV: waveform elements that do not exist, and labels that an enum lacks."""
    states = (*machine.beam.must_be, *machine.feedback.must_be)
    worded = [(pv, wanted) for pv, wanted in states if isinstance(wanted, str)]
    found = {
        pv: f"{pv} {own['problem']}"
        for pv, own in traits.items()
        if own.get("problem") and not (pv in dict(worded) and "waveform" in own["problem"])
    }
    for pv, wanted in worded:
        if any(labels := traits[pv].get("labels") or ()) and wanted not in labels:
            known = ", ".join(filter(None, labels))
            found[pv] = f"{pv} has no state {wanted!r}, only {known}.{nearest(wanted, labels)}"
    return found
