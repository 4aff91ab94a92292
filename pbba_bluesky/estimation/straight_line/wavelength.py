"""The beam's energy, from the wavelength of the oscillation that one knob makes.

A straight trajectory is the same at every energy, just as any trajectory is if the energy has not
changed. So only a deliberate oscillation can prove a change.
"""

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.optics.energy import optics_at
from pbba_bluesky.optics.linear import UnstableOptics
from pbba_bluesky.optics.maps import gradients_of
from pbba_bluesky.optics.movers import shifts_per_kick

from ..log import Log
from ..readings import Point

_STEP = 1.02  # from one energy that is tried to the next
_BEYOND = 1.5  # how far those go past the scan's lowest and highest
_MOST_LEFT = 0.5  # of the oscillation, by the energy that fits best


def energy_shown(log: Log, plain: Point, kicked: Point) -> float:
    """Return the energy in GeV that best explains the change between two points; NaN if none does.

    The launch and the size of the kick are free. Absolute values of the residuals are added up, so
    that one faulty BPM does not decide.
    """
    energies = log.design.energies_gev
    change = (kicked.orbit - plain.orbit) / log.model.expected("bpm_gain")
    is_read = log.good_channels & np.isfinite(change)
    ends = np.log([min(energies) / _BEYOND, max(energies) * _BEYOND])
    trials = np.exp(np.arange(ends[0], ends[1], np.log(_STEP)))
    left = np.array([_left(log, kicked.kicks - plain.kicks, change, is_read, e) for e in trials])
    is_explained = left.min() < _MOST_LEFT * np.abs(change[is_read]).sum()
    return float(trials[left.argmin()]) if is_explained else np.nan


def _left(log: Log, kicks: Array, change: Array, is_read: Array, energy_gev: float) -> float:
    """Return the sum of what an oscillation at this energy leaves of the change of the readings."""
    machine, total = log.machine, 0.0
    lattice, bpms = machine.lattice, machine.lattice.sites(machine.bpms)
    try:
        optics = optics_at(lattice, gradients_of(lattice), machine.energy_gev / energy_gev)
    except UnstableOptics:
        return np.inf
    for plane, used in enumerate(is_read):
        shifts = shifts_per_kick(machine)[plane] @ kicks[plane]
        knobs = lattice.sites(machine.knobs[plane])[kicks[plane, : len(machine.knobs[plane])] != 0]
        sources = np.union1d(knobs, np.flatnonzero(shifts * lattice.column("k1")))
        launch = optics.rows[plane, bpms, 2 * plane : 2 * plane + 2]
        columns = np.column_stack(
            [launch, optics.between(bpms, sources, plane, plane), shifts[bpms]]
        )
        columns, seen = columns[used] / (np.abs(columns).max(axis=0) + 1e-300), change[plane, used]
        total += np.abs(seen - columns @ np.linalg.lstsq(columns, seen, rcond=1e-6)[0]).sum()
    return float(total)
