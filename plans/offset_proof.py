"""Proving on the beam that a BPM's reading follows its offset PV, with the right sign and unit."""

from collections.abc import Collection, Sequence

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.guarded import GuardedSupplies, Move
from pbba_bluesky.exceptions import MachineError, listing, sentences
from pbba_bluesky.machines.channels import COARSEST_COUNT, Channel
from pbba_bluesky.records.applied import scale_key

from .moving import complete_move, read_orbit
from .recording import Plan

_LARGEST_TEST_STEP = 200 * MICRO  # for a change that is itself too small to be seen
_READINGS = (4, 16, 64)  # for each look: the fewest that can show a test step
_TRIES = 3  # a BPM may take a while to use its new offset
_ROUNDS = 5  # of writing and taking back, while something else moves the beam
_GAIN = 0.15  # the part by which a reading may miss the change, as with a gain applied after it
_MOTION = 2 * MICRO  # what the beam may do by itself between two looks, beyond its jitter
_CLEAR = 3.0  # times what the beam may do by itself: a change that proves a sign and a unit


def write_offsets(supplies: GuardedSupplies, targets: Array) -> Plan[None]:
    if failed := (yield from complete_move(supplies, Move(targets, needs_beam=False))):
        raise MachineError(f"{sentences(failed.values(), 5)} All other offsets are put back.")


class OffsetProof:
    """The check of one `apply`. Arrays have an entry for each of its `channels`.

    `proven_before` has the `scale_key` of the channels that need no new proof. They are checked
    all the same, where their readings show the change.

    Attributes
    ----------
    followed
        1 where the reading was seen to follow the offset, 0 where that is in doubt after a failed
        check, and NaN where the beam did not show it.
    """

    def __init__(
        self, rig: Rig, channels: Sequence[Channel], proven_before: Collection[str]
    ) -> None:
        self._rig, self._channels = rig, channels
        self._readings = np.array([rig.bpms.channels.index(channel) for channel in channels])
        self._supplies = np.array([rig.offsets.index[channel.offset_pv] for channel in channels])
        self._units = np.array([channel.offset_unit for channel in channels])
        self._names = np.array([channel.element for channel in channels])
        self._needs_proof = np.array([scale_key(c) not in proven_before for c in channels])
        self.followed = np.full(len(channels), np.nan)

    def refuse_without_readings(self, origin: Array, final: Array) -> None:
        """Refuse if an offset that needs a proof is to change, and its BPM gives no reading."""
        rig = self._rig
        has_reading = np.isfinite(rig.bpms.glance()[rig.machine.reads][self._readings])
        is_unseen = ~(has_reading & self._has_beam())
        self._refuse_unproven(is_unseen & (origin != final)[self._supplies], "Nothing was written")

    def reach(self, origin: Array, final: Array) -> Array:
        """Return the lowest and highest value that the check may write to each offset PV."""
        step = np.zeros(len(origin))
        step[self._supplies] = _LARGEST_TEST_STEP / np.abs(self._units) * self._needs_proof
        step = self._rig.offsets.representable(origin + step * (origin != final)) - origin
        return np.sort([origin - step, final, origin + step], axis=0)[[0, -1]]

    def run(self, supplies: GuardedSupplies, final: Array) -> Plan[None]:
        """Write one BPM and then all, and check that their readings fall as they should.

        The offsets are left at their test values, and the caller writes the `final` ones.
        """
        origin = supplies.gate.state.found
        changes = (origin != final)[self._supplies]
        if not changes.any():
            return
        for count in _READINGS:
            before = yield from self._orbit(count)
            least_step = _CLEAR * _difference(before, before)[1][self._readings]
            if not (least_step > _LARGEST_TEST_STEP)[changes & self._needs_proof].any():
                break
        test = self._test_values(origin, final, least_step)
        falls = (test - origin)[self._supplies] * self._units
        is_clear = np.abs(falls) >= least_step - COARSEST_COUNT / 2
        self._refuse_unproven(changes & ~is_clear, "Nothing was written")
        if is_clear.any():
            for written in (self._first_bpm(falls * is_clear), changes):
                targets = origin.copy()
                targets[self._supplies[written]] = test[self._supplies[written]]
                before, shown = yield from self._check(supplies, targets, before)
                self._refuse_unproven(written & changes & ~shown, "All offsets are put back")
            self.followed[shown & is_clear] = 1

    def unchecked(self, origin: Array, final: Array) -> str:
        """Name the BPMs whose change rests on an earlier proof alone, if there are any."""
        is_unchecked = (origin != final)[self._supplies] & np.isnan(self.followed)
        if not is_unchecked.any():
            return ""
        names = listing(dict.fromkeys(self._names[is_unchecked].tolist()))
        return f"The beam did not show the change of {names}; an earlier `apply` proved its scale."

    def _test_values(self, origin: Array, final: Array, least_step: Array) -> Array:
        """Return `final`, with a larger step where that is needed for a proof."""
        offsets, start = self._rig.offsets, origin[self._supplies]
        change = final[self._supplies] - start
        step = np.sign(change) * np.fmin(least_step, _LARGEST_TEST_STEP) / np.abs(self._units)
        low, high = offsets.low[self._supplies], offsets.high[self._supplies]
        is_past_limit = (low < high) & ((start + step < low) | (start + step > high))
        step = np.where(is_past_limit, -step, step)
        is_enlarged = self._needs_proof & (np.abs(change) < np.abs(step))
        test = final.copy()
        test[self._supplies[is_enlarged]] = (start + step)[is_enlarged]
        return np.where(test == final, final, offsets.representable(test))

    def _first_bpm(self, falls: Array) -> Array:
        """Return a mask of the channels of the BPM that shows both planes best."""
        smallest = [np.abs(falls)[self._names == name].min() for name in self._names]
        best = np.lexsort(np.array([np.abs(falls), smallest]))[-1]
        return np.asarray(self._names == self._names[best])

    def _check(
        self, supplies: GuardedSupplies, targets: Array, before: Array
    ) -> Plan[tuple[Array, Array]]:
        """Write the targets, and raise unless the readings follow.

        A complaint stands only if the readings come back when the offsets do. Otherwise the beam
        has moved by itself, as when an undulator closes, and the check is made again.

        Returns the readings at the starting offsets, and a mask of the channels whose change
        was larger than their noise.
        """
        origin = supplies.gate.state.found
        falls = (targets - origin)[self._supplies] * self._units
        for _ in range(_ROUNDS):
            yield from write_offsets(supplies, targets)
            for _ in range(_TRIES):
                moved, allowed = _difference((yield from self._orbit(len(before))), before)
                seen = (falls != 0) & np.isfinite(moved[self._readings])
                shown = np.abs(falls) > allowed[self._readings]
                complaint = self._complaint(seen, falls, moved, allowed)
                if not complaint and shown[(falls != 0) & self._needs_proof].all():
                    break
            if not complaint:
                return before, shown
            yield from write_offsets(supplies, origin)
            for _ in range(_TRIES):
                back = yield from self._orbit(len(before))
                wandered, margin = _difference(back, before)
                if not (np.abs(wandered) > margin)[self._readings][seen].any():
                    self.followed[:] = 0  # what is wrong with one row is often wrong with all
                    raise MachineError(f"{complaint} All offsets are put back.")
            before = back
        raise MachineError(
            "The beam keeps moving by itself, so the offsets cannot be checked on it. "
            "All offsets are put back. Apply them again when the orbit is steady."
        )

    def _refuse_unproven(self, is_unseen: Array, outcome: str) -> None:
        """Raise if any of the masked channels, which the beam cannot show, needs a proof."""
        if not (unproven := self._names[is_unseen & self._needs_proof].tolist()):
            return
        cause, way_out = "There is no beam", "Apply the table with beam"
        if self._has_beam():
            cause = "Some BPMs give no steady reading"
            way_out = "Mend those BPMs, or take their rows out of the table"
        raise MachineError(
            f"{cause}, and no earlier `apply` in this catalog has proven on the beam the sign and "
            f"unit of the offsets of {listing(dict.fromkeys(unproven))}. {outcome}. {way_out}."
        )

    def _has_beam(self) -> bool:
        rig = self._rig
        return not (rig.permit.problem() or rig.bpms.mostly_invalid(rig.bpms.glance()))

    def _orbit(self, count: int) -> Plan[Array]:
        """Return `count` readings of every BPM channel of the machine; NaN without beam."""
        rig = self._rig
        while self._has_beam():
            if (samples := (yield from read_orbit(rig, count)).samples) is not None:
                return np.asarray(samples[:, rig.machine.reads])
        return np.full((count, len(rig.bpms.channels)), np.nan)

    def _complaint(self, seen: Array, falls: Array, moved: Array, allowed: Array) -> str:
        """Say why the readings that were `seen` did not fall as they should, if they did not."""
        rises, margins = moved[self._readings], allowed[self._readings]
        misses = np.where(seen, np.abs(rises + falls) / (margins + _GAIN * np.abs(falls)), 0)
        if misses[worst := int(misses.argmax())] <= 1:
            return ""
        channel, ratio = self._channels[worst], -rises[worst] / falls[worst]
        moved_instead = np.abs(moved + falls[worst]) <= allowed + _GAIN * abs(falls[worst])
        moved_instead[self._readings[seen & (misses <= 1)]] = False
        if abs(ratio + 1) < 0.5:
            cause = f"The sign is wrong: set its offset_scale to {-channel.offset_unit:g}"
        elif moved_instead.sum() == 1:
            other = self._rig.bpms.channels[moved_instead.argmax()]
            cause = f"{other.readback_pv} moved instead: the offset_pv is that of another row"
        elif abs(rises[worst]) < max(0.05 * abs(falls[worst]), margins[worst]):
            cause = (
                "The reading hardly follows: offset_scale is far too large (nm for mm?), "
                "offset_pv is not this readback's offset, or an orbit feedback is on"
            )
        else:
            unit = ratio * channel.offset_unit
            cause = f"The unit is wrong: its offset_scale would be about {unit:.2g}"
        text = (
            f"{channel.readback_pv} ({channel.element}) moved by {rises[worst] / MICRO:+.1f} µm, "
            f"and not by {-falls[worst] / MICRO:+.1f} µm, when {channel.offset_pv} was written. "
            f"{cause} ({channel.where or 'channel table'})."
        )
        if others := self._names[(misses > 1) & (self._names != channel.element)].tolist():
            text += f" Also off: {listing(dict.fromkeys(others))}."
        return text


def _difference(after: Array, before: Array) -> tuple[Array, Array]:
    """Return how far each channel has moved, and how far it may by jitter and slow motion."""
    # Successive readings show the jitter alone, even while the orbit is on its way somewhere.
    jitter = np.maximum(*(np.diff(rows, axis=0).std(axis=0) for rows in (before, after))) / 2**0.5
    noise = np.maximum(jitter, np.median(np.nan_to_num(jitter)))
    margin = _MOTION + 10 * noise / np.sqrt(len(before))  # about six standard deviations
    return np.median(after, axis=0) - np.median(before, axis=0), margin
