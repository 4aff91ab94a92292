"""Properties of the readers that are our own, and what they do with attributes and magnets."""

import gzip
import json

import numpy as np
import pytest
from drawn_lattices import ENERGY_GEV, WRITERS, half_cells, whole
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from quick_readers import forked_readers  # noqa: F401
from support import ROOT

from pbba_bluesky import InputError, load_machine
from pbba_bluesky.machines.lattice import ORDERS, Element, Lattice
from pbba_bluesky.machines.readers import isolation, read_lattice, read_text
from pbba_bluesky.machines.roles import assign_channels
from pbba_bluesky.optics.maps import element_maps, gradients_of

SEEDED = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


def read(folder, text, name="ring.txt"):
    """In this process, which is quicker."""
    (path := folder / name).write_text(text, "utf-8")
    return read_text(path, text, ENERGY_GEV, None, False)


def optics(lattice):
    total = np.eye(5)
    for matrix in element_maps(lattice, gradients_of(lattice), np.arange(len(lattice)))[0]:
        total = matrix @ total
    sextupoles = lattice.column("k2") * lattice.column("length")
    return [*total.ravel(), lattice.length, sextupoles.sum()]


@pytest.mark.parametrize("name", WRITERS)
@settings(SEEDED, max_examples=30)
@given(half=half_cells, random=st.randoms(use_true_random=False))
def test_drawn_lattice_reads_back_with_the_same_optics(tmp_path, name, half, random):
    found = read(tmp_path, WRITERS[name](half, random))
    assert found.format == name
    assert [remark for remark in found.remarks if "uses no line" not in remark] == []
    expected = optics(Lattice(whole(half, swaps_faces=name != "MAD8")))
    assert optics(found.lattice(True, ENERGY_GEV)) == pytest.approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", WRITERS)
@settings(SEEDED, max_examples=40)
@given(half=half_cells, random=st.randoms(use_true_random=False))
def test_damaged_file_is_read_or_refused_by_name(tmp_path, name, half, random):
    text = WRITERS[name](half, random)
    for _ in range(random.randint(1, 3)):
        start = random.randrange(len(text) + 1)
        junk = random.choice(["", "(", ")", '"', ",", "=", "*", "1e999", "9" * 30, "é", text[:40]])
        text = text[:start] + junk + text[start + random.choice([0, 1, 5, 1000]) :]
    try:
        with isolation.damage_reported(tmp_path / "ring.txt"):
            lattice = read(tmp_path, text).lattice(True, ENERGY_GEV)
    except InputError as error:
        assert "ring.txt" in str(error)
    else:
        assert np.isfinite(lattice.column("length")).all()


@pytest.mark.fresh_readers
def test_endless_reading_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "MOST_SECONDS", 0.01)
    (path := tmp_path / "ring.lte").write_text("D: DRIF, L=1\nRING: LINE=(D)")
    with pytest.raises(InputError, match="still being read"):
        read_lattice(path)


@pytest.mark.parametrize(
    ("name", "text", "attribute"),
    [
        ("a.lte", "Q: KQUAD, L=1, K1=1, LEFFECTIVE=0.9, N_KICKS=8", "LEFFECTIVE"),
        ("a.lte", 'Q: KQUAD, L=1, SYSTEMATIC_MULTIPOLES="m.sdds"', "SYSTEMATIC_MULTIPOLES"),
        ("a.lte", "Q: CSBEND, L=1, ANGLE=0.1, F1=0.1", "F1"),
        ("a.lte", "Q: MAGNIFY, MX=2, MY=1", "MX"),
        ("a.mad8", "Q: SBEND, L=1, ANGLE=0.1, H1=0.3, H2=0, TYPE=X", "H1"),
        ("a.mad8", "Q: DRIFT, L=1, K1=0.3", "K1"),
        ("a.mad8", "Q: HKICKER, KICK=1E-3", "KICK"),
    ],
)
def test_attribute_that_is_left_out_is_named(tmp_path, name, text, attribute):
    (remark,) = read(tmp_path, f"{text}\nR: LINE=(Q)\n", name).remarks
    assert remark.upper().endswith(f"({attribute}): Q.")


@pytest.mark.parametrize(("option", "length"), [("", 1.010493), ("OPTION, -RBARC", 1.0)])
def test_mad8_takes_the_length_of_an_rbend_as_straight(tmp_path, option, length):
    found = read(tmp_path, f"{option}\nB: RBEND, L=1, ANGLE=0.5\nR: LINE=(B)")
    assert found.elements[0].length == pytest.approx(length)


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ("REMOVE, ELEMENT=B", {"a": 1, "c": 8}),
        ("MOVE, ELEMENT=A, TO=2, FROM=B", {"b": 4, "a": 6, "c": 8}),
        ("MOVE, ELEMENT=C, BY=-1", {"a": 1, "b": 4, "c": 7}),
        ("REPLACE, ELEMENT=B, BY=Q", {"a": 1, "q": 4, "c": 8}),
        ("CYCLE, START=B", {"b": 0, "c": 4, "a": 7}),
        ("REFLECT", {"c": 2, "b": 6, "a": 9}),
    ],
)
def test_edits_of_a_sequence(tmp_path, edit, expected):
    text = "Q: QUAD, L=1, K1=1\nS: SEQUENCE, L=10\nA: Q, AT=1\nB: MARKER, AT=4\nC: Q, AT=8\n"
    lattice = read(tmp_path, f"{text}ENDSEQUENCE\nSEQEDIT, S\n{edit}\nENDEDIT").lattice(True, 1)
    names = [element.name for element in lattice.elements if element.kind != "drift"]
    assert (names, lattice.length) == (list(expected), 10)
    assert lattice.positions(names) == pytest.approx(list(expected.values()))


@pytest.mark.parametrize(
    ("text", "program"),
    [
        ("DRIFT D1 = (L = 0.1);\nLINE R = (D1);", "SAD"),
        ("parameter[geometry] = closed\nd: drift, l = 1\nr: line = (d)", "Bmad"),
        ("d: drift, l=1, ax=10, ay=10;\nring: d, nper=4;", "OPA"),
        ("PALS:\n  facility:\n    - d: {kind: Drift, length: 1}", "PALS"),
    ],
)
def test_format_that_is_not_read_is_named(tmp_path, text, program):
    with pytest.raises(InputError, match=f"is an? {program} file.*([Ee]xport|Convert)"):
        read(tmp_path, text, "ring.lat")


MAGNETS = """
QH: QUAD, L=0.2, K1=1
SF: SEXT, L=0.2, K2=20
OCT: MULT, K3L=50, K1L=1E-4
OFF: QUAD, L=0.1, TILT
ON: QUAD, L=0.1, K1=0.01, TILT
TALK: MULT, K1L=0.002
SX: MULT, K2L=4, K1L=0.03, T1
D: DRIFT, L=1
R: LINE=(QH, OCT, QH, D, OFF, D, ON, D, TALK, D, SF, D, SX)
"""


def test_magnet_is_what_it_mainly_is(tmp_path):
    lattice = read(tmp_path, MAGNETS).lattice(True, 1)
    kinds = {e.name: e.kind for e in lattice.elements if e.kind != "drift"}
    assert kinds == {
        "qh": "quadrupole",
        "oct": "octupole",
        "off": "skew_quadrupole",
        "on": "skew_quadrupole",
        "talk": "multipole",
        "sf": "sextupole",
        "sx": "sextupole",
    }
    assert lattice.host("oct").k3 * lattice["qh"].length == pytest.approx(50)


def test_machine_files_before_format_3_keep_their_names_and_frames(tmp_path):
    found = read(tmp_path, MAGNETS)
    old = found.lattice(True, 1, file_format=2)
    assert (old["qh_2"].length, old["on"].k1, old["on"].kind) == (0.2, 0.01, "quadrupole")
    assert optics(old) == pytest.approx(optics(found.lattice(True, 1)), abs=1e-4)


def test_stored_machine_file_of_format_4_keeps_its_magnets_and_correctors():
    machine = load_machine(ROOT / "tests/stored/format4/machine.toml")
    lengths = {name: machine.lattice[name].length for name in machine.magnets}
    assert list(lengths)[:4] == ["QF_END_1", "QD_1", "QF_END_2", "QD_2"]
    assert list(lengths.values()) == pytest.approx([0.3] * 12)
    assert [len(names) for names in machine.correctors] == [6, 6]


PROFILE = """
A: QUAD, L=0.05, K1=0.4
B: QUAD, L=0.1, K1=1.6
C: QUAD, L=0.1, K1=2
TAIL: QUAD, L=0.05, K1=-0.01
M: MONITOR
D: DRIFT, L=1
"""


@pytest.mark.parametrize("tilt", ["", ", TILT=0.1", ", TILT"])
def test_gradient_profile_is_one_magnet_with_the_same_optics(tmp_path, tilt):
    text = PROFILE.replace("QUAD", "QUAD" + tilt) + "R: LINE=(D, A, B, C, M, C, B, TAIL, D)"
    found = read(tmp_path, text)
    lattice, old = found.lattice(True, 1), found.lattice(True, 1, file_format=3)
    assert [e.name for e in lattice.elements if "quadrupole" in e.kind] == ["a"]
    assert lattice.host("m").length == pytest.approx(0.5)
    assert {"a", "b_1", "c", "b_2", "tail"} <= old.index.keys()
    assert optics(lattice) == pytest.approx(optics(old), abs=1e-10)


@pytest.mark.parametrize(("line", "count"), [("B, C", 2), ("B, C, N, B", 4), ("A, D, B, D, C", 3)])
def test_magnets_that_are_no_profile_stay_apart(tmp_path, line, count):
    found = read(tmp_path, f"{PROFILE}N: QUAD, L=0.1, K1=-2\nR: LINE=({line})")
    assert [e.kind for e in found.lattice(True, 1).elements].count("quadrupole") == count


def test_profile_of_weak_slices_and_sliced_dipole_with_thin_sextupoles(tmp_path):
    text = "".join(f"S{n}: QUAD, L=0.002, K1={5 + n / 10}\n" for n in range(40))
    text += """Q: QUAD, L=0.2, K1=6
    B: SBEND, L=0.01, ANGLE=0.01
    F: MULT, K2L=0.3
    D: DRIFT, L=1
    """
    text += f"R: LINE=(Q, D, {', '.join(f'S{n}' for n in range(40))}, D, 4*(B, F), D, F)"
    magnets = [e for e in read(tmp_path, text).lattice(True, 1).elements if e.kind in ORDERS]
    assert [e.name for e in magnets] == ["q", "s0", "f_5"]


def test_bend_without_an_angle_is_a_quadrupole_unless_it_is_part_of_a_dipole(tmp_path):
    text = """
    Q: CSBEND, L=0.3, ANGLE=1e-10, K1=1
    P: SBEN, L=0.3, K1=-1
    END: CSBEND, L=0.1, K1=-0.4
    B: CSBEND, L=1, ANGLE=0.1, K1=-0.5
    D: DRIF, L=1
    R: LINE=(Q, D, P, D, END, B)"""
    lattice = read(tmp_path, text, "a.lte").lattice(True, 1)
    assert [lattice[name].kind for name in ("Q", "P", "END")] == [*["quadrupole"] * 2, "dipole"]


def test_kicker_that_does_not_steer_is_no_corrector(tmp_path):
    text = "A: HKICK, L=0.2, STEERING=0\nB: HKICK, STEERING=1\nC: VKICK\nR: LINE=(A, B, C)"
    kinds = [e.kind for e in read(tmp_path, text, "a.lte").elements]
    assert kinds == ["drift", "hcorrector", "vcorrector"]


@pytest.mark.parametrize(
    ("names", "planes", "before_format_4"),
    [
        ("HCM_01_1 HCOR.A H_COR CH_ARC COR_X XC1 HTRIM H1 H1_2", "h", "h"),
        ("VSTR_A VKICK_S1 CV YCOR", "v", "v"),
        ("h2_007a_ceb HEBT_COR1 XL.CM1 HVCOR CHV1 XYC", "hv", "h"),
        ("V1_003A_CEB", "hv", "v"),
        ("COR1 K", "hv", "hv"),
    ],
)
def test_planes_of_a_corrector_by_its_name(names, planes, before_format_4):
    for name in names.split():
        lattice = Lattice([Element(name, "corrector")])
        for file_format, expected in ((4, planes), (3, before_format_4)):
            channels = assign_channels(lattice, {}, file_format=file_format)[0]
            assert "".join(channel.role[0] for channel in channels) == expected, name


def test_mad8_logical_values(tmp_path):
    text = "BEAM, ENERGY=2, RADIATE=.FALSE., BUNCHED=.T.\nD: DRIFT, L=1\nR: LINE=(D)"
    assert read(tmp_path, text).energy_gev == 2


def test_tracy_takes_attributes_of_elements_and_lengths_of_lines(tmp_path):
    text = "define lattice; q: quadrupole, l=0.4, k=1; two: q, q; d: drift, l=3-two.l-q.L;"
    found = read(tmp_path, text + "r: d, q; cell: r, symmetry=1; end;")
    assert found.elements[0].length == pytest.approx(1.8)


@pytest.mark.parametrize(
    "particle",
    [
        {"particle_ref": {"mass0": 5e5, "gamma0": [4000]}},
        {"particle_ref": {"mass0": 5e5, "p0c": 2e9}},
        {"particle_ref": "e", "env_particles": {"e": {"mass0": 5e5, "p0c": [2e9]}}},
    ],
)
def test_xsuite_particles_compression_and_general_magnet(tmp_path, particle):
    magnet = {"__class__": "Magnet", "length": 0.4, "k1": 0.6}
    content = {"elements": {"q": magnet}, "element_names": ["q"], **particle}
    (path := tmp_path / "line.json.gz").write_bytes(gzip.compress(json.dumps(content).encode()))
    found = read_lattice(path)
    assert found.energy_gev == pytest.approx(2)
    assert found.lattice(False, 2)["q"].kind == "quadrupole"


@pytest.mark.parametrize(("model", "count"), [("straight-body", 1), ("curved-body", 0)])
def test_xsuite_gradient_in_a_straight_bend_is_named(tmp_path, model, count):
    bend = {"__class__": "RBend", "length": 1.0, "angle": 0.2, "k1": 0.3, "rbend_model": model}
    content = {"elements": {"b": bend}, "element_names": ["b"]}
    remarks = read(tmp_path, json.dumps(content), "line.json").remarks
    assert remarks == ["A straight RBend's gradient is taken to follow the beam's arc: b."] * count


@pytest.mark.parametrize("kind", ["Wire", "rbend"])
def test_xsuite_class_that_is_named_like_a_mad_type_is_not_dropped_in_silence(tmp_path, kind):
    content = {"elements": {"w": {"__class__": kind}}, "element_names": ["w"]}
    (remark,) = read(tmp_path, json.dumps(content), "line.json").remarks
    assert remark.endswith(f"{kind.upper()} is not modelled, and counts as a drift: w.")


def test_xsuite_element_that_is_not_defined_is_named(tmp_path):
    content = {"elements": {"m": {"__class__": "Marker"}}, "element_names": ["m", "q"]}
    with pytest.raises(InputError, match="q is in the line, and is not defined"):
        read(tmp_path, json.dumps(content), "line.json")


def test_accents_in_a_machine_file_have_one_form(ring):
    ring.write_text(ring.read_text().replace('"small"', '"anne\u0301e"'), "utf-8")
    assert load_machine(ring).name == "ann\u00e9e"
