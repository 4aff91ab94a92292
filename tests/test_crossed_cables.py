"""Two correctors with each other's supply must not take the orbit past its limit."""

import numpy as np
from staged_shifts import RING, Fodo, kept_shift, swapped
from support import run, simulated

from pbba_bluesky.plans import align
from pbba_bluesky.plans.safety.corrector_limits import CorrectorLimits
from pbba_bluesky.plans.safety.orbit import corrector_gains
from pbba_bluesky.plans.safety.tunes import TuneModel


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


def test_after_a_doubt_a_step_vouches_only_for_its_own_multiples():
    """Two swapped correctors hide in a step that moves them alike, and show in any other."""
    fit = run(simulated(RING.machine()), align).fit
    kicks, gains = fit.log.baseline.kicks, corrector_gains(fit)
    tunes = TuneModel(fit, gains, np.zeros(len(fit.machine.lattice)), 0 * kicks, np.full(2, np.nan))
    limits = CorrectorLimits(lambda: fit, np.array([-5e-3, 5e-3])[:, None, None] + 0 * kicks, 0.5)
    back, back_in_x = -kicks, -kicks * [[1], [0]]
    assert limits.cut(back_in_x, tunes)[1]

    limits.note_surprise()
    assert not limits.cut(back, tunes)[1]

    limits.note_step(*[point for point in fit.log.points if not point.label.side][1:3])
    assert limits.cut(back, tunes)[1]
    assert not limits.cut(back_in_x, tunes)[1]
