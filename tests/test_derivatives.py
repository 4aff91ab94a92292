"""Every derivative of the fit's residual, against finite differences at drawn parameters."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run, simulated, small_ring

from pbba_bluesky.plans import align

RUNS = {
    "steps": {},
    "sextupoles": {"magnets": "S[15]"},
    "waves": {"method": "harmonic"},
}


@pytest.fixture(scope="module", params=RUNS)
def estimator(request, tmp_path_factory):
    path = small_ring(
        tmp_path_factory.mktemp("ring"), "[timing]\norbit_read_s = 0.2", multipoles=True
    )
    session = simulated(path, "tracking")
    return run(session, align, iterations=2, averages=1, **RUNS[request.param]).estimator


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_derivatives_agree_with_finite_differences(estimator, seed):
    fit, rng = estimator.fits[0], np.random.default_rng(seed)
    section, data, numbers = fit.section, estimator.readings(), np.arange(len(estimator.points))
    widths = section.model.widths[section.index]
    values = fit.values[: len(widths)] + 0.1 * widths * rng.standard_normal(len(widths))
    state = section.state(values, [], data, numbers)
    # The fit adds a term in the residual on purpose, which is no part of the derivative.
    state = replace(state, residual=0 * state.residual)
    jacobian = section.derivatives(values, state, data, np.eye(len(section.channels)))[0]
    places = np.arange(len(values))
    directions = {name: places[part] for name, part in section.parts.items() if name != "common"}
    directions |= {f"common {place}": [place] for place in places[section.parts["common"]]}
    for name, own in directions.items():
        step = np.zeros(len(values))
        step[own] = 1e-4 * widths[own] * rng.standard_normal(len(own))
        up, down = (section.state(values + s, [], data, numbers).residual for s in (step, -step))
        expected = (up - down).T / 2
        assert np.linalg.norm(jacobian @ step - expected) <= 0.02 * np.linalg.norm(expected), name
