"""Working out the pairs, groups, scans and starting orbit of another program's readings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, apply
from pbba_bluesky.estimation.log import Log
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.readings import IMPORTED, Label, Point, Setup
from pbba_bluesky.estimation.scans import without_noisy_bpms
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import knob_response
from pbba_bluesky.planning.correction import with_correction
from pbba_bluesky.planning.design import ALL_GROUPS, NO_GROUP, Design, Member
from pbba_bluesky.planning.pairing import choose_pairs, with_other_planes

from .gaps import without_gaps
from .measurements import Measurements

_PRECISION = 10 * MICRO  # nothing more can be measured, so this only says what counts as near
_LEAST_NOISE = 0.05 * MICRO  # where no scan shows it, the residuals raise it from this
_IN_STEP = 0.999  # the correlation from which two magnets' modulations count as one group's
_SECONDS_PER_ORBIT = 5.0  # if the files have no times


def as_log(
    machine: Machine, measured: Measurements, pairs: Mapping[str, str], unwanted: Sequence[str] = ()
) -> Log:
    """Return the log of a run that would have taken these readings.

    `pairs` are the user's own. `unwanted` are the devices that will be left out, so that no orbit
    is lost to a gap in their readings, and no BPM to a pair with them.
    """
    measured = replace(measured, scans=_steps_and_scans(measured)[1])
    measured = without_gaps(machine, measured, np.isin(machine.bpms, unwanted))
    is_used = np.asarray(measured.modulation.any(axis=0))
    modulation = measured.modulation[:, is_used]
    magnets = list(compress(machine.magnets, is_used))
    offered = {m: bpm for m, bpm in measured.pairs.items() if m in magnets and m not in unwanted}
    design = _design(machine, magnets, modulation, _pairs(machine, offered, pairs))
    steps, scans = _steps_and_scans(measured)
    is_steered = len(set(steps)) > 1
    unknown = np.full((2, 2, len(design.members)), np.nan)
    setup = Setup(
        IMPORTED,
        machine.strengths,
        np.zeros(machine.is_rf.shape),
        measured.bpm_settings,
        earlier=unknown,
        title="Analysis of earlier measurements",
        steers=is_steered,
    )
    count = len(measured.orbits)
    times = np.arange(count) * _SECONDS_PER_ORBIT if measured.times is None else measured.times
    start = _starting_orbit(machine, measured, scans)
    log = Log.empty(Model(machine, design, setup))
    first = _point(Label("steer"), 0, -_SECONDS_PER_ORBIT, 0 * modulation[0], setup.kicks, start)
    log = log.with_point(replace(first, samples=first.samples[:0]))
    for row, orbit in enumerate(measured.orbits):
        label = _label(design, steps[row] + 1, modulation[row])
        time = times[row] - times[0]
        log = log.with_point(
            _point(label, scans[row] + 1, time, modulation[row], measured.kicks[row], orbit)
        )
    return without_noisy_bpms(log)


def _pairs(machine: Machine, offered: Mapping[str, str], own: Mapping[str, str]) -> dict[str, str]:
    """Return the user's `own` pairs, and for each other BPM the nearest magnet that files offer."""
    pairs = dict(own)
    for magnet in sorted(offered, key=lambda m: np.ptp(machine.lattice.positions([m, offered[m]]))):
        if magnet not in pairs and offered[magnet] not in pairs.values():
            pairs[magnet] = offered[magnet]
    return pairs


def _design(
    machine: Machine, magnets: list[str], modulation: Array, given: Mapping[str, str]
) -> Design:
    """Return the design whose members are these magnets, with a column of `modulation` each."""
    if others := [name for name in magnets if machine.order(name) != 1]:
        raise InputError(
            f"Only scans of quadrupoles can be analysed. Take out those of {listing(others, 4)}."
        )
    if idle := [name for name in given if name in machine.magnets and name not in magnets]:
        raise InputError(f"{listing(idle, 4)} is paired, but never changes in these readings.")
    _, pairs, omissions = choose_pairs(machine, magnets, given)
    if not pairs:
        reasons = listing((f"{omission.magnet}: {omission.reason}" for omission in omissions), 4)
        raise InputError(
            f"No magnet of these readings has a BPM ({reasons}). Name one with --pair MAGNET=BPM."
        )
    # Magnets whose changes keep one ratio are a group. The first of them leads it.
    directions = modulation / np.linalg.norm(modulation, axis=0)
    leaders = (np.abs(directions.T @ directions) > _IN_STEP).argmax(axis=0)
    groups = np.unique(leaders, return_inverse=True)[1]
    shares = modulation[np.abs(modulation).argmax(axis=0)[leaders], np.arange(len(magnets))]
    members = (
        Member(name, pairs.get(name, ""), int(group), float(share))
        for name, group, share in zip(magnets, groups, shares)
    )
    design = Design(
        machine.name,
        order=1,
        members=tuple(members),
        omissions=tuple(omissions),
        together=False,
        both_sides=bool((modulation * shares < 0).any()),
        precision=_PRECISION,
        expected_noise=_LEAST_NOISE,
    )
    return with_correction(machine, with_other_planes(machine, design))


def _steps_and_scans(measured: Measurements) -> tuple[Array, Array]:
    """Return the number of each orbit's step, at one setting of the correctors, and of its scan.

    The orbit may have changed for unknown reasons between two scans. Besides those that the files
    mark, a scan ends where other magnets or other correctors take over.
    """
    is_new_scan = np.diff(measured.scans, prepend=measured.scans[0]) != 0
    is_modulated = measured.modulation != 0
    if not measured.kicks.any():  # the beam may have been steered before each orbit at rest
        was_modulated = np.append(False, is_modulated.any(axis=1)[:-1])
        is_new_scan |= (
            was_modulated
            & ~is_modulated.any(axis=1)
            & np.append(is_modulated.any(axis=1)[1:], False)
        )
    moved = (
        np.diff(measured.kicks, axis=0, prepend=measured.kicks[:1]).reshape(len(is_new_scan), -1)
        != 0
    )
    steps = np.cumsum(is_new_scan | moved.any(axis=1))
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    magnets = np.logical_or.reduceat(is_modulated, starts)
    for number, (before, start) in enumerate(pairwise(starts), 1):
        has_other_magnets = (
            magnets[number - 1].any()
            and magnets[number].any()
            and not (magnets[number] & magnets[number - 1]).any()
        )
        has_other_correctors = (
            before and not is_new_scan[before] and (moved[start] & ~moved[before]).any()
        )
        is_new_scan[start] |= bool(has_other_magnets or has_other_correctors)
    return steps, np.cumsum(is_new_scan)


def _starting_orbit(machine: Machine, measured: Measurements, scans: Array) -> Array:
    """Return the orbit without kicks or modulation: the median of where each scan puts it."""
    orbits = measured.orbits - apply(knob_response(machine, machine.bpms), measured.kicks)
    settings = np.hstack([measured.kicks.reshape(len(orbits), -1), measured.modulation])
    estimates = []
    for scan in np.unique(scans):
        rows = scans == scan
        mean_setting, mean_orbit = settings[rows].mean(axis=0), orbits[rows].mean(axis=0)
        weights = mean_setting @ np.linalg.pinv(settings[rows] - mean_setting, 1e-6)
        estimates.append(mean_orbit - np.tensordot(weights, orbits[rows] - mean_orbit, 1))
    return np.asarray(np.median(estimates, axis=0))


def _label(design: Design, iteration: int, modulation: Array) -> Label:
    """Return the label for an orbit with this modulation."""
    groups = np.unique(design.group_of[modulation != 0]).tolist()
    if len(groups) != 1:
        return Label(
            "scan", iteration, group=ALL_GROUPS if groups else NO_GROUP, side=float(bool(groups))
        )
    shares = design.shares_by_group[groups[0]]
    return Label(
        "scan", iteration, group=groups[0], side=float(modulation @ shares / (shares @ shares))
    )


def _point(
    label: Label, epoch: int, time: float, modulation: Array, kicks: Array, orbit: Array
) -> Point:
    none = np.zeros(orbit.shape)
    return Point(
        label, int(epoch), float(time), modulation, kicks, orbit, none, 1, orbit[None], none != 0
    )
