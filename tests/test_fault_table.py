"""The one test for faults, on the stored readings of one small run with faults put into them."""

from dataclasses import replace

import numpy as np
import pytest
from staged_shifts import RING
from support import log_with, run, simulated

from pbba_bluesky import Errors
from pbba_bluesky.estimation.conclusion import conclude
from pbba_bluesky.estimation.faults.kinds import KINDS
from pbba_bluesky.estimation.faults.section_problem import Problem
from pbba_bluesky.estimation.linearisation import solve
from pbba_bluesky.estimation.noise import stretches
from pbba_bluesky.estimation.parameters import USUAL_MODULATION
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.truth import true_offsets, twin_of

BPM = 4  # the one that the faults are put at


@pytest.fixture(scope="module")
def healthy():
    return run(simulated(RING.machine()), align)


@pytest.fixture(scope="module")
def truth(healthy):
    return true_offsets(twin_of(healthy), healthy)


def with_readings(result, changed):
    """Fit a run again, with `changed(point, readings)` in place of its readings."""
    points = [
        replace(point, orbit=changed(point, point.orbit), samples=changed(point, point.samples))
        for point in result.log.points
    ]
    return conclude(log_with(result.log, points))


def column(conclusion, name):
    return np.array([getattr(row, name) for row in conclusion.rows]).T


def assert_right(conclusion, truth):
    is_ok = column(conclusion, "ok")
    misses = np.abs(column(conclusion, "offset") - truth)[:, is_ok]
    assert (misses < 4 * column(conclusion, "error")[:, is_ok]).all()
    assert (misses < column(conclusion, "bound")[:, is_ok]).all()


def at_the_bpm(plane):
    pattern = np.zeros((2, 12))
    pattern[plane, BPM] = 1
    return pattern


@pytest.mark.parametrize("most_points", [40, 6], ids=["one stretch", "several"])
def test_statistics_are_those_of_each_candidates_own_column(healthy, monkeypatch, most_points):
    monkeypatch.setattr(stretches, "_MOST_POINTS", most_points)
    fit, readings = healthy.fit.sections[0], healthy.fit.readings
    solution, rng = solve(fit, readings), np.random.default_rng(0)
    factor, modes = solution.covariance_factor, fit.noise.modes
    problem = Problem(fit.section, readings, modes, solution.pieces, factor)
    jacobian, residual = map(np.concatenate, zip(*(piece.flat for piece in solution.pieces)))
    kinds = set()
    for candidates in problem.statistics(factor[:3]):
        kinds.add(candidates.kind)
        place = tuple(rng.integers(candidates.gradient.shape).tolist())
        outliers = [candidates.outlier(*place)]
        whole = np.concatenate(
            [
                piece.white(
                    fit.section.by_outliers(
                        outliers, piece.state, readings, modes, piece.by_reading
                    )
                )[:, 0]
                for piece in solution.pieces
            ]
        )
        size, taken_up = np.linalg.norm(whole), whole @ jacobian @ factor
        assert candidates.gradient[place] == pytest.approx(residual @ whole, abs=1e-4 * size)
        weight = size**2 - taken_up @ taken_up
        assert candidates.information[place] == pytest.approx(weight, abs=2e-3 * size**2)
        assert candidates.leverage[place] == pytest.approx(factor[:3] @ taken_up, abs=1e-8 * size)
    assert kinds == {name for name, kind in KINDS.items() if kind.plausible}


def test_a_healthy_run_has_no_fault_and_useful_bounds(healthy, truth):
    assert not healthy.fit.sections[0].found
    assert_right(healthy, truth)
    assert (column(healthy, "bound") < 200e-6).all()
    table = healthy.table()
    assert (table["x_bound_um"] > table["x_err_um"]).all()
    assert table["y_bound_fault"].str.len().min() > 0


def test_model_method_steps_every_group_twice():
    """With one step only, a kick that appears in the last group would pass for an offset."""
    errors = Errors(magnet_shift=30e-6, bpm_offset=30e-6, bpm_noise=0.05e-6)
    result = run(simulated(RING.machine(), errors=errors), align, method="model")
    steps = np.diff([point.modulation for point in result.log.points], axis=0)
    assert (np.count_nonzero(steps, axis=0) >= 2).all()
    assert Cause.TOO_UNCERTAIN not in {row.cause for row in result.rows}


def test_one_pass_through_the_centres_blames_no_magnet():
    session = simulated(RING.machine(), errors=Errors(magnet_shift=0, bpm_offset=0))
    result = run(session, align, iterations=1)
    assert {row.cause for row in result.rows} == {Cause.NOT_CONVERGED}


@pytest.mark.parametrize("size", [0.5e-6, 1e-6, 2e-6, 5e-6])
def test_a_reading_that_follows_a_supply_is_found_or_stays_within_the_bound(healthy, truth, size):
    def changed(point, readings):
        return readings + size * point.modulation[BPM] / USUAL_MODULATION * at_the_bpm(1)

    conclusion = with_readings(healthy, changed)
    assert column(conclusion, "ok").all()
    assert (np.abs(column(conclusion, "offset") - truth) < column(conclusion, "bound")).all()
    if size > 3e-6:
        assert_right(conclusion, truth)


def test_pickup_at_all_bpms_is_fitted_as_one_effect(healthy, truth):
    sizes = np.random.default_rng(0).normal(0, 2e-6, (2, 12))
    conclusion = with_readings(
        healthy, lambda point, readings: readings + sizes * point.modulation / USUAL_MODULATION
    )
    assert "bpm_pickup" in conclusion.fit.sections[0].blocks
    assert conclusion.fit.value_of("bpm_pickup") == pytest.approx(sizes, abs=1.5e-6)
    assert column(conclusion, "ok").all()
    assert_right(conclusion, truth)


@pytest.mark.parametrize("size", [2e-6, 10e-6, 50e-6, 500e-6])
def test_a_bpm_that_jumps_in_a_corrector_step_is_named_or_right_as_it_now_reads(healthy, size):
    points = healthy.log.points
    steps = np.abs(np.diff([point.kicks for point in points], axis=0)).max(axis=(1, 2))
    time, jump = points[steps.argmax() + 1].beam_time, size * at_the_bpm(0)
    conclusion = with_readings(
        healthy, lambda point, readings: readings + jump * (point.beam_time >= time)
    )
    assert {row.cause for row in conclusion.rows} <= {Cause.NONE, Cause.BPM_JUMPED}
    assert np.delete(column(conclusion, "ok"), BPM).all()
    # The offsets hold on an orbit through the centres that are known.
    centred = tuple(np.compress(conclusion.assessment.centred, healthy.design.magnets))
    truth = true_offsets(twin_of(healthy), replace(healthy, centred=centred))
    assert_right(conclusion, truth + jump)


@pytest.mark.parametrize("factor", [0.5, 1.2])
def test_a_scale_that_all_bpms_of_a_plane_share_is_within_the_bound(healthy, truth, factor):
    conclusion = with_readings(healthy, lambda _, readings: readings * [[factor], [1]])
    assert column(conclusion, "ok").all()
    misses, bounds = np.abs(column(conclusion, "offset") - truth), column(conclusion, "bound")
    assert misses[0].max() > 50e-6 and (misses < bounds).all()
    x_fault, y_fault = conclusion.rows[misses[0].argmax()].bound_fault
    assert "all BPMs of a plane" in x_fault and "all BPMs of a plane" not in y_fault


@pytest.mark.parametrize("planes", [[0], [0, 1]])
def test_a_reversed_bpm_is_named_and_aligned(healthy, truth, planes):
    signs = 1 - 2 * at_the_bpm(planes)
    conclusion = with_readings(healthy, lambda _, readings: readings * signs)
    assert (conclusion.fit.log.bpm_signs == signs).all()
    assert column(conclusion, "ok").all()
    assert_right(conclusion, truth * signs)
