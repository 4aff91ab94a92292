"""From the fitted machine to what each BPM reads with the beam on its magnet's centre."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.planning.design import CENTRES, CORRECTED, MOST_PAIRS, PARALLEL, Design

from .estimator import Estimator
from .evidence import Evidence, weigh
from .fit import SectionFit
from .model.bpms import as_read
from .noise.sources import MODEL_ERRORS
from .parameters import BLOCKS, REPEATABILITY
from .reference import ReferenceOrbit, corrected

_CAUSES = {
    "white": "the BPMs' noise",
    "jitter": "the beam's jitter",
    **dict.fromkeys(("walk", "drift"), "the orbit's drift"),
    "wave": "a periodic motion of the beam",
    "scatter": "noise that does not average down within a point",
    **dict.fromkeys(MODEL_ERRORS, "changes of the orbit that the model does not explain"),
    "distance": "the beam's distance from the centres",
    "kicks": "kicks that appeared in mid-run",
    "doubt": "correctors whose kicks are not as the channel table says",
    "priors": "what the readings cannot tell: the beam's angle in thick magnets, gains and optics",
}


@dataclass(frozen=True, eq=False)
class Offsets:
    """Arrays are (2, N) or (N,), for the design's members."""

    value: Array
    error: Array  # of the measurement
    doubt: Array  # what is left open besides, and no further pass takes away
    magnification: Array  # of like errors of all centres, through the slope of the offsets' orbit
    parallel: Array  # the reading with the beam on the centre, parallel to the starting orbit
    distance: Array  # what the BPM reads on the offsets' orbit, less its offset
    evidence: Evidence
    definition: str
    centred: Array  # those at whose centres the offsets' orbit aims
    orbit: ReferenceOrbit
    limit: str  # the largest cause of error


def find_offsets(estimator: Estimator, margin: float = 1.0, failed: Array | None = None) -> Offsets:
    """Those of the latest fit. `margin` is that of the evidence.

    At the end of a run, `failed` masks the members that a fault has cost. Before that, those that
    may yet be proven count as if they were.
    """
    design, setup, own = estimator.design, estimator.setup, estimator.paired_bpm
    evidence, model = weigh(estimator, margin), estimator.model
    if failed is None:
        known = evidence.proven | (evidence.has_value & evidence.worth_another_pass)
    else:
        known = evidence.proven & ~failed
    definition, centred = _definition(design, evidence, known)
    on_orbit = corrected(estimator, centred)
    value, rows = as_read(
        estimator.values, model.parts, own[1], on_orbit.on_centres, on_orbit.derivatives
    )
    variance = _variances(estimator, rows)
    white = estimator.by_channel(lambda fit: fit.noise.white)[own]
    gains = estimator.part("bpm_gain")[0][own]
    from_afar = np.nan_to_num(REPEATABILITY * evidence.distance * gains) ** 2
    if setup.under_feedback:
        # The fit averages with a resumed run's values, but the correctors' gains spoil both alike.
        shared = np.nan_to_num(BLOCKS["corrector_gain"].width * evidence.distance * gains)
        from_afar += np.isfinite(setup.earlier[0]) * shared**2 / 2
    unsettled = estimator.by_member(lambda fit: fit.last_step) ** 2
    readings = np.sum([point.count * (point.modulation != 0) for point in estimator.points], axis=0)
    levers = _distances_to_bpms(estimator)
    bent = np.square(estimator.by_member(_stray_angles) * levers)
    unexplained = np.square(estimator.by_member(_open_angles) * levers)
    error = np.sqrt(variance + white / np.maximum(readings, 1) + from_afar + unsettled + bent)
    error = np.where(estimator.machine.reads[own], error, np.nan)
    causes: Counter[str] = Counter()
    for fit in estimator.fits:
        for (_, kind), part in fit.causes.items():
            causes[_CAUSES[kind]] += part
    causes[_CAUSES["priors"]] = variance[:, known].sum() - causes.total()
    others = {"distance": from_afar, "kicks": bent + unexplained, "doubt": on_orbit.doubt**2}
    for kind, each in others.items():
        causes[_CAUSES[kind]] = each[:, known].sum()
    first = estimator.points[0].orbit
    orbit, (planes, members) = first + on_orbit.errors, np.nonzero(centred & np.isfinite(error))
    orbit[planes, own[1][planes, members]] += value[planes, members]
    return Offsets(
        first[own] + value,
        error,
        np.sqrt(on_orbit.doubt**2 + unexplained),
        np.linalg.norm(on_orbit.derivatives[..., model.parts["centre"]], axis=2),
        first[own] + estimator.by_member(lambda fit: fit.parallel().value),
        (orbit - first)[own] - value,
        evidence,
        definition,
        centred,
        ReferenceOrbit.in_run(estimator, orbit, setup.kicks + on_orbit.kicks),
        causes.most_common(1)[0][0],
    )


def _definition(design: Design, evidence: Evidence, known: Array) -> tuple[str, Array]:
    """Return what the offsets mean, and the members at whose centres their orbit aims."""
    if design.definition == CORRECTED:
        return CORRECTED, known
    enough = MOST_PAIRS * design.paired.sum()
    known = evidence.proven if evidence.proven.sum() >= enough else evidence.has_value
    if design.definition == CENTRES and known.sum() >= enough:
        return CENTRES, known
    return PARALLEL, np.zeros_like(known)


def _stray_angles(fit: SectionFit) -> Array:
    """Return the largest kick that appeared between the BPMs on either side of each member.

    Its place is known only roughly, so the beam's angle at the member is in doubt by as much.
    """
    return _largest_nearby(fit, np.abs(fit.appeared_kicks).max(axis=0).ravel())


def _open_angles(fit: SectionFit) -> Array:
    """Return the same for the kicks that the fit leaves unexplained in each member's last point.

    The fit looks at steps, and may take a large miss for noise or not see it, as across a pause.
    """
    residuals = fit.state.residual[fit.state.last_modulated]
    return _largest_nearby(fit, np.abs(fit.section.orbit.kicks_behind(residuals)))


def _largest_nearby(fit: SectionFit, kicks: Array) -> Array:
    """`kicks` holds x and y of each site: once for all members, or a row for each."""
    section = fit.section
    nearby = section.bpms_from_members(section.nearest_bpm) <= 1
    by_site = kicks.reshape(*kicks.shape[:-1], len(section.sites), 2)
    return np.asarray((by_site * nearby[..., None]).max(axis=1).T)


def _distances_to_bpms(estimator: Estimator) -> Array:
    """Return how far each member is from its BPM along the beam, for each plane."""
    lattice, bpms = estimator.machine.lattice, estimator.paired_bpm[1]
    apart = np.abs(
        lattice.positions(estimator.machine.bpms)[bpms]
        - lattice.positions(estimator.design.magnets)
    )
    return np.asarray(np.minimum(apart, lattice.length - apart))


def _variances(estimator: Estimator, rows: Array) -> Array:
    """Return those of the values whose derivatives by the parameters are `rows`."""
    variance = np.zeros(rows.shape[:2])
    for fit in estimator.fits:
        reported = np.flatnonzero(fit.section.reported & (fit.section.index < rows.shape[2]))
        own_rows = rows[..., fit.section.index[reported]]
        variance += np.square(own_rows @ fit.covariance_factor[reported]).sum(axis=2)
    return variance
