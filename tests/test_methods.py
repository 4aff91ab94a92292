"""Measured responses, multipoles, optimisers and the bow-tie."""

from dataclasses import replace

import numpy as np
import pytest
from support import assert_accurate, not_ok, run, shared, simulated, small_ring

from pbba_bluesky import Errors, InputError, calibrate, compare, load_machine, plan_alignment
from pbba_bluesky.arrays import rms
from pbba_bluesky.machines.lattice import Lattice
from pbba_bluesky.plans import (
    align,
    bowtie,
    measure_ios_response,
    measure_orbit_response,
    optimise,
)
from pbba_bluesky.records.analysis import split_streams
from pbba_bluesky.simulation.truth import distance_from_centres

FEW = ["QF1", "QD6"]


def test_real_orbit_response_is_met_and_its_gains_do_no_harm():
    calibration = calibrate("spear3", shared("measured/spear3_orbit_response.csv"))
    assert calibration.residual[0] <= 0.006
    assert calibration.residual[1] <= 0.012
    assert calibration.reversed == ["HCM_09_5", "HCM_09_6", "HCM_09_10"]
    x, y = calibration.bpm_gains
    errors = Errors(
        bpm_gains={name: (x[name], y[name]) for name in x},
        corrector_gains=calibration.corrector_gains[0] | calibration.corrector_gains[1],
    )
    result = run(simulated("spear3", "tracking", errors=errors), align, calibration=calibration)
    assert result.ok
    assert not result.messages
    assert_accurate(result, within_um=3)


def test_measured_orbit_response_finds_gains_and_signs(ring, tmp_path):
    errors = Errors(corrector_gains={"HC3": -0.7}, bpm_gains={"BPM5": (1.4, -1.0)})
    session = simulated(ring, errors=errors)
    uid = run(session, measure_orbit_response).uid
    table = session.report(out=tmp_path / "out").with_name("orbit_response.csv")
    calibration = calibrate(ring, table)
    assert calibration.reversed == ["HC3", "BPM5"]
    assert calibration.bpm_gains[0]["BPM5"] == pytest.approx(1.4, rel=0.04)
    for given in (uid, table):
        result = run(session, align, calibration=given)
        assert result.ok
        assert_accurate(result)


@pytest.mark.parametrize("knobs", ["combined", "correctors"])
def test_measured_ios_response_gives_the_fit_the_real_optics(ring, knobs):
    session = simulated(ring)
    beam = session.simulation.beam
    # The real quadrupoles are 16 % stronger than the lattice says, and the run cannot know.
    # At 14 % the tunes are on a sum resonance, where the guard may rightly refuse to modulate.
    beam.imperfections.gradients[:] *= 1.16
    uid = run(session, measure_ios_response, knobs=knobs).uid
    session.RE(align(session.rig, response=uid, keep_orbit=True))
    result, simulation = session.result(), session.simulation
    assert result.ok
    assert not result.messages
    assert np.abs(result.setup.known["gradient"][::2]).max() > 0.02
    assert result.rms_error.max() < 3e-6
    assert (
        rms(distance_from_centres(simulation, result.design.magnets, simulation.orbit())).max()
        < 5e-6
    )


def test_stored_response_of_another_machine_is_refused(ring):
    session = simulated(ring, catalog=None)
    uid = run(session, measure_ios_response, FEW).uid
    machine = load_machine(ring)
    retuned = Lattice(replace(e, k1=e.k1 * 1.05) for e in machine.lattice.elements)
    other = simulated(replace(machine, lattice=retuned), catalog=None)
    with pytest.raises(InputError, match="another lattice"):
        other.RE(align(other.rig, response=uid))
    with pytest.raises(InputError, match="it is a run of measure_ios_response"):
        session.RE(align(session.rig, calibration=uid))
    assert run(simulated(ring, catalog=None), align, response=uid[:8]).ok


def test_spear3_sextupoles_are_paired_and_modulated_far():
    members = plan_alignment("spear3", "SF_*_1").members
    assert len(members) == 13
    assert max(abs(member.share) for member in members) == pytest.approx(0.3)


@pytest.mark.parametrize(("magnets", "options"), [("O*", {}), ("S[159]", {"correctors": 6})])
def test_octupoles_and_a_subset_of_correctors(tmp_path, magnets, options):
    errors = Errors(bpm_offset=50e-6)
    session = simulated(small_ring(tmp_path, multipoles=True), "tracking", errors=errors)
    result = run(session, align, magnets, **options)
    assert not not_ok(result)
    assert_accurate(result, within_um=20)
    used = np.any([point.kicks != 0 for point in result.log.points], axis=0).sum(axis=1)
    assert (used <= options.get("correctors", 12)).all()


def test_sextupoles_need_tracking():
    session = simulated("spear3")
    with pytest.raises(InputError, match="tracking"):
        session.RE(align(session.rig, "SF_*_1"))


def evaluations(session):
    return split_streams(session.recorder.runs[session.result().uid])[1]["evaluations"]


@pytest.mark.parametrize("optimiser", ["nelder-mead", "rcds"])
def test_built_in_optimisers(ring, optimiser):
    session = simulated(ring)
    result = run(session, optimise, "QF1", optimiser=optimiser, evaluations=24)
    values = [np.hypot(event["shift_x"], event["shift_y"]) for event in evaluations(session)]
    assert len(values) == 24
    assert min(values) < 0.25 * values[0]
    assert result.ok
    assert_accurate(result, within_um=8)


def test_own_optimiser_is_kept_within_limits(ring):
    class Wild:
        def __init__(self, size):
            self.size, self.told = size, []
            made.append(self)

        def ask(self):
            return np.full(self.size, 1e3)

        def tell(self, point, values):
            self.told.append(point)

    made, session = [], simulated(ring)
    result = run(session, optimise, FEW, optimiser=Wild, evaluations=2, span_um=9000)
    assert (np.array(made[0].told) == 1).all()
    changes = [result.log.orbit_change(point.orbit) for point in result.log.points]
    assert np.abs(changes).max() < 3e-3
    assert_accurate(result)


def test_mggpo(ring):
    pytest.importorskip("xopt", reason="Xopt is an optional extra")
    session = simulated(ring)
    result = run(session, optimise, "QF1", optimiser="mggpo", evaluations=30)
    values = [np.hypot(event["shift_x"], event["shift_y"]) for event in evaluations(session)]
    assert min(values[10:]) < min(values[:10])
    assert result.ok


def test_bow_tie_agrees_with_the_parallel_method(tmp_path):
    session = simulated(small_ring(tmp_path, multipoles=True), "tracking")
    magnets = ["QF3", "QD6", "QF9"]
    parallel, conventional = (run(session, plan, magnets) for plan in (align, bowtie))
    assert conventional.ok
    assert_accurate(conventional)
    comparison = compare(parallel, conventional)
    assert np.abs(comparison.difference / comparison.error).max() < 4
    page = session.report(out=tmp_path / "out")
    assert "Bow-ties" in page.read_text()
    assert "x_crossing_um" in page.with_name("offsets.csv").read_text()


def test_bow_tie_allows_for_a_bpm_that_jumps_with_the_modulation(ring):
    session = simulated(ring)
    simulation, readings = session.simulation, session.simulation.beam.readings
    nominal = simulation.state()[0]

    def picking_up(orbit):
        values = readings(orbit)
        values[:, 7] += 20e-6 * np.sign((simulation.state()[0] - nominal).sum())
        return values

    simulation.beam.readings = picking_up
    result = run(session, bowtie, "QF1")
    assert any("at or near BPM8" in text for text in result.messages)
    assert_accurate(result)
