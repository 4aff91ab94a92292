"""On a real clock the plan computes in a worker, and meanwhile watches the beam.

Each test holds a computation until it has seen what it waits for, so none depends on the
computer's speed.
"""

import threading

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import PATIENCE_S, simulated, small_ring, with_channels

from pbba_bluesky import Fault, MachineError, open_session
from pbba_bluesky.plans import align
from pbba_bluesky.plans.measuring import fitting
from pbba_bluesky.plans.safety.modulation_limits import ModulationLimits

PERMIT_PV = "VETO"


class Hold:
    """Keeps one call of a function from returning until `release`."""

    def __init__(self):
        self._began, self._released = threading.Event(), threading.Event()
        self.has_timed_out = False

    @property
    def is_on(self):
        return self._began.is_set() and not (self._released.is_set() or self.has_timed_out)

    def around(self, function, when=lambda: True):
        """Return the function, with its first call held for which `when()` is true."""

        def held(*arguments):
            if not self._began.is_set() and when():
                self._began.set()
                self.has_timed_out = not self._released.wait(PATIENCE_S)
            return function(*arguments)

        return held

    def release(self):
        self._released.set()


class ThreadedControl:
    """The simulation as a real control system, for which devices and fits use threads.

    Its clock is still the simulation's. During a hold, each look at the orbit takes one period.
    """

    is_virtual = False

    def __init__(self, simulation, hold):
        self._simulation, self._hold, self._lock = simulation, hold, threading.RLock()
        self.poll_interval, self.now = simulation.poll_interval, simulation.now
        self.orbit_pv = simulation.machine.bpm_channels[0].readback_pv
        self.read_during_hold = []

    def connect(self, pvs):
        with self._lock:
            return self._simulation.connect(pvs)

    def read(self, pvs):
        with self._lock:
            if self._hold.is_on:
                self.read_during_hold += pvs
                if self.orbit_pv in pvs:
                    self.sleep(self.poll_interval)
            return self._simulation.read(pvs)

    def write(self, pvs, values):
        with self._lock:
            self._simulation.write(pvs, values)

    def sleep(self, seconds):
        with self._lock:
            self._simulation.sleep(seconds)


class Bench:
    """A live session on a simulated ring."""

    def __init__(self, folder):
        path = with_channels(small_ring(folder, f'[beam]\nmust_be_zero_pvs = ["{PERMIT_PV}"]'))
        self.simulation, self.hold = simulated(path).simulation, Hold()
        self.control = ThreadedControl(self.simulation, self.hold)
        self.session = open_session(path, live=True, control=self.control, yes=True, progress=False)
        self.engine = self.session.RE
        self._settings, self._fields = dict(self.simulation.settings), self.simulation.state()

    def is_modulated(self):
        return bool((self.simulation.state()[0] != self._fields[0]).any())

    def is_steered(self):
        return bool((self.simulation.state()[1] != self._fields[1]).any())

    def is_restored(self):
        is_recorded = not self.session.rig.restore_record.pending()
        return is_recorded and self.simulation.settings == self._settings

    def align(self, *steps):
        """Run the plan. During the hold, call each step at every message until it returns true."""
        remaining = list(steps)

        def take_step(message):
            if remaining and self.hold.is_on and remaining[0]():
                del remaining[0]

        self.engine.msg_hook = take_step
        self.engine(align(self.session.rig, ["QF1", "QD6"]))
        assert not remaining

    def request(self, coroutine):
        """Return a step that does what `request_pause` or `abort` do from another thread."""
        return lambda: self.engine.loop.create_task(coroutine())

    def release(self):
        self.hold.release()
        return True


@pytest.fixture
def bench(tmp_path, threads_side_by_side):
    bench = Bench(tmp_path)
    yield bench
    bench.hold.release()
    assert not bench.hold.has_timed_out


@pytest.fixture
def held_fit(bench, monkeypatch):
    """The bench, with the fit held that follows the first pass on a steered beam."""
    monkeypatch.setattr(fitting, "fit_pass", bench.hold.around(fitting.fit_pass, bench.is_steered))
    return bench


def test_every_fit_runs_in_a_worker_with_no_magnet_modulated(bench, monkeypatch):
    calls, plan_threads = [], set()

    def watched(fit):
        def call(*arguments):
            was_modulated, fitted = bench.is_modulated(), fit(*arguments)
            calls.append((fit, threading.current_thread(), was_modulated or bench.is_modulated()))
            return fitted

        return call

    fits = {fitting.fit_pass, fitting.fit_steering}
    for fit in fits:
        monkeypatch.setattr(fitting, fit.__name__, watched(fit))
    bench.engine.subscribe(lambda *_: plan_threads.add(threading.current_thread()))
    bench.align()
    called, threads, modulated = zip(*calls)
    assert set(called) == fits
    assert plan_threads.isdisjoint(threads)
    assert not any(modulated)
    assert bench.session.result().ok


def test_permit_and_orbit_are_read_during_a_fit(held_fit):
    def has_read_both_twice():
        assert not held_fit.is_modulated()
        reads = held_fit.control.read_during_hold
        return min(reads.count(PERMIT_PV), reads.count(held_fit.control.orbit_pv)) >= 2

    held_fit.align(has_read_both_twice, held_fit.release)
    assert held_fit.session.result().ok
    assert held_fit.is_restored()


def test_lost_permit_takes_the_modulation_off_before_the_computation_ends(bench, monkeypatch):
    held = bench.hold.around(ModulationLimits.may_overlap, bench.is_modulated)
    monkeypatch.setattr(ModulationLimits, "may_overlap", held)

    def lose_permit():
        assert bench.is_modulated()
        bench.simulation.inject(Fault("interlock"))
        return True

    def give_permit_back_once_the_modulation_is_off():
        if not bench.is_modulated():
            bench.simulation.faults.clear()
        return not bench.simulation.faults

    bench.align(lose_permit, give_permit_back_once_the_modulation_is_off, bench.release)
    result = bench.session.result()
    assert any(PERMIT_PV in text and "Modulation is off" in text for text in result.messages)
    assert result.ok
    assert bench.is_restored()


def test_steering_starts_from_a_new_baseline_after_beam_is_lost_during_a_fit(bench, monkeypatch):
    monkeypatch.setattr(fitting, "fit_pass", bench.hold.around(fitting.fit_pass))
    simulation = bench.simulation

    def lose_permit_for_a_while():
        simulation.inject(Fault("interlock", start=simulation.time, end=simulation.time + 5))
        return True

    bench.align(lose_permit_for_a_while, lambda: bench.session.rig.run.epoch, bench.release)
    points = bench.session.result().log.points
    first_after = next(point for point in points if point.epoch)
    assert not first_after.kicks.any()
    assert points[-1].kicks.any()


def test_pause_and_resume_act_during_a_fit(held_fit):
    engine, reads = held_fit.engine, held_fit.control.read_during_hold
    pause = held_fit.request(engine._request_pause_coro)
    with pytest.raises(RunEngineInterrupted):
        held_fit.align(pause)
    assert engine.state == "paused"
    assert held_fit.hold.is_on

    def release_once_the_beam_is_watched_again(message):
        if held_fit.control.orbit_pv in reads:
            held_fit.release()

    reads.clear()
    engine.msg_hook = release_once_the_beam_is_watched_again
    engine.resume()
    assert held_fit.session.result().ok
    assert held_fit.is_restored()


@pytest.mark.parametrize("pauses_first", [False, True])
def test_abort_restores_during_a_fit(held_fit, pauses_first):
    engine = held_fit.engine
    request = engine._request_pause_coro if pauses_first else lambda: engine._abort_coro("")
    with pytest.raises(RunEngineInterrupted):
        held_fit.align(held_fit.request(request))
    if pauses_first:
        assert held_fit.is_steered()
        engine.abort()
    assert held_fit.hold.is_on
    assert engine.state == "idle"
    assert held_fit.is_restored()


def test_orbit_past_its_limit_during_a_fit_ends_the_run_and_restores(held_fit):
    beam = held_fit.simulation.beam
    readings, limit = beam.readings, held_fit.session.machine.limits.max_orbit_change_mm * 1e-3

    def move_orbit():
        beam.readings = lambda orbit: readings(orbit) + np.array([[0], [2 * limit]])
        return True

    with pytest.raises(MachineError, match=r"orbit has moved by .* max_orbit_change_mm is 3"):
        held_fit.align(move_orbit)
    assert held_fit.hold.is_on
    assert held_fit.is_restored()


def test_exception_in_the_worker_restores(bench, monkeypatch):
    fit_pass = fitting.fit_pass

    def fail_on_a_steered_beam(*arguments):
        if bench.is_steered():
            raise ZeroDivisionError("in the fit")
        return fit_pass(*arguments)

    monkeypatch.setattr(fitting, "fit_pass", fail_on_a_steered_beam)
    with pytest.raises(ZeroDivisionError, match="in the fit"):
        bench.align()
    assert bench.is_restored()
    assert bench.session.result().ending == "failed: in the fit"
