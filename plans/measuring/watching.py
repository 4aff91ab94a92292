"""Watching the beam: against the limits after each reading, and all the time while waiting."""

import asyncio
import contextlib
import math
from concurrent.futures import Future
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.exceptions import MachineError

from ..recording import Plan
from ..safety.orbit import largest_credible
from .run import Run

_LOOK_EVERY_S = 0.2  # more often would slow the fit down, since each look reads all BPMs


def measured_tune_shift(run: Run) -> Array:
    """Return the tunes' shift from the start; NaN without `tune_pvs`.

    Those may hold the whole tunes, or their fractions.
    """
    return np.asarray((run.rig.tunes() - run.start.tunes + 0.5) % 1 - 0.5)


def past_limits(run: Run, orbit: Array, tunes: Array, load: float = 1.0) -> str:
    """Say which measured value is past this part of its limit, if any is."""
    machine, change = run.rig.machine, np.nan_to_num(run.log.orbit_change(orbit))
    limit = load * run.corrector_limits.orbit_limit
    beyond = np.abs(change) > limit
    if beyond.any() and _is_the_beam(change, run.log.orbit_change(run.log.baseline.orbit), limit):
        plane, bpm = np.argwhere(beyond)[0]
        return (
            f"The orbit has moved by {change[plane, bpm] * 1e3:.2f} mm at {machine.bpms[bpm]}, and "
            f"max_orbit_change_mm is {machine.limits.max_orbit_change_mm:g}. Check that nothing "
            "else moves the beam, that no magnet bends it, and the scales in the channel table."
        )
    for plane in np.flatnonzero(np.abs(tunes) > machine.limits.max_tune_shift):
        return (
            f"The {PLANES[plane]} tune has moved by {tunes[plane]:+.3f} "
            f"({machine.beam.tune_pvs[plane]}), past max_tune_shift. Check the lattice and the "
            "scales in the channel table."
        )
    return ""


def _is_the_beam(change: Array, at_baseline: Array, limit: float) -> bool:
    """Return whether other BPMs bear out that the orbit has passed the limit since the baseline.

    One BPM alone is more likely to be wrong than the orbit; the fit will show that.
    """
    beyond, was_within = np.abs(change) > limit, np.abs(at_baseline) <= limit
    moved = np.abs(np.nan_to_num(change - at_baseline))
    has_company = moved <= largest_credible(moved)
    return bool(beyond.any(axis=0).sum() > 1 or (beyond & was_within & has_company).any())


def check_limits(run: Run, orbit: Array, tunes: Array) -> None:
    """End the run if a measured value is past its limit."""
    if complaint := past_limits(run, orbit, tunes):
        raise MachineError(complaint)


def watch_until(run: Run, future: Future[Any], patience_s: float = 0.0) -> Plan[str]:
    """Wait for a future, and look at the beam permit, the orbit and the tunes meanwhile.

    Return early with the problem if the permit is lost. End the run if a limit stays passed for
    `patience_s`. The plan can be paused or aborted at any time of the wait.
    """
    rig, passed_at = run.rig, math.inf
    while not future.done():
        # The permit is read last, so that it shows a loss of beam which has spoilt the orbit.
        complaint = past_limits(run, rig.orbit.glance(), measured_tune_shift(run))
        if problem := rig.permit.problem():
            return problem
        passed_at = min(passed_at, rig.now()) if complaint else math.inf
        if rig.now() - passed_at >= patience_s:
            raise MachineError(complaint)
        yield from wait_for(future, _LOOK_EVERY_S)
    return ""


def wait_for(future: Future[Any], longest_s: float | None = None) -> Plan[None]:
    """Wait for a future, for at most so many real seconds. A pause ends the wait."""

    async def wait() -> None:
        loop, is_done = asyncio.get_running_loop(), asyncio.Event()
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(is_done.set))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(is_done.wait(), longest_s)

    yield from bps.wait_for([wait])
