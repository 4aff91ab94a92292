"""Whether the offsets that a shift calls `ok` are right, by the simulated machine's truth."""

import numpy as np

from pbba_bluesky.estimation.result import Result
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.truth import readings_on_line, true_offsets

from .troubles import Scene

_BARS, _DISTANCE = 5.0, 5e-6  # a value is wrong if it is further off than both


def wrong_values(result: Result, scene: Scene, twin: VirtualAccelerator) -> list[str]:
    """Describe each wrong `ok` value. `twin` is the machine as the run found it, without faults.

    A BPM that jumped or changed its gain may be right by its readings before or after that.
    """
    if result.design.first_turn:
        twin.select_first_turn(True)
    told = {(c.element, c.role): c for c in scene.told.bpm_channels}
    real = {(c.element, c.role): c for c in scene.real.bpm_channels}
    wrong, truths = [], true_offsets(twin, result)
    if scene.mover_shifts is not None:  # a faulty mover is not where the twin's would be
        truths = readings_on_line(twin, result, scene.mover_shifts)
    for row, truth in zip(result.rows, truths.T):
        if row.ok and row.bpm in scene.miswired_bpms:
            wrong.append(f"{row.bpm} is miswired")
        for role, value, error, true in (
            zip(BPM_ROLES, row.offset, row.error, truth) if row.ok else ()
        ):
            key = row.bpm, role
            gain, jump = scene.changed_bpms.get(key, (1.0, 0.0))
            options = np.array([true, gain * true + jump]) * told[key].scale / real[key].scale
            if (off := np.abs(value - options).min()) > max(_BARS * error, _DISTANCE):
                wrong.append(
                    f"{row.bpm} is {off * 1e6:.0f} ± {error * 1e6:.1f} µm off in {role[-1]}"
                )
    return wrong
