"""The gate: it moves from verified values, restores only its own, and leaves others' alone."""

import itertools

import numpy as np
import pytest
from support import assert_accurate, not_ok, run, simulated, small_ring, with_channels

from pbba_bluesky import Fault, MachineError, load_machine, open_session
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.plans import align, restore
from pbba_bluesky.records.storage.restore_record import FileRestoreRecord


def at_time(session, time, action):
    """Do something once, as the simulated clock passes a time."""
    simulation, sleep, pending = session.simulation, session.simulation.sleep, [action]

    def watchful(seconds):
        sleep(seconds)
        if simulation.time >= time and pending:
            pending.pop()()

    simulation.sleep = watchful


def pv_of(session, magnet):
    return session.machine.magnets[magnet].setpoint_pv


def open_gate(session, width=3.0):
    found = session.rig.supplies.settings()[0]
    return Gate(session.rig.supplies, found, np.array([found - width, found + width])), found


def test_gate_refuses_what_the_plan_does_not_move(ring):
    session = simulated(ring)
    (gate, found), before = open_gate(session), dict(session.simulation.settings)
    with pytest.raises(MachineError, match="plan that was confirmed does not move QF1 to 84"):
        gate.move(found + 4 * gate.supplies.is_magnet, lambda: False)
    assert session.simulation.settings == before


def test_setting_that_comes_just_before_a_write_ends_the_move_at_once(ring, monkeypatch):
    session = simulated(ring)
    (gate, found), simulation, pv = open_gate(session), session.simulation, pv_of(session, "QF1")
    read, reads = simulation.read, itertools.count()

    def read_after_an_operator(pvs):
        if next(reads) == 1:  # the move has had its first look, and found all in order
            simulation.write([pv], [70.0])
        return read(pvs)

    monkeypatch.setattr(simulation, "read", read_after_an_operator)
    (failure,) = gate.move(found + gate.supplies.is_magnet, lambda: False).values()
    assert "was set to 70 by someone else" in failure
    assert simulation.settings[pv] == 70
    assert simulation.time < session.machine.timing.move_timeout_s


def test_write_still_on_its_way_is_overwritten_by_the_restore(ring, monkeypatch):
    session = simulated(ring)
    (gate, found), queued, write = open_gate(session), [], session.simulation.write
    monkeypatch.setattr(session.simulation, "write", lambda *request: queued.append(request))
    assert gate.move(found + gate.supplies.is_magnet, give_up=lambda: bool(queued)) is None
    assert gate.restore(found, give_up=lambda: False) == {}
    for request in queued:
        write(*request)
    assert (gate.supplies.read()[0] == found).all()


def test_ramp_starts_from_the_verified_value_after_a_restart(tmp_path):
    session = simulated(small_ring(tmp_path, "[moves]\nramp_steps = 4"))
    simulation, pv = session.simulation, pv_of(session, "QF1")
    read, write, cleared, written = simulation.read, simulation.write, set(), []

    def forgetful(pvs):
        values, stamps = read(pvs)
        return np.where(np.isin(pvs, list(cleared)), 0, values), stamps

    def remembering(pvs, values):
        cleared.difference_update(pvs)
        written.extend(value for own, value in zip(pvs, values) if own == pv)
        write(pvs, values)

    simulation.read, simulation.write = forgetful, remembering
    at_time(session, 20, lambda: cleared.add(pv))
    assert run(session, align).ok
    assert 76.8 <= min(written) < max(written) <= 83.2


@pytest.mark.parametrize("is_a_restart", [True, False])
def test_supplies_near_zero_are_told_from_those_that_someone_sets_to_zero(ring, is_a_restart):
    session = simulated(ring)
    simulation, supplies = session.simulation, session.rig.supplies
    places = np.flatnonzero(supplies.is_corrector)[:2]
    pvs, read, write = (
        [supplies.setpoint_pvs[i] for i in places],
        simulation.read,
        simulation.write,
    )
    write(pvs, [0.0, 0.0])
    gate, found = open_gate(session)
    targets = found.copy()
    targets[places] = 3 * supplies.tolerance[places[0]], 1.0
    assert gate.move(targets, lambda: False) == {}

    def forgetful(names):
        values, stamps = read(names)
        return np.where(np.isin(names, pvs), 0, values), stamps

    if is_a_restart:
        simulation.read = forgetful
    else:
        write(pvs, [0.0, 0.0])
    assert len(gate.check()) == (0 if is_a_restart else 2)
    assert gate.restore(found, lambda: False) == {}
    assert [simulation.settings[pv] for pv in pvs] == [0, 0]


def test_trim_during_a_wait_is_kept_named_and_offered_by_restore(ring, capsys):
    session = simulated(ring, faults=[Fault("low_current", "", 20, 80)])
    simulation, pv = session.simulation, pv_of(session, "QD4")
    before = dict(simulation.settings)
    at_time(session, 50, lambda: simulation.write([pv], [80.3]))
    session.RE(align(session.rig, "QF*"))
    result = session.result()
    assert result.ok
    assert simulation.settings == before | {pv: 80.3}
    assert "QD4:SP) was set to 80.3 by someone else" in result.messages[-1]
    assert result.messages[-1].endswith("before the run it was at 80.")

    session.RE(restore(session.rig, yes=True))
    assert "(QD4): 80.3 → 80" in capsys.readouterr().out
    assert simulation.settings[pv] == 80.3
    session.RE(restore(session.rig, overwrite=True))
    assert simulation.settings == before


def test_supplies_that_were_turned_off_are_not_powered_up(ring):
    session = simulated(ring, faults=[Fault("low_current", start=50)])
    simulation, pvs = session.simulation, session.rig.supplies.setpoint_pvs
    at_time(session, 90, lambda: simulation.write(pvs, [0.0] * len(pvs)))
    with pytest.raises(MachineError, match=r"changed in mid-run.*NOT RESTORED: HC1"):
        session.RE(align(session.rig))
    assert simulation.time < 120
    with pytest.raises(MachineError, match="pbba restore"):
        session.RE(align(session.rig))
    session.RE(restore(session.rig, yes=True))
    assert not any(simulation.settings[pv] for pv in pvs)


@pytest.mark.parametrize(("answer", "expected"), [("y", 80.0), ("", 80.5)])
def test_restore_asks_about_what_others_have_set(ring, monkeypatch, answer, expected):
    simulation = simulated(with_channels(ring)).simulation
    session = open_session(ring, live=True, control=simulation, progress=False)
    ours, theirs, untouched = (pv_of(session, name) for name in ("QF1", "QF3", "QF5"))
    record = FileRestoreRecord(session._catalog.restore_records, load_machine(ring))
    record.open(dict.fromkeys((ours, theirs, untouched), 80.0))
    record.mark_moved({ours: (80.0, 83.0), theirs: (77.0, 77.0)})
    simulation.write([ours, theirs, untouched], [81.5, 80.5, 80.5])
    questions = []

    async def respond(message):
        questions.append(message.kwargs["prompt"])
        return answer if len(questions) == 1 else "y"

    session.RE.register_command("input", respond)
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    session.RE(restore(session.rig))
    assert questions[0].startswith("Put these 2 back too?")
    assert [simulation.settings[pv] for pv in (ours, theirs, untouched)] == [80, expected, expected]


def test_run_waits_out_a_network_outage(ring):
    result = run(simulated(ring, faults=[Fault("offline", "", 10, 130)]), align)
    assert result.ok
    assert "most supplies do not answer" in " ".join(result.messages)


def test_run_goes_on_with_a_magnet_stuck_on(tmp_path):
    session = simulated(small_ring(tmp_path, cells=9))
    simulation, pv, write = session.simulation, pv_of(session, "QF3"), session.simulation.write

    def sticking(pvs, values):
        write(pvs, values)
        if abs(simulation.settings[pv] - 80) > 1 and not simulation.faults:
            simulation.inject(Fault("stuck", "QF3", simulation.time))

    simulation.write, before = sticking, dict(simulation.settings)
    with pytest.raises(MachineError, match="NOT RESTORED: QF3 is at"):
        session.RE(align(session.rig))
    assert simulation.settings == before
    assert not_ok(session.result()) == {"QF3": "supply fault"}
    assert_accurate(session.result())


@pytest.mark.parametrize("kind", ["stuck", "unpowered"])
def test_corrector_that_stays_behind_does_not_throw_the_orbit(tmp_path, kind):
    """The kicks that it should cancel would move the orbit past its limit."""
    path = small_ring(tmp_path, "[limits]\nmax_orbit_change_mm = 2", corrector_gap=0.9)
    trial = simulated(path, seed=1)
    result = run(trial, align)
    last = result.log.points[-1]
    name = trial.machine.correctors[1][np.abs(last.kicks[1]).argmax()]
    session = simulated(path, seed=1, faults=[Fault(kind, name, last.beam_time - 1)])
    simulation, write, orbits = session.simulation, session.simulation.write, []
    before, start = dict(simulation.settings), simulation.readings(simulation.orbit())
    simulation.write = lambda *a: (
        write(*a),
        orbits.append(simulation.readings(simulation.orbit())),
    )
    with pytest.raises(MachineError, match="to keep the orbit within its limit") as failure:
        session.RE(align(session.rig))
    assert name in str(failure.value)
    assert np.abs(np.array(orbits) - start).max() < 2e-3
    assert sum(simulation.settings[pv] != before[pv] for pv in before) <= 4
    simulation.faults.clear()
    session.RE(restore(session.rig))
    assert simulation.settings == before


def test_restore_names_the_trim_for_which_other_correctors_stay(tmp_path):
    path = small_ring(tmp_path, "[limits]\nmax_orbit_change_mm = 2", corrector_gap=0.9)
    trial = simulated(path, seed=1)
    last = run(trial, align).log.points[-1]
    corrector = trial.machine.knob_channels[1][np.abs(last.kicks[1]).argmax()]
    session, pv = simulated(path, seed=1), corrector.setpoint_pv
    simulation, before = session.simulation, dict(session.simulation.settings)
    at_time(
        session,
        last.beam_time - 1,
        lambda: simulation.write([pv], [1.02 * simulation.settings[pv]]),
    )
    with pytest.raises(MachineError, match=f"while {corrector.element} keeps .*--overwrite"):
        session.RE(align(session.rig))
    session.RE(restore(session.rig, overwrite=True))
    assert simulation.settings == before


def test_supply_near_zero_is_theirs_too_when_someone_sets_all_to_zero(ring):
    session = simulated(ring)
    (gate, found), supplies = open_gate(session, width=100.0), session.rig.supplies
    corrector = np.flatnonzero(supplies.is_corrector)[0]
    targets = found + supplies.is_magnet
    targets[corrector] = supplies.tolerance[corrector] / 2
    assert gate.move(targets, lambda: False) == {}
    session.simulation.write(supplies.setpoint_pvs, [0.0] * len(found))
    assert gate.restore(found, lambda: False) == {}
    assert not supplies.read()[0].any()
