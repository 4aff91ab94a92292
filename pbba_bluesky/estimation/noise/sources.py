"""The model of the noise in one section, learned from the run's own readings.

What changes from reading to reading, the BPMs' noise and the beam's jitter, shows within the
points. The *modes* are the patterns in which that is white and slower beam motion is uncorrelated.
In each mode the slower noise is a sum of sources, each a shape in space times a covariance in
time. Their sizes come from the fit's residuals, by restricted maximum likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from pbba_bluesky.arrays import MICRO, PLANES, Array
from pbba_bluesky.parallel import side_by_side

from ..model.section import Section
from .variances import Variances, growth

# Where the learning of slow noise starts. The readings raise or lower each without limit.
_INITIAL = {
    "scatter": 0.04 * MICRO,  # from point to point, beyond what the readings within one show
    "walk": 0.015 * MICRO,  # per √s
    "drift": 0.005 * MICRO,  # per s
    "wave": 0.04 * MICRO,
    "steering": 0.002,  # the part of each corrector's step that the model misses
    "modulation": 0.005,  # likewise, for each magnet's
    "pattern": 0.003,  # the same, where it repeats with every step of that magnet
}
# In metres. No BPM is better, and with less the test for faults loses some of them in rounding.
_LEAST_NOISE = 20e-9
# (shape, covariance in time). "entering" is a change of energy, or of a line's launch.
SOURCES = (
    *((f"beam {plane}", kind) for plane in PLANES for kind in _INITIAL),
    *(("entering", kind) for kind in _INITIAL if kind != "pattern"),
    *((f"BPM {plane}", kind) for plane in PLANES for kind in ("scatter", "walk", "steering")),
)
_SCATTER = [number for number, (_, kind) in enumerate(SOURCES) if kind == "scatter"]
_SCAN_TAILS = 4  # degrees of freedom of the spread among the scans' noises
MODEL_ERRORS = ("steering", "modulation", "pattern")
_GAP_MOTION = 10 * MICRO
_SPIKE = 12  # times the usual difference between readings
_SHORTEST_WAVE = 8  # readings; a faster one shows as jitter
# A wave's period is known only roughly. Its band, in cycles gained or lost over a whole stretch:
_WAVE_BAND = np.array([-0.25, 0.0, 0.25])
_WAVE_SIZES = np.array([0.03, 0.1, 0.3, 1, 3, 10]) * MICRO  # those that are tried
_CLEAR_WAVE = 5.0  # in log-likelihood: by chance, the best of many periods gains nearly this
_UNKNOWN_LAG = 0.5  # the part of a step that it may hide
_GROWTH_RANGE = (0.1, 30.0)  # of a variance, in one round of learning
_INERTIA = 0.3  # degrees of freedom: a source that explains less stays where it is
_ONE_BPM = 0.3  # of the initial sizes: a single BPM wanders less than the beam does
_FAST_TAILS = 8  # degrees of freedom of the spread among BPMs' noises and sources of jitter
_FIRST_ROUNDS, _ROUNDS = 20, 4  # of learning: from a guess, and in each step of the fit
_PERIODS = 150  # that are tried for a wave
_MOST_SAMPLES = 200  # of a stretch, as far as they set the shortest period
_WHITE_CLASSES = (2, 3)  # of the fast noise: the BPMs' own, after the beam's two planes
_INITIAL_VARIANCES = np.array(
    [(_INITIAL[kind] * (_ONE_BPM if "BPM" in shape else 1)) ** 2 for shape, kind in SOURCES]
)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Successive points whose noise is treated together. The fit explains their differences."""

    times: Array  # of each point's last reading
    counts: Array
    spans: Array  # from its first reading to its last
    differences: Array  # (differences, points)
    steps: dict[tuple[str, str], Array]  # by source of model error: products of the steps' orbits
    scans: Array | None = None  # the number of each point's scan, in a run of several scans


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one section. Learning gives a new one.

    Attributes
    ----------
    interval, expected
        The time from one reading to the next, and the noise of one before any has been seen.
    patterns
        By shape, what each of its independent sources does to the channels.
    fast
        The variances of those sources from reading to reading.
    resolution
        The width within which each channel does not tell values apart.
    basis, modes
        Of the patterns in the readings that the fit looks at: plain, and making the noise white.
    variances
        Of the slow `SOURCES`.
    periods
        That of the wave in the beam's motion, if it has one. Evenly spaced points may leave a
        second one nearly as likely.
    scan_factors
        By scan, a factor on the variance of each source of scatter. Each scan has a magnet and a
        corrector of its own, and either may be noisy.
    """

    interval: float
    expected: float
    patterns: dict[str, Array]
    fast: Variances
    resolution: Array
    basis: Array
    modes: Array
    variances: Array
    periods: tuple[float, ...] = ()
    scan_factors: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def at_start(cls, section: Section) -> "Noise":
        """Return the noise before any reading."""
        count, orbit, model = len(section.bpms), section.orbit, section.model
        patterns = {}
        for plane, name in enumerate(PLANES):
            kicked = orbit.kicked[:, plane::2]
            patterns[f"beam {name}"] = kicked / np.sqrt(np.square(kicked).sum() / count + 1e-300)
        for plane, name in enumerate(PLANES):
            patterns[f"BPM {name}"] = np.eye(2 * count)[:, plane * count :][:, :count]
        patterns["entering"] = orbit.entering
        sizes = [pattern.shape[1] for pattern in patterns.values()]
        classes = np.repeat(np.arange(4 + sizes[-1]), sizes[:4] + [1] * sizes[-1])
        return cls(
            model.machine.timing.orbit_read_s,
            model.design.expected_noise,
            patterns,
            Variances(classes, np.zeros(classes.max() + 1), tails=_FAST_TAILS, inertia=_INERTIA),
            resolution=np.zeros(2 * count),
            basis=orbit.basis,
            modes=orbit.basis,
            variances=_INITIAL_VARIANCES,
        )

    @property
    def white(self) -> Array:
        """Each channel's variance per reading."""
        return np.asarray(self.fast.each[self._is_white] + self.resolution**2 / 12)

    @cached_property
    def jitter(self) -> Array:
        """The variance per reading that the beam's motion gives each channel."""
        patterns = np.hstack(list(self.patterns.values()))
        # A section does not look at what enters it, and so cannot tell its size.
        is_seen = np.square(self.basis.T @ patterns).sum(axis=0) > 1e-9
        return np.asarray(np.square(patterns) @ (self.fast.each * ~self._is_white * is_seen))

    @property
    def _is_white(self) -> Array:
        """A mask of the fast sources that are the BPMs' own noise."""
        return np.isin(self.fast.classes, _WHITE_CLASSES)

    @cached_property
    def _shapes(self) -> Array:
        """The variance that each slow source gives each mode, per unit of its own."""
        by_shape = {
            shape: np.square(self.modes.T @ pattern).sum(axis=1)
            for shape, pattern in self.patterns.items()
        }
        return np.array([by_shape[shape] for shape, _ in SOURCES])

    @property
    def period(self) -> float:
        """The likeliest period of the beam's wave; 0 if it has none."""
        return self.periods[0] if self.periods else 0.0

    def with_variances(self, variances: Array, periods: tuple[float, ...] | None = None) -> "Noise":
        """Return the same fast noise, with other slow sources."""
        noise = replace(
            self, variances=variances, periods=self.periods if periods is None else periods
        )
        vars(noise)["_shapes"] = self._shapes  # they follow from the modes alone
        return noise

    @property
    def unexplained(self) -> float:
        """The part of an induced shift that the fitted model misses, in the worse plane."""
        of = dict(zip(SOURCES, self.variances))
        return max(
            (of[f"beam {p}", "modulation"] + of[f"beam {p}", "pattern"]) ** 0.5 for p in PLANES
        )

    def modes_across_a_gap(self) -> Array:
        """Return the modes, scaled for a time without readings in which the beam may have moved."""
        of_beam = [shape.startswith("beam") and kind == "scatter" for shape, kind in SOURCES]
        return np.asarray(
            self.modes / np.sqrt(2 + _GAP_MOTION**2 * self._shapes[of_beam].sum(axis=0))
        )

    def ready_to_grow(self) -> "Noise":
        """Prepare for new points: a source that was small so far need not stay so."""
        return self.with_variances(np.maximum(self.variances, _INITIAL_VARIANCES))

    def with_unknown_lag(self, correctors_swing: bool, magnets_swing: bool) -> "Noise":
        """Distrust the model, so that the lag behind waves is not blamed on gains or optics.

        Magnets that only step are not distrusted: their shifts may be too small to clear them.
        """
        swings = {"steering": correctors_swing, "modulation": magnets_swing}
        is_unknown = [swings.get(kind, False) and "BPM" not in shape for shape, kind in SOURCES]
        return self.with_variances(np.where(is_unknown, _UNKNOWN_LAG**2, self.variances))

    def with_fast(self, changes: Array, basis: Array) -> "Noise":
        """Learn from the residual's changes between successive readings at one setting."""
        fast, sizes, rounds = self.fast, np.abs(changes), _ROUNDS
        if len(changes):
            usual = np.maximum(np.median(sizes, axis=0), np.median(sizes, axis=1, keepdims=True))
            changes = changes[(sizes <= _SPIKE * usual + 2 * MICRO).all(axis=1)]
        samples = changes @ basis / np.sqrt(2)
        sources = basis.T @ np.hstack(list(self.patterns.values()))
        if not fast.scales.any():
            guess = np.square(samples).mean() if samples.size else self.expected**2
            fast = replace(fast, scales=np.full(len(fast.scales), max(guess, _LEAST_NOISE**2)))
            rounds = _FIRST_ROUNDS
        is_of_bpms = np.isin(np.arange(len(fast.scales)), _WHITE_CLASSES)
        least = np.where(is_of_bpms, _LEAST_NOISE**2, 1e-24)
        for _ in range(rounds if samples.size else 0):
            solved = np.linalg.solve(sources * fast.each @ sources.T, sources)
            found = np.square(samples @ solved).sum(axis=0) * fast.each
            expected = len(samples) * (sources * solved).sum(axis=0) * fast.each
            fast = fast.revised(found, expected, least, 1)
        slow = basis.T @ np.hstack([self.patterns[f"beam {plane}"] for plane in PLANES])
        modes = basis @ eigh(slow @ slow.T, sources * fast.each @ sources.T)[1]
        return replace(self, fast=fast, basis=basis, modes=modes)

    def whitening(
        self, stretch: Stretch, kernels: Array | None = None, at_most_initial: bool = False
    ) -> Array:
        """For each mode, the matrix that makes the noise of the differences white.

        If `at_most_initial`, slow motion is taken as no larger than it was before any reading.
        """
        variances = self.variances
        if at_most_initial:
            variances = np.minimum(variances, _INITIAL_VARIANCES)
        kernels = self._kernels(stretch) if kernels is None else kernels
        steps = stretch.differences
        covariance = np.tensordot(self._shapes.T * variances, kernels, 1)
        rounding = np.square(self.modes.T) @ self.resolution**2 / 12
        covariance += steps / stretch.counts @ steps.T + rounding[:, None, None] * (steps @ steps.T)
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))

    def with_slow(
        self, stretches: Sequence[Stretch], residuals: list[Array], free: list[Array]
    ) -> "Noise":
        """Learn the slow sources from the residuals of each stretch.

        `free` is, for each mode, what the fit leaves of the covariance of white noise.
        """
        noise = self.with_variances(
            self.variances, self._likely_periods(stretches, residuals, free)
        )
        for _ in range(_ROUNDS):
            noise = noise._revised(stretches, residuals, free)
        return noise

    def _revised(
        self, stretches: Sequence[Stretch], residuals: list[Array], free: list[Array]
    ) -> "Noise":
        """Return the noise after one round of learning."""

        def evidence(number: int) -> tuple[Array, dict[int, Array]]:
            """Return the found and the expected squares: by source, and the scatter's by scan."""
            stretch = stretches[number]
            kernels = self._kernels(stretch)
            whitening = self.whitening(stretch, kernels)
            white = whitening @ residuals[number][..., None]
            weights = (white * white.swapaxes(1, 2), free[number])
            sums = np.array([self._summed(whitening, each) for each in weights])
            return (sums * kernels).sum(axis=(2, 3)) * self.variances, self._by_scan(stretch, sums)

        by_source, by_scan = np.zeros((2, len(SOURCES))), dict[int, Array]()
        for of_sources, of_scans in side_by_side(evidence, range(len(stretches))):
            by_source += of_sources
            by_scan |= {scan: by_scan.get(scan, 0) + sums for scan, sums in of_scans.items()}
        factors = np.clip(growth(by_source[0], by_source[1], _INERTIA), *_GROWTH_RANGE)
        scan_factors = {
            scan: growth(
                found * self.scan_factors.get(scan, 1) / factors[_SCATTER], expected, _SCAN_TAILS
            )
            for scan, (found, expected) in by_scan.items()
        }
        return replace(self, scan_factors=scan_factors).with_variances(self.variances * factors)

    def _by_scan(self, stretch: Stretch, sums: Array) -> dict[int, Array]:
        """Return each scan's part of the scatter's traces, given the `_summed` weights."""
        if stretch.scans is None:
            return {}
        steps = stretch.differences
        by_point = (sums[:, _SCATTER] @ steps * steps).sum(axis=2)
        by_point *= self.variances[_SCATTER, None] * self._scatter_factors(stretch)
        return {
            int(scan): by_point[..., stretch.scans == scan].sum(axis=2)
            for scan in np.unique(stretch.scans)
        }

    def _scatter_factors(self, stretch: Stretch) -> Array:
        """Return the factor on each source of scatter, at each point."""
        usual = np.ones(len(_SCATTER))
        scans = np.full(len(stretch.times), -1) if stretch.scans is None else stretch.scans
        return np.array([self.scan_factors.get(scan, usual) for scan in scans.tolist()]).T

    def contributions(self, stretch: Stretch, weights: Array) -> dict[tuple[str, str], float]:
        """Each source's part in a variance, given each mode's `weights` on the whitened noise."""
        kernels = self._kernels(stretch)
        whitening, steps = self.whitening(stretch, kernels), stretch.differences
        fast = np.einsum(
            "kab,ab->k",
            whitening.swapaxes(1, 2) @ weights @ whitening,
            steps / stretch.counts @ steps.T,
        )
        white_part = np.square(self.modes.T) @ self.fast.each[self._is_white]
        return dict(zip(SOURCES, self._traces(whitening, weights, kernels))) | {
            ("BPM", "white"): float(fast @ white_part),
            ("beam", "jitter"): float(fast @ (1 - white_part)),
        }

    def _traces(self, whitening: Array, weights: Array, kernels: Array) -> Array:
        summed = self._summed(whitening, weights)
        return np.asarray((summed * kernels).sum(axis=(1, 2)) * self.variances)

    def _summed(self, whitening: Array, weights: Array) -> Array:
        """Return weights on the whitened noise as weights on each source's differences."""
        return np.tensordot(self._shapes, whitening.swapaxes(1, 2) @ weights @ whitening, 1)

    def _kernels(self, stretch: Stretch) -> Array:
        """Each source's covariance between the differences, per its variance."""
        steps, spans = stretch.differences, stretch.spans
        middles = stretch.times - spans / 2 - stretch.times[0]
        bands = [1 / period + _WAVE_BAND / np.ptp(stretch.times) for period in self.periods]
        waves = self._waves(stretch, np.ravel(bands or 0.0))
        kinds = {
            "walk": steps @ (np.minimum.outer(middles, middles) - np.diag(spans / 6)) @ steps.T,
            "drift": np.outer(steps @ middles, steps @ middles),
            "wave": (waves.T @ waves.conj()).real / len(waves),
        }
        none = np.zeros((len(steps), len(steps)))
        kernels = np.array([kinds.get(s[1], stretch.steps.get(s, none)) for s in SOURCES])
        kernels[_SCATTER] = steps * self._scatter_factors(stretch)[:, None] @ steps.T
        return kernels

    def _waves(self, stretch: Stretch, frequencies: Array) -> Array:
        """The differences that exp(2πi·f·t) makes, when each point averages its readings."""
        middles = stretch.times - stretch.spans / 2
        cycles = frequencies[:, None] * self.interval
        kept = np.sinc(cycles + frequencies[:, None] * stretch.spans) / np.sinc(cycles)
        return np.asarray(
            kept * np.exp(2j * np.pi * frequencies[:, None] * middles) @ stretch.differences.T
        )

    def _likely_periods(
        self, stretches: Sequence[Stretch], residuals: list[Array], free: list[Array]
    ) -> tuple[float, ...]:
        """Return the period of the wave that makes the residuals likeliest, and a close rival's.

        A still beam has none.
        """
        longest = max(float(np.ptp(stretch.times)) for stretch in stretches)
        highest = 1 / (_SHORTEST_WAVE * max(self.interval, longest / _MOST_SAMPLES))
        frequencies = np.linspace(min(0.5 / longest, highest), highest, _PERIODS)
        gains = np.sum(
            side_by_side(
                lambda each: self._wave_gains(frequencies, *each), zip(stretches, residuals, free)
            ),
            0,
        ).max(axis=0)
        of_beam = np.array(
            [shape.startswith("beam") and k not in MODEL_ERRORS for shape, k in SOURCES]
        )
        # On a beam that moves, the other sources may have taken a wave for their own.
        is_moving = (self.variances > _INITIAL_VARIANCES)[of_beam].any()
        if not (gains.max() > _CLEAR_WAVE or is_moving):
            return ()
        is_peak = (gains[1:-1] > gains[:-2]) & (gains[1:-1] > gains[2:])
        peaks = 1 + np.flatnonzero(is_peak & (gains[1:-1] > max(_CLEAR_WAVE, gains.max() / 2)))
        rivals = sorted(set(peaks) - {gains.argmax()}, key=lambda peak: -gains[peak])
        return tuple((1 / frequencies[[gains.argmax(), *rivals[:1]]]).tolist())

    def _wave_gains(
        self, frequencies: Array, stretch: Stretch, residual: Array, free: Array
    ) -> Array:
        """Return what a wave of each size and frequency would add to the log-likelihood."""
        kernels, waves = self._kernels(stretch), self._waves(stretch, frequencies)
        whitening, is_wave = self.whitening(stretch, kernels), [k == "wave" for _, k in SOURCES]
        back = whitening.swapaxes(1, 2)
        weight, pull = back @ free @ whitening, back @ whitening @ residual[..., None]
        # The present wave is taken out of the noise first, or it would hide its own period.
        present = np.tensordot(self._shapes.T * self.variances * is_wave, kernels, 1)
        without = np.linalg.inv(np.eye(weight.shape[1]) - weight @ present)
        weight, pull = without @ weight, (without @ pull)[..., 0]
        found = np.abs(pull @ waves.T) ** 2 / 2
        expected = sum((part @ weight * part).sum(axis=2) for part in (waves.real, waves.imag)) / 2
        sizes = np.outer(_WAVE_SIZES**2, self._shapes[is_wave].sum(axis=0))[..., None]
        ratios = 1 + sizes * np.maximum(expected, 0)
        return np.asarray((sizes * found / ratios - np.log(ratios)).sum(axis=1))
