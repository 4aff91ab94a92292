"""The main plans, on the simulation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import paper
import pytest
from bluesky import RunEngine
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback
from support import assert_accurate, not_ok, run, simulated, small_ring, wrongness

from pbba_bluesky import Errors, Fault, InputError, analyse, seed_study
from pbba_bluesky.arrays import rms
from pbba_bluesky.estimation.passes import centres_by_pass
from pbba_bluesky.plans import align, align_group, correct_ios, guarded, measure_ios, modulate
from pbba_bluesky.simulation.truth import distance_from_centres

PAPER = {"magnets": "QF[1379]", "pattern": "alternating", "both_sides": False}


def test_spear3_in_commissioning():
    table = seed_study("spear3", [101], errors=Errors(), executor=ThreadPoolExecutor(1))
    assert (table["ok"] == 55).all()
    assert (table[["miss_x_um", "miss_y_um"]] < 3).all(axis=None)
    assert 0.7 < rms(table[["pull_x", "pull_y"]].to_numpy(), None) < 1.4
    assert table["beam_time_s"].mean() < 105


def test_seed_study_in_processes_reports_failures_as_rows(ring):
    table = seed_study(ring, 2, model="linear", errors=Errors(bpm_offset=0.05))
    assert table["failure"].str.contains("keeps no beam").all()


def test_line_whose_launch_jitter_is_not_blamed_on_the_first_corrector():
    errors = Errors(bpm_offset=100e-6, bpm_noise=0.5e-6, launch_jitter=10e-6)
    result = run(simulated("lcls2-ltus", "tracking", errors=errors), align)
    assert "gain far from 1" not in " ".join(result.messages)
    assert all(row.ok for row in result.rows)
    assert len(result.rows) >= 31
    assert not result.design.together
    assert_accurate(result, within_um=8)


def test_few_magnets_have_their_offsets_on_the_corrected_orbit():
    result = run(simulated("spear3", "tracking"), align, "QF_0[3-6]_1")
    assert result.definition == "corrected"
    assert_accurate(result)


def test_papers_ring_without_any_noise_is_aligned_as_well_as_in_the_paper():
    assert (paper.noiseless("ring", 0, seed=0)["error"] < [0.4e-6, 0.3e-6]).all()


def test_one_group_as_in_the_paper_converges_and_can_keep_its_orbit(ring):
    session = simulated(ring, "tracking", errors=Errors.only(magnet_shift=200e-6))
    strengths = session.simulation.state()[0]
    session.RE(align_group(session.rig, **PAPER, modulation=0.04, iterations=3, keep_orbit=True))
    magnets = session.result().design.magnets
    distance = distance_from_centres(session.simulation, magnets, session.simulation.orbit())
    assert (rms(distance) < [0.4e-6, 0.3e-6]).all()
    assert (session.simulation.state()[0] == strengths).all()


def test_one_iteration_is_not_ok_and_its_error_bars_say_why():
    result = run(simulated("spear3", "tracking"), align, iterations=1)
    assert not any(row.ok for row in result.rows)
    assert np.nanmin([row.error for row in result.rows]) > 4e-6


def test_error_bars_from_repeats(ring):
    sessions = (simulated(ring, seed=seed, errors=Errors(bpm_noise=2e-6)) for seed in range(3))
    results = [run(session, align, repeats=4, averages=2) for session in sessions]
    scatter = rms(np.array([row.scatter for result in results for row in result.rows]).T)
    predicted = rms(np.hstack([centres_by_pass(r.fit, r.iterations)[1] for r in results]))
    assert scatter == pytest.approx(predicted, rel=0.25)


def test_error_bars_follow_unequal_noise(ring):
    faults = [Fault("noisy", f"BPM{i}", value=1.5e-6) for i in (2, 7, 8)]
    pulls = [wrongness(run(simulated(ring, seed=s, faults=faults), align))[1] for s in range(4)]
    assert 0.7 < rms(np.hstack(pulls), None) < 1.4


def test_plain_run_engine_with_metadata_and_usual_callbacks(ring, capsys):
    rig, engine, documents = simulated(ring).rig, RunEngine(), []
    engine.subscribe(lambda *pair: documents.append(pair))
    engine.subscribe(BestEffortCallback())
    engine(align(rig, md={"operator": "night shift"}), LiveTable(["beam_time", "group"]))
    assert documents[0][1]["operator"] == "night shift"
    assert documents[0][1]["plan_name"] == "align"
    assert "orbit_change_x" in capsys.readouterr().out
    assert analyse(documents, refit=True).ok
    assert engine.rewindable


def test_own_plan_from_stubs(ring):
    session = simulated(ring)
    sizes = []

    def by_hand():
        for _ in range(4):
            ios = yield from measure_ios(session.rig, averages=2)
            sizes.append(rms(ios, None))
            yield from correct_ios(session.rig, ios)
        yield from modulate(session.rig)
        assert session.rig.quadrupoles["QF1"].position != pytest.approx(1.32)

    result = run(session, guarded, by_hand(), groups=[["QF1", "QD4", "QF7"]])
    assert sizes[-1] < 0.02 * sizes[0]
    assert not not_ok(result)
    assert_accurate(result)


def test_misuse_is_explained(ring):
    session = simulated(ring)
    with pytest.raises(InputError, match="guarded"):
        session.RE(modulate(session.rig))
    with pytest.raises(InputError, match="Did you mean precision_um"):
        session.RE(align(session.rig, precision=1))


def test_live_plots_follow_the_run(ring):
    session = simulated(ring, plots=True)
    result = run(session, align)
    orbit, residual = session.RE._during_task.figure.axes
    assert len(orbit.lines[0].get_xdata()) == 12
    assert len(residual.lines[0].get_xdata()) == result.iterations


def test_approach_and_precycling_undo_hysteresis(tmp_path):
    def remanence(name, moves):
        session = simulated(small_ring(tmp_path / name, moves), errors=Errors(hysteresis=0.002))
        before = session.simulation.state()[0]
        result = run(session, align)
        return np.abs(session.simulation.state()[0] / before - 1).max(), result

    assert remanence("plain", "")[0] > 0.003
    left, result = remanence(
        "careful", '[moves]\napproach = "below"\nprecycles = 1\nramp_steps = 3'
    )
    assert left < 1e-12
    assert result.ok
    assert_accurate(result)
