"""The fit's model of the readings, against pyAT's tracking at drawn settings."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run, simulated, small_ring

from pbba_bluesky import Errors
from pbba_bluesky.arrays import rms
from pbba_bluesky.estimation.model.readings import Readings
from pbba_bluesky.plans import align

# On a beam through every centre, the true values of all parameters but the gains are their priors.
IN_LINE = Errors(magnet_shift=0, magnet_roll=0, gradient=0, bpm_offset=0)
CASES = {
    "ring": ("ring", {}),
    "line": ("line", {}),
    "sextupoles": ("ring", {"magnets": "S[15]"}),
}


@pytest.fixture(scope="module", params=CASES)
def measured(request, tmp_path_factory):
    geometry, options = CASES[request.param]
    path = small_ring(tmp_path_factory.mktemp("machine"), geometry=geometry, multipoles=True)
    session = simulated(path, "tracking", errors=IN_LINE)
    return session.simulation, run(session, align, iterations=1, averages=1, **options).fit


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_the_model_explains_what_tracking_reads(measured, seed):
    (simulation, fit), rng = measured, np.random.default_rng(seed)
    machine, design, model = fit.machine, fit.design, fit.model
    first, section = fit.log.points[0], fit.sections[0].section
    members = [list(machine.magnets).index(name) for name in design.magnets]

    def tracked(modulation, kicks):
        strengths = machine.strengths.copy()
        strengths[members] *= 1 + modulation
        orbit = simulation.readings(simulation.beam.orbit(strengths, kicks))
        return replace(first, modulation=modulation, kicks=kicks, orbit=orbit)

    off = np.zeros(len(members))
    kicks = rng.normal(0, 30e-6, first.kicks.shape)
    modulation = design.modulation(rng.choice(design.groups), rng.uniform(0.3, 1), off > 0)
    points = [tracked(off, 0 * kicks), tracked(off, kicks), tracked(modulation, kicks)]
    values, truth = model.means.copy(), simulation.beam.imperfections
    values[model.parts["bpm_gain"]] = truth.bpm_gains.ravel()
    values[model.parts["corrector_gain"]] = truth.corrector_gains.ravel()
    data = Readings.of(replace(fit.log, points=tuple(points)))
    residual = section.state(values[section.index], [], data, np.arange(3)).residual
    left = rms(np.diff(residual, axis=0)) / rms(np.diff(data.orbits, axis=0))
    assert left[0] < 0.005  # of the steered orbit
    assert left[1] < 0.02  # of the induced shift
