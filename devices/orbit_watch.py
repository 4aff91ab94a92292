"""Keeping the orbit within its limit while correctors move, even if one of them does not.

The kicks of a steering step largely cancel each other, so one corrector that stays behind can
throw the orbit much further than the whole step does. The same holds on the way back.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.channels import RF
from pbba_bluesky.optics.response import ORBIT_ROWS, interpolated, limit_response

from .supplies import Failures, Supplies

# These are parts of a limit. A restore makes up for a corrector that stays if it would otherwise
# pass the first, and then gets below the second.
_TOO_FAR, _NEAR_ENOUGH = 0.85, 0.6
ALARM = 0.93  # of the orbit limit: a step that gets this far is taken back, whatever the cause
_LEAST_ROOM = 0.1  # of a limit: increments get no finer than this much room calls for
_SMALL_KICK = 0.1  # of the orbit limit: a kick that moves the orbit less is lost in its errors
_MOST_INCREMENTS = 100
_LATE_ONSET = 0.3  # of an increment: a failure that begins within it may show only in the next
_CHANCE = 4.0  # standard deviations of the noise that a forecast may hold
_UNEXPLAINED = 0.5  # of the unexpected orbit: the most that a blamed corrector may leave
TAKEN_BACK = "A corrector step was taken back, since the orbit neared its limit."
NO_SUPPLY = -1  # in place of a supply's number, for a failure of the whole move


class OrbitWatch:
    """A *load* is the orbit at a BPM, a tune shift or the energy change, over its limit.

    Attributes
    ----------
    gains
        Each corrector's real kick per kick that is set, by plane. A run keeps them up to date.
    noise
        Of one reading, with the beam's jitter.
    orbit_change
        Returns the measured orbit, from the starting one. Without it, the model alone is used.
    """

    def __init__(self, supplies: Supplies) -> None:
        self._supplies, self._machine = supplies, supplies.machine
        self.gains = np.ones(self._machine.is_rf.shape)
        self.noise, self._reading = 0.0, np.zeros(0)
        self._latest = 0.0, self._reading, self._reading
        self.orbit_change: Callable[[], Array] | None = None
        self._suspects = np.zeros(supplies.is_corrector.sum(), bool)

    def mark_suspect(self, plane: int, knob: int) -> None:
        """Note that a corrector has stopped moving the beam. It may still hold an earlier kick."""
        planes, knobs, _ = self._columns
        self._suspects |= (planes == plane) & (knobs == knob)

    @property
    def dwells(self) -> tuple[float, float]:
        """The time for the BPMs to show the first increment of this move, and each later one.

        Where readbacks vouch for the increments, the later ones share about one settling time.
        """
        timing = self._machine.timing
        if self.orbit_change is None or self._increments == 1:
            return 0.0, 0.0
        later = min(timing.orbit_read_s, timing.corrector_settle_s / (self._increments + 1))
        is_vouched = self._supplies.has_readback[self._supplies.is_corrector][self._change != 0]
        is_trusted = is_vouched.all() and not self._suspects.any()
        return timing.orbit_read_s, later if is_trusted else timing.orbit_read_s

    def begin(self, found: Array, start: Array, end: Array) -> int:
        """Return the number of increments in which a move is safe if one corrector fails."""
        self._start, self._change = start, self._of_correctors(end - start)
        self._increments, self._before = 1, np.zeros(0)
        if not self._change.any():
            return 1
        response, self._found = self._response(), found
        self._before = self._measured(response, start)
        # The progress of the move, the BPMs' readings, and what was unexpected in those.
        self._latest = 0.0, self._reading, 0 * self._before
        before = response @ self._of_correctors(start - found)
        seen = np.flatnonzero(np.isfinite(self._before))
        before[seen] = self._before[seen]
        after, each = before + response @ self._change, response * self._change
        is_harmful = np.abs(after[:, None] - each).max(axis=0) > _TOO_FAR
        if is_harmful.any():
            room = np.maximum(ALARM - np.maximum(np.abs(before), np.abs(after)), _LEAST_ROOM)
            needed = (1 + _LATE_ONSET) * np.abs(each[:, is_harmful]).max(axis=1) / room
            self._increments = min(math.ceil(needed.max()), _MOST_INCREMENTS)
        return self._increments

    def left_behind(self, values: Array, restoring: bool, given_up: Sequence[int]) -> Failures:
        """Name the corrector to blame if the next increment would take the orbit past its limit.

        If no corrector explains what the BPMs show, a step fails with `NO_SUPPLY`. A restore goes
        on, since it must not be held up by whatever else moves the orbit. Supplies that are
        `given_up` have been blamed already.
        """
        latest = self._latest
        if self._increments == 1 or not self._forecast_failure(values, restoring, given_up):
            return {}
        # Fields or BPMs may only be late, so the orbit gets time to settle before a second look.
        timing, self._latest = self._machine.timing, latest
        self._supplies.control.sleep(timing.corrector_settle_s + timing.orbit_read_s)
        blame = self._forecast_failure(values, restoring, given_up)
        self._suspects |= np.isin(np.flatnonzero(self._supplies.is_corrector), list(blame))
        return blame

    def settings_shown(self, values: Array, reached: Array) -> Array:
        """Return the settings that would give the kicks which the BPMs show the suspects to have.

        The other supplies get NaN. Each kick is clipped, in either sign, to the largest that the
        run has requested. `reached` holds each supply's lowest and highest written values.
        """
        planes, knobs, _ = self._columns
        places, shown = np.flatnonzero(self._supplies.is_corrector), np.full(len(values), np.nan)
        most = np.abs(reached - self._found).max(axis=0)[places]
        most /= np.minimum(np.abs(self.gains[planes, knobs]), 1)
        changes = self._fit_suspects(values)[0].clip(-most, most)
        shown[places] = np.where(self._suspects, self._found[places] + changes, np.nan)
        return shown

    def suspects_that_follow(self, values: Array, stood_at: Array, reached: Array) -> Array:
        """Return a mask of the suspects whose kicks have moved from `stood_at` to their `values`.

        `stood_at` holds earlier results of `settings_shown`.
        """
        shown = self.settings_shown(values, reached)
        reach = np.abs(self._response()[ORBIT_ROWS]).max(axis=0)
        errors, moves = (np.abs(self._of_correctors(shown - other)) for other in (values, stood_at))
        is_seen = np.isfinite(self._reading).reshape(2, -1).sum(axis=1)[self._columns[0]] > 0
        follows = np.zeros(len(values), bool)
        follows[self._supplies.is_corrector] = (
            is_seen & (errors * reach < _SMALL_KICK) & (moves * reach > _SMALL_KICK)
        )
        return follows

    def _forecast_failure(
        self, values: Array, restoring: bool, given_up: Sequence[int]
    ) -> Failures:
        if self.orbit_change is None:
            return {}
        response = self._response()[ORBIT_ROWS]
        now = self._measured(response, values)
        each = response * self._of_correctors(values - self._start)
        unexpected = now - self._before - each.sum(axis=1)
        progress = float(
            self._of_correctors(values - self._start) @ self._change / (self._change @ self._change)
        )
        earlier, reading, then = self._latest
        if progress <= earlier or np.array_equal(self._reading, reading, equal_nan=True):
            return {}
        self._latest = progress, self._reading, unexpected
        # The forecast spans two readings, since a failure may have begun within the last.
        ahead = min(2 * self.dwells[0] / self.dwells[1] / self._increments, 1 - progress)
        coming = now + ahead * (
            response @ self._change + (unexpected - then) / (progress - earlier)
        )
        by_chance = (
            _CHANCE
            * (1 + ahead / (progress - earlier))
            * self.noise
            / (self._machine.limits.max_orbit_change_mm * 1e-3)
        )
        coming = np.abs(coming) - by_chance
        leeway = 0 if restoring else _LEAST_ROOM / 2  # in a restore, any rise is examined
        beyond = coming > np.maximum(ALARM, np.abs(self._before) + leeway)
        # One BPM alone is more likely to be wrong than the orbit.
        is_off = np.abs(unexpected) > np.nanmax(np.abs(unexpected), initial=0) / 10
        if not beyond.any() or is_off.reshape(2, -1).any(axis=0).sum() < 2:
            return {}
        seen = np.isfinite(unexpected)
        unexpected, each = unexpected[seen], each[seen]
        # From reversed to doubled, or in a restore from stuck to moving.
        missing = unexpected @ each / (np.square(each).sum(axis=0) + 1e-300)
        missing = missing.clip(*((-1, 0) if restoring else (-2, 1)))
        left = np.linalg.norm(unexpected[:, None] - each * missing, axis=0)
        best = left.argmin()
        if (
            left[best] > _UNEXPLAINED * np.linalg.norm(unexpected)
            or abs(missing[best]) < _LATE_ONSET
        ):
            return self._blame_suspects(values, given_up) if restoring else {NO_SUPPLY: TAKEN_BACK}
        return self._blame(np.flatnonzero(self._supplies.is_corrector)[[best]])

    def _blame_suspects(self, values: Array, given_up: Sequence[int]) -> Failures:
        """Blame the suspects that hold kicks, if those alone would take the orbit too far.

        Restoring the other correctors removes the kicks that cancel theirs.
        """
        changes, is_explained = self._fit_suspects(values)
        loads = self._response()[ORBIT_ROWS] * changes
        if not is_explained or np.abs(loads.sum(axis=1)).max() <= _TOO_FAR:
            return {}
        holds_a_kick = np.abs(loads).max(axis=0) > _SMALL_KICK
        supplies = np.flatnonzero(self._supplies.is_corrector)[holds_a_kick]
        return self._blame(np.setdiff1d(supplies, given_up))

    def _blame(self, supplies: Array) -> Failures:
        return {
            supply: f"The orbit shows that {self._supplies.label(supply)} does not kick as it is "
            "set. Check the magnet and its scale, or list it under [elements] disabled."
            for supply in supplies.tolist()
        }

    def _fit_suspects(self, values: Array) -> tuple[Array, bool]:
        """Return the suspects' changes of setting that best explain the orbit, and whether they do.

        The other correctors get 0. A fitted gain means little for one that has worked for only a
        part of the run, so its kick must come from the orbit.
        """
        response, changes = self._response()[ORBIT_ROWS], self._of_correctors(values - self._found)
        unexpected = np.nan_to_num(self._measured(response, values) - response @ changes)
        of_suspects = response * self._suspects
        excess = np.linalg.lstsq(of_suspects, unexpected, rcond=1e-3)[0]
        left = np.linalg.norm(unexpected - of_suspects @ excess)
        is_explained = bool(left < _UNEXPLAINED * np.linalg.norm(unexpected))
        return (changes + excess) * self._suspects, is_explained

    def make_up_for(self, found: Array, targets: Array, free: Array) -> Array:
        """Return `targets` with the fewest `free` correctors changed to keep within the limits."""
        places = np.flatnonzero(self._supplies.is_corrector)
        if not (self._of_correctors(targets - found).any() and free[places].any()):
            return targets
        response = self._response()
        loads = left = response @ self._of_correctors(targets - found)
        if np.abs(loads).max() <= _TOO_FAR:
            return targets
        chosen: list[int] = []
        rest = response * free[places]
        while np.abs(left).max() > _NEAR_ENOUGH and len(chosen) < free[places].sum():
            sizes = np.square(rest).sum(axis=0)
            merit = (left @ rest) ** 2 / (sizes + 1e-3 * np.square(response).sum(axis=0) + 1e-300)
            chosen.append(best := int(merit.argmax()))
            direction = rest[:, best] / math.sqrt(sizes[best] + 1e-300)
            left, rest = (
                left - direction * (direction @ left),
                rest - np.outer(direction, direction @ rest),
            )
        result = targets.copy()
        result[places[chosen]] -= np.linalg.lstsq(response[:, chosen], loads, rcond=1e-3)[0]
        return result

    def _of_correctors(self, values: Array) -> Array:
        return np.nan_to_num(values[self._supplies.is_corrector])

    def _measured(self, response: Array, values: Array) -> Array:
        """The loads of the BPMs, which come first among all. The model fills in for failed ones."""
        if self.orbit_change is None:
            return np.zeros(0)
        self._reading = self.orbit_change().ravel()
        loads = self._reading / (self._machine.limits.max_orbit_change_mm * 1e-3)
        modelled = response[: len(loads)] @ self._of_correctors(values - self._found)
        return np.asarray(modelled + interpolated(self._machine, loads - modelled))

    def _response(self) -> Array:
        """Loads per hardware unit of each corrector."""
        planes, places, scales = self._columns
        return np.asarray(
            limit_response(self._machine)[:, planes, places] * self.gains[planes, places] * scales
        )

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array]:
        """The plane and the place of each knob, and its kick per hardware unit."""
        knobs = enumerate(self._machine.knob_channels)
        places = {c.setpoint_pv: (p, i) for p, own in knobs for i, c in enumerate(own)}
        channels = [c for c in self._supplies.channels if c.setpoint_pv in places]
        scales = [2 / (c.low + c.high) if c.role == RF else c.scale for c in channels]
        planes, indices = np.transpose([places[c.setpoint_pv] for c in channels])
        return planes, indices, np.array(scales) * self._machine.kick_per_unit[planes, indices]
