"""Lattices as labs keep them."""

import csv
from importlib.resources import files
from types import SimpleNamespace

import at
import lattice_files
import numpy as np
import pytest
from quick_readers import forked_readers  # noqa: F401
from support import assert_accurate, run, run_pbba_in_this_process, shared, simulated

from pbba_bluesky import load_machine, plan_alignment
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.plans import align

MADX = """
qf: quadrupole, l=0.15, k1=1.32;  qd: multipole, knl={0, -0.354};
b: sbend, l=1.6, angle=pi/6;  m: monitor;  d: drift, l=0.4;
hk: hkicker;  vk: vkicker;
cell: line=(hk, d, d, qf, m, qf, d, b, d, vk, d, qd, m, d, b, d);
whole: line=(6*cell);
"""
ELEGANT = """
QF: KQUAD, L=0.15, K1=1.32
QD: KQUAD, L=0.3, K1=-1.18
B: CSBEND, L=1.6, ANGLE=0.5235987755983
M: MONI
D: DRIF, L=0.4
HK: HKICK
VK: VKICK
CELL: LINE=(HK, D, D, QF, M, QF, D, B, D, VK, D, QD, M, D, B, D)
WHOLE: LINE=(6*CELL)
"""


def real_ring(name):
    return files("machine_data") / name


@pytest.mark.parametrize(("name", "text"), [("ring.madx", MADX), ("ring.lte", ELEGANT)], ids=str)
def test_madx_and_elegant(tmp_path, pbba, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8-sig")
    status, output = pbba("init", name, "--energy-gev", 1)
    assert status == 0, output
    machine = load_machine("machine.toml")
    assert machine.is_ring
    assert [len(names) for names in machine.correctors] == [6, 6]
    assert len(machine.magnets) == len(machine.bpms) == 12
    assert machine.lattice[next(iter(machine.magnets))].length == pytest.approx(0.3)
    result = run(simulated(machine, "tracking"), align)
    assert result.ok
    assert_accurate(result, within_um=6)


@pytest.mark.parametrize("suffix", [".mat", ".m", ".json"])
def test_at_formats_with_periods_slices_markers_and_radiation(tmp_path, pbba, suffix):
    half = at.Multipole("Q", 0.15, [0, 0], [0, 1.32])
    cell = [
        *(half, at.Marker("BPM"), half, at.Drift("D", 0.4), at.Sextupole("S", 0.2, 2.0)),
        *(at.Dipole("B", 1.6, np.pi / 6), at.Drift("D", 1), at.Quadrupole("QD", 0.3, -1.18)),
        *(at.Marker("BPM"), at.Drift("D", 0.3), at.Sextupole("S", 0.2, -2.0)),
        *(
            at.Dipole("B", 1.6, np.pi / 6),
            at.Drift("D", 1),
            at.RFCavity("RF", 0, 1e5, 5e8, 13, 1e9),
        ),
    ]
    source = at.Lattice([e.deepcopy() for e in cell], energy=1e9, periodicity=6)
    tunes = source.disable_6d(copy=True).get_tune(get_integer=True)
    source.enable_6d(copy=True).save(str(tmp_path / f"ring{suffix}"))
    status, output = pbba("init", f"ring{suffix}")
    assert status == 0
    assert "no horizontal correctors" in output
    assert pbba("init", f"ring{suffix}")[0] == 2  # it would overwrite
    pbba("init", f"ring{suffix}", "--out", "again", "--hcorrectors", "S", "--vcorrectors", "S")
    machine = load_machine("again/machine.toml")
    assert optics_of(machine).tunes == pytest.approx(tunes, abs=1e-4)
    assert list(machine.magnets)[:4] == ["Q_1", "S_1", "QD_1", "S_2"]
    assert machine.lattice.positions(["BPM_1"]) == machine.lattice.positions(["Q_1"])
    assert (tmp_path / "again/channels.csv").read_text().count("S_12,") == 3


@pytest.mark.parametrize(
    ("name", "patterns", "bpms", "tunes"),
    [
        ("hmba.mat", ["S[HDF]*"], 320, (76.21, 27.34)),
        ("esrf.m", ["S[0-9]*"], 224, (36.44, 13.39)),
        ("soleil.m", [], 122, (18.157, 10.228)),
        ("australian_synchrotron.m", [], 98, (13.29, 5.216)),
        ("thomx.m", [], 24, (3.17, 1.64)),
    ],
)
def test_real_rings(pbba, name, patterns, bpms, tunes):
    options = ["--hcorrectors", *patterns, "--vcorrectors", *patterns] if patterns else []
    assert pbba("init", real_ring(name), *options)[0] == 0
    machine = load_machine("machine.toml")
    assert len(machine.bpms) == bpms
    assert optics_of(machine).tunes == pytest.approx(tunes, abs=1e-3)
    assert plan_alignment(machine).paired.sum() >= bpms / 2
    if bpms < 50:  # benchmarks/real_rings.py runs them all
        assert run(simulated(machine, "tracking"), align).ok


def test_unreadable_lattice(tmp_path, pbba):
    (tmp_path / "ring.mat").write_bytes(b"not a lattice")
    status, output = pbba("init", "ring.mat")
    assert status == 2
    assert "ring.mat cannot be read" in output
    assert not (tmp_path / "machine.toml").exists()


def test_small_files_with_one_feature_each(monkeypatch):
    monkeypatch.setattr(lattice_files, "subprocess", SimpleNamespace(run=run_pbba_in_this_process))
    folder = shared("small_lattices")
    with (folder / "expected.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    stems = (*lattice_files.COUNTS, *lattice_files.SAID, "loco", "ktap", "wiggler_after_linac")
    for number, row in enumerate(rows):
        if row["file"].startswith(stems):
            assert lattice_files.one_file(folder, rows, False, number), row["file"]
