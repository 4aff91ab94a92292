"""What each format can say, on one small ring: the optics must come out the same every way."""

import json
import math
import os
import shutil
import sys
from importlib.util import find_spec

import at
import numpy as np
import pytest
from quick_readers import forked_readers  # noqa: F401
from support import HEAD, assert_accurate, run, simulated

from pbba_bluesky import InputError, load_machine
from pbba_bluesky.machines.readers import isolation, read_lattice
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.plans import align

PARTS = """
qf: quadrupole, l=0.3, k1=1.32; qd: quadrupole, l=0.3, k1=-1.18;
b: sbend, l=1.6, angle=pi/6; d: drift, l=0.7; m: monitor; n: monitor; k: kicker; x: marker;
"""
CELLS = "cell: line=(k, d, qf, m, d, b, k, d, qd, n, d, b); ring: line=(x, 6*cell);"
BEAM = "beam, particle=electron, energy=1.5;"
SAME_RING = {
    "ring.lte": """% 1.32 sto strong
        QF: KQUAD, L=0.3, K1="strong"
        QD: QUAD, L="0.6 2 /", K1=-1.18
        B: CSBEND, L=1.6, &
          ANGLE="pi 6 /"
        D: LSCDRIFT, L=0.7
        M: MONI
        K: KICKER
        W: WATCH, FILENAME="%s.w"
        BACK: LINE=(B, D, M, QD, D, K)
        CELL: LINE=(K, D, QF, M, D, B, -BACK)
        RING: LINE=(W, 6*CELL)""",
    "ring.mad": """STRONG := 2*0.66
        QF: QUAD, L=0.3, K1=STRONG
        QD: QUADRUPOLE, L=QF[L], &
          K1=-1.18 ! continued
        B: SBEN, L=1.6, ANGLE=TWOPI/12
        D: DRIFT, L=0.7
        M: MONITOR
        K: KICKER
        HALF(Q): LINE=(K, D, Q, M, D, B)
        RING: LINE=(6*(HALF(QF), HALF(QD)))
        USE, RING""",
    "ring.lat": """define lattice; Energy = 1.5; { a comment }
        qf: quadrupole, l=0.3, k=1.32, n=4; qd: quadrupole, l=0.3, k=-1.18;
        b: bending, l=1.6, t=30, k=0; d: drift, l=0.7; m: beam position monitor;
        h: corrector, horizontal; v: corrector, vertical;
        one: h, v, d, qf, m, d, b, h, v, d, qd, m, d, b;
        cell: one, symmetry=6; end;""",
}


def init(pbba, folder, name, text, *options):
    (folder / name).write_text("\n".join(line.strip() for line in text.splitlines()))
    status, output = pbba("init", name, *options)
    assert status == 0, output
    return load_machine("machine.toml"), output


def madx_tunes(text):
    from cpymad.madx import Madx

    with Madx(stdout=False) as program:
        program.input(text + ("" if "use," in text else "use, sequence=ring;"))
        summary = program.twiss().summary
        return summary.q1, summary.q2


@pytest.fixture(scope="module")
def tunes():
    return pytest.approx(madx_tunes(PARTS + CELLS + BEAM), abs=1e-5)


CHANGES = {
    "seqedit": "use, sequence=ring; q: multipole, knl={0, 0.04}; seqedit, sequence=ring; flatten;"
    "replace, element=x, by=m; install, element=q, at=0.7; endedit; use, sequence=ring;",
    "use": "other: line=(qf, d, qd); use, sequence=ring;",
    "reverse rbend": "r: rbend, l=0.5, angle=-0.2; f: rbend, l=0.5, angle=0.2; x: line=(r, f);",
    "thin bend": "t: multipole, lrad=1.6, knl={0.1}; x: line=(t, d);",
    "solenoid": "s: solenoid, l=0.5, ks=0.4; x: line=(s);",
    "matrix": "u: matrix, rm43=-0.08; x: line=(u);",
    "skew and tilted": "s: quadrupole, l=0.2, k1s=0.1; t: quadrupole, l=0.2, k1=0.3, tilt=0.2;"
    "x: line=(s, t);",
}


@pytest.mark.parametrize("change", CHANGES)
def test_madx_agrees_with_its_own_twiss(pbba, tmp_path, change):
    text, extra = PARTS + CELLS + BEAM, CHANGES[change]
    text = text.replace("x: marker;", extra) if "x: line" in extra else text + extra
    machine, output = init(pbba, tmp_path, "ring.madx", text, "--geometry", "ring")
    assert optics_of(machine).tunes == pytest.approx(madx_tunes(text), abs=3e-4)
    assert "WARNING" not in output
    if change in ("solenoid", "skew and tilted"):
        result = run(simulated(machine, "tracking"), align, ["qf", "qd"])
        assert result.ok
        assert_accurate(result, within_um=6)


@pytest.mark.parametrize("name", SAME_RING)
def test_elegant_mad8_and_tracy(pbba, tmp_path, tunes, name):
    machine, _ = init(pbba, tmp_path, name, SAME_RING[name], "--energy-gev", 1.5)
    assert optics_of(machine).tunes == tunes
    assert (len(machine.bpms), *map(len, machine.correctors)) == (12, 12, 12)


@pytest.mark.parametrize(
    ("name", "length", "expected"),
    [("a.madx", "0.3", "MAD-X"), ("a.txt", "qf->l", "MAD-X"), ("a.txt", "qf[l]", "MAD8")],
)
def test_ampersand_alone_does_not_make_a_file_mad8(tmp_path, name, length, expected):
    (path := tmp_path / name).write_text(f"{PARTS} e: drift, l={length};\nr: line=(qf, &\ne);")
    found = read_lattice(path)
    assert (found.format, found.elements[-1].length) == (expected, 0.3)


def test_twiss_table_and_its_own_tunes(pbba, tmp_path, tunes):
    madx_tunes(PARTS + CELLS + BEAM + 'use, sequence=ring; twiss, file="ring.tfs";')
    text = (tmp_path / "ring.tfs").read_text()
    machine, output = init(pbba, tmp_path, "ring.tfs", text)
    assert optics_of(machine).tunes == tunes
    assert "agrees with the file's own length and the tunes from the table's header" in output
    (tmp_path / "off.tfs").write_text(text.replace(" 0.396 ", " 0.41 "))
    assert "WARNING: the file's own tunes" in pbba("init", "off.tfs", "--out", "off")[1]


def test_xsuite(pbba, tmp_path, tunes):
    elements = {
        "qf": {"__class__": "Quadrupole", "length": 0.3, "k1": 1.32},
        "qd": {"__class__": "Quadrupole", "length": 0.3, "k1": -1.18},
        "b": {"__class__": "Bend", "length": 1.6, "k0": math.pi / 9.6, "h": math.pi / 9.6},
        "d": {"__class__": "Drift", "length": 0.7},
        "bpm": {"__class__": "Marker"},
        "cor": {"__class__": "Marker"},
    }
    names = [name for q in ("qf", "qd") * 6 for name in ("cor", "d", q, "bpm", "d", "b")]
    text = json.dumps({"elements": elements, "element_names": names})
    machine, output = init(pbba, tmp_path, "ring.json", text, "--energy-gev", 1.5)
    assert optics_of(machine).tunes == tunes
    assert "guessed: cor" in output
    assert ("agrees with the tunes from Xsuite" in output) == bool(find_spec("xsuite"))


@pytest.mark.parametrize(
    ("name", "text"),
    [("ring.lte", SAME_RING["ring.lte"]), ("ring.mad", SAME_RING["ring.mad"])],
    ids=["Elegant", "MAD8"],
)
def test_only_the_own_program_confirms_tunes(pbba, tmp_path, tunes, name, text):
    comment = "! tunes = {:.3f}, {:.3f}\n".format(*tunes.expected)
    output = init(pbba, tmp_path, name, comment + text, "--energy-gev", 1.5)[1]
    if name == "ring.lte" and shutil.which("elegant") and "RPN_DEFNS" in os.environ:
        assert "agrees with the tunes from Elegant" in output
    else:
        assert "agrees" not in output
        assert "has not confirmed" in output


@pytest.mark.skipif(not shutil.which("elegant"), reason="Elegant is not installed")
@pytest.mark.fresh_readers
def test_elegant_checks_the_tunes_without_its_definitions(tmp_path, tunes, monkeypatch):
    monkeypatch.delenv("RPN_DEFNS", raising=False)
    (path := tmp_path / "ring.lte").write_text(SAME_RING["ring.lte"].replace("pi", str(math.pi)))
    found = read_lattice(path, 1.5, verify=True)
    assert (found.tunes_program, found.tunes) == ("Elegant", tunes)


def test_at_cavity_in_a_line_accelerates(tmp_path):
    cavity = at.RFCavity("C", 0.5, 2e7, 5e8, 1, 1e8, TimeLag=299792458.0 / 5e8 / 12)
    at.Lattice([cavity], energy=1e8, periodicity=1).save(tmp_path / "line.mat")
    assert read_lattice(tmp_path / "line.mat").cavities[0].gain_gev == pytest.approx(0.01)


def test_refusal_names_what_was_left_out(pbba, tmp_path):
    text = SAME_RING["ring.lte"].replace("QD: QUAD", "QD: LENS")
    (tmp_path / "machine.toml").write_text(HEAD.replace("lattice.csv", "ring.lte"))
    (tmp_path / "ring.lte").write_text(text)
    for command in (
        ["init", "ring.lte", "--energy-gev", 1, "--out", "b"],
        ["plan", "machine.toml"],
    ):
        status, output = pbba(*command)
        assert status == 2
        assert "unstable" in output
        assert "LENS is not modelled, and counts as a drift: QD" in output


def test_at_field_scaling_wiggler_and_any_variable_name(pbba, tmp_path):
    cell = [at.Monitor("M"), at.Corrector("K", 0, [0, 0]), at.Drift("D", 1.4)]
    cell += [at.Dipole("B", 1.6, math.pi / 6)]
    qf, qd = at.Quadrupole("QF", 0.3, 1.32, FieldScaling=1.04), at.Quadrupole("QD", 0.3, -1.18)
    wiggler = at.Wiggler("W", 0.5, 0.05, 1.8, Energy=1.5e9)
    ring = at.Lattice([qf, *cell, qd, *cell] * 6 + [wiggler], energy=1.5e9, periodicity=1)
    ring.save("ring.mat", mat_key="storage")
    assert pbba("init", "ring.mat")[0] == 0
    expected = ring.get_tune(get_integer=True)
    assert optics_of(load_machine("machine.toml")).tunes == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("beam", ["gamma=2935.43", "brho=5.00346", "pc=1.5"])
def test_energy_in_other_terms(tmp_path, beam):
    (tmp_path / "ring.madx").write_text(PARTS + CELLS + f"beam, particle=electron, {beam};")
    assert read_lattice(tmp_path / "ring.madx").energy_gev == pytest.approx(1.5, rel=1e-4)


def test_cavity_in_a_line_damps_the_orbit_and_is_aligned_through(pbba, tmp_path):
    parts = SAME_RING["ring.lte"].split("BACK")[0]
    text = parts + "C: RFCA, L=1, VOLT=5e7, PHASE=90, CHANGE_P0=1\n"
    text += "H: LINE=(K, D, QF, M, D, C, K, D, QD, M, D, C)\nL: LINE=(K, D, 4*H, D, M, D, M, D, M)"
    machine, output = init(pbba, tmp_path, "linac.lte", text, "--energy-gev", 0.1)
    assert "from 0.1 to 0.5 GeV" in output
    product = np.prod([np.linalg.det(m[:2, :2]) for m in machine.lattice.matrices.values()])
    assert product == pytest.approx(0.2, rel=1e-3)
    assert corrector_response(machine, machine.bpms).any()
    result = run(simulated(machine, "tracking"), align)
    assert sum(row.ok for row in result.rows) >= 7
    assert_accurate(result, within_um=10)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("ring.madx", PARTS + CELLS, "--energy-gev"),
        ("ring.m", "function r = ring\nd = atdrift('D', 1);\nr = [d d];", "save"),
        ("ring.bmad", "q: quad", "export"),
        ("ring.mad", SAME_RING["ring.mad"] + "\nSEQEDIT, RING", "ring, which is no sequence"),
        *(
            (name, end.join(["a0: drift, l=1", *lines, ""]), "200000 elements")
            for lines in [[f"a{n + 1}: line=(100*a{n})" for n in range(5)]]
            for name, end in (("big.lte", "\n"), ("big.mad", "\n"))
        ),
    ],
    ids=lambda value: value[:10],
)
def test_refusals_name_the_way_out(pbba, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    status, output = pbba("init", name)
    assert (status, message in output) == (2, True), output


def test_repr_file_with_numpy_scalars_and_blank_lines(tmp_path):
    text = "{'energy': 1e9}\nCorrector('C', np.float64(0.1), array([np.float64(0.0), 0.0]))\n \n"
    (tmp_path / "ring.repr").write_text(text)
    (corrector,) = read_lattice(tmp_path / "ring.repr").elements
    assert (corrector.kind, corrector.length) == ("corrector", 0.1)


def test_repr_file_without_its_line_of_parameters(tmp_path):
    (tmp_path / "ring.repr").write_text("Drift('D', 1.5)\n")
    assert [e.length for e in read_lattice(tmp_path / "ring.repr").elements] == [1.5]


@pytest.mark.parametrize("suffix", [".repr", ".m", ".mat", ".json", ".madx", ".csv"])
@pytest.mark.parametrize("content", [b"", " \r\n".encode("utf-8-sig"), "\n".encode("utf-16")])
def test_empty_file_is_called_empty(tmp_path, suffix, content):
    (path := tmp_path / f"ring{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"ring{suffix} is empty"):
        read_lattice(path)


TWISS_TABLE = "@ LENGTH %le 2\n* NAME KEYWORD S L K1L\n$ %s %s %le %le %le\nQ QUADRUPOLE 1 1 0.1"


@pytest.mark.parametrize("name", [*SAME_RING, "ring.tfs", "ring.madx"])
def test_no_break_spaces_are_spaces(tmp_path, name):
    text = (SAME_RING | {"ring.tfs": TWISS_TABLE, "ring.madx": PARTS + CELLS})[name]
    (path := tmp_path / name).write_text(text)
    expected = read_lattice(path).elements
    path.write_text(text.replace(" ", "\u00a0"), "utf-8")
    assert read_lattice(path).elements == expected != []


@pytest.mark.fresh_readers
def test_repr_file_runs_no_code(pbba, tmp_path):
    made = tmp_path / "made"
    (tmp_path / "ring.repr").write_text(f"{{}}\nDrift('D', open({str(made)!r}, 'w').write('x'))\n")
    assert pbba("init", "ring.repr", "--out", "other")[0] == 2
    assert not made.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="MAD-X loops differently there")
@pytest.mark.fresh_readers
def test_reader_that_hangs_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "MOST_SECONDS", 2)
    (tmp_path / "ring.madx").write_text(PARTS + CELLS + "while (1 > 0) { a = 1; };")
    with pytest.raises(InputError, match="the reader was ended"):
        read_lattice(tmp_path / "ring.madx")
