"""Every derivative of the fit, against finite differences at drawn parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run, simulated, small_ring

from pbba_bluesky.estimation.model import bpms
from pbba_bluesky.estimation.parameters import BLOCKS, named
from pbba_bluesky.plans import align

RUNS = {
    "steps": {},
    "sextupoles": {"magnets": "S[15]"},
    "waves": {"method": "harmonic"},
}
drawn = given(seed=st.integers(0, 2**32))
quick = settings(max_examples=5, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module", params=RUNS)
def estimator(request, tmp_path_factory):
    path = small_ring(
        tmp_path_factory.mktemp("ring"), "[timing]\norbit_read_s = 0.2", multipoles=True
    )
    session = simulated(path, "tracking")
    return run(session, align, iterations=2, averages=1, **RUNS[request.param]).estimator


def near_the_fit(fit, rng):
    """Parameters, and by block a small step in a drawn direction."""
    section = fit.section
    widths = section.model.widths[section.index]
    values = fit.values[: len(widths)] + 0.1 * widths * rng.standard_normal(len(widths))
    steps = {name: np.zeros(len(values)) for name in BLOCKS}
    for name, part in section.parts.items():
        steps[name][part] = 1e-4 * widths[part] * rng.standard_normal(len(widths[part]))
    return values, steps


@quick
@drawn
def test_the_derivatives_of_the_residual(estimator, seed):
    section, data = estimator.fits[0].section, estimator.readings()
    values, steps = near_the_fit(estimator.fits[0], np.random.default_rng(seed))
    numbers = np.arange(len(estimator.points))
    state = section.state(values, [], data, numbers)
    by_block = section.derivatives(values, state, data, np.eye(len(section.channels)))[0]
    assert by_block.keys() == BLOCKS.keys()
    for name, step in steps.items():
        up, down = (section.state(values + s, [], data, numbers).residual for s in (step, -step))
        expected, found = (up - down).T / 2, by_block[name] @ step[section.parts[name]]
        assert np.linalg.norm(found - expected) <= 0.02 * np.linalg.norm(expected), name


@quick
@drawn
def test_a_reading_and_its_derivatives_invert_the_bpm_model(estimator, seed):
    rng, section = np.random.default_rng(seed), estimator.fits[0].section
    values, steps = near_the_fit(estimator.fits[0], rng)
    own = np.tile(np.arange(len(section.bpms)), (2, 1))
    b, fixed = rng.normal(0, 0.5e-3, own.shape), np.zeros((*own.shape, len(values)))
    y, rows = bpms.as_read(values, section.parts, own, b, fixed)
    back = bpms.displacements(named(values, section.parts), y.ravel())
    assert back == pytest.approx(b.ravel(), abs=1e-10)
    for name, step in steps.items():
        up, down = (
            bpms.as_read(values + s, section.parts, own, b, fixed)[0] for s in (step, -step)
        )
        assert rows @ step == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-16), name
