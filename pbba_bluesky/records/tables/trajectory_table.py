"""The tables that dispersion-free steering writes."""

from typing import Any

from pbba_bluesky.arrays import MICRO, PLANES, Array
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.trajectory import Trajectory

Table = tuple[list[str], list[list[Any]]]  # a header and its rows


def corrector_changes(fit: Fit, changes: Array) -> Table:
    """A row for each corrector, for these changes of kick. Settings are in hardware units."""
    machine, setup = fit.machine, fit.setup
    old, new = (machine.setpoints_for(setup.strengths, setup.kicks + n * changes) for n in (0, 1))

    def settings(pv: str) -> list[float]:
        return [float(f"{value:.10g}") for value in (old[pv], new[pv] - old[pv], new[pv])]

    header = ["corrector", "plane", "kick_change_urad", "setpoint_pv", "old", "change", "new"]
    return header, [
        [c.element, plane, round(kick / MICRO, 4), c.setpoint_pv, *settings(c.setpoint_pv)]
        for plane, channels, kicks in zip(PLANES, machine.knob_channels, changes.tolist())
        for c, kick in zip(channels, kicks)
    ]


def trajectory_table(fit: Fit, found: Trajectory) -> Table:
    """A row for each BPM: its readings and the shift there, as found and at the start."""
    columns = {
        "{}_um": found.after,
        "{}_before_um": found.before,
        "{}_shift_um": found.shifts[-1],
        "{}_shift_before_um": found.shifts[0],
    }
    header = ["bpm", *(name.format(plane) for name in columns for plane in PLANES)]
    cells = [(values / MICRO).round(3).tolist() for both in columns.values() for values in both]
    return header, [list(row) for row in zip(fit.machine.bpms, *cells)]
