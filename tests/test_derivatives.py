"""Every derivative of the fit, against finite differences at drawn parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import edited, run, simulated, small_ring

from pbba_bluesky.estimation.model import bpms
from pbba_bluesky.estimation.model.fields import Magnets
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
def fit(request, tmp_path_factory):
    path = small_ring(
        tmp_path_factory.mktemp("ring"), "[timing]\norbit_read_s = 0.2", multipoles=True
    )
    edited(path, "QF3,quadrupole,0.3,1.32", "QF3,quadrupole,0.3,1.32,5,0,1e4")
    session = simulated(path, "tracking")
    return run(session, align, iterations=2, averages=1, **RUNS[request.param]).fit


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
def test_the_derivatives_of_the_residual(fit, seed):
    section, data = fit.sections[0].section, fit.readings
    values, steps = near_the_fit(fit.sections[0], np.random.default_rng(seed))
    numbers = np.arange(len(fit.log.points))
    state = section.state(values, [], data, numbers)
    by_block = section.derivatives(values, state, data, np.eye(len(section.channels)))[0]
    assert by_block.keys() == BLOCKS.keys()
    for name, step in steps.items():
        up, down = (section.state(values + s, [], data, numbers).residual for s in (step, -step))
        expected, found = (up - down).T / 2, by_block[name] @ step[section.parts[name]]
        assert np.linalg.norm(found - expected) <= 0.02 * np.linalg.norm(expected), name


@quick
@drawn
def test_a_reading_and_its_derivatives_invert_the_bpm_model(fit, seed):
    rng, section = np.random.default_rng(seed), fit.sections[0].section
    values, steps = near_the_fit(fit.sections[0], rng)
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


def test_a_quadrupoles_centre_cannot_stand_in_for_an_error_of_the_optics():
    magnets = Magnets(*np.array([[0.0], [2.0], [1e3]]), np.arange(1), np.ones(1), order=1)
    u, no_error = np.array([3e-4 + 1e-4j]), np.zeros(1)
    near, far = (magnets.fields(u, no_error, np.array([c]), 0.0, 1.0) for c in (0, 2e-3))
    assert np.array_equal(near, far)
    assert near[0] == pytest.approx(u**2 + 1e3 / 6 * u**3)
