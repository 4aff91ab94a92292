"""Computing beside the plan, which meanwhile watches the beam and can be paused or aborted.

On a virtual clock no time passes while we compute, so the work is simply done in the plan. A
simulated run thus takes the same readings however fast the computer is.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future

from pbba_bluesky.devices import Rig
from pbba_bluesky.parallel import without_library_threads

from ..recording import Plan, T
from .faults import wait_for_beam
from .run import Run
from .watching import wait_for, watch_until


def compute(run: Run, work: Callable[[], T]) -> Plan[T]:
    """Return the result of `work`, which may read the run but must not change it.

    If the permit is lost meanwhile, the modulation comes off at once. If a device is excluded
    meanwhile, the work is done again.
    """
    if run.rig.control.is_virtual:
        return _on_our_own_threads(work)
    # An orbit that is past its limit for one reading only may be a spike, or the beam being lost.
    patience_s = run.rig.machine.timing.orbit_read_s
    while True:
        log, future = run.log, _in_a_thread(work)
        while problem := (yield from watch_until(run, future, patience_s)):
            yield from wait_for_beam(run, problem)
        if run.log is log:
            return future.result()


def compute_unwatched(rig: Rig, work: Callable[[], T]) -> Plan[T]:
    """Return the result of `work`, at a time when the run has nothing moved."""
    if rig.control.is_virtual:
        return _on_our_own_threads(work)
    future = _in_a_thread(work)
    while not future.done():
        yield from wait_for(future)
    return future.result()


def _in_a_thread(work: Callable[[], T]) -> Future[T]:
    """Start work that nobody has to wait for: an aborted run restores at once, and may exit."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(_on_our_own_threads(work))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="pbba computing", daemon=True).start()
    return future


def _on_our_own_threads(work: Callable[[], T]) -> T:
    with without_library_threads():
        return work()
