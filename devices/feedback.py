"""The beam permit and the orbit in user operation, with the orbit feedback on."""

import math
from collections.abc import Callable

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.exceptions import listing
from pbba_bluesky.machines.description import Beam, Machine
from pbba_bluesky.raw_readings import FeedbackReadings

from .bpms import BpmGroup
from .control import ControlSystem, Job
from .guarded import GuardedOrbit, OrbitReadings
from .permit import BeamPermit, PermitWatch
from .supplies import Supplies

LONGEST_INJECTION = 15.0  # seconds; for what lasts longer, the modulation comes off
_MOST_UNREAD = 10  # orbits in a row without the feedback's kicks
_BUSY = 0.8  # of the readings: a feedback that has acted at so many has stopped if it rests
_FEWEST_TO_JUDGE = 8  # readings
_SEEN_TO_FOLLOW = 2.0  # tolerances: a readback must show a setpoint's change of this size


class FeedbackPermit(BeamPermit):
    """What [beam] forbids is an injection at first. If the feedback goes off, the run must stop."""

    def __init__(self, control: ControlSystem, machine: Machine) -> None:
        super().__init__(control, machine.beam)
        self._feedback = BeamPermit(control, Beam(must_be=machine.feedback.must_be))
        self._forbidden_since = math.inf
        self.saw_injection = False  # stays until the reader clears it

    def problems(self, needs_beam: bool = True) -> dict[str, str]:
        found, now = super().problems(needs_beam), self._control.now()
        for pv, text in self._feedback.problems().items():
            if pv in self._feedback.silent:
                found[pv] = text
            else:
                self.reason_to_stop = self.reason_to_stop or f"the orbit feedback is off: {text}"
        if self.reason_to_stop:
            return {"": self.reason_to_stop}
        self.saw_injection |= bool(found)
        self._forbidden_since = min(self._forbidden_since, now) if found else math.inf
        is_brief = now - self._forbidden_since < LONGEST_INJECTION
        return {} if is_brief and self._beam.current_pv not in found.keys() - self.silent else found

    def await_quiet(self) -> None:
        """Wait until an injection is over, or has lasted too long to be one."""
        while not self.problem() and self._forbidden_since < math.inf:
            self._control.sleep(self._control.poll_interval)


class OrbitUnderFeedback(GuardedOrbit):
    """Reads the feedback's knobs with each orbit, and drops the readings of an injection.

    The knobs' setpoints are exact, so those count, unless the feedback shows in the readbacks
    alone. It tells the permit if the feedback saturates or rests, or the orbit goes too far.
    """

    def __init__(self, control: ControlSystem, machine: Machine, bpms: BpmGroup) -> None:
        self.permit = FeedbackPermit(control, machine)
        super().__init__(control, bpms, self.permit)
        self._control, self._machine = control, machine
        self._knobs = Supplies(control, machine, sum(machine.knob_channels, ()))
        self._others = machine.setpoints_for(machine.strengths, 0.0 * machine.is_rf)
        self._uses_setpoints: bool | None = None
        self._was_busy = self._was_far = False
        self._reference: Array | None = None
        self.good_bpms: Callable[[], Array] = lambda: machine.reads

    def set(self, count: int, settle_s: float = 0.0) -> Job:
        """Read the orbit. The readings of the first `settle_s` seconds are kept apart."""
        return self._worker.start(lambda: self._read(count, settle_s))

    def glance(self) -> Array:
        """Return the present readings; NaN from an injection until the orbit is read again."""
        orbit = self._bpms.glance()
        self.permit.problem()
        return np.full_like(orbit, np.nan) if self.permit.saw_injection else orbit

    def _read(self, count: int, settle_s: float) -> OrbitReadings:
        watch = PermitWatch(self.permit, self._worker)
        permit, period = self.permit, self._machine.timing.orbit_read_s
        settled_at, knobs = self._control.now() + settle_s, np.array(self._knobs.read())
        rows: tuple[list[tuple[Array, Array]], ...] = ([], [])  # while settling, and after that
        is_spoilt, unread = permit.saw_injection, 0
        while len(rows[1]) < count:
            permit.saw_injection, began = False, self._control.now()
            orbit = self._bpms.collect(1, watch.must_give_up)
            if orbit is None or watch.must_give_up():
                return OrbitReadings(lost_permit=watch.problem)
            before, knobs = knobs, np.array(self._knobs.read())
            is_unread = np.isnan(before + knobs).any()
            if (
                self._bpms.mostly_invalid(orbit)
                or (unread := (unread + 1) * is_unread) > _MOST_UNREAD
            ):
                return OrbitReadings()
            # A BPM averages, so the reading after an injection is spoilt too.
            is_dropped, is_spoilt = is_spoilt or permit.saw_injection, permit.saw_injection
            is_settled = began >= settled_at - period / 1000
            if is_dropped or is_unread:
                continue
            rows[is_settled].append((orbit[0], (before + knobs) / 2))
            self._watch(orbit[0], knobs)
        orbits, values = (np.array(own) for own in zip(*rows[0], *rows[1]))
        self._review(values)
        kicks, first = self._kicks(values[:, int(not self._uses_setpoints)]), len(rows[0])
        if self._reference is None:
            self._reference = np.median(orbits, axis=0)
        feedback = FeedbackReadings(kicks[first:], orbits[:first], kicks[:first])
        return OrbitReadings(orbits[first:], feedback)

    def _kicks(self, values: Array) -> Array:
        rows = (self._others | dict(zip(self._knobs.setpoint_pvs, row)) for row in values.tolist())
        return np.array([self._machine.fields_at(row)[1] for row in rows])

    def _watch(self, orbit: Array, values: Array) -> None:
        """Look at each reading. One BPM alone, or one reading, is likelier wrong than the orbit."""
        knobs, limit = self._knobs, self._machine.feedback.max_orbit_change_um
        is_at_limit = (values <= knobs.low + knobs.tolerance) | (
            values >= knobs.high - knobs.tolerance
        )
        if names := [knobs.label(i) for i in np.flatnonzero(is_at_limit.any(axis=0)).tolist()]:
            self._stop(f"the orbit feedback has saturated: {listing(names)} can go no further")
        if self._reference is not None:
            change = np.nan_to_num(np.abs(orbit - self._reference) * self.good_bpms()).max(axis=0)
            is_far = np.sort(change)[-2] > limit * MICRO
            if is_far and self._was_far:
                self._stop(
                    f"the orbit has moved by {change.max() / MICRO:.0f} µm at "
                    f"{self._machine.bpms[change.argmax()]}, and max_orbit_change_um under "
                    f"[feedback] is {limit:g}"
                )
            self._was_far = is_far

    def _review(self, values: Array) -> None:
        """Look at all readings of a point: setpoints and readbacks, against time."""
        knobs, (setpoints, readbacks) = self._knobs, np.ptp(values, axis=0)
        if self._uses_setpoints is None:
            self._uses_setpoints = bool(setpoints.any() or not readbacks.any())
        acts = np.abs(np.diff(values[:, int(not self._uses_setpoints)], axis=0)).sum(axis=1) > 0
        if len(acts) >= _FEWEST_TO_JUDGE:
            if self._was_busy and not acts[-_FEWEST_TO_JUDGE:].any():
                self._stop("the orbit feedback has stopped moving the correctors")
            self._was_busy = acts.mean() >= _BUSY
        is_stuck = (setpoints > _SEEN_TO_FOLLOW * knobs.tolerance) & (readbacks == 0)
        is_stuck &= len(acts) >= _FEWEST_TO_JUDGE
        apart = np.abs(values[:, 0] - values[:, 1]).min(axis=0)
        is_off = apart > np.maximum(knobs.trip_threshold, knobs.tolerance)
        if self._uses_setpoints and (places := np.flatnonzero(is_stuck | is_off).tolist()):
            names = listing(f"{knobs.label(i)} ({knobs.readback_pvs[i]})" for i in places)
            self._stop(f"{names} does not follow the orbit feedback")

    def _stop(self, reason: str) -> None:
        self.permit.reason_to_stop = self.permit.reason_to_stop or reason
