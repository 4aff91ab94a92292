"""Opening a run and its restore record, and putting the setpoints back whatever happens."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import RunEngineControlException

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.guarded import GuardedSupplies, Move
from pbba_bluesky.devices.orbit_watch import NO_SUPPLY
from pbba_bluesky.devices.supplies import Failures
from pbba_bluesky.exceptions import MachineError

from ..moving import move
from ..recording import Plan, Stream

log = logging.getLogger(__name__)

_MOST_INTERRUPTIONS = 100


def recorded_run(
    rig: Rig,
    supplies: GuardedSupplies,
    start: Mapping[str, Any],
    body: Callable[[], Plan[Array]],
    notes: Stream,
    conclude: Callable[[str], Plan[None]] | None = None,
) -> Plan[str]:
    """Open a run and a restore record around `body`, which gives the setpoints to end on.

    If the body does not finish they are the starting ones. Nothing is recorded between the body's
    end and the restore, so a failing catalog cannot get in its way. On a halt the generator is
    closed: nothing moves, and the record stays open.
    """
    gate, began = supplies.gate, rig.now()
    settings = Stream("settings", {"setpoint_pvs": gate.supplies.setpoint_pvs})

    def record(restored: bool, ending: str, kept: bool) -> Plan[None]:
        setpoints, readbacks = gate.supplies.settings()
        yield from settings.emit(
            setpoints=setpoints,
            readbacks=readbacks,
            restored=restored,
            kept=kept,
            ending=ending,
            elapsed=rig.now() - began,
            move_time=supplies.move_time,
        )

    uid = yield from bps.open_run(dict(start))
    error: Exception | None = None
    try:
        yield from record(False, "", False)
        _replace_record(rig, gate, np.isfinite(gate.state.found))
    except Exception as refusal:
        yield from _close(refusal)
        raise
    final = gate.state.found
    try:
        try:
            final = yield from body()
        except Exception as caught:
            error = caught
        failed, deferred = yield from put_back(supplies, final)
        if (failed or deferred) and final is not gate.state.found:
            error = deferred or MachineError(" ".join(failed.values()))
            failed, deferred = yield from put_back(supplies, gate.state.found)
    finally:
        supplies.close()
    error = error or deferred
    gate.check()  # a last look, for settings that others have made meanwhile
    failed |= {i: gate.state.describe_theirs(i) for i in _theirs_in_mid_move(gate)}
    if failed:
        error = not_restored(failed, str(error or "").rstrip("."))
    else:
        close_record(rig, gate)
    try:
        for text in remarks_on_setpoints(gate):
            log.warning("%s", text)
            yield from notes.emit(device="", text=text, status="")
        yield from record(not failed, _ending(error), not error and final is not gate.state.found)
        if conclude and not error:
            yield from conclude(uid)
    except Exception as late:
        error = error or late
    yield from _close(error)
    if error:
        raise error
    return str(uid)


def put_back(supplies: GuardedSupplies, targets: Array) -> Plan[tuple[Failures, Exception | None]]:
    """Restore through any pause, abort or stop. Return the failures, and what was put off."""
    deferred = None
    for _ in range(_MOST_INTERRUPTIONS):
        try:
            outcome = yield from move(supplies, Move(targets, needs_beam=False, restoring=True))
        except Exception as error:
            deferred = deferred or error
        else:
            if not outcome.was_cut_short:
                return outcome.failed, deferred
    return {NO_SUPPLY: f"The move was interrupted again and again ({deferred!r})."}, deferred


def close_record(rig: Rig, gate: Gate) -> None:
    """Keep only the old values of what others have set, for `pbba restore` to offer."""
    try:
        _replace_record(rig, gate, changed_by_others(gate))
    except MachineError as error:
        if rig.restore_record.pending():
            raise
        log.warning("%s", error)


def changed_by_others(gate: Gate) -> Array:
    """Return a mask of the supplies that someone else has set to another value than was found."""
    return gate.supplies.differ(gate.state.theirs, gate.state.found)


def remarks_on_setpoints(gate: Gate) -> list[str]:
    """Name every setpoint that is not as it was found, through no doing of the run."""
    state, supplies = gate.state, gate.supplies
    remarks = [
        " ".join(map(state.describe_theirs, np.flatnonzero(changed_by_others(gate)).tolist()))
    ]
    if restarted := np.flatnonzero(state.cleared & ~supplies.has_stand_in(state.found)).tolist():
        names = ", ".join(f"{supplies.label(i)} at {state.found[i]:.8g}" for i in restarted)
        remarks.append(
            f"These supplies hold their value, but a restart has cleared the setpoint: {names}."
        )
    return list(filter(None, remarks))


def not_restored(failed: Mapping[int, str], cause: str = "") -> MachineError:
    after = f"{cause}. " if cause else ""
    complaints = list(dict.fromkeys(failed.values()))
    return MachineError(
        f"{after}NOT RESTORED: {' '.join(complaints)} "
        "All other setpoints are back. Once that is mended, run `pbba restore` "
        "(in Python, the plan `restore`)."
    )


def _theirs_in_mid_move(gate: Gate) -> list[int]:
    """Those that someone else set while the run had them away from their start."""
    state = gate.state
    was_away = (state.own_range != state.found).any(axis=0)
    return np.flatnonzero(changed_by_others(gate) & was_away).tolist()


def _replace_record(rig: Rig, gate: Gate, which: Array) -> None:
    if rig.restore_record.pending():
        rig.restore_record.close()
    if which.any():
        places = {gate.supplies.setpoint_pvs[i]: i for i in np.flatnonzero(which)}
        rig.restore_record.open(
            {pv: float(gate.state.found[i]) for pv, i in places.items()},
            {pv: float(gate.state.bias[i]) for pv, i in places.items() if gate.state.bias[i]},
        )


def _ending(error: Exception | None) -> str:
    if isinstance(error, RunEngineControlException):
        return "was stopped" if error.exit_status == "success" else "was aborted"
    return f"failed: {str(error).rstrip('.') or repr(error)}" if error else ""


def _close(error: Exception | None) -> Plan[None]:
    status = getattr(error, "exit_status", "fail") if error else "success"
    yield from bps.close_run(status, reason=_ending(error))
