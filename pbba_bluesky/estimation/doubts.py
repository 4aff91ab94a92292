"""How far each offset can be off beyond its noise: the terms of its bound."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.planning.design import KNOWN_TO

from .faults.influence import RIVAL, lasting_changes
from .faults.kinds import BARS_IN_A_BOUND, KINDS, THRESHOLD
from .fit import Fit
from .parameters import BLOCKS, UNVOUCHED_GAIN
from .passes import weighted_distance
from .section_fit import SectionFit
from .stopped import bias_if_stopped

_CENTRE_MOTION = 3 * MICRO  # with the current, or by a stray field that no reading tells from that
_MAGNETS_APART = 300 * MICRO  # the most by which two neighbouring magnets are out of line
_MEASURED_GAIN = 0.2  # the relative error within which a corrector's gain says anything of a scale
_STOPPED = "a magnet that stops following its supply"


@dataclass(frozen=True, eq=False)
class Doubts:
    """The biases that faults could give the offsets. Arrays are planes by members, in metres.

    Attributes
    ----------
    tested
        By fault, in words: the most that it can do without the readings showing it. Further
        passes lower these.
    throughout
        The same for the table's faults that come back in every pass.
    on_trust
        The same for the faults that the run cannot test for.
    likely
        A standard deviation from the faults that the readings leave open, and that are about
        as likely present as absent. It is a part of the error bar.
    """

    tested: dict[str, Array]
    throughout: dict[str, Array]
    on_trust: dict[str, Array]
    likely: Array

    @property
    def largest_tested(self) -> Array:
        return np.asarray(np.max(list(self.tested.values()), axis=0))

    @property
    def largest_throughout(self) -> Array:
        return np.asarray(np.max(list(self.throughout.values()), axis=0))

    @property
    def largest(self) -> Array:
        return np.asarray(np.max(list(self._all.values()), axis=0))

    @property
    def largest_fault(self) -> Array:
        """The fault that gives `largest`, in words."""
        return np.asarray(np.array(list(self._all))[np.argmax(list(self._all.values()), axis=0)])

    @property
    def _all(self) -> dict[str, Array]:
        return self.tested | self.throughout | self.on_trust


def doubts_of(
    fit: Fit, distance: Array, by_pass: dict[int, Array], was_seen: Array, scale_doubts: Array
) -> Doubts:
    """Collect what faults could do to each offset.

    Parameters
    ----------
    distance, by_pass
        Of the beam from each centre: in the pass that came nearest, and in each pass.
    was_seen
        A mask of the members that have shifted the orbit.
    scale_doubts
        By plane, the part of a feedback's kicks that the BPMs leave open.
    """
    unnoticed, of_rivals = fit.by_member(_unnoticed), fit.by_member(_of_rivals)
    lasting = fit.by_member(
        lambda part: lasting_changes(part.section, fit.readings, part.state, part.outlier_sizes)
    )
    if_stopped, of_swap = bias_if_stopped(fit, by_pass), _of_swapped_trims(fit, by_pass)
    tested, throughout = {RIVAL: of_rivals}, dict[str, Array]()
    on_trust = {
        "a centre that moves with the current": np.full(of_rivals.shape, _CENTRE_MOTION),
        _STOPPED: if_stopped,
    }
    for kind, biases in zip(KINDS.values(), unnoticed + lasting):
        (throughout if kind.is_there_throughout else tested)[kind.text] = biases
    if fit.setup.steers:
        on_trust["a supply that also drives a magnet beside it"] = _of_a_second_magnet(fit)
        on_trust["a wrong scale that all BPMs of a plane share"] = _of_a_shared_scale(fit)
        tested["a trim that has another one's supply"] = of_swap
    else:
        # Two magnets with opposite shares may have each other's supply.
        on_trust["a wrong gain, which only steering can show"] = 2 * np.abs(np.nan_to_num(distance))
        on_trust[_STOPPED] = np.maximum(if_stopped, 3 * KNOWN_TO * ~was_seen)
        tested["a wrong scale of the feedback's kicks"] = scale_doubts[:, None] * np.abs(
            np.nan_to_num(distance)
        )
    has_no_readback = np.isin(fit.design.magnets, fit.setup.without_readback)
    likely = [of_rivals / BARS_IN_A_BOUND, of_swap / BARS_IN_A_BOUND, *lasting]
    likely.append(if_stopped * has_no_readback / THRESHOLD)
    return Doubts(tested, throughout, on_trust, np.linalg.norm(likely, axis=0))


def _unnoticed(part: SectionFit) -> Array:
    """Return the biases by kind of fault. They have no limit if the fit was not tested."""
    if part.influence is None:
        return np.full((len(KINDS), 2, len(part.section.members)), np.inf)
    return part.influence.unnoticed


def _of_rivals(part: SectionFit) -> Array:
    return part.influence.of_rivals if part.influence else np.zeros((2, len(part.section.members)))


def _of_a_second_magnet(fit: Fit) -> Array:
    """Return how far a magnet that the table lacks could have pulled each centre.

    Such a magnet shows only as a gain that is unlike the others.
    """
    gains = fit.modulation_gains
    is_wild = fit.by_member(lambda section: section.pulls["modulation_gain"]) > THRESHOLD
    share_of_second = np.abs(1 - np.median(gains) / np.where(is_wild, gains, np.median(gains)))
    return np.tile(_MAGNETS_APART * share_of_second * (fit.model.gain_doubts == 0), (2, 1))


def _of_a_shared_scale(fit: Fit) -> Array:
    """Return how far each offset is from true metres, if all BPMs of its plane have a wrong scale.

    The readings cannot tell that from a wrong scale of all correctors, and show only the product s
    of the two. With w for a BPM's usual error of gain, the bias is |offset| · (|s − 1| + w) / |s|.
    It is 0 while s is within w of 1.
    """
    scales, usual = _scales_of_steering(fit), np.array(BLOCKS["bpm_gain"].width)
    misses = np.abs(scales - 1)
    parts = np.where(misses > usual, (misses + usual) / np.abs(scales), 0)
    first_readings = fit.log.points[0].orbit[fit.model.steering.own]
    offsets = first_readings + fit.by_member(lambda part: part.parallel_offsets.value)
    return np.asarray(np.nan_to_num(np.abs(offsets)) * parts[:, None])


def _scales_of_steering(fit: Fit) -> Array:
    """Return, by plane, what the BPMs typically show of a corrector step over what was expected."""
    gains = fit.value_of("corrector_gain")
    is_measured = fit.error_of("corrector_gain") < _MEASURED_GAIN * np.abs(gains)
    is_measured &= np.any([point.kicks for point in fit.log.points], axis=0)
    of_bpms = np.median(fit.value_of("bpm_gain") / fit.model.expected("bpm_gain"), axis=1)
    products = gains / fit.model.expected("corrector_gain") * of_bpms[:, None]
    return np.array(
        [np.median(row[mask]) if mask.any() else 1.0 for row, mask in zip(products, is_measured)]
    )


def _of_swapped_trims(fit: Fit, by_pass: dict[int, Array]) -> Array:
    """Return the possible bias of the trims and coils whose gain is clearly unlike the others'.

    Each grows to its full size at its own pace. If two have each other's supply, their gains thus
    change from pass to pass, and neither tells how far the beam is from the centre.
    """
    expected = fit.model.means[fit.model.parts["modulation_gain"]]
    gains, errors = fit.by_member(lambda part: part.gains.measured) / expected
    is_measured = (fit.model.gain_doubts >= UNVOUCHED_GAIN) & (np.abs(errors) < 1)
    if not is_measured.any():
        return np.zeros((2, len(gains)))
    scatter = np.hypot(errors, BLOCKS["modulation_gain"].width)
    is_unlike = np.abs(gains - np.median(gains[is_measured])) > THRESHOLD * scatter
    return np.asarray(np.abs(weighted_distance(fit, by_pass)) * (is_measured & is_unlike))
