"""Putting a machine back after a crash, from its restore record."""

import logging
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.guarded import GuardedSupplies
from pbba_bluesky.devices.orbit_watch import NO_SUPPLY
from pbba_bluesky.devices.supplies import Supplies
from pbba_bluesky.exceptions import MachineError, listing, number_of

from ..preview import writes_of
from ..recording import Plan, Stream, start_document
from .lock import exclusively
from .preflight import agrees, can_ask, confirm
from .restoring import changed_by_others, close_record, not_restored, put_back

log = logging.getLogger(__name__)


def restore(
    rig: Rig, *, yes: bool = False, md: dict[str, Any] | None = None, overwrite: bool = False
) -> Plan[None]:
    """Put back the setpoints that a halted or killed run left moved. It needs no beam.

    Parameters
    ----------
    yes
        Do not ask before putting back what the run moved.
    overwrite
        Also put back the supplies that someone else has set since the run began. Otherwise they
        are listed, and are left as they are unless you agree at a terminal.
    """

    def exclusive() -> Plan[None]:
        saved = rig.restore_record.pending()
        if not saved:
            print(f"No run has left {rig.machine.name} disturbed: there is nothing to restore.")
            return
        rig.missing_pvs()
        supplies = max((rig.supplies, rig.offsets), key=lambda own: len(saved.keys() & own.index))
        supplies.describe()
        found = np.array([saved.get(pv, np.nan) for pv in supplies.setpoint_pvs])
        moved, ranges = _moved_by_the_run(rig, supplies, found)
        now, gate = supplies.settings()[0], _gate_for(rig, supplies, found, moved, ranges)
        theirs = changed_by_others(gate)
        if theirs.any():
            print(f"Someone else has set these since the run began:\n{_table(gate, now, theirs)}")
            question = f"Put these {theirs.sum()} back too?"
            if overwrite or (can_ask(rig, yes) and (yield from agrees(question))):
                moved, ranges[:, theirs] = moved | theirs, now[theirs]
                gate = _gate_for(rig, supplies, found, moved, ranges)
            else:
                print("They are left as they are. To put them back too, add --overwrite.")
        away = moved & gate.state.is_ours & (now != found)
        setpoints = number_of(away.sum(), "setpoint")
        summary = f"{_table(gate, now, away)}\n{setpoints} will be put back."
        yield from confirm(rig, summary.lstrip(), yes or not (moved & gate.state.is_ours).any())
        failed, deferred = yield from put_back(GuardedSupplies(gate, rig.permit), found)
        # Writing cannot mend the readback of a supply that the run never moved.
        if off := [i for i in gate.check() if not moved[i] and gate.state.is_ours[i]]:
            log.warning(
                "%s has its saved setpoint, but its readback differs. Check the supply.",
                listing(map(supplies.label, off)),
            )
        if unknown := saved.keys() - supplies.index:
            values = listing((f"{pv} = {saved[pv]!r}" for pv in sorted(unknown)), 50)
            failed[NO_SUPPLY] = (
                f"The machine file no longer has {values}. Use the file of that run."
            )
        if not failed:
            close_record(rig, gate)
            count = (away & gate.state.is_ours).sum()
            print(f"Put back and verified: {number_of(count, 'setpoint')}.")
        # The machine comes first: the run that tells of this is opened only now.
        try:
            yield from bps.open_run(start_document(rig, "restore", {"overwrite": overwrite}, md))
            stream = Stream("restored", {"setpoint_pvs": supplies.setpoint_pvs})
            yield from stream.emit(before=now, saved=found, after=supplies.settings()[0])
            yield from bps.close_run("fail" if failed else "success", " ".join(failed.values()))
        except MachineError as error:
            log.warning("The restore could not be recorded. %s", error)
        if failed:
            raise not_restored(failed)
        if deferred:
            raise deferred

    yield from exclusively(rig, exclusive(), writes_of(rig.restore_record.pending))


def _moved_by_the_run(rig: Rig, supplies: Supplies, found: Array) -> tuple[Array, Array]:
    """A mask, and the values between which each was left. Older records do not tell all that."""
    written, anywhere = rig.restore_record.moved(), (-np.inf, np.inf)
    if written is None:
        moved = np.isfinite(found) & (supplies.settings()[0] != found)
    else:
        moved = np.isfinite(found) & np.array([pv in written for pv in supplies.setpoint_pvs])
    known = written or {}
    ranges = np.array([known.get(pv, anywhere) for pv in supplies.setpoint_pvs], float).T
    return moved, ranges


def _gate_for(rig: Rig, supplies: Supplies, found: Array, moved: Array, ranges: Array) -> Gate:
    allowed = np.array([supplies.low, supplies.high]) + np.where(moved, 0, np.nan)
    bias_by_pv = rig.restore_record.readback_bias()
    bias = np.array([bias_by_pv.get(pv, 0.0) for pv in supplies.setpoint_pvs])
    gate = Gate(supplies, found, allowed, bias, rig.restore_record.mark_moved)
    gate.start_from_present(moved, ranges)
    gate.check()
    return gate


def _table(gate: Gate, now: Array, which: Array) -> str:
    supplies, found = gate.supplies, gate.state.found
    return "\n".join(
        f"{supplies.setpoint_pvs[i]} ({supplies.label(i)}): "
        f"{supplies.shown(i, now[i])} → {supplies.shown(i, found[i])}"
        for i in np.flatnonzero(which).tolist()
    )
