"""The tests that a value must pass to be `ok`: its magnet was seen to act, and its bound is useful.

No test here looks for one kind of fault; `faults/` does that.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.planning.design import NO_GROUP

from .doubts import Doubts, doubts_of
from .faults.kinds import BARS_IN_A_BOUND, EXPECTED_THRESHOLD, THRESHOLD
from .feedback_settling import check_kicks
from .fit import Fit
from .parameters import BLOCKS, LARGEST_ERROR, REPEATABILITY, named
from .passes import distances
from .section_fit import SectionFit
from .status import Cause
from .wiring import large_strays, stray_magnets

_CHANGES = 3.0  # standard deviations by which a magnet's shift must change with the beam's position
_GAINS = (0.25, 4.0)  # of a supply whose scale the lattice vouches for
_KNOWN_GAIN = 0.2  # the error within which an earlier run has shown a trim's gain
_NEAR = 50.0  # error bars: from further off, the field's repeatability sets the error
USEFUL_BOUND = 100.0  # times the wanted precision, for a bound
# Faults that no further pass rules out may add this much: about what a survey leaves of an offset.
_USEFUL_THROUGHOUT = 0.5e-3
_FURTHEST = 3e-3  # m; a centre beyond this is more likely a bend that the lattice lacks
_MOST_UNEXPLAINED = 0.25  # of a shift
_WILD = 6.0  # widths of its prior, for a BPM's gain or roll


@dataclass(frozen=True)
class Test:
    """`passed` is by member, and `cause` is what a member says if it fails."""

    cause: Cause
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
    doubts: Doubts
    useful_bound: Array  # the largest that the tested faults may leave
    has_useful_bound: Array
    scale_doubts: Array  # by plane: the part of a feedback's kicks that the BPMs leave open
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
    distance, passes = _nearest_passes(by_pass, len(design.members))
    was_seen, has_weak_response, dead = _response(fit, passes, margin)
    is_vouched_for = np.isin(design.magnets, setup.proven) & ~dead
    responded = carried | was_seen | is_vouched_for
    dead &= ~responded
    strays = list(set().union(*stray_magnets(fit).values()))
    is_plausible = _has_plausible_gain(fit)
    follows = is_plausible & ~np.isin(design.magnets, strays)
    supplies = np.array([fit.machine.magnets[name].circuit for name in design.magnets])
    miswired = (passes > 0) & ~np.isin(supplies, supplies[is_plausible & ~dead])
    regrouped = excused | _was_measured_without(fit, miswired)
    near = (np.abs(distance) <= np.maximum(design.precision / REPEATABILITY, _NEAR * error)).all(0)
    last_step = fit.by_member(lambda part: part.last_step) * (error > 0)
    has_converged = (last_step / np.maximum(error, design.precision)).max(axis=0) <= 1
    agrees_with_feedback, scale_doubts = _agreement_with_feedback(fit, distance)
    doubts = doubts_of(fit, distance, by_pass, was_seen | carried, scale_doubts)
    useful_bound = _useful_bound(fit, distance)
    bound = doubts.largest_tested + BARS_IN_A_BOUND * np.hypot(error, doubts.likely)
    has_useful_bound = is_within(fit, bound, useful_bound)
    is_robust = is_within(fit, doubts.largest_throughout, useful_bound.clip(_USEFUL_THROUGHOUT))
    # A centred beam gives no shift, so it may take a second pass to show whether a magnet works.
    is_response_known = excused | responded | dead | (passes >= 2)
    tests = (
        Test(Cause.NOT_MEASURED, carried | (passes > 0), leaves_a_value=False),
        Test(Cause.NOT_CONVERGED, is_response_known, leaves_a_value=False),
        Test(Cause.NO_RESPONSE, responded, leaves_a_value=False),
        Test(Cause.WRONG_SUPPLY, follows, leaves_a_value=False),
        Test(Cause.NOT_CONVERGED, fit.log.measurable, leaves_a_value=False),
        Test(Cause.NOT_CONVERGED, excused | ((passes >= 2) & near), another_pass_can_help=True),
        Test(Cause.NOT_CONVERGED, regrouped, another_pass_can_help=True),
        Test(Cause.NOT_CONVERGED, has_converged),
        Test(Cause.UNEXPLAINED, _is_explained(fit)),
        Test(Cause.FEEDBACK_DISAGREES, carried | agrees_with_feedback),
        Test(Cause.TOO_UNCERTAIN, has_useful_bound & is_robust),
    )
    return Evidence(
        tests=tests,
        distance=distance,
        passes=passes,
        far=(passes >= 2) & ~near,
        doubts=doubts,
        useful_bound=useful_bound,
        has_useful_bound=has_useful_bound,
        scale_doubts=scale_doubts,
        responded=responded,
        has_weak_response=has_weak_response & ~is_vouched_for,
        dead=dead,
        miswired=miswired,
    )


def is_within(fit: Fit, bounds: Array, largest: Array) -> Array:
    """Return the members whose `bounds` are at most `largest` in each plane that is read."""
    is_read = fit.machine.reads[fit.model.steering.own]
    return np.asarray(((bounds <= largest) | ~is_read).all(axis=0))


def _useful_bound(fit: Fit, distance: Array) -> Array:
    """Return the largest bound with which each member's value is still of use.

    Without steering, a value from afar is of use if it surely brings the beam nearer to the centre.
    That takes a known gain. Nobody has asked another program's readings for a precision.
    """
    wanted = LARGEST_ERROR if fit.setup.is_imported else USEFUL_BOUND * fit.design.precision
    if fit.setup.steers:
        return np.full(distance.shape[1], wanted)
    away = np.nan_to_num(np.hypot(*(distance * fit.machine.reads[fit.model.steering.own])))
    can_be_useful = (fit.model.gain_doubts < _KNOWN_GAIN) & (away <= _FURTHEST)
    return np.where(can_be_useful, np.maximum(wanted, away), 0)


def _is_explained(fit: Fit) -> Array:
    """Return the members whose readings the model explains, with whatever faults it has fitted."""

    def in_section(part: SectionFit) -> Array:
        members = part.section.members
        is_explained = np.full(len(members), part.noise.unexplained <= _MOST_UNEXPLAINED)
        if fit.setup.steers:
            return is_explained
        # Only steering can tell which of the supplies that a stray kick follows is miswired.
        sources = [stray.source for stray in large_strays(fit, part)]
        is_suspect = np.isin(fit.readings.schedule.leaders[members], sources)
        return np.asarray(is_explained & _has_an_ordinary_bpm(part) & ~is_suspect)

    return np.asarray((fit.by_member(in_section) > 0) & (fit.log.bpms_out.mean() <= 0.5))


def _agreement_with_feedback(fit: Fit, distance: Array) -> tuple[Array, Array]:
    """Return the members whose BPMs agree with a feedback's kicks, and `scale_doubts`."""
    disagree, scale_doubts = check_kicks(fit, distance)
    wrong = np.flatnonzero(disagree)
    agrees = fit.by_member(
        lambda part: np.asarray((part.section.bpms_from_members(wrong) > 1).all(axis=1))
    )
    return agrees > 0, scale_doubts


def _response(fit: Fit, passes: Array, margin: float) -> tuple[Array, Array, Array]:
    """Return which magnets moved the orbit in their own pattern, which faintly, and which not.

    No shift is what a centred beam gives, and also a dead magnet. A constant shift may come from
    anything. So a shift must be there, and change with the beam's position.
    """
    gain, error = fit.by_member(lambda part: part.gains.at_fitted_centres)
    dead = (np.abs(gain) <= THRESHOLD * error) & (1 - gain > THRESHOLD * error)
    if not fit.setup.steers:
        seen = np.abs(gain) > EXPECTED_THRESHOLD * error
    else:
        free_gain, free_error = fit.by_member(lambda part: part.gains.measured)
        seen = (np.abs(gain) > margin * THRESHOLD * error) & (
            (passes < 2) | (np.abs(free_gain) > margin * _CHANGES * free_error)
        )
        dead &= fit.model.gain_doubts == 0  # else the fit may have any centre, far or near
        dead |= (np.abs(free_gain) <= _CHANGES * free_error) & (
            1 - free_gain > THRESHOLD * free_error
        )
    has_weak_response = (passes == 1) & (np.abs(gain) < (THRESHOLD + _CHANGES) * error)
    return seen, has_weak_response, dead


def _has_an_ordinary_bpm(part: SectionFit) -> Array:
    """Return the members for whose own BPM the fit needed neither an outlier nor a wild parameter.

    Without steering a BPM has few readings to spare, so those may stand in for crossed cables.
    """
    section, count = part.section, len(part.section.bpms)
    # Crossed BPMs spoil so many gains and rolls that the learned spread of those is no measure.
    expected = named(section.model.means[section.index], section.parts)
    expected["bpm_gain"] = np.copysign(expected["bpm_gain"], part.parameters["bpm_gain"])
    pulls = [
        np.abs(part.parameters[n] - expected[n]) / BLOCKS[n].width for n in ("bpm_gain", "bpm_roll")
    ]
    channels = np.flatnonzero(np.max(pulls, axis=0) > _WILD).tolist()
    # A run under feedback is long enough to tell a spike from anything else.
    passing = ("spike",) if section.model.setup.under_feedback else ()
    channels += [o.place for o in part.found if o.is_of_a_bpm and o.kind not in passing]
    is_unusual = np.isin(section.own_channels % count, np.array(channels, int) % count)
    return np.asarray(~is_unusual.any(axis=0))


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


def _nearest_passes(by_pass: dict[int, Array], count: int) -> tuple[Array, Array]:
    """Return each member's least distance, and its number of passes."""
    nearest, passes = np.full((2, count), np.nan), np.zeros(count, int)
    for distance in by_pass.values():
        seen = np.isfinite(distance[0])
        nearest = np.where(seen & ~(rms(nearest, 0) < rms(distance, 0)), distance, nearest)
        passes = passes + seen
    return nearest, passes
