"""The main plan, interrupted at every kind of message in every state, from non-zero setpoints."""

import asyncio
import contextlib
import itertools

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.preprocessors import msg_mutator
from bluesky.utils import Msg, RunEngineInterrupted
from support import assert_accurate, not_ok, run, simulated, small_ring

from pbba_bluesky import MachineError
from pbba_bluesky.plans import align, restore
from pbba_bluesky.records.analysis import split_streams
from pbba_bluesky.simulation.truth import true_offsets, twin_of

OPTIONS = {"groups": [["QF1", "QD6"], ["QF3", "QD10"]], "both_sides": False, "averages": 1}


class Bench:
    """One session, used over and over: each run must leave it as it was."""

    def __init__(self, folder):
        self.session = simulated(small_ring(folder))
        self.engine, self.simulation = self.session.RE, self.session.simulation
        self.start, self.strengths = dict(self.simulation.settings), self.simulation.state()[0]
        self.kicks, self.commands, situations, kinds = self.simulation.state()[1], [], {}, {}
        plan = align(self.session.rig, **OPTIONS)

        def note(message):
            command, _, moved = situation = self.situation(message, plan)
            situations.setdefault(situation, len(self.commands))
            kinds.setdefault((command, moved, "set" in self.commands), len(self.commands))
            self.commands.append(message.command)

        self.engine.msg_hook = note
        result = run(self.session, lambda rig: plan)
        self.situations = set(situations)
        self.distinct = list(situations.values())  # the index of each situation's first message
        # The same for each kind of message in each state of the machine, wherever it is sent from.
        self.kinds = list(kinds.values())
        self.usual_error = np.linalg.norm([row.error for row in result.rows])
        self.truth = true_offsets(twin_of(result), result)
        assert all(self.simulation.state()[1].ravel())

    def situation(self, message, plan):
        """Return what a message does, where the plan sends it, and what is moved at that time."""
        places = []
        while plan := getattr(plan, "gi_yieldfrom", None):
            if hasattr(plan, "gi_frame") and "bluesky/plan_stubs" not in plan.gi_code.co_filename:
                places.append((plan.gi_code, plan.gi_frame.f_lineno))
        strengths, kicks = self.simulation.state()
        moved = (strengths != self.strengths).any(), (kicks != self.kicks).any()
        return message.command, tuple(places[-3:]), moved

    def interrupt(self, index, request):
        """Run until the engine takes `request`, made as message `index` is handled."""
        seen = []

        def hook(message):
            seen.append(message)
            if len(seen) == index + 1:
                # These are what abort(), stop(), halt() and request_pause() send from a thread.
                self.task = self.engine.loop.create_task(request())

        self.engine.msg_hook = hook
        self.rewind_noise()
        with contextlib.suppress(RunEngineInterrupted):
            self.engine(align(self.session.rig, **OPTIONS))
        assert len(seen) > index

    def rewind_noise(self):
        """The same noise gives the same messages as the undisturbed run."""
        self.simulation.bpms.noise = np.random.default_rng(self.simulation.seed).spawn(2)[1]
        self.simulation.sleep(1)
        self.session.recorder.runs.clear()

    def assert_restored(self, index):
        assert self.engine.state == "idle", index
        assert self.simulation.settings == self.start, index
        assert not self.session.rig.restore_record.pending(), index

    def assert_complete(self, index):
        result = self.session.result()
        assert result.ok, index
        found, errors = np.array([(row.offset, row.error) for row in result.rows]).transpose(
            1, 2, 0
        )
        assert np.abs((found - self.truth) / errors).max() < 5, index
        assert np.linalg.norm(errors) < 1.3 * self.usual_error, index
        streams = split_streams(self.session.recorder.runs[result.uid])[1]
        readings = [event["bpm_x"].tobytes() for event in streams["readings"]]
        assert len(set(readings)) == len(readings) == sum(e["count"] for e in streams["primary"]), (
            index
        )


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("ring"))


def test_abort_or_stop_in_every_situation(bench):
    """Both reach the plan as an exception at the same message, so they take turns."""
    requests = [lambda: bench.engine._abort_coro(""), bench.engine._stop_coro]
    for index, request in zip(bench.distinct, itertools.cycle(requests)):
        bench.interrupt(index, request)
        bench.assert_restored(index)


def test_pause_and_resume_at_every_kind_of_message(bench):
    for index in bench.kinds[:-1]:  # the last message closes the run
        bench.interrupt(index, bench.engine._request_pause_coro)
        assert bench.engine.state == "paused", index
        assert (bench.simulation.state()[0] == bench.strengths).all(), index
        bench.engine.resume()
        bench.assert_restored(index)
        bench.assert_complete(index)


def test_one_run_is_paused_and_resumed_in_each_situation_that_it_meets(bench):
    plan, met = align(bench.session.rig, **OPTIONS), set()

    def pause_if_new(message):
        situation = bench.situation(message, plan)
        if situation in bench.situations - met and message.command != "close_run":
            met.add(situation)
            bench.engine.loop.create_task(bench.engine._request_pause_coro())

    bench.engine.msg_hook = pause_if_new
    with pytest.raises(RunEngineInterrupted):
        bench.engine(plan)
    while bench.engine.state == "paused":
        assert (bench.simulation.state()[0] == bench.strengths).all()
        with contextlib.suppress(RunEngineInterrupted):
            bench.engine.resume()
    assert len(met) > 0.8 * len(bench.situations)  # a pause takes the plan past a few of them
    bench.assert_restored("paused in every situation")
    assert bench.session.result().ok
    assert_accurate(bench.session.result())


def test_failing_device_in_every_situation(bench):
    class Broken:
        name, parent = "broken", None

        def set(self, value):
            raise ZeroDivisionError

    bench.engine.msg_hook = None
    for index in bench.distinct:
        countdown = iter(range(index, -(10**6), -1))
        bench.rewind_noise()

        def fail_once(message, countdown=countdown):
            return message if next(countdown) else Msg("set", Broken(), 0)

        with pytest.raises(ZeroDivisionError):
            bench.engine(msg_mutator(align(bench.session.rig, **OPTIONS), fail_once))
        bench.engine.rewindable = True
        bench.assert_restored(index)


def modulated_moment(bench):
    """The index of a message at which a group is modulated and the beam is steered."""
    return [i for i, command in enumerate(bench.commands) if command == "wait"][-4]


def test_suspender_takes_the_modulation_off(bench):
    seen = []

    async def waiting():
        seen.append(bench.simulation.state()[0])
        await asyncio.sleep(0)

    async def suspend():
        seen.append(bench.simulation.state()[0])
        bench.engine.request_suspend(waiting)

    bench.interrupt(modulated_moment(bench), suspend)
    assert (seen[0] != bench.strengths).any()
    assert (seen[1] == bench.strengths).all()
    bench.assert_restored("suspend")
    bench.assert_complete("suspend")


def test_halt_moves_nothing_more_and_restore_puts_all_back(bench):
    bench.interrupt(modulated_moment(bench), bench.engine._halt_coro)
    assert (bench.simulation.state()[0] != bench.strengths).any()
    assert bench.session.result().restored is None
    bench.engine.msg_hook = None
    with pytest.raises(MachineError, match="pbba restore"):
        bench.engine(align(bench.session.rig))
    bench.engine(restore(bench.session.rig))
    bench.assert_restored("halt")


def test_paused_run_holds_the_machine(bench):
    bench.interrupt(modulated_moment(bench), bench.engine._request_pause_coro)
    with pytest.raises(MachineError, match="Another run holds"):
        RunEngine()(align(bench.session.rig))
    bench.engine.abort()
    bench.assert_restored("pause, then abort")


@pytest.mark.parametrize("geometry", ["ring", "line"])
def test_interrupted_run_is_resumed_and_a_rerun_is_merged(tmp_path, geometry):
    sparse_line = {"extra": '[elements]\ndisabled = ["[HV]C[258]"]', "cells": 4, "geometry": "line"}
    session = simulated(small_ring(tmp_path, **(sparse_line if geometry == "line" else {})))
    whole, lost_at_the_end = (
        run(session, align),
        {"QD8": "too uncertain"} if geometry == "line" else {},
    )
    late = session.simulation.time + 0.4 * whole.beam_time

    def fail(name, document):
        if name == "event" and "purpose" in document["data"] and session.simulation.time > late:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        session.RE(align(session.rig, iterations=3), fail)
    cut = session.result()
    assert not cut.ok
    assert any(row.ok for row in cut.rows) or geometry == "ring"
    resumed = run(session, align, resume=cut.uid)
    merged = run(session, align, "QF3", resume=resumed.uid)
    for result in (resumed, merged):
        assert not_ok(result) == not_ok(whole) == lost_at_the_end
        assert_accurate(result, within_um=3e6 * np.nanmax([whole.rms_error, cut.rms_error]))
    assert merged.design.shares(0).keys() == {"QF3", *lost_at_the_end}
    assert merged.beam_time < whole.beam_time
