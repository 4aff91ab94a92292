"""What a run does about failed supplies, other people's settings, and lost beam."""

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.guarded import Move
from pbba_bluesky.devices.orbit_watch import NO_SUPPLY
from pbba_bluesky.devices.supplies import Failures
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import MachineError, listing, sentences

from ..moving import complete_move, finish, read_orbit
from ..recording import Plan
from ..safety.following import LIKELY_CAUSES, UnexplainedOrbit
from .leaving_out import leave_out_supplies
from .run import Run

NO_READINGS = "most BPMs give no new, valid reading: they may be frozen"
_MOST_SETBACKS = 6  # of one measurement
_LONGEST_OUTAGE = 120.0  # seconds for which a run waits for supplies that do not answer
# A run goes on after an operator's trim: of this many supplies, and this part of a strength.
_MOST_TRIMMED, _LARGEST_TRIM = 2, 0.02


def recover(run: Run, failed: Failures) -> Plan[None]:
    """Go back to the latest baseline's settings, and exclude the failed supplies.

    It waits if most supplies are disconnected, and accepts an operator's small trim. It ends the
    run if a supply stays where it is not safe to go on.
    """
    run.disturbances.add()
    gate, state, supplies = run.gate, run.gate.state, run.gate.supplies
    # What seems the fault of one corrector may be that of two, with crossed cables.
    if any(supply == NO_SUPPLY or supplies.is_corrector[supply] for supply in failed):
        run.corrector_limits.note_surprise()
    if NO_SUPPLY in failed:
        run.corrector_limits.be_more_careful()
        yield from run.recording.note(failed.pop(NO_SUPPLY))
    if failed and _most_supplies_are_disconnected(run):
        yield from _wait_for_supplies(run, failed)
        failed = {}
    gate.check()  # for the gate to see which supplies someone else has set meanwhile
    yield from _accept_trims(run)
    baseline = run.targets(0, run.kicks)
    is_harmless = _rests_at(run, baseline)
    gate.stop_watching([supply for supply in failed if is_harmless[supply]])
    remaining = (yield from _go_back(run, baseline)) or gate.check()
    yield from leave_out_supplies(run, failed | remaining)
    stuck = [supply for supply in remaining if state.is_ours[supply]]
    # With a shared supply stuck its relay cannot switch again, and the model needs its energy.
    if stuck and not (supplies.is_shared | supplies.is_energy)[stuck].any():
        remaining = yield from _accept_stuck_supplies(run, stuck)
        yield from leave_out_supplies(run, {i: remaining[i] for i in remaining if i not in stuck})
    yield from _accept_trims(run)
    if complaints := [(remaining | failed)[i] for i in remaining if state.is_ours[i]]:
        raise MachineError(f"{sentences(complaints, 3)} It is not safe to go on.")


def _rests_at(run: Run, targets: Array) -> Array:
    """Return a mask of the supplies that rest at their targets, though silent or a little off."""
    state = run.gate.state
    setpoints, readbacks = state.read()
    is_silent = np.isnan(setpoints + readbacks)
    is_at_rest = (state.own_range == targets).all(axis=0) & (state.verified == targets)
    has_wandered = ~state.moved & (np.abs(readbacks - targets) <= run.gate.supplies.trip_threshold)
    return np.asarray(is_at_rest & (is_silent | has_wandered))


def _most_supplies_are_disconnected(run: Run) -> bool:
    return bool(np.isnan(np.add(*run.gate.supplies.read())).mean() > 0.5)


def _wait_for_supplies(run: Run, failed: Failures) -> Plan[None]:
    """Wait until most supplies answer again. Until then, nothing can be put back either."""
    rig = run.rig
    most, since = min(rig.machine.beam.max_wait_s, _LONGEST_OUTAGE), rig.now()
    text = f"At {run.elapsed:.0f} s most supplies do not answer; waiting up to {most:g} s."
    yield from run.recording.note(text)
    while _most_supplies_are_disconnected(run):
        if rig.now() - since >= most:
            raise MachineError(f"{sentences(failed.values(), 2)} An IOC or the network is down.")
        yield from bps.checkpoint()
        yield from finish(Msg("trigger", rig.permit))


def _accept_stuck_supplies(run: Run, stuck: list[int]) -> Plan[Failures]:
    """Set stuck supplies to where they stand, if that is within the plan, and tell the fit so.

    They are then at that value whether the supply is at fault or only its readback. Return the
    supplies that still fail.
    """
    gate, baseline = run.gate, run.targets(0, run.kicks)
    is_stuck = np.isin(np.arange(len(baseline)), stuck)
    stands = gate.state.read(is_stuck)[1]
    is_near = np.abs(stands - baseline) <= gate.supplies.trip_threshold
    if (is_stuck & ~(gate.has_reached(stands) | is_near)).any():
        return (yield from _go_back(run, baseline)) or gate.check()
    failed = yield from _go_back(run, np.where(is_stuck, gate.within_plan(stands), baseline))
    # A readback that keeps its distance from the setpoint has an offset, and the supply works.
    distance = gate.state.read(is_stuck)[1] - gate.state.written
    has_offset = gate.supplies.within_ripple(distance, stands - baseline) & np.isin(
        np.arange(len(baseline)), list(failed)
    )
    gate.stop_watching(has_offset & (np.abs(distance) <= gate.supplies.trip_threshold))
    run.note_held(np.where(is_stuck & ~has_offset, gate.state.written, np.nan))
    return (yield from _go_back(run, run.targets(0, run.kicks))) or gate.check()


def wait_for_beam(run: Run, problem: str, label: Label | None = None) -> Plan[None]:
    """Take the modulation off, and wait until the permit holds and the BPMs give readings.

    `label` is that of the measurement which the problem has spoilt, if any.
    """
    rig = run.rig
    _stop_if_hopeless(run)
    run.disturbances.add()
    magnets = np.where(rig.supplies.is_magnet, run.targets(0, run.kicks), np.nan)
    yield from _recover_during_wait(run, (yield from _go_back(run, magnets)), problem)
    if label:
        run.disturbances.add_setback(label)
        if run.disturbances.setbacks(label) > _MOST_SETBACKS:
            raise MachineError(f"The same measurement was interrupted again and again: {problem}.")
    most, since = rig.machine.beam.max_wait_s, rig.now()
    yield from run.recording.note(
        f"At {run.elapsed:.0f} s {problem}. Modulation is off; waiting up to {most:g} s."
    )
    while obstacle := (yield from _obstacle(run, problem == NO_READINGS)):
        rig.progress.post(f"Waiting, since {problem}")
        _stop_if_hopeless(run)
        if rig.now() - since >= most:
            raise MachineError(
                f"After {most:g} s, still {obstacle}. "
                "Resume the run once that is mended, or raise max_wait_s under [beam]."
            )
        # Supplies that do not answer are waited for, like the beam.
        answers = np.isfinite(np.add(*run.gate.supplies.read()))
        yield from _recover_during_wait(
            run, {i: t for i, t in run.gate.check().items() if answers[i]}, problem
        )
        yield from bps.checkpoint()
        yield from finish(Msg("trigger", rig.permit))


def _stop_if_hopeless(run: Run) -> None:
    """End the run if the permit has a problem that no wait will mend."""
    if reason := run.rig.permit.reason_to_stop:
        raise MachineError(f"Stopped because {reason}. Resume the run once that is mended.")


def _recover_during_wait(run: Run, failed: Failures, problem: str) -> Plan[None]:
    """Recover from failures during a wait, or stop and say what the wait was for."""
    try:
        yield from recover(run, failed) if failed else ()
    except MachineError as error:
        raise type(error)(f"Stopped because {problem}. {error}") from None


def _obstacle(run: Run, needs_new_readings: bool) -> Plan[str]:
    """Say what keeps the run from measuring now, if anything does."""
    rig = run.rig
    if problem := rig.permit.problem():
        return problem
    readings = (yield from read_orbit(rig, 1)).samples if needs_new_readings else rig.bpms.glance()
    return NO_READINGS if readings is None or rig.bpms.mostly_invalid(readings) else ""


def _accept_trims(run: Run) -> Plan[None]:
    """Leave other people's settings as they are, and exclude those supplies.

    End the run if the changes are more than a trim.
    """
    state = run.gate.state
    theirs = np.flatnonzero(state.is_theirs).tolist()
    ours = np.where(state.is_theirs, state.verified, np.nan)
    now, before = map(run.setpoints.strength_changes, (state.theirs, ours))
    largest = np.minimum(np.abs(now), np.abs(now - before)).max()
    # Whoever sets a relay or its supply means to use both, on a magnet that the run cannot know.
    supplies = run.gate.supplies
    is_no_trim = supplies.is_relay | supplies.is_shared | supplies.is_energy
    if len(theirs) > _MOST_TRIMMED or largest > _LARGEST_TRIM or is_no_trim[theirs].any():
        raise MachineError(
            f"{listing(dict.fromkeys(map(run.gate.supplies.label, theirs)))} changed in mid-run. "
            "An operator, an orbit feedback or another program is writing, or an IOC has "
            "restarted. The run cannot go on."
        )
    run.note_held(state.theirs)
    in_use = {*run.setpoints.magnet_supply[~run.log.magnets_out]}
    in_use |= {*run.setpoints.corrector_supply[~run.log.correctors_out]}
    yield from leave_out_supplies(run, {i: state.describe_theirs(i) for i in theirs if i in in_use})


def _go_back(run: Run, targets: Array) -> Plan[Failures]:
    """Move to targets without modulation, with or without beam. Return the supplies that failed.

    Someone else's new setting does not hold that up.
    """
    run.note_move(0 * run.modulation, run.kicks)
    theirs: Failures = {}
    while failed := (yield from complete_move(run.supplies, Move(targets, needs_beam=False))):
        if NO_SUPPLY in failed:
            raise UnexplainedOrbit(
                "The orbit nears its limit whichever way the correctors move. " + LIKELY_CAUSES
            )
        if run.gate.state.is_ours[list(failed)].any():
            break
        yield from _accept_trims(run)
        theirs |= failed
    return theirs | failed
