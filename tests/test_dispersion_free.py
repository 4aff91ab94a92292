"""Dispersion-free steering of a line."""

import json

import numpy as np
import pandas
import pytest
from support import run, simulated, small_ring

from pbba_bluesky import InputError, MachineError
from pbba_bluesky.arrays import rms
from pbba_bluesky.plans import steer_dispersion_free
from pbba_bluesky.simulation.truth import true_shift


@pytest.fixture
def line(tmp_path):
    return small_ring(tmp_path, geometry="line")


def test_kept_trajectory_moves_a_tenth_as_much():
    session = simulated("lcls2-ltus")
    simulation, before = session.simulation, session.simulation.state()
    session.RE(steer_dispersion_free(session.rig, keep_orbit=True))
    after, design = simulation.state(), session.result().design
    shifts = [rms(true_shift(simulation, design, *state)) for state in (before, after)]
    assert (shifts[1] < shifts[0] / 10).all()
    assert np.array_equal(after[0], before[0])


def test_machine_is_restored_unless_told_otherwise(line):
    result = run(simulated(line, seed=2), steer_dispersion_free)
    assert result.ok
    assert np.abs(result.trajectory.kicks).max() > 1e-6


def test_first_step_that_gain_errors_spoil_is_mended_by_the_second(line):
    first, second, *_, last = run(simulated(line), steer_dispersion_free).trajectory.rms_shifts
    assert second[0] > 2 * first[0]
    assert (last < first / 3).all()
    with pytest.raises(MachineError, match="shift grows"):
        run(simulated(line), steer_dispersion_free, iterations=1)


def test_written_changes_give_the_trajectory_found(line, pbba, tmp_path):
    assert pbba("steer", line, "--model", "linear", "--seed", 2, "--out", "out")[0] == 0
    changes, found = (
        pandas.read_csv(tmp_path / "out" / f"{name}.csv")
        for name in ("corrector_changes", "trajectory")
    )
    simulation = simulated(line, seed=2).simulation
    simulation.write(list(changes.setpoint_pv), list(changes.new))
    readings = simulation.readings(simulation.orbit()) * 1e6
    assert readings == pytest.approx(found[["x_um", "y_um"]].to_numpy().T, abs=2)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert max(summary["shift_um"]) < min(summary["shift_before_um"]) / 3
    assert "Dispersion-free steering" in (tmp_path / "out" / "report.html").read_text()


def test_ring_is_refused(ring):
    session = simulated(ring)
    with pytest.raises(InputError, match="is a ring"):
        session.RE(steer_dispersion_free(session.rig))
