"""The steps of the method, for plans of your own. Run them inside `guarded`."""

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.core.fitting import WIDEST_OFFSET, fit_shift
from pbba_bluesky.core.planner import check_counts
from pbba_bluesky.core.points import Label
from pbba_bluesky.core.progress import Progress
from pbba_bluesky.devices import Rig
from pbba_bluesky.exceptions import InputError, MachineError

from .alignment import report_iteration
from .experiment import Experiment
from .passes import measure_shifts, steer
from .recording import Plan
from .sampling import go_to


def modulate(rig: Rig, group: int = 0, side: int = 1) -> Plan[None]:
    """Put one group's modulation on (`side` 1), on reversed (−1), or off (0).

    Other groups go back to nominal. A pause takes the modulation off, and it stays off.
    """
    run = _running(rig, group)
    if side not in (0, *run.design.sides):
        raise InputError(f"side is {side!r}. Use 0 or 1, or −1 if planned with both_sides=True.")
    while not (
        yield from go_to(run, Label(group=group, side=side * run.safe_size(group)), run.kicks)
    ):
        pass
    run.unused_baseline = None


def measure_ios(rig: Rig, group: int = 0, *, averages: int = 1) -> Plan[Array]:
    """Measure a group's induced orbit shift, and end at nominal strengths.

    Returns an array of planes by BPMs, in metres: modulated minus nominal, or + minus − if the
    run is planned with `both_sides=True`. BPMs that are left out are NaN.
    """
    run = _running(rig, group, quadrupoles=True)
    check_counts(averages=averages)
    run.iteration += 1
    yield from measure_shifts(run, [group], averages)
    yield from modulate(rig, group, 0)
    shifts = run.estimator.induced_shifts(run.iteration)
    if not shifts.size:
        raise MachineError(f"No magnet of group {group} is left to modulate.")
    stage = next(stage for stage in run.design.stages if group in stage)
    yield from report_iteration(run, Progress(run.estimator, stage))
    return shifts[:, 0]


def correct_ios(rig: Rig, ios: Array, group: int = 0) -> Plan[Array]:
    """Steer so that this shift of the group vanishes. Returns the kicks from the start, in rad."""
    run = _running(rig, group, quadrupoles=True)
    estimator, ios = run.estimator, np.asarray(ios, float)
    if ios.shape != estimator.health.good.shape:
        raise InputError(f"ios has shape {ios.shape}. Give what measure_ios returned.")
    members = (run.design.group_of == group) & ~run.magnets_out
    good = estimator.health.good & np.isfinite(ios)
    response = estimator.response.ios[..., members]
    fit = fit_shift(response, ios, 2 * estimator.health.noise**2, good, WIDEST_OFFSET)
    targets = estimator.position(run.baseline)
    targets[:, members] -= fit.value
    yield from steer(run, [group], targets, 0.05 * float(np.abs(fit.value).mean()))
    return run.kicks.copy()


def _running(rig: Rig, group: int, quadrupoles: bool = False) -> Experiment:
    run: Experiment | None = rig.experiment
    if run is None:
        raise InputError("This stub moves magnets. Run your plan as guarded(rig, your_plan, …).")
    if group not in run.design.groups:
        raise InputError(f"There is no group {group}; they run from 0 to {run.design.groups[-1]}.")
    if quadrupoles and run.design.order > 1:
        raise InputError("This stub is for quadrupoles. Use align or optimise for other magnets.")
    return run
