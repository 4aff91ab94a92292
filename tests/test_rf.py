"""Steering with the RF, which keeps the energy."""

import numpy as np
import pytest
from support import assert_accurate, run, simulated, with_rows

from pbba_bluesky import Errors, Fault, InputError, MachineError, analyse, load_machine
from pbba_bluesky.optics.response import energy_response, knob_response
from pbba_bluesky.plans import align, measure_orbit_response

ROW = {
    **dict.fromkeys(("offset_pv", "tolerance", "offset_scale", "curve"), ""),
    "element": "MASTER",
    "role": "rf",
    "setpoint_pv": "RF:SP",
    "readback_pv": "RF:RB",
    "scale": 1e6,
    "low": 499.5,
    "high": 500.1,
}


def with_rf(path, **cells):
    return with_rows(path, lambda rows: [*rows, ROW | cells])


def energies_in(session, plan=align, **options):
    """The result, and the largest change of the beam's energy after any write."""
    simulation, write, seen = session.simulation, session.simulation.write, []

    def spy(pvs, values):
        write(pvs, values)
        simulation.orbit()
        seen.append(simulation.beam.energy)

    spy([], [])
    simulation.write = spy
    return run(session, plan, **options), np.abs(np.subtract(seen, seen[0])).max()


def test_response_to_the_frequency_agrees_with_tracking(ring):
    session = simulated(with_rf(ring), "tracking", errors=Errors.only())
    simulation, machine = session.simulation, session.machine
    simulation.write(["RF:SP"], [simulation.settings["RF:SP"] * (1 + 1e-6)])
    orbit = simulation.orbit()[0, machine.lattice.sites(machine.bpms)]
    assert simulation.beam.energy < 0
    assert simulation.beam.energy == pytest.approx(1e-6 * energy_response(machine)[-1], rel=0.01)
    assert orbit == pytest.approx(1e-6 * knob_response(machine, machine.bpms)[0, :, -1], rel=0.01)


@pytest.mark.parametrize("method", ["pbba", "harmonic"])
def test_rf_keeps_the_energy_and_changes_no_offset(ring, method):
    plain, without = energies_in(simulated(ring, seed=1), method=method)
    session = simulated(with_rf(ring), seed=1)
    result, with_it = energies_in(session, method=method)
    assert result.ok
    assert_accurate(result)
    assert with_it < without / 5
    both = np.array([[row.offset for row in own.rows] for own in (plain, result)])
    assert np.abs(both[0] - both[1]).max() < 10e-6
    refitted = analyse(session.recorder.runs[result.uid], refit=True)
    assert refitted.table().equals(result.table())


@pytest.mark.parametrize("kind", ["rejecting", "unpowered"])
def test_run_goes_on_without_an_rf_that_does_not_follow(ring, kind):
    result = run(simulated(with_rf(ring), faults=[Fault(kind, "MASTER")]), align)
    assert result.ok
    assert_accurate(result)
    assert any("MASTER" in message for message in result.messages)


def test_frequency_that_someone_trims_by_some_hertz_is_theirs(ring):
    session = simulated(with_rf(ring))
    simulation, theirs = session.simulation, session.simulation.settings["RF:SP"] + 20e-6
    session.RE.subscribe(
        lambda _, event: "purpose" in event["data"] and simulation.write(["RF:SP"], [theirs]),
        "event",
    )
    session.RE(align(session.rig, "QF[13]"))
    assert simulation.settings["RF:SP"] == theirs
    assert "was set to 499.80002 by someone else" in " ".join(session.result().messages)


def test_orbit_response_leaves_the_rf_alone(ring):
    result = run(simulated(with_rf(ring, element="QF1")), measure_orbit_response)
    assert result.fit.machine.knobs[0][-1] == "rf:QF1"
    assert not any(point.kicks[0, -1] for point in result.log.points)


def test_row_that_is_no_frequency_is_refused(tmp_path, ring):
    with pytest.raises(InputError, match="whole RF frequency"):
        load_machine(with_rf(ring, low=-1000, high=1000))


def test_frequency_in_the_wrong_unit_is_refused(ring):
    session = simulated(with_rf(ring, scale=1))
    with pytest.raises((InputError, MachineError), match=r"RF frequency of 499\.8 Hz"):
        session.RE(align(session.rig))
