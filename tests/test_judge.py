"""The fault campaign's judge sees each way in which a sabotaged product breaks a promise."""

import io
from dataclasses import replace

import numpy as np
import pytest
from shifts import shift, values
from shifts.control_room import ControlRoom
from shifts.judge import Judge
from staged_shifts import RING, all_supplies_set, simulated_fault, staged_shift, wrong_scale
from support import run, simulated

from pbba_bluesky import Fault
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.ownership import Ownership
from pbba_bluesky.estimation import evidence
from pbba_bluesky.plans import align
from pbba_bluesky.plans.safety.modulation_limits import ModulationLimits
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.truth import twin_of


@pytest.fixture(scope="module")
def healthy():
    return run(simulated(RING.machine()), align)


def scene_with_a_room():
    scene = shift.scene_for(np.random.default_rng(0), RING.machine(), "pbba")
    scene.room = ControlRoom(VirtualAccelerator(scene.real, model="linear"))
    return scene


@pytest.mark.parametrize(
    ("column", "spoil", "promises"),
    [
        ("offset", lambda pair: pair, set()),
        ("offset", lambda pair: pair * np.nan, {values.NO_WRONG_VALUE}),
        ("offset", lambda pair: pair + 20e-6, {values.NO_WRONG_VALUE}),
        ("error", lambda pair: pair * np.nan, {values.NO_WRONG_VALUE}),
        ("error", lambda pair: pair / 100, {values.HONEST_BARS}),
        ("parallel", lambda pair: np.add(pair, [1e-3, 0]), {values.NO_WRONG_VALUE}),
        ("bound", lambda pair: pair / 100, {values.WITHIN_BOUNDS}),
        ("bound", lambda pair: pair * np.nan, {values.WITHIN_BOUNDS}),
    ],
)
def test_judge_sees_a_spoilt_table(healthy, column, spoil, promises):
    rows = [
        replace(row, **{column: tuple(spoil(np.array(getattr(row, column))))})
        for row in healthy.rows
    ]
    result = replace(healthy, rows=tuple(rows))
    broken = values.broken_by_values(result, scene_with_a_room(), twin_of(healthy))
    assert promises <= broken.keys()
    assert bool(broken) == bool(promises)


def test_judge_sees_that_no_value_is_ever_ok(monkeypatch):
    monkeypatch.setattr(evidence, "USEFUL_BOUND", 0)
    assert "a healthy machine gives values" in staged_shift(RING, "pbba", magnets="QF_3").broken


@pytest.mark.parametrize(("element", "column"), [("SF_1", "setpoint_pv"), ("BPM_1", "offset_pv")])
def test_judge_sees_a_passing_write_outside_the_plan(element, column):
    scene = scene_with_a_room()
    judge = Judge(scene.room, shift._needed_pvs(scene.told, "pbba", {}), None, False)
    pv = next(getattr(c, column) for c in scene.real.channels if c.element == element)
    for value in (judge.found[pv] + 1e-3, judge.found[pv]):
        scene.room.write([pv], [value])
    assert list(judge.broken) == ["only what the job needs is written"]


def test_judge_sees_a_machine_left_moved(monkeypatch):
    monkeypatch.setattr(Gate, "restore", lambda *_: {})
    verdict = staged_shift(RING, "pbba", magnets="QF_3")
    assert "nothing is left moved in silence" in verdict.broken


@pytest.mark.parametrize(
    ("named", "is_stuck", "promises"),
    [
        ("K_1", True, []),
        ("K_1", False, ["a healthy machine is restored"]),
        ("K_10", True, ["nothing is left moved in silence"]),
    ],
)
def test_what_is_left_moved_needs_a_cause_and_its_own_name(monkeypatch, named, is_stuck, promises):
    scene = scene_with_a_room()
    simulation, judge = scene.room.simulation, Judge(scene.room, set(), None, False)
    pv = next(channel.setpoint_pv for channel in scene.correctors if channel.element == "K_1")
    simulation.write([pv], [judge.found[pv] + 1])
    if is_stuck:
        simulation.inject(Fault("rejecting", "K_1"))
    monkeypatch.setattr(shift, "_execute", lambda *_: simulation.write([pv], [judge.found[pv]]))
    said = io.StringIO(f"NOT RESTORED: {named} is at 1 A.")
    shift._judge_the_end(simulated(scene.told), scene, judge, judge.found, said)
    assert list(judge.broken) == promises


def test_judge_sees_a_limit_passed(monkeypatch):
    monkeypatch.setattr(ModulationLimits, "trusted", 1.0)
    trouble = wrong_scale("trim", 1 / 3, "QF_3")
    verdict = staged_shift(RING.having(hardware="trims"), "pbba", trouble, magnets="QF_3")
    assert "no limit is passed" in verdict.broken


def test_judge_sees_a_setting_overwritten(monkeypatch):
    monkeypatch.setattr(Ownership, "is_theirs", property(lambda self: self.theirs < -1e9))
    dump = simulated_fault(Fault("low_current", start=30))
    verdict = staged_shift(RING, "pbba", dump, all_supplies_set(time=60, part_of_start=0))
    assert "nobody's setting is overwritten" in verdict.broken
