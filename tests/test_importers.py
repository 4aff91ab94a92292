"""Channel tables from pytac, pyAML and patterns."""

import json
from importlib.resources import files
from types import SimpleNamespace

import lab_files
import numpy as np
import pytest
from quick_readers import forked_readers  # noqa: F401
from support import assert_accurate, run, run_pbba_in_this_process, shared, simulated

from pbba_bluesky import load_machine, plan_alignment
from pbba_bluesky.machines.channels import read_channels
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.plans import align

PYAML = files("pyaml_test_lattice") / "data/configuration/pyaml"


def test_diamond_has_pytacs_own_conversions(pbba):
    from pytac import load_csv

    folder = files("pytac") / "data/I04"
    assert "--lattice" in pbba("init", folder)[1]
    status, output = pbba("init", folder, "--lattice", shared("real_lattices/I04.mat"))
    assert status == 0, output
    machine, theirs = load_machine("machine.toml").wired(), load_csv.load("I04", object())
    assert (len(machine.bpms), *map(len, machine.correctors)) == (173, 172, 172)
    assert all(channel.offset_pv for channel in machine.bpm_channels)
    assert {channel.assumed for channel in machine.bpm_channels} == {("offset_pv", "offset_scale")}
    for role, family, field in (
        ("quadrupole", "quadrupole", "b1"),
        ("vcorrector", "vstr", "y_kick"),
    ):
        channels = machine.with_role(role)
        currents = [0.6 * channel.high for channel in channels]
        expected = [
            e.get_unitconv(field).eng_to_phys(i)
            for e, i in zip(theirs.get_elements(family), currents)
        ]
        assert Conversion(channels).to_si(currents) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "pv"),
    [
        ("epics/pyaml-cs-oa/fodo_1gev_6d_pyaml-epics.yaml", "QF_001:Cm:set"),
        (
            "tango/pyaml-cs-oa/fodo_1gev_6d_pyaml-oa.yaml",
            "tango://AN01-AR/EM-QP/QF.01/magnetic_strength",
        ),
    ],
)
def test_pyaml_configuration(pbba, name, pv):
    status, output = pbba("init", PYAML / name)
    assert (status, "GUESSED" in output) == (0, True)
    machine = load_machine("machine.toml").wired()
    assert (machine.magnets["QF_001"].setpoint_pv, machine.magnets["QF_001"].scale) == (pv, 1 / 0.4)
    assert machine.magnets["QF_001"].assumed == ("low", "high")
    if "epics" in name:
        result = run(simulated(machine), align)
        assert len(result.rows) == 16
        assert_accurate(result)


def test_pyaml_curve_in_tesla(pbba, ring, tmp_path):
    (tmp_path / "curve.csv").write_text("0,0\n100,1.5\n200,2.5\n")
    (tmp_path / "lab.yaml").write_text("""
type: pyaml.accelerator
energy: 1.0e+9
simulators: [{lattice: lattice.csv}]
controls: [{type: tango.pyaml.controlsystem, tango_host: "host:10000"}]
devices:
- type: pyaml.magnet.quadrupole
  name: QF1
  model:
    type: pyaml.magnet.linear_model
    curve: {file: curve.csv}
    calibration_factor: 2e0
    powerconverter: {attribute: sr/ps/qf1/current, range: [0, 150]}
""")
    assert pbba("init", "lab.yaml", "--out", "lab")[0] == 0
    channel = load_machine("lab/machine.toml").magnets["QF1"]
    assert (channel.setpoint_pv, channel.high) == ("tango://host:10000/sr/ps/qf1/current", 150)
    assert Conversion([channel]).to_si([100]) == pytest.approx(2 * 1.5 / 3.33564 / 0.3, rel=1e-5)


def test_patterns_fill_a_whole_table(pbba, ring, tmp_path):
    fills = [
        ["quadrupole", "setpoint_pv={element}:SP", "scale=1", "low=-2", "high=2"],
        ["?corrector", "setpoint_pv=SR{Cor:{HV}{number:02}}I", "scale=1e-4", "low=-20", "high=20"],
        ["bpm_?", "readback_pv=ORBIT:{PLANE}[{index}]", "scale=1e-3"],
    ]
    options = [word for fill in fills for word in ("--fill", *fill)]
    assert "Needed" not in pbba("init", "lattice.csv", "--energy-gev", 1, *options)[1]
    machine = load_machine("machine.toml").wired()
    assert {"QD2:SP", "SR{Cor:V03}I", "ORBIT:Y[11]"} <= set(machine.pvs)
    assert "QD2,quadrupole,QD2:SP,,,1,-2,2," in (tmp_path / "channels.csv").read_text()
    assert np.sum(plan_alignment(machine).paired) == 12
    status, output = pbba(
        "init",
        "lattice.csv",
        "--energy-gev",
        1,
        "--out",
        "b",
        "--fill",
        "quadrupole",
        "setpoint_pv={elemnt}",
    )
    assert (status, "Did you mean element" in output) == (2, True)


CURVE = [[-10.0, -0.011], [0.0, 0.0], [10.0, 0.009]]


@pytest.mark.parametrize("curve", [None, CURVE])
@pytest.mark.parametrize("kind", ["hcorrector", "vcorrector", "quadrupole"])
def test_pyaml_conversions_and_signs_are_its_own(pbba, ring, tmp_path, kind, curve):
    import importlib

    from pyaml.magnet.inline_curve import InlineCurve
    from pyaml.magnet.linear_model import LinearMagnetModel

    lattice = load_machine(ring).lattice
    name = {"hcorrector": "HC1", "vcorrector": "VC1", "quadrupole": "QF1"}[kind]
    numbers = {"calibration_factor": 0.9, "calibration_offset": 0.002, "crosstalk": 1.05}
    model = {"type": "pyaml.magnet.linear_model", "curve": curve and {"mat": curve}, **numbers}
    model["powerconverter"] = {"attribute": "a/b/c/current", "range": [-10, 10]}
    configuration = {
        "type": "pyaml.accelerator",
        "energy": 1e9,
        "simulators": [{"lattice": "lattice.csv"}],
        "controls": [{"type": "tango.pyaml.controlsystem"}],
        "devices": [{"type": f"pyaml.magnet.{kind}", "name": name, "model": model}],
    }
    (tmp_path / "lab.json").write_text(json.dumps(configuration))
    assert pbba("init", "lab.json", "--out", "lab")[0] == 0
    (channel,) = read_channels(tmp_path / "lab/channels.csv", lattice)

    theirs = LinearMagnetModel(
        curve=curve and InlineCurve(mat=curve), unit="rad", hardware_unit="A", **numbers
    )
    theirs.set_magnet_rigidity(3.33564095)
    polynomial = getattr(
        importlib.import_module(f"pyaml.magnet.{kind}"),
        {"hcorrector": "HCorrector", "vcorrector": "VCorrector", "quadrupole": "Quadrupole"}[kind],
    ).polynom
    # AT's PolynomB[0] kicks towards negative x, and its other fields have our signs.
    sign = polynomial.sign * (-1 if kind == "hcorrector" else 1)
    length = lattice[name].length if kind == "quadrupole" else 1
    for current in (-10.0, 0.0, 10.0):
        expected = sign * theirs.compute_strengths([current])[0] / length
        assert Conversion([channel]).to_si([current])[0] == pytest.approx(expected, rel=1e-6)


def test_pyaml_units_are_used_and_missing_ones_are_marked(pbba, ring, tmp_path):
    (tmp_path / "lab.yaml").write_text("""
type: pyaml.accelerator
energy: 1.0e+9
simulators: [{lattice: lattice.csv}]
controls: [{type: pyaml_cs_oa.controlsystem}]
devices:
- {type: pyaml.bpm.bpm, name: BPM1, x_pos: "A:X[mm]", y_pos: "A:Y[um]", x_offset: "A:XO[nm]"}
- {type: pyaml.bpm.bpm, name: BPM2, x_pos: "B:X", y_pos: "B:Y[m]", y_offset: "B:YO"}
- type: pyaml.magnet.hcorrector
  name: HC1
  model: {type: pyaml.magnet.identity_model, physics: "C:H[mrad]"}
- type: pyaml.magnet.hcorrector
  name: HC2
  model: {type: pyaml.magnet.identity_model, physics: "D:H"}
""")
    assert pbba("init", "lab.yaml", "--out", "lab")[0] == 0
    channels = read_channels(tmp_path / "lab/channels.csv", load_machine(ring).lattice)
    assert {c.readback_pv: (c.scale, c.offset_scale, c.assumed) for c in channels} == {
        "A:X": (1e-3, 1e-9, ("offset_scale",)),
        "A:Y": (1e-6, 0, ()),
        "B:X": (1e-3, 0, ("scale",)),
        "B:Y": (1, 1, ("offset_scale",)),
        "C:H": (1e-3, 0, ("low", "high")),
        "D:H": (pytest.approx(1), 0, ("scale", "low", "high")),
    }


def test_pyaml_names_each_device_that_it_leaves_out(pbba, ring, tmp_path):
    (tmp_path / "lab.yaml").write_text("""
class: pyaml.accelerator.Accelerator
energy: 1.0e+9
simulators: [{lattice: lattice.csv}]
controls: [{class: pyaml_cs_oa.controlsystem.OphydAsyncControlSystem}]
devices:
- {type: pyaml.bpm.bpm, name: NOWHERE, x_pos: "A:X[mm]"}
- {type: pyaml.bpm.bpm, name: TOO_FAR, lattice_names: "@9999", x_pos: "B:X[mm]"}
- {type: pyaml.magnet.quadrupole, name: QF1, model: {type: our_lab.model}}
- {type: pyaml.diagnostics.tune_monitor, name: TUNES}
""")
    output = pbba("init", "lab.yaml", "--out", "lab")[1]
    assert "no element for them: NOWHERE, TOO_FAR." in output
    assert "our_lab.model is a lab's own code: QF1." in output
    assert "neither BPMs nor magnets: TUNES." in output


def test_every_lab_file_is_read_rightly(tmp_path, monkeypatch):
    monkeypatch.setattr(lab_files, "subprocess", SimpleNamespace(run=run_pbba_in_this_process))
    folder = shared("lab_files")
    for number, row in enumerate(lab_files.rows_of(folder / "expected.csv")):
        (out := tmp_path / str(number)).mkdir()
        lab_files.CHECKS.get(row["file"], lab_files.channel_table)(folder, row, out)
