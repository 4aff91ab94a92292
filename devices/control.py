"""What devices need of a control system, and how they wait on one."""

import threading
from collections.abc import Callable, Sequence
from typing import Protocol

from ophyd.status import Status

from pbba_bluesky.arrays import Array


class ControlSystem(Protocol):
    """Many process variables at once, and the clock that they live on."""

    is_virtual: bool  # whether sleeping only advances a counter
    poll_interval: float

    def connect(self, pvs: Sequence[str]) -> list[str]:
        """Those that cannot be reached."""

    def read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        """Fresh values and their time stamps. INVALID gives a NaN value; no answer, two NaN."""

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        """Try every write. Only a readback tells whether it took."""

    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class Worker:
    """Runs a device's slow jobs one at a time: in a thread, or at once on a virtual clock."""

    def __init__(self, control: ControlSystem) -> None:
        self._inline = control.is_virtual
        self._thread: threading.Thread | None = None
        self.cancelled = threading.Event()

    def start(self, job: Callable[[], None]) -> Status:
        """End the job in hand, so that a hung move never blocks a restore, and begin this one."""
        self.cancel()
        self.cancelled.clear()
        status = Status()

        def run() -> None:
            try:
                job()
            except Exception as error:
                status.set_exception(error)
            else:
                status.set_finished()

        if self._inline:
            run()
        else:
            self._thread = threading.Thread(target=run, daemon=True)
            self._thread.start()
        return status

    def cancel(self) -> None:
        self.cancelled.set()
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join()
