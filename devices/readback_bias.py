"""Measuring by how much the readbacks of supplies at rest differ from their setpoints.

Real readbacks are biased. In saved configurations of the ALS, those of the quadrupoles are off by
up to 0.5 A of about 100 A, and those of SPEAR3's correctors by up to 0.04 A.
"""

import numpy as np

from pbba_bluesky.arrays import Array

from .supplies import Supplies

_WINDOW = 2.0  # seconds for which a readback must be steady; many are scanned once a second
_FEWEST_READINGS = 4
_LONGEST_WAIT = 10.0  # seconds for a supply that is still on its way to its setpoint


def measure_readback_bias(supplies: Supplies, which: Array) -> Array:
    """Return readback minus setpoint for the masked supplies, and 0 for the others.

    It is NaN for a supply whose readback keeps changing, or is too far off to be only biased. A
    supply that is stuck near its setpoint looks biased, and is found when it fails to move.
    """
    control = supplies.control
    setpoints, readbacks = supplies.settings()
    if supplies.near(readbacks, setpoints)[which].all():
        return np.zeros(len(supplies))
    deadline = control.now() + min(_LONGEST_WAIT, supplies.machine.timing.move_timeout_s)
    while True:
        differences = _watch(supplies)
        early, late = (half.mean(axis=0) for half in np.array_split(differences, 2))
        bias = differences.mean(axis=0)
        is_plausible = np.abs(bias) <= np.maximum(supplies.trip_threshold, supplies.tolerance)
        is_biased = is_plausible & supplies.within_ripple(late, early)
        if is_biased[which].all() or control.now() >= deadline:
            return np.where(which, np.where(is_biased, bias, np.nan), 0.0)


def _watch(supplies: Supplies) -> Array:
    """Return readbacks minus setpoints, with a row for each reading within one window."""
    control, rows = supplies.control, list[Array]()
    end = control.now() + _WINDOW
    while len(rows) < _FEWEST_READINGS or control.now() < end:
        control.sleep(control.poll_interval)
        setpoints, readbacks = supplies.settings()
        rows.append(readbacks - setpoints)
    return np.array(rows)
