"""What a run's corrector steps so far have proven, and what they have left in doubt."""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from pbba_bluesky.arrays import MICRO, Array, apply
from pbba_bluesky.estimation.estimator import Estimator
from pbba_bluesky.estimation.readings import Point

from .orbit import corrector_gains

_RESPONSE_ERROR = 0.02  # the part of a step's orbit that the model may get wrong
_MUCH = 0.25  # the part beyond which something other than the gains is wrong
_SURPRISE = 0.5  # of the largest orbit that one corrector made in a step
_CLEAR = 20.0  # times the noise: a miss that is surely real
_MOST_MISWIRED = 4  # correctors; if it takes more to explain the misses, the optics are at fault
_LEFT = 0.2  # of the misses: what those correctors may leave unexplained


def is_surprise(estimator: Estimator, before: Point, after: Point, noise: float) -> bool:
    """Whether the gains known so far missed a step by much of what one of its correctors did."""
    kicks = (after.kicks - before.kicks) * corrector_gains(estimator)
    each = estimator.model.steering.at_bpms * kicks[:, None]
    moved = estimator.orbit_change(after) - estimator.orbit_change(before)
    miss = np.abs(np.nan_to_num(moved - each.sum(axis=2))).max()
    return bool(miss > max(_SURPRISE * np.abs(each).max(), _CLEAR * noise + MICRO))


class EarlierSteps:
    """The changes of settings at one modulation, and the orbit that the fitted gains miss of each.

    `noise` is that of one reading. The fields lag behind a wave, so what it shows cannot be held
    against the gains; waves count only `with_waves`, as evidence for larger waves.
    """

    def __init__(self, estimator: Estimator, noise: float, with_waves: bool = False) -> None:
        self._response, self._noise = estimator.model.steering.at_bpms, noise
        self._gains, self._good = corrector_gains(estimator), estimator.screening.good
        steps, misses = [0 * self._gains], [np.zeros(self._good.shape)]
        is_recent = [False]  # made since a corrector was last left out
        latest: dict[tuple[int, bytes], Point] = {}
        for point in estimator.points[: estimator.fitted.stop]:
            if point.swept and not with_waves:
                continue
            key = point.epoch, point.modulation.tobytes()
            before = latest.get(key, point)
            latest[key] = point
            if (step := point.kicks - before.kicks).any():
                moved = estimator.orbit_change(point) - estimator.orbit_change(before)
                miss = np.nan_to_num(moved - apply(self._response, step * self._gains))
                steps.append(step)
                misses.append(miss * (not point.swept))
                is_recent.append(
                    np.array_equal(point.correctors_out, estimator.points[-1].correctors_out)
                )
        self._steps, self._misses = np.array(steps), np.array(misses)
        expected = np.abs(apply(self._response, self._steps * self._gains)).max(axis=(1, 2))
        least = np.maximum(_MUCH * expected, _CLEAR * noise + MICRO)
        self._is_missed = (np.abs(self._misses).max(axis=(1, 2)) > least) & is_recent

    @property
    def has_steered(self) -> Array:
        """For each plane, whether there was any step."""
        return np.asarray(self._steps.any(axis=(0, 2)))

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

    def miswired(self) -> list[tuple[int, int]]:
        """Return the plane and number of the few correctors that kick, but not as they are set.

        They are those whose own patterns explain all that the model has missed, and for which no
        constant gain does so.
        """
        if self._is_missed.sum() < 2:
            return []
        steps, count = self._steps[self._is_missed], self._gains.shape[1]
        misses = self._misses[self._is_missed].reshape(len(steps), -1).T
        sizes = np.linalg.norm(misses, axis=0)
        misses, steps = misses / sizes, steps.reshape(len(steps), -1) / sizes[:, None]
        patterns = block_diag(*(self._response * self._good[..., None]))
        chosen: list[int] = []
        left, rest = misses, patterns * steps.any(axis=0)
        while np.linalg.norm(left) > _LEFT * np.linalg.norm(misses):
            if len(chosen) == _MOST_MISWIRED:
                return []
            lengths = (
                np.linalg.norm(rest, axis=0) + 1e-3 * np.linalg.norm(patterns, axis=0) + 1e-300
            )
            chosen.append(best := int((np.linalg.norm(left.T @ rest, axis=0) / lengths).argmax()))
            along = rest[:, best] / (np.linalg.norm(rest[:, best]) + 1e-300)
            left, rest = (both - np.outer(along, along @ both) for both in (left, rest))
        by_gain = (patterns[:, None, chosen] * steps[:, chosen]).reshape(-1, len(chosen))
        left = misses.ravel() - by_gain @ np.linalg.lstsq(by_gain, misses.ravel())[0]
        is_gain = np.linalg.norm(left) < 1.5 * _LEFT * np.linalg.norm(misses)
        return [] if is_gain else [divmod(place, count) for place in chosen]
