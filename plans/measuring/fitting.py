"""Bringing a run's fit up to date, and acting on the faulty devices that it shows."""

from collections.abc import Callable

import numpy as np

from pbba_bluesky.arrays import PLANES, Array, rms
from pbba_bluesky.estimation.assessment import Assessment, assess
from pbba_bluesky.estimation.fit import Fit, fit_pass, fit_steering
from pbba_bluesky.estimation.passes import distances
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.estimation.shifts import induced_shifts
from pbba_bluesky.estimation.status import Cause

from ..recording import Plan
from ..safety.earlier_steps import EarlierSteps
from ..safety.orbit import WEAKEST_GAIN
from .computing import compute
from .leaving_out import leave_out_corrector, review_bpms
from .points import go_to
from .run import Run

_MOST_FITTED = 120  # points, in a fit between two corrector steps
_MARGIN = 1.1  # on the evidence of some readings, so that the fit of all finds it enough too
_FAR_GAIN = 0.3  # from the expected one: a corrector beyond this is named


def assess_pass(run: Run, stage: list[int]) -> Plan[Assessment]:
    """Fit the pass just made, record a line on it, and return what is now known of the offsets."""
    yield from fit_after_pass(run)
    is_the_final_fit = len(run.design.stages) == 1 and not run.fit.fitted.start
    margin = 1.0 if is_the_final_fit else _MARGIN
    assessment = yield from compute(run, lambda: assess(run.fit, margin, is_final=False))
    run.rig.progress.post_assessment(stage, assessment)
    if figures := (yield from compute(run, lambda: _figures_of_pass(run, stage, assessment))):
        yield from run.recording.iterations.emit(
            number=run.iteration,
            stage=1 if run.design.together else stage[-1] + 1,
            stages=len(run.design.stages),
            time_used=run.elapsed,
            **figures,
        )
    return assessment


def fit_after_pass(run: Run) -> Plan[None]:
    """Make a full fit of this stage's points, and review the BPMs and correctors by it.

    It takes them all. Without the first large steps, noise alone would set the BPMs' gains.
    """
    yield from _update_fit(run, fit_pass, run.stage_began)
    yield from _review(run, has_shown_the_optics=True)


def fit_after_step(run: Run) -> Plan[None]:
    """Make a quick fit for the next corrector step, and review the BPMs and correctors by it."""
    yield from update_gains(run)
    yield from _review(run, has_shown_the_optics=False)


def update_gains(run: Run) -> Plan[None]:
    """Make a quick fit for the next corrector step."""
    first = max(run.stage_began, len(run.log.points) - _MOST_FITTED)
    yield from _update_fit(run, fit_steering, first)


def take_modulation_off(run: Run) -> Plan[None]:
    """Put the magnets back without waiting for their fields. The next move waits what is left."""
    while run.modulation.any():
        yield from go_to(run, Label(iteration=run.iteration), run.kicks, settle=False)


def _update_fit(run: Run, fit: Callable[[Fit, int], Fit], first: int) -> Plan[None]:
    """Fit the points from number `first` on in a worker, while the magnets' fields come back."""
    yield from take_modulation_off(run)
    run.rig.progress.post("Fitting the readings")
    fitted = yield from compute(run, lambda: fit(run.fit, first))
    yield from run.adopt(fitted)


def _figures_of_pass(run: Run, stage: list[int], assessment: Assessment) -> dict[str, float]:
    """Return the latest pass's rms shift, distance from the centres and error, in each plane."""
    if (distance := distances(run.fit).get(run.iteration)) is None:
        return {}
    members = np.isin(run.design.group_of, stage) & run.log.measurable
    figures = {
        "ios": rms(induced_shifts(run.log, run.iteration).reshape(2, -1)),
        "residual": rms(distance[:, members]),
        "error": rms(assessment.error[:, members]),
    }
    return {
        f"{name}_{plane}": value
        for name, values in figures.items()
        for plane, value in zip(PLANES, values)
    }


def _review(run: Run, has_shown_the_optics: bool) -> Plan[None]:
    """Leave out the BPMs and correctors that the fit shows to be faulty, and name odd gains."""
    yield from review_bpms(run)
    noise = run.corrector_limits.noise
    for plane, knob in (yield from compute(run, lambda: EarlierSteps(run.fit, noise).swapped())):
        yield from leave_out_corrector(run, plane, knob, Cause.CORRECTOR_SWAPPED)
    gains, errors, is_far = _relative_corrector_gains(run.fit)
    for plane, names in enumerate(run.rig.machine.knobs):
        if is_far[plane].sum() > max(4, len(names) / 2):
            yield from run.recording.note(
                f"Most correctors in {PLANES[plane]} miss the model. Check their scales, the "
                "BPMs' scales and the optics, and that no orbit feedback is on."
            )
            continue
        for knob in np.flatnonzero(is_far[plane] & ~run.log.correctors_out[plane]).tolist():
            name, gain = names[knob], gains[plane, knob]
            if abs(gain) + 2 * errors[plane, knob] < WEAKEST_GAIN:
                yield from leave_out_corrector(run, plane, knob)
            elif has_shown_the_optics:
                what = "has a reversed sign" if gain < -WEAKEST_GAIN else "has a gain far from 1"
                figure = f"about {gain:+.1f} in {PLANES[plane]}"
                text = f"{name} {what} ({figure}). The run corrects for that."
                yield from run.recording.note(text, name, topic="gain")


def _relative_corrector_gains(fit: Fit) -> tuple[Array, Array, Array]:
    """Return the fitted gains over the expected ones, their errors, and which are far from 1."""
    expected = fit.model.expected("corrector_gain")
    gains = fit.value_of("corrector_gain") / expected
    errors = fit.error_of("corrector_gain") / np.abs(expected)
    # One step is not enough to tell a corrector's fault from its neighbours'.
    steps = np.diff([point.kicks for point in fit.log.points], axis=0)
    is_far = (np.abs(gains - 1) > _FAR_GAIN + 3 * errors) & ((steps != 0).sum(axis=0) > 1)
    return gains, errors, is_far & (errors < 1)  # steps too small to be seen say nothing of a gain
