"""What only a simulation can know: the true offsets, and how near a result comes to them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.machines.channels import Channel
from pbba_bluesky.optics.response import corrector_response

from .accelerator import VirtualAccelerator
from .errors import Errors


def twin_of(result: Result) -> VirtualAccelerator:
    """The simulated machine of a run as the run found it, without its faults or its series."""
    recorded = json.loads(result.start["simulation"])
    machine, setup = result.estimator.machine, result.setup
    errors = Errors(**recorded["errors"] | {"series": "", "step_loss": 0.0})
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
    return _steered(
        accelerator, magnets, bpms, partial(distance_from_centres, accelerator, magnets)
    )


def true_offsets(accelerator: VirtualAccelerator, result: Result) -> Array:
    """What each of the result's rows should say, by the result's own definition of an offset.

    The accelerator must be as it was when the run began.
    """
    machine = accelerator.machine
    magnets = [row.magnet for row in result.rows]
    bpms = [machine.bpms.index(row.bpm) for row in result.rows]
    orbit = accelerator.orbit()
    if result.centred:
        chosen = result.centred
        own = [row.bpm for row in result.rows if row.magnet in chosen]
        orbit = orbit_through_centres(accelerator, chosen, own)
    if orbit is None:
        return np.full((2, len(bpms)), np.nan)
    on_centres = orbit.copy()
    sites = machine.lattice.sites(row.bpm for row in result.rows)
    on_centres[:, sites] -= distance_from_centres(accelerator, magnets, orbit)
    return accelerator.readings(on_centres)[:, bpms]


def miss(accelerator: VirtualAccelerator, result: Result) -> Array:
    """For each `ok` row, how far the beam is from the centre when it is put on the offset.

    For offsets on the orbit through all centres, the orbit is corrected onto all of them.
    """
    ok = np.array([row.ok for row in result.rows])
    rows = [row for row in result.rows if row.ok]
    found = np.array([row.offset for row in rows]).reshape(-1, 2).T
    if not rows or {row.magnet for row in rows} != set(result.centred):
        return found - true_offsets(accelerator, result)[:, ok]
    return miss_after_correction(accelerator, {row.magnet: row.bpm for row in rows}, found)


def miss_after_correction(
    accelerator: VirtualAccelerator, pairs: Mapping[str, str], offsets: Array
) -> Array:
    """Beam minus centre in each magnet, once the orbit is corrected onto its BPM's offset."""
    names = list(pairs.values())
    bpms = [accelerator.machine.bpms.index(name) for name in names]
    gains = accelerator.beam.imperfections.bpm_gains[:, bpms]
    orbit = _steered(
        accelerator, names, names, lambda o: (accelerator.readings(o)[:, bpms] - offsets) / gains
    )
    return distance_from_centres(accelerator, list(pairs), orbit)


def _steered(
    accelerator: VirtualAccelerator,
    places: Sequence[str],
    bpms: Sequence[str],
    error_of: Callable[[Array], Array],
) -> Array | None:
    """The orbit on which `error_of` vanishes at `places`, by least-squares correction on `bpms`."""
    gains = accelerator.beam.imperfections.corrector_gains
    at_places, at_bpms = (corrector_response(accelerator.machine, n) for n in (places, bpms))
    knobs = np.linalg.pinv(at_bpms)
    inverse = knobs @ np.linalg.pinv(at_places @ knobs) / np.where(gains, gains, 1)[..., None]
    strengths, kicks = accelerator.state()
    for _ in range(60):
        orbit = accelerator.beam.orbit(strengths, kicks)
        if orbit is None or np.abs(error := error_of(orbit)).max() < 1e-9:
            return orbit
        kicks = kicks - 0.7 * apply(inverse, error)
    return None
