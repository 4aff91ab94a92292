"""The steps of the method, for plans of your own. Run them inside `guarded`."""

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.estimation.shifts import induced_shifts
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.optics.response import ios_response
from pbba_bluesky.planning.planner import check_counts
from pbba_bluesky.planning.timing import Pass

from .measuring.fitting import assess_pass
from .measuring.passes import first_use, measure_shifts
from .measuring.points import go_to, take_baseline
from .measuring.run import Run
from .measuring.steering import steer
from .recording import Plan


def modulate(rig: Rig, group: int = 0, side: int = 1) -> Plan[None]:
    """Switch one group's modulation, and take that of all other groups off.

    A small step comes first if the group is still untried. A pause takes the modulation off, and it
    stays off.

    Parameters
    ----------
    group
        The number of a group, from 0.
    side
        1 for on, −1 for on with the opposite signs, and 0 for off.
    """
    run = yield from _running(rig, group)
    if side not in (0, *run.design.possible_sides[-1]):
        raise InputError(f"side is {side!r}. Use 0 or 1, or −1 if planned with both_sides=True.")
    done = False
    while not done:
        size = (yield from first_use(run, group)) if side else 0.0
        done = yield from go_to(run, Label(group=group, side=side * size), run.kicks)


def measure_ios(rig: Rig, group: int = 0, *, averages: int = 1) -> Plan[Array]:
    """Measure a group's induced orbit shift, and end at the nominal strengths.

    Returns an array of planes by BPMs, in metres: modulated minus nominal, or + minus − if the
    run is planned with `both_sides=True`. BPMs that are left out are NaN.

    Parameters
    ----------
    group
        The number of a group, from 0.
    averages
        Readings per point.
    """
    run = yield from _running(rig, group, quadrupoles=True)
    check_counts(averages=averages)
    run.begin_pass()
    yield from measure_shifts(run, Pass((group,), run.design.sides, averages))
    yield from take_baseline(run, run.kicks, 1)
    shifts = induced_shifts(run.log, run.iteration)
    if not shifts.size:
        raise MachineError(f"No magnet of group {group} is left to modulate.")
    stage = next(stage for stage in run.design.stages if group in stage)
    yield from assess_pass(run, stage)
    return shifts[:, 0]


def correct_ios(rig: Rig, ios: Array, group: int = 0) -> Plan[Array]:
    """Steer so that a group's shift vanishes. Returns the kicks since the run's start, in rad.

    Parameters
    ----------
    ios
        What `measure_ios` returned for this group.
    group
        The number of a group, from 0.
    """
    run = yield from _running(rig, group, quadrupoles=True)
    fit, ios = run.fit, np.asarray(ios, float)
    if ios.shape != fit.log.good_channels.shape:
        raise InputError(f"ios has shape {ios.shape}. Give what measure_ios returned.")
    members = (run.design.group_of == group) & ~run.log.magnets_out
    # These are the sizes that the shift was measured with, or else those that it would get.
    points = (p for p in reversed(fit.log.points) if p.label.group == group and p.label.side)
    sizes = next(
        (p.modulation / p.label.side for p in points), run.modulation_at(Label(group=group, side=1))
    )
    shares = dict(zip(np.array(run.design.magnets)[members].tolist(), sizes[members]))
    response = ios_response(run.rig.machine, shares, run.design.sides)
    shifts, targets = ios / fit.value_of("bpm_gain"), fit.position(fit.log.baseline)
    distance = np.array(
        [
            np.linalg.lstsq(response[plane, good], shifts[plane, good], rcond=1e-4)[0]
            for plane, good in enumerate(fit.log.good_channels & np.isfinite(ios))
        ]
    )
    z = [1, 1j] @ distance / run.rig.machine.integrated(shares)[1]
    targets[:, members] -= [z.real, z.imag]
    yield from steer(run, [group], targets, 0.05 * float(np.abs(distance).mean()))
    return run.kicks.copy()


def _running(rig: Rig, group: int, quadrupoles: bool = False) -> Plan[Run]:
    """Return the run in progress, once any move that the plan has not waited for has ended."""
    yield from bps.null()
    run: Run | None = rig.run
    if run is None:
        raise InputError("This stub moves magnets. Run your plan as guarded(rig, your_plan, …).")
    if group not in run.design.groups:
        raise InputError(f"There is no group {group}; they run from 0 to {run.design.groups[-1]}.")
    if quadrupoles and run.design.order > 1:
        raise InputError("This stub is for quadrupoles. Use align or optimise for other magnets.")
    return run
