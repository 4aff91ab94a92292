"""Alignment of a line from its trajectories at several energies, after Emma, Carr and Nuhn."""

import math
from functools import partial

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.estimation.readings import Label, Point, ScanPoint
from pbba_bluesky.estimation.straight_line.fit import bpm_noise
from pbba_bluesky.estimation.straight_line.straightening import Straightening
from pbba_bluesky.estimation.straight_line.wavelength import energy_shown
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.energy_scan import (
    FEWEST_READINGS,
    FEWEST_ROUNDS,
    forecast,
    probe_readings,
    readings_needed,
    scan_of_energies,
)

from ..guard import run_guarded
from ..measuring.computing import compute
from ..measuring.energies import check_energy_can_be_set, give_energy_back, set_energy
from ..measuring.points import go_to, read_point, take_baseline
from ..measuring.run import Run
from ..measuring.steering import walk
from ..measuring.watching import check_limits
from ..recording import Plan
from ..safety.orbit import MOST_LOAD
from .record import Method, Options, feedback_caution

_MOST_ROUNDS = 5
_WORTHWHILE = 0.85  # a round that has not cut the distance to this part was the last
_PROBE, _PROBE_PART = 100 * MICRO, 0.1  # its oscillation, and its largest part of the orbit limit
_ENERGY_TOLERANCE = 0.1  # relative; the fit finds the rest
_LEAST_CHANGE = 0.08  # of the energy, that the beam can still be seen to have made
_MOST_REQUESTS = 3  # to the operator, for one energy


def straighten(run: Run, options: Options) -> Plan[None]:
    """Scan the energy, fit, and move onto a straight line, until another round would not help."""
    own, *others = run.design.energies_gev
    try:
        count, steering_count = yield from _averages(run, options.averages)
        yield from _try_probe(run)
        yield from _measure_at(run, own, count)
        distance = math.inf
        for number in range(1, (options.iterations or _MOST_ROUNDS) + 1):
            run.begin_pass()
            yield from _scan(run, others, count)
            yield from _measure_at(run, own, steering_count)
            yield from _move_onto_line(run, count)
            before, distance = distance, (yield from _fit(run)).expected_distance
            is_done = distance <= run.design.precision or distance > _WORTHWHILE * before
            if is_done and number >= FEWEST_ROUNDS and not options.iterations:
                break
    finally:
        give_energy_back(run)
    if distance > run.design.precision:
        yield from run.recording.note(
            f"The wanted {run.design.precision / MICRO:g} µm was not reached: the trajectory may "
            f"be {distance / MICRO:.1f} µm rms from a straight line."
        )


def _averages(run: Run, given: int | None) -> Plan[tuple[int, int]]:
    """Return the `readings_needed` for the noise and the jitter that the beam shows."""
    # The steering's fit learns the jitter from these readings too, so they are always taken.
    point = yield from take_baseline(run, run.kicks, FEWEST_READINGS)
    if given:
        return given, given
    noise = max(np.median(bpm_noise([point], plane)) for plane in range(2))
    return readings_needed(run.design, noise, np.nanmedian(point.scatter, axis=1).max())


def _probe(run: Run) -> Array:
    """Return a change of the first working knob in each plane, for an oscillation of the beam."""
    limits, kicks = run.corrector_limits, np.zeros(run.kicks.shape)
    reach = np.abs(run.fit.model.steering.at_bpms).max(axis=1) * np.abs(limits.gains)
    size = min(_PROBE, _PROBE_PART * limits.orbit_limit)
    for plane, usable in enumerate(~run.log.correctors_out & (reach > 0)):
        if not usable.any():
            raise MachineError("No mover or corrector is left to steer with.")
        knob = usable.argmax()
        down, up = limits.ranges[:, plane, knob] - run.kicks[plane, knob]
        kicks[plane, knob] = np.clip(math.copysign(size / reach[plane, knob], up + down), down, up)
    return kicks


def _try_probe(run: Run) -> Plan[None]:
    """Make the probe once in small steps, which shows its knobs' gains or leaves them out."""
    while True:
        left_out = run.log.correctors_out
        yield from walk(run, _probe(run), run.steering_averages)
        yield from walk(run, 0 * run.kicks, run.steering_averages)
        if np.array_equal(left_out, run.log.correctors_out):
            return


def _scan(run: Run, energies: list[float], count: int) -> Plan[None]:
    """Measure at each energy at which the trajectories so far say that the orbit limit holds."""
    own = run.rig.machine.energy_gev
    # If even the nearest is in doubt, a smaller change of energy first shows what it would do.
    first = energies[0]
    while not (yield from _is_safe(run, first)):
        first = float(f"{math.sqrt(first * own):.3g}")
        if abs(math.log(first / own)) < _LEAST_CHANGE:
            raise MachineError(
                "At any other energy the orbit might pass max_orbit_change_mm. Correct the "
                "trajectory first, or raise that limit if it is safe."
            )
    yield from _measure_at(run, first, count)
    for energy in (energy for energy in energies if energy != first):
        if (yield from _is_safe(run, energy)):
            yield from _measure_at(run, energy, count)
        else:
            yield from run.recording.note(
                f"Round {run.iteration} leaves out {energy:g} GeV, "
                "where the orbit might pass its limit."
            )


def _is_safe(run: Run, energy: float) -> Plan[bool]:
    """Return whether the orbit will surely stay within its limit at an energy."""
    found = yield from _fit(run)
    change = yield from compute(run, partial(found.largest_reading_change, energy))
    return change <= MOST_LOAD * run.corrector_limits.orbit_limit


def _measure_at(run: Run, energy: float, count: int) -> Plan[None]:
    """Go to an energy, prove it on the beam, and add its two trajectories to the scan."""
    kicks, complaint = run.kicks, ""
    previous = run.log.scan[-1].energy_gev if run.log.scan else math.nan
    for _ in range(_MOST_REQUESTS if run.setpoints.energy_supply is None else 1):
        if run.log.scan or complaint:
            yield from set_energy(run, energy, complaint)
        plain = yield from _read(run, kicks, count)
        kicked = yield from _read(run, kicks + _probe(run), probe_readings(count))
        yield from _go_back_to(run, kicks)
        shown = yield from compute(run, partial(energy_shown, run.log, plain, kicked))
        miss, from_previous = np.abs(np.log(shown / np.array([energy, previous])))
        if miss <= _ENERGY_TOLERANCE and not from_previous < miss:
            yield from run.add_to_scan(ScanPoint(energy, plain), ScanPoint(energy, kicked))
            if energy == run.rig.machine.energy_gev:
                run.note_energy(math.nan)
            return
        seen = "no oscillation that fits the lattice" if math.isnan(shown) else f"{shown:.3g} GeV"
        complaint = f"The beam shows {seen}, and should be at {energy:g} GeV."
    raise MachineError(
        f"{complaint} Check that the energy changes, that the line's magnets do not change with "
        "it, and that no feedback is on."
    )


def _read(run: Run, kicks: Array, count: int) -> Plan[Point]:
    """Read a trajectory, however many tries that needs."""
    while (
        point := (yield from read_point(run, Label("energy", run.iteration), kicks, count))
    ) is None:
        pass
    check_limits(run, point.orbit, np.array(point.tune_shift))
    return point


def _go_back_to(run: Run, kicks: Array) -> Plan[None]:
    while not (yield from go_to(run, Label("energy", run.iteration), kicks)):
        pass


def _move_onto_line(run: Run, count: int) -> Plan[None]:
    """Steer at the line's own energy, in safe steps, and add the new trajectory to the scan."""
    found = yield from _fit(run)
    if not found.is_explained:
        raise MachineError(
            "The model does not explain the trajectories, so nothing is moved by them. Check the "
            "lattice, the column carries, and what else changes with the energy."
        )
    kicks = yield from compute(run, partial(found.next_kicks, ~run.log.correctors_out))
    run.disturbances.add()  # the steering's own fit must not compare orbits across a scan
    yield from take_baseline(run, run.kicks, run.steering_averages)
    yield from walk(run, kicks, run.steering_averages)
    point = yield from _read(run, run.kicks, count)
    yield from run.add_to_scan(ScanPoint(run.rig.machine.energy_gev, point))


def _fit(run: Run) -> Plan[Straightening]:
    if (found := (yield from compute(run, lambda: Straightening.of(run.log)))) is None:
        raise MachineError("No BPM is left in one of the planes. The run cannot go on.")
    return found


def _cautions(machine: Machine) -> list[str]:
    lines = feedback_caution(machine)
    if machine.energy_channel is None:
        lines.append(
            "The table has no energy channel, so you will be asked to set each energy. If the run "
            f"ends early, set it back to {machine.energy_gev:g} GeV yourself."
        )
    return lines


METHOD = Method(
    "energy",
    "Energy-scan alignment",
    "the energy is scanned, and the line is made straight",
    straighten,
    options=("averages", "iterations", "keep_orbit", "calibration"),
    make_design=scan_of_energies,
    forecast=forecast,
    modulates=False,
    cautions=_cautions,
    guard=partial(run_guarded, check=check_energy_can_be_set),
)
