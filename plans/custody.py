"""Holding a machine for one run, and putting its setpoints back whatever happens."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg, RunEngineControlException, short_uid

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.held import HeldSupplies, Move
from pbba_bluesky.exceptions import InputError, MachineError

from .recording import Plan, Stream, T

_MOST_INTERRUPTIONS = 100


def exclusively(rig: Rig, plan: Plan[T]) -> Plan[T]:
    """Run a plan with the machine's lock, and with rewinding off: plans retake their own points."""
    rewindable = yield Msg("rewindable", None, None)
    if rewindable is None:
        raise InputError("This plan needs a RunEngine. For a dry run, use a simulated session.")
    with rig.ledger.hold():
        try:
            yield Msg("rewindable", None, False)
            result = yield from plan
        except Exception:
            yield Msg("rewindable", None, rewindable)
            raise
    yield Msg("rewindable", None, rewindable)
    return result


def finish(message: Msg) -> Plan[None]:
    """Send a `set` or `trigger`, and wait until it is done or interrupted.

    A plain `wait` that is interrupted makes the RunEngine print a traceback when the status ends.
    """
    group = short_uid()
    status = yield message._replace(kwargs={"group": group})

    async def done() -> None:
        while not status.done:
            await asyncio.sleep(0.005)

    if not status.done:
        yield from bps.wait_for([done])
    yield from bps.wait(group)


def move(held: HeldSupplies, request: Move) -> Plan[dict[int, str] | None]:
    """The supplies that failed, or None if the move was cut short."""
    yield from finish(Msg("set", held, request))
    return held.failed


def put_back(held: HeldSupplies, targets: Array) -> Plan[tuple[dict[int, str], Exception | None]]:
    """Finish a move through any pause, abort or stop; gives its failures and what it held off."""
    held_off = None
    for _ in range(_MOST_INTERRUPTIONS):
        try:
            failed = yield from move(held, Move(targets, needs_beam=False, insist=True))
        except Exception as error:
            held_off = held_off or error
        else:
            if failed is not None:
                return failed, held_off
    return {0: "The move was interrupted again and again."}, held_off


def not_restored(failed: Mapping[int, str], cause: str = "") -> MachineError:
    after = f"{cause}. " if cause else ""
    return MachineError(
        f"{after}NOT RESTORED: {' '.join(list(dict.fromkeys(failed.values()))[:20])} "
        "All other setpoints are back. Once that is mended, run `pbba restore` "
        "(in Python, the plan `restore`)."
    )


def recorded_run(
    rig: Rig,
    held: HeldSupplies,
    origin: Array,
    start: Mapping[str, Any],
    body: Callable[[], Plan[Array]],
) -> Plan[str]:
    """Open a run and a restore record around `body`, which gives the setpoints to end on.

    If the body does not finish they are the starting ones. Nothing is recorded between the body's
    end and the restore, so a failing catalog cannot get in its way. On a halt the generator is
    closed: nothing moves, and the record stays open.
    """
    settings = Stream("settings", {"setpoint_pvs": held.mover.setpoint_pvs})
    began, held.move_time = rig.now(), 0.0

    def record(restored: bool, ending: str) -> Plan[None]:
        setpoints, readbacks = held.mover.read()
        yield from settings.emit(
            setpoints=setpoints,
            readbacks=readbacks,
            restored=restored,
            ending=ending,
            elapsed=rig.now() - began,
            move_time=held.move_time,
        )

    uid = yield from bps.open_run(dict(start))
    error: Exception | None = None
    try:
        yield from record(False, "")
        saved = zip(held.mover.setpoint_pvs, origin.tolist())
        rig.ledger.open({pv: value for pv, value in saved if np.isfinite(value)})
    except Exception as refusal:
        yield from _close(refusal)
        raise
    held.origin = final = origin
    try:
        try:
            final = yield from body()
        except Exception as caught:
            error = caught
        failed, held_off = yield from put_back(held, final)
        if (failed or held_off) and final is not origin:
            error = held_off or MachineError(" ".join(failed.values()))
            failed, held_off = yield from put_back(held, origin)
    finally:
        held.origin = None
    error = error or held_off
    if failed:
        error = not_restored(failed, str(error or "").rstrip("."))
    else:
        rig.ledger.close()
    try:
        yield from record(not failed, _ending(error))
    except Exception as late:
        error = error or late
    yield from _close(error)
    if error:
        raise error
    return str(uid)


def _ending(error: Exception | None) -> str:
    if isinstance(error, RunEngineControlException):
        return "was stopped" if error.exit_status == "success" else "was aborted"
    return f"failed: {str(error).rstrip('.') or repr(error)}" if error else ""


def _close(error: Exception | None) -> Plan[None]:
    status = getattr(error, "exit_status", "fail") if error else "success"
    yield from bps.close_run(status, reason=_ending(error))
