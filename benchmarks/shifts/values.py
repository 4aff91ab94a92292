"""Whether the offsets that a shift calls `ok` are right, by the simulated machine's truth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.planning.design import PARALLEL
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.truth import readings_on_line, true_offsets

from .troubles import Scene

NO_WRONG_VALUE, WITHIN_BOUNDS = "no wrong value is ok", "no ok value is beyond its bound"
HONEST_BARS = "error bars are honest"
_BARS, _DISTANCE = 5.0, 5e-6  # a value is wrong if it is further off than both
# The parallel offset has no error bar. It depends on the beam's angle in the magnet at the start.
_PARALLEL_BARS, _PARALLEL_DISTANCE = 10.0, 100e-6
_MOST_PULL = 3.0  # in the median over a shift's values; it is 0.67 for honest bars


def broken_by_values(result: Result, scene: Scene, twin: VirtualAccelerator) -> dict[str, str]:
    """Describe, by promise, the `ok` values that break it.

    `twin` is the machine as the run found it, without faults.
    """
    if result.design.first_turn:
        twin.select_first_turn(True)
    if scene.mover_shifts is None:
        truths = true_offsets(twin, result).T
    else:  # a faulty mover is not where the twin's would be
        truths = readings_on_line(twin, result, scene.mover_shifts).T
    has_parallel = not result.design.energies_gev
    parallel_truths = truths
    if has_parallel:
        parallel_truths = true_offsets(twin, replace(result, definition=PARALLEL)).T
    complaints: dict[str, list[str]] = {}
    pulls = []
    for row, truth, parallel_truth in zip(result.rows, truths, parallel_truths):
        if row.ok:
            misses = _misses(scene, row.bpm, row.offset, truth)
            parallel_misses = _misses(scene, row.bpm, row.parallel, parallel_truth)
            parallel_misses = parallel_misses if has_parallel else np.zeros(2)
            pulls += (misses / row.error).tolist()
            for promise, text in _complaints(scene, row, misses, parallel_misses):
                complaints.setdefault(promise, []).append(f"{row.bpm} {text}")
    if np.median(pulls) > _MOST_PULL:
        complaints[HONEST_BARS] = [f"the median value is {np.median(pulls):.1f} bars off"]
    return {promise: "; ".join(texts) for promise, texts in complaints.items()}


def _misses(scene: Scene, bpm: str, values: tuple[float, float], truth: np.ndarray) -> np.ndarray:
    """Return how far a BPM's values are from the truth, on the scale that the run was told.

    A BPM that jumped or changed its gain may be right by its readings before or after that.
    """
    told, real = (
        {channel.role: channel.scale for channel in machine.bpm_channels if channel.element == bpm}
        for machine in (scene.told, scene.real)
    )
    misses = []
    for role, value, true in zip(BPM_ROLES, values, truth):
        gain, jump = scene.changed_bpms.get((bpm, role), (1.0, 0.0))
        options = np.array([true, gain * true + jump]) * told[role] / real[role]
        misses.append(np.abs(value - options).min())
    return np.array(misses)


def _complaints(
    scene: Scene, row: Row, misses: np.ndarray, parallel_misses: np.ndarray
) -> Iterator[tuple[str, str]]:
    """Give each promise that an `ok` row breaks, and how. A NaN fails every comparison."""
    if row.bpm in scene.miswired_bpms:
        yield NO_WRONG_VALUE, "is miswired"
    for plane, miss, parallel_miss, error, bound in zip(
        "xy", misses, parallel_misses, row.error, row.bound
    ):
        text = f"is {miss * 1e6:.0f} ± {error * 1e6:.1f} µm off in {plane}"
        if not (0 < error < np.inf and miss <= max(_BARS * error, _DISTANCE)):
            yield NO_WRONG_VALUE, text
        if not miss <= bound < np.inf:
            yield WITHIN_BOUNDS, f"{text}, with a bound of {bound * 1e6:.0f} µm"
        if not parallel_miss <= max(_PARALLEL_BARS * error, _PARALLEL_DISTANCE):
            yield (
                NO_WRONG_VALUE,
                f"has a parallel offset {parallel_miss * 1e6:.0f} µm off in {plane}",
            )
