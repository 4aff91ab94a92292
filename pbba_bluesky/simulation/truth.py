"""What only a simulation can know: the true offsets, and how near a result comes to them."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, apply
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.machines.channels import MOVER_ROLES, Channel
from pbba_bluesky.machines.description import Machine, OrbitCorrection
from pbba_bluesky.optics.movers import carry_no_bpm
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.planning.correction import NO_PENALTY
from pbba_bluesky.planning.design import PARALLEL, STRAIGHT, Design

from .accelerator import VirtualAccelerator
from .errors import Errors

_NO_RESPONSE = 1e-3  # m/rad
_LINE_ROUNDS = 4  # each leaves as much of the miss as the BPMs are rolled
_MOST_STEPS, _DAMPING = 80, 0.7


def twin_of(result: Result) -> VirtualAccelerator:
    """The simulated machine of a run as the run found it, without its faults or its series."""
    recorded = json.loads(result.start["simulation"])
    machine, setup = result.fit.machine, result.setup
    errors = Errors(**recorded["errors"] | {"series": "", "step_loss": 0, "field_shortfall": 0})
    whole = machine
    if result.design.first_turn:
        unread = (Channel(**c | {"curve": ()}) for c in json.loads(result.start["unread_channels"]))
        channels = sorted(
            [*machine.channels, *unread], key=lambda c: machine.lattice.index[c.element]
        )
        whole = replace(machine, geometry="ring", channels=tuple(channels))
    twin = VirtualAccelerator(whole, recorded["seed"], errors, recorded["model"])
    if result.design.first_turn:
        twin.select_first_turn(True)
    settings = machine.setpoints_for(setup.strengths, setup.kicks)
    for channel, offset in zip(machine.bpm_channels, setup.bpm_settings[machine.reads]):
        if np.isfinite(offset):
            settings[channel.offset_pv] = offset / channel.offset_unit
    twin.write(list(settings), list(settings.values()))
    return twin


def distance_from_centres(
    accelerator: VirtualAccelerator, magnets: Sequence[str], orbit: Array | None
) -> Array:
    """Beam minus centre in each magnet; NaN without an orbit."""
    sites = accelerator.machine.lattice.sites(magnets)
    shifts = accelerator.beam.imperfections.shifts[:, sites]
    return np.full(shifts.shape, np.nan) if orbit is None else orbit[:, sites] - shifts


def orbit_through_centres(
    accelerator: VirtualAccelerator, magnets: Sequence[str], bpms: Sequence[str]
) -> Array | None:
    """As an orbit correction on the magnets' own `bpms` would make it."""
    return _corrected(accelerator, NO_PENALTY, dict(zip(bpms, magnets)))


def true_offsets(accelerator: VirtualAccelerator, result: Result) -> Array:
    """What each of the result's rows should say, by the result's own definition of an offset.

    The accelerator must be as it was when the run began.
    """
    if result.definition == STRAIGHT:
        return readings_on_line(accelerator, result, _shifts_after_scan(accelerator, result))
    pairs, orbit = {row.bpm: row.magnet for row in result.rows}, accelerator.orbit()
    if result.definition != PARALLEL:
        centred = {bpm: magnet for bpm, magnet in pairs.items() if magnet in result.centred}
        setting = result.design.correction or NO_PENALTY
        orbit = _corrected(accelerator, setting, centred, result.design.held_beside(result.centred))
    if orbit is None:
        return np.full((2, len(pairs)), np.nan)
    bpms = [accelerator.machine.bpms.index(bpm) for bpm in pairs]
    return _readings_on_centres(accelerator, pairs, orbit)[:, bpms]


def distance_from_line(accelerator: VirtualAccelerator) -> Array:
    """Return the beam's distance at each BPM from the straight line that fits it best."""
    machine, orbit = accelerator.machine, accelerator.orbit()
    if orbit is None:
        return np.full(machine.reads.shape, np.nan)
    positions = orbit + accelerator.drift() + accelerator.beam.mover_shifts(accelerator.state()[1])
    at_bpms = positions[:, machine.lattice.sites(machine.bpms)]
    return np.asarray(at_bpms - _best_line(machine, at_bpms))


def _best_line(machine: Machine, positions: Array) -> Array:
    """Return the straight line through each plane's positions at the BPMs, passing over NaN."""
    places, lines = machine.lattice.positions(machine.bpms), np.zeros(positions.shape)
    for line, values in zip(lines, positions):
        if (known := np.isfinite(values)).sum() > 1:
            line[:] = np.polyval(np.polyfit(places[known], values[known], 1), places)
    return lines


def _shifts_after_scan(accelerator: VirtualAccelerator, result: Result) -> Array:
    """Return how far the last settings of an energy scan shift each element."""
    machine, setup, found = result.fit.machine, result.setup, dict(accelerator.settings)
    kicks = result.straightening.kicks if result.straightening else 0.0
    settings = machine.setpoints_for(setup.strengths, setup.kicks + kicks)
    movers = machine.with_role(*MOVER_ROLES)
    for below in (machine.moves.mover_overshoot_um * MICRO, 0.0):  # as the movers last went
        values = [settings[c.setpoint_pv] - below / abs(c.scale) for c in movers]
        accelerator.write([channel.setpoint_pv for channel in movers], values)
    shifts = accelerator.beam.mover_shifts(accelerator.state()[1])
    accelerator.write(list(found), list(found.values()))
    return shifts


def readings_on_line(accelerator: VirtualAccelerator, result: Result, shifts: Array) -> Array:
    """Return what the BPMs read on a straight line, with the elements so far shifted by movers.

    Any line is as good as another, so it is the one nearest to the `ok` offsets.
    """
    machine, on_line = accelerator.machine, -shifts
    offsets = np.transpose([row.offset if row.ok else (np.nan,) * 2 for row in result.rows])
    for _ in range(_LINE_ROUNDS):
        misses = (
            offsets - accelerator.readings(on_line)
        ) / accelerator.beam.imperfections.bpm_gains
        on_line[:, machine.lattice.sites(machine.bpms)] += _best_line(machine, misses)
    return accelerator.readings(on_line)


def true_shift(
    accelerator: VirtualAccelerator, design: Design, strengths: Array, kicks: Array
) -> Array:
    """The shift at the BPMs that the design's first group makes, from these settings."""
    machine, shares = accelerator.machine, design.shares(0)
    change = strengths * [shares.get(name, 0.0) for name in machine.magnets]
    sides = (1, -1 if design.both_sides else 0)
    plus, minus = (accelerator.beam.trajectory(strengths + side * change, kicks) for side in sides)
    return np.asarray(plus - minus)[:, machine.lattice.sites(machine.bpms)]


def miss(accelerator: VirtualAccelerator, result: Result) -> Array:
    """For each `ok` row, how far the beam is from the centre when it is put on the offset.

    Where a correction can reach all offsets at once, the orbit is corrected onto them.
    """
    ok = np.array([row.ok for row in result.rows])
    rows = [row for row in result.rows if row.ok]
    found = np.array([row.offset for row in rows]).reshape(-1, 2).T
    pairs = {row.magnet: row.bpm for row in rows}
    is_reached = not result.design.is_regularised and np.isfinite(found).all()
    if not (rows and is_reached and set(pairs) == set(result.centred)):
        return found - true_offsets(accelerator, result)[:, ok]
    return miss_after_correction(
        accelerator, pairs, found, result.design.held_beside(result.centred)
    )


def miss_after_correction(
    accelerator: VirtualAccelerator,
    pairs: Mapping[str, str],
    offsets: Array,
    held: Collection[str] = (),
) -> Array:
    """Beam minus centre in each magnet, once the orbit is corrected onto its BPM's offset."""
    targets = dict(zip(pairs.values(), offsets.T))
    orbit = _corrected(accelerator, NO_PENALTY, {}, [*held, *targets], targets)
    return distance_from_centres(accelerator, list(pairs), orbit)


def _readings_on_centres(
    accelerator: VirtualAccelerator, pairs: Mapping[str, str], orbit: Array
) -> Array:
    """What all BPMs read, with the beam at the paired ones moved onto their magnets' centres."""
    moved, sites = orbit.copy(), accelerator.machine.lattice.sites(pairs)
    moved[:, sites] -= distance_from_centres(accelerator, list(pairs.values()), orbit)
    return accelerator.readings(moved)


def _corrected(
    accelerator: VirtualAccelerator,
    setting: OrbitCorrection,
    centred: Mapping[str, str],
    held: Collection[str] = (),
    targets: Mapping[str, Array] | None = None,
) -> Array | None:
    return corrected_state(accelerator, setting, centred, held, targets)[0]


def corrected_state(
    accelerator: VirtualAccelerator,
    setting: OrbitCorrection,
    centred: Mapping[str, str],
    held: Collection[str] = (),
    targets: Mapping[str, Array] | None = None,
) -> tuple[Array | None, Array]:
    """Return the orbit and kicks at which a correction by SVD of the design's response rests.

    It aims at the centres of the magnets that `centred` has by BPM. The `held` BPMs stay at their
    `targets`, or else at their present readings.
    """
    beam, (strengths, kicks) = accelerator.beam, accelerator.state()
    machine = beam.machine
    orbit_at = partial(beam.orbit if machine.is_ring else beam.trajectory, strengths)
    if (orbit := orbit_at(kicks)) is None:
        return None, kicks
    wanted = accelerator.readings(orbit)
    for bpm, target in (targets or {}).items():
        wanted[:, machine.bpms.index(bpm)] = target
    used = machine.reads & np.isin(machine.bpms, [*centred, *held])
    knobs = ~carry_no_bpm(machine)[:, None]
    response = corrector_response(machine, machine.bpms) * used[..., None] * knobs
    left, values, right = np.linalg.svd(response, full_matrices=False)
    counts = np.reshape(setting.singular_values or (math.inf,) * 2, (2, 1))
    kept = (values > _NO_RESPONSE) & (np.arange(values.shape[1]) < counts)
    penalty = (setting.kick_penalty_m_per_rad or 0) ** 2
    weights = kept * values / np.where(kept, values**2 + penalty, 1)
    inverse = right.swapaxes(1, 2) * weights[:, None] @ left.swapaxes(1, 2)
    leak = (np.eye(kicks.shape[1]) * knobs - inverse @ response) * bool(penalty)
    at_targets = corrector_response(machine, [centred.get(bpm, bpm) for bpm in machine.bpms])
    # Without a penalty, the kicks never leave the span of the singular vectors that are kept.
    newton = np.linalg.pinv(inverse @ at_targets @ (inverse @ response + leak) + leak, 1e-6)
    gains = beam.imperfections.corrector_gains
    gains = np.where(gains, np.sign(gains) if setting.is_regularised else gains, 1)
    bpm_signs = np.sign(beam.imperfections.bpm_gains)
    is_centred = np.isin(machine.bpms, list(centred))
    for _ in range(_MOST_STEPS):
        aim = np.where(is_centred, _readings_on_centres(accelerator, centred, orbit), wanted)
        errors = np.where(used, accelerator.readings(orbit) - aim, 0) * bpm_signs
        step = apply(newton, apply(inverse, errors) + apply(leak, kicks * gains))
        if np.abs(apply(at_targets, step)).max() < 1e-9:
            return orbit, kicks
        kicks = kicks - _DAMPING * step / gains
        if (orbit := orbit_at(kicks)) is None:
            break
    return None, kicks
