"""One supply behind a relay, and shunts: what must be off before something else is switched."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import assert_accurate, not_ok, run, simulated, small_ring, with_rows

from pbba_bluesky import (
    Errors,
    Fault,
    InputError,
    MachineError,
    check_machine,
    load_machine,
    plan_alignment,
)
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.plans import align, guarded, restore

THREE = ["QF1", "QD4", "QF7"]


def with_shared_trims(path, supply_of=lambda name: "A", **cells):
    """Give the quadrupoles trims on the supplies that `supply_of` names, if it names one."""

    def edit(rows):
        for row in [row for row in rows if row["role"] == "quadrupole"]:
            if supply := supply_of(name := row["element"]):
                pvs = {"setpoint_pv": f"{supply}:SP", "readback_pv": f"{supply}:RB"}
                sizes = {"role": "trim", "scale": 0.008, "low": -10, "high": 10, "tolerance": ""}
                select = {"select": f"{supply}:SELECT={name[2:]}"}
                rows.append(row | pvs | sizes | select | cells.get(name, {}))

    return with_rows(path, edit)


def with_shunts(path):
    def edit(rows):
        for row in [row for row in rows if row["role"] == "quadrupole"]:
            pvs = {"setpoint_pv": row["element"] + ":S", "readback_pv": row["element"] + ":ON"}
            empty = dict.fromkeys(("low", "high", "tolerance"), "")
            rows.append(row | pvs | empty | {"role": "shunt", "scale": -row["scale"]})

    return with_rows(path, edit)


def after_each_write(simulation, look):
    write = simulation.write
    simulation.write = lambda pvs, values: (write(pvs, values), look(pvs, values))


def test_magnets_on_one_supply_take_turns_and_other_supplies_work_beside_them(ring):
    supplies = {"QF1": "A", "QF3": "A", "QF5": "A", "QF7": "A", "QD2": "B", "QD4": "B", "QD8": "B"}
    session = simulated(with_shared_trims(ring, supplies.get))
    session.simulation.write(["A:SELECT"], [9])
    result = run(session, align, [*supplies, "QF9", "QD10"])
    assert len(result.rows) == 9 and result.ok
    assert_accurate(result)
    assert len(result.design.groups) == 4
    assert not session.simulation.switched_under_current
    assert Machine.from_json(session.machine.to_json()).channels == session.machine.channels


@pytest.mark.parametrize("how", ["abort", "halt", "pause"])
def test_relay_never_switches_under_current_however_the_run_is_interrupted(tmp_path, how):
    path = with_shared_trims(small_ring(tmp_path, "[moves]\nramp_steps = 2"))
    session = simulated(path, errors=Errors(readback_delay=0.9))
    engine, simulation = session.RE, session.simulation
    found, request = dict(simulation.settings), {"halt": engine._halt_coro}
    request |= {"abort": lambda: engine._abort_coro(""), "pause": engine._request_pause_coro}
    halted_under_current = 0
    for moves in (2, 3, 4):
        countdown = iter(range(moves, -100, -1))

        def interrupt(message, countdown=countdown):
            if message.command == "set" and message.obj.name == "supplies" and not next(countdown):
                engine.loop.create_task(request[how]())

        engine.msg_hook = interrupt
        with pytest.raises(RunEngineInterrupted):
            engine(align(session.rig, THREE))
        engine.msg_hook = None
        if how == "halt":
            halted_under_current += bool(simulation.settings["A:SP"])
            engine(restore(session.rig))
        if how == "pause":
            assert not (simulation.settings["A:SELECT"] or simulation.settings["A:SP"])
            engine.abort()
        assert simulation.settings == found
    assert halted_under_current or how != "halt"
    assert not simulation.switched_under_current


def test_relay_waits_for_a_slow_supply_whose_readback_is_late(ring):
    session = simulated(with_shared_trims(ring), errors=Errors(readback_delay=0.9))
    simulation = session.simulation

    def hold_the_current(pvs, values):
        if "A:SP" in pvs and simulation.settings["A:SP"] and not simulation.faults:
            simulation.inject(Fault("stuck", "QF1", simulation.time + 1e-3, simulation.time + 20))

    after_each_write(simulation, hold_the_current)
    assert run(session, align, THREE).ok
    assert not simulation.switched_under_current


def test_supply_that_stays_on_keeps_its_relay_until_it_is_mended(ring):
    session = simulated(with_shared_trims(ring), faults=[Fault("stuck", "QF1", 8)])
    simulation, found = session.simulation, dict(session.simulation.settings)
    with pytest.raises(MachineError, match=r"NOT RESTORED.*A:SELECT is not switched"):
        session.RE(align(session.rig, THREE))
    assert simulation.settings["A:SELECT"]
    simulation.faults.clear()
    session.RE(restore(session.rig))
    assert simulation.settings == found and not simulation.switched_under_current


def test_relay_that_takes_no_writes_costs_only_its_own_magnets(ring):
    path = with_shared_trims(ring, {"QF1": "A", "QD4": "A", "QF7": "B"}.get)
    result = run(simulated(path, faults=[Fault("rejecting", "A:SELECT")]), align, THREE)
    assert not_ok(result) == {"QF1": "supply fault", "QD4": "supply fault"}


def test_run_stops_when_someone_else_switches_the_relay(ring):
    session = simulated(with_shared_trims(ring))
    simulation = session.simulation

    def switch(pvs, values):
        if "A:SP" in pvs and simulation.settings["A:SP"]:
            simulation.settings["A:SELECT"] = 12.0

    after_each_write(simulation, switch)
    with pytest.raises(MachineError, match="relay A:SELECT changed in mid-run"):
        session.RE(align(session.rig, THREE))
    assert (simulation.settings["A:SP"], simulation.settings["A:SELECT"]) == (0, 12)


def test_devices_and_own_plans_switch_through_zero(ring):
    session = simulated(with_shared_trims(ring))
    simulation, trims, found = (
        session.simulation,
        session.rig.trims,
        dict(session.simulation.settings),
    )

    def plan():
        for name in THREE[:2]:
            yield from bps.mv(trims[name], 0.002)
            assert np.flatnonzero(trims.position).tolist() == [int(name[2:]) - 1]

    session.RE(guarded(session.rig, plan(), magnets=THREE))
    assert simulation.settings == found
    for name, value in (("QF1", 0.01), ("QD4", 0.02), ("QF1", 0)):
        trims[name].set(value).wait()
    assert trims.position[[0, 3]] == pytest.approx([0, 0.02])
    assert not simulation.switched_under_current
    with pytest.raises(InputError, match="Only one of them"):
        trims.set({"QF1": 0.01, "QF3": 0.01})
    with pytest.raises(MachineError, match="must start at 0"):
        session.RE(align(session.rig))
    assert "must start at 0" in str(check_machine(session.rig, 2))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"select": "A:SELECT"}, "a whole number"),
        ({"select": "A:SELECT=1"}, "as QF1 has"),
        ({"select": "OTHER=2"}, "the same PV under select"),
        ({"select": ""}, "each with a select"),
        ({"select": "A:RB=2"}, "serves a supply or a BPM"),
        ({"setpoint_pv": "B:SP", "readback_pv": "B:RB"}, "a relay of its own"),
        ({"low": 1}, "must be at 0 while its relay switches"),
    ],
)
def test_bad_select_is_named_with_its_row(ring, cells, message):
    with pytest.raises(InputError, match=rf"channels.csv, line \d+: .*{message}"):
        load_machine(with_shared_trims(ring, QD2=cells))


def test_what_cannot_take_turns_is_refused_before_any_write(ring):
    session = simulated(with_shared_trims(ring))
    for options in ({"method": "harmonic"}, {"method": "feedback"}, {"groups": [THREE]}):
        with pytest.raises(InputError, match="QF1 and QD4 share the supply A:SP"):
            session.RE(align(session.rig, THREE, **options))
    assert not session.recorder.runs


def test_shared_supply_needs_a_readback(ring):
    path = with_shared_trims(ring, {"QF1": "A"}.get, QF1={"readback_pv": ""})
    session = simulated(path)
    with pytest.raises(MachineError, match="needs a readback_pv"):
        session.RE(align(session.rig))


def test_shunts_keep_to_their_limit_and_go_off_before_others_go_on(tmp_path):
    path = with_shunts(small_ring(tmp_path, "[limits]\nmax_shunts_on = 2"))
    assert np.bincount(plan_alignment(path).group_of).max() == 2
    session = simulated(path, errors=Errors(readback_delay=0.9))
    simulation, counts = session.simulation, []
    states = [channel.readback_pv for channel in session.machine.with_role("shunt")]

    def count(pvs, values):
        if any(pv.endswith(":S") and value for pv, value in zip(pvs, values)):
            shown = {pv[:-3] for pv, on in zip(states, simulation.read(states)[0]) if on}
            counts.append(len(shown | {pv[:-2] for pv in pvs if simulation.settings[pv] == 1}))

    after_each_write(simulation, count)
    assert run(session, align, "QF*").ok
    assert max(counts) == 2
    session.rig.shunts.set({"QF1": -0.0165, "QF3": -0.0165}).wait()
    with pytest.raises(MachineError, match="max_shunts_on is 2"):
        session.rig.shunts["QF5"].set(-0.0165).wait()
