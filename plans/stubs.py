"""The steps of the method, for plans of your own. Run them inside `guarded`."""

from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.estimation.shifts import induced_shifts
from pbba_bluesky.exceptions import InputError, MachineError, listing
from pbba_bluesky.optics.response import ios_response
from pbba_bluesky.planning.pairing import find_magnets
from pbba_bluesky.planning.planner import check_counts
from pbba_bluesky.planning.timing import Pass

from .measuring.fitting import assess_pass
from .measuring.passes import first_use, measure_shifts
from .measuring.points import go_to, take_baseline
from .measuring.run import Run
from .measuring.steering import steer
from .recording import Plan

# As parts of a bump's step: what steering aims for, and the miss at which the bump has failed.
_BUMP_TOLERANCE, _LARGEST_MISS = 0.01, 0.2
_NOISE_MARGIN = 10.0  # times a reading's noise: a miss that the BPMs cannot vouch for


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


def bump(rig: Rig, magnets: Any, x: float | None = None, y: float | None = None) -> Plan[Array]:
    """Put the beam in some magnets at a distance from the orbit that the run started on.

    The beam stays where it is in the other magnets that the run steers with them, and the orbit
    elsewhere moves as little as it can. The modulation comes off. The plan fails if the limits do
    not allow the bump. Returns the distances reached by the BPMs' account, as planes by magnets.

    Parameters
    ----------
    magnets
        Magnets of the run: as globs, or as the rig's devices or their members.
    x, y
        In metres. None leaves the beam where it is in that plane, and 0 takes a bump off.
    """
    run = yield from _running(rig, 0)
    members, stage = _members_to_bump(run, magnets)
    wanted, given = np.array([[x], [y]], float), [size for size in (x, y) if size is not None]
    if not (given and np.isfinite(given).all()):
        raise InputError(f"x is {x} and y is {y}. Give one or both, in metres.")
    if (np.abs(wanted) > run.corrector_limits.orbit_limit).any():
        raise InputError(
            f"A bump of {largest(np.abs(wanted)):g} m is past max_orbit_change_mm. Give metres."
        )
    yield from take_baseline(run, run.kicks, run.steering_averages)
    before = run.fit.position(run.log.baseline)
    targets = np.where(members & np.isfinite(wanted), wanted, before)
    step = largest(np.abs(targets - before))
    yield from steer(run, stage, targets, _BUMP_TOLERANCE * step)
    reached = run.fit.position(run.log.baseline)[:, members]
    miss = largest(np.abs(reached - targets[:, members]))
    if miss > _LARGEST_MISS * step + _NOISE_MARGIN * run.corrector_limits.noise:
        raise MachineError(
            f"The bump falls short by {miss / MICRO:.0f} µm: the correctors cannot make it within "
            "[limits]. Make a smaller one, or give `guarded` fewer magnets to hold."
        )
    return reached


def _members_to_bump(run: Run, magnets: Any) -> tuple[Array, list[int]]:
    """Return a mask of the named members, and the groups that are steered together with them."""
    design, names = run.design, find_magnets(run.rig.machine, magnets)
    members = np.isin(design.magnets, names) & ~run.log.magnets_out
    for stage in design.stages:
        if (members & design.in_stage(stage)).sum() == len(names):
            return members, stage
    raise InputError(
        f"This run cannot steer the beam in {listing(names)} at once. "
        "Give `guarded` just these magnets, as one group."
    )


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
