"""Harmonic modulation: all groups follow sine waves at once, each at its own frequency."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import ALL_GROUPS, KNOWN_TO, Design
from pbba_bluesky.planning.forecast import Forecast, error_of_readings, starting_time, steering_time
from pbba_bluesky.planning.modulation import are_switched
from pbba_bluesky.planning.planner import make_design
from pbba_bluesky.planning.sharing import require_all_at_once
from pbba_bluesky.planning.timing import Pass
from pbba_bluesky.planning.waves import Waves, check_bpms_follow, magnet_waves, readings_in

from ..measuring.computing import compute
from ..measuring.fitting import fit_after_step
from ..measuring.iteration import IterationOptions, align_stages
from ..measuring.passes import safe_size, size_together
from ..measuring.points import take_baseline
from ..measuring.run import Run
from ..measuring.sweeps import take_sweep
from ..recording import Plan
from .record import Method, Options, Task

_FIRST_SWEEP = 0.25  # of the planned modulation; it fades in, and stops if the orbit goes too far
_TRIAL_READINGS = 2  # what such a sweep is to tell, at its own size
# After the one large step the beam is about as far from the centres as known offsets put it. The
# gains, known to some 4 % by then, turn that distance into this error.
_ERROR_OF_ONE_STEP = 0.04 * KNOWN_TO / math.sqrt(3)
_POINTS_BEFORE_A_SWEEP = 8  # the baselines, and the first small waves
_MOST_SWEEPS = 4  # in one pass
_CHECKED_STATES = 8  # of a sweep: those with the largest tune shift and the largest modulation


def sweep_groups(run: Run, options: Options) -> Plan[None]:
    longest = math.inf

    def measure(run: Run, plan: Pass, around: Array) -> Plan[None]:
        """Sweep until the readings tell as much as this stepped pass would.

        A sweep that is spoilt twice is tried again at half its length, so that it fits between
        regular injections.
        """
        nonlocal longest
        run.begin_pass()
        label = Label("measure", run.iteration, side=1, group=ALL_GROUPS)
        lag_s = max(run.fit.field_lag("magnet")[0], 0)
        lacking, sweeps = 2.0 * plan.averages, 0
        while sweeps < _MOST_SWEEPS and lacking > 0.2 * plan.averages:
            if run.log.baseline.epoch != run.epoch:
                yield from take_baseline(run, run.kicks, 1)
            sizes, is_trial = {}, False
            for group in plan.groups:
                if size := (yield from safe_size(run, group)):
                    is_untried = run.modulation_limits.is_untried(group)
                    sizes[group], is_trial = size * _FIRST_SWEEP**is_untried, is_trial or is_untried
            if not sizes:
                break
            shares = np.array([run.modulation_at(Label(group=g, side=s)) for g, s in sizes.items()])
            readings = _TRIAL_READINGS if is_trial else lacking
            waves = yield from compute(
                run, partial(_safe_waves, run, shares, readings, longest, lag_s)
            )
            setbacks = run.disturbances.setbacks(label)
            waves = replace(waves, step=run.kicks - run.log.points[-1].kicks)
            if (yield from take_sweep(run, label, waves)):
                sweeps += 1
                run.disturbances.clear_setbacks(label)
                if is_trial:
                    yield from fit_after_step(run)
                else:
                    lacking -= readings_in(run.rig.machine, waves, shares, lag_s)
            elif run.disturbances.setbacks(label) > max(setbacks, 1):
                longest = waves.seconds / 2
        if (run.kicks != run.log.baseline.kicks).any():
            yield from take_baseline(run, run.kicks, 1)

    iteration = IterationOptions(measure, options.averages, options.iterations, skip_settling=True)
    return align_stages(run, iteration, options.keep_orbit)


def _safe_waves(run: Run, shares: Array, readings: float, longest: float, lag_s: float) -> Waves:
    """Return waves for groups that are each safe alone: smaller and longer if not so together."""
    size = 1.0
    for _ in range(2):
        waves = magnet_waves(
            run.rig.machine, run.design, size * shares, readings / size**2, longest, lag_s
        )
        if (part := _safe_part(run, waves)) == 1:
            break
        size = part * float(
            (np.abs(waves.modulation).max(axis=1) / np.abs(shares).max(axis=1)).max()
        )
    return replace(waves, modulation=part * waves.modulation)


def _safe_part(run: Run, waves: Waves) -> float:
    states = waves.sampled() @ waves.modulation
    tunes = np.array([run.tune_model.by_member(state).sum(axis=1) for state in states])
    extremes = {*tunes.argmax(axis=0), *tunes.argmin(axis=0)}
    extremes |= {*np.linalg.norm(states, axis=1).argsort()[len(extremes) - _CHECKED_STATES :]}
    reach = np.outer([1, -1], waves.modulation.sum(axis=0))
    return size_together(run, states[list(extremes)], reach)


def check_needs(machine: Machine, task: Task) -> None:
    check_bpms_follow(machine, "harmonic")
    if shunts := np.array(task.magnets)[are_switched(machine, task.magnets)].tolist():
        raise InputError(
            f"harmonic needs supplies that follow a sine wave, and {listing(shunts, 3)} "
            "have on/off shunts. Use ac or the default method, or choose other magnets."
        )
    require_all_at_once(machine, task.magnets, "harmonic")
    if not task.both_sides or machine.moves.signed_overshoot:
        raise InputError(
            "harmonic swings each magnet to both sides, so it goes neither with one side nor "
            "with an approach under [moves]. Use ac or the default method."
        )


def two_sided(machine: Machine, **options: Any) -> Design:
    options["both_sides"] = True
    return make_design(machine, **options)


def forecast(machine: Machine, design: Design) -> Forecast:
    seconds, told, none = 0.0, [], np.zeros(len(design.members), bool)
    fitted_points = []
    needed = 2 * float(error_of_readings(design, (1, -1), 1).max() / (0.9 * design.precision)) ** 2
    for stage in design.stages:
        shares = np.array([design.modulation(group, 1, none) for group in stage])
        points = _POINTS_BEFORE_A_SWEEP
        for readings in (2, max(4.0, needed)):
            waves = magnet_waves(machine, design, shares, readings)
            seconds += waves.seconds
            fitted_points.append(points := points + waves.point_count)
        told += [readings_in(machine, waves, shares)] * len(stage)
    error = error_of_readings(design, (1, -1), 0.5 / np.mean(np.reciprocal(told)))
    seconds += starting_time(machine, design) + steering_time(machine, design)
    return Forecast(np.hypot(error, _ERROR_OF_ONE_STEP).tolist(), seconds, fitted_points)


METHOD = Method(
    "harmonic",
    "Harmonic beam-based alignment",
    "all groups follow sine waves",
    sweep_groups,
    highest_order=1,
    check_needs=check_needs,
    make_design=two_sided,
    forecast=forecast,
    handicap=1.2,
)
