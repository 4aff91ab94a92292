"""What the fit believes before it sees a reading, and how readings revise the sizes of errors.

Widths are one standard deviation, in SI units.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

CENTRE = 2e-3  # from the starting orbit; BPM offsets reach 1.6 mm at SPEAR3
SURVEY = 100 * MICRO  # how far magnets are out of line, which sets the beam's angle in them
MODULATION_GAIN = 0.03  # the slope of an excitation curve against its chord
UNVOUCHED_GAIN = 1.5  # where the lattice cannot confirm a scale, as for a trim
CORRECTOR_GAIN = 0.1  # this and the next four are what labs' fits of their orbit response show
BPM_GAIN = 0.05
BPM_ROLL = 0.03
GRADIENT = 4e-3  # as a share of k1
SKEW_GRADIENT = 6e-4  # likewise
OFF_AXIS = 0.4e-3  # the orbit in sextupoles and octupoles, which makes them focus and couple

# A field that follows a wave is taken as a mixture of first-order lags. By time constant in
# seconds, the width of its share; they span what eddy currents and delays in reading do.
LAG_FILTERS = {0.04: 1.0, 0.12: 1.0, 0.3: 1.0, 0.7: 1.0, 1.5: 0.3, 3.5: 0.03}

# Mean and width of what all supplies of a kind have in common.
COMMON = {
    "magnet_step_loss": (0.0, 0.03),  # the share of a step that is lost on turning round
    "magnet_lag": (0.0, 3e-3),  # the share of a step that is still missing when it is read
    "magnet_loop": (0.0, 1e-3),  # the hysteresis loop's width, as a share of the strength
    **{f"magnet_filter_{time}": (0.0, width) for time, width in LAG_FILTERS.items()},
    "corrector_step_loss": (0.0, 0.03),
    "corrector_lag": (0.0, 3e-3),
    **{f"corrector_filter_{time}": (0.0, width) for time, width in LAG_FILTERS.items()},
    "multipole_gain": (1.0, 0.03),  # of sextupoles, octupoles and chromatic focusing
}

OF_MAGNETS, OF_CORRECTORS = (
    np.array([name.startswith(kind) for name in COMMON]) for kind in ("magnet", "corrector")
)

# Where the learning of the noise starts. Readings raise or lower each without limit.
MOTION = {
    "scatter": 0.04 * MICRO,  # from point to point, beyond what the readings within one show
    "walk": 0.015 * MICRO,  # per √s
    "drift": 0.005 * MICRO,  # per s
    "wave": 0.04 * MICRO,
    "steering": 0.002,  # the share of each corrector's step that the model misses
    "modulation": 0.005,  # likewise, for each magnet's
}
LEAST_NOISE = 2e-9  # no BPM is better, and the normal equations stay solvable

# A field does not repeat better than this, so a centre found from afar is this share further off.
REPEATABILITY = 0.01
# Positions between BPMs follow the readings, except for kicks that move a BPM by less than this.
READING_PER_KICK = 0.3  # m/rad
_SURPRISING = 4.0  # standard deviations


@dataclass
class Variances:
    """Variances in classes, learned by D. MacKay's evidence iteration.

    Each class has a scale. Within it the distribution is Student's t, so that one wild member,
    such as a reversed corrector, is let go without widening the rest.
    """

    classes: Array  # of each member, counted from 0
    scales: Array  # of each class
    tails: float  # the t distribution's degrees of freedom
    inertia: float  # the degrees of freedom that a scale needs before it moves freely

    def __post_init__(self) -> None:
        self._weights = np.ones(len(self.classes))

    @property
    def each(self) -> Array:
        return np.asarray(self.scales[self.classes] * self._weights)

    def revise(
        self, found: Array, expected: Array, least: Array | float, most: Array | float
    ) -> None:
        """From each member's fitted square and its expected value, both in units of `each`."""
        sums = [np.bincount(self.classes, part, len(self.scales)) for part in (found, expected)]
        scales = np.clip(self.scales * growth(sums[0], sums[1], self.inertia), least, most)
        squares = found * self.each / scales[self.classes]
        self.scales, self._weights = scales, growth(squares, expected, self.tails)

    def release(self, found: Array, expected: Array) -> None:
        """Let go of the member that pulls hardest at its prior, if that is too tight to give."""
        seen = expected > 1e-9  # below that it is rounding: the readings say nothing of the member
        surprise = found / np.maximum(expected, 1e-6) * (seen & (expected < 0.7))
        if surprise[most := surprise.argmax()] > _SURPRISING**2:
            self._weights[most] *= min(surprise[most] / expected[most], 1e3)


def growth(found: Array, expected: Array, inertia: float) -> Array:
    return np.asarray((found + inertia) / (np.maximum(expected, 0) + inertia))
