"""Pausing, resuming and stopping a RunEngine's run from another thread."""

import asyncio
import contextlib
import io
import logging
import time

from bluesky import RunEngine
from bluesky.run_engine import TransitionError

from .state import RunState

log = logging.getLogger(__name__)

_POLL_S = 0.05


class EngineControl:
    """The three things that the watch page can do to a run. None of them writes a setpoint.

    A pause is a suspension in Bluesky's terms. So the call that started the plan keeps waiting for
    it, and Ctrl-C there works as always.
    """

    def __init__(self, engine: RunEngine, state: RunState) -> None:
        self._engine, self._state = engine, state
        self._paused_uid = self._stopped_uid = ""

    @property
    def is_paused(self) -> bool:
        """Whether the run in progress is held by `pause`."""
        is_ending = self._engine.state in ("aborting", "stopping", "halting")
        return self._state.is_open and self._paused_uid == self._uid and not is_ending

    @property
    def commands(self) -> list[str]:
        """The names of the commands that apply now. A restore is never interrupted."""
        if self._engine.state not in ("running", "suspending") or self._stopped_uid == self._uid:
            return []
        if self.is_paused:
            return ["resume", "stop"] if self._state.is_measuring else ["resume"]
        return ["pause", "stop"] if self._state.is_measuring else []

    def carry_out(self, command: str, uid: str) -> bool:
        """Carry out a command if it is for the run in progress and applies. Return whether so."""
        if uid != self._uid or command not in self.commands:
            return False
        {"pause": self._pause, "resume": self._resume, "stop": self._stop}[command]()
        return True

    @property
    def _uid(self) -> str:
        return str(self._state.start.get("uid", ""))

    def _pause(self) -> None:
        self._paused_uid = self._uid
        self._engine.loop.call_soon_threadsafe(self._suspend)

    def _suspend(self) -> None:
        """Suspend the plan, on the engine's own loop, unless the run has moved on meanwhile."""
        if not (self.is_paused and self._state.is_measuring and self._engine.state == "running"):
            self._paused_uid = ""
            return
        log.warning("Paused from the watch page. The modulation comes off; the steering stays.")
        self._state.note_pause(True)
        self._state.progress.post("Paused from the watch page")
        with contextlib.redirect_stdout(io.StringIO()):  # Bluesky's advice on Ctrl-C is not for us
            self._engine.request_suspend(self._wait_for_resume)

    async def _wait_for_resume(self) -> None:
        try:
            while self.is_paused:
                await asyncio.sleep(_POLL_S)
        finally:
            self._paused_uid = ""
            self._state.note_pause(False)

    def _resume(self) -> None:
        log.warning("Resumed from the watch page.")
        self._paused_uid = ""

    def _stop(self) -> None:
        log.warning("Stopped from the watch page.")
        self._stopped_uid = self._uid
        while self._engine.state == "suspending":  # from which it cannot be stopped
            time.sleep(_POLL_S)
        if self._engine.state == "running" and self._state.is_measuring:
            with contextlib.suppress(TransitionError):  # the run is ending anyway
                self._engine.stop()
        else:
            self._stopped_uid = ""
