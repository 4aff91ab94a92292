"""Huang's iteration, and the steps around it that the methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.estimation.assessment import Assessment
from pbba_bluesky.estimation.next_pass import Decision, Sizes, first_pass, next_pass
from pbba_bluesky.estimation.parameters import REPEATABILITY
from pbba_bluesky.estimation.passes import distances
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.planning.timing import Pass

from ..announcing import USUAL_PASSES, announce_passes
from ..recording import Plan
from .computing import compute
from .fitting import assess_pass
from .leaving_out import exclude_magnets
from .passes import measure_pass
from .points import take_baseline
from .run import Run
from .steering import is_within_reach, leave_out_unreachable, steer, walk

MAX_ITERATIONS = 8
_FIRST_PASS_PRECISION_FACTOR = 3.0  # on the wanted precision, for a first pass with single shots
Measure = Callable[[Run, Pass, Array], Plan[None]]  # makes one pass, around some positions


@dataclass(frozen=True)
class IterationOptions:
    """How a method iterates.

    Attributes
    ----------
    measure
        The plan that makes one pass.
    averages, passes
        Readings per point, and the number of passes, if the user has fixed them.
    skip_settling
        As for `steer`.
    """

    measure: Measure = measure_pass
    averages: int | None = None
    passes: int | None = None
    skip_settling: bool = False


def align_stages(run: Run, options: IterationOptions, keep_orbit: bool) -> Plan[None]:
    """Align each *stage* in turn: a set of groups that are steered together."""
    for stage in run.design.stages:
        guess = earlier_centres(run)
        yield from begin_stage(run, stage, guess)
        yield from converge(run, stage, guess, options)
        if keep_orbit and Cause.DIVERGED not in run.log.magnet_faults.values():
            yield from steer(run, stage, partial(centres, run, stage, guess), 0.0, is_final=True)


def converge(run: Run, stage: list[int], guess: Array, options: IterationOptions) -> Plan[None]:
    """Run Huang's method: measure each group's shift, fit, steer, until more would not help."""
    plan, targets, before = quick_pass(run, stage, options.averages), guess, None
    must_go_on = bool(options.passes)
    if options.passes or options.averages:  # which the design's forecast does not know
        _announce(run, options, [plan] * (options.passes or USUAL_PASSES))
    for remaining in reversed(range(options.passes or MAX_ITERATIONS)):
        if not _measurable(run, stage).any():
            return
        yield from options.measure(run, plan, targets)
        yield from _close_pass(run, plan)
        assessment = yield from assess_pass(run, stage)
        decision = yield from _decide(run, stage, assessment, before, options, must_go_on)
        if not remaining or decision.next is None:
            break
        if (yield from _give_up_diverging(run, stage)):
            return
        nudges = yield from compute(run, partial(_reachable_nudges, run, stage, guess, decision))
        aim = partial(centres, run, stage, guess, nudges)
        plan, targets, before = decision.next, aim(), assessment
        coming = [plan] * (1 if options.averages else min(decision.repeats, remaining))
        if options.passes:  # those after the wanted precision are quick
            coming += [quick_pass(run, stage, options.averages)] * (remaining - len(coming))
        _announce(run, options, coming)
        yield from leave_out_unreachable(run, stage, targets)
        if run.design.order == 1:  # a multipole's pass steers to its own bumps
            epoch = run.epoch
            yield from steer(run, stage, aim, decision.tolerance, options.skip_settling)
            # A disturbed step is lost to the fit, and fixed averages cannot make up for it.
            must_go_on = bool(options.passes or (options.averages and run.epoch != epoch))
    for _ in range(run.setup.repeats):
        yield from options.measure(run, Pass(tuple(stage), plan.sides, plan.averages), targets)
        yield from assess_pass(run, stage)


def quick_pass(run: Run, stage: list[int], averages: int | None) -> Pass:
    """Return the plan for a first pass. Far from the centres, noise is the smaller error."""
    if run.design.first_turn and not averages:
        wanted = _FIRST_PASS_PRECISION_FACTOR * run.design.precision
        return first_pass(run.fit, partial(Pass, tuple(stage)), wanted)
    return Pass(tuple(stage), run.design.possible_sides[0], averages or 1)


def begin_stage(run: Run, stage: list[int], guess: Array) -> Plan[None]:
    """Undo the steering for the stage before, and go to whatever centres are already known."""
    run.rig.progress.post_new_stage()
    if run.kicks.any():
        yield from walk(run, 0 * run.kicks, 1)
        run.fit_from_here()
    if run.design.order == 1:
        yield from steer(run, stage, guess, 5 * run.design.precision)


def centres(run: Run, stage: list[int], guess: Array, nudges: Array | float = 0.0) -> Array:
    """Return the fitted centres of the stage's magnets, and `guess` for all others."""
    return np.where(np.isin(run.design.group_of, stage), run.fit.value_of("centre") + nudges, guess)


def earlier_centres(run: Run) -> Array:
    """Return roughly where an earlier run found the centres; NaN where it did not."""
    channels = run.fit.model.steering.own
    change = run.setup.earlier[0] - run.log.points[0].orbit[channels]
    return np.asarray(change / run.fit.value_of("bpm_gain")[channels])


def _announce(run: Run, options: IterationOptions, passes: list[Pass]) -> None:
    """Post the time that these passes and the repeats take, if they are made in steps."""
    if options.measure is measure_pass:
        announce_passes(run, passes + passes[-1:] * run.setup.repeats)


def _measurable(run: Run, stage: list[int]) -> Array:
    return np.asarray(np.isin(run.design.group_of, stage) & run.log.measurable)


def _close_pass(run: Run, plan: Pass) -> Plan[None]:
    """Measure the last group's way back, if the plan asks for it as that group's second step."""
    has_second_step = run.log.points[-1].label.side <= 0
    if plan.closing is not None and run.modulation.any() and not has_second_step:
        yield from take_baseline(run, run.kicks, plan.baseline_averages)


def _decide(
    run: Run,
    stage: list[int],
    assessment: Assessment,
    before: Assessment | None,
    options: IterationOptions,
    must_go_on: bool,
) -> Plan[Decision]:
    """Return the decision on the next pass."""
    # Exclude miswired magnets, so that the next pass measures their groups without them.
    evidence = assessment.evidence
    yield from exclude_magnets(
        run, evidence.miswired & (evidence.passes > 1), Cause.MAY_BE_MISWIRED
    )
    sizes = Sizes(run.modulation_limits.real_sizes, run.modulation_limits.unproven)
    arguments = assessment, before, stage, options.averages, must_go_on, sizes
    return (yield from compute(run, lambda: next_pass(run.fit, *arguments)))


def _reachable_nudges(
    run: Run, stage: list[int], guess: Array, decision: Decision
) -> Array | float:
    """Return where to aim from each centre. If not all can be reached, the magnets take turns."""
    targets = centres(run, stage, guess, decision.nudges)
    if decision.urgent is None or is_within_reach(run, stage, targets):
        return decision.nudges
    return np.where(decision.urgent, decision.nudges, np.nan)


def _give_up_diverging(run: Run, stage: list[int]) -> Plan[bool]:
    """Give up a stage if the beam is far from its centres, and went further off twice in a row."""
    members = _measurable(run, stage) & ~run.log.magnets_out
    purposes = {p.label.iteration: p.label.purpose for p in run.log.points if p.label.side}
    sizes = [
        rms(distance[:, members], None)
        for iteration, distance in (yield from compute(run, lambda: distances(run.fit))).items()
        if purposes[iteration] == "measure"
    ][-3:]
    far = run.design.precision / REPEATABILITY
    if not (len(sizes) == 3 and 1.4 * sizes[0] < 1.2 * sizes[1] < sizes[2] > far):
        return False
    yield from exclude_magnets(run, members, Cause.DIVERGED)
    text = (
        f"Iteration {run.iteration} diverges. Check the optics and that no orbit feedback is on, "
        "or use a measured response."
    )
    for name in compress(run.design.magnets, members):
        yield from run.recording.note(text, name, Cause.DIVERGED.value)
    return True
