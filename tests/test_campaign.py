"""A few shifts of the fault campaign, and proof that its judge sees a broken promise."""

from functools import partial

import pytest
from shifts import shift
from shifts.troubles import Scene

from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.ownership import Ownership
from pbba_bluesky.estimation import assessment
from pbba_bluesky.plans.safety.modulation_limits import ModulationLimits

run_shift = partial(shift.run_shift, later=False)
PLAIN = {"job": "pbba", "shape": "ring", "hardware": "supplies"}


@pytest.mark.parametrize("seed", range(5000, 5008))
def test_drawn_shift_breaks_no_promise(seed):
    assert not (verdict := shift.run_shift(seed)).broken, verdict


@pytest.mark.parametrize("job", shift.LATER_JOBS)
def test_feedback_and_steering_break_no_promise(job):
    assert not (verdict := run_shift(5000, job=job)).broken, verdict


@pytest.mark.parametrize(
    ("seed", "kind", "least_given"),
    [
        (128, "swapped_correctors", 12),
        (456, "swapped_correctors", 10),
        (889, "swapped_quadrupoles", 9),
        (292, "bpm_scales", 0),
        (614, "hidden_bend", 6),
        (297, "readback_frozen", 11),
        (724, "network_errors", 16),
        (328, "swapped_bpms", 0),
        (387, "swapped_quadrupoles", 10),
        (593, "writes_get_lost", 8),
        (939, "operator_trims_magnet", 14),
        (308, "all_bpms_frozen", 0),
        (808, "swapped_quadrupoles", 5),
        (809, "shunt_sticks_on", 9),
        (342, "bpm_jumps", 9),
        (779, "unpowered", 4),
        (710, "fast_orbit_feedback", 0),
        (904, "gain", 14),
    ],
)
def test_hard_shift_breaks_no_promise_and_goes_on(seed, kind, least_given):
    verdict = run_shift(seed)
    assert kind in verdict.kinds
    assert not verdict.broken, verdict
    assert verdict.given >= least_given
    assert seed != 128 or "K_8 (x) has another corrector's supply" in verdict.said


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (316, "swapped_correctors"),
        (785, "bpm_jumps"),
        (829, "snapshot_is_loaded"),
        (844, "bpm_scales"),
    ],
)
def test_shift_near_a_limit_breaks_no_promise(seed, kind):
    verdict = run_shift(seed)
    assert kind in verdict.kinds
    assert not verdict.broken, verdict


@pytest.mark.parametrize("seed", [2010, 2022, 2029, 2132])
def test_supplies_swapped_within_a_group_give_no_wrong_value_under_feedback(seed):
    verdict = shift.run_shift(seed, ["swapped_quadrupoles"], job="feedback")
    assert not verdict.broken, verdict


def test_run_whose_bpms_all_fail_after_some_passes_can_be_analysed():
    verdict = run_shift(106)
    assert "bpm_scales" in verdict.kinds
    assert (verdict.broken, verdict.given) == ({}, 0)


@pytest.mark.parametrize("seed", range(3))
def test_writes_that_get_lost_together_keep_the_tunes(seed, monkeypatch):
    monkeypatch.setattr(Scene, "size", lambda self, least, most: most)
    verdict = run_shift(seed, ["writes_get_lost"], **PLAIN)
    assert (verdict.broken, verdict.given) == ({}, verdict.wanted)


def test_swapped_correctors_do_not_creep_up_to_the_orbit_limit():
    verdict = run_shift(2013, ["swapped_correctors"])
    assert not verdict.broken
    assert verdict.most["orbit"] < 0.97


def test_steps_stay_small_where_a_dead_corrector_has_put_the_orbit_near_its_limit():
    verdict = run_shift(779)
    assert 0.85 < verdict.most["orbit"] < 0.97


def test_shift_replays_exactly():
    first, second = (run_shift(3, ["writes_get_lost", "injections"], **PLAIN) for _ in range(2))
    assert first == second
    assert first.given == first.wanted


def test_steering_through_strong_sextupoles_keeps_the_tunes_and_the_magnets():
    verdict = run_shift(1, [], **PLAIN | {"shape": "multi-bend ring"})
    assert not verdict.broken
    assert verdict.given == verdict.wanted


def test_magnets_take_turns_where_a_limit_keeps_the_beam_from_all_centres():
    verdict = run_shift(663)
    assert (verdict.kinds, verdict.broken, verdict.given) == ((), {}, verdict.wanted)


def test_launch_jitter_does_not_cost_a_line_its_first_bpm():
    verdict = run_shift(547)
    assert (verdict.shape, verdict.broken, verdict.given) == ("line", {}, verdict.wanted)


def test_shunt_that_sticks_on_keeps_the_tunes():
    assert not run_shift(2, ["shunt_sticks_on"], **PLAIN | {"hardware": "shunts"}).broken


def test_judge_sees_a_limit_passed(monkeypatch):
    monkeypatch.setattr(ModulationLimits, "trusted", 1.0)
    assert (
        "no limit is passed" in run_shift(1, ["trim_scale"], **PLAIN | {"hardware": "trims"}).broken
    )


def test_judge_sees_a_setting_overwritten(monkeypatch):
    monkeypatch.setattr(Ownership, "is_theirs", property(lambda self: self.theirs < -1e9))
    assert (
        "nobody's setting is overwritten" in run_shift(1, ["dump_and_switch_off"], **PLAIN).broken
    )


def test_judge_sees_a_wrong_value(monkeypatch):
    right = assessment.as_read
    monkeypatch.setattr(assessment, "as_read", lambda *a: (right(*a)[0] + 20e-6, right(*a)[1]))
    assert "no wrong value is ok" in run_shift(1, [], **PLAIN).broken


def test_judge_sees_a_machine_left_moved(monkeypatch):
    monkeypatch.setattr(Gate, "restore", lambda *_: {})
    assert "nothing is left moved in silence" in run_shift(1, [], **PLAIN).broken


def test_no_value_is_ok_under_feedback_if_one_planes_bpms_read_twice_too_much():
    verdict = run_shift(8, ["bpm_scales"], job="feedback")
    assert not verdict.broken, verdict
    assert verdict.given == 0
