"""Putting the machine back when the process is told to end, or ends with a plan paused.

Bluesky runs a plan's clean-up only if its RunEngine is aborted. So each RunEngine that holds a
machine is noted here, and is aborted and waited for before the process goes.
"""

import concurrent.futures.thread  # noqa: F401  # its exit hook must be registered before ours
import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import FrameType
from typing import Any

from bluesky import RunEngine
from bluesky.utils import Msg

from ..recording import Plan

_HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none
_engines: list[RunEngine] = []  # those whose plan holds a machine
_is_aborting = threading.Lock()


class _EngineFinder:
    """A suspender that never trips. Installing one is the only way to learn a plan's RunEngine."""

    engine: RunEngine

    def install(self, engine: RunEngine) -> None:
        self.engine = engine

    def remove(self) -> None:
        """There is nothing to undo."""

    def get_futures(self) -> tuple[list[Any], str]:
        return [], ""


def running_engine() -> Plan[RunEngine]:
    """Return the RunEngine that runs this plan."""
    finder = _EngineFinder()
    while not hasattr(finder, "engine"):  # a pause may cut any message short
        yield Msg("install_suspender", None, finder)
    finder.engine.remove_suspender(finder)
    return finder.engine


@contextlib.contextmanager
def aborted_at_shutdown(engine: RunEngine) -> Iterator[None]:
    """Have this engine aborted, should the process end within this context."""
    _engines.append(engine)
    try:
        yield
    finally:
        _engines.remove(engine)


@cache
def restore_before_the_process_ends() -> None:
    """From now on, abort runs before SIGTERM, a hang-up or the end of the program take effect."""
    # At the time of `atexit`, thread pools take no more work, and Tango and Ophyd need theirs.
    threading._register_atexit(_abort_runs)  # type: ignore[attr-defined]
    for number in _ending_signals():
        signal.signal(number, partial(_abort_and_pass_on, signal.getsignal(number)))


@contextlib.contextmanager
def aborting_on_signals() -> Iterator[None]:
    """Within this context, Ctrl-C, SIGTERM and a hang-up abort the run, and the program goes on."""

    def handle(number: int, frame: FrameType | None) -> None:
        if not _abort_runs(number):
            raise KeyboardInterrupt

    previous = {
        number: signal.signal(number, handle) for number in (signal.SIGINT, *_ending_signals())
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _ending_signals() -> list[int]:
    """Return SIGTERM and SIGHUP, unless the process ignores them, as it does under nohup."""
    numbers = (signal.SIGTERM, _HANG_UP)
    return [number for number in numbers if number and signal.getsignal(number) != signal.SIG_IGN]


def _abort_and_pass_on(
    previous: Callable[..., Any] | int | None, number: int, frame: FrameType | None
) -> None:
    """Abort the runs, and then do what the signal would have done without this handler."""
    was_aborting = _is_aborting.locked()
    _abort_runs(number)
    if was_aborting:  # the handler that this one has interrupted does the rest
        return
    if callable(previous):
        previous(number, frame)
    else:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def _abort_runs(signal_number: int | None = None) -> bool:
    """Abort every run, and wait until it has put its machine back. Return whether there was one."""
    if signal_number is not None and signal_number == _HANG_UP and _engines:
        for descriptor in (1, 2):  # the terminal is gone, and writing to it would fail the abort
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    if not _is_aborting.acquire(blocking=False):
        _say_still_restoring()
        return True
    engines, on_interrupt = list(_engines), signal.signal(signal.SIGINT, _say_still_restoring)
    try:
        for engine in engines:
            _abort(engine)
    finally:
        signal.signal(signal.SIGINT, on_interrupt or signal.SIG_DFL)
        _is_aborting.release()
    return bool(engines)


def _abort(engine: RunEngine) -> None:
    """Abort an engine's plan, and wait for its end. Ctrl-C cannot pause it meanwhile."""
    context_managers, engine.context_managers = engine.context_managers, []
    while engine.state not in ("idle", "panicked"):
        if engine.state in ("running", "paused", "suspending"):
            with contextlib.suppress(Exception):  # the plan has just ended, or its restore failed
                engine.abort("the process was told to end")
        time.sleep(0.02)
    engine.context_managers = context_managers


def _say_still_restoring(*_: Any) -> None:
    with contextlib.suppress(OSError):
        os.write(2, b"\nStill putting the machine back.\n")
