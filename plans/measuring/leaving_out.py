"""Naming the supplies, BPMs, correctors and magnets that a run can no longer use."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.estimation.faults.naming import reversed_bpms
from pbba_bluesky.estimation.log import CORRECTOR_KINDS
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.planning.grouping import prune
from pbba_bluesky.planning.steering import MAX_KICK_PER_METRE

from ..recording import Plan
from .run import Run

_MORE_KICK = 2.5  # times the usual kicks: a magnet that needs more is given up


def leave_out_supplies(run: Run, failed: Mapping[int, str]) -> Plan[None]:
    """Stop using the magnets and correctors on these supplies. The texts say what is wrong."""
    supplies, setpoints = run.rig.supplies, run.setpoints
    for supply, complaint in failed.items():
        reason = Cause.SET_BY_OTHERS if run.gate.state.is_theirs[supply] else Cause.SUPPLY_FAULT
        members = (setpoints.magnet_supply == supply) | (setpoints.relay == supply)
        yield from exclude_magnets(run, members, reason)
        for kind, names, places in zip(
            CORRECTOR_KINDS, run.rig.machine.knobs, setpoints.corrector_supply
        ):
            yield from run.exclude(kind, compress(names, places == supply), reason)
        status = reason.value if not supplies.is_corrector[supply] else ""
        for element in supplies.elements[supplies.setpoint_pvs[supply]]:
            yield from run.recording.note(complaint, element, status)
    if supplies.is_corrector[list(failed)].any():
        yield from _leave_out_unsteerable(run)


def leave_out_corrector(
    run: Run, plane: int, knob: int, reason: Cause = Cause.NO_KICK
) -> Plan[None]:
    """Stop using a corrector that the beam has shown to be faulty, and say so."""
    name = run.rig.machine.knobs[plane][knob]
    run.corrector_limits.note_surprise()
    if reason is Cause.NO_KICK:
        run.gate.orbit_watch.mark_suspect(plane, knob)
    yield from run.exclude(CORRECTOR_KINDS[plane], [name], reason)
    yield from run.recording.note(f"{name} ({PLANES[plane]}) {reason}, and is left out.", name)
    yield from _leave_out_unsteerable(run)


def leave_out_magnets(run: Run, members: Array | int, reason: Cause) -> Plan[None]:
    """Stop modulating these members and those in series with them, and say so."""
    on_supply = np.isin(run.setpoints.circuit, run.setpoints.circuit[members])
    yield from exclude_magnets(run, on_supply, reason)
    for name in compress(run.design.magnets, on_supply):
        yield from run.recording.note(f"{name} {reason}, and is left out.", name, reason.value)


def exclude_magnets(run: Run, members: Array, reason: Cause) -> Plan[None]:
    """Stop modulating the masked members, without a word to the user."""
    yield from run.exclude("magnet", compress(run.design.magnets, members), reason)


def refuse_all_values(run: Run) -> Plan[None]:
    """Refuse the values of all magnets so far, for a fault that may have begun at any time."""
    modulations = [point.modulation for point in run.log.points]
    has_a_cause = np.isin(run.design.magnets, list(run.log.magnet_faults))
    yield from exclude_magnets(run, np.any(modulations, axis=0) & ~has_a_cause, Cause.UNEXPLAINED)


def review_bpms(run: Run) -> Plan[None]:
    """Name the BPMs that the log has excluded, and stop measuring for them."""
    log = run.log
    for name, reason in log.bpm_faults.items():
        text = f"{name} {reason.predicate}, and is left out."
        yield from run.recording.note(text, name, reason.predicate)
    for name, text in reversed_bpms(log):
        yield from run.recording.note(text, name)
    orbits = np.nan_to_num([point.orbit for point in log.points])
    are_frozen = len(log.passes) > 1 and (orbits == orbits[0]).all()
    if are_frozen or log.bpms_out.mean() > 0.5:
        raise MachineError(
            "More than half of the BPMs have failed: they may be frozen, or their scales or the "
            "lattice may be wrong. The run cannot go on."
        )
    if run.design.paired.any():
        circuits = run.setpoints.circuit
        is_useless = ~np.isin(circuits, circuits[log.measurable]) & ~log.magnets_out
        yield from exclude_magnets(run, is_useless, Cause.NO_BPM_LEFT)


def _leave_out_unsteerable(run: Run) -> Plan[None]:
    """Give up the magnets that take far larger kicks, now that a corrector has failed."""
    for stage in run.design.stages:
        members = np.flatnonzero(run.design.in_stage(stage) & ~run.log.magnets_out)
        if members.size:
            rows = run.fit.model.steering.at_magnets[:, members].transpose(0, 2, 1)
            rows = rows * ~run.rig.machine.is_rf[..., None]
            removable = np.ones(members.size)
            usual = prune(rows, MAX_KICK_PER_METRE, removable)[1]
            rows = rows * ~run.log.correctors_out[..., None] * usual[:, None]
            lost = members[list(prune(rows, _MORE_KICK, removable)[0])]
            yield from leave_out_magnets(run, lost, Cause.NEEDS_FAILED_CORRECTOR)
