"""What a run's corrector steps so far have proven, and what they have left in doubt."""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from pbba_bluesky.arrays import MICRO, Array, apply
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.readings import Point

from .orbit import corrector_gains

_RESPONSE_ERROR = 0.02  # the part of a step's orbit that the model may get wrong
_MUCH = 0.25  # the part beyond which something other than the gains is wrong
_SURPRISE = 0.5  # of the largest orbit that one corrector made in a step
_COUPLING = 0.2  # the most of that which may show in the other plane
_CLEAR = 20.0  # times the noise: a miss that is surely real
_LEFT = 0.3  # of the misses, and of a gain: what a swap of two correctors may leave unexplained


def is_surprise(fit: Fit, before: Point, after: Point, noise: float) -> bool:
    """Return whether the gains known so far missed a step by much of what one corrector did in it.

    Each plane is judged by itself, since their first steps may be of very different sizes.
    """
    kicks = (after.kicks - before.kicks) * corrector_gains(fit)
    each = fit.model.steering.at_bpms * kicks[:, None]
    moved = fit.log.orbit_change(after.orbit) - fit.log.orbit_change(before.orbit)
    expected, moved = each.sum(axis=2) * np.isfinite(moved), np.nan_to_num(moved)
    largest = np.abs(each).max(axis=(1, 2))
    least = _SURPRISE * np.maximum(largest, _COUPLING * largest[::-1])
    is_missed = _size((moved - expected)[:, None]) > np.maximum(least, _CLEAR * noise + MICRO)
    return bool(is_missed.any())


class EarlierSteps:
    """The changes of settings at one modulation, and the orbit that the fitted gains miss of each.

    `noise` is that of one reading. The fields lag behind a wave, so what it shows cannot be held
    against the gains; waves count only `with_waves`, as evidence for larger waves.
    """

    def __init__(self, fit: Fit, noise: float, with_waves: bool = False) -> None:
        self._response, self._noise = fit.model.steering.at_bpms, noise
        self._gains, self._good = corrector_gains(fit), fit.log.good_channels
        steps, misses = [0 * self._gains], [np.zeros(self._good.shape)]
        is_wave = [False]
        is_recent = [False]  # made since a corrector was last left out
        latest: dict[tuple[int, bytes], Point] = {}
        out_at_last_point = fit.log.correctors_out_at(len(fit.log.points) - 1)
        for number, point in enumerate(fit.log.points[: fit.fitted.stop]):
            if point.swept and not with_waves:
                continue
            key = point.epoch, point.modulation.tobytes()
            before = latest.get(key, point)
            latest[key] = point
            if (step := point.kicks - before.kicks).any():
                moved = fit.log.orbit_change(point.orbit) - fit.log.orbit_change(before.orbit)
                miss = np.nan_to_num(moved - apply(self._response, step * self._gains))
                steps.append(step)
                misses.append(miss * (not point.swept))
                is_wave.append(bool(point.swept))
                is_recent.append(
                    np.array_equal(fit.log.correctors_out_at(number), out_at_last_point)
                )
        self._steps, self._misses = np.array(steps), np.array(misses)
        self._is_wave = np.array(is_wave)
        kicks = self._steps * self._gains
        alone = np.abs(kicks) * np.abs(self._response).max(axis=1)  # each corrector's own orbit
        expected = np.abs([*apply(self._response, kicks).T, *alone.T]).max(axis=(0, 1))
        # A small step may have been spoilt by a change of the orbit; a larger one overrules it.
        expected = np.maximum.accumulate(expected[::-1])[::-1]
        least = np.maximum(_MUCH * expected, _CLEAR * noise + MICRO)
        self._is_missed = (_size(self._misses) > least) & is_recent

    @property
    def has_moved(self) -> Array:
        """A mask of the correctors that any step has moved."""
        return np.asarray(self._steps.any(axis=0))

    @property
    def has_steered(self) -> Array:
        """For each plane, whether there was any step."""
        return np.asarray(self._steps.any(axis=(0, 2)))

    def extrapolate(self, change: Array) -> tuple[Array, Array]:
        """Split a change of settings into multiples of earlier steps, and a component that is new.

        Return the new component, and the orbit that the fitted gains will miss of the multiples.
        Waves do not count, nor do combinations of steps that the BPMs could not clearly see.
        """
        steps, misses = self._steps[~self._is_wave], self._misses[~self._is_wave]
        mixtures, sizes, patterns = np.linalg.svd(steps.reshape(len(steps), -1), False)
        is_shown = sizes * np.abs(self._response).max() > _CLEAR * self._noise + MICRO
        multiples = mixtures[:, is_shown] @ (patterns[is_shown] @ change.ravel() / sizes[is_shown])
        return change - np.tensordot(multiples, steps, 1), np.tensordot(multiples, misses, 1)

    def gain_risk(self, loads: Array) -> Array:
        """Return, by plane, the load that a step could leave if any gain may be wrong by all of it.

        `loads` holds what each corrector's part of the step does, as rows of `limit_response`.
        Earlier steps vouch only for the combinations of correctors that they showed: moved
        together, a reversed corrector can hide behind its neighbour. The fit expects few to be
        wrong, and may blame the wrong one, so what its gains leave of those steps counts too.
        """
        visible, risks = max(3 * self._noise, MICRO), []
        for plane, response in enumerate(self._response):
            steps, own = self._steps[:, plane], loads[loads[:, plane].any(axis=1), plane]
            sizes = np.linalg.norm(steps * np.abs(response).max(axis=0), axis=1)
            errors = np.hypot(visible, _RESPONSE_ERROR * sizes)[:, None]
            tried, missed = steps / errors, self._misses[:, plane] / errors
            known = cholesky(np.eye(tried.shape[1]) + (response.T @ response) * (tried.T @ tried))
            doubt = solve_triangular(known, own.T, trans="T")
            wrong = solve_triangular(known, (tried * (missed @ response)).sum(axis=0), trans="T")
            risk = np.hypot(np.linalg.norm(doubt, axis=0), 2 * wrong @ doubt)
            risks.append(risk.max(initial=0))
        return np.array(risks)

    @property
    def is_unexplained(self) -> bool:
        """Whether the fitted gains miss much of a step."""
        return bool(self._is_missed.any())

    def swapped(self) -> list[tuple[int, int]]:
        """Return the plane and number of two correctors that have each other's supply, or nothing.

        They are the two whose patterns explain the misses best. They count as swapped if each is
        then seen to follow the other's settings, and not its own.
        """
        if self._is_missed.sum() < 2:
            return []
        steps = self._steps[self._is_missed].reshape(self._is_missed.sum(), -1)
        misses = self._misses[self._is_missed].reshape(len(steps), -1).T
        patterns = block_diag(*(self._response * self._good[..., None]))
        overlap, pull = patterns.T @ patterns, patterns.T @ misses
        # For every pair, the squared length of the misses within the span of its two patterns.
        shared, own, lengths = pull @ pull.T, np.square(pull).sum(axis=1), overlap.diagonal()
        areas = np.outer(lengths, lengths) * (1 + 1e-6) - overlap**2 + 1e-300
        explained = (np.outer(own, lengths) + np.outer(lengths, own) - 2 * overlap * shared) / areas
        pair = list(np.unravel_index(explained.argmax(), explained.shape))
        if explained.max() < (1 - _LEFT**2) * np.square(misses).sum():
            return []
        kicks = np.linalg.lstsq(patterns[:, pair], misses)[0].T
        kicks += steps[:, pair] * self._gains.ravel()[pair]
        gains = np.abs(np.linalg.lstsq(steps[:, pair], kicks)[0])
        is_swap = gains.diagonal().max() < _LEFT < gains[::-1].diagonal().min() / 2
        return [divmod(int(place), self._gains.shape[1]) for place in pair] * bool(is_swap)


def _size(orbits: Array) -> Array:
    """The second largest value in each orbit, since one BPM alone may have had a spike."""
    return np.sort(np.abs(np.nan_to_num(orbits)).max(axis=-2))[..., -2]
