"""From the fitted machine to each BPM's offset, error bar and status."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.parallel import side_by_side
from pbba_bluesky.planning.design import CENTRES, CORRECTED, MOST_PAIRS, PARALLEL, Design

from .error_budget import error_budget, fitted_variances
from .evidence import Evidence, is_within, weigh_evidence
from .faults.kinds import BARS_IN_A_BOUND
from .fit import Fit
from .log import Log
from .model.bpms import as_read
from .reference import Corrected, ReferenceOrbit, predict_corrected_orbit
from .status import Cause
from .wiring import driven_instead, swapped_bpms

_MEMBERS_AT_A_TIME = 60


@dataclass(frozen=True)
class Verdict:
    """Why a member's value is not ok, and the other device if the cause names one."""

    cause: Cause
    other_device: str = ""

    def __str__(self) -> str:
        return self.cause.value.format(self.other_device)


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a fit says of each member's BPM. Arrays are planes by members, or by members alone.

    Attributes
    ----------
    offset, error
        What the BPM reads with the beam on the centre, and the standard deviation of measuring it.
    systematic_error
        What is left open besides, which no further pass takes away. The table shows their sum in
        quadrature.
    bound, bound_fault
        How far the offset can be off if any one fault has gone unnoticed, and that fault in words.
    verdicts, evidence
        Each member's status, and the tests behind it.
    magnification
        Of like errors of all centres, through the slope of the offsets' orbit.
    parallel
        The reading with the beam on the centre, parallel to the starting orbit.
    distance
        What the BPM reads on the offsets' orbit, less its offset.
    definition, orbit, centred
        What an offset means, the orbit on which it holds, and the members at which that one aims.
    largest_cause
        Of the errors, in words.
    """

    offset: Array
    error: Array
    systematic_error: Array
    bound: Array
    bound_fault: Array
    verdicts: tuple[Verdict, ...]
    evidence: Evidence
    magnification: Array
    parallel: Array
    distance: Array
    definition: str
    orbit: ReferenceOrbit
    centred: Array
    largest_cause: str


def assess(fit: Fit, margin: float = 1.0, is_final: bool = True) -> Assessment:
    """Turn the fitted centres into BPM offsets, and put each to the tests of evidence.

    A `margin` over 1 makes those tests stricter. Unless it `is_final`, the offsets' orbit also aims
    at the centres that another pass may yet prove.
    """
    log, own_bpms = fit.log, fit.model.steering.own
    evidence = weigh_evidence(fit, margin)
    if is_final:
        is_known = evidence.proven & ~np.isin(fit.design.magnets, list(log.magnet_faults))
    else:
        is_known = evidence.proven | (evidence.has_value & evidence.worth_another_pass)
    definition, centred = _definition(fit.design, evidence, is_known)
    on_orbit = predict_corrected_orbit(fit, centred)
    doubts = evidence.doubts
    biases = np.array([doubts.largest, doubts.largest_tested])
    changes, variances, magnification, bias, tested_bias = _as_readings(fit, on_orbit, biases)
    changes += fit.by_member(lambda part: part.misplacements)[0] * on_orbit.slopes
    budget = error_budget(fit, variances, evidence, on_orbit)
    of_noise = BARS_IN_A_BOUND * np.hypot(budget.error, budget.systematic_error)
    first = log.points[0].orbit
    orbit, (planes, members) = (
        first + on_orbit.residual_orbit,
        np.nonzero(centred & np.isfinite(budget.error)),
    )
    orbit[planes, own_bpms[1][planes, members]] += changes[planes, members]
    return Assessment(
        offset=first[own_bpms] + changes,
        error=budget.error,
        systematic_error=budget.systematic_error,
        bound=bias + of_noise,
        bound_fault=doubts.largest_fault,
        verdicts=_verdicts(fit, evidence, tested_bias + of_noise),
        evidence=evidence,
        magnification=magnification,
        parallel=first[own_bpms] + fit.by_member(lambda part: part.parallel_offsets.value),
        distance=(orbit - first)[own_bpms] - changes,
        definition=definition,
        orbit=ReferenceOrbit.in_run(fit, orbit, fit.setup.kicks + on_orbit.kicks),
        centred=centred,
        largest_cause=budget.largest_cause(is_known),
    )


def verdicts_without_a_fit(log: Log) -> tuple[Verdict, ...]:
    """Return each member's status in a run that measured nothing."""
    verdicts = []
    for member, magnet in enumerate(log.design.magnets):
        faults = [*_bpm_faults(log, member), log.magnet_faults.get(magnet, Cause.NOT_MEASURED)]
        verdicts.append(Verdict(faults[0]))
    return tuple(verdicts)


def _as_readings(fit: Fit, on_orbit: Corrected, biases: Array) -> Array:
    """Return what each member's BPM reads on the centre, its variance, magnification and biases.

    Like all readings in the fit, these are changes from those of the first point. The `biases` are
    those of the centres. The offsets' orbit passes a part of each on to the neighbours.
    """
    values, parts, bpms = fit.values, fit.model.parts, fit.model.steering.bpm_of

    def of_some(members: Array) -> Array:
        positions, by_parameter = on_orbit.on_centres[:, members], on_orbit.derivatives(members)
        by_centre = np.abs(by_parameter[..., parts["centre"]])
        magnification = np.linalg.norm(by_centre, axis=2)
        of_others = np.nan_to_num(biases.swapaxes(1, 2).reshape(len(biases), 1, 1, -1), posinf=0)
        passed_on = np.maximum(np.linalg.norm(by_centre * of_others, axis=3), biases[..., members])
        readings, derivatives = as_read(values, parts, bpms[:, members], positions, by_parameter)
        return np.array([readings, fitted_variances(fit, derivatives), magnification, *passed_on])

    count = bpms.shape[1]
    batches = np.array_split(np.arange(count), 1 + count // _MEMBERS_AT_A_TIME)
    return np.concatenate(side_by_side(of_some, batches), axis=2)


def _verdicts(fit: Fit, evidence: Evidence, bounds: Array) -> tuple[Verdict, ...]:
    """Return each member's status: a fault of its BPM or its supply, or the first test it fails."""
    log, magnets = fit.log, fit.design.magnets
    swapped, is_useful = swapped_bpms(fit), is_within(fit, bounds, evidence.useful_bound)
    driven = driven_instead(fit, np.array(magnets)[evidence.miswired].tolist())
    verdicts = []
    for member, magnet in enumerate(magnets):
        partners = (swapped[bpm] for bpm in _bpms_of(log, member) if bpm in swapped)
        candidates = [Verdict(Cause.BPM_SWAPPED, partner) for partner in partners]
        candidates += map(Verdict, _bpm_faults(log, member))
        if magnet in driven:
            candidates.append(Verdict(Cause.DRIVES_ANOTHER, driven[magnet]))
        if magnet in log.magnet_faults:
            candidates.append(Verdict(log.magnet_faults[magnet]))
        candidates += (Verdict(test.cause) for test in evidence.tests if not test.passed[member])
        if not is_useful[member]:
            candidates.append(Verdict(Cause.TOO_UNCERTAIN))
        verdicts.append(candidates[0] if candidates else Verdict(Cause.NONE))
    return tuple(verdicts)


def _bpms_of(log: Log, member: int) -> list[str]:
    """Return the names of the BPMs that read a member's x and y."""
    return [log.machine.bpms[bpm] for bpm in log.model.steering.bpm_of[:, member]]


def _bpm_faults(log: Log, member: int) -> list[Cause]:
    return [log.bpm_faults[bpm] for bpm in _bpms_of(log, member) if bpm in log.bpm_faults]


def _definition(design: Design, evidence: Evidence, is_known: Array) -> tuple[str, Array]:
    """Return what the offsets mean, and the members at whose centres their orbit aims."""
    if design.definition == CORRECTED:
        return CORRECTED, is_known
    enough = MOST_PAIRS * design.paired.sum()
    is_known = evidence.proven if evidence.proven.sum() >= enough else evidence.has_value
    if design.definition == CENTRES and is_known.sum() >= enough:
        return CENTRES, is_known
    return PARALLEL, np.zeros_like(is_known)
