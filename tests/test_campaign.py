"""Hard shifts under the fault campaign's judge."""

import re

import pytest
from shifts import shift
from staged_shifts import (
    LINE,
    MULTI_BEND,
    RING,
    SPARSE_RING,
    Fodo,
    all_supplies_set,
    bpm_jump,
    failing_reads,
    frozen,
    ground_loop,
    hidden_bend,
    kept_shift,
    lost_writes,
    misplaced_bpms,
    no_readbacks,
    operator_trim,
    readback_offset,
    shunt_sticks_on,
    simulated_fault,
    swapped,
    swapped_bpms,
    undeclared_feedback,
    wrong_scale,
)

from pbba_bluesky import Fault


@pytest.mark.parametrize("seed", range(5000, 5003))
def test_drawn_machine_and_troubles_break_no_promise(seed):
    """The shortest job tries the draw itself. benchmarks/campaign.py draws the jobs too."""
    assert not (verdict := shift.run_shift(seed, job="model")).broken, verdict


@pytest.mark.parametrize("job", shift.LATER_JOBS)
def test_feedback_and_steering_break_no_promise(job):
    assert not (verdict := shift.run_shift(5000, later=False, job=job)).broken, verdict


def test_drawn_shift_replays_exactly():
    fixed = {"job": "pbba", "shape": "ring", "hardware": "supplies"}
    kinds = ["writes_get_lost", "injections"]
    first, second = (shift.run_shift(3, kinds, later=False, **fixed) for _ in range(2))
    assert first == second
    assert not first.broken, first


def test_neighbouring_correctors_with_swapped_supplies_are_named():
    ring = Fodo("ring", 7, k1=(1.226, -1.391), k2=(1.73, -3.59), orbit_read_s=0.25)
    verdict = kept_shift(ring, "harmonic", swapped("K_8 hcorrector", "K_9 hcorrector"), seed=128)
    assert "K_8 (x) has another corrector's supply" in verdict.said
    assert verdict.lost <= 2


def test_correctors_swapped_between_the_planes_are_left_out():
    trouble = swapped("K_14 hcorrector", "K_8 vcorrector")
    verdict = kept_shift(MULTI_BEND.having(hardware="shunts"), "pbba", trouble)
    assert "K_14 (x)" in verdict.said and "K_8 (y)" in verdict.said
    assert verdict.lost <= 4


def test_swapped_correctors_under_reversed_bpms_keep_the_orbit_limit():
    troubles = wrong_scale("bpm_x", -1), swapped("K_11 hcorrector", "K_3 vcorrector")
    verdict = kept_shift(RING.having(hardware="trims", ramp_steps=4), "harmonic", *troubles)
    assert "Most correctors in x miss the model" in verdict.said


@pytest.mark.parametrize(
    ("fodo", "job", "first", "second", "most_lost"),
    [
        (RING, "pbba", "QF_2", "QF_6", 7),
        (SPARSE_RING, "harmonic", "QF_3", "QD_5", 4),
        (SPARSE_RING.having(reads_tunes=True), "model", "QF_5", "QF_4", 9),
    ],
)
def test_swapped_quadrupoles_give_no_wrong_value(fodo, job, first, second, most_lost):
    verdict = kept_shift(fodo, job, swapped(f"{first} quadrupole", f"{second} quadrupole"))
    assert 2 <= verdict.lost <= most_lost


def test_swapped_bpms_give_no_wrong_value_without_steering():
    beam_loss = simulated_fault(Fault("low_current", "", 1, 101))
    assert kept_shift(MULTI_BEND, "model", swapped_bpms("BPM_5", "BPM_13"), beam_loss).lost >= 2


def test_both_of_two_swapped_bpms_are_left_out_before_the_steering_grows():
    ring = Fodo("multi-bend ring", 6, (1.373, -1.1703), (4.3594, -6.8209), hardware="trims")
    ring, trouble = ring.having(orbit_read_s=0.25), swapped_bpms("BPM_4", "BPM_9")
    assert kept_shift(ring, "pbba", trouble, conditions="typical", seed=80013).lost <= 3


def test_shunts_with_each_others_cables_keep_the_tunes():
    ring = Fodo("ring", 6, (1.4578, -1.1786), (2.565, -4.2114), hardware="shunts")
    assert 0.5 < kept_shift(ring, "model", swapped("QF_4 shunt", "QD_4 shunt")).most["tune"] < 1


def test_swapped_trims_of_one_group_give_no_wrong_value():
    ring = Fodo("multi-bend ring", 8, (1.4407, -1.0526), (6.7974, -9.3472), hardware="trims")
    trouble = swapped("QD_2 trim", "QD_3 trim")
    assert kept_shift(ring, "harmonic", trouble, seed=80207).lost <= 2


def test_swapped_correctors_leave_their_starting_kicks_in_doubt():
    ring = Fodo("multi-bend ring", 8, (1.3394, -1.0744), (5.4313, -7.837), is_sparse=True)
    trouble = swapped("K_1 vcorrector", "K_7 vcorrector")
    assert kept_shift(ring, "pbba", trouble, seed=80115).lost <= 2


def test_last_magnet_of_a_line_is_refused_if_a_pickup_could_pass_for_its_offset():
    verdict = kept_shift(LINE, "pbba", ground_loop("BPM_8", "QD_4", 5e-6), iterations=3)
    assert verdict.refusals == ("too uncertain",)


def test_pickup_that_looks_like_kicks_in_three_magnets_gives_no_wrong_value():
    ring = Fodo("multi-bend ring", 6, (1.3326, -1.1313), (4.0559, -6.1985), orbit_read_s=0.25)
    trouble = ground_loop("BPM_8", "QF_4", [0.36e-6, -4.04e-6])
    verdict = kept_shift(ring.having(ramp_steps=4), "pbba", trouble, conditions="rough", seed=85504)
    assert verdict.lost <= 4


def test_hidden_bend_under_feedback_does_not_pass_for_an_offset_of_millimetres():
    verdict = kept_shift(RING, "feedback", hidden_bend("QD_4", 0.003), iterations=2)
    assert "BPM_8" not in verdict.said and verdict.given >= 5


def test_bpms_that_are_all_misplaced_are_fitted_as_one_effect():
    verdict = kept_shift(RING, "pbba", misplaced_bpms(0.05))
    assert "a BPM that is not where the lattice has it" in verdict.said
    assert verdict.lost == 0


def test_hidden_bend_keeps_the_orbit_limit():
    assert kept_shift(LINE, "harmonic", hidden_bend("QF_3", 0.0175)).lost <= 2


def test_hidden_bend_keeps_the_orbit_limit_though_the_bpms_read_half():
    line = Fodo("line", 5, k1=(1.578, -1.283), orbit_read_s=0.25, ramp_steps=4)
    verdict = kept_shift(line, "pbba", wrong_scale("bpm_x", 0.5), hidden_bend("QF_3", -0.0115))
    assert "Most correctors in x miss the model" in verdict.said


def test_correctors_that_all_kick_eight_times_too_much_keep_the_energy_and_the_bpms():
    verdict = kept_shift(MULTI_BEND, "pbba", wrong_scale("hcorrector", 0.125), seed=6)
    assert "Most correctors in x miss the model" in verdict.said
    assert verdict.most["energy"] < 0.9 and verdict.lost <= 1


def test_sextupoles_keep_the_orbit_limit_though_the_bpms_read_half():
    verdict = kept_shift(RING, "sextupoles", wrong_scale("bpm_y", 0.5))
    assert "Most correctors in y miss the model" in verdict.said


def test_frozen_readback_costs_only_its_own_magnet():
    ring = SPARSE_RING.having(ramp_steps=4, reads_tunes=True)
    verdict = kept_shift(ring, "pbba", frozen("QD_4 quadrupole", start=5))
    assert "QD_4 is at 80" in verdict.said
    assert verdict.lost <= 1


def test_failing_reads_cost_no_value():
    verdict = kept_shift(RING.having(hardware="trims"), "ac", failing_reads(0.2, start=60, end=80))
    assert "is disconnected or invalid" in verdict.said
    assert verdict.lost == 0


def test_frozen_bpm_is_found_while_writes_get_lost():
    freezing = simulated_fault(Fault("frozen", "BPM_11", 26, 46))
    verdict = kept_shift(RING, "pbba", lost_writes(0.29, start=23), freezing)
    assert "BPM_11 is frozen" in verdict.said
    assert verdict.lost <= 8


def test_magnet_that_is_trimmed_after_anothers_readback_has_shifted_is_left_alone():
    offset = readback_offset("QD_1 quadrupole", tolerances=-23, start=14)
    verdict = kept_shift(RING, "pbba", offset, operator_trim("QD_3 quadrupole", -0.24, time=40))
    assert "QD_1 has left its setpoint" in verdict.said and "by someone else" in verdict.said
    assert verdict.lost <= 2


def test_shunt_without_a_readback_that_sticks_on_gives_no_wrong_value():
    ring = SPARSE_RING.having(k1=(1.464, -1.186), k2=(2.58, -4.26), hardware="shunts", ramp_steps=4)
    troubles = no_readbacks(), shunt_sticks_on("QF_6")
    verdict = kept_shift(ring, "pbba", *troubles, conditions="typical", seed=809)
    assert verdict.lost <= 3


@pytest.mark.parametrize(("job", "metres"), [("pbba", 210e-6), ("harmonic", -2.93e-3)])
def test_bpm_that_jumps_is_left_out(job, metres):
    verdict = kept_shift(RING, job, bpm_jump("BPM_10 bpm_y", metres, start=28))
    assert re.search("BPM_10 .* is left out", verdict.said)
    assert verdict.lost <= 5


def test_corrector_whose_gain_triples_in_mid_run_costs_no_value():
    tripling = simulated_fault(Fault("gain", "K_12", 30, 130, 3))
    verdict = kept_shift(RING.having(reads_tunes=True), "harmonic", tripling)
    assert "K_12 has a gain far from 1" in verdict.said
    assert verdict.lost == 0


def test_bpms_that_are_all_frozen_at_first_give_no_wrong_value():
    beam_loss = simulated_fault(Fault("low_current", "", 89, 149))
    trim = operator_trim("QD_5 quadrupole", 0.074, time=119)
    kept_shift(RING, "harmonic", frozen("bpms", start=0, end=20), beam_loss, trim)


def test_undeclared_feedback_that_starts_in_mid_run_ends_the_run_and_its_values():
    feedback = undeclared_feedback(gain=0.34, cutoff=0.2, start=40)
    verdict = kept_shift(SPARSE_RING.having(hardware="shunts"), "pbba", feedback)
    assert "an orbit feedback is on" in verdict.said
    assert set(verdict.refusals) - {"not measured"} == {"the model does not explain the readings"}


def test_snapshot_that_is_loaded_in_mid_sweep_ends_the_run():
    ring = SPARSE_RING.having(hardware="trims", ramp_steps=4)
    verdict = kept_shift(ring, "harmonic", all_supplies_set(time=40, part_of_start=1))
    assert "changed in mid-run" in verdict.said


@pytest.mark.parametrize(
    ("fodo", "first", "second", "misalignment"),
    [
        (RING, "QD_2", "QF_2", 77e-6),
        (SPARSE_RING.having(has_rf=True, ramp_steps=4), "QD_5", "QF_2", 24e-6),
        (MULTI_BEND, "QD_3", "QD_6", 30e-6),
    ],
)
def test_supplies_swapped_within_a_group_give_no_wrong_value_under_feedback(
    fodo, first, second, misalignment
):
    trouble = swapped(f"{first} quadrupole", f"{second} quadrupole")
    kept_shift(fodo, "feedback", trouble, misalignment=misalignment)


def test_no_value_is_ok_under_feedback_if_one_planes_bpms_read_twice_too_much():
    verdict = kept_shift(
        RING,
        "feedback",
        wrong_scale("bpm_x", 2),
        conditions="typical",
        misalignment=38e-6,
        iterations=2,
    )
    assert verdict.given == 0


@pytest.mark.parametrize("seed", range(3))
def test_writes_that_get_lost_together_keep_the_tunes(seed):
    verdict = kept_shift(RING, "pbba", lost_writes(0.3, start=10 * seed), seed=seed)
    assert verdict.lost == 0


def test_lost_writes_between_injections_cost_no_value():
    injections = [simulated_fault(Fault("interlock", "", t, t + 2)) for t in range(20, 400, 45)]
    verdict = kept_shift(RING, "pbba", lost_writes(0.1, start=0), *injections)
    assert verdict.lost == 0


def test_swapped_correctors_do_not_creep_up_to_the_orbit_limit():
    line = Fodo("line", 4, k1=(1.374, -1.382), is_sparse=True, hardware="trims")
    verdict = kept_shift(line, "pbba", swapped("K_5 hcorrector", "K_2 hcorrector"), seed=2013)
    assert verdict.most["orbit"] < 0.97


def test_steps_stay_small_where_a_dead_corrector_has_put_the_orbit_near_its_limit():
    line = Fodo("line", 4, k1=(1.583, -1.187), hardware="trims")
    dead = simulated_fault(Fault("unpowered", "K_5", start=76))
    verdict = kept_shift(line, "harmonic", dead, conditions="typical", seed=790)
    assert 0.85 < verdict.most["orbit"] < 0.97
    assert verdict.given >= 4


def test_restore_makes_up_for_a_corrector_whose_field_stopped_in_mid_run():
    line = Fodo("line", 4, k1=(1.583, -1.187), hardware="trims")
    dead = simulated_fault(Fault("unpowered", "K_5", start=76))
    verdict = kept_shift(line, "harmonic", dead, conditions="typical", seed=780)
    assert "NOT RESTORED" in verdict.said and "to keep the orbit within its limit" in verdict.said


def test_restore_tries_again_once_a_blamed_corrector_kicks_as_it_is_set():
    ring = Fodo("multi-bend ring", 7, (1.2011, -1.0171), (3.5698, -5.1128), orbit_read_s=0.25)
    faults = [Fault("interlock", "", time, time + 2) for time in (1, 61)]
    troubles = map(simulated_fault, [*faults, Fault("gain", "K_14", 100, 103, 0.3)])
    verdict = kept_shift(ring.having(ramp_steps=4), "ac", *troubles, conditions="rough", seed=92545)
    assert "The orbit has moved by" in verdict.said and "NOT RESTORED" not in verdict.said


def test_energy_of_an_earlier_round_is_not_set_again_once_the_trajectory_has_got_worse():
    verdict = shift.run_shift(92468, ["wrong_carries"], job="energy", hardware="movers")
    assert not verdict.broken, verdict
    assert "might pass" in verdict.said


def test_steering_through_strong_sextupoles_keeps_the_tunes_and_the_magnets():
    ring = Fodo("multi-bend ring", 8, (1.375, -1.011), (6.04, -8.11), is_sparse=True, ramp_steps=4)
    verdict = kept_shift(ring, "pbba", conditions="typical", seed=1)
    assert verdict.lost == 0


def test_magnets_take_turns_where_a_limit_keeps_the_beam_from_all_centres():
    ring = Fodo("multi-bend ring", 8, (1.191, -1.148), (3.59, -5.85), ramp_steps=4)
    verdict = kept_shift(ring, "pbba", seed=663)
    assert verdict.lost == 0


def test_launch_jitter_does_not_cost_a_line_its_first_bpm():
    line = Fodo("line", 5, k1=(1.176, -1.261), is_sparse=True)
    verdict = kept_shift(line, "ac", conditions="typical", seed=547)
    assert "is left out" not in verdict.said
    assert set(verdict.refusals) <= {"too uncertain"} and verdict.lost <= 2  # those at its ends


def test_shunt_that_sticks_on_keeps_the_tunes():
    ring = SPARSE_RING.having(hardware="shunts", ramp_steps=4, reads_tunes=True)
    assert "QD_1" in kept_shift(ring, "pbba", shunt_sticks_on("QD_1")).said
