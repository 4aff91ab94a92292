"""The built-in machines against their source figures, and the two models against each other."""

import at
import numpy as np
import pytest
from support import shared

from pbba_bluesky import Errors, InputError, load_machine
from pbba_bluesky.machines.lattice import COLUMNS
from pbba_bluesky.machines.readers import read_lattice
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.simulation.accelerator import VirtualAccelerator

MACHINES = ["spear3", "lcls2-ltus"]


@pytest.mark.parametrize("name", MACHINES)
def test_built_in_machine_has_the_source_figures(name):
    ours = load_machine(name).lattice
    source = read_lattice(shared(f"lattices/{name.replace('-', '_')}.csv")).lattice(False, 1)
    assert [(e.kind, e.kind == "drift" or e.name) for e in ours.elements] == [
        (e.kind, e.kind == "drift" or e.name) for e in source.elements
    ]
    for field in COLUMNS:
        np.testing.assert_allclose(ours.column(field), source.column(field), atol=1e-11)


def test_lengths_tunes_and_counts():
    ring, line = map(load_machine, MACHINES)
    assert ring.lattice.length == pytest.approx(234.144, abs=1e-3)
    assert optics_of(ring).tunes == pytest.approx([14.130, 6.220], abs=1e-4)
    roles = ("quadrupole", "sextupole", "hcorrector", "vcorrector", "bpm_x")
    assert [len(ring.with_role(role)) for role in roles] == [97, 72, 58, 56, 57]
    assert len(line.with_role("quadrupole")) == 38


@pytest.mark.parametrize("name", MACHINES)
def test_response_matrix_is_that_of_tracking(name):
    machine = load_machine(name)
    beam = VirtualAccelerator(machine, errors=Errors.only()).beam
    model = corrector_response(machine, machine.bpms)
    for plane, corrector in ((0, 0), (0, 11), (1, 3), (1, 15)):
        kicks = np.zeros_like(model[:, 0])
        kicks[plane, corrector] = 1e-7
        tracked = beam.readings(beam.orbit(machine.strengths, kicks))[plane] / 1e-7
        expected = model[plane, :, corrector]
        np.testing.assert_allclose(tracked, expected, atol=2e-3 * np.abs(expected).max())


def test_zigzag_changes_the_energy_as_in_tracking():
    """A vertical zigzag has no effect in x to first order, and none without sextupoles but this."""
    machine = load_machine("spear3")
    beam = VirtualAccelerator(machine, errors=Errors.only()).beam
    strengths = machine.strengths * [machine.order(name) == 1 for name in machine.magnets]
    kicks = np.zeros(machine.is_rf.shape)
    kicks[1, :50] = np.random.default_rng(0).normal(0, 1e-4, 50)
    x, y = beam.orbit(strengths, kicks)
    on_straightening = optics_of(machine).orbit_from_straightening(np.array([0 * y, -y]))[0]
    assert on_straightening @ -x / (x @ x) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", MACHINES)
def test_models_agree_for_small_errors(name):
    errors = Errors.only(magnet_shift=1e-6, bpm_offset=1e-6, corrector_gain=0.05)
    linear, tracking = (
        VirtualAccelerator(load_machine(name), 3, errors, model).orbit()
        for model in ("linear", "tracking")
    )
    assert np.abs(linear - tracking).max() < 0.02 * np.abs(linear).max()


def test_simulation_starts_corrected_with_correctors_away_from_zero():
    accelerator = VirtualAccelerator(load_machine("spear3"), 1, Errors())
    assert np.median(np.abs(accelerator.readings(accelerator.orbit()))) < 5e-6
    assert np.median(np.abs(accelerator.state()[1])) > 50e-6
    again = VirtualAccelerator(load_machine("spear3"), 1, Errors())
    assert again.settings == accelerator.settings


@pytest.mark.parametrize("model", ["linear", "tracking"])
@pytest.mark.parametrize(("role", "setpoint"), [("hcorrector", 99.0), ("quadrupole", 0.0)])
def test_beam_is_lost_and_stays_lost(model, role, setpoint):
    accelerator = VirtualAccelerator(load_machine("spear3"), errors=Errors.only(), model=model)
    pv = accelerator.machine.with_role(role)[1].setpoint_pv
    current, before = [accelerator.machine.beam.current_pv], accelerator.settings[pv]
    accelerator.write([pv], [setpoint])
    assert accelerator.read(current)[0] == 0
    accelerator.write([pv], [before])
    assert accelerator.orbit() is None
    accelerator.refill()
    assert accelerator.read(current)[0] > 0


def test_errors_that_keep_no_beam_are_refused(ring):
    with pytest.raises(InputError, match="keeps no beam"):
        VirtualAccelerator(load_machine(ring), errors=Errors(bpm_offset=0.05))


def test_own_optics_match_pyat_with_fringe_fields(tmp_path):
    cell = [
        at.Quadrupole("QF", 0.3, 1.6),
        at.Monitor("BPM"),
        at.Corrector("C", 0, [0, 0]),
        at.Dipole("B", 1, np.pi / 4, -0.1, EntranceAngle=0.3, FullGap=0.05, FringeInt1=0.5),
        at.Quadrupole("QD", 0.3, -1.9),
        at.Drift("D", 1),
    ]
    lattice = at.Lattice(cell, energy=1e9, periodicity=8)
    lattice.save(str(tmp_path / "ring.mat"))
    path = tmp_path / "ring.toml"
    path.write_text('name="r"\ngeometry="ring"\nenergy_gev=1\nlattice="ring.mat"')
    expected = lattice.get_tune(get_integer=True)
    assert optics_of(load_machine(path)).tunes == pytest.approx(expected, abs=1e-4)
