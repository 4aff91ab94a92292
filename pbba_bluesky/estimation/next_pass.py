"""The decisions between passes: whether to go on, what to measure, and where to steer for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from pbba_bluesky.arrays import Array, largest, rms
from pbba_bluesky.planning.bumps import BUMPS, displacement
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.timing import (
    MOST_REPEATS,
    Pass,
    averages_for,
    confirming_pass,
    corrector_step,
    point_times,
)

from .assessment import Assessment
from .faults.kinds import THRESHOLD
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
_MOST_PASSES_UNPROVEN = 4  # a magnet that has shown no effect by then is given up
_CLEARLY = 3  # times an error or a tolerance: a difference that chance does not undo
_MOST_FLOOR = 0.99  # of an error; some of it always yields to more readings

PassMaker = Callable[[tuple[int, ...], int], Pass]  # from its sides and its readings per point


@dataclass(frozen=True)
class Decision:
    """What to do after a pass.

    Attributes
    ----------
    next
        The pass to make; None to stop.
    nudges, tolerance
        Where to steer the beam for it, from each centre, and how near to that in rms.
    urgent
        If some magnets have only been measured from afar, a mask of those that the pass is for.
    repeats
        How many passes like the next one the wanted precision is expected to take.
    """

    next: Pass | None = None
    nudges: Array | float = 0.0
    tolerance: float = 0.0
    urgent: Array | None = None
    repeats: int = 1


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
    must_go_on: bool,
    sizes: Sizes,
) -> Decision:
    """Choose the quickest pass to the wanted precision and where to steer for it, or to stop.

    It goes by the assessments after and `before` the last pass. `averages` are the readings per
    point, if the user has fixed them.
    """
    design, evidence = fit.design, assessment.evidence
    members = np.isin(design.group_of, stage) & fit.log.measurable & ~evidence.dead
    unproven = members & (~evidence.responded | evidence.has_weak_response | sizes.growing)
    unproven &= evidence.passes < _MOST_PASSES_UNPROVEN
    members &= evidence.responded | unproven
    if not members.any():
        return Decision()
    unfinished = unproven | (members & evidence.worth_another_pass)
    unfinished |= members & ~evidence.has_useful_bound & _bound_has_fallen(assessment, before)
    error = np.where(members, assessment.error, np.nan)
    groups = stage if must_go_on else _groups_to_repeat(design, stage, error, unfinished)
    may_stop = not (must_go_on or unfinished.any())
    if not groups or (may_stop and (averages or _has_stalled(assessment, before, members))):
        return Decision()

    # Long readings are wasted on a supply that is small only until its gain is shown.
    final_sizes = np.where(sizes.growing & unproven, 1, sizes.allowed)
    if largest(rms(assessment.magnification[:, members])) > 1 + _FORECAST_DOUBT:
        final_sizes = final_sizes / assessment.magnification  # the forecast is for centres alone
    make_pass = partial(confirming_pass, design, groups)
    chosen, pass_errors, error_after, repeats = _quickest_pass(
        fit, make_pass, averages, error, final_sizes
    )
    if may_stop and error_after > max(_WORTHWHILE * largest(rms(error)), ENOUGH * design.precision):
        return Decision()

    pass_errors = pass_errors * final_sizes / sizes.allowed
    nudges = _nudges(fit, assessment, members, unproven, pass_errors)
    tolerance = _STEERING_PART * max(design.precision, error_after) / _CROSSTALK_FRACTION
    nudge_sizes = np.abs(nudges).max(axis=0)
    tolerance = min(tolerance, nudge_sizes[nudge_sizes != 0].min(initial=1) / _CLEARLY)
    urgent = unfinished if (members & evidence.far).any() else None
    return Decision(chosen, nudges, float(max(tolerance, largest(rms(error)))), urgent, repeats)


def first_pass(fit: Fit, make_pass: PassMaker, wanted: float) -> Pass:
    """Return the quickest pass whose predicted errors are within `wanted`, or else the best."""
    design, options = fit.design, []
    for sides in design.possible_sides:
        for count in averages_for(fit.machine, design):
            plan = make_pass(sides, count)
            members = np.isin(design.group_of, plan.groups) & fit.log.measurable
            error = largest(rms(predicted_errors(fit, plan)[:, members]))
            options.append((max(error, wanted), plan.seconds(fit.machine), plan))
            if error <= wanted:
                break
    return min(options, key=lambda option: option[:2])[2]


def predicted_errors(fit: Fit, plan: Pass, from_idle_beam: bool = False) -> Array:
    """Return the error that the noise found so far would give each centre, in one such pass.

    A first pass cannot tell slow motion from the model's errors, which are large then. So its slow
    noise is not believed, unless that is `from_idle_beam`, with nothing moved.
    """
    times, counts = point_times(fit.machine, plan)
    sides = np.array([[side * (g == group) for g, side in plan.points] for group in plan.groups])
    spans = (counts - 1) * fit.machine.timing.orbit_read_s
    stretch = Stretch(times, counts, spans, np.diff(np.eye(len(times)), axis=0), {})
    steps = stretch.differences @ sides.T
    is_first = not from_idle_beam and len(fit.log.passes) < 2
    return fit.by_member(
        lambda part: _centre_errors(
            part, plan.groups, part.noise.whitening(stretch, at_most_initial=is_first) @ steps
        )
    )


def _groups_to_repeat(
    design: Design, stage: list[int], error: Array, unfinished: Array
) -> list[int]:
    """Return the groups with an unfinished member, and those that spoil the stage's precision."""
    enough = ENOUGH * design.precision
    is_precise = largest(rms(error)) <= enough
    return [
        group
        for group in stage
        if unfinished[design.group_of == group].any()
        or (not is_precise and largest(rms(error[:, design.group_of == group])) > enough)
    ]


def _has_stalled(assessment: Assessment, before: Assessment | None, members: Array) -> bool:
    """Return whether the last pass has hardly lowered the members' errors."""
    # Each centre that joins the offsets' orbit adds to the errors of its neighbours.
    if before is None or (assessment.centred & ~before.centred).any():
        return False
    now, then = (largest(rms(each.error[:, members])) for each in (assessment, before))
    return now > _STALLED * then


def _bound_has_fallen(assessment: Assessment, before: Assessment | None) -> Array:
    """Return the members whose bound the last pass has lowered, so that another may do so too."""
    bounds = np.nanmax(assessment.bound, axis=0)
    return bounds <= _STALLED * (np.nanmax(before.bound, axis=0) if before else bounds + np.inf)


def _nudges(
    fit: Fit, assessment: Assessment, members: Array, unproven: Array, pass_errors: Array
) -> Array:
    """Return how far off each centre to put the beam, so as to see that the magnet works.

    A dead magnet and a centred beam look alike. `unproven` masks the members that have yet to show
    a clear response, and `pass_errors` are those to expect of the next pass.
    """
    design, evidence = fit.design, assessment.evidence
    size = (THRESHOLD + _CLEARLY) * pass_errors
    # It must differ from the pass before by well over that pass's error, and still count as near.
    near = np.maximum(size, design.precision / REPEATABILITY / 4)
    size += np.fmin(_CLEARLY * assessment.error, near)
    # A beam that was far off in the last pass shows the gain on its way to the centre.
    was_far = (np.abs(evidence.distance) > 2 * size).any(axis=0) & (evidence.passes == 1)
    needs_one = unproven & ~(was_far & evidence.responded & ~evidence.has_weak_response)
    needs_one |= members & np.isin(design.magnets, fit.setup.without_readback)
    is_clearer_plane = size == size.min(axis=0)  # one plane is enough
    direction = np.where(evidence.distance > 0, -1, 1)  # away from where the beam has been
    most = _NUDGE_PART * 1e-3 * fit.machine.limits.max_orbit_change_mm
    return np.where(needs_one & is_clearer_plane, direction * np.minimum(size, most), 0)


def _error_floor(fit: Fit) -> Array:
    """Return the part of each error that no more readings take away: from the magnet's angle."""
    design, passes = fit.design, len(fit.log.passes)
    floor = fit.by_member(lambda part: part.from_slopes)
    # On the very orbit that defines the offsets, the beam's angle in the magnets will not matter.
    if design.on_all_centres and passes == 1:
        return 0 * floor
    # A few magnets that are steered together show that angle in a third pass, if it is needed.
    is_partial = design.together and not design.on_all_centres
    if is_partial and passes == 2 and largest(rms(floor)) > design.precision:
        return 0 * floor
    return floor


def _centre_errors(part: SectionFit, groups: Sequence[int], white: Array) -> Array:
    """Return the errors of a section's centres from one pass, with all else known.

    `white` holds the whitened steps of each group's modulation, for each mode.
    """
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


def _quickest_pass(
    fit: Fit,
    make_pass: PassMaker,
    averages: int | None,
    error: Array,
    sizes: Array,
) -> tuple[Pass, Array, float, int]:
    """Return the pass that leads soonest to the wanted precision, if repeated as often as needed.

    With it come the errors of that pass alone, the rms error to expect after it, and how often.

    Parameters
    ----------
    error, sizes
        Each member's error so far, and its modulation as a part of the planned one.
    """
    design, options = fit.design, []
    # Below the floor, more readings are hardly worth their time.
    floor = np.minimum(_error_floor(fit), _MOST_FLOOR * error)
    wanted = np.maximum(design.precision, rms(floor) / _FLOOR_PART)
    information, crosstalk = 1 / (error**2 - floor**2), (_CROSSTALK_FRACTION * error) ** 2

    def seconds_for(plan: Pass) -> float:
        return plan.seconds(fit.machine) + corrector_step(fit.machine)

    def rms_after(repeats: int, pass_errors: Array) -> Array:
        gained = repeats / (pass_errors**2 + crosstalk / repeats**4)
        return rms(np.sqrt(floor**2 + 1 / (information + gained)))

    for sides in design.possible_sides:
        least_time = math.inf
        for count in (averages,) if averages else averages_for(fit.machine, design):
            plan = make_pass(sides, count)
            pass_errors, seconds = predicted_errors(fit, plan) / sizes, seconds_for(plan)
            after = [rms_after(repeats, pass_errors) for repeats in range(1, MOST_REPEATS + 1)]
            needed = next((n for n, e in enumerate(after, 1) if not (e > wanted).any()), math.inf)
            # A few more readings may cost less than the chance of needing one more pass.
            chance = ndtr(np.log(largest(after[0] / wanted) / ENOUGH + 1e-9) / _FORECAST_DOUBT)
            time = needed * seconds + chance * seconds_for(make_pass(sides, 1))
            if needed == 1 and time > least_time:
                break
            least_time = time if needed == 1 else math.inf
            # Among passes that never get there, the best has the least variance times time.
            variance = largest(rms(np.where(np.isnan(error), np.nan, pass_errors))) ** 2
            outcome = plan, pass_errors, largest(after[0]), int(min(needed, MOST_REPEATS))
            options.append(((time, seconds * variance), outcome))
    return min(options, key=lambda option: option[0])[1]
