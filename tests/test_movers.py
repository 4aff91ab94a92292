"""Quadrupoles on movers as steering knobs, with the BPMs that they carry."""

from dataclasses import replace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import assert_accurate, run, simulated, small_ring, with_rows

from pbba_bluesky import Errors, InputError, load_machine
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import knob_response
from pbba_bluesky.plans import align, restore
from pbba_bluesky.simulation.beam import SimulatedBeam


def line_on_movers(folder, extra="", geometry="line", correctors=False, more_rows=(), **cells):
    """A line of ten quadrupoles, each on movers that carry its BPM."""

    def edit(rows):
        kept = [row for row in rows if correctors or "corrector" not in row["role"]]
        for name in [row["element"] for row in rows if row["role"] == "quadrupole"]:
            for plane in "xy":
                pvs = {"setpoint_pv": f"{name}:{plane}:SP", "readback_pv": f"{name}:{plane}:RB"}
                row = {"element": name, "role": f"mover_{plane}", "carries": f"BPM{name[2:]}"}
                sizes = {"scale": 1e-3, "low": -1.5, "high": 1.5}
                kept.append(row | pvs | sizes | cells.get(name, {}))
        return [*kept, *more_rows]

    return with_rows(small_ring(folder, extra, cells=5, geometry=geometry), edit)


def test_mover_does_what_shifting_its_elements_does_in_tracking(tmp_path):
    path = line_on_movers(tmp_path, QF3={"carries": "BPM3, QD4 bpm4"})
    session = simulated(path, "tracking", errors=Errors.only())
    simulation, machine, travel = session.simulation, session.machine, [30e-6, -20e-6]
    session.rig.movers_x["QF3"].set(travel[0]).wait()
    session.rig.movers_y["QF3"].set(travel[1]).wait()

    errors = simulation.beam.imperfections
    shifts, offsets = errors.shifts.copy(), errors.bpm_offsets.copy()
    shifts[:, machine.lattice.sites(["QF3", "QD4"])] = offsets[:, [2, 3]] = np.c_[travel]
    shifted = SimulatedBeam(
        machine, replace(errors, shifts=shifts, bpm_offsets=offsets), "tracking"
    )
    expected = shifted.readings(shifted.orbit(machine.strengths, 0 * machine.max_kicks))
    assert simulation.readings(simulation.orbit()) == pytest.approx(expected, abs=2e-8)
    by_model = knob_response(machine, machine.bpms) @ simulation.state()[1][..., None]
    assert by_model[..., 0] == pytest.approx(expected, abs=5e-8)
    assert Machine.from_json(machine.to_json()).channels == machine.channels


def test_line_without_correctors_is_aligned_within_the_travel_limit(tmp_path):
    session = simulated(line_on_movers(tmp_path, "[limits]\nmax_mover_travel_mm = 0.6"))
    simulation, machine, travels = session.simulation, session.machine, []
    write = simulation.write
    simulation.write = lambda *both: (write(*both), travels.append(simulation.state()[1]))
    result = run(session, align, precision_um=4)
    assert simulation.errors.mover_backlash
    assert [row.status for row in result.rows] == 9 * ["ok"] + ["too uncertain"]
    assert_accurate(result, within_um=6)
    travels = np.abs(np.array(travels) / machine.kick_per_unit).max(axis=(1, 2))
    assert 100e-6 < travels.max() <= 600e-6
    assert travels[travels > 0][0] <= 60e-6 + 10e-6  # a tenth of the limit, and the overshoot


def test_bpms_that_read_too_little_do_not_take_strong_movers_past_the_limit(tmp_path):
    session = simulated(line_on_movers(tmp_path, "[limits]\nmax_mover_travel_mm = 0.15"))
    simulation, errors, kicks = session.simulation, session.simulation.beam.imperfections, []
    errors.bpm_gains[:], errors.corrector_gains[:] = 0.5, 1.06
    write = simulation.write
    simulation.write = lambda *both: (write(*both), kicks.append(simulation.state()[1]))
    run(session, align, precision_um=8)
    travels = np.array(kicks) * errors.corrector_gains / session.machine.kick_per_unit
    assert 120e-6 < np.abs(travels).max() <= 150e-6


def test_offsets_hold_where_movers_that_carry_no_bpm_started(tmp_path):
    bare = {f"Q{'DF'[number % 2]}{number}": {"carries": ""} for number in range(1, 11)}
    session = simulated(line_on_movers(tmp_path, **bare))
    session.rig.movers_x["QF3"].set(50e-6).wait()
    result = run(session, align, ["QD2", "QF3"], precision_um=4)
    assert result.ok
    assert_accurate(result, within_um=6)
    for row in result.rows:
        assert row.offset == pytest.approx(row.parallel, abs=1e-7)


def test_model_method_takes_a_line_without_correctors(tmp_path):
    errors = Errors(bpm_offset=20e-6, magnet_shift=10e-6)
    assert_accurate(run(simulated(line_on_movers(tmp_path), errors=errors), align, method="model"))


@pytest.mark.parametrize(("overshoot", "lost"), [(10, 0), (0, 5e-6)])
def test_overshoot_takes_the_backlash_out(tmp_path, overshoot, lost):
    path = line_on_movers(tmp_path, f"[moves]\nmover_overshoot_um = {overshoot}")
    session, places = simulated(path, errors=Errors.only(mover_backlash=5e-6)), []
    for position in (50e-6, 100e-6, 50e-6):
        session.rig.movers_x["QF1"].set(position).wait()
        places.append(session.simulation.state()[1][0, 0] / session.machine.kick_per_unit[0, 0])
    assert places[2] - places[0] == pytest.approx(lost, abs=1e-10)


def test_movers_come_back_after_a_crash(tmp_path):
    session = simulated(line_on_movers(tmp_path))
    engine, simulation, found = session.RE, session.simulation, dict(session.simulation.settings)

    def halt_once_steered(message):
        if simulation.state()[1].any():
            engine.msg_hook = None
            engine.loop.create_task(engine._halt_coro())

    engine.msg_hook = halt_once_steered
    with pytest.raises(RunEngineInterrupted):
        engine(align(session.rig, "QF[35]"))
    assert simulation.settings != found
    engine(restore(session.rig))
    assert simulation.settings == found


def test_magnet_that_is_a_corrector_too_has_two_knobs(tmp_path):
    coil = {"element": "QF1", "role": "hcorrector", "setpoint_pv": "C", "scale": 1e-4}
    machine = load_machine(line_on_movers(tmp_path, more_rows=[coil | {"low": -1, "high": 1}]))
    assert machine.knobs[0][:2] == ("QF1", "mover:QF1")
    coil, mover = knob_response(machine, machine.bpms)[0, :, :2].T
    assert mover - coil == pytest.approx(-np.eye(10)[0] / (1.32 * 0.3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"QF1": {"carries": "BPM99"}}, "carries BPM99, which is not in the lattice"),
        ({"QF1": {"element": "BPM1"}}, "BPM1 is no upright quadrupole"),
        ({"geometry": "ring"}, "movers steer a line"),
    ],
)
def test_bad_mover_is_named_with_its_row(tmp_path, options, message):
    with pytest.raises(InputError, match=rf"channels.csv, line \d+: .*{message}"):
        load_machine(line_on_movers(tmp_path, **options))


def test_mover_in_the_wrong_unit_is_refused(tmp_path):
    session = simulated(line_on_movers(tmp_path, QF1={"scale": 1}))
    with pytest.raises(InputError, match="a travel of 3 m"):
        session.RE(align(session.rig))
