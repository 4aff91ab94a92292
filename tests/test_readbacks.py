"""Readbacks as real supplies give them: biased, late, and behind drive limits."""

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import assert_accurate, not_ok, run, simulated, small_ring, with_rows

from pbba_bluesky import Errors, Fault, MachineError, check_machine
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.plans import align, restore

# About the worst of the ALS's saved configurations.
BIASED = Errors(readback_offset=1e-3, readback_gain=2e-3, readback_noise=0.3)


def with_drive_limits(session, limits):
    """Make some setpoint PVs clamp what is written, and tell so. Gives the values they clamped."""
    simulation, clamped = session.simulation, []
    describe, write = simulation.describe, simulation.write

    def describe_limits(pvs):
        return [
            traits | {"limits": limits.get(pv, (0, 0))} for pv, traits in zip(pvs, describe(pvs))
        ]

    def clamp(pvs, values):
        taken = [np.clip(v, *limits.get(pv, (v, v))) for pv, v in zip(pvs, values)]
        clamped.extend(value for value, kept in zip(values, taken) if value != kept)
        write(pvs, taken)

    simulation.describe, simulation.write = describe_limits, clamp
    return clamped


@pytest.mark.parametrize("method", ["pbba", "harmonic"])
def test_biased_readbacks_cost_no_value(ring, method):
    session = simulated(ring, errors=BIASED)
    result = run(session, align, method=method)
    assert result.ok
    assert not result.messages
    assert_accurate(result)


def test_check_and_direct_moves_allow_for_bias(ring):
    session = simulated(ring, errors=BIASED)
    check = check_machine(session.rig)
    assert check.ok
    assert "which runs allow for" in str(check)
    session.rig.quadrupoles["QF1"].set(1.32 * 1.03).wait()
    assert session.simulation.state()[0][0] == pytest.approx(1.32 * 1.03)


def test_gain_error_of_a_readback_is_allowed_for(tmp_path):
    ring = small_ring(tmp_path, "[moves]\nramp_steps = 3")
    session = simulated(ring, errors=Errors(readback_gain=0.002))
    simulation, read = session.simulation, session.simulation.read
    correctors = {c.readback_pv for c in session.machine.with_role("hcorrector", "vcorrector")}

    def two_percent_high(pvs):
        values, stamps = read(pvs)
        return values * [1.02 if pv in correctors else 1 for pv in pvs], stamps

    simulation.read = two_percent_high
    result = run(session, align)
    assert result.ok
    assert not result.messages


@pytest.mark.parametrize(("name", "start"), [("QF3", 0), ("QF3", 30), ("HC5", 0)])
def test_stuck_supply_is_caught_among_biased_ones(ring, name, start):
    session = simulated(ring, errors=BIASED, faults=[Fault("stuck", name, start)])
    result = run(session, align)
    assert any(text.startswith(f"{name} is at") for text in result.messages)
    assert_accurate(result)


def test_stuck_supply_is_caught_on_a_small_step_far_from_its_start(ring):
    session = simulated(ring)
    supplies = session.rig.supplies
    found, place = supplies.settings()[0], supplies.index["SIM:HCORRECTOR:1:HC1:SP"]
    gate, step = Gate(supplies, found, np.array([found - 9, found + 9])), np.eye(len(found))[place]
    assert gate.move(found + 2 * step, lambda: False) == {}
    session.simulation.inject(Fault("stuck", "HC1"))
    assert list(gate.move(found + 2.03 * step, lambda: False)) == [place]


def test_supply_far_off_its_setpoint_is_not_taken_for_biased(ring):
    session = simulated(ring, errors=BIASED, faults=[Fault("stuck", "QF3")])
    session.simulation.write([session.machine.magnets["QF3"].setpoint_pv], [82.0])
    assert not_ok(run(session, align)) == {"QF3": "supply fault"}
    assert "QF3 is off its setpoint" in session.result().messages[0]


def test_restore_after_a_halt_knows_the_bias(ring):
    session = simulated(ring, errors=BIASED)
    simulation, before = session.simulation, dict(session.simulation.settings)
    pv = "SIM:HCORRECTOR:1:HC1:SP"

    def halt(message):
        if message.command == "checkpoint" and abs(simulation.settings[pv] - before[pv]) > 0.05:
            session.RE.msg_hook = None
            session.RE.loop.create_task(session.RE._halt_coro())

    session.RE.msg_hook = halt
    with pytest.raises(RunEngineInterrupted):
        session.RE(align(session.rig))
    simulation.inject(Fault("stuck", "HC1"))
    for _ in range(2):  # the second time, its setpoint is back and only its readback is off
        with pytest.raises(MachineError, match="NOT RESTORED: HC1"):
            session.RE(restore(session.rig))
    simulation.faults.clear()
    session.RE(restore(session.rig))
    assert simulation.settings == before


@pytest.mark.parametrize("write_number", [1, 2, 4])
@pytest.mark.parametrize("role", ["hcorrector", "quadrupole"])
def test_late_readback_is_no_fault_when_the_beam_is_lost_in_mid_move(ring, role, write_number):
    session = simulated(ring)
    simulation, writes = session.simulation, []
    read, write = simulation.read, simulation.write
    watched = {channel.setpoint_pv for channel in session.machine.with_role(role)}
    readback_pvs = session.rig.supplies.readback_pvs
    stale = {"until": -1.0, "values": {}}

    def read_late(pvs):
        values, stamps = read(pvs)
        old = stale["values"] if simulation.time < stale["until"] else {}
        return np.array([old.get(pv, value) for pv, value in zip(pvs, values)]), stamps

    def write_and_lose_beam(pvs, values):
        stale.update(values=dict(zip(readback_pvs, read_late(readback_pvs)[0])))
        stale.update(until=simulation.time + 0.15)
        write(pvs, values)
        if watched & set(pvs):
            writes.append(pvs)
            if len(writes) == write_number:
                simulation.inject(Fault("low_current", "", simulation.time, simulation.time + 8))

    simulation.read, simulation.write = read_late, write_and_lose_beam
    result = run(session, align)
    assert result.ok
    assert ["Modulation is off" in text for text in result.messages] == [True]


def test_simulated_readbacks_can_be_late(ring):
    simulation = simulated(ring, errors=Errors(readback_delay=0.2)).simulation
    channel = simulation.machine.magnets["QF1"]
    simulation.write([channel.setpoint_pv], [81.0])
    shown = []
    for _ in range(3):
        shown.append(simulation.read([channel.readback_pv])[0][0])
        simulation.sleep(0.15)
    assert shown == [80, 80, 81]


def test_small_trim_is_left_alone_though_the_tolerance_is_wide(ring):
    def widen(rows):
        for row in (row for row in rows if row["setpoint_pv"]):
            row["tolerance"] = 0.2

    session = simulated(with_rows(ring, widen), faults=[Fault("low_current", "", 20, 60)])
    simulation, pv = session.simulation, session.machine.magnets["QF1"].setpoint_pv

    def trim(message):
        if simulation.time > 40:
            session.RE.msg_hook = None
            simulation.write([pv], [80.1])

    session.RE.msg_hook = trim
    session.RE(align(session.rig))
    assert simulation.settings[pv] == 80.1
    assert not_ok(session.result()) == {"QF1": "set by someone else"}


def test_plan_keeps_within_drive_limits(ring):
    session = simulated(ring)
    magnets, settings = session.machine.magnets, session.simulation.settings
    corrector = session.machine.with_role("hcorrector")[4].setpoint_pv
    limits = {
        magnets["QF1"].setpoint_pv: (0, 80.5),
        magnets["QD4"].setpoint_pv: (79, 81),
        corrector: (settings[corrector] - 0.2, settings[corrector] + 0.2),
    }
    clamped = with_drive_limits(session, limits)
    result = run(session, align)
    assert not clamped
    assert result.ok, result.messages
    with pytest.raises(MachineError, match=r"takes only 0 to 80\.5"):
        session.rig.quadrupoles["QF1"].set(1.32 * 1.02).wait()
    assert not clamped
