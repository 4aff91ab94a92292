"""Harmonic modulation: all groups follow sine waves at once, each at its own frequency."""

import math
from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.planning.design import ALL_GROUPS
from pbba_bluesky.planning.timing import Pass
from pbba_bluesky.planning.waves import Waves, magnet_waves, readings_in

from ..measuring.iteration import iterate
from ..measuring.leaving_out import refit
from ..measuring.passes import safe_size
from ..measuring.points import take_baseline
from ..measuring.run import Run
from ..measuring.sweeps import take_sweep
from ..recording import Plan
from .record import Method, Options

_FIRST_SWEEP = 0.25  # of the planned modulation; it fades in, and stops if the orbit goes too far
_TRIAL_READINGS = 2  # what such a sweep is to tell, at its own size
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
        run.iteration += 1
        label = Label("measure", run.iteration, side=1, group=ALL_GROUPS)
        lag_s = max(run.estimator.field_lag("magnet")[0], 0)
        lacking, sweeps = 2.0 * plan.averages, 0
        while sweeps < _MOST_SWEEPS and lacking > 0.2 * plan.averages:
            if run.estimator.baseline.epoch != run.epoch:
                yield from take_baseline(run, run.kicks, 1)
            sizes, is_trial = {}, False
            for group in plan.groups:
                if size := (yield from safe_size(run, group)):
                    is_untried = run.modulation_limits.is_untried(group, run.magnets_out)
                    sizes[group], is_trial = size * _FIRST_SWEEP**is_untried, is_trial or is_untried
            if not sizes:
                break
            shares = np.array([run.modulation_at(Label(group=g, side=s)) for g, s in sizes.items()])
            readings = _TRIAL_READINGS if is_trial else lacking
            waves = magnet_waves(run.rig.machine, run.design, shares, readings, longest, lag_s)
            waves, setbacks = _within_limits(run, waves, list(sizes)), run.setbacks[label.place]
            if (yield from take_sweep(run, label, waves)):
                sweeps, run.setbacks[label.place] = sweeps + 1, 0
                if is_trial:
                    yield from refit(run)
                else:
                    lacking -= readings_in(run.rig.machine, waves, shares, lag_s)
            elif run.setbacks[label.place] > max(setbacks, 1):
                longest = waves.seconds / 2
        run.unused_baseline = None

    return iterate(run, measure, options.averages, options.iterations, options.keep_orbit)


def _within_limits(run: Run, waves: Waves, groups: list[int]) -> Waves:
    """Each group is safe alone; here they are on together."""
    states = waves.sampled() @ waves.modulation
    tunes = np.array([run.tunes.by_member(state).sum(axis=1) for state in states])
    extremes = {*tunes.argmax(axis=0), *tunes.argmin(axis=0)}
    extremes |= {*np.linalg.norm(states, axis=1).argsort()[len(extremes) - _CHECKED_STATES :]}
    for size in 0.9 ** np.arange(40):
        reach = size * np.outer([1, -1], waves.modulation.sum(axis=0))
        if run.modulation_limits.load(size * states[list(extremes)], groups, run.tunes, reach) <= 1:
            break
    return replace(waves, modulation=size * waves.modulation)


METHOD = Method("harmonic", sweep_groups)
