"""Users' plans inside `guarded`, and what a run leaves behind when it is to keep its orbit."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from support import run, simulated

from pbba_bluesky import Fault, MachineError
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.plans import align, guarded, modulate
from pbba_bluesky.records.report.verdict import restore_state


def test_rig_devices_move_through_the_gate_and_are_restored(ring):
    session, seen = simulated(ring), []
    rig, (strengths, kicks) = session.rig, session.simulation.state()

    def look():
        now = session.simulation.state()
        seen.append((now[0][0] / strengths[0] - 1, now[1][0, 0] - kicks[0, 0]))

    def plan():
        yield from bps.mvr(rig.hcorrectors["HC1"], 20e-6)
        look()
        yield from bps.mvr(rig.quadrupoles["QF1"], -0.01 * 1.32)
        look()
        yield from bps.mvr(rig.hcorrectors["HC1"], -30e-6, rig.vcorrectors["VC2"], 10e-6)
        look()
        yield from modulate(rig, 0, 0)
        look()

    result = run(session, guarded, plan())
    expected = [(0, 20e-6), (-0.01, 20e-6), (-0.01, -10e-6), (0, -10e-6)]
    assert np.array(seen) == pytest.approx(np.array(expected), abs=1e-10)
    assert not result.messages
    assert restore_state(result) == "Every setpoint is back where it started."


@pytest.mark.parametrize(
    ("group", "name", "change", "message"),
    [
        ("hcorrectors", "HC1", 2e-3, "would not keep within"),
        ("quadrupoles", "QF1", 0.08 * 1.32, "would not keep within"),
        ("quadrupoles", "QD2", 0.01, "QD2, which this run does not use"),
    ],
)
def test_move_past_the_limits_or_the_plan_writes_nothing(ring, group, name, change, message):
    session, written = simulated(ring), []
    session.simulation.write = lambda pvs, values: written.extend(pvs)
    plan = bps.mvr(session.rig.groups[group][name], change)
    with pytest.raises(MachineError, match=message):
        session.RE(guarded(session.rig, plan, magnets="QF*"))
    assert not written


def test_set_behind_the_run_engines_back_is_refused(ring):
    session = simulated(ring)
    before = dict(session.simulation.settings)

    def plan():
        yield from bps.null()
        session.rig.hcorrectors["HC1"].set(1e-4)

    with pytest.raises(MachineError, match=r"bps\.mv"):
        session.RE(guarded(session.rig, plan()))
    assert session.simulation.settings == before


def test_verdict_names_what_someone_else_has_moved(ring):
    session = simulated(ring)
    pv = session.machine.magnets["QD2"].setpoint_pv

    def plan():
        yield from modulate(session.rig)
        session.simulation.write([pv], [80.3])

    session.RE(guarded(session.rig, plan(), magnets="QF*"))
    verdict = restore_state(session.result())
    assert "Every setpoint" not in verdict
    assert "QD2" in verdict


def test_only_a_run_that_succeeded_keeps_its_orbit(ring, monkeypatch):
    def moved_setpoints(session):
        before = dict(session.simulation.settings)
        session.RE(align(session.rig, keep_orbit=True))
        return sum(session.simulation.settings[pv] != value for pv, value in before.items())

    session = simulated(ring)
    assert moved_setpoints(session) == 24
    assert "orbit was kept" in restore_state(session.result())

    session = simulated(ring, faults=[Fault("unpowered", "QF3")])
    assert moved_setpoints(session) == 0
    assert restore_state(session.result()) == "Every setpoint is back where it started."

    def give_up(run, stage):
        yield from run.exclude("magnet", run.design.magnets, Cause.DIVERGED)
        return True

    monkeypatch.setattr("pbba_bluesky.plans.measuring.iteration._give_up_diverging", give_up)
    session = simulated(ring)
    assert moved_setpoints(session) == 0
    assert not any(point.kicks.any() for point in session.result().log.points)
