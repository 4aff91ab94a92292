"""Finding what the model lacks: wild readings, jumps of the machine, and stray kicks."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, permutations

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

from ..model.events import Kind, Outlier
from ..model.section import Readings, Section, State
from ..solver import further_columns
from ..status import Status
from .stretches import Whitened

# In standard deviations: to be looked at, to be taken, and to be kept once taken.
_SUSPECT, _TAKEN, _KEPT = 2.5, 5.0, 3.5
_TAKEN_IF_HIDDEN = 4.0  # such kicks are few, so fewer of them show by chance
_MOST_SUSPECTS, _SUSPECTS_AT_A_TIME = 40, 4  # in one stretch; of one kind at one point
_STEP_DOUBT = 10.0  # in χ²: a spike is far more common than a step, which costs the BPM
_LEAST_LEFT = 1e-4  # of an outlier's weight; the other parameters cannot explain more than the rest
_LARGEST_STEP = 3 * MICRO  # a reading that jumps by more has no one offset
_MOST_OF_A_GAP = 0.6  # of all that changed in a gap, in χ², one BPM must explain to be blamed
_ALWAYS = 2**31  # as an outlier's point: wiring stays, whichever points a fit begins with
_MOST_WILD, _WILD_PART = 3, 0.05  # a BPM that is wild in so many of the points is out


def columns_of(
    outliers: Sequence[Outlier],
    section: Section,
    modes: Array,
    state: State,
    data: Readings,
    by_reading: Array,
) -> Array:
    """Return the derivatives of the residual's modes by the outliers' sizes."""
    green, steered = modes.T @ section.orbit.green, modes.T @ section.orbit.steered

    def pattern(one: Outlier) -> Array:
        if one.kind == "crossed":
            return np.asarray(steered[:, one.place, None])
        return by_reading[..., one.place] if one.is_of_a_bpm else one.orbit(green, state.u).T

    columns = [-pattern(one) * one.acts_at(data.schedule, state.numbers) for one in outliers]
    return np.stack(columns, axis=2)


def significant(
    section: Section,
    modes: Array,
    data: Readings,
    pieces: Sequence[Whitened],
    covariance_factor: Array,
    known: Sequence[Outlier],
    is_settled: bool,
) -> list[Outlier]:
    """Return new outliers, picked one by one for how far each would lower χ².

    A kick in a steering step is looked for only in a settled fit: it could hide a wrong corrector.
    """
    found = [
        one
        for piece in pieces
        for one in _suspects(section, modes, data, piece, pieces[0].state.numbers[0], is_settled)
    ]
    scores = {outlier: (z, usual) for outlier, z, usual in found if outlier not in known}
    most = _MOST_SUSPECTS * len(pieces)
    suspects = sorted(scores, key=lambda outlier: -scores[outlier][0])[:most]
    hidden = {
        k: v for piece in pieces[-1:] for k, v in _hidden(section, modes, data, piece).items()
    }
    scores |= {one: (0, usual) for one, usual in hidden.items()}
    suspects += [one for one in hidden if one not in known and one not in suspects]
    # A spike that has passed for a BPM's gain or roll leaves its trace at another point.
    stepped = [n for piece in pieces for n in piece.state.numbers[1:] if not data.points[n].swept]
    for spike in [one for one in known if one.kind == "spike"][-_SUSPECTS_AT_A_TIME:]:
        nearest = sorted(sorted(stepped, key=lambda n: abs(n - spike.point))[:_MOST_SUSPECTS])
        others = (spike._replace(point=int(number)) for number in nearest)
        suspects += [one for one in others if one not in known and one not in suspects]
    # Correctors that the run has given up are the likeliest to have each other's supply.
    given_up = data.correctors_out.ravel() & data.schedule.kicks.any(axis=0)
    places = np.flatnonzero(given_up[section.correctors])[:_SUSPECTS_AT_A_TIME].tolist()
    for place, other in permutations(places, 2):
        one = Outlier("crossed", _ALWAYS, place, int(section.correctors[other]))
        scores.pop(one, None)
        suspects += [one] * (one not in known and one not in suspects)
    is_in_piece = [[_can_show_in(one, piece) for one in suspects] for piece in pieces]
    is_in_any = np.any(is_in_piece, axis=0)
    if not is_in_any.any():
        return []
    suspects = list(compress(suspects, is_in_any))
    places = [np.flatnonzero(np.compress(is_in_any, row)) for row in is_in_piece]
    columns, weights = [], np.zeros(len(suspects))
    for piece, numbers in zip(pieces, places):
        white = np.zeros((piece.residual.size, 0))
        if some := [suspects[number] for number in numbers]:
            white = piece.white(
                columns_of(some, section, modes, piece.state, data, piece.by_reading)
            )
        columns.append(white)
        weights[numbers] += np.square(white).sum(axis=0)
    problem = [piece.flat for piece in pieces]
    left, pull = further_columns(problem, covariance_factor, columns, places)
    least = _LEAST_LEFT * weights + 1e-300
    doubt = _STEP_DOUBT * np.array([outlier.kind == "step" for outlier in suspects])
    doubt -= (_TAKEN**2 - _TAKEN_IF_HIDDEN**2) * np.array([one in hidden for one in suspects])
    usual = np.array([scores.get(outlier, (0, 1))[1] for outlier in suspects])
    taken: list[Outlier] = []
    while True:
        gains = np.square(pull / usual) / np.maximum(left.diagonal(), least) - doubt
        if gains[best := int(gains.argmax())] < _TAKEN**2 or suspects[best] in taken:
            return taken
        taken.append(suspects[best])
        along = left[best] / max(left[best, best], least[best])
        pull, left = pull - along * np.take(pull, best), left - np.outer(along, left[best])


def _can_show_in(outlier: Outlier, piece: Whitened) -> bool:
    """Return whether an outlier can show in a stretch. In a long run, most show in only one."""
    first, last = piece.state.numbers[[0, -1]]
    return outlier.kind in ("crossed", "stray") or bool(first <= outlier.point <= last)


def is_still_needed(sizes: Array, covariance_factor: Array) -> bool:
    """Whether the fitted sizes of an outlier and its companions differ from zero together."""
    errors = np.linalg.norm(covariance_factor, axis=1)
    scaled = covariance_factor / errors[:, None]
    white = np.linalg.lstsq(scaled @ scaled.T, sizes / errors, rcond=1e-12)[0]
    return bool(white @ (sizes / errors) > _KEPT**2 + len(sizes) - 1)


def faulty_bpms(sizes: dict[Outlier, float], jitter: Array, points: int) -> dict[int, Status]:
    """Return those of a section's BPMs whose outliers are too many or too lasting, and why.

    `jitter` is the beam's rms in each channel. A spike within that may be the beam's own, as at a
    line's first BPM, which no other BPM can vouch for.
    """
    bpms = len(jitter) // 2
    of_bpms = [
        one
        for one, size in sizes.items()
        if one.kind == "step" or (one.kind == "spike" and abs(size) > _SUSPECT * jitter[one.place])
    ]
    wild = Counter(bpm for bpm, _ in {(one.place % bpms, one.point) for one in of_bpms})
    faulty = {}
    for outlier in of_bpms:
        if wild[outlier.place % bpms] >= max(_MOST_WILD, _WILD_PART * points):
            faulty[outlier.place % bpms] = Status.BPM_DISAGREES
        elif outlier.kind == "step" and abs(sizes[outlier]) > _LARGEST_STEP:
            faulty[outlier.place % bpms] = Status.BPM_JUMPED
    return faulty


def jumped_in_gaps(
    section: Section,
    modes: Array,
    state: State,
    data: Readings,
    model_error: Callable[[State], Array],
) -> dict[int, Status]:
    """Return the BPMs that stepped between two points that the fit does not compare.

    The settings may have changed in such a gap too. `model_error` gives a factor of the covariance,
    in these `modes`, of the change that the fit predicts between a state's two points.
    """
    epochs = np.array([data.points[number].epoch for number in state.numbers])
    faulty = {}
    for gap in np.flatnonzero(np.diff(epochs)).tolist():
        error = model_error(state.between(gap, gap + 2))
        steps = np.linalg.solve(np.linalg.cholesky(np.eye(len(error)) + error @ error.T), modes.T)
        change = steps @ (state.residual[gap + 1] - state.residual[gap])
        kicks = steps @ section.orbit.kicked
        by_step, by_kick = (
            np.square(change @ own) / (np.square(own).sum(axis=0) + 1e-300)
            for own in (steps, kicks)
        )
        channel = int(by_step.argmax())
        size = by_step[channel] / (np.abs(change @ steps[:, channel]) + 1e-300)
        least = max(_TAKEN**2 + _STEP_DOUBT, by_kick.max(), _MOST_OF_A_GAP * change @ change)
        if by_step[channel] > least and size > _LARGEST_STEP:
            faulty[channel % len(section.bpms)] = Status.BPM_JUMPED
    return faulty


def misfit(section: Section, modes: Array, pieces: Sequence[Whitened]) -> Array:
    """Return for each site how far the residual looks like kicks there, in rms over the noise."""
    kicks = (modes.T @ section.orbit.kicked)[:, None]
    scores = [_scores(piece, piece.whitening, kicks) for piece in pieces]
    squares = np.square(np.vstack(scores or [np.zeros(kicks.shape[2])]))
    return np.asarray(np.sqrt(squares.mean(axis=0)).reshape(-1, 2).max(axis=1))


def _scores(piece: Whitened, in_time: Array, in_space: Array) -> Array:
    """In standard deviations, by time and place, as if all other parameters were known."""
    along = np.einsum("kd,kdt->kt", piece.residual, in_time)
    pull = np.einsum("kt,ktn->tn", along, in_space)
    weight = np.einsum("kt,ktn->tn", np.square(in_time).sum(axis=1), np.square(in_space))
    return np.asarray(np.abs(pull) / np.sqrt(weight + 1e-300))


def _usual(scores: Array) -> Array:
    """Return the usual score at each time. It is high while the model or the noise is wrong."""
    return np.asarray(np.maximum(1, 2 * np.median(scores, axis=1)))


def _hidden(
    section: Section, modes: Array, data: Readings, piece: Whitened
) -> dict[Outlier, float]:
    """Return the kicks that an offset would take up, each with the usual score at its time.

    They come with the last step of one of the last two passes, in a magnet that makes that step.
    They leave little residual there, and show only against that magnet's earlier steps.
    """
    state, began = piece.state, data.schedule.began
    usual = _usual(_scores(piece, piece.whitening, (modes.T @ section.orbit.kicked)[:, None]))
    usual_at = dict(zip(state.numbers[piece.stretch.differences.argmax(axis=1)].tolist(), usual))
    ends = {began[n]: n for n in usual_at if began[n] and not data.points[n].swept}
    found: dict[Outlier, float] = {}
    for first, last in list(ends.items())[-2:] if section.magnets.order == 1 else ():
        on = data.modulation.settings[:, section.members] != 0
        for site in section.member_sites[on[last] & on[:first].any(axis=0)].tolist():
            found |= {Outlier("kick", last, 2 * site + plane): usual_at[last] for plane in (0, 1)}
    return found


def _suspects(
    section: Section, modes: Array, data: Readings, piece: Whitened, first: int, is_settled: bool
) -> Iterator[tuple[Outlier, float, float]]:
    """Each comes with its score, and the usual score at that time. The fit begins at `first`."""
    numbers, steps = piece.state.numbers, piece.stretch.differences
    later, at_points = steps.argmax(axis=1), piece.whitening @ steps
    kicks = (modes.T @ section.orbit.kicked)[:, None]

    def at(kind: Kind, points: Array) -> list[Outlier]:
        return [Outlier(kind, point, 0) for point in points.tolist()]

    # Wiring shows from a group's first pass on. What comes later is likelier to be a kick.
    measured = [one for one in data.schedule.measurements if one[0] > first]
    firsts = {group: point for point, group in reversed(measured)}
    measured = [one for one in measured if one[0] in data.schedule.began[numbers]]
    strays = [
        Outlier("stray", point, 0, group)
        for point, group in measured
        if is_settled or point == firsts[group]
    ]
    levels = np.array([one.acts_at(data.schedule, numbers) for one in strays])
    # A kick in a magnet of the group itself is that magnet's offset.
    shares = section.model.design.shares_by_group[[one.source for one in strays]]
    is_outside = np.ones((len(strays), len(section.sites)), bool)
    is_outside[:, section.member_sites] = shares[:, section.members] == 0
    # Only a later pass can tell a kick from a corrector's error. Such errors have heavy tails.
    has_pass_after = numbers[later] < np.flatnonzero(data.schedule.began).max(initial=0)
    can_jump = ~piece.steers | (is_settled & has_pass_after)
    doubt = 1 + piece.steers
    tests = [
        (at("spike", numbers), at_points, piece.by_reading, section.orbit.good, 1),
        (
            at("step", numbers[later]),
            piece.whitening,
            piece.by_reading[:, later],
            section.orbit.good,
            doubt,
        ),
        (at("kick", numbers[later]), piece.whitening, kicks * can_jump[:, None], True, doubt),
    ]
    if strays:
        tests.append((strays, at_points @ levels.T, kicks, is_outside.repeat(2, axis=1), 1))
    if piece.steers.sum() + is_settled > 2:  # in fewer steps, a gain can explain the same
        crossed = [Outlier("crossed", _ALWAYS, 0, source) for source in section.correctors.tolist()]
        settings = data.schedule.kicks[np.ix_(numbers, section.correctors)]
        steered = (modes.T @ section.orbit.steered)[:, None]
        tests.append((crossed, at_points @ settings, steered, ~np.eye(len(crossed), dtype=bool), 2))
    for outliers, in_time, in_space, possible, caution in tests:
        scores = _scores(piece, in_time, in_space)
        usual = _usual(scores) * caution
        scores *= possible / usual[:, None]
        least = np.maximum(_SUSPECT, np.sort(scores)[:, -_SUSPECTS_AT_A_TIME:][:, :1])
        for time, place in np.argwhere(scores > least).tolist():
            if outliers[time].point:
                yield outliers[time]._replace(place=place), scores[time, place], usual[time]
