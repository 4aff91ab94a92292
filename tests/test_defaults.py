"""What `init` and the planner choose, and BPMs that read one plane."""

import csv

import numpy as np
import pytest
from support import assert_accurate, edited, run, simulated, small_ring

from pbba_bluesky import Fault, InputError, calibrate, compare, load_machine, plan_alignment
from pbba_bluesky.estimation.calibration import fit_gains, measured_orbit_response
from pbba_bluesky.machines.tables import read_table
from pbba_bluesky.plans import align, apply_offsets, measure_orbit_response


def test_devices_are_guessed_by_name_and_patterns_narrow(pbba, ring):
    edited(edited(edited(ring, ",bpm,", ",marker,"), "BPM", "PU"), ",hcorrector,", ",marker,")
    output = pbba("init", "lattice.csv", "--energy-gev", 1, "--vcorrectors", "VC?")[1]
    assert "no bpms by type, so these are guessed: PU1" in output
    machine = load_machine("machine.toml")
    assert (len(machine.bpms), *map(len, machine.correctors)) == (12, 12, 9)


def test_patterns_of_format_1_still_add(tmp_path):
    path = small_ring(tmp_path, '[elements]\nbpms = ["HC1"]')
    assert len(load_machine(path).bpms) == 13
    path.write_text("format = 2\n" + path.read_text())
    assert load_machine(path).bpms == ("HC1",)


def test_weak_magnet_is_not_paired(ring):
    edited(ring, "D,drift,0.1,0\nBPM3", "TRACE,quadrupole,0.1,1e-4\nBPM3")
    design = plan_alignment(ring)
    assert {m.bpm: m.magnet for m in design.members}["BPM3"] == "QF3"
    assert "too weak to measure: TRACE" in str(design)


def test_pairing_distance_is_set_to_fit(pbba, ring):
    edited(edited(ring, "D,drift,0.1,0\nBPM", "D,drift,0.6,0\nBPM"), "drift,1.20", "drift,0.7")
    assert "max_pair_distance_m is 0.75" in pbba("init", "lattice.csv", "--energy-gev", 1)[1]
    result = run(simulated("machine.toml"), align)
    assert [row.ok for row in result.rows] == [True] * 12
    assert_accurate(result)


def test_bpms_that_read_one_plane(tmp_path):
    path = small_ring(tmp_path, cells=9)
    edited(path, "BPM3,bpm,0,0", "BPM3,hmonitor,0,0\nV3,vmonitor,0,0")
    session = simulated(edited(path, "BPM6,bpm", "BPM6,vmonitor"), "tracking")
    result = run(session, align)
    rows = {row.bpm: row for row in result.rows}
    assert result.ok
    assert [np.isnan(rows[n].offset).tolist() for n in ("BPM3", "V3", "BPM6")] == [
        [False, True],
        [True, False],
        [True, False],
    ]
    assert_accurate(result)
    table = session.report(out=tmp_path / "out").with_name("offsets.csv")
    session.RE(apply_offsets(session.rig, str(table)))
    assert np.nanmax(np.abs(compare(table, run(session, align)).difference)) < 15e-6


@pytest.mark.parametrize("options", [{}, {"modes": 1}, {"precision_um": 1}])
def test_plan_keeps_its_word(ring, options):
    result = run(simulated(ring, conditions="typical"), align, **options)
    assert result.ok
    assert 1 / 1.5 < result.beam_time / result.design.beam_time < 1.5
    assert 1 / 1.5 < result.rms_error.max() / max(result.design.expected_error) < 1.5


def test_delicate_ring_gets_smaller_errors_and_says_so(tmp_path):
    path = edited(small_ring(tmp_path, multipoles=True), f"0,{20 * 1.32}", "0,3000")
    assert "usual errors are divided by" in repr(simulated(path, "tracking").simulation)


def test_response_in_metres_is_noticed(ring, tmp_path):
    session = simulated(ring)
    run(session, measure_orbit_response)
    table = session.report(out=tmp_path / "out").with_name("orbit_response.csv")
    header, *rows = csv.reader(table.read_text().splitlines())
    rows = [[*row[:2], *(str(float(cell) / 1e3) for cell in row[2:])] for row in rows]
    table.write_text("\n".join(map(",".join, [header, *rows])))
    with pytest.raises(InputError, match="in metres"):
        calibrate(ring, table)


def test_compare_names_bpms_of_one_side(tmp_path):
    for name, other in (("a", "LEFT"), ("b", "RIGHT")):
        (tmp_path / f"{name}.csv").write_text(f"bpm,x_um,y_um\nBOTH,1,2\n{other},3,4\n")
    text = str(compare("a.csv", "b.csv"))
    assert "a.csv has an ok offset for LEFT" in text
    assert "b.csv has an ok offset for RIGHT" in text


@pytest.mark.parametrize("number", ["1,010.939", "1.010,939", "1 010,939"])
def test_thousands_and_a_row_of_units(tmp_path, number):
    (tmp_path / "t.csv").write_text(f"bpm;x_um\n;[µm]\nA;{number}\n", "utf-8")
    assert [row.number("x_um") for row in read_table("t.csv", ["bpm"]).rows] == [1010.939]


def test_orbit_response_goes_on_past_a_reversed_corrector_and_a_dead_one(ring):
    faults = [Fault("gain", "HC7", value=-1), Fault("unpowered", "HC2")]
    session = simulated(ring, faults=faults)
    measured = measured_orbit_response(run(session, measure_orbit_response).fit)
    assert np.isfinite(measured[1, 0, 1]).sum() == 12
    assert fit_gains(session.machine, measured).reversed == ["HC7"]
