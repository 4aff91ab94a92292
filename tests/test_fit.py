"""The fit on machines that move: true error bars, the noise found, and what it cannot explain."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_accurate, not_ok, run, simulated, small_ring, wrongness

from pbba_bluesky import Errors, load_machine
from pbba_bluesky.arrays import rms
from pbba_bluesky.estimation.noise.sources import SOURCES
from pbba_bluesky.plans import align
from pbba_bluesky.records.report.verdict import verdict

MOTIONS = {
    "jitter": {"jitter": 2e-6},
    "drift and walk": {"drift": 60e-9, "random_walk": 0.3e-6},
    "wave": {"wave": 3e-6, "wave_period": 33},
    "supplies": {"step_loss": 0.04, "field_lag": 1.0, "hysteresis": 5e-4},
    "BPMs": {"bpm_roll": 0.04, "bpm_gain": 0.1, "spike_rate": 2e-3},
}


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return load_machine(small_ring(tmp_path_factory.mktemp("ring"), cells=9))


@pytest.mark.parametrize("motion", MOTIONS)
def test_error_bars_stay_true(machine, motion):
    errors = Errors(**MOTIONS[motion])
    results = [run(simulated(machine, seed=seed, errors=errors), align) for seed in range(2)]
    assert sum(len(not_ok(result)) for result in results) <= 1
    pulls = np.hstack([wrongness(result)[1] for result in results])
    assert 0.6 < rms(pulls, None) < 1.4
    assert np.abs(pulls).max() < 5


def test_rough_spear3():
    result = run(simulated("spear3", "tracking", seed=11, conditions="rough"), align)
    assert len(not_ok(result)) <= 2
    assert result.beam_time < 260
    assert_accurate(result)


def test_noise_is_told_from_jitter_and_a_wave_is_found(machine):
    errors = Errors(bpm_noise=0.5e-6, jitter=1.5e-6, wave=4e-6, wave_period=37)
    # Longer points would sample the wave too coarsely to tell its period from an alias.
    result = run(simulated(machine, errors=errors), align, iterations=4, averages=4)
    noise = result.fit.sections[0].noise
    assert np.sqrt(noise.white.mean()) == pytest.approx(0.5e-6, rel=0.15)
    assert np.sqrt(noise.jitter.mean()) == pytest.approx(1.6e-6, rel=0.25)
    assert noise.period == pytest.approx(37, rel=0.15)
    assert noise.variances[SOURCES.index(("beam y", "wave"))] > (1e-6) ** 2


def test_fitted_gains_and_rolls_are_the_machines(machine):
    session = simulated(machine, errors=Errors(bpm_roll=0.03, corrector_gain=0.15))
    fit, truth = run(session, align).fit, session.simulation.beam.imperfections
    rolls = fit.value_of("bpm_roll")
    assert np.corrcoef(rolls[1] - rolls[0], truth.bpm_rolls)[0, 1] > 0.9
    gains = fit.value_of("corrector_gain")
    assert np.corrcoef(gains.ravel(), truth.corrector_gains.ravel())[0, 1] > 0.8


@pytest.mark.parametrize("when", [20, 41, 55, 62])
@pytest.mark.parametrize("what", ["reading", "beam"])
def test_a_jump_in_mid_run_gives_no_wrong_number(machine, what, when):
    session = simulated(machine, seed=when)
    simulation, readings = session.simulation, session.simulation.beam.readings
    kicks, jump = np.zeros((2, len(machine.lattice))), np.zeros((2, len(machine.bpms)))
    if what == "reading":
        jump[1, 4] = 60e-6
        simulation.beam.readings = lambda orbit: readings(orbit) + jump * (simulation.time > when)
    else:
        kicks[0, machine.lattice.index["QD6"]] = 3e-6
        simulation._motion = SimpleNamespace(
            orbit=lambda t, optics: optics.orbit(kicks * (t > when))
        )
    result = run(session, align)
    assert set(not_ok(result)) <= {"QF5"}
    difference, pulls = wrongness(result)
    if "QF5" not in not_ok(result):  # a jump amid steering goes unseen, and the offset follows it
        pulls[1, 4] *= 1 - jump[1, 4] * 1e6 / difference[1, 4]
    assert np.abs(pulls).max() < 5


def test_what_limits_the_precision_is_named(machine):
    result = run(simulated(machine, errors=Errors(jitter=30e-6)), align)
    assert result.ok
    assert_accurate(result, within_um=30)
    assert "2 µm was not reached. The largest cause is the beam's jitter" in verdict(result)[-1]


def test_centres_that_move_with_current_are_a_bias_that_the_report_states(machine, tmp_path):
    session = simulated(machine, errors=Errors(centre_motion=10e-6))
    assert rms(wrongness(run(session, align))[0], None) == pytest.approx(10, rel=0.35)
    assert "centre moves with its current" in session.report(out=tmp_path / "out").read_text()


def test_large_ring_is_fitted_in_sections(tmp_path, threads_side_by_side):
    path = small_ring(tmp_path, cells=43)
    result = run(simulated(path, conditions="typical"), align)
    assert len(result.fit.sections) == 2
    assert result.ok
    assert 0.7 < rms(wrongness(result)[1], None) < 1.3
