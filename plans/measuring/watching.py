"""Watching the beam while a run waits for something that does not look at it."""

import asyncio
import time
from collections.abc import Callable

import bluesky.plan_stubs as bps

from ..recording import Plan
from .points import check_limits, measured_tune_shift
from .run import Run

_LONGEST_GAP = 0.25  # seconds between two looks, even if the control system is polled more slowly


def watch_until(run: Run, is_done: Callable[[], bool]) -> Plan[str]:
    """Wait, and look at the beam permit, the orbit and the tunes meanwhile.

    Return early with the problem if the permit is lost, and raise if a limit is passed. The plan
    can be paused or aborted at any time of the wait.
    """
    rig = run.rig

    async def until_the_next_look() -> None:
        next_look = time.monotonic() + min(rig.control.poll_interval, _LONGEST_GAP)
        while not is_done() and time.monotonic() < next_look:
            await asyncio.sleep(0.002)

    while not is_done():
        yield from bps.wait_for([until_the_next_look])
        if is_done():
            break
        if problem := rig.permit.problem():
            return problem
        check_limits(run, rig.bpms.glance(), measured_tune_shift(run))
    return ""
