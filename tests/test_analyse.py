"""`pbba analyse`: another program's readings, and a stored run fitted again."""

import json
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas
import pytest
from quadcenter_files import quadrupole_levels, with_devices, write_qms
from serial_scans import scan_campaign, write_rows
from support import ROOT, assert_accurate, edited, not_ok, run, shared, simulated, small_ring

from pbba_bluesky import (
    Errors,
    InputError,
    analyse,
    analyse_again,
    analyse_readings,
    compare,
    history,
    load_machine,
    open_catalog,
)
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.plans import align
from pbba_bluesky.records.measurements.as_log import as_log
from pbba_bluesky.records.measurements.files import read_measurements
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.truth import true_offsets

PAIRS = {"QF1": "BPM1", "QD4": "BPM4", "QF7": "BPM7", "QD10": "BPM10"}


@pytest.fixture(scope="module")
def machine_file(tmp_path_factory):
    return with_devices(small_ring(tmp_path_factory.mktemp("ring")))


@pytest.fixture(scope="module")
def campaign(machine_file):
    simulation = new_simulation(machine_file)
    return simulation, scan_campaign(simulation, PAIRS)


def new_simulation(machine_file, **errors):
    return VirtualAccelerator(load_machine(machine_file), 3, Errors(**errors), "linear")


def analysed(machine_file, rows, **options):
    table = write_rows("readings.csv", rows)
    return analyse_readings(machine_file, table, **{"catalog": False} | options)


def assert_right(simulation, result, count=4, within_um=8):
    is_ok = [row.ok for row in result.rows]
    assert sum(is_ok) == count, not_ok(result)
    found, errors = np.array([(r.offset, r.error) for r in result.rows if r.ok]).transpose(1, 2, 0)
    difference = found - true_offsets(simulation, result)[:, is_ok]
    assert np.abs(difference).max() < within_um * 1e-6
    assert np.abs(difference / errors).max() < 4


def test_serial_scans_give_the_true_offsets_and_explain_the_crossings(machine_file, campaign):
    simulation, rows = campaign
    result = analysed(machine_file, rows)
    assert_right(simulation, result)
    table = result.table()
    for plane in "xy":
        plain = table[f"{plane}_crossing_um"] - table[f"{plane}_corrector_um"]
        assert np.abs(plain - table[f"{plane}_parallel_um"]).max() < 5
    assert table[["x_corrector_um", "y_corrector_um"]].abs().max(axis=None) > 10


def test_command_records_a_run_that_the_other_commands_take(pbba, machine_file, campaign):
    write_rows("readings.csv", campaign[1])
    arguments = ("--out", "out", "--date", "2012-08-25", "--comment", "<old> scans")
    status, output = pbba("analyse", machine_file, "readings.csv", *arguments)
    assert (status, "another program's readings" in output) == (0, True), output
    report = Path("out/report.html").read_text()
    assert "QD10, y: crossing at" in report and "&lt;old&gt; scans" in report
    table = pandas.read_csv("out/offsets.csv")
    assert set(table["source"]) == {"imported"}
    (listed,) = json.loads(pbba("runs", "--json")[1])
    assert (listed["source"], listed["bpms_ok"], listed["ending"]) == ("imported", 4, "success")
    assert not analyse(open_catalog()[-1]).differs_from_fit
    assert abs(history("small")["time"][0].date() - date(2012, 8, 25)).days <= 1
    assert pbba("apply", machine_file, "out/offsets.csv")[0] == 0
    assert pbba("export", machine_file, "out/offsets.csv", "--format", "mat")[0] == 0
    status, output = pbba("export", machine_file, "out/offsets.csv", "--format", "caput")
    assert (status, "Fill in x_setting_um" in output) == (2, True)


def test_labs_results_count_as_crossings_unless_told_otherwise(machine_file, campaign):
    result = analysed(machine_file, campaign[1])
    table = result.table()
    scans = [
        {"plane": plane, "bpm": row["bpm"], "offset_um": row[f"{plane}_crossing_um"] + 1}
        for plane in "xy"
        for _, row in table.iterrows()
    ]
    lab = write_rows("lab.csv", scans)
    table.to_csv("offsets.csv", index=False)
    for ours in (result, "offsets.csv"):
        np.testing.assert_allclose(compare(ours, lab).difference, 1e-6, atol=1e-9)
    parallel = table[["x_parallel_um", "y_parallel_um"]].to_numpy().T * 1e-6
    told = compare(result, lab, definition="parallel")
    np.testing.assert_allclose(told.values[0], parallel, atol=1e-9)


def test_weak_shunts_and_a_supply_that_answers_them_bias_no_value(machine_file):
    simulation, rng = new_simulation(machine_file, field_shortfall=0.25), np.random.default_rng(1)
    pattern = np.outer([1, 0], np.resize([1.0, -0.4, -0.6], 12)) * 5e-6

    def disturb(row, orbit):
        is_on = row.get("QF1:dk_over_k") or row.get("QF7:dk_over_k")
        return orbit + pattern * (1 + rng.normal()) * bool(is_on)

    result = analysed(machine_file, scan_campaign(simulation, PAIRS, disturb=disturb))
    assert_right(new_simulation(machine_file), result)
    assert result.fit.value_of("modulation_gain").mean() == pytest.approx(0.75, abs=0.05)


def test_noisy_bpm_is_left_out_and_a_few_gaps_cost_no_bpm(machine_file, campaign):
    simulation, rng = campaign[0], np.random.default_rng(0)
    rows = [row | {"BPM4:y_um": row["BPM4:y_um"] + rng.normal(0, 15)} for row in campaign[1]]
    rows[13]["BPM7:x_um"] = ""
    result = analysed(machine_file, rows)
    assert not_ok(result) == {"QD4": "BPM is very noisy"}
    assert_right(simulation, result, count=3)


def test_bpm_that_misses_a_whole_unlabelled_scan_costs_no_other_value(machine_file, campaign):
    rows = [row | {"BPM2:x_um": ""} if row["scan"] == 2 else row for row in campaign[1]]
    result = analysed(machine_file, [row | {"scan": ""} for row in rows])
    assert list(result.log.bpm_faults) == ["BPM2"]
    assert_right(campaign[0], result)


def test_nearest_of_the_magnets_that_files_offer_for_a_bpm_is_taken(machine_file, campaign):
    machine = load_machine(machine_file)
    measured = read_measurements(machine, [write_rows("readings.csv", campaign[1])])
    measured = replace(measured, pairs={"QD4": "BPM1", "QF1": "BPM1"})
    assert as_log(machine, measured, {}).design.magnet_of["BPM1"] == "QF1"
    assert as_log(machine, measured, {"QD4": "BPM1"}).design.magnet_of["BPM1"] == "QD4"


def test_labs_old_results_do_not_take_over_the_settings_of_a_later_run():
    ours = {"bpm": "BPM1", "x_um": 0, "y_um": 0, "x_crossing_um": 0, "y_crossing_um": 0}
    ours |= {"x_setting_um": 200, "y_setting_um": 200, "uid": "abc", "definition": "corrected"}
    lab = write_rows("lab.csv", [{"bpm": "BPM1", "plane": p, "offset_um": 200} for p in "xy"])
    assert np.abs(compare(write_rows("ours.csv", [ours]), lab).difference).max() < 1e-12


def test_readings_that_are_all_noise_give_no_value(machine_file, campaign):
    rng = np.random.default_rng(0)
    rows = [
        {key: value + rng.normal(0, 200) * key.endswith("_um") for key, value in row.items()}
        for row in campaign[1]
    ]
    assert not any(row.ok for row in analysed(machine_file, rows).rows)


def test_scan_without_the_other_plane_is_refused_by_its_row(machine_file, campaign):
    rows = [
        {k: "" if row["scan"] == 2 and k.endswith(":y_um") else v for k, v in row.items()}
        for row in campaign[1]
    ]
    with pytest.raises(InputError, match=r"line 12: 12 BPMs have no usable reading in y"):
        analysed(machine_file, rows, catalog=None)
    assert not Catalog().starts()


@pytest.mark.parametrize("method", ["bipolar", "unipolar", "sweep"])
def test_folder_of_quadcenter_files_gives_the_true_offsets(machine_file, method):
    simulation = new_simulation(machine_file)
    machine, start = simulation.machine, dict(simulation.settings)
    readbacks = [channel.readback_pv for channel in machine.bpm_channels]
    delta = 0.4 if method == "sweep" else 1.2
    Path("scans").mkdir()
    for magnet, bpm in list(PAIRS.items())[:2]:
        for plane in range(2):
            best = np.abs(corrector_response(machine, [bpm])[plane, 0]).argmax()
            corrector = machine.knob_channels[plane][best]
            pvs = [machine.magnets[magnet].setpoint_pv, corrector.setpoint_pv]
            orbits = np.zeros((3, 5, 2, 12))
            for (field, step), level in np.ndenumerate(quadrupole_levels(method, 5)):
                changes = level * delta, step - 2
                simulation.write(pvs, [start[pv] + change for pv, change in zip(pvs, changes)])
                simulation.sleep(8)
                orbits[field, step] = machine.by_bpm(simulation.read(readbacks)[0])
            simulation.write(pvs, [start[pv] for pv in pvs])
            scan = {"magnet": magnet, "bpm": bpm, "correctors": [corrector.element], "plane": plane}
            path = f"scans/{magnet}_{plane}.mat"
            write_qms(
                path, machine, orbits, method=method, quad_delta=delta, TimeStamp=None, **scan
            )
    result = analyse_readings(machine_file, "scans", catalog=False)
    assert_right(simulation, result, count=2, within_um=15)


def test_scans_and_devices_can_be_left_out(machine_file, campaign):
    simulation = campaign[0]
    rows = [row | {"BPM2:x_um": 7.0 * number} for number, row in enumerate(campaign[1])]
    for row in rows[:10]:  # the first scan, which the last one repeats
        rows.append(row | {"scan": 9, "time_s": rows[-1]["time_s"] + 9})
        row["BPM1:x_um"] += 300
    result = analysed(machine_file, rows, without=["BPM2", "QD1*", "scan:1"])
    assert (not_ok(result), result.ok) == ({"QD10": "left out on request"}, True)
    assert_right(simulation, result, count=3)
    with pytest.raises(InputError, match="BPM99 cannot be left out"):
        analysed(machine_file, rows, without="BPM99")
    with pytest.raises(InputError, match="no scan 10"):
        analysed(machine_file, rows, without="10")


@pytest.mark.parametrize("method", ["pbba", "harmonic"])
def test_stored_run_is_fitted_again_as_a_new_run(pbba, ring, method):
    original = run(simulated(ring, catalog=None), align, method=method, iterations=4)
    journal = Catalog().journal(original.uid)
    before = journal.read_bytes()
    arguments = ("--without", "BPM3", "QD6", "pass:2", "--out", "again")
    status, output = pbba("analyse", ring, original.uid[:8], *arguments)
    assert (status, f"later fit of run {original.uid[:8]}" in output) == (0, True), output
    assert journal.read_bytes() == before
    again = analyse(Catalog().documents(-1))
    assert again.start["analysis_of"] == original.uid
    assert not_ok(again) == dict.fromkeys(["QF3", "QD6"], "left out on request")
    assert (sorted(again.log.passes), again.differs_from_fit) == ([1, 3, 4], False)
    assert_accurate(again, within_um=6)
    assert not json.loads(Path("again/summary.json").read_text())["moved"]


def test_another_lattice_mends_an_analysis(tmp_path, machine_file, campaign):
    wrong = small_ring(tmp_path / "wrong")
    edited(wrong, "1.32", "1.45")
    first = analysed(wrong, campaign[1], catalog=None)
    right = machine_file.with_name("lattice.csv")
    again = analyse_again(first.uid, lattice=right)
    assert_right(campaign[0], again)
    assert again.fit.machine.lattice["QF1"].k1 == 1.32
    edited(wrong, "BPM7,", "BPM70,")
    with pytest.raises(InputError, match="lacks BPM7"):
        analyse_again(first.uid, lattice=wrong.with_name("lattice.csv"))
    with pytest.raises(InputError, match="is of small, not of spear3"):
        analyse_again(first.uid, machine="spear3")


@pytest.mark.parametrize("folder", ["format1", "format2", "format3"])
def test_runs_of_earlier_releases_are_fitted_again(folder):
    stored = ROOT / "tests/stored" / folder
    shutil.copytree(stored / "journals", Catalog().journals, dirs_exist_ok=True)
    table = pandas.read_csv(stored / "offsets.csv")
    again = analyse_again(table["uid"][0])
    expected = analyse(Catalog().documents(table["uid"][0]), refit=True)
    for result in (again, analyse(Catalog().documents(again.uid), refit=True)):
        assert not_ok(result) == not_ok(expected)
        values = [[row.offset for row in each.rows] for each in (result, expected)]
        np.testing.assert_allclose(*values, atol=1e-8)


def test_real_scans_of_soleil_give_the_labs_crossing():
    folder = shared("measured/soleil")
    result = analyse_readings(folder / "machine.toml", folder / "readings.csv", catalog=False)
    assert result.ok
    assert np.abs(compare(result, folder / "lab_results.csv").difference).max() < 2e-6


def test_hopeless_scans_give_no_value_and_blame_no_bpm(machine_file):
    rng = np.random.default_rng(0)

    def disturb(row, orbit):
        return orbit + rng.normal(0, 300e-6, orbit.shape)

    rows = scan_campaign(new_simulation(machine_file), PAIRS, disturb=disturb)
    result = analysed(machine_file, rows)
    assert not any(row.ok for row in result.rows)
    assert not result.log.bpm_faults
