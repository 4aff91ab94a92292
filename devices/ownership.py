"""Whose value each supply holds: the one that was found, the run's, or someone else's."""

from functools import partial

import numpy as np

from pbba_bluesky.arrays import Array

from .supplies import Supplies

_WATCH_ZERO = 5.0  # seconds in which a supply that someone has set to 0 leaves its old value
LONGEST_READBACK_DELAY = 1.0  # seconds for which a readback may show an earlier value
# The part of a change that a readback may get wrong. At the ALS's correctors it is 0.8 %.
_READBACK_GAIN_ERROR = 0.03


class Ownership:
    """What the gate knows of each supply, in hardware units.

    Attributes
    ----------
    found
        The setpoint at the start; NaN for a supply that takes no part.
    verified
        The last value that was written and seen to arrive.
    written
        The last value that was written.
    moved
        Whether the run has written to it.
    theirs
        The setpoint that someone else has given it, or NaN.
    own_range
        The lowest and highest setpoint that the run's writes can account for. It is wider than one
        value only while a write has not been seen to take, since it may be late or be clamped.
    course
        The lowest and highest value that the readback may show. It is wider than one value from a
        write until the readback is known to have caught up, however the move has ended.
    bias
        By how much the readback exceeded the setpoint at the start. `read` takes that off.
    readbacks
        The latest that were read.
    cleared
        Whether a restart has set its setpoint to 0, while the supply holds its value.
    """

    def __init__(self, supplies: Supplies, found: Array, bias: Array) -> None:
        self._supplies, self.found, self.bias = supplies, found, bias
        self.verified, self.written = found.copy(), found.copy()
        self.theirs = np.full(len(found), np.nan)
        self.own_range, self.course = np.array([found, found]), np.array([found, found])
        self.moved, self.cleared = np.zeros(len(found), bool), supplies.has_stand_in(found)
        self.readbacks = found.copy()
        self._own_setpoints = found.copy()  # as the PVs last showed the run's values
        self._written_at = np.full(len(found), -np.inf)

    @property
    def is_theirs(self) -> Array:
        return np.isfinite(self.theirs)

    @property
    def is_ours(self) -> Array:
        """A mask of the supplies that the run may still write to."""
        return np.isfinite(self.found) & ~self.is_theirs

    def take_over(self, moved: Array, ranges: Array) -> None:
        """Note that an earlier run has `moved` these supplies, to within these `ranges`."""
        setpoints, readbacks = self._supplies.settings()
        readbacks = readbacks - self.bias
        agrees = self.holds(readbacks, setpoints) | np.isnan(readbacks)
        present = np.where(agrees, setpoints, readbacks)
        self.verified = np.where(moved & np.isfinite(present), present, self.found)
        self.course = np.array([self.verified, self.verified])
        self.moved |= moved
        self.own_range[:, moved] = ranges[:, moved]
        self.written[moved] = self._own_setpoints[moved] = np.nan

    def note_write(self, values: Array, which: Array) -> None:
        """Note that the masked supplies are about to be written these values."""
        for ends in (self.own_range, self.course):
            ends[0, which] = np.minimum(ends[0], values)[which]
            ends[1, which] = np.maximum(ends[1], values)[which]
        self.moved |= which
        self.written[which] = values[which]
        self._written_at[which] = self._supplies.control.now()

    def read(self, which: Array | None = None) -> tuple[Array, Array]:
        """Return fresh setpoints, and readbacks without their bias; NaN outside the mask."""
        setpoints, readbacks = self._supplies.read(which)
        readbacks = readbacks - self.bias
        self.readbacks = np.where(np.isnan(readbacks), self.readbacks, readbacks)
        return setpoints, readbacks

    def nearest_for(self, readbacks: Array, values: Array) -> Array:
        """Return what a supply at `values` could read, nearest to what it does read.

        A readback has a gain error too, which shows the further the supply is from its start.
        """
        slack = _READBACK_GAIN_ERROR * np.nan_to_num(np.abs(values - self.found))
        slack = np.where(self._supplies.has_readback, slack, 0)
        return np.asarray(np.clip(readbacks, values - slack, values + slack))

    def holds(self, readbacks: Array, values: Array) -> Array:
        """Return a mask of the readbacks that fit a supply which rests at `values`."""
        return self._supplies.within_ripple(readbacks, self.nearest_for(readbacks, values))

    def is_on_course(self, readbacks: Array) -> Array:
        """Return a mask of the readbacks that show the run's value, or are on their way to it."""
        return self.holds(readbacks, np.clip(readbacks, *self.course))

    def look(self, which: Array) -> tuple[Array, Array]:
        """Read setpoints and readbacks, and take note of those that someone else has set."""
        supplies, control = self._supplies, self._supplies.control
        began, patience = control.now(), min(_WATCH_ZERO, supplies.machine.timing.move_timeout_s)
        while True:
            setpoints, readbacks = self.read(which & np.isfinite(self.found))
            is_own = self._is_own(setpoints)
            strange = np.isfinite(setpoints) & ~is_own
            zero = strange & (setpoints == 0) & ~self.is_theirs
            cleared = self._cleared_by_restart(zero, readbacks)
            is_new = zero & ~self.cleared & np.isfinite(readbacks)
            is_undecided = is_new.any() and self.is_on_course(readbacks)[is_new].all()
            if not is_undecided or control.now() - began >= patience:
                break
            control.sleep(control.poll_interval)
        self.cleared = np.where(np.isfinite(setpoints), cleared, self.cleared)
        taken = np.isfinite(setpoints) & ((strange & ~cleared) | self.is_theirs)
        if (taken & zero).any():  # that holds too for one which was within its tolerance of 0
            has_echoed = self.own_range[0] == self.own_range[1]
            taken |= (setpoints == 0) & (self.written != 0) & has_echoed & ~cleared
        self.theirs[taken] = setpoints[taken]
        self._own_setpoints[is_own] = setpoints[is_own]
        self._narrow(setpoints)
        self._note_arrivals(readbacks)
        return np.where(cleared, self.verified, setpoints), readbacks

    def _cleared_by_restart(self, zero: Array, readbacks: Array) -> Array:
        """Return those of the masked supplies, whose setpoints are 0, that still hold their value.

        If any supply's output has fallen to 0, all new zeros are taken for an operator's. Supplies
        that the run had near 0 anyway do not count for that.
        """
        near_zero = partial(self._supplies.within_ripple, targets=np.zeros(len(zero)))
        is_nearer = np.abs(readbacks - self.written) < np.abs(readbacks)
        holds = self.is_on_course(readbacks) & (is_nearer | ~near_zero(readbacks))
        has_gone = zero & ~self.cleared & ~holds & np.isfinite(readbacks) & ~near_zero(self.written)
        return np.asarray(zero & holds & (self.cleared | ~has_gone.any()))

    def _is_own(self, setpoints: Array) -> Array:
        """Return a mask of the setpoints that the run's writes account for.

        A PV may round a write by up to the tolerance. Once the supply rests, it must keep that.
        """
        supplies = self._supplies
        is_resting = self.course[0] == self.course[1]
        has_changed = is_resting & supplies.differ(setpoints, self._own_setpoints)
        has_changed &= setpoints != 0  # that may be a restart
        return supplies.near(setpoints, np.clip(setpoints, *self.own_range)) & ~has_changed

    def _note_arrivals(self, readbacks: Array) -> None:
        """End the course of each supply whose readback can no longer be showing an old value."""
        age = self._supplies.control.now() - self._written_at
        has_arrived = (self.verified == self.written) & self.holds(readbacks, self.written)
        has_arrived &= age >= LONGEST_READBACK_DELAY
        self.course[:, has_arrived] = self.written[has_arrived]

    def confirm(self, which: Array) -> None:
        """Read setpoints just written, so that a later value among the last two is not our own."""
        self._narrow(self._supplies.setpoints(which))

    def _narrow(self, setpoints: Array) -> None:
        echoed = self._supplies.near(setpoints, self.written) & self.is_ours
        self.own_range[:, echoed] = self.written[echoed]

    def describe_theirs(self, supply: int) -> str:
        supplies = self._supplies
        return (
            f"{supplies.label(supply)} ({supplies.setpoint_pvs[supply]}) was set to "
            f"{supplies.shown(supply, self.theirs[supply])} by someone else, and is left there; "
            f"before the run it was at {supplies.shown(supply, self.found[supply])}."
        )
