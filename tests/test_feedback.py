"""Alignment in user operation, with the orbit feedback on."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import assert_accurate, run, simulated, with_rows, wrongness

from pbba_bluesky import (
    Errors,
    Fault,
    InputError,
    MachineError,
    analyse,
    load_machine,
    open_session,
)
from pbba_bluesky.estimation import feedback_gains
from pbba_bluesky.plans import align
from pbba_bluesky.plans.methods.feedback import _has_stalled
from pbba_bluesky.plans.methods.registry import method_named

ALIGNED = Errors(bpm_offset=15e-6, magnet_shift=15e-6)


def in_operation(path, **options):
    return simulated(path, errors=options.pop("errors", ALIGNED), **options)


def written_by(session):
    """All that the run writes from now on, as the PVs and the state after each write."""
    control, writes = session.rig.control, []
    write = control.write

    def spy(pvs, values, *more):
        outcome = write(pvs, values, *more)
        writes.append((list(pvs), session.simulation.state()[0]))
        return outcome

    control.write = spy
    return writes


def test_offsets_come_from_the_feedbacks_kicks_within_its_limits(ring):
    session = in_operation(ring, seed=1)
    machine, writes = session.machine, written_by(session)
    result = run(session, align, method="feedback")
    assert sum(row.ok for row in result.rows) >= 9
    assert_accurate(result, 6)
    assert {pv for pvs, _ in writes[:-1] for pv in pvs} == {  # the last ends the dry run's feedback
        channel.setpoint_pv for channel in machine.with_role("quadrupole")
    }
    changes = np.array([strengths for _, strengths in writes]) / machine.strengths - 1
    assert 0.001 < np.abs(changes).max() <= machine.feedback.max_modulation + 1e-12
    assert any("off their zero" in message for message in result.messages)
    refitted = analyse(session.recorder.runs[result.uid], refit=True)
    assert refitted.table().equals(result.table())


def test_readings_of_an_injection_are_dropped(ring):
    errors = replace(ALIGNED, top_up_period=13, top_up_orbit=1e-3)
    result = run(in_operation(ring, errors=errors), align, method="feedback", iterations=2)
    orbits = np.vstack([point.samples for point in result.log.points])
    assert np.ptp(orbits, axis=0).max() < 20e-6
    assert np.nanmax(np.abs(wrongness(result)[1])) < 5


def stopped(session, reason):
    quadrupoles = [channel.setpoint_pv for channel in session.machine.with_role("quadrupole")]
    before = [session.simulation.settings[pv] for pv in quadrupoles]
    with pytest.raises(MachineError, match=reason):
        session.RE(align(session.rig, method="feedback"))
    assert [session.simulation.settings[pv] for pv in quadrupoles] == before
    assert session.result().restored


def test_run_stops_when_the_feedback_goes_off(ring):
    stopped(in_operation(ring, faults=[Fault("feedback_off", start=70)]), "feedback is off")


def test_run_stops_when_the_feedback_saturates(ring):
    def narrow(rows):
        row = next(row for row in rows if row["element"] == "VC3")
        row.update(low=start - 0.2, high=start + 0.2, tolerance=0.001)

    errors = replace(ALIGNED, drift=0.5e-6, feedback_gain=0.5)
    session = in_operation(ring, errors=errors)
    (channel,) = (c for c in session.machine.with_role("vcorrector") if c.element == "VC3")
    start = session.simulation.settings[channel.setpoint_pv]
    stopped(in_operation(with_rows(ring, narrow), errors=errors), "saturated: VC3")


def test_run_stops_when_the_orbit_moves_too_far(ring):
    ring.write_text(ring.read_text() + "[feedback]\nmax_orbit_change_um = 5\n")
    errors = replace(ALIGNED, feedback_gain=0.01, drift=1e-6)
    stopped(in_operation(ring, errors=errors), "max_orbit_change_um")


def test_resumed_run_adds_to_the_first(ring):
    """The part of the error that grows with the distance is the same in both, and must stay."""
    errors = Errors(bpm_offset=40e-6, magnet_shift=40e-6)
    session = in_operation(ring, errors=errors, seed=1, catalog="catalog")
    first = run(session, align, method="feedback", iterations=2)
    second = run(session, align, method="feedback", iterations=2, resume=first.uid)
    both = [(a.error, b.error) for a, b in zip(first.rows, second.rows) if a.ok and b.ok]
    assert len(both) >= 10
    before, after = np.transpose(both, (1, 0, 2))
    assert after.min() < 0.85 * before.min()
    assert after.max() > 0.85 * before.max()


def test_no_value_is_ok_if_the_correctors_scale_is_wrong(ring):
    errors = Errors(bpm_offset=60e-6, corrector_gains={"VC*": 3.0}, feedback_gain=0.1)
    session = in_operation(ring, errors=errors)
    result = run(session, align, method="feedback", iterations=2)
    assert not any(row.ok for row in result.rows)


def with_wrong_table(ring, factors):
    """The feedback has the right response, but the table's scales are too small by `factors`."""
    real = load_machine(with_rows(ring, lambda rows: rows))
    channels = [replace(c, scale=c.scale / factors.get(c.element, 1)) for c in real.channels]
    simulation = in_operation(real, seed=1, errors=replace(ALIGNED, top_up_period=0)).simulation
    simulation.select_user_operation(True)
    told = replace(real, channels=tuple(channels))
    return open_session(told, live=True, control=simulation, yes=True, catalog="catalog")


def test_one_corrector_with_a_wrong_scale_is_named_and_costs_only_its_neighbours(ring):
    session = with_wrong_table(ring, {"VC5": 2})
    session.RE(align(session.rig, method="feedback", iterations=2))
    result = session.result()
    (message,) = (text for text in result.messages if "as if its gain" in text)
    assert "VC5 as if its gain were about +2.0 in y" in message
    disagree = {row.bpm for row in result.rows if "kicks disagree" in row.cause}
    good, neighbours = {row.bpm for row in result.rows if row.ok}, {"BPM3", "BPM4", "BPM5", "BPM6"}
    assert "BPM5" in disagree and disagree <= neighbours
    assert good and not good & neighbours


def test_no_value_is_ok_if_one_plane_kicks_twice_as_much_as_the_table_says(ring):
    session = with_wrong_table(ring, {f"VC{number}": 2 for number in range(1, 13)})
    session.RE(align(session.rig, method="feedback", iterations=2, averages=100))
    assert not any(row.ok for row in session.result().rows)
    assert any("much larger in one plane" in text for text in session.result().messages)


def test_no_value_is_ok_if_both_planes_kicks_are_read_far_too_large(ring):
    names = (f"{kind}{number}" for kind in ("HC", "VC") for number in range(1, 13))
    session = with_wrong_table(ring, dict.fromkeys(names, 0.1))
    session.RE(align(session.rig, method="feedback", iterations=2))
    rows = session.result().rows
    assert not any(row.ok for row in rows)
    assert any("too uncertain" in row.status for row in rows)


def test_plan_says_what_users_would_see(ring, pbba):
    status, text = pbba("plan", ring, "--method", "feedback", "--json")
    figures = json.loads(text[text.index("{") : text.rindex("}") + 1])
    assert status == 0
    assert 0 < figures["largest_tune_shift"] <= load_machine(ring).feedback.max_tune_shift
    assert 0 < figures["largest_orbit_change_um"] < 100
    assert "sers would see" in pbba("plan", ring, "--method", "feedback")[1]


def test_forecast_allows_for_the_smaller_steps_without_measured_tunes():
    method, blind = method_named("feedback"), load_machine("spear3")
    with_tunes = replace(blind, beam=replace(blind.beam, tune_pvs=("TUNE:X", "TUNE:Y")))
    slow, quick = (method.design_for(method.as_seen(m)).beam_time for m in (blind, with_tunes))
    assert slow > 2 * quick


def test_every_second_pass_parts_the_magnets_that_a_group_moves_in_opposite_ways():
    method = method_named("feedback")
    design = method.design_for(method.as_seen(load_machine("spear3")))
    first, second = (design.shares_by_group[design.groups_in(number)] for number in (1, 2))
    assert ((second != 0).sum(axis=0) == 1).all()
    assert (np.abs(second).sum(axis=0) <= np.abs(first).sum(axis=0)).all()
    is_opposite, stay_together = first.T @ first < 0, second.T @ second != 0
    assert is_opposite.any() and not (is_opposite & stay_together).any()


@pytest.mark.parametrize("key", ["max_modulation", "max_tune_shift", "max_orbit_change_um"])
def test_limits_must_be_positive(ring, key):
    ring.write_text(ring.read_text() + f"[feedback]\n{key} = -1\n")
    with pytest.raises(InputError, match=key):
        load_machine(ring)


def test_jitter_in_the_shape_of_the_shift_is_not_taken_for_a_wrong_scale():
    errors = Errors.only(bpm_offset=15e-6, bpm_noise=0.2e-6, jitter=1.5e-6)
    session = simulated("spear3", errors=errors, seed=2)
    result = run(session, align, "QF_0[2-3]_2", method="feedback", iterations=4)
    assert not any("disagree" in row.cause for row in result.rows)


def test_spikes_do_not_change_the_scale_that_the_feedback_shows():
    """The readings show 0.9 of the kicks, and the feedback answers all that they show."""
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 1e-6, (6, 60, 9))
    noise[2, 20, 4] = noise[4, 31, 7] = 50e-6
    readings, kicks = np.zeros((2, *noise.shape))
    for time in range(59):
        readings[:, time] = noise[:, time] + 0.9 * kicks[:, time]
        kicks[:, time + 1] = kicks[:, time] - 0.4 * readings[:, time]
    stretches = feedback_gains._between_spikes(list(readings[:, :-1]))
    assert [point for point, _ in stretches] == [0, 1, 2, 2, 3, 4, 4, 5]
    kept = ([values[point, times] for point, times in stretches] for values in (readings, kicks))
    scale, error = feedback_gains._scale(feedback_gains._Plane(None, None, np.eye(9), *kept))
    assert abs(scale - 0.9) < 3 * error < 0.5


@pytest.mark.parametrize(
    ("errors", "has_stalled"),
    [([10, 14], False), ([10, 14, 12, 11, 11.2], False), ([10, 9, 8.8, 8.7], True)],
)
def test_run_goes_on_while_its_error_falls_over_several_passes(errors, has_stalled):
    assert _has_stalled(errors) == has_stalled
