"""Whether the BPMs followed a corrector step. No answer is a reason to stop, not to push harder."""

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.readings import Point
from pbba_bluesky.exceptions import MachineError

_VISIBLE = 10.0  # times the noise: a smaller step is judged together with the next
# A step was not followed if the BPMs show less than this part of its own pattern, and less than
# this part of its size in any pattern. Wrong gains and signs give another pattern, and not less.
_LEAST_PATTERN, _LEAST_SIZE = 0.3, 0.4
# The beam's own drift between two baselines can hide a small step: this much a second, and in all.
_DRIFT, _MOST_DRIFT = 0.3 * MICRO, 30 * MICRO
_MOST_DEAD = 2  # correctors in a row that may each explain a missing answer
LIKELY_CAUSES = (
    "Likely causes: an orbit feedback is on (turn it off, and name its PV under [beam] must_be); "
    "the BPMs are frozen; or the correctors are off, or their scales are wrong."
)


class UnexplainedOrbit(MachineError):
    """The orbit does not answer the correctors as it must, so no fit of it can be trusted."""


class Following:
    """Compares each baseline with the last one at which the BPMs were seen to follow."""

    def __init__(self) -> None:
        self._dead_in_a_row = 0
        self._confirmed: dict[int, Point] = {}  # by plane

    def check(self, fit: Fit, point: Point, gains: Array, noise: float) -> list[tuple[int, int]]:
        """Raise if the BPMs did not follow, unless one dead corrector explains that.

        Returns the plane and number of each such corrector.
        """
        dead = []
        for plane, response in enumerate(fit.model.steering.at_bpms):
            before = self._confirmed.setdefault(plane, point)
            seen = (fit.log.orbit_change(point.orbit) - fit.log.orbit_change(before.orbit))[plane]
            good = np.isfinite(seen)
            each = response[good] * ((point.kicks - before.kicks) * gains)[plane]
            seen, expected = seen[good], each.sum(axis=1)
            coarseness = fit.log.screening.resolution[plane].max()
            if not rms(expected) > _VISIBLE * (noise / point.count**0.5 + coarseness) + MICRO:
                continue
            size = np.linalg.norm(expected)
            if (
                abs(seen @ expected) >= _LEAST_PATTERN * size**2
                or np.linalg.norm(seen) >= _LEAST_SIZE * size
            ):
                self._confirmed[plane], self._dead_in_a_row = point, 0
                continue
            if rms(expected) < min(_DRIFT * (point.beam_time - before.beam_time), _MOST_DRIFT):
                continue
            self._confirmed[plane] = point
            # Two neighbours cancel if one is reversed. A response next moves one of them alone.
            if point.label.purpose == "knob" and each.any(axis=0).sum() == 2:
                continue
            missing = ((expected - seen) @ each / (np.square(each).sum(axis=0) + 1e-300)).clip(
                0, 1.5
            )
            without = np.linalg.norm((seen - expected)[:, None] + missing * each, axis=0)
            self._dead_in_a_row += 1
            if without.min() > _LEAST_PATTERN * size or self._dead_in_a_row > _MOST_DEAD:
                raise UnexplainedOrbit(
                    f"The BPMs did not follow the steering: the orbit in {PLANES[plane]} moved by "
                    f"{rms(seen) / MICRO:.1f} µm rms, and not by {rms(expected) / MICRO:.1f} µm. "
                    + LIKELY_CAUSES
                )
            dead.append((plane, int(without.argmin())))
        return dead
