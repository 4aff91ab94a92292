"""The one gate for writes. Steps, sine waves, restoring and `apply` all pass it.

- It writes only what the confirmed plan moves, and restores only what it has moved.
- A move starts from the last verified value, never from a setpoint just read.
- A supply that someone else has set is theirs, and is never written again.
- A relay is written only while its supply is seen at zero, and shunts go off before others go on.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import MachineError, listing

from .arrival import Arrival
from .control import write_to
from .interlocks import Interlocks
from .orbit_watch import NO_SUPPLY, OrbitWatch
from .ownership import LONGEST_READBACK_DELAY, Ownership
from .ramps import Ramps, Waypoint
from .supplies import Failures, Supplies

# The tunes are sized for one supply that stays behind, and several writes may be lost together.
# So those that did not take are first repeated at once, before the other fields have moved far.
_QUICK_TRIES = 4
_REWRITE_EVERY = 1.0  # seconds between tries of a write that did not take
_READ_TRIES = 5  # before a supply counts as silent or off, since one read can be lost or noisy
_IOC_RESTART = 30.0  # seconds for which a restore waits for PVs that have gone

Ranges = Mapping[str, tuple[float, float]]  # by PV, the values at which a run may have left it
GiveUp = Callable[[], bool]


class Gate:
    """Serves one run, or one direct move. Values are in hardware units; NaN leaves a supply alone.

    Parameters
    ----------
    found
        The setpoints to come back to.
    allowed
        The lowest and highest target of each supply in the confirmed plan; NaN if it has none.
    bias
        By how much each readback exceeds its setpoint.
    record
        Is told, before each write, where a run that is killed may have left each supply.
    """

    def __init__(
        self,
        supplies: Supplies,
        found: Array,
        allowed: Array,
        bias: Array | float = 0.0,
        record: Callable[[Ranges], None] = lambda ranges: None,
    ) -> None:
        self.supplies, self._control, self._record = supplies, supplies.control, record
        self._allowed = np.array([np.fmin(allowed[0], found), np.fmax(allowed[1], found)])
        self.state = Ownership(supplies, found, np.nan_to_num(np.broadcast_to(bias, len(found))))
        self.orbit_watch = OrbitWatch(supplies)
        self._ramps, self._interlocks = Ramps(supplies), Interlocks(supplies, self.state)
        self.unwatched = np.zeros(len(found), bool)  # readbacks that are known to be off
        self._unsettled = np.zeros(len(found), bool)  # written in waves, or in an unfinished move
        self._changed_at = np.full(len(found), np.inf)  # when each last got a new value, if known
        self._recorded: Ranges = {}
        self._reached = np.array([found, found])  # the extremes of all that was written
        self._fields = np.full(len(found), np.nan)  # where the orbit shows a corrector to stand

    @property
    def may_move(self) -> Array:
        """A mask of the supplies that the confirmed plan moves."""
        return np.asarray(self._allowed[0] < self._allowed[1])

    def start_from_present(self, moved: Array, ranges: Array) -> None:
        """Take over supplies that were `moved` before this gate, to within these `ranges`."""
        self.state.take_over(moved, ranges)
        self._reached = np.sort([self.state.found, self.state.verified], axis=0)

    def has_reached(self, values: Array) -> Array:
        """Return a mask of the values that lie among those which the run has written."""
        return self.state.holds(values, np.clip(values, *self._reached))

    def stop_watching(self, supplies: Array | list[int]) -> None:
        """Do not check or wait for these supplies' readbacks, which are known to be off."""
        self.unwatched[supplies] = True

    def within_plan(self, values: Array) -> Array:
        return np.asarray(np.clip(values, *self._allowed))

    def check(self) -> Failures:
        """Look at all supplies. Return those that are not where the run's writes have put them."""
        state, were_ours = self.state, self.state.is_ours
        for remaining in reversed(range(_READ_TRIES)):
            setpoints, readbacks = state.look(np.isfinite(state.found))
            is_off = state.is_ours & ~self.unwatched
            is_off &= ~(state.is_on_course(readbacks) & np.isfinite(setpoints))
            has_tripped = np.abs(readbacks - state.verified) > self.supplies.trip_threshold
            if not (remaining and (is_off & ~has_tripped).any()):
                break
            self._control.sleep(self._control.poll_interval)
        failed = self._complaints(is_off, state.verified, setpoints, readbacks, None)
        return failed | self._newly_theirs(were_ours)

    def move(self, targets: Array, give_up: GiveUp, settle: bool = True) -> Failures | None:
        """Go to the targets. Return the supplies that failed, or None on giving up.

        The first failure ends the move. Without `settle`, only the readbacks are waited for.
        """
        targets, were_ours = self._permitted(targets), self.state.is_ours
        self.state.look(np.isfinite(self.state.found))
        if failed := self._newly_theirs(were_ours) | self._interlocks.relays_lost(targets):
            return failed
        return self._travel_in_order(targets, give_up, settle)

    def restore(self, targets: Array, give_up: GiveUp) -> Failures | None:
        """Bring what the run has moved to the targets, through any failure. Return those left.

        If a corrector cannot come back and the orbit would then pass its limit, a few others stay
        behind to make up for it.
        """
        state = self.state
        targets = np.where(state.moved, self._permitted(targets), np.nan)
        failed: Failures = {}
        for last_try in (False, True):
            while True:
                setpoints, readbacks = state.look(np.isfinite(targets))
                # One that is back already must not be taken away to be ramped back.
                is_back = (setpoints == targets) & state.holds(readbacks, targets)
                state.verified[is_back] = targets[is_back]
                goal = self._making_up(targets, failed, readbacks)
                late = self._travel_in_order(goal, give_up, restoring=True, given_up=list(failed))
                if late is None:
                    return None
                if not late:
                    break
                failed |= late
            # An IOC that restarts may come back late, and a supply may have caught up by now.
            if last_try or not (recovered := self._await_recovery(targets, failed, give_up)):
                break
            behind = self.supplies.supply_behind
            recovered += [relay for relay, shared in behind.items() if shared in recovered]
            failed = {supply: text for supply, text in failed.items() if supply not in recovered}
        stays = state.is_ours & (np.abs(goal - targets) > 0)
        why = "to keep the orbit within its limit"
        if taken_over := np.flatnonzero(state.is_theirs & state.moved).tolist():
            names = listing(map(self.supplies.label, taken_over))
            why += f" while {names} keeps someone else's setting (`--overwrite` undoes that too)"
        return {
            i: f"{self.supplies.label(i)} is left at {goal[i]:.6g}, and not at {targets[i]:.6g}, "
            f"{why}."
            for i in np.flatnonzero(stays).tolist()
        } | {
            i: f"{text} Its starting value was {self.supplies.shown(i, targets[i])}."
            for i, text in failed.items()
            if state.is_ours[i]
        }

    def reserve(self, course: Array) -> Array:
        """Allow waves that pass through these rows of values. Return the mask of those that swing.

        Call `stream` for each row, or let a waveform generator play them. A `move` ends the waves.
        """
        low, high = (self._permitted(values) for values in (course.min(axis=0), course.max(axis=0)))
        swinging = high > low
        self._announce(np.array([low, high]), swinging)
        self.state.moved |= swinging
        self._unsettled |= swinging
        self._changed_at[swinging] = np.inf
        return np.asarray(swinging)

    def skip_settling(self, which: Array) -> None:
        """Let the next move go on at once after waves, whose lag the fit is told of."""
        self._unsettled &= ~which

    def stream(self, values: Array, which: Array) -> tuple[Array, Failures]:
        """Write the next values of waves, and wait for nothing. Return readbacks and failures."""
        were_ours = self.state.is_ours
        setpoints, readbacks = self.state.look(which)
        # What has arrived is not known in mid-wave, so the value that was taken stands in.
        taken = which & self.state.is_ours & np.isfinite(setpoints)
        self.state.verified[taken] = setpoints[taken]
        self._write(self._permitted(values), taken)
        self.state.confirm(taken)
        return readbacks, self._newly_theirs(were_ours)

    def rewrite(self, which: Array) -> None:
        """Write the starting setpoints again, which moves nothing and shows a refusal."""
        self._send(self.state.found, np.flatnonzero(self._may_write(which)))

    def _permitted(self, targets: Array) -> Array:
        """The targets as the supplies can take them, without those of other people's supplies."""
        targets = np.where(self.state.is_ours, self.supplies.representable(targets), np.nan)
        inside = self.supplies.near(targets, self.within_plan(targets), exact=True)
        if outside := np.flatnonzero(np.isfinite(targets) & ~inside).tolist():
            names = listing(f"{self.supplies.label(i)} to {targets[i]:.6g}" for i in outside)
            raise MachineError(f"The plan that was confirmed does not move {names}.")
        return targets

    def _newly_theirs(self, were_ours: Array) -> Failures:
        supplies = np.flatnonzero(were_ours & self.state.is_theirs).tolist()
        return {supply: self.state.describe_theirs(supply) for supply in supplies}

    def _travel_in_order(
        self,
        targets: Array,
        give_up: GiveUp,
        settle: bool = True,
        restoring: bool = False,
        given_up: Sequence[int] = (),
    ) -> Failures | None:
        """Switch off what must be off first, then switch the relays, and then move the rest."""
        state, is_relay = self.state, self.supplies.is_relay
        changing = self._needs_write(targets, restoring)
        changing |= np.isfinite(targets) & state.is_ours & is_relay & (state.verified != targets)
        changing[list(given_up)] = False
        off = self._interlocks.off_first(targets, changing)
        if off.any() and (failed := self._switch_off(off, give_up, restoring, given_up)) != {}:
            return failed
        if (relays := changing & is_relay).any():
            failed = self._interlocks.relays_under_current(relays) or self._travel(
                np.where(relays, targets, np.nan), give_up, restoring=restoring
            )
            if failed != {}:
                return failed
        if not restoring:
            self._interlocks.check_shunt_count(targets, changing)
        return self._travel(
            np.where(is_relay, np.nan, targets), give_up, settle, restoring, given_up
        )

    def _switch_off(
        self, which: Array, give_up: GiveUp, restoring: bool, given_up: Sequence[int]
    ) -> Failures | None:
        """Take the masked supplies to zero, and wait until their readbacks show that."""
        zeros, course = np.where(which, 0.0, np.nan), self.state.course
        may_be_moving = restoring or (course[0] < course[1])[which].any()
        failed = self._travel(zeros, give_up, False, restoring, given_up)
        if failed != {} or not may_be_moving:
            return failed
        # A late readback may have shown a zero from before the supply's last move.
        self._control.sleep(LONGEST_READBACK_DELAY)
        return self._travel(zeros, give_up, False, restoring, given_up)

    def _needs_write(self, targets: Array, restoring: bool) -> Array:
        """Return a mask of the supplies that must be written to, for them to get to the targets."""
        state = self.state
        # An earlier write may still be on its way, however right the setpoint looks now.
        in_flight = (state.own_range[0] < state.own_range[1]) | self._unsettled
        differs = (state.written != targets) | in_flight | (restoring & state.cleared)
        return np.asarray(np.isfinite(targets) & state.is_ours & differs)

    def _travel(
        self,
        targets: Array,
        give_up: GiveUp,
        settle: bool = True,
        restoring: bool = False,
        given_up: Sequence[int] = (),
    ) -> Failures | None:
        """Supplies that are `given_up` are written their targets, and are not waited for."""
        state = self.state
        wanted = np.isfinite(targets) & state.is_ours
        moving = self._needs_write(targets, restoring)
        to_verify = restoring | (state.verified != targets)
        awaited = wanted & ~np.isin(np.arange(len(targets)), given_up)
        start = np.where(awaited, state.verified, targets)
        increments = self.orbit_watch.begin(
            state.found,
            np.where(wanted, start, state.verified),
            np.where(wanted, targets, state.verified),
        )
        # A supply that is at its target already has had some of its settling time.
        is_there = (state.written == targets) & (state.verified == targets) & (not restoring)
        rested = np.where(is_there, np.maximum(self._control.now() - self._changed_at, 0), 0)
        dwells = self.orbit_watch.dwells
        path = list(self._ramps.path(start, targets, moving, increments, dwells, rested))
        self._announce(np.array([point.values for point in path]), moving, restoring)
        for point in path:
            if give_up():
                return None
            self._unsettled |= point.written
            watched = awaited & (point.written | (to_verify & point.is_last))
            writable = point.written & (restoring | self._answer(point.written))
            arrival = Arrival(self.supplies, state, point, targets)
            self._write(point.values, writable)
            wait = (
                point.wait
                if (settle or not point.is_last) and (awaited & point.written).any()
                else 0
            )
            failed = self._wait(point, arrival, watched, wait, give_up, restoring)
            if failed == {} and not point.is_last:
                failed = self.orbit_watch.left_behind(point.values, restoring, given_up)
                if blamed := list(failed.keys() - {NO_SUPPLY}):
                    shown = self.orbit_watch.settings_shown(point.values, self._reached)
                    self._fields[blamed] = shown[blamed]
            if failed != {}:
                return failed
        self._unsettled &= ~(wanted & settle)
        self._announce(targets[None], moving, must_go_on=True)
        return {}

    def _answer(self, which: Array) -> Array:
        """A setpoint that cannot be read may be someone else's by now."""
        return np.isfinite(self.state.look(which)[0])

    def _wait(
        self,
        point: Waypoint,
        arrival: Arrival,
        watched: Array,
        least: float,
        give_up: GiveUp,
        restoring: bool,
    ) -> Failures | None:
        """Wait until the readbacks have arrived, repeating writes that did not take."""
        control, supplies, state, goal = self._control, self.supplies, self.state, point.values
        timeout = max(supplies.machine.timing.move_timeout_s, least)
        were_ours = state.is_ours | watched  # one may have been taken over just before the write
        if (watched & point.written & supplies.is_energy).any():  # it may take all that time
            timeout = supplies.machine.timing.move_timeout_s + supplies.machine.energy_scan.settle_s
        began = rewritten = control.now()
        quick_tries = _QUICK_TRIES
        while True:
            setpoints, readbacks = state.look(watched | point.written)
            if failed := self._newly_theirs(were_ours):
                return failed
            taken = supplies.near(setpoints, goal, exact=restoring and point.is_last)
            late = watched & ~(taken & (arrival.update(readbacks) | self.unwatched))
            state.verified = np.where(watched & ~late, goal, state.verified)
            waited = control.now() - began
            if not late.any() and waited >= least - 1e-9:
                return {}
            if late.any() and waited >= timeout:
                return self._complaints(late, goal, setpoints, readbacks, waited)
            if give_up():
                return None
            if quick_tries and (lost := late & ~taken & np.isfinite(setpoints)).any():
                quick_tries -= 1
                self._write(goal, lost)
                continue
            if control.now() - rewritten >= _REWRITE_EVERY:
                # A record whose write failed can stay INVALID until the next, so a restore tries.
                self._write(goal, late & ~taken & (np.isfinite(setpoints) | restoring))
                rewritten = control.now()
            poll = control.poll_interval
            control.sleep(poll if late.any() else min(poll, least - waited))

    def _complaints(
        self, which: Array, goals: Array, setpoints: Array, readbacks: Array, waited: float | None
    ) -> Failures:
        """Say why each masked supply is not at its goal, with its readback as the PV shows it."""
        shown = readbacks + self.state.bias
        return {
            i: self.supplies.complaint(i, goals[i], setpoints[i], shown[i], waited)
            for i in np.flatnonzero(which).tolist()
        }

    def _making_up(self, targets: Array, failed: Failures, readbacks: Array) -> Array:
        """The targets, changed where the orbit needs that because some correctors stay."""
        state, supplies = self.state, self.supplies
        is_failed = np.isin(np.arange(len(targets)), list(failed)) & state.is_ours
        stands = np.where(np.isnan(readbacks), state.verified, readbacks)
        stands = np.where(np.isnan(self._fields), stands, self._fields)
        # Only the run's own kicks are made up for: not a trip, nor what someone else has added.
        is_held = is_failed & (self.has_reached(stands) | np.isfinite(self._fields))
        real = np.where(is_held, stands, targets)
        ours = np.clip(state.theirs, *np.sort([state.found, state.verified], axis=0))
        real = np.where(state.is_theirs, ours, real)
        free = np.isfinite(targets) & state.is_ours & ~is_failed
        balanced = self.orbit_watch.make_up_for(state.found, real, free)
        if balanced is real:
            return targets
        # A stuck corrector is set to where it stands, so that it does not jump when it comes free.
        # One whose field and readback disagree is not written: nobody knows what that would do.
        balanced = np.where(np.isnan(self._fields), balanced, state.verified)
        stays = supplies.is_corrector & (free | is_held)
        return np.where(stays, self.within_plan(balanced), targets)

    def _await_recovery(self, targets: Array, failed: Failures, give_up: GiveUp) -> list[int]:
        """Return the failed supplies that answer again, have arrived, or kick as set again."""
        which = np.isin(np.arange(len(targets)), list(failed)) & self.state.is_ours
        began, silent = self._control.now(), np.zeros(len(targets), bool)
        while True:
            setpoints, readbacks = self.state.look(which)
            answers = np.isfinite(setpoints + readbacks)
            silent |= ~answers
            if answers[which].all() or self._control.now() - began >= _IOC_RESTART or give_up():
                break
            self._control.sleep(self._control.poll_interval)
        works = self.supplies.near(readbacks, targets) & np.isnan(self._fields)
        if (which & np.isfinite(self._fields)).any():
            written = self.state.written
            works |= self.orbit_watch.suspects_that_follow(written, self._fields, self._reached)
            self._fields[works] = np.nan
        return np.flatnonzero(answers & (silent | works)).tolist()

    def _announce(self, course: Array, which: Array, must_go_on: bool = False) -> None:
        """Put into the restore record where each moved supply may be from now on."""
        state, course = self.state, np.where(which, course, np.nan)
        low = np.fmin(state.own_range[0], course.min(axis=0))
        high = np.fmax(state.own_range[1], course.max(axis=0))
        ranges = {
            self.supplies.setpoint_pvs[i]: (float(low[i]), float(high[i]))
            for i in np.flatnonzero(state.moved | which)
        }
        if ranges != self._recorded:
            # A full disk stops new moves, and never a restore.
            with contextlib.suppress(*[MachineError] * must_go_on):
                self._record(ranges)
                self._recorded = ranges

    def _may_write(self, which: Array) -> Array:
        """Return the mask without other people's supplies, and relays under current."""
        which = which & self.state.is_ours
        which[list(self._interlocks.relays_under_current(which))] = False
        return np.asarray(which)

    def _write(self, values: Array, which: Array) -> None:
        which = self._may_write(which)
        self._changed_at[which & (values != self.state.written)] = self._control.now()
        self.state.note_write(values, which)
        self._reached = np.sort(
            [*self._reached, np.where(which, values, self.state.found)], axis=0
        )[[0, -1]]
        self._send(values, np.flatnonzero(which))

    def _send(self, values: Array, places: Array) -> None:
        if places.size:
            pvs = [self.supplies.setpoint_pvs[i] for i in places]
            write_to(self._control, pvs, values[places].tolist())
