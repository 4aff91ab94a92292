"""The error bar of each offset, as a sum of variances from the fit and from what the fit lacks."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single

from .evidence import Evidence
from .fit import Fit
from .noise.sources import MODEL_ERRORS
from .parameters import BLOCKS, REPEATABILITY
from .reference import Corrected
from .section_fit import SectionFit

_USUAL_MISFIT = 1.5  # the largest near a magnet that noise alone gives
_NEIGHBOURS = 2  # BPMs on either side of a magnet
# The error of a magnet's gain where nothing measures it. Real ones fall short by 3 to 30 %.
_UNSTEERED_GAIN = 0.15
_UNCONFIRMED_KICKS = 0.25  # likewise, for the scale of a feedback's kicks that the BPMs leave open
_SLOPE_ERROR = 0.1  # of the beam's slope, as the design's optics and gains give it
_CAUSES = {
    "white": "the BPMs' noise",
    "jitter": "the beam's jitter",
    **dict.fromkeys(("walk", "drift"), "the orbit's drift"),
    "wave": "a periodic motion of the beam",
    "scatter": "noise that does not average down within a point",
    **dict.fromkeys(MODEL_ERRORS, "changes of the orbit that the model does not explain"),
    "distance": "the beam's distance from the centres",
    "faults": "faults that the readings leave open",
    "kicks": "kicks that appeared in mid-run",
    "doubt": "correctors whose kicks are not as the channel table says",
    "priors": "what the readings cannot tell: the beam's angle in thick magnets, gains and optics",
}


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """Variances of the offsets, as planes by members.

    Attributes
    ----------
    fitted
        From the fit's covariance. `by_noise_source` has its sum over all members, by cause.
    of_reading
        From the noise of the member's own BPM; NaN in a plane that it does not read.
    from_afar
        From a field that does not repeat, where the beam stayed off the centre.
    of_gains
        From gains that only steering could have measured.
    of_faults
        From the faults that are likely, and from what the model misses near the member.
    unconverged
        From the last step that the fit would still have made.
    appeared_kicks, unexplained_kicks
        From the doubt in the beam's angle that such kicks near the member leave.
    of_correctors
        From correctors that are not as described, through the offsets' orbit.
    of_misplacement
        From the correction for a BPM's fitted place along the beam, by the slope of that orbit.
    """

    fitted: Array
    by_noise_source: Counter[str]
    of_reading: Array
    from_afar: Array
    of_gains: Array
    of_faults: Array
    unconverged: Array
    appeared_kicks: Array
    unexplained_kicks: Array
    of_correctors: Array
    of_misplacement: Array

    @property
    def error(self) -> Array:
        """The standard deviation of the measurement."""
        variance = self.fitted + self.of_reading + self.from_afar + self.unconverged
        return np.asarray(np.sqrt(variance + self.of_faults + self.appeared_kicks))

    @property
    def systematic_error(self) -> Array:
        """The standard deviation of what no further pass takes away."""
        of_the_orbit = self.of_correctors + self.of_misplacement + self.unexplained_kicks
        return np.asarray(np.sqrt(self.of_gains + of_the_orbit))

    def largest_cause(self, members: Array) -> str:
        """Say what adds most to the variance of the masked members."""
        causes: dict[str, float] = dict(self.by_noise_source)
        causes[_CAUSES["priors"]] = self.fitted[:, members].sum() - self.by_noise_source.total()
        others = {
            "distance": self.from_afar + self.of_gains,
            "faults": self.of_faults + self.of_misplacement,
            "kicks": self.appeared_kicks + self.unexplained_kicks,
            "doubt": self.of_correctors,
        }
        causes |= {_CAUSES[kind]: variances[:, members].sum() for kind, variances in others.items()}
        return max(causes, key=causes.__getitem__)


def error_budget(fit: Fit, fitted: Array, evidence: Evidence, on_orbit: Corrected) -> ErrorBudget:
    """Collect the variances of the offsets, beside the `fitted` ones."""
    own_bpms, levers = fit.model.steering.own, _distances_to_bpms(fit)
    white = fit.by_channel(lambda part: part.noise.white)[own_bpms]
    counts = np.sum([point.count * (point.modulation != 0) for point in fit.log.points], axis=0)
    by_noise_source: Counter[str] = Counter()
    for part in fit.sections:
        for (_, kind), variance in part.causes.items():
            by_noise_source.update({_CAUSES[kind]: variance})
    distance = np.nan_to_num(evidence.distance * fit.value_of("bpm_gain")[own_bpms])
    gain_error = 0.0 if fit.setup.steers else _UNSTEERED_GAIN
    gain_error = np.hypot(gain_error, _UNCONFIRMED_KICKS * (evidence.scale_doubts[:, None] > 0))
    widening = np.maximum(fit.by_member(_misfit_nearby) / _USUAL_MISFIT, 1) ** 2
    misplacement, place_error = fit.by_member(lambda part: part.misplacements)
    return ErrorBudget(
        fitted=fitted,
        by_noise_source=by_noise_source,
        of_reading=np.where(fit.machine.reads[own_bpms], white / np.maximum(counts, 1), np.nan),
        from_afar=_variances_from_afar(fit, distance),
        of_gains=np.square(gain_error * distance),
        of_faults=evidence.doubts.likely**2 + (widening**2 - 1) * fitted,
        unconverged=fit.by_member(lambda part: part.last_step) ** 2,
        appeared_kicks=np.square(fit.by_member(_appeared_kicks_nearby) * levers),
        unexplained_kicks=np.square(fit.by_member(_unexplained_kicks_nearby) * levers),
        of_correctors=on_orbit.doubt**2,
        of_misplacement=(place_error**2 + (_SLOPE_ERROR * misplacement) ** 2) * on_orbit.slopes**2,
    )


def fitted_variances(fit: Fit, derivatives: Array) -> Array:
    """Carry each section's covariance over to the values that have these derivatives."""
    rows = single(derivatives.reshape(-1, derivatives.shape[2]))
    variances = np.zeros(len(rows))
    for part in fit.sections:
        section = part.section
        reported = np.flatnonzero(section.reported & (section.index < rows.shape[1]))
        factor = part.covariance.propagated(rows[:, section.index[reported]], reported)
        variances += np.einsum("ij,ij->i", factor, factor)
    return variances.reshape(derivatives.shape[:2])


def _variances_from_afar(fit: Fit, distance: Array) -> Array:
    """Return what the beam's distance from each centre adds to the variance of its offset.

    A rolled magnet turns a part of that distance into the other plane.
    """
    variances = (REPEATABILITY * distance) ** 2 + (fit.by_member(_coupling) * distance[::-1]) ** 2
    if fit.setup.under_feedback:
        # The fit averages with a resumed run's values, but the correctors' gains spoil both alike.
        shared = np.multiply(BLOCKS["corrector_gain"].width, distance)
        variances += np.isfinite(fit.setup.earlier[0]) * shared**2 / 2
    return np.asarray(variances)


def _coupling(part: SectionFit) -> Array:
    """Return the rms skew part of each quadrupole's gradient, which is twice its roll."""
    section = part.section
    places = section.parts["gradient"].start + 2 * section.member_sites + 1
    skew = np.hypot(part.values[places], np.sqrt(part.covariance.variances[places]))
    upright = np.abs(section.magnets.k1[section.member_sites])
    return np.asarray(
        skew / np.where((upright > 0) & (section.magnets.order == 1), upright, np.inf)
    )


def _misfit_nearby(part: SectionFit) -> Array:
    """Return the largest misfit among the magnets near each member."""
    is_nearby = part.section.bpms_from_members(part.section.nearest_bpm) <= _NEIGHBOURS
    return np.asarray((part.misfit * is_nearby).max(axis=1, initial=0))


def _appeared_kicks_nearby(part: SectionFit) -> Array:
    """Return the largest kick that appeared between the BPMs on either side of each member.

    Its place is known only roughly, so the beam's angle at the member is in doubt by as much.
    """
    return _largest_nearby(part, np.abs(part.appeared_kicks).max(axis=0).ravel())


def _unexplained_kicks_nearby(part: SectionFit) -> Array:
    """Return the largest kick near each member that the fit leaves unexplained at its last point.

    The fit looks at steps, and may take a large miss for noise or not see it, as across a pause.
    """
    residuals = part.state.residual[part.state.last_modulated]
    return _largest_nearby(part, np.abs(part.section.orbit.kicks_behind(residuals)))


def _largest_nearby(part: SectionFit, kicks: Array) -> Array:
    """Return the largest of the kicks within one BPM of each member.

    `kicks` holds x and y of each site: once for all members, or a row for each.
    """
    section = part.section
    is_nearby = section.bpms_from_members(section.nearest_bpm) <= 1
    by_site = kicks.reshape(*kicks.shape[:-1], len(section.sites), 2)
    return np.asarray((by_site * is_nearby[..., None]).max(axis=1).T)


def _distances_to_bpms(fit: Fit) -> Array:
    """Return how far each member is from its BPM along the beam, for each plane."""
    lattice = fit.machine.lattice
    bpm_positions = lattice.positions(fit.machine.bpms)[fit.model.steering.bpm_of]
    apart = np.abs(bpm_positions - lattice.positions(fit.design.magnets))
    return np.asarray(np.minimum(apart, lattice.length - apart))
