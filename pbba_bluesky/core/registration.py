"""From the magnets' centres to what the BPMs beside them read."""

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, apply, rms

from .estimator import Estimator
from .optics import optics_of
from .points import Shift
from .response import allowed_correctors
from .steering import steering_matrix

_LEVER_ERROR = 0.03
_SURVEY_ERROR = 100 * MICRO  # how far neighbouring magnets are usually out of line


def register(
    estimator: Estimator, centres: Array, error: Array, centred: Array
) -> tuple[Array, Array]:
    """Turn centres into BPM readings: on the orbit through `centred`, else parallel to the start.

    The slope between magnet and BPM is partly calculated, so that part adds to the error.
    """
    design, response = estimator.design, estimator.response
    offset = estimator.points[0].orbit[:, estimator.bpm_of] + centres
    kicks = np.zeros_like(estimator.points[0].kicks)
    sensitivity = estimator.lever  # of the offsets to an error in the actual kicks
    if centred.any():
        allowed = allowed_correctors(estimator.machine, design.correctors)
        steering = steering_matrix(response, centred, allowed, as_seen_by=estimator.at_own_bpms)
        last = estimator.baselines[-1]
        modelled = apply(response.at_magnets, estimator.actual_kicks(last))
        kicks = apply(steering, np.nan_to_num(modelled + centres - estimator.position(last)))
        offset = offset + apply(estimator.lever, kicks)
        if design.together:  # then only kicks that leave the centres alone are calculated away
            sensitivity = sensitivity - sensitivity @ steering @ response.at_magnets
        mixing = np.eye(len(centred)) + estimator.lever @ steering
        error = np.sqrt(apply(mixing**2, np.nan_to_num(error) ** 2))
    calculated = np.zeros_like(offset)
    latest = {shift.label.group: shift for shift in estimator.shifts.values()}
    for shift in latest.values():
        rest = apply(estimator.lever, kicks - estimator.actual_kicks(shift.baseline))
        estimate = estimator.kick_estimate(shift.baseline)
        calculated[:, shift.moved] = (_LEVER_ERROR * rest[:, shift.moved]) ** 2
        calculated[:, shift.moved] += estimate.variance(sensitivity[:, shift.moved])
    thickness = _thick_lens_variance(estimator, centres, latest)
    return offset, np.sqrt(error**2 + calculated + thickness)


def _thick_lens_variance(estimator: Estimator, centres: Array, latest: dict[int, Shift]) -> Array:
    """A beam that crosses a thick magnet at an angle is shifted even if it is centred on average.

    Its kick then changes along the magnet, which the fit takes for offsets in the whole group.
    The starting angle is not measured: it is taken as that of a betatron wave as large as the
    beam's distance from the centres. Returns variances.
    """
    machine, design = estimator.machine, estimator.design
    lattice, optics = machine.lattice, optics_of(machine)
    wave = rms(centres)[:, None]
    if design.on_all_centres:
        wave = np.minimum(wave, _SURVEY_ERROR)
    variance = np.zeros_like(centres)
    for group, shift in latest.items():
        shares = design.shares(group)
        sites, bpms = lattice.sites(shares), lattice.sites(machine.bpms)
        change = np.array(
            [s * lattice[n].strength(design.order) * lattice[n].length for n, s in shares.items()]
        )
        leak = np.linalg.pinv(optics.response(bpms, sites) * change, 1e-6)
        leak = leak @ (optics.response(bpms, sites, across="sources") * change / 12)
        rise = wave * np.abs(optics.floquet_change / optics.floquet)[:, sites]  # x′·L
        if design.order == 1 and not design.on_all_centres:
            for plane, kicks in enumerate(estimator.actual_kicks(shift.baseline)):
                correctors = lattice.sites(machine.correctors[plane])
                steered = optics.response(sites, correctors, across="observers")[plane]
                rise[plane] = np.hypot(rise[plane], steered @ kicks[: len(correctors)])
        variance[:, design.group_of == group] = apply(leak**2, rise**2)
    return variance
