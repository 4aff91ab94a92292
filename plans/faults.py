"""What a run does about failed supplies, BPMs and correctors, and about lost beam."""

from collections.abc import Mapping

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.core.grouping import prune
from pbba_bluesky.core.points import Label
from pbba_bluesky.core.steering import MAX_KICK_PER_METRE
from pbba_bluesky.core.stepper import WEAKEST_GAIN
from pbba_bluesky.devices.held import Move
from pbba_bluesky.exceptions import MachineError, listing

from .custody import finish, move
from .experiment import Experiment
from .recording import Plan

_MOST_SETBACKS = 5
_FAR_GAIN = 0.3
_MORE_KICK = 2.5


def check_supplies(run: Experiment, targets: Array) -> dict[int, str]:
    """The supplies that have left their setpoint. Raises if a setpoint is no longer ours."""
    held = run.rig.supplies
    mover = held.mover
    setpoints, readbacks = mover.read()
    if (foreign := ~mover.near(setpoints, targets)).any():
        what = "no longer answer" if np.isnan(setpoints[foreign]).any() else "changed in mid-run"
        raise MachineError(
            f"{listing(mover.setpoint_pvs[i] for i in np.flatnonzero(foreign))} {what}. "
            "An IOC may have restarted, or another program is writing. The run cannot go on."
        )
    return {
        i: f"{mover.label(i)} has left its setpoint {targets[i]:.6g}: "
        f"{mover.readback_pvs[i]} is at {readbacks[i]:.6g}. Check the supply."
        for i in np.flatnonzero(~mover.near(readbacks, targets) & ~held.astray).tolist()
    }


def leave_out_supplies(run: Experiment, failed: Mapping[int, str]) -> Plan[None]:
    """Go on without failed supplies, if they are where they last were and so do no harm."""
    run.disturbances += 1
    mover = run.rig.supplies.mover
    if np.isnan(mover.read())[:, list(failed)].any():
        raise MachineError(
            f"{listing(failed.values(), 2)} An IOC may have restarted. The run cannot go on."
        )
    # The modulation comes off before anything is recorded.
    still = yield from _retreat(run, run.targets(Label(), run.kicks))
    yield from mark_supplies(run, dict(failed) | still)
    if still:
        raise MachineError(f"{listing(still.values(), 3)} It is not safe to go on.")


def mark_supplies(run: Experiment, failed: Mapping[int, str]) -> Plan[None]:
    mover = run.rig.supplies.mover
    for supply, complaint in failed.items():
        run.magnets_out |= run.magnet_supply == supply
        run.correctors_out |= run.corrector_supply == supply
        for element in mover.elements[mover.setpoint_pvs[supply]]:
            status = "supply fault" if mover.is_magnet[supply] else ""
            yield from run.note(element, complaint, status)
    if not mover.is_magnet[list(failed)].all():
        yield from _leave_out_unsteerable(run)


def wait_for_beam(run: Experiment, label: Label, problem: str) -> Plan[None]:
    """Take the modulation off, leave the correctors alone, and wait until measuring is allowed."""
    rig = run.rig
    run.disturbances += 1
    magnets = np.where(rig.supplies.mover.is_magnet, run.start.setpoints, np.nan)
    if failed := (yield from _retreat(run, magnets)):
        raise MachineError(f"Stopped because {problem}. {listing(failed.values(), 3)}")
    run.setbacks[label.iteration, label.group] += 1
    if run.setbacks[label.iteration, label.group] > _MOST_SETBACKS:
        raise MachineError(f"The same measurement was spoilt again and again: {problem}.")
    most, since = rig.machine.beam.max_wait_s, rig.now()
    yield from run.note(
        "", f"At {since - run.began:.0f} s {problem}. Modulation is off; waiting up to {most:g} s."
    )
    while rig.permit.problem() or np.isnan(rig.bpms.glance()).mean() > 0.5:
        if rig.now() - since >= most:
            raise MachineError(
                f"After {most:g} s, still {rig.permit.problem() or problem}. "
                "Resume the run once that is mended, or raise max_wait_s under [beam]."
            )
        yield from bps.checkpoint()
        yield from finish(Msg("trigger", rig.permit))


def review_devices(run: Experiment) -> Plan[None]:
    """Name the BPMs and correctors that the readings have shown up, and stop relying on them."""
    estimator, machine = run.estimator, run.rig.machine
    for name, reason in zip(machine.bpms, estimator.health.reasons):
        if reason:
            yield from run.note(name, f"{name} {reason}, and is left out.")
    if estimator.health.good.mean() < 0.5:
        raise MachineError("More than half of the BPMs have failed. The run cannot go on.")
    _rest_idle_supplies(run, estimator.registrable)
    if not run.setup.method.endswith("response"):  # those do not trust the optics
        yield from _review_correctors(run)


def _review_correctors(run: Experiment) -> Plan[None]:
    for plane, (names, fit) in enumerate(zip(run.rig.machine.correctors, run.estimator.gain_fits)):
        far = (np.abs(fit.gains - 1) > _FAR_GAIN + 3 * fit.errors) & ~run.correctors_out[plane]
        if far.sum() > max(4, len(names) / 2):
            text = f"Most correctors in {PLANES[plane]} are off the model: check scales and optics."
            yield from run.note("", text)
            continue
        for index in np.flatnonzero(far):
            name, gain = names[index], fit.gains[index]
            what = "has a reversed sign" if gain < -WEAKEST_GAIN else "has a gain far off"
            if abs(gain) + 2 * fit.errors[index] < WEAKEST_GAIN:
                run.correctors_out[plane, index] = True
                yield from run.note(name, f"{name} hardly moves the beam, and is left out.")
                yield from _leave_out_unsteerable(run)
            elif (name, what) not in run.told:
                run.told.add((name, what))
                figure = f"about {gain:+.1f} in {PLANES[plane]}"
                yield from run.note(name, f"{name} {what} ({figure}). This is allowed for.")


def _rest_idle_supplies(run: Experiment, useful: Array) -> None:
    """Stop modulating supplies on which no magnet can give an offset any more."""
    run.magnets_out |= ~np.isin(run.magnet_supply, run.magnet_supply[useful])


def leave_out_unreachable(run: Experiment, stage: list[int], targets: Array) -> Plan[None]:
    """Give up magnets whose centres are beyond the limits; they would spoil the others' results."""
    while (members := run.steerable(stage, targets)).any():
        index = run.stepper.unreachable(run.baseline, targets, members, ~run.correctors_out)
        if index is None or not members[index]:
            return
        yield from _give_up(run, index, "cannot be steered within the kick, orbit and tune limits")


def give_up_diverging(run: Experiment, members: Array) -> Plan[None]:
    text = f"Iteration {run.iteration} diverges. Check the optics, or use a measured response."
    for name in np.array(run.design.magnets)[members].tolist():
        yield from run.note(name, text, "diverged")


def _leave_out_unsteerable(run: Experiment) -> Plan[None]:
    """After a corrector has failed: give up magnets that now take far larger kicks."""
    for stage in run.design.stages:
        members = np.flatnonzero(run.design.in_stage(stage) & ~run.magnets_out)
        if members.size:
            rows = run.estimator.response.at_magnets[:, members].transpose(0, 2, 1)
            removable = np.ones(members.size)
            usual = prune(rows, MAX_KICK_PER_METRE, removable)[1]
            rows = rows * ~run.correctors_out[..., None] * usual[:, None]
            for index in members[list(prune(rows, _MORE_KICK, removable)[0])]:
                yield from _give_up(run, index, "cannot be steered without the failed corrector")


def _give_up(run: Experiment, index: int, why: str) -> Plan[None]:
    on_supply = run.magnet_supply == run.magnet_supply[index]
    run.magnets_out |= on_supply
    for name in np.array(run.design.magnets)[on_supply].tolist():
        yield from run.note(name, f"{name} {why}, and is left out.", why)


def _retreat(run: Experiment, targets: Array) -> Plan[dict[int, str]]:
    while (failed := (yield from move(run.rig.supplies, Move(targets, needs_beam=False)))) is None:
        pass  # a pause cut it short
    return failed
