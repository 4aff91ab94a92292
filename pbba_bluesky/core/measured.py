"""Responses from a run's readings, in place of the model's."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pbba_bluesky.arrays import Array

from .estimator import Estimator
from .response import Response

_WEAKEST_MODE = 1e-3


def measured_response(estimator: Estimator) -> Response:
    """The matrices along the knobs that a response run turned.

    Each stage's first pass is its reference, and each later pass has one knob turned. The model
    is left only in directions that no knob moved, and in the slope from a magnet to its BPM.
    """
    model, design = estimator.response, estimator.design
    ios = model.ios.copy()
    kicks, orbits, positions = [], [], []
    for stage in design.stages:
        for group in stage:
            shifts = [s for s in estimator.shifts.values() if s.label.group == group]
            members = design.group_of == group
            moved = _changes([estimator.position(shift.baseline) for shift in shifts])
            induced = _changes([shift.value for shift in shifts])
            ios[..., members] = _corrected(ios[..., members], moved[:, members], induced)
        kicks.append(_changes([shift.baseline.kicks * model.corrector_gains for shift in shifts]))
        orbits.append(_changes([shift.baseline.orbit for shift in shifts]))
        positions.append(moved)
    knobs, at_bpms, at_magnets = (np.concatenate(p, axis=-1) for p in (kicks, orbits, positions))
    # Combinations of knobs that hardly moved the orbit tell of nothing but noise.
    _, values, combinations = np.linalg.svd(np.nan_to_num(at_bpms), full_matrices=False)
    telling = combinations.transpose(0, 2, 1) * (values > _WEAKEST_MODE * values[:, :1])[:, None]
    knobs = knobs @ telling
    return replace(
        model,
        ios=ios,
        at_bpms=_corrected(model.at_bpms, knobs, at_bpms @ telling, 1e-9),
        at_magnets=_corrected(model.at_magnets, knobs, at_magnets @ telling, 1e-9),
        knobs=knobs,
    )


def measured_orbit_response(estimator: Estimator) -> Array:
    """Orbit (plane, BPM) per kick setting (plane, corrector); NaN where it was not measured."""
    points = [point for point in estimator.baselines if point.label.purpose == "knob"]
    result = np.full((*estimator.health.good.shape, *estimator.points[0].kicks.shape), np.nan)
    for plus, minus in pairwise(points):
        opposite = plus.kicks.any() and np.allclose(plus.kicks, -minus.kicks, rtol=1e-6, atol=0)
        if opposite and plus.epoch == minus.epoch:
            plane, corrector = np.argwhere(plus.kicks)[0]
            change = estimator.orbit_change(plus) - estimator.orbit_change(minus)
            result[..., plane, corrector] = change / (2 * plus.kicks[plane, corrector])
    return result


def _changes(values: list[Array]) -> Array:
    return np.stack([value - values[0] for value in values[1:]], axis=-1)


def _corrected(
    model: Array, inputs: Array, outputs: Array, weakest: float = _WEAKEST_MODE
) -> Array:
    """The matrix nearest to `model` that turns the inputs into the outputs."""
    excess = np.nan_to_num(outputs - model @ inputs)
    return np.asarray(model + excess @ np.linalg.pinv(inputs, weakest))
