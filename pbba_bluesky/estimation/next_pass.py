"""The decisions between passes: whether to go on, what to measure, and where to steer for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from pbba_bluesky.arrays import Array, largest, rms
from pbba_bluesky.planning.bumps import BUMPS, displacement
from pbba_bluesky.planning.timing import (
    MOST_REPEATS,
    Pass,
    averages_for,
    confirming_pass,
    corrector_step,
    point_times,
)

from .assessment import Assessment
from .evidence import RESPONDS
from .fit import Fit
from .noise.sources import Stretch
from .parameters import BLOCKS, REPEATABILITY
from .section_fit import SectionFit

ENOUGH = 1.15  # times the wanted precision: a further pass would cost far more than it gives
_WORTHWHILE = 0.85  # a pass must be expected to cut the error to this share
_FLOOR_PART = 0.8  # of the error to aim for, where no reading can take the error below a floor
_STALLED = 0.92  # one that has not cut it to this share was the last
_CROSSTALK_FRACTION = (
    0.018  # of the error before a pass, through crosstalk between magnets that are off centre
)
_FORECAST_DOUBT = 0.25  # the part by which the error after a pass differs from its forecast, in rms
_STEERING_PART = 0.3  # of the wanted error, that may come from steering which falls short
_NUDGE_PART = 0.1  # of the orbit limit
_SILENT_PASSES = 4  # a magnet that has shown no effect by then is given up
_CLEARLY = 3  # times an error or a tolerance: a difference that chance does not undo
_MOST_FLOOR = 0.99  # of an error; some of it always yields to more readings


@dataclass(frozen=True)
class Decision:
    next: Pass | None = None
    nudges: Array | float = 0.0  # where to steer the beam, from each centre
    tolerance: float = 0.0  # how near to that, in rms
    # If some magnets have only been measured from afar: those that the pass is made for.
    urgent: Array | None = None


@dataclass(frozen=True)
class Sizes:
    """What the limits will allow the next pass, by member."""

    allowed: Array  # as a part of the planned modulation
    growing: Array  # whether that grows once the supply's gain is shown


def next_pass(
    fit: Fit,
    assessment: Assessment,
    before: Assessment | None,
    stage: list[int],
    averages: int | None,
    go_on: bool,
    sizes: Sizes,
) -> Decision:
    """Choose the quickest way to the wanted precision, or to stop.

    It goes by the assessments after and `before` the last pass. With `go_on`, there is another
    pass in any case.
    """
    design, evidence = fit.design, assessment.evidence
    members = np.isin(design.group_of, stage) & fit.log.measurable & ~evidence.dead
    silent = members & (~evidence.responded | evidence.has_weak_response | sizes.growing)
    silent &= evidence.passes < _SILENT_PASSES
    members &= evidence.responded | silent
    if not members.any():
        return Decision()
    unfinished = silent | (members & evidence.worth_another_pass)
    error = np.where(members, assessment.error, np.nan)
    enough = ENOUGH * design.precision
    lacking = [g for g in stage if largest(rms(error[:, design.group_of == g])) > enough]
    groups = [g for g in stage if go_on or g in lacking or unfinished[design.group_of == g].any()]
    precise = largest(rms(error)) <= enough
    if precise and not go_on:
        groups = [g for g in groups if unfinished[design.group_of == g].any()]
    # Each centre that joins the offsets' orbit adds to the errors of its neighbours.
    stalled = (
        before
        and not (assessment.centred & ~before.centred).any()
        and largest(rms(error)) > _STALLED * largest(rms(before.error[:, members]))
    )
    if not groups or ((averages or stalled) and not go_on and not unfinished.any()):
        return Decision()
    floor = fit.by_member(lambda part: part.from_slopes)
    # On the very orbit that defines the offsets, the beam's angle in the magnets will not matter.
    floor *= not (design.on_all_centres and len(fit.log.passes) == 1)
    # A few magnets that are steered together show that angle in a third pass, if it is needed.
    is_partial = design.together and not design.on_all_centres
    floor *= not (
        is_partial and len(fit.log.passes) == 2 and largest(rms(floor)) > design.precision
    )
    # Long readings are wasted on a supply that is small only until its gain is shown.
    final = np.where(sizes.growing & silent, 1, sizes.allowed)
    if largest(rms(assessment.magnification[:, members])) > 1 + _FORECAST_DOUBT:
        final = final / assessment.magnification  # the noise to expect is that of the centres alone
    is_confirmed = bool(evidence.confirmed[members & (design.group_of == groups[-1])].all())
    plan_for = (
        partial(Pass, tuple(groups)) if is_confirmed else partial(confirming_pass, design, groups)
    )
    chosen, noise, after = _quickest(fit, plan_for, averages, error, floor, final)
    noise = noise * final / sizes.allowed
    if not (go_on or unfinished.any()) and after > max(_WORTHWHILE * largest(rms(error)), enough):
        return Decision()
    # A dead magnet and a centred beam look alike, so the beam goes a little off a silent one.
    nudge = (RESPONDS + _CLEARLY) * noise
    # It must differ from the pass before by well over that pass's error, and still count as near.
    nudge += np.fmin(
        _CLEARLY * assessment.error, np.maximum(nudge, design.precision / REPEATABILITY / 4)
    )
    clearer = nudge == nudge.min(axis=0)  # one plane is enough
    most = _NUDGE_PART * 1e-3 * fit.machine.limits.max_orbit_change_mm
    sides = np.where(evidence.distance > 0, -1, 1)  # away from where the beam has been
    # A beam that was far off in the last pass shows the gain on its way to the centre.
    is_far = (np.abs(evidence.distance) > 2 * nudge).any(axis=0)
    silent &= ~(is_far & evidence.responded & ~evidence.has_weak_response & (evidence.passes == 1))
    silent |= members & np.isin(design.magnets, fit.setup.without_readback)
    nudge = np.where(silent & clearer, sides * np.minimum(nudge, most), 0)
    tolerance = _STEERING_PART * max(design.precision, after) / _CROSSTALK_FRACTION
    tolerance = min(tolerance, float(np.abs(nudge).max(axis=0)[silent].min(initial=1)) / _CLEARLY)
    tolerance = max(tolerance, largest(rms(error)))
    urgent = unfinished if (members & evidence.far).any() else None
    return Decision(chosen, nudge, float(tolerance), urgent)


def first_pass(fit: Fit, groups: Sequence[int], wanted: float) -> Pass:
    """The quickest whose noise, by the starting orbit's, is within `wanted`; or else the best."""
    design, options = fit.design, []
    members = np.isin(design.group_of, groups) & fit.log.measurable
    for sides in design.possible_sides:
        for count in averages_for(fit.machine, design):
            plan = Pass(tuple(groups), sides, count)
            noise = largest(rms(expected_noise(fit, plan)[:, members]))
            options.append((max(noise, wanted), plan.seconds(fit.machine), plan))
            if noise <= wanted:
                break
    return min(options, key=lambda option: option[:2])[2]


def expected_noise(fit: Fit, plan: Pass, from_idle_beam: bool = False) -> Array:
    """The error that the noise found so far would give each centre in such a pass."""
    times, counts = point_times(fit.machine, plan)
    sides = np.array([[side * (g == group) for g, side in plan.points] for group in plan.groups])
    spans = (counts - 1) * fit.machine.timing.orbit_read_s
    stretch = Stretch(times, counts, spans, np.diff(np.eye(len(times)), axis=0), {})
    steps = stretch.differences @ sides.T
    # A first pass cannot tell slow motion from the model's errors, which are large then.
    is_first = not from_idle_beam and len(fit.log.passes) < 2
    return fit.by_member(
        lambda part: _section_noise(
            part, plan.groups, part.noise.whitening(stretch, at_most_initial=is_first) @ steps
        )
    )


def _section_noise(part: SectionFit, groups: Sequence[int], white: Array) -> Array:
    """`white` holds the whitened steps of each group's modulation, for each mode."""
    section, design = part.section, part.section.model.design
    members, order = section.members, design.order
    weights = white.swapaxes(1, 2) @ white  # modes by groups by groups
    place = (design.group_of[members, None] == groups).argmax(axis=1).repeat(2)
    shares = np.array([design.members[i].share for i in members]) * np.isin(
        design.group_of[members], groups
    )
    green = np.ascontiguousarray(part.noise.modes.T @ section.orbit.green).view(complex)
    green = green[:, section.member_sites]
    information = np.eye(len(place)) / np.square(BLOCKS["centre"].width)
    for bump in BUMPS if order > 1 else (0,):
        d = [1, 1j] @ displacement(design, bump)[:, members]
        slopes = shares * section.magnets.strengths[: len(members)] * d ** (order - 1)
        columns = np.ascontiguousarray(green * slopes.conj()).view(float) / math.factorial(
            order - 1
        )
        for index in set(place):
            rows = place == index
            information[rows] += columns[:, rows].T @ (columns * weights[:, index, place])
    return np.sqrt(np.linalg.inv(information).diagonal().reshape(-1, 2).T)


def _quickest(
    fit: Fit,
    plan_for: Callable[[tuple[int, ...], int], Pass],
    averages: int | None,
    error: Array,
    floor: Array,
    sizes: Array,
) -> tuple[Pass, Array, float]:
    """The pass to make next, its noise, and the rms error to expect after it.

    `plan_for` makes a pass from its sides and its readings per point.
    """
    design = fit.design
    # Below the floor, more readings are hardly worth their time.
    kept = np.minimum(floor, _MOST_FLOOR * error)
    wanted = np.maximum(design.precision, rms(kept) / _FLOOR_PART)
    information = 1 / (error**2 - kept**2)
    left, options = (_CROSSTALK_FRACTION * error) ** 2, []

    def seconds_for(plan: Pass) -> float:
        return plan.seconds(fit.machine) + corrector_step(fit.machine)

    for sides in design.possible_sides:
        least_time = math.inf
        for count in (averages,) if averages else averages_for(fit.machine, design):
            plan = plan_for(sides, count)
            noise, seconds = expected_noise(fit, plan) / sizes, seconds_for(plan)
            after = [
                rms(np.sqrt(kept**2 + 1 / (information + repeats / (noise**2 + left / repeats**4))))
                for repeats in range(1, MOST_REPEATS + 1)
            ]
            needed = next((n for n, e in enumerate(after, 1) if not (e > wanted).any()), math.inf)
            # A few more readings may cost less than the chance of needing one more pass.
            chance = ndtr(np.log(largest(after[0] / wanted) / ENOUGH + 1e-9) / _FORECAST_DOUBT)
            time = needed * seconds + chance * seconds_for(plan_for(sides, 1))
            if needed == 1 and time > least_time:
                break
            least_time = time if needed == 1 else math.inf
            slowness = seconds * largest(rms(np.where(np.isnan(error), np.nan, noise))) ** 2
            options.append(((time, slowness), plan, noise, largest(after[0])))
    return min(options, key=lambda option: option[0])[1:]
