"""What must be off before something else is switched: shared supplies, and shunts.

A relay connects one *shared* supply to one of several magnets, and must never switch under current.
Shunts load a common rack, so only so many may be on at once. Nothing here writes; the `Gate` asks
these rules for the order of a move.
"""

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import MachineError, listing

from .ownership import Ownership
from .supplies import Supplies


class Interlocks:
    """The rules for one gate. Masks and values have an entry per supply, and a relay is one."""

    def __init__(self, supplies: Supplies, state: Ownership) -> None:
        self._supplies, self._state = supplies, state

    def off_first(self, targets: Array, changing: Array) -> Array:
        """Return a mask of the supplies that must be at zero before the rest of a move is made.

        `changing` masks those that the move has to write.
        """
        supplies, state = self._supplies, self._state
        must_be_off = np.zeros(len(supplies), bool)
        for relay, shared in supplies.supply_behind.items():
            must_be_off[shared] = changing[relay] and state.moved[shared] and state.is_ours[shared]
        shunts = supplies.is_switch & changing
        if (shunts & (targets != 0)).any():
            must_be_off |= shunts & (targets == 0)
        return must_be_off

    def relays_under_current(self, which: Array) -> dict[int, str]:
        """Read the supplies behind the masked relays. Name each relay that must not switch now."""
        supplies, blocked = self._supplies, {}
        for relay, shared in supplies.supply_behind.items():
            if not which[relay]:
                continue
            setpoints, readbacks = supplies.read(np.arange(len(supplies)) == shared)
            zeros = np.zeros(len(supplies))
            is_off = supplies.near(setpoints, zeros) & supplies.has_readback
            is_off &= supplies.within_ripple(readbacks - self._state.bias, zeros)
            if not is_off[shared]:
                blocked[relay] = (
                    f"{supplies.label(relay)} is not switched, since its supply is not seen to be "
                    f"at zero: {supplies.setpoint_pvs[shared]} is at {setpoints[shared]:.6g}, and "
                    f"its readback at {readbacks[shared]:.6g}."
                )
        return blocked

    def relays_lost(self, targets: Array) -> dict[int, str]:
        """Name the relays that someone else has set, if a move would put current through them."""
        return {
            relay: self._state.describe_theirs(relay)
            for relay, shared in self._supplies.supply_behind.items()
            if self._state.is_theirs[relay]
            and abs(targets[shared]) > self._supplies.tolerance[shared]
        }

    def check_shunt_count(self, targets: Array, changing: Array) -> None:
        """Raise if a move would switch on more shunts than the limit, counting all that are on."""
        supplies = self._supplies
        most, going_on = supplies.machine.limits.max_shunts_on, supplies.is_switch & (targets == 1)
        if most is None or not (going_on & changing).any():
            return
        setpoints, readbacks = supplies.read(supplies.is_switch)
        is_off = (setpoints == 0) & (np.abs(readbacks) < 0.5)  # one that is silent may be on
        if (is_on := going_on | (supplies.is_switch & ~is_off)).sum() > most:
            names = listing(map(supplies.label, np.flatnonzero(is_on).tolist()))
            raise MachineError(
                f"The shunts of {names} would be on together, and max_shunts_on is {most}. "
                "Check that all others are off."
            )
