"""Reading another program's measurements: tables of readings, and `quadcenter` files."""

import csv
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from quadcenter_files import with_devices, write_qms
from scipy.io import savemat
from support import shared, small_ring

from pbba_bluesky import InputError, load_machine
from pbba_bluesky.records.measurements.files import read_measurements

SCAN = {"BPM1:x_um": [10, 20, 30], "QF1:dk_over_k": ["", 0.01, -0.01]}
ORBITS_MM = np.random.default_rng(0).normal(size=(3, 3, 2, 12))


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """A ring whose quadrupoles rest at 80 A, with 50 µrad/A in the correctors."""
    return load_machine(with_devices(small_ring(tmp_path_factory.mktemp("ring"))))


def table(columns, name="readings.csv"):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return name


def read(machine, columns):
    return read_measurements(machine, [table(columns)])


def pv(machine, element, column="setpoint_pv"):
    return getattr(next(c for c in machine.channels if c.element == element), column)


def read_supplies(machine, column="setpoint_pv", **values):
    """Read a table of supplies' values by element, beside one BPM."""
    columns = {pv(machine, element, column): cells for element, cells in values.items()}
    return read(machine, columns | {"BPM1:x_um": [1] * len(next(iter(values.values())))})


def modulation_of(machine, found, magnet):
    return found.modulation[:, list(machine.magnets).index(magnet)]


def exactly_zero_or_close(values, tolerance=1e-6):
    return pytest.approx(values, rel=tolerance, abs=0)


def test_physical_units_become_si_in_the_order_of_the_machine(machine):
    found = read(
        machine,
        {
            "comment": ["a", "b", "c", "no reading"],
            "scan": ["A", "", "B", "B"],
            "time_s": [5, 7, 12, 13],
            "bpm2:V_mm": [0.5, "NaN", 0.25, ""],
            "BPM1:x [µm]": [10, 20, 30, ""],
            "QD2:dk_over_k": ["", -0.01, 0, ""],
            "QF1:dk_over_k": ["", 0.02, 0, ""],
            "VC2:y_mrad": [0.1, 0.1, "", ""],
        },
    )
    assert found.orbits[:, 0, 0] == pytest.approx([10e-6, 20e-6, 30e-6])
    assert found.orbits[:, 1, 1] == pytest.approx([5e-4, np.nan, 2.5e-4], nan_ok=True)
    assert np.isfinite(found.orbits).sum() == 5
    assert found.modulation[:, :2].tolist() == [[0, 0], [0.02, -0.01], [0, 0]]
    assert found.kicks[:, 1, 1] == exactly_zero_or_close([1e-4, 1e-4, 0])
    assert (found.scans.tolist(), found.times.tolist(), found.began) == ([0, 0, 1], [0, 2, 7], None)
    assert found.sources[1] == "readings.csv, line 3"


def test_spreadsheets_and_dates_are_read(machine):
    Path("a.csv").write_text(
        "Shift of 1 March: QF1\ntime;BPM1:x_um;QF1:dk_over_k\n"
        "2024-03-01T14:30:00Z;1,5;\n2024/03/01 15:30:02.5+01:00;2,5;0,01\n"
    )
    found = read_measurements(machine, ["a.csv"])
    assert found.began == datetime(2024, 3, 1, 14, 30, tzinfo=UTC).timestamp()
    assert (found.times[1], found.orbits[1, 0, 0]) == pytest.approx((2.5, 2.5e-6))
    book = openpyxl.Workbook()
    for row in [
        ["time", *SCAN],
        [datetime(2024, 3, 1), 1, 0],
        [datetime(2024, 3, 1, 0, 1), 2, 0.01],
    ]:
        book.active.append(row)
    book.save("a.xlsx")
    found = read_measurements(machine, ["a.xlsx"])
    assert (found.times.tolist(), found.modulation[:, 0].tolist()) == ([0, 60], [0, 0.01])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"BPM13:x_um": [1, 2, 3]}, "column BPM13:x_um: BPM13 is not in the lattice. Did you mean"),
        ({"BPM2:x": [1, 2, 3]}, "column BPM2:x: the unit is missing or unknown"),
        ({"BPM2:x_inch": [1, 2, 3]}, "the unit is missing or unknown"),
        ({"SR:OTHER:PV": [1, 2, 3]}, "neither an element"),
        ({"HC1:y_urad": [1, 2, 3]}, "HC1 is no corrector in y"),
        ({"BPM1:x_mm": [1, 2, 3]}, "BPM1:x_um and BPM1:x_mm both give"),
        ({"SIM:QUADRUPOLE:1:QF1:RB": [80, 81, 79]}, "both give the modulation of QF1"),
        ({"BPM1:x_um": None, "scan": [1, 1, 1]}, "no column of a BPM"),
        ({"BPM1:x_um": ["", "", ""]}, "no row with readings"),
        ({"QF1:dk_over_k": [0, "", 0]}, "No magnet changes"),
        ({"time_s": [1, 3, 2]}, "line 4: time_s goes back from 3 to 2"),
        ({"time": ["01/02/2024 10:00"] * 3}, "line 2: time is '01/02/2024 10:00'"),
        ({"scans": [1, 1, 2]}, "Did you mean scan"),
        ({"BPM2:x_mm": [1, 250, 3]}, "line 3: BPM2:x_mm is 250"),
        ({"BPM2:x_mm": [1, "inf", 3]}, "line 3: BPM2:x_mm is 'inf'"),
        ({"BPM1:x_um": [1e-4, 2e-4, 3e-4]}, "no reading exceeds"),
        ({"QF1:dk_over_k": [0, 1, -1]}, "line 3: .* 1 % is 0.01"),
        ({"HC1:x_mrad": [0, 80, 0]}, "line 3: HC1:x_mrad is 80"),
        ({"SIM:QUADRUPOLE:2:QD2:SP": [8e4] * 3}, "goes from 0 to 120"),
        ({"SIM:QUADRUPOLE:2:QD2:SP": ["", 81, 80]}, "line 2: .* is empty"),
        ({"SIM:BPM_X:1:BPM1:OFFSET": [0.1, "", 0.2]}, "line 4: .* changes from 0.1 to 0.2"),
    ],
)
def test_wrong_tables_are_refused(machine, columns, message):
    with pytest.raises(InputError, match=message) as error:
        read(machine, {name: cells for name, cells in (SCAN | columns).items() if cells})
    assert "readings.csv" in str(error.value)


def test_a_header_alone_is_refused(machine):
    with pytest.raises(InputError, match="no rows under its header"):
        read(machine, {name: [] for name in SCAN})


def test_the_rf_is_a_relative_change_of_frequency(ring):
    rf = {"element": "RF", "role": "rf", "setpoint_pv": "pva://RF", "low": 499.9, "high": 500.1}
    machine = load_machine(with_devices(ring, lambda rows: [*rows, rf | {"scale": 1e6}]))
    found = read(machine, SCAN | {"RF": [500, 500.001, 500]})
    assert found.kicks[:, machine.is_rf][:, 0] == exactly_zero_or_close([0, 2e-6, 0], 1e-5)


def test_disabled_elements_are_left_out(tmp_path):
    machine = load_machine(small_ring(tmp_path, '[elements]\ndisabled = ["BPM2", "QD2", "HC1"]'))
    others = {"BPM2:x_um": [1, 2, 3], "QD2:dk_over_k": [0, 0.01, 0], "HC1:x_urad": [0, 0, 5]}
    found = read(machine, SCAN | others)
    assert (found.modulation[:, 0].tolist(), found.scans.tolist()) == ([0, -0.01], [0, 1])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([82, 80, 81, 81, 81], [80, 80, 80, 81, 79], [1 / 81, -1 / 81, 0, 0, 0]),  # serial
        ([80.8, 79.2, 80.8, 79.2], [80] * 4, [0.01, -0.01, 0.01, -0.01]),  # never at rest
        ([80, 80.8, 80, 80.8], [80] * 4, [0, 0.01, 0, 0.01]),
        ([100, 101, 100, 101], [80] * 4, [0, 0.01, 0, 0.01]),  # far from the lattice's value
        ([101, 99, 100], [80] * 3, [0.01, -0.01, 0]),
        ([80.8, 80.8, 79.2, 79.2], [81, 79, 81, 79], [0.01, 0.01, -0.01, -0.01]),  # parallel
        ([80, "", 80.8, ""], [80, "", "", ""], [0, 0, 0.01, 0.01]),  # only changes are stored
    ],
)
def test_resting_value_is_worked_out(machine, first, second, expected):
    found = read_supplies(machine, QF1=first, QD2=second)
    assert modulation_of(machine, found, "QF1") == exactly_zero_or_close(expected)


def test_noise_of_readbacks_is_no_change(machine):
    noise = np.random.default_rng(1).uniform(-0.002, 0.002, (3, 6))
    found = read_supplies(
        machine,
        "readback_pv",
        QF1=[80, 80.8, 80, 80.8, 80, 80.8] + 4 * noise[0],
        QD2=80 + 4 * noise[1],
        HC1=[3, 3, 5, 5, 7, 7] + noise[2],
    )
    assert found.modulation[:, 0] == exactly_zero_or_close([0, 0.01] * 3, 0.02)
    assert not found.modulation[:, 1:].any()
    assert found.kicks[:, 0, 0] == exactly_zero_or_close(np.repeat([-1e-4, 0, 1e-4], 2), 0.01)


def test_bpms_and_their_offsets_by_pv(machine):
    columns = {pv(machine, "BPM2", "readback_pv"): [0.1, 0.2, 0.3]}
    columns[pv(machine, "BPM2", "offset_pv")] = [0.05, "", 0.05]
    found = read(machine, SCAN | columns)
    assert found.orbits[:, 0, 1] == pytest.approx([1e-4, 2e-4, 3e-4])
    assert found.bpm_settings[0, 1] == pytest.approx(5e-5)
    assert np.isfinite(found.bpm_settings).sum() == 1
    later = table(SCAN | {pv(machine, "BPM2", "offset_pv"): [0.06] * 3}, "later.csv")
    with pytest.raises(InputError, match=r"later\.csv: the offset setting of BPM2 in x is 60 µm"):
        read_measurements(machine, ["readings.csv", later])


def test_curves_shunts_and_series_supplies(ring):
    def edit(rows):
        magnets = {row["element"]: row for row in rows if row["role"] == "quadrupole"}
        magnets["QF1"] |= {"scale": "", "curve": "curve.csv"}
        magnets["QD4"] |= {key: magnets["QD2"][key] for key in ("setpoint_pv", "readback_pv")}
        shunt = {"role": "shunt", "setpoint_pv": "SHUNT", "readback_pv": "", "scale": -0.0264}
        return [*rows, magnets["QF3"] | shunt | {"low": "", "high": ""}]

    Path("curve.csv").write_text("hardware,strength\n0,0\n80,1.32\n90,1.386\n120,1.5\n")
    machine = load_machine(with_devices(ring, edit))
    columns = {pv(machine, "QF1"): [80, 90, 80, 80], pv(machine, "QD2"): [80, 80, 80.8, 80]}
    found = read(machine, columns | {"SHUNT": [0, 0, 0, 1], "BPM1:x_um": [1] * 4})
    expected = [[0, 0, 0, 0], [0.05, 0, 0, 0], [0, 0.01, 0, 0.01], [0, 0, -0.02, 0]]
    assert found.modulation[:, :4] == exactly_zero_or_close(np.array(expected))
    write_qms("a.mat", machine, ORBITS_MM, magnet="QF3", method="unipolar", quad_delta=1.0)
    write_qms("b.mat", machine, ORBITS_MM, magnet="QD2")
    assert read_measurements(machine, ["a.mat"]).modulation[1, 2] == pytest.approx(-0.02)
    found = read_measurements(machine, ["b.mat"])
    assert found.modulation[1, :4] == exactly_zero_or_close([0, 0.01, 0, 0.01])
    assert found.pairs == {"QD2": "BPM1"}


def test_files_are_joined_and_each_is_read_once(machine):
    paths = [table(SCAN | {"time_s": [n, 4, 6]}, f"{n}.csv") for n in (0, 3)]
    found = read_measurements(machine, paths)
    assert found.scans.tolist() == [0, 0, 0, 1, 1, 1]
    assert (np.diff(found.times) > 0).all()
    assert read_measurements(machine, [*paths, table(SCAN)]).times is None
    with pytest.raises(InputError, match="is given twice"):
        read_measurements(machine, [".", paths[0]])
    with pytest.raises(InputError, match=r"is a copy of 0\.csv"):
        read_measurements(machine, [paths[0], shutil.copy(paths[0], "copy.csv")])


@pytest.mark.parametrize(
    ("method", "fields", "levels"),
    [
        ("bipolar", [0, 1, 2], [0, 1, -1] * 3),
        ("unipolar", [1, 2], [0, 1] * 3),
        ("Sweep", [1, 2], [0, 1, 1, 2, 2, 3]),
    ],
)
def test_each_way_of_quadcenter_to_modulate(machine, method, fields, levels):
    scan = {"magnet": "QD4", "bpm": "BPM4", "correctors": ["VC2", "VC5"], "corr_delta": [2, -1]}
    write_qms("a.mat", machine, ORBITS_MM, plane=1, method=method, **scan)
    found = read_measurements(machine, ["a.mat"])
    expected = [ORBITS_MM[field, step] * 1e-3 for step in range(3) for field in fields]
    assert found.orbits == pytest.approx(np.array(expected))
    assert modulation_of(machine, found, "QD4") == exactly_zero_or_close(0.01 * np.array(levels))
    steps = np.repeat([-1, 0, 1], len(fields))
    assert found.kicks[:, 1, [1, 4]] == exactly_zero_or_close(np.outer(steps, [1e-4, -5e-5]))
    assert found.modulation.any(axis=0).sum() == 1
    assert found.kicks.any(axis=0).sum() == 2
    assert found.pairs == {"QD4": "BPM4"}


def test_readings_that_quadcenter_spoils_are_left_out(machine):
    write_qms("a.mat", machine, ORBITS_MM, CorrectOrbit="Yes", BPMStatus=np.arange(12.0) != 5)
    has_reading = np.isfinite(read_measurements(machine, ["a.mat"]).orbits).any(axis=0)
    assert has_reading.tolist() == [[n != 5 for n in range(12)], [False] * 12]


def test_a_folder_is_read_in_the_order_of_its_time_stamps(machine, tmp_path):
    for name in ("channels.csv", "lattice.csv"):
        shutil.copy(Path(machine.file).with_name(name), name)
    savemat("other.mat", {"AO": 1.0})
    Path("quadcenter.log").write_text("Data saved")
    with pytest.raises(InputError, match="holds no readings"):
        read_measurements(machine, [tmp_path])
    with pytest.raises(InputError, match=r"other\.mat has no structure QMS"):
        read_measurements(machine, ["other.mat"])
    write_qms("a.mat", machine, ORBITS_MM, began=datetime(2024, 3, 1, 15, 2))
    write_qms("b.mat", machine, ORBITS_MM, began=datetime(2024, 3, 1, 15), magnet="QD2", bpm="BPM2")
    found = read_measurements(machine, ["."])
    assert found.sources[::9] == ("b.mat, step 1, x0", "a.mat, step 1, x0")
    assert (found.began, found.times[9]) == (datetime(2024, 3, 1, 15).timestamp(), 120)
    assert found.scans.tolist() == [0] * 9 + [1] * 9
    assert found.pairs == {"QD2": "BPM2", "QF1": "BPM1"}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"QuadFamily": "QFA"}, r"no element in use is the device QFA \[1 1\]"),
        ({"CorrDevList": [[9, 9]]}, r"the device HCM \[9 9\]"),
        ({"BPMDev": [[9, 9]]}, "is no BPM in use"),
        ({"ModulationMethod": "sine"}, "ModulationMethod is 'sine'"),
        ({"QuadPlane": 0}, "must be 1 or 2"),
        ({"QuadDelta": 800.0}, "Check that row's units"),
        ({"x2": None}, "QMS lacks x2"),
        ({"x1": np.ones((5, 3))}, "x1 has 5 rows"),
        ({"x2": "text"}, "cannot be read"),
        ({"Orbit0": {"Units": "Physics"}}, "physics units"),
    ],
)
def test_wrong_quadcenter_files_are_refused(machine, fields, message):
    with pytest.raises(InputError, match=message) as error:
        read_measurements(machine, [write_qms("a.mat", machine, ORBITS_MM, **fields)])
    assert "a.mat" in str(error.value)


def test_devices_never_follow_from_names(machine, ring):
    with pytest.raises(InputError, match="column `device`"):
        read_measurements(load_machine(ring), [write_qms("a.mat", machine, ORBITS_MM)])


@pytest.mark.parametrize(
    ("name", "magnets", "scans"), [("uvx/2012-08-25", 24, 48), ("soleil", 2, 4)]
)
def test_real_tables(name, magnets, scans):
    folder = shared(f"measured/{name}")
    found = read_measurements(load_machine(folder / "machine.toml"), [folder])
    assert found.modulation.any(axis=0).sum() == magnets
    assert len(set(found.scans)) == scans
    assert np.isfinite(found.orbits).all()
