"""The Matlab Middle Layer's files, as a lab with EPICS would save them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from support import run, shared, simulated, with_rows

from pbba_bluesky import InputError, calibrate, compare, load_machine
from pbba_bluesky.estimation.calibration import fit_gains, known_gains
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales
from pbba_bluesky.machines.device_names import parse_device
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.plans import align
from pbba_bluesky.records.tables.middle_layer import read_offsets


def family(lattice, names, groups, scale, function=None):
    def pvs(ending):
        return np.array([f"{groups[0]}:{name}:{ending}".ljust(24) for name in names])

    field = {"HW2PhysicsParams": scale, "Range": [[-50.0, 150.0]]}
    field |= {"HW2PhysicsFcn": function} if function else {}
    return {
        "MemberOf": np.array(groups, object),
        # No name tells these numbers: three devices to a sector.
        "DeviceList": [[1 + n // 3, 2 + n % 3] for n in range(len(names))],
        "Status": np.ones((len(names), 1)),
        "Position": lattice.positions(names)[:, None],
        "Monitor": field | {"ChannelNames": pvs("AM")},
        "Setpoint": field | {"ChannelNames": pvs("AC")},
    }


@pytest.fixture
def families(ring):
    machine = load_machine(ring)
    lattice, quadrupoles = machine.lattice, [c.element for c in machine.with_role("quadrupole")]
    return {
        "BPMx": family(lattice, machine.bpms, ["BPMx", "BPM"], 1e-3),
        "BPMy": family(lattice, machine.bpms, ["BPMy", "BPM"], 1e-3),
        "HCM": family(lattice, machine.correctors[0], ["HCM"], 4e-5),
        "VCM": family(lattice, machine.correctors[1], ["VCM"], 4e-5),
        "QF": family(lattice, quadrupoles[::2], ["QF", "QUAD"], 0.0165),
        "QD": family(lattice, quadrupoles[1::2], ["QD", "QUAD"], [[0.0, -0.05, 0.0]], "amp2k"),
    }


def imported(pbba, tmp_path, families):
    savemat(tmp_path / "ao.mat", {"AO": families, "AD": {"Energy": 1.0}})
    status, output = pbba("init", "ao.mat", "--lattice", "lattice.csv", "--out", "lab")
    assert status == 0, output
    return output


def test_channels_ranges_and_scales_are_filled_in(pbba, tmp_path, families):
    families["HCM"]["Status"][1] = 0
    output = imported(pbba, tmp_path, families)
    assert "Status is 0: HCM [1 3]" in output
    assert "amp2k is ASSUMED" in output
    machine = load_machine("lab/machine.toml").wired()
    assert list(map(len, machine.correctors)) == [11, 12]
    qf, qd = machine.magnets["QF1"], machine.magnets["QD2"]
    assert (qf.setpoint_pv, qf.readback_pv, qf.scale) == ("QF:QF1:AC", "QF:QF1:AM", 0.0165)
    assert (qf.low, qf.high, qf.device) == (-50, 150, "QF 1 2")
    assert qd.scale == pytest.approx(-0.05 / 3.33564)


def test_file_with_both_the_ao_and_the_lattice_gives_both(pbba, tmp_path):
    status, output = pbba("init", shared("small_lattices/other/setup.mat"))
    assert status == 0, output
    machine = load_machine("machine.toml").wired()
    assert (len(machine.bpms), *map(len, machine.correctors)) == (16, 8, 8)
    output = pbba("init", shared("small_lattices/other/setup.mat"), "--bpms", "bpm", "--out", "b")[
        1
    ]
    assert "AO is passed over" in output


def test_conversion_that_only_matlab_knows_is_left_empty(pbba, tmp_path, families):
    families["QD"]["Setpoint"]["HW2PhysicsParams"] = [[1e-6, -0.05, 0.0]]
    output = imported(pbba, tmp_path, families)
    assert "amp2k is not known to be linear" in output
    assert "Needed:" in output


def test_another_lattice_is_refused(pbba, tmp_path, families):
    for one in families.values():
        one["Position"] = one["Position"] + 100
    savemat(tmp_path / "ao.mat", {"AO": families, "AD": {"Energy": 1.0}})
    status, output = pbba("init", "ao.mat", "--lattice", "lattice.csv", "--out", "lab")
    assert (status, "THERING" in output, (tmp_path / "lab").exists()) == (2, True, False)


def test_response_and_offsets_go_by_the_labs_device_lists(pbba, tmp_path, families):
    imported(pbba, tmp_path, families)
    machine, blocks = load_machine("lab/machine.toml"), []
    for plane, (bpm, corrector) in enumerate((("BPMx", "HCM"), ("BPMy", "VCM"))):
        data = corrector_response(machine, machine.bpms)[plane] * 4e-5 * 1e3
        data[:, 3] *= -1
        ends = {"Monitor": bpm, "Actuator": corrector}
        block = {
            k: {"FamilyName": n, "DeviceList": families[n]["DeviceList"]} for k, n in ends.items()
        }
        blocks.append(block | {"Data": data, "Units": "Hardware"})
    savemat(tmp_path / "response.mat", {"Rmat": np.array(blocks, object)})
    reversed_ones = calibrate(machine, tmp_path / "response.mat").reversed
    assert reversed_ones == [names[3] for names in machine.correctors]

    session = simulated(machine)
    result = run(session, align)
    table = session.report(out=tmp_path / "out").with_name("offsets.csv")
    table.write_text(table.read_text().replace(",simulation,", ",live,"))
    assert pbba("export", "lab/machine.toml", table, "--format", "mat")[0] == 0
    saved = loadmat(tmp_path / "out/offsets.mat", simplify_cells=True)["BPMy"]
    assert saved["DeviceList"].tolist() == families["BPMy"]["DeviceList"]
    assert saved["Data"] == pytest.approx([row.offset[1] * 1e3 for row in result.rows], abs=1e-5)
    offsets = {"Data": saved["Data"], "DeviceList": saved["DeviceList"], "UnitsString": "mm"}
    savemat(tmp_path / "physdata.mat", {"PhysData": {"BPMy": {"Offset": offsets}}})
    assert np.abs(compare(result, tmp_path / "physdata.mat").difference[1]).max() < 1e-8


def channel_of(element, role):
    machine = load_machine("lab/machine.toml")
    return next(channel for channel in machine.with_role(role) if channel.element == element)


def test_gains_and_offsets_of_the_ao_are_applied(pbba, tmp_path, families):
    families["HCM"]["Gain"] = np.array([[-1.0], *[[1.1]] * 11])
    families["VCM"]["Gain"], families["VCM"]["Setpoint"]["Gain"] = 5.0, 0.9
    families["BPMx"]["Gain"], families["BPMx"]["Offset"] = 1.2, 0.3
    families["QF"] |= {"Gain": 2.0, "Offset": 10.0}
    imported(pbba, tmp_path, families)
    assert channel_of("HC1", "hcorrector").scale == -4e-5
    assert channel_of("HC2", "hcorrector").scale == 4.4e-5
    assert channel_of("VC1", "vcorrector").scale == 3.6e-5  # the field's Gain comes first
    assert channel_of("BPM1", "bpm_x").scale == 1.2e-3
    strength = Conversion([channel_of("QF1", "quadrupole")]).to_si([50])
    assert strength == pytest.approx(0.0165 * 2 * (50 - 10))


@pytest.mark.parametrize(
    "entry", [{"Gain": 0.0}, {"Gain": np.ones((5, 1))}, {"Offset": np.nan}, {"Raw2RealFcn": "own"}]
)
def test_correction_that_cannot_be_followed_leaves_the_scale_empty(pbba, tmp_path, families, entry):
    families["HCM"]["Setpoint"] |= entry
    assert "from hw2physics: HCM." in imported(pbba, tmp_path, families)
    with pytest.raises(InputError, match="scale is empty"):
        load_machine("lab/machine.toml")


def test_tolerance_is_used_unless_it_would_hide_a_stuck_supply(pbba, tmp_path, families):
    for name, tolerance in (("QF", 0.2), ("HCM", 1000.0), ("VCM", np.inf)):
        families[name]["Setpoint"]["Tolerance"] = tolerance
    assert "keep the default: HCM, VCM." in imported(pbba, tmp_path, families)
    assert channel_of("QF1", "quadrupole").tolerance == 0.2
    assert channel_of("HC1", "hcorrector").tolerance == 0.02


def test_assumed_values_need_confirming_but_not_for_a_dry_run(pbba, tmp_path, families):
    del families["HCM"]["Setpoint"]["Range"]
    assert "`assumed` names in 18 rows" in imported(pbba, tmp_path, families)
    machine = load_machine("lab/machine.toml")
    assumed = {(channel.device.split()[0], channel.assumed) for channel in machine.channels}
    assert {pair for pair in assumed if pair[1]} == {("QD", ("scale",)), ("HCM", ("low", "high"))}
    message = r"channels.csv has .* HC1 as hcorrector \(line 2: low high\).* 14 more.*`assumed`"
    with pytest.raises(InputError, match=message):
        require_confirmed_scales(machine.channels)
    assert run(simulated(machine), align, "QD2").ok

    table = tmp_path / "lab/channels.csv"
    table.write_text(re.sub(r"(?m),(scale|low high)$", ",", table.read_text()))
    confirmed = load_machine("lab/machine.toml").channels
    require_confirmed_scales(confirmed)
    assert confirmed == tuple(replace(channel, assumed=()) for channel in machine.channels)


def test_scale_that_the_user_fills_in_is_not_assumed(pbba, tmp_path, families):
    savemat(tmp_path / "ao.mat", {"AO": families, "AD": {"Energy": 1.0}})
    pbba("init", "ao.mat", "--lattice", "lattice.csv", "--fill", "quadrupole", "scale=0.02")
    assert not any(channel.assumed for channel in load_machine("machine.toml").channels)


def test_fields_are_not_converted_with_a_stand_in_energy(pbba, tmp_path, families):
    savemat(tmp_path / "ao.mat", {"AO": families})
    status, output = pbba("init", "ao.mat", "--lattice", "lattice.csv", "--out", "lab")
    assert (status, "--energy-gev" in output, (tmp_path / "lab").exists()) == (2, True, False)


def test_family_names_and_gains_reach_the_exported_file(pbba, tmp_path, families):
    families["BPMz"] = families.pop("BPMy") | {"Gain": -2.0}
    imported(pbba, tmp_path, families)
    (tmp_path / "t.csv").write_text("bpm,x_um,y_um\nBPM4,100,50\n")
    assert pbba("export", "lab/machine.toml", "t.csv", "--format", "mat")[0] == 0
    saved = loadmat("offsets.mat", simplify_cells=True)
    assert "BPMy" not in saved
    vertical = saved["BPMz"]
    assert (vertical["FamilyName"], vertical["DeviceList"].tolist()) == ("BPMz", [2, 2])
    assert vertical["Data"] == pytest.approx(-0.025)  # the raw reading
    (row,) = read_offsets(tmp_path / "offsets.mat", ["BPM4"], load_machine("lab/machine.toml"))
    assert row.offset == pytest.approx((100e-6, 50e-6))


THREE_TO_A_SECTOR = [[1 + n // 3, 1 + n % 3] for n in range(12)]


def response_file(machine_file, bpms=range(12), devices=THREE_TO_A_SECTOR):
    """Write the model's response, with the readings of these BPMs under these devices."""
    machine = load_machine(machine_file)
    response = corrector_response(machine, machine.bpms) * 5e-5 * 1e3
    blocks = [
        {
            "Monitor": {"FamilyName": monitor, "DeviceList": devices},
            "Actuator": {"FamilyName": actuator, "DeviceList": THREE_TO_A_SECTOR},
            "Data": response[plane][list(bpms)],
        }
        for plane, (monitor, actuator) in enumerate((("BPMx", "HCM"), ("BPMz", "VCM")))
    ]
    savemat("response.mat", {"Rmat": np.array(blocks, object)})
    return "response.mat"


def with_devices(ring, device_of):
    def edit(rows):
        for row in rows:
            row["device"] = device_of(int(re.sub(r"\D", "", row["element"])) - 1)

    return with_rows(ring, edit)


def test_equal_counts_match_in_beam_order_whatever_the_names_suggest(pbba, ring):
    lattice = ring.with_name("lattice.csv")
    lattice.write_text(re.sub(r"BPM(\d+)", r"BPM_1_\1", lattice.read_text()))
    status, output = pbba("calibrate", ring, response_file(ring))
    assert status == 0
    assert "beam order: from BPMz [1 1] as BPM_1_1, to BPMz [4 3] as BPM_1_12." in output
    gains = calibrate(ring, "response.mat").bpm_gains[1]
    assert list(gains.values()) == pytest.approx([1] * 12)


def test_other_counts_need_the_column_device(pbba, ring):
    path = response_file(ring, range(1, 12), THREE_TO_A_SECTOR[1:])
    status, output = pbba("calibrate", ring, path)
    assert (status, "lists 11 devices of BPMx, and the machine has 12" in output) == (2, True)
    with_devices(ring, lambda n: f"{1 + n // 3} {1 + n % 3}")
    status, output = pbba("calibrate", ring, path)
    assert (status, "has no BPMx for BPM1." in output, "residual 0.00%" in output) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize(
    ("device_of", "message"),
    [
        (lambda n: f"1 {n + 1}", "Only 3 of the 12 devices of BPMx"),
        (lambda n: "1 1", r"BPM2 is the device \[1 1\], and so is BPM1"),
        (lambda n: "" if n else "1 1", "BPM2 has no device"),
        (lambda n: f"OTHER 1 {n}", "no orbit response for the families"),
        (lambda n: "BPMx", "Give its family, sector and number"),
    ],
)
def test_column_device_that_does_not_fit_is_refused(ring, device_of, message):
    path = response_file(ring)
    with pytest.raises(InputError, match=message):
        calibrate(with_devices(ring, device_of), path)


def test_calibration_that_explains_little_fails(pbba, ring):
    path = response_file(ring, np.random.default_rng(0).permutation(12))
    for command in (["calibrate", ring], ["align", ring, "--model", "linear", "--calibration"]):
        status, output = pbba(*command, path)
        assert (status, "misses the lattice" in output, "Reversed" in output) == (2, True, False)


def test_swapped_bpms_get_no_gain_and_are_not_called_reversed():
    machine = load_machine("spear3")
    response = corrector_response(machine, machine.bpms)
    # A BPM about 130° in phase from the second: a negative gain explains a part of its response.
    other = int(np.abs(np.corrcoef(response[0])[1] + 0.65).argmin())
    measured = np.full((2, len(machine.bpms), *machine.is_rf.shape), np.nan)
    measured[0, :, 0], measured[1, :, 1] = response
    measured[0, [1, other]] = measured[0, [other, 1]]
    calibration = fit_gains(machine, measured)
    assert calibration.bpm_gains[0][machine.bpms[1]] < -0.1
    assert set(calibration.unexplained[0]) == {machine.bpms[1], machine.bpms[other]}
    assert calibration.reversed == []
    assert known_gains(machine, calibration)["bpm_gain"][0, 1] == 1


def test_offsets_are_not_matched_by_the_numbers_in_a_tables_names(tmp_path):
    offsets = {"Data": [[0.1], [0.2]], "DeviceList": [[1, 1], [1, 2]]}
    savemat("physdata.mat", {"PhysData": {"BPMx": {"Offset": offsets}}})
    (tmp_path / "t.csv").write_text("bpm,x_um,y_um\nBPM1_1,1,1\nBPM1_2,1,1\n")
    with pytest.raises(InputError, match="sector and number, which a table does not give"):
        compare("t.csv", "physdata.mat")


@pytest.mark.parametrize("text", ["Q10 1 4", "Q10 [1 4]", "Q10(1,4)", "Q10\u00a01\u00a04"])
def test_device_is_read_as_people_type_it(text):
    assert parse_device(text) == ("Q10", 1, 4)
    assert parse_device(text.removeprefix("Q10").strip()) == ("", 1, 4)
