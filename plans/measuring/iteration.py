"""Huang's iteration, and the steps around it that the methods share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.estimation.next_pass import Sizes, decide, first_pass
from pbba_bluesky.estimation.offsets import Offsets, find_offsets
from pbba_bluesky.estimation.parameters import REPEATABILITY
from pbba_bluesky.estimation.passes import distances
from pbba_bluesky.planning.timing import Pass

from ..recording import Plan
from .leaving_out import refit
from .passes import measure_pass
from .points import take_baseline
from .run import Run
from .steering import is_within_reach, leave_out_unreachable, steer, walk

MAX_ITERATIONS = 8
DIVERGED = "diverged"
_MARGIN = 1.1  # on the evidence of some readings, so that the fit of all finds it enough too
_ROUGHLY = 3.0  # times the wanted precision: the noise of a first pass with single shots
Measure = Callable[[Run, Pass, Array], Plan[None]]  # one pass, around some positions


def iterate(
    run: Run,
    measure: Measure,
    averages: int | None,
    iterations: int | None,
    keep_orbit: bool,
    hurries: bool = False,
) -> Plan[None]:
    """Each set of groups that is steered together, in turn. `hurries` is as for `steer`."""
    for stage in run.design.stages:
        guess = earlier_centres(run)
        yield from begin_stage(run, stage, guess)
        yield from converge(run, stage, guess, averages, iterations, measure, hurries)
        if keep_orbit and DIVERGED not in run.faults.values():
            yield from steer(run, stage, partial(centres, run, stage, guess), 0.0, is_final=True)


def converge(
    run: Run,
    stage: list[int],
    guess: Array,
    averages: int | None = None,
    iterations: int | None = None,
    measure: Measure = measure_pass,
    hurries: bool = False,
) -> Plan[None]:
    """Huang's method: measure each group's shift, fit, steer, until more time would not help."""
    plan, targets, before = quick_pass(run, stage, averages), guess, None
    go_on = bool(iterations)
    for remaining in reversed(range(iterations or MAX_ITERATIONS)):
        if not (run.estimator.registrable & np.isin(run.design.group_of, stage)).any():
            return
        yield from measure(run, plan, targets)
        has_second_step = run.estimator.points[-1].label.side <= 0
        if plan.closing is not None and run.modulation.any() and not has_second_step:
            yield from take_baseline(run, run.kicks, plan.baseline_averages)
        offsets = yield from fit_pass(run, stage)
        # Their groups are measured again without them.
        run.magnets_out |= offsets.evidence.astray & (offsets.evidence.passes > 1)
        limits = run.modulation_limits
        sizes = Sizes(limits.real_sizes, limits.unproven)
        decision = decide(run.estimator, offsets, before, stage, averages, go_on, sizes)
        if not remaining or decision.next is None:
            break
        if (yield from give_up_diverging(run, stage)):
            return
        plan, nudges, before = decision.next, decision.nudges, offsets
        targets = centres(run, stage, guess, nudges)
        if decision.urgent is not None and not is_within_reach(run, stage, targets):
            nudges = np.where(decision.urgent, nudges, np.nan)  # the magnets take turns
            targets = centres(run, stage, guess, nudges)
        yield from leave_out_unreachable(run, stage, targets)
        if run.design.order == 1:
            aim = partial(centres, run, stage, guess, nudges)
            epoch = run.epoch
            yield from steer(run, stage, aim, decision.tolerance, hurries)
            # A disturbed step is lost to the fit, and fixed averages cannot make up for it.
            go_on = bool(iterations or (averages and run.epoch != epoch))
    for _ in range(run.setup.repeats):
        yield from measure(run, Pass(tuple(stage), plan.sides, plan.averages), targets)
        yield from fit_pass(run, stage)


def give_up_diverging(run: Run, stage: list[int]) -> Plan[bool]:
    """Whether the beam was further from the centres in each of the last two passes, and far."""
    members = np.isin(run.design.group_of, stage) & run.estimator.registrable & ~run.magnets_out
    purposes = {p.label.iteration: p.label.purpose for p in run.estimator.points if p.label.side}
    sizes = [
        rms(distance[:, members], None)
        for iteration, distance in distances(run.estimator).items()
        if purposes[iteration] == "measure"
    ][-3:]
    far = run.design.precision / REPEATABILITY
    if not (len(sizes) == 3 and 1.4 * sizes[0] < 1.2 * sizes[1] < sizes[2] > far):
        return False
    text = (
        f"Iteration {run.iteration} diverges. Check the optics and that no orbit feedback is on, "
        "or use a measured response."
    )
    for name in np.array(run.design.magnets)[members].tolist():
        yield from run.note(name, text, DIVERGED)
    return True


def quick_pass(run: Run, stage: list[int], averages: int | None) -> Pass:
    """Far from the centres the model's errors count, and not the noise."""
    if run.design.first_turn and not averages:
        return first_pass(run.estimator, stage, _ROUGHLY * run.design.precision)
    return Pass(tuple(stage), run.design.possible_sides[0], averages or 1)


def begin_stage(run: Run, stage: list[int], guess: Array) -> Plan[None]:
    """Undo the steering for the stage before, and go to whatever centres are already known."""
    if run.kicks.any():
        yield from walk(run, 0 * run.kicks, 1)
        run.stage_began = len(run.estimator.points) - 1
    if run.design.order == 1:
        yield from steer(run, stage, guess, 5 * run.design.precision)


def fit_pass(run: Run, stage: list[int]) -> Plan[Offsets]:
    """Fit the pass just made, and record a line on it."""
    estimator = run.estimator
    yield from refit(run, after_a_pass=True)
    is_the_final_fit = len(run.design.stages) == 1 and not estimator.fitted.start
    offsets = find_offsets(estimator, 1.0 if is_the_final_fit else _MARGIN)
    members = np.isin(run.design.group_of, stage) & estimator.registrable
    if (distance := distances(estimator).get(run.iteration)) is not None:
        figures = {
            "ios": rms(estimator.induced_shifts(run.iteration).reshape(2, -1)),
            "residual": rms(distance[:, members]),
            "error": rms(offsets.error[:, members]),
        }
        yield from run.iterations.emit(
            number=run.iteration,
            stage=1 if run.design.together else stage[-1] + 1,
            stages=len(run.design.stages),
            time_used=run.rig.now() - run.began,
            **{f"{name}_{p}": v for name, both in figures.items() for p, v in zip("xy", both)},
        )
    return offsets


def centres(run: Run, stage: list[int], guess: Array, nudges: Array | float = 0.0) -> Array:
    """The fitted centres of the stage's magnets, and `guess` for all others."""
    return np.where(
        np.isin(run.design.group_of, stage), run.estimator.part("centre")[0] + nudges, guess
    )


def earlier_centres(run: Run) -> Array:
    """Roughly where an earlier run found the centres; NaN where it did not."""
    estimator = run.estimator
    change = run.setup.earlier[0] - estimator.points[0].orbit[estimator.paired_bpm]
    return np.asarray(change / estimator.part("bpm_gain")[0][estimator.paired_bpm])
