"""Writing measured offsets to the BPMs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.guarded import GuardedSupplies
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError, MachineError, listing
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales
from pbba_bluesky.records.applied import APPLY, AppliedOffsets, scale_key
from pbba_bluesky.records.tables.measured_offsets import is_table, measured_offsets
from pbba_bluesky.records.tables.offsets_table import (
    Change,
    Entry,
    changes_for,
    check_untouched,
)

from .offset_proof import OffsetProof, write_offsets
from .preview import writes_of
from .recording import Plan, Stream, start_document
from .safety.lock import exclusively
from .safety.preflight import check_permit, check_write_access, confirm, refuse_if_unrestored
from .safety.restoring import recorded_run


def apply_offsets(
    rig: Rig, table: Any, *, undo: bool = False, yes: bool = False, md: dict[str, Any] | None = None
) -> Plan[str]:
    """Write the `ok` offsets of a run to the BPMs' offset PVs: all of them, or none.

    The new setting is the one at measuring time plus the offset found, so applying twice changes
    nothing. The plan refuses if a PV is at neither value. It writes one BPM, checks that its
    reading moved as it should, and then does the same for the rest; otherwise it undoes all.
    Without beam it refuses, unless an earlier run in the catalog has passed that check.

    A simulation with a catalog keeps the offsets there, and corrects its orbit onto them.

    Parameters
    ----------
    table
        The path of a run's `offsets.csv`, a run's uid as `align` returns it, or a `Result`. -1 is
        the last run of this session that measured offsets.
    undo
        Go back to the settings at measuring time.

    The other options are as for `align`.
    """
    source = _table_or_result(rig, table)
    entries = measured_offsets(source)
    origin_name = source.uid if isinstance(source, Result) else source
    changes = changes_for(rig.machine, entries, live=rig.simulation is None)
    offsets = rig.offsets
    places = [offsets.index[change.channel.offset_pv] for change in changes]
    units = np.array([change.channel.offset_unit for change in changes])
    wanted = np.array([change.old if undo else change.new for change in changes])

    def present() -> Array:
        """By offset PV of the whole machine; NaN for those that are left alone."""
        values, traits = np.full(len(offsets.channels), np.nan), offsets.describe()
        values[places] = offsets.settings()[0][places]
        if bad := [i for i in places if np.isnan(values[i]) or traits[i].get("undefined")]:
            names = ", ".join(offsets.setpoint_pvs[i] for i in bad)
            raise MachineError(
                f"These PVs are disconnected, invalid or never set (UDF): {names}. "
                "Nothing was written. Give each its present value, and measure again."
            )
        check_untouched(changes, values[places] * units)
        return values

    def final_from(origin: Array) -> Array:
        """Return the values to write, by offset PV, and refuse those that a PV would not take."""
        final = origin.copy()
        final[places] = wanted / units
        final = np.where(offsets.near(origin, final), origin, offsets.representable(final))
        past = ((final < offsets.low) | (final > offsets.high)) & (offsets.low < offsets.high)
        if outside := np.flatnonzero(past).tolist():
            names = listing(offsets.setpoint_pvs[i] for i in outside)
            raise MachineError(
                f"The new offset of {names} is past its limits. Nothing was written."
            )
        return final

    def exclusive() -> Plan[str]:
        refuse_if_unrestored(rig)
        if rig.simulation is None and not undo:
            require_confirmed_scales(change.channel for change in changes)
        rig.missing_pvs()
        check_permit(rig, needs_beam=False)
        used = np.isfinite(found := present())
        check_write_access(Gate(offsets, found, np.array([found, found])), used)
        proven = AppliedOffsets.of(rig.earlier_runs(APPLY)).proven_scales
        proof = OffsetProof(rig, [change.channel for change in changes], proven)
        if not undo:
            proof.refuse_without_readings(found, final_from(found))
        print(_preview(entries, changes, found[places] * units, wanted), flush=True)
        summary = f"{(final_from(found) != found)[places].sum()} offset PVs will be changed."
        if not undo:
            summary += " A change too small to be checked on the beam is first tried larger."
        yield from confirm(rig, summary, yes)
        origin = present()
        final = final_from(origin)
        gate = Gate(
            offsets, origin, proof.reach(origin, final), record=rig.restore_record.mark_moved
        )
        check_write_access(gate, used, probe=True)
        supplies = GuardedSupplies(gate, rig.permit)

        def body() -> Plan[Array]:
            errors = [change.error for change in changes]
            stream = Stream("offsets", _names(changes))
            yield from stream.emit(old=origin[places] * units, new=wanted, error=errors)
            if not undo:
                yield from _prove(proof, supplies, final)
            yield from write_offsets(supplies, final)
            return final

        document = start_document(rig, APPLY, {"table": origin_name, "undo": undo}, md)
        return (yield from recorded_run(rig, supplies, document, body, Stream("notes")))

    settings = {
        offsets.setpoint_pvs[i]: value for i, value in zip(places, (wanted / units).tolist())
    }
    return (yield from exclusively(rig, exclusive(), writes_of(lambda: settings)))


def _table_or_result(rig: Rig, given: Any) -> str | Path | Result:
    if isinstance(given, Result) or is_table(given):
        return given
    if not isinstance(given, str | int):
        raise InputError(f"{given!r} has no offsets. Give a table's path, a uid, -1 or a Result.")
    return rig.archive.offsets_result(given)


def _prove(proof: OffsetProof, supplies: GuardedSupplies, final: Array) -> Plan[None]:
    """Check the offsets on the beam, and record the verdict for later runs."""
    try:
        yield from proof.run(supplies, final)
    except MachineError:
        if (proof.followed == 0).any():  # the offsets are back already
            yield from Stream("proof").emit(followed=proof.followed, unchecked="")
        raise
    unchecked = proof.unchecked(supplies.gate.state.found, final)
    yield from Stream("proof").emit(followed=proof.followed, unchecked=unchecked)


def _names(changes: Sequence[Change]) -> dict[str, list[str]]:
    """Return the names that go with the arrays of the `offsets` and `proof` streams."""
    return {
        "offset_pvs": [change.channel.offset_pv for change in changes],
        "bpms": [change.channel.element for change in changes],
        "magnets": [change.magnet for change in changes],
        "roles": [change.channel.role for change in changes],
        "scales": [scale_key(change.channel) for change in changes],
    }


def _preview(
    entries: Sequence[Entry], changes: Sequence[Change], present: Array, wanted: Array
) -> str:
    """Return the table of what is about to be written. The settings are in metres."""
    uid = entries[0].source.text("uid")
    lines = [f"The offsets of run {uid}:"] if uid else []
    lines += [f"{'BPM':<16} {'':5} {'old/µm':>10} {'change/µm':>10} {'new/µm':>10}"]
    for change, old, new in zip(changes, present / MICRO, wanted / MICRO):
        name, role = change.channel.element, change.channel.role
        lines.append(f"{name:<16} {role} {old:z10.2f} {new - old:z10.2f} {new:z10.2f}")
    lines += [f"{e.row.bpm} is left alone: {e.row.verdict}" for e in entries if not e.row.ok]
    return "\n".join(lines)
