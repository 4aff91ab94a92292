"""What devices need of a control system, and how they wait on one."""

import logging
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, Protocol

import numpy as np
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError, MachineError, listing

log = logging.getLogger(__name__)


class ControlSystem(Protocol):
    """Many process variables at once, and the clock that they live on.

    Any object with these members serves as `open_session(machine, live=True, control=…)`; it need
    not inherit from this class. Names are those of the channel table, and values are in hardware
    units. On a real clock the methods are called from more than one thread.

    Attributes
    ----------
    is_virtual
        Whether `sleep` only advances a counter. Devices then work without threads.
    poll_interval
        Seconds between reads while waiting for a supply or for a new orbit.

    Notes
    -----
    These members are optional, and are used where they exist:

    ``describe(pvs)``
        A dict for each, with any of `writable`, `integer` and `undefined` (true or false), `alarm`
        and `unit` (texts), `labels` (of an enum), `limits` (to which it clamps writes) and
        `problem` (text).
        `writable` is None where only a write tells, and `refused` then says whether the latest
        one failed. `restarts_at_zero` is true if a restart clears the setpoint, as in Tango.
    ``read_text(pvs)``
        Strings and enum labels, for `must_be`; None for a PV that does not answer.
    ``read_setpoints(pvs)``
        An array of what was last written, where one name has a read and a write value.
    ``select_first_turn(on)``
        Makes the BPMs give the first turn of each shot, or the stored orbit again.
    """

    is_virtual: bool
    poll_interval: float

    def connect(self, pvs: Sequence[str]) -> list[str]:
        """Connect to all, and give those that cannot be reached."""

    def read(self, pvs: Sequence[str]) -> tuple[Array, Array]:
        """Two NumPy arrays: fresh values, and their time stamps on any clock.

        An invalid value is NaN; for a PV that does not answer, the time stamp is NaN too.
        """

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        """Try every write, without waiting for its effect. A readback tells whether it took."""

    def now(self) -> float:
        """Seconds on a clock that never goes back."""

    def sleep(self, seconds: float) -> None:
        """Wait on that clock."""


def traits_of(control: Any, pvs: Sequence[str]) -> list[dict[str, Any]]:
    """Return what the control system can tell of these PVs without writing."""
    if not (pvs and hasattr(control, "describe")):
        return [{} for _ in pvs]
    try:
        return list(control.describe(pvs))
    except Exception as error:
        raise MachineError(
            f"The control system cannot describe {listing(pvs, 2)}: {error!r}. Check it."
        ) from error


def drive_limits(traits: Mapping[str, Any]) -> tuple[float, float]:
    """Return the lowest and highest value that a PV takes. EPICS gives 0 and 0 for no limits."""
    low, high = traits.get("limits") or (None, None)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return (low, high) if low < high else (-math.inf, math.inf)


def values_of(control: Any, pvs: Sequence[str]) -> tuple[Array, Array]:
    """Return values and time stamps. A read that raises is logged, and counts as no answer."""
    nothing = np.full(len(pvs), np.nan)
    values, stamps = _attempt("read", lambda: control.read(pvs), (nothing, nothing))
    return np.array(values, float), np.array(stamps, float)


def setpoints_of(control: Any, pvs: Sequence[str]) -> Array:
    if not hasattr(control, "read_setpoints"):
        return values_of(control, pvs)[0]
    return np.array(_attempt("read", lambda: control.read_setpoints(pvs), [np.nan] * len(pvs)))


def texts_of(control: Any, pvs: Sequence[str]) -> list[str | None]:
    def read() -> list[str | None]:
        if hasattr(control, "read_text"):
            return list(control.read_text(pvs))
        values = (control.read([pv])[0][0] for pv in pvs)
        return [v if isinstance(v, str) else None if math.isnan(v) else f"{v:g}" for v in values]

    return list(_attempt("read", read, [None] * len(pvs)))


def write_to(control: Any, pvs: Sequence[str], values: Sequence[float]) -> None:
    """Only the gate calls this. One write that raises must not keep the others from being tried."""
    if _attempt("write", lambda: control.write(pvs, values), False) is False and len(pvs) > 1:
        for pv, value in zip(pvs, values):
            write_to(control, [pv], [value])


def _attempt(verb: str, call: Callable[[], Any], otherwise: Any) -> Any:
    try:
        return call()
    except Exception as error:  # whatever the control system raises, a restore must go on
        warn_once(f"A {verb} through the control system failed: {error!r}.")
        return otherwise


@lru_cache(maxsize=256)
def warn_once(text: str) -> None:
    """A fault that lasts would otherwise be logged at every poll."""
    log.warning("%s", text)


def described(control: Any, pvs: Sequence[str], keys: dict[str, Any]) -> dict[str, Any]:
    """Data keys that name the PVs behind them."""
    source = f"{getattr(control, 'source', 'PV')}:{listing(pvs, 2)}"
    return {key: entry | {"source": source} for key, entry in keys.items()}


def check_control(control: object) -> None:
    members = ("connect", "read", "write", "now", "sleep", "is_virtual", "poll_interval")
    if missing := [name for name in members if not hasattr(control, name)]:
        raise InputError(
            f"The control system {type(control).__name__} lacks {', '.join(missing)}. "
            "help(pbba_bluesky.ControlSystem) says what each must do."
        )
    interval = getattr(control, members[-1])
    if not (isinstance(interval, Real) and 0 < float(interval) < math.inf):
        raise InputError(f"poll_interval is {interval!r}. Give a positive number of seconds.")


class Job(Status):
    """The status of a device's slow job. Once it is done, `outcome` is what the job returned."""

    outcome: Any = None


class Worker:
    """Runs a device's slow jobs one at a time: in a thread, or at once on a virtual clock."""

    def __init__(self, control: ControlSystem) -> None:
        self._inline = control.is_virtual
        self._thread: threading.Thread | None = None
        self.cancelled = threading.Event()

    def start(self, work: Callable[[], Any]) -> Job:
        """End the job in hand, so that a hung move never blocks a restore, and begin this one."""
        self.cancel()
        self.cancelled.clear()
        job = Job()

        def run() -> None:
            try:
                job.outcome = work()
            except Exception as error:
                job.set_exception(error)
            else:
                job.set_finished()

        if self._inline:
            run()
        else:
            self._thread = threading.Thread(target=run, daemon=True)
            self._thread.start()
        return job

    def cancel(self) -> None:
        self.cancelled.set()
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join()
