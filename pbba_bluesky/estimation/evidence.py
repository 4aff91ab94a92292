"""The tests that a value must pass to be `ok`. Each value starts as unproven.

No test looks for one fault. A fault that nobody has thought of is meant to fail one of them.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.planning.design import NO_GROUP

from .feedback_settling import check_kicks
from .fit import Fit
from .parameters import BLOCKS, LARGEST_ERROR, REPEATABILITY, named
from .passes import centres_by_pass, distances
from .section_fit import SectionFit
from .status import Status
from .wiring import large_strays, may_be_swapped, stray_magnets

RESPONDS = 5.0  # standard deviations by which a magnet must be seen to move the orbit
_SHOWS = 3.5  # the same, where the beam cannot be moved to make sure
_CHANGES = 3.0  # and by which its shift must change with the beam's position
_AGREES = 3.0  # standard deviations within which a gain is as expected
_GAINS = (0.25, 4.0)  # of a supply whose scale the lattice vouches for
_KNOWN_GAIN = 0.2  # the error within which an earlier run has shown a trim's gain
_NEAR = 50.0  # error bars: from further off, the field's repeatability sets the error
_NEIGHBOURS = 2  # BPMs on either side of a magnet
_MOST_UNEXPLAINED, _MOST_UNEXPLAINED_IN_ONE_PASS = 0.25, 0.06  # of a shift
_MOST_MISFIT = 3.0  # times the noise, in rms over all steps
_MOST_WITH_MISFIT = 2 / 3  # of the magnets; beyond that, the few others have passed by chance
_WILD = 6.0  # times the usual spread of its kind, for a gain or a gradient


@dataclass(frozen=True)
class Test:
    """`passed` is by member, and `status` is what a member says if it fails."""

    status: Status
    passed: Array
    leaves_a_value: bool = True  # to be shown beside the status
    another_pass_can_help: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """Arrays are (2, N) or (N,), for the design's members."""

    tests: tuple[Test, ...]
    distance: Array  # of the beam from the centre, in the pass that came nearest
    passes: Array  # how many have measured it
    far: Array  # in all of at least two passes
    confirmed: Array  # by a second step
    responded: Array
    # In its one pass so far. A centred beam in the next would then not prove a change.
    has_weak_response: Array
    dead: Array  # seen not to move the orbit
    miswired: Array  # its supply is seen to drive none of its own magnets, and so may drive another

    @property
    def proven(self) -> Array:
        return np.asarray(np.all([test.passed for test in self.tests], axis=0))

    @property
    def has_value(self) -> Array:
        return np.asarray(np.all([t.passed for t in self.tests if not t.leaves_a_value], axis=0))

    @property
    def worth_another_pass(self) -> Array:
        return ~np.all([test.passed for test in self.tests if test.another_pass_can_help], axis=0)


def weigh_evidence(fit: Fit, margin: float = 1.0) -> Evidence:
    """Put each member to the tests, by the latest fit. A `margin` over 1 makes them stricter."""
    design, setup = fit.design, fit.setup
    # An earlier run has proven these, and this one takes them over.
    carried = (design.group_of == NO_GROUP) & np.isfinite(setup.earlier).all(axis=0).any(axis=0)
    excused = carried | (not setup.steers)  # from the tests that take steering
    error = np.where(fit.machine.reads[fit.model.steering.own], fit.error_of("centre"), 0)
    by_pass = distances(fit)
    distance, passes, first = _nearest_passes(by_pass, len(design.members))
    responded, has_weak_response, dead = _response(fit, carried, passes, margin)
    strays = list(set().union(*stray_magnets(fit).values()))
    is_plausible = _has_plausible_gain(fit)
    follows = is_plausible & ~np.isin(design.magnets, strays)
    supplies = np.array([fit.machine.magnets[name].setpoint_pv for name in design.magnets])
    miswired = (passes > 0) & ~np.isin(supplies, supplies[is_plausible & ~dead])
    regrouped = excused | _was_measured_without(fit, miswired)
    near = (np.abs(distance) <= np.maximum(design.precision / REPEATABILITY, _NEAR * error)).all(0)
    steps = fit.by_member(lambda part: _clean_steps(fit, part, first))
    if not setup.closes_passes:
        # A first pass that disagreed would have bent the gain, if anything vouches for that gain.
        is_unbent = fit.by_member(lambda part: part.pulls["modulation_gain"]) < _AGREES
        steps += is_unbent & (fit.model.gain_doubts == 0)
    confirmed = carried | (steps >= 2)
    if not setup.steers:
        is_gain_known = fit.model.gain_doubts < _KNOWN_GAIN
        is_plain = (fit.by_member(_has_no_outlier_nearby) > 0) & is_gain_known
        confirmed = carried | (is_plain & (confirmed | (not setup.under_feedback)))
    disagree, in_doubt = check_kicks(fit, distance)
    wrong = np.flatnonzero(disagree)
    agrees = fit.by_member(
        lambda part: np.asarray((part.section.bpms_from_members(wrong) > 1).all(axis=1))
    )
    is_blind = np.isin(design.magnets, setup.without_readback) & ~excused & (design.order == 1)
    alive = ~is_blind | _moved_in_last_pass(fit, by_pass, is_blind, margin)
    unexplained = fit.by_member(
        lambda part: np.full(len(part.section.members), part.noise.unexplained)
    )
    suspect_groups = design.group_of[miswired | (~(responded & is_plausible) & (passes > 0))]
    misfit = fit.by_member(lambda part: _local_misfit(part, suspect_groups))
    is_explained = (unexplained <= _MOST_UNEXPLAINED) & (
        (misfit > _MOST_MISFIT).sum() <= _MOST_WITH_MISFIT * (passes > 0).sum()
    )
    last_step = fit.by_member(lambda part: part.last_step) * (error > 0)
    last_step /= np.maximum(error, design.precision)
    tests = (
        Test(Status.NOT_MEASURED, carried | (passes > 0), leaves_a_value=False),
        Test(Status.NO_RESPONSE, responded, leaves_a_value=False),
        Test(Status.WRONG_SUPPLY, follows, leaves_a_value=False),
        Test(Status.NOT_CONVERGED, fit.log.measurable, leaves_a_value=False),
        Test(Status.NOT_CONVERGED, excused | ((passes >= 2) & near), another_pass_can_help=True),
        Test(Status.NO_LAST_SHIFT, alive, another_pass_can_help=True),
        Test(Status.NO_SECOND_STEP, confirmed, another_pass_can_help=True),
        Test(Status.NO_SECOND_GROUPING, regrouped, another_pass_can_help=True),
        Test(Status.UNEXPLAINED, is_explained),
        Test(Status.UNEXPLAINED_NEARBY, misfit <= _MOST_MISFIT),
        Test(Status.FEEDBACK_DISAGREES, carried | (agrees > 0)),
        Test(Status.TOO_FAR_FOR_FEEDBACK, carried | (not in_doubt)),
        Test(Status.MAY_BE_SWAPPED, carried | ~may_be_swapped(fit)),
        Test(Status.FIT_NOT_CONVERGED, last_step.max(axis=0) <= 1),
        Test(Status.TOO_UNCERTAIN, error.max(axis=0) <= LARGEST_ERROR),
    )
    far = (passes >= 2) & ~near
    return Evidence(
        tests, distance, passes, far, confirmed, responded, has_weak_response, dead, miswired
    )


def _response(fit: Fit, carried: Array, passes: Array, margin: float) -> tuple[Array, Array, Array]:
    """Return which magnets moved the orbit in their own pattern, which faintly, and which not.

    No shift is what a centred beam gives, and also a dead magnet. A constant shift may come from
    anything. So a shift must be there, and change with the beam's position.
    """
    gain, error = fit.by_member(lambda part: part.gains.at_fitted_centres)
    dead = (np.abs(gain) <= RESPONDS * error) & (1 - gain > RESPONDS * error)
    if not fit.setup.steers:
        seen = np.abs(gain) > _SHOWS * error
    else:
        free_gain, free_error = fit.by_member(lambda part: part.gains.measured)
        seen = (np.abs(gain) > margin * RESPONDS * error) & (
            (passes < 2) | (np.abs(free_gain) > margin * _CHANGES * free_error)
        )
        dead &= fit.model.gain_doubts == 0  # else the fit may have any centre, far or near
        dead |= (np.abs(free_gain) <= _CHANGES * free_error) & (
            1 - free_gain > RESPONDS * free_error
        )
    vouched = np.isin(fit.design.magnets, fit.setup.proven) & ~dead
    responded = carried | seen | vouched
    has_weak_response = (passes == 1) & (np.abs(gain) < (RESPONDS + _CHANGES) * error) & ~vouched
    return responded, has_weak_response, dead & ~responded


def _moved_in_last_pass(
    fit: Fit, by_pass: dict[int, Array], members: Array, margin: float
) -> Array:
    """Return which of these members shifted the orbit in their last pass, by that pass alone.

    A supply that sticks after an earlier pass gives no shift, just as a centred beam does. The fit
    may then keep the shift that it expects, and cancel it with a kick beside the magnet.
    """
    moved, centres = np.zeros(len(members), bool), fit.value_of("centre")
    left = members & (fit.by_member(lambda part: _has_kick_beside(fit, part)) == 0)
    for iteration, distance in reversed(by_pass.items()):
        if (last := left & np.isfinite(distance[0])).any():
            found, error = centres_by_pass(fit, iteration)
            shift = np.nan_to_num((distance + centres - found) / error)
            moved, left = moved | (last & (np.hypot(*shift) > margin * _SHOWS)), left & ~last
    return moved


def _has_kick_beside(fit: Fit, part: SectionFit) -> Array:
    """Return the members within one BPM of a fitted kick that came with their modulation.

    That is a stray kick of their group, or a lasting one that began with one of their steps.
    """
    section, has_one = part.section, np.zeros(len(part.section.members), bool)
    for kick in part.found:
        if kick.kind == "stray":
            came_with = fit.design.group_of == kick.source
        elif kick.kind == "kick":
            before, point = fit.log.points[kick.point - 1 : kick.point + 1]
            came_with = before.modulation != point.modulation
        else:
            continue
        apart = section.bpms_from_members(section.nearest_bpm[[kick.place // 2]])[:, 0]
        has_one |= came_with[section.members] & (apart <= 1)
    return has_one


def _has_no_outlier_nearby(part: SectionFit) -> Array:
    """Return the members near which the fit needed neither an outlier nor a wild parameter.

    One pass has few readings to spare, so such an exception may stand in for crossed cables.
    """
    section, count = part.section, len(part.section.bpms)
    # Crossed BPMs spoil so many gains and rolls that the learned spread of those is no measure.
    expected = named(section.model.means[section.index], section.parts)
    pulls = [
        np.abs(part.parameters[n] - expected[n]) / BLOCKS[n].width for n in ("bpm_gain", "bpm_roll")
    ]
    channels = np.flatnonzero(np.max(pulls, axis=0) > _WILD).tolist()
    fields = np.flatnonzero(part.pulls["gradient"] > _WILD).tolist()
    # A long run meets spikes and jumps of the beam, and has its second steps to rule those out.
    passing = ("spike", "kick", "gradient") * section.model.setup.under_feedback
    for outlier in (one for one in part.found if one.kind not in passing):
        (channels if outlier.is_of_a_bpm else fields).append(outlier.place)
    bpms = section.bpms[np.array(channels, int) % count]
    bpms = np.append(bpms, section.nearest_bpm[np.array(fields, int) // 2])
    is_clear = (section.bpms_from_members(bpms) > _NEIGHBOURS).all(axis=1)
    return np.asarray(is_clear & (part.noise.unexplained <= _MOST_UNEXPLAINED_IN_ONE_PASS))


def _has_plausible_gain(fit: Fit) -> Array:
    gains = fit.values[fit.model.parts["modulation_gain"]]
    is_usual = (gains > _GAINS[0]) & (gains < _GAINS[1])
    return np.asarray(is_usual | (fit.model.gain_doubts > 0))


def _was_measured_without(fit: Fit, others: Array) -> Array:
    """Return which members have had a pass in which their group held none of the `others`.

    A kick from the wrong place passes for an offset of the group's nearest magnet, in every pass.
    """
    group_of, result = fit.design.group_of, np.zeros(len(others), bool)
    for numbers in fit.log.passes.values():
        modulations = np.array([fit.log.points[number].modulation for number in numbers])
        on = ((modulations != 0) & ~fit.log.magnets_out_at(np.array(numbers))).any(axis=0)
        result |= on & ~np.isin(group_of, group_of[on & others])
    return result


def _nearest_passes(by_pass: dict[int, Array], count: int) -> tuple[Array, Array, Array]:
    """Return each member's least distance, its number of passes, and its first iteration."""
    nearest, (passes, first) = np.full((2, count), np.nan), np.zeros((2, count), int)
    for iteration, distance in by_pass.items():
        seen = np.isfinite(distance[0])
        nearest = np.where(seen & ~(rms(nearest, 0) < rms(distance, 0)), distance, nearest)
        first = np.where(passes, first, iteration)
        passes = passes + seen
    return nearest, passes, first


def _clean_steps(fit: Fit, part: SectionFit, first: Array) -> Array:
    """Count the steps of each member's modulation in which nothing else happened near it.

    A kick that comes with one step passes for an offset, and only a second step tells them apart.
    The first pass is not counted, since it tells of the gain as much as of the centre.
    """
    section, jumps = part.section, [one for one in part.outliers if one.kind == "kick"]
    counts = np.zeros(len(section.members), int)
    for number in part.state.numbers[1:]:
        before, point = fit.log.points[number - 1 : number + 1]
        steers = (before.kicks != point.kicks).any() and not (before.swept or point.swept)
        if before.epoch == point.epoch and not steers:
            iteration = (point if point.label.side else before).label.iteration
            sites = np.array([one.place // 2 for one in jumps if one.point == number], int)
            counts += (
                (before.modulation != point.modulation)[section.members]
                & (first[section.members] != iteration)
                & (section.bpms_from_members(section.nearest_bpm[sites]) > _NEIGHBOURS).all(axis=1)
            )
    return counts


def _local_misfit(part: SectionFit, suspect_groups: Array) -> Array:
    """Return the largest of `fit.misfit` among the magnets near each member.

    A stray kick only stands in for some unknown cause, unless a supply of its group is suspect.
    If it is then put beside a quadrupole, the rest of that one's kick lands on the group's next.
    """
    section, misfit = part.section, np.tile(part.misfit, (len(part.section.members), 1))
    apart, groups = section.bpms_from_members(section.nearest_bpm), section.model.design.group_of
    for stray in large_strays(part):
        site = stray.place // 2
        if stray.source not in suspect_groups:
            misfit[:, site] = np.inf
        elif not section.magnets.k1[site]:
            misfit[(groups[section.members] == stray.source) & (apart[:, site] <= 1), site] = np.inf
    return np.asarray(np.where(apart <= _NEIGHBOURS, misfit, 0).max(axis=1, initial=0))
