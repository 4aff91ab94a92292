"""The kinds of fault that the fit looks for. To add one, add a row to `KINDS`.

A candidate fault is one more column of the fit: a pattern in space times a *course* in time. Its
kind says what it acts on, and which courses it can take. Its *place* is the channel, BPM, corrector
or magnet at which it acts. A kind that acts on many devices at once is an optional block of
`parameters.py` instead, whose width the residuals set.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from ..model.schedule import Schedule
from ..parameters import USUAL_MODULATION

THRESHOLD = 5.0  # standard deviations; about one healthy run in fifty passes it somewhere by chance
EXPECTED_THRESHOLD = 3.5  # the same for one effect that is expected, and not sought among thousands
BARS_IN_A_BOUND = 3.0
THROUGHOUT = 0  # in place of a point, for a fault that is there from the start
NO_SOURCE = -1
# A "position" is that of a BPM along the beam, by which it reads a part of the beam's slope.
Target = Literal["reading", "position", "kick", "gradient", "corrector", "bpm_gain", "knob_gain"]
OF_BPMS = ("reading", "position")


class Outlier(NamedTuple):
    """A fault that has joined the fit, or a candidate for that."""

    kind: str
    point: int  # at which it begins, or `THROUGHOUT`
    place: int  # the section's channel, BPM or corrector, or twice the site plus the plane
    source: int = NO_SOURCE  # the machine's member or corrector whose supply it follows

    @property
    def acts_on(self) -> Target:
        return KINDS[self.kind].acts_on

    def course(self, schedule: Schedule, numbers: Array) -> Array:
        """Return how much of it is there at each of these points."""
        return KINDS[self.kind].course(schedule, self.point, self.source, numbers)

    @property
    def is_of_a_bpm(self) -> bool:
        return self.acts_on in OF_BPMS


@dataclass(frozen=True)
class Span:
    """The fitted points, in which faults are looked for.

    Attributes
    ----------
    numbers, were_steered_to
        The points' numbers, and a mask of those that a corrector step led to.
    is_settled
        Whether the fit has converged. Until then, a fault that looks like a wrong gain must wait.
    """

    correctors: Array
    schedule: Schedule
    numbers: Array
    were_steered_to: Array
    is_settled: bool


@dataclass(frozen=True)
class Surroundings:
    """What decides an outlier's companions. `fitted` holds the points whose steps are fitted."""

    schedule: Schedule
    fitted: Container[int]
    bpm_count: int


Occasions = list[tuple[int, int]]  # the point and the source of each course that a fault can take


@dataclass(frozen=True)
class Kind:
    """One row of the table of faults.

    Attributes
    ----------
    text
        The fault in words.
    course, occasions
        A function of the schedule, a point, a source and the points' numbers, which broadcasts over
        them; and a function that lists the points and sources to try.
    plausible
        The largest size that counts in a bound, for a fault that the readings cannot rule out.
    threshold, threshold_in_steering
        For a candidate to join the fit. The second holds for one that shows only in corrector
        steps, whose own errors have heavy tails.
    companions
        A function for what else joins the fit with it.
    shifts_offset
        Whether it changes what its BPM reads on any orbit, and so that BPM's offset.
    is_there_throughout
        Whether it comes back in every pass, so that further passes cannot rule it out.
    widest
        The width of its prior once it is fitted, which is as good as free.
    """

    text: str
    acts_on: Target
    course: Callable[[Schedule, Array | int, Array | int, Array], Array]
    occasions: Callable[[Span], Occasions]
    plausible: float
    threshold: float = THRESHOLD
    threshold_in_steering: float = 2 * THRESHOLD
    companions: Callable[[Outlier, Surroundings], list[Outlier]] | None = None
    shifts_offset: bool = False
    is_there_throughout: bool = False
    widest: float = 1e-2


# The courses.


def _at_one_point(_: Schedule, point: Array | int, __: Array | int, numbers: Array) -> Array:
    return np.asarray(numbers == point, float)


def _from_a_point_on(_: Schedule, point: Array | int, __: Array | int, numbers: Array) -> Array:
    return np.asarray(numbers >= point, float)


def _with_a_corrector(
    schedule: Schedule, _: Array | int, source: Array | int, numbers: Array
) -> Array:
    return np.asarray(schedule.kicks[numbers, source])


def _with_a_magnet(
    schedule: Schedule, _: Array | int, source: Array | int, numbers: Array
) -> Array:
    return np.asarray(schedule.modulation[numbers, source] / USUAL_MODULATION)


# The occasions.


def _every_point(span: Span) -> Occasions:
    """The run's first point is left out: all readings are taken as changes from it."""
    return [(number, NO_SOURCE) for number in span.numbers.tolist() if number]


def _points_for_a_kick(span: Span) -> Occasions:
    """Once the beam has been steered, a magnet with a wrong gain looks like kicks at its steps.

    Only a later pass can tell a kick in a corrector step from that corrector's error.
    """
    if span.is_settled:
        is_possible = ~span.were_steered_to | (span.numbers < span.schedule.began.max())
    else:
        is_possible = span.were_steered_to.cumsum() == 0
    return [(number, NO_SOURCE) for number in span.numbers[is_possible].tolist() if number]


def _every_corrector(span: Span) -> Occasions:
    """In fewer than three steps, a gain can explain the same."""
    if span.were_steered_to.sum() + span.is_settled < 3:
        return []
    return [(THROUGHOUT, corrector) for corrector in span.correctors.tolist()]


def _every_magnet(span: Span) -> Occasions:
    return [(THROUGHOUT, member) for member in span.schedule.sources]


def _never(_: Span) -> Occasions:
    """It joins the fit only as another's companion."""
    return []


def _once(span: Span) -> Occasions:
    """It looks much like a wrong gain, which the guards of the steering must learn first."""
    return [(THROUGHOUT, NO_SOURCE)] if span.is_settled else []


# The companions.


def _in_both_planes(outlier: Outlier, points: list[int]) -> list[Outlier]:
    x = outlier.place - outlier.place % 2
    return [outlier._replace(point=point, place=place) for point in points for place in (x, x + 1)]


def _of_a_kick(kick: Outlier, around: Surroundings) -> list[Outlier]:
    """A change of the machine seldom keeps to one plane and one step, and may focus as well.

    The offsets nearby can hide when it began, so its kick is left free throughout that pass.
    """
    points = [point for point in around.schedule.around(kick.point) if point in around.fitted]
    kicks = _in_both_planes(kick, points or [kick.point])
    return [*kicks, Outlier("gradient", kicks[0].point, kicks[0].place)]


def _of_a_stray_kick(kick: Outlier, _: Surroundings) -> list[Outlier]:
    """A quadrupole on the wrong supply kicks in both planes, and in proportion to the orbit."""
    kicks = _in_both_planes(kick, [THROUGHOUT])
    return [*kicks, kicks[0]._replace(kind="stray gradient")]


def _of_a_pickup(pickup: Outlier, around: Surroundings) -> list[Outlier]:
    """Both planes of a BPM come from the same buttons, cables and electronics."""
    bpms = around.bpm_count
    return [pickup._replace(place=pickup.place % bpms + plane * bpms) for plane in range(2)]


# Sizes of what follows a magnet's supply are those at the usual modulation.
KINDS = {
    "spike": Kind(
        "one wild reading", "reading", _at_one_point, _every_point,
        plausible=50 * MICRO, threshold_in_steering=THRESHOLD,
    ),
    # A spike is far more common than a step, which may cost the BPM.
    "step": Kind(
        "a reading that steps", "reading", _from_a_point_on, _every_point,
        plausible=1e-3, threshold=1.2 * THRESHOLD, shifts_offset=True,
    ),
    "pickup": Kind(
        "a reading that follows a magnet's supply", "reading", _with_a_magnet, _every_magnet,
        plausible=3 * MICRO, companions=_of_a_pickup, is_there_throughout=True,
    ),
    "corrector pickup": Kind(
        "a reading that follows a corrector's supply", "reading", _with_a_corrector,
        _every_corrector, plausible=0.03, shifts_offset=True, is_there_throughout=True, widest=1,
    ),
    "misplaced": Kind(
        "a BPM that is not where the lattice has it", "position", _from_a_point_on, _once,
        plausible=0.5, is_there_throughout=True, widest=1,
    ),
    "kick": Kind(
        "a kick that appears", "kick", _from_a_point_on, _points_for_a_kick,
        plausible=50 * MICRO, companions=_of_a_kick,
    ),
    "gradient": Kind("a gradient that appears", "gradient", _from_a_point_on, _never, 0),
    "stray": Kind(
        "a kick that follows another magnet's supply", "kick", _with_a_magnet, _every_magnet,
        plausible=0.05 * MICRO, threshold_in_steering=THRESHOLD, companions=_of_a_stray_kick,
        is_there_throughout=True,
    ),
    "stray gradient": Kind(
        "a gradient that follows another magnet's supply", "gradient", _with_a_magnet, _never, 0,
        widest=1,
    ),
    "crossed": Kind(
        "a corrector that follows another's supply", "corrector", _with_a_corrector,
        _every_corrector, plausible=1, is_there_throughout=True, widest=1,
    ),
}  # fmt: skip
