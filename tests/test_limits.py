"""Limits hold on the real machine when the files are wrong, and steps grow only with evidence."""

from dataclasses import replace

import far_optics
import numpy as np
import pytest
from support import (
    assert_accurate,
    edited,
    not_ok,
    run,
    simulated,
    small_ring,
    with_channels,
    with_rows,
)

from pbba_bluesky import (
    Errors,
    Fault,
    InputError,
    MachineError,
    load_machine,
    open_session,
    plan_alignment,
)
from pbba_bluesky.optics.response import ENERGY_ROW, TUNE_ROWS, limit_response
from pbba_bluesky.planning.steering import nearest_within
from pbba_bluesky.plans import align, apply_offsets, measure_ios_response
from pbba_bluesky.plans.measuring import watching


def live(path, simulation):
    return open_session(path, live=True, control=simulation, yes=True, progress=False)


def watch(simulation):
    """After each write: each magnet's relative change, the tunes, the energy and the orbit."""
    write, log = simulation.write, {"dk": [], "tunes": [], "energy": [], "orbit": []}

    def state():
        return (
            simulation.state()[0],
            simulation.tunes(),
            simulation.beam.energy,
            simulation.readings(simulation.orbit()),
        )

    def spy(pvs, values):
        write(pvs, values)
        for name, now, then in zip(log, state(), start):
            log[name].append(now / then - 1 if name == "dk" else now - then)

    start, simulation.write = state(), spy
    return log


def with_trims(rows):
    for row in [row for row in rows if row["role"] == "quadrupole"]:
        pvs = {"setpoint_pv": row["element"] + ":T", "readback_pv": row["element"] + ":T:RB"}
        rows.append(row | pvs | {"role": "trim", "scale": 0.012, "low": -20, "high": 20})


def test_trim_stays_small_until_its_gain_is_shown_and_the_catalog_remembers(ring):
    simulation = simulated(with_rows(ring, with_trims)).simulation
    table = ring.with_name("channels.csv")
    table.write_text(table.read_text().replace(",0.012,", ",0.004,"))
    first_steps = []
    for _ in range(2):
        session, log = live(ring, simulation), watch(simulation)
        session.RE(align(session.rig))
        assert session.result().ok
        assert 0.02 < np.abs(log["dk"]).max() <= 0.04
        assert np.abs(log["tunes"]).max() <= 0.04
        first_steps.append(np.abs(session.result().log.points[1].modulation).max())
    assert first_steps[0] <= 0.004 < 0.007 < first_steps[1]
    assert session.result().setup.known["modulation_gain"] == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("seed", [1, 8])
def test_a_trim_whose_first_small_passes_drown_in_noise_is_not_taken_for_dead(ring, seed):
    session = simulated(with_rows(ring, with_trims), seed=seed, errors=Errors(bpm_noise=2e-6))
    result = run(session, align, precision_um=10)
    assert not_ok(result) == {}
    assert_accurate(result, within_um=15)


def test_first_use_is_small_and_stays_so_for_a_magnet_that_bends_unknown(ring):
    told = load_machine(with_channels(ring))
    simulation = simulated(
        edited(ring, "QF3,quadrupole,0.3,1.32", "QF3,quadrupole,0.3,1.32,0,0.02")
    ).simulation
    session, log = live(told, simulation), watch(simulation)
    session.RE(align(session.rig))
    assert np.abs(log["dk"][0]).max() == pytest.approx(0.004)
    assert np.abs(log["orbit"]).max() < 3e-3
    assert "QF3" in not_ok(session.result())


def test_magnet_that_bends_is_refused_and_the_simulation_moves_its_bend(ring):
    edited(ring, "QF3,quadrupole,0.3,1.32", "QF3,quadrupole,0.3,1.32,0,0.01")
    with pytest.raises(InputError, match=r"QF3 \(it also bends"):
        plan_alignment(ring, "QF3")
    assert "QF3" not in plan_alignment(ring).magnets
    session = simulated(ring, "tracking", errors=Errors.only())
    session.rig.quadrupoles["QF3"].set(1.32 * 1.001).wait()
    bent = session.simulation.readings(session.simulation.orbit())
    session.rig.quadrupoles["QF3"].set(1.32).wait()
    session.rig.hcorrectors["HC3"].set(-1e-5).wait()
    kicked = session.simulation.readings(session.simulation.orbit())
    assert np.abs(bent - kicked).max() < 0.15 * np.abs(kicked).max()


def test_steering_tunes_and_energy_agree_with_tracking():
    session = simulated("spear3", "tracking", errors=Errors.only())
    log, kicks = watch(session.simulation), np.full(58, 2e-6)
    session.rig.hcorrectors.set(kicks).wait()
    loads = limit_response(session.machine)[:, 0, :58] @ kicks
    assert loads[ENERGY_ROW] * 0.003 == pytest.approx(log["energy"][-1], rel=0.02)
    assert loads[TUNE_ROWS] * 0.04 == pytest.approx(log["tunes"][-1], abs=1e-4)


def test_energy_limit_costs_no_magnet(tmp_path):
    free = simulated(small_ring(tmp_path, cells=9), seed=3)
    log = watch(free.simulation)
    run(free, align)
    most = float(np.abs(log["energy"]).max() / 2)
    machine = replace(free.machine, limits=replace(free.machine.limits, max_energy_change=most))
    session = simulated(machine, seed=3)
    log = watch(session.simulation)
    result = run(session, align)
    assert np.abs(log["energy"]).max() <= most
    assert result.ok
    assert_accurate(result)


def test_nearest_kicks_within_bounds_are_the_optimum():
    from scipy.optimize import LinearConstraint, minimize

    rng = np.random.default_rng(0)
    at_magnets, rows, kicks = rng.normal(size=(5, 8)), rng.normal(size=(12, 8)), rng.normal(size=8)
    bound = np.full(12, 0.7)
    found = nearest_within(kicks, at_magnets, np.zeros((1, 8)), rows, -bound, bound)

    def cost(x):
        return np.square(at_magnets @ (x - kicks)).sum() + 0.01 * np.square(x - kicks).sum()

    best = minimize(cost, np.zeros(8), constraints=LinearConstraint(rows, -bound, bound), tol=1e-12)
    assert found == pytest.approx(best.x, abs=1e-4)


def test_measured_tunes_limit_a_modulation_that_the_lattice_allows(tmp_path):
    path = with_channels(small_ring(tmp_path, '[beam]\ntune_pvs = ["QX", "QY"]'))
    simulation = simulated(path).simulation
    tunes, start = simulation.tunes, simulation.tunes()
    simulation.tunes = lambda: start + 5 * (tunes() - start)  # as if β were five times the model's
    session, log = live(path, simulation), watch(simulation)
    session.RE(align(session.rig, "QF1"))
    assert session.result().ok
    assert 0.02 < np.abs(log["tunes"]).max() <= 0.04


@pytest.mark.parametrize("method", ["pbba", "harmonic"])
@pytest.mark.parametrize("start", [0, 25])
def test_frozen_bpms_are_never_steered_by(tmp_path, method, start):
    path = small_ring(tmp_path, "[beam]\nmax_wait_s = 60")
    session = simulated(path, faults=[Fault("frozen", f"BPM{i}", start) for i in range(1, 13)])
    before, log = dict(session.simulation.settings), watch(session.simulation)
    with pytest.raises(MachineError, match="frozen"):
        session.RE(align(session.rig, method=method))
    assert session.simulation.settings == before
    assert np.abs(log["orbit"]).max() < 1.5e-3
    assert not any(row.ok for row in session.result().rows)


def test_feedback_that_is_not_declared_is_named_and_not_fought(ring):
    session = simulated(ring)
    simulation, readings = session.simulation, session.simulation.beam.readings
    before, log, held = dict(simulation.settings), watch(simulation), readings(simulation.orbit())
    simulation.beam.readings = lambda orbit: held + 0.05 * (readings(orbit) - held)
    with pytest.raises(MachineError, match=r"did not follow the steering.*orbit feedback is on"):
        session.RE(align(session.rig))
    assert simulation.settings == before
    assert np.abs(log["orbit"]).max() < 0.05 * 1e-3


@pytest.mark.parametrize("beam", ['[beam]\ncurrent_pv = "DCCT"\nmin_current = 50', ""])
def test_first_turn_is_refused_on_a_stored_beam_before_the_bpms_are_switched(tmp_path, beam):
    path = with_channels(small_ring(tmp_path, beam))
    simulation, switched = simulated(path).simulation, []
    simulation.select_first_turn = switched.append
    session, log = live(path, simulation), watch(simulation)
    with pytest.raises(MachineError, match="first-turn is for a ring without one"):
        session.RE(align(session.rig, method="first-turn"))
    assert not switched
    assert not log["dk"]


def test_first_turn_asks_before_the_bpms_are_switched(tmp_path):
    path = with_channels(small_ring(tmp_path, '[beam]\ncurrent_pv = "DCCT"'))
    simulation, switched = simulated(path, faults=[Fault("low_current")]).simulation, []
    simulation.select_first_turn = switched.append
    session = open_session(path, live=True, control=simulation, progress=False)
    with pytest.raises(InputError, match="no terminal to ask"):
        session.RE(align(session.rig, method="first-turn"))
    assert not switched


def test_number_of_correctors_holds_where_they_act_in_both_planes(ring):
    edited(edited(ring, ",hcorrector,", ",corrector,"), ",vcorrector,", ",marker,")
    session = simulated(edited(ring, "\nHC", "\nK"))
    result = run(session, align, "QF[15]", correctors=3)
    assert result.ok
    assert np.any([p.kicks != 0 for p in result.log.points], axis=0).sum(axis=1).tolist() == [
        3,
        3,
    ]
    assert run(session, align, "QF1", resume=result.uid).ok


def test_harmonic_fits_between_regular_injections(ring):
    faults = [Fault("interlock", "", start, start + 2) for start in range(30, 2000, 45)]
    result = run(
        simulated(ring, errors=Errors(bpm_noise=0.5e-6), faults=faults), align, method="harmonic"
    )
    assert result.ok
    assert_accurate(result, within_um=6)


def test_stored_response_does_not_skip_a_refusal(tmp_path):
    session = simulated(small_ring(tmp_path, "[timing]\norbit_read_s = 5"))
    uid = run(session, measure_ios_response, "QF1").uid
    with pytest.raises(InputError, match="orbit_read_s is 5"):
        session.RE(align(session.rig, method="ac", response=uid))


@pytest.mark.parametrize("start", [2, 5, 9])
def test_undulator_that_closes_during_apply_is_not_taken_for_a_wrong_sign(ring, tmp_path, start):
    rows = (f"BPM{i},40,-40,0,0" for i in range(1, 13))
    (tmp_path / "t.csv").write_text("\n".join(["bpm,x_um,y_um,x_setting_um,y_setting_um", *rows]))
    session = simulated(ring)
    simulation, sleep = session.simulation, session.simulation.sleep

    def closing(seconds):
        sleep(seconds)
        simulation.beam.stray_kicks[:, 3] = 30e-6 * np.clip((simulation.time - start) / 10, 0, 1)

    simulation.sleep = closing
    session.RE(apply_offsets(session.rig, "t.csv"))
    assert session.rig.bpm_settings()[0] == pytest.approx(40e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('[beam]\ntune_pvs = ["QX"]', "needs two PVs"),
        ("[limits]\nmax_energy_change = 0.3", "0.04 means 4 %"),
    ],
)
def test_bad_new_settings_are_refused(tmp_path, extra, message):
    with pytest.raises(InputError, match=message):
        load_machine(small_ring(tmp_path, extra))


@pytest.mark.parametrize("measures_tunes", [False, True])
def test_real_tune_near_a_resonance_is_kept_off_it(measures_tunes):
    """The lattice has 6.22, and the ring 6.46. The whole of max_tune_shift would lose the beam."""
    assert "55 of 55 BPMs ok" in far_optics.outcome((-0.36, 0.25), measures_tunes)


@pytest.mark.parametrize(
    ("at_baseline", "now", "is_the_beam"),
    [
        ([0.8, 0.3, -0.2], [1.05, 0.4, -0.35], True),  # a shift that peaks at one BPM
        ([0.8, 0.3, -0.2], [1.05, 0.31, -0.2], False),  # a spike
        ([1.5, 0.3, -0.2], [1.6, 0.4, -0.35], False),  # a BPM that had jumped before
        ([1.1, 0.3, -1.2], [1.1, 0.3, -1.2], True),
    ],
)
def test_one_bpm_past_the_limit_counts_if_others_moved_with_it(at_baseline, now, is_the_beam):
    orbits = (np.array([x, [0, 0, 0]]) for x in (now, at_baseline))
    assert watching._is_the_beam(*orbits, limit=1.0) == is_the_beam
