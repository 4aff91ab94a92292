"""Naming the supplies, BPMs, correctors and magnets that a run can no longer use."""

from collections.abc import Mapping

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.planning.grouping import prune
from pbba_bluesky.planning.steering import MAX_KICK_PER_METRE
from pbba_bluesky.records.progress import working

from ..recording import Plan
from ..safety.earlier_steps import EarlierSteps
from ..safety.orbit import WEAKEST_GAIN
from .run import Run

_FAR_GAIN = 0.3  # from the expected one: a corrector beyond this is named
_MORE_KICK = 2.5  # times the usual kicks: a magnet that needs more is given up


def leave_out_supplies(run: Run, failed: Mapping[int, str]) -> Plan[None]:
    supplies = run.rig.supplies
    for supply, complaint in failed.items():
        run.magnets_out |= run.setpoints.magnet_supply == supply
        run.correctors_out |= run.setpoints.corrector_supply == supply
        status = "set by someone else" if run.gate.state.is_theirs[supply] else "supply fault"
        for element in supplies.elements[supplies.setpoint_pvs[supply]]:
            yield from run.note(element, complaint, status * bool(supplies.is_magnet[supply]))
    if supplies.is_corrector[list(failed)].any():
        yield from _leave_out_unsteerable(run)


def leave_out_corrector(
    run: Run, plane: int, index: int, why: str = "hardly moves the beam"
) -> Plan[None]:
    name = run.rig.machine.knobs[plane][index]
    run.correctors_out[plane, index] = run.corrector_limits.was_surprised = True
    yield from run.note(name, f"{name} ({PLANES[plane]}) {why}, and is left out.")
    yield from _leave_out_unsteerable(run)


def leave_out_magnets(run: Run, which: Array | int, why: str) -> Plan[None]:
    """Stop modulating these members, and those in series with them."""
    on_supply = np.isin(run.setpoints.magnet_supply, run.setpoints.magnet_supply[which])
    run.magnets_out |= on_supply
    for name in np.array(run.design.magnets)[on_supply].tolist():
        yield from run.note(name, f"{name} {why}, and is left out.", why)


def review_bpms(run: Run) -> Plan[None]:
    """Name the BPMs that the readings have shown up, and stop measuring for them."""
    estimator = run.estimator
    for name, reason in zip(run.rig.machine.bpms, estimator.screening.reasons):
        if reason:
            yield from run.note(name, f"{name} {reason}, and is left out.", reason)
    orbits = np.nan_to_num([point.orbit for point in estimator.points])
    are_frozen = len(estimator.passes) > 1 and (orbits == orbits[0]).all()
    if are_frozen or (estimator.screening.reasons != "").mean() > 0.5:
        raise MachineError(
            "More than half of the BPMs have failed: they may be frozen, or their scales or the "
            "lattice may be wrong. The run cannot go on."
        )
    supplies = run.setpoints.magnet_supply
    if run.design.paired.any():
        run.magnets_out |= ~np.isin(supplies, supplies[estimator.registrable])


def refit(run: Run, after_a_pass: bool = False) -> Plan[None]:
    """Fit the readings so far, and stop relying on the devices that the fit shows up."""
    with working("Fitting", run.rig.shows_progress):
        run.refit(after_a_pass)
    yield from review_bpms(run)
    estimator = run.estimator
    for plane, index in EarlierSteps(estimator, run.corrector_limits.noise).swapped():
        yield from leave_out_corrector(run, plane, index, "has another corrector's supply")
    expected = run.expected_corrector_gains
    gains, errors = estimator.part("corrector_gain")
    gains, errors = gains / expected, errors / np.abs(expected)
    # One step is not enough to tell a corrector's fault from its neighbours'.
    steps = np.diff([point.kicks for point in estimator.points], axis=0)
    far = (np.abs(gains - 1) > _FAR_GAIN + 3 * errors) & ((steps != 0).sum(axis=0) > 1)
    far &= errors < 1  # steps too small to be seen say nothing of a gain
    for plane, names in enumerate(run.rig.machine.knobs):
        if far[plane].sum() > max(4, len(names) / 2):
            yield from run.note(
                "",
                f"Most correctors in {PLANES[plane]} miss the model. Check their scales, the "
                "BPMs' scales and the optics, and that no orbit feedback is on.",
            )
            continue
        for index in np.flatnonzero(far[plane] & ~run.correctors_out[plane]).tolist():
            name, gain = names[index], gains[plane, index]
            what = "has a reversed sign" if gain < -WEAKEST_GAIN else "has a gain far from 1"
            if abs(gain) + 2 * errors[plane, index] < WEAKEST_GAIN:
                yield from leave_out_corrector(run, plane, index)
            elif (name, "gain") not in run.told and after_a_pass:
                run.told.add((name, "gain"))  # a pass has now shown the optics, too
                figure = f"about {gain:+.1f} in {PLANES[plane]}"
                yield from run.note(name, f"{name} {what} ({figure}). The run corrects for that.")


def _leave_out_unsteerable(run: Run) -> Plan[None]:
    """After a corrector has failed: give up magnets that now take far larger kicks."""
    for stage in run.design.stages:
        members = np.flatnonzero(run.design.in_stage(stage) & ~run.magnets_out)
        if members.size:
            rows = run.estimator.model.steering.at_magnets[:, members].transpose(0, 2, 1)
            rows = rows * ~run.rig.machine.is_rf[..., None]
            removable = np.ones(members.size)
            usual = prune(rows, MAX_KICK_PER_METRE, removable)[1]
            rows = rows * ~run.correctors_out[..., None] * usual[:, None]
            lost = members[list(prune(rows, _MORE_KICK, removable)[0])]
            yield from leave_out_magnets(
                run, lost, "cannot be steered without the failed corrector"
            )
