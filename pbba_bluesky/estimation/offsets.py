"""From the fitted machine to what each BPM reads with the beam on its magnet's centre."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, apply, rms
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.planning.design import MOST_PAIRS

from .estimator import Estimator
from .evidence import Evidence, weigh
from .fit import SectionFit
from .model.bpms import as_read
from .noise.sources import MODEL_ERRORS
from .parameters import LAST_IN_OFFSETS, REPEATABILITY

_CAUSES = {
    "white": "the BPMs' noise",
    "jitter": "the beam's jitter",
    **dict.fromkeys(("walk", "drift"), "the orbit's drift"),
    "wave": "a periodic motion of the beam",
    "scatter": "noise that does not average down within a point",
    **dict.fromkeys(MODEL_ERRORS, "steps that the model does not explain"),
    "distance": "the beam's distance from the centres",
    "kicks": "kicks that appeared in mid-run",
    "priors": "what the readings cannot tell: the beam's angle in thick magnets, gains and optics",
}


@dataclass(frozen=True, eq=False)
class Offsets:
    """Arrays are (2, N) or (N,), for the design's members."""

    value: Array
    error: Array
    parallel: Array  # the reading with the beam on the centre, parallel to the starting orbit
    evidence: Evidence
    centred: Array  # those through whose centres the offsets' orbit passes
    limit: str  # the largest cause of error


def find_offsets(estimator: Estimator, margin: float = 1.0) -> Offsets:
    """Those of the latest fit. `margin` is that of the evidence."""
    design, own = estimator.design, estimator.paired_bpm
    evidence, enough = weigh(estimator, margin), MOST_PAIRS * design.paired.sum()
    # An unproven centre must not bend the orbit of the others, unless most are still unproven.
    known = evidence.proven if evidence.proven.sum() >= enough else evidence.has_value
    whole_ring = design.reference == "centres" and known.sum() >= enough
    value, variance = _readings_on_centres(estimator, known & whole_ring)
    white = estimator.by_channel(lambda fit: fit.noise.white)[own]
    gains = estimator.part("bpm_gain")[0][own]
    from_afar = np.nan_to_num(REPEATABILITY * evidence.distance * gains) ** 2
    unsettled = estimator.by_member(lambda fit: fit.last_step) ** 2
    readings = np.sum([point.count * (point.modulation != 0) for point in estimator.points], axis=0)
    bent = np.square(estimator.by_member(_stray_angles) * _distances_to_bpms(estimator))
    error = np.sqrt(variance + white / np.maximum(readings, 1) + from_afar + unsettled + bent)
    error = np.where(estimator.machine.reads[own], error, np.nan)
    causes: Counter[str] = Counter()
    for fit in estimator.fits:
        for (_, kind), part in fit.causes.items():
            causes[_CAUSES[kind]] += part
    causes[_CAUSES["priors"]] = variance[:, known].sum() - causes.total()
    causes[_CAUSES["distance"]] = from_afar[:, known].sum()
    causes[_CAUSES["kicks"]] = bent[:, known].sum()
    first = estimator.points[0].orbit[own]
    return Offsets(
        first + value,
        error,
        first + estimator.by_member(lambda fit: fit.parallel().value),
        evidence,
        known & whole_ring,
        causes.most_common(1)[0][0],
    )


def slope_doubts(estimator: Estimator, centred: Array, others: Collection[str]) -> dict[str, Array]:
    """By BPM, how far its offset may differ on the orbit through the centres of `others`."""
    steering, theirs = estimator.model.steering, np.isin(estimator.design.magnets, list(others))
    if not centred.any() or (centred == theirs).all():
        return {}
    matrix = steering.matrix(centred | theirs, steering.usable, onto_bpms=True)
    lever = (steering.at_bpms[steering.own] - steering.at_magnets) @ matrix[..., centred != theirs]
    doubts = np.linalg.norm(lever, axis=2) * rms(estimator.part("centre")[0][:, centred])[:, None]
    return dict(zip((member.bpm for member in estimator.design.members), doubts.T))


def _stray_angles(fit: SectionFit) -> Array:
    """Return the largest kick that appeared between the BPMs on either side of each member.

    Its place is known only roughly, so the beam's angle at the member is in doubt by as much.
    """
    section = fit.section
    kicks = np.zeros((fit.state.numbers[-1] + 1, 2 * len(section.sites)))
    for outlier, size in zip(fit.outliers, fit.values[len(section.index) :]):
        if outlier.kind == "kick":
            kicks[outlier.point :, outlier.place] += size
    nearby = section.bpms_from_members(np.arange(len(section.sites))) <= 1
    return np.asarray((np.abs(kicks).max(axis=0).reshape(-1, 2).T[:, None] * nearby).max(axis=2))


def _distances_to_bpms(estimator: Estimator) -> Array:
    """Return how far each member is from its BPM along the beam, for each plane."""
    lattice, bpms = estimator.machine.lattice, estimator.paired_bpm[1]
    apart = np.abs(
        lattice.positions(estimator.machine.bpms)[bpms]
        - lattice.positions(estimator.design.magnets)
    )
    return np.asarray(np.minimum(apart, lattice.length - apart))


def _readings_on_centres(estimator: Estimator, centred: Array) -> tuple[Array, Array]:
    """Each BPM's change from the first reading, and its variance.

    The beam is first steered through the `centred` magnets, as an orbit correction on their BPMs
    would do it, and from there moved onto each centre in parallel.
    """
    model, values, lattice = estimator.model, estimator.values, estimator.machine.lattice
    steering, parts, bpms = model.steering, model.parts, model.steering.bpm_of
    centres, count = estimator.part("centre")[0], bpms.shape[1]
    b, db = centres, np.zeros((2, count, parts[LAST_IN_OFFSETS].stop))
    mixing = np.tile(np.eye(count), (2, 1, 1))
    if centred.any():
        matrix = steering.matrix(centred, steering.usable, onto_bpms=True)
        start = np.zeros(len(model.sites), complex)
        orbit = model.steer(values, start, centres, lambda wanted: apply(matrix, wanted))[1]
        own, members = (
            lattice.sites(estimator.machine.bpms)[bpms[0]],
            model.sites[model.magnets.modulated],
        )
        b = centres + orbit[:, own] - orbit[:, members]
        lever = (steering.at_bpms[steering.own] - steering.at_magnets) @ matrix
        mixing += lever
        optics = optics_of(estimator.machine)
        at_members = optics.response(members, model.sites)
        by_kick = optics.response(own, model.sites) - at_members - lever @ at_members
        x, y = orbit[:, model.sites]
        by_gradient = by_kick[..., None] * np.array([[-x, y], [y, x]]).swapaxes(1, 2)[:, None]
        db[..., parts["gradient"]] = by_gradient.reshape(2, count, -1)
    for plane in range(2):
        db[plane, :, plane : 2 * count : 2] = mixing[plane]
    value, rows = as_read(values, parts, bpms, b, db)
    variance = np.zeros_like(value)
    for fit in estimator.fits:
        reported = np.flatnonzero(fit.section.reported & (fit.section.index < rows.shape[2]))
        own_rows = rows[..., fit.section.index[reported]]
        variance += np.square(own_rows @ fit.covariance_factor[reported]).sum(axis=2)
    return value, variance
