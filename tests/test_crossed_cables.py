"""Two correctors with each other's supply must not take the orbit past its limit."""

from staged_shifts import Fodo, kept_shift, swapped


def test_swap_that_the_first_step_takes_for_two_wrong_gains():
    ring = Fodo("multi-bend ring", 7, (1.2613, -1.3705), (3.4294, -6.5789), ramp_steps=4)
    trouble = swapped("K_7 vcorrector", "K_1 hcorrector")
    verdict = kept_shift(ring, "few correctors", trouble, conditions="typical", seed=92984)
    assert verdict.most["orbit"] < 0.9
    assert verdict.lost == 0


def test_swap_into_a_plane_whose_tune_is_near_an_integer():
    ring = Fodo("ring", 6, (1.5166, -1.2861), (2.711, -4.8489), is_sparse=True, hardware="trims")
    trouble = swapped("K_5 hcorrector", "K_5 vcorrector")
    verdict = kept_shift(ring.having(reads_tunes=True), "pbba", trouble, seed=93069, iterations=2)
    assert verdict.most["orbit"] < 0.9


def test_swap_of_two_correctors_that_the_first_steps_move_alike():
    ring = Fodo("ring", 8, (1.1887, -1.3964), (1.6231, -3.3776), orbit_read_s=0.25)
    trouble = swapped("K_12 vcorrector", "K_5 hcorrector")
    verdict = kept_shift(ring, "harmonic", trouble, conditions="rough", seed=93200, iterations=2)
    assert verdict.most["orbit"] < 0.9
