"""Bluesky's own tables, a stored run's arrays, and the stub for a bump."""

import shutil

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.callbacks import LiveTable
from support import ROOT, run, simulated

from pbba_bluesky import Fault, InputError, MachineError, open_catalog
from pbba_bluesky.plans import align, bump, guarded


def test_live_table_shows_microradians_and_microns(ring):
    session, lines = simulated(ring), []
    bpm, corrector = session.rig.bpms["BPM3"], session.rig.hcorrectors["HC1"]
    table = LiveTable([corrector.name, bpm.x.name], out=lines.append)
    session.RE(bp.rel_scan([bpm], corrector, -20e-6, 20e-6, 3), table)
    cells = [line.split("|")[3:5] for line in lines if line.startswith("|")][1:]
    kicks, readings = np.array(cells, float).T
    assert np.diff(kicks) == pytest.approx(20e-6, abs=2e-8)
    assert np.diff(readings)[0] == pytest.approx(np.diff(readings)[1], abs=1e-6)
    assert np.ptp(readings) > 10e-6


def test_stored_arrays_carry_the_devices_names_in_runs_of_every_release(ring, tmp_path):
    for journals in (ROOT / "tests/stored").glob("*/journals"):
        shutil.copytree(journals, tmp_path / "catalog/journals", dirs_exist_ok=True)
    session = simulated(ring, catalog=None, faults=[Fault("nan", "BPM3")])
    result = run(session, align, "QF[13]", method="harmonic")
    (counted,) = session.RE(bp.count([session.rig.bpms]))
    db = open_catalog()
    for header in db(machine="small"):
        streams = {name: header.xarray(name) for name in header.stream_names}
        assert streams["primary"]["bpm"].values.tolist() == list(session.machine.bpms)
    header = db[result.uid]
    primary, results = header.xarray(), header.xarray("results").isel(time=0)
    assert set(primary.dims) == {"time", "bpm", "magnet", "hcorrector", "vcorrector", "supply"}
    assert primary["orbit_y"].sel(bpm="BPM5")[0] == result.log.points[0].orbit[1, 4]
    assert header.xarray("waves")["bpm_x"].dims == ("time", "bpm")
    assert results["offset_x"].sel(bpm="BPM1") == result.rows[0].offset[0]
    assert results["offset_x"].attrs["units"] == "m"
    assert results["status"].values.tolist() == [row.status for row in result.rows]
    assert db[counted].xarray()["bpms_x"].sel(bpms_name="BPM5").size == 1


def test_bump_moves_the_beam_in_its_magnet_and_holds_it_in_the_others(ring):
    session, seen = simulated(ring), []
    rig, simulation = session.rig, session.simulation
    sites, first = session.machine.lattice.sites(["QF3", "QF7"]), simulation.orbit()
    before = dict(simulation.settings)

    def plan():
        for move in ({"x": 200e-6}, {"y": -100e-6}, {"x": 0, "y": 0}):
            yield from bump(rig, rig.quadrupoles["QF3"], **move)
            seen.append((simulation.orbit() - first)[:, sites].T * 1e6)

    session.RE(guarded(rig, plan(), magnets="QF[37]"))
    wanted = [[[200, 0], [0, 0]], [[200, -100], [0, 0]], [[0, 0], [0, 0]]]
    assert np.abs(np.subtract(seen, wanted)).max() < 12  # the BPMs' gains are off by 2 % rms
    for magnet, move, error, message in (
        ("QF5", {"x": 1e-4}, InputError, "cannot steer the beam in QF5"),
        ("QF3", {}, InputError, "Give one or both"),
        ("QF3", {"x": 200}, InputError, "Give metres"),
        ("QF3", {"y": 2.9e-3}, MachineError, "falls short"),
    ):
        with pytest.raises(error, match=message):
            session.RE(guarded(rig, bump(rig, magnet, **move), magnets="QF[37]"))
    assert simulation.settings == before
