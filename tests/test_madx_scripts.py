"""MAD-X runs a script as it is written, and the script can change nothing."""

import subprocess
import sys

import pytest
from quick_readers import forked_readers  # noqa: F401

from pbba_bluesky import InputError
from pbba_bluesky.machines.readers import madx, read_lattice
from pbba_bluesky.machines.readers.madx_scripts import ScriptCopy

RING = """
beam, particle=electron, energy=1; kf = 1.32; kd = -1.18;
qf: quadrupole, l=0.3, k1:=kf; qd: quadrupole, l=0.3, k1:=kd;
b: sbend, l=1.6, angle=pi/6; d: drift, l=1.4;
cell: line=(qf, d, b, qd, d, b); ring: line=(6*cell); other: line=(qf, d);
"""


@pytest.fixture(scope="module")
def landlock():
    code = "from pbba_bluesky.machines.readers.isolation import confine; exit(not confine())"
    if subprocess.run([sys.executable, "-c", code]).returncode:
        pytest.skip("this system has no Landlock")


def read(folder, script):
    (path := folder / "ring.madx").write_text(RING + script)
    return read_lattice(path, verify=True)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_control_flow_is_that_of_madx(landlock, tmp_path):
    (tmp_path / "optics").mkdir()
    (tmp_path / "optics/2.str").write_text("kd = -1.1;")
    strengths = "kf\u00a0= 1.25;\r\nif (optics == 1) { return; }\r\nkf = 9;"
    (tmp_path / "optics/main.str").write_text(strengths, "utf-16")
    found = read(
        tmp_path,
        """optics = 1;
        chdir, dir="optics"; call, file="main.str"; chdir, dir="..";
        load(nn): macro = { call, file="optics/nn.str"; }; exec, load(2);
        if (optics == 2) { call, file="absent.str"; }
        choose(name): macro = { use, period=name; };
        if (optics == 1) { exec, choose(ring); } else { exec, choose(other); }
        stop;
        kf = 9;""",
    )
    assert (found.sequence, found.energy_gev, found.tunes_program) == ("ring", 1, "MAD-X")
    assert {e.name: e.k1 for e in found.elements if e.k1} == {"qf": 1.25, "qd": -1.1}
    assert found.remarks == []


def test_match_is_carried_out(landlock, pbba, tmp_path):
    match = "match, sequence=ring; global, q1=1.3, q2=1.2; vary, name=kf; vary, name=kd;"
    (tmp_path / "ring.madx").write_text(f"{RING} use, period=ring; {match} lmdif; endmatch;")
    output = pbba("init", "ring.madx")[1]
    assert "tunes 1.300 (x), 1.200 (y).\nThat agrees with the tunes from MAD-X." in output


def test_script_reads_its_own_outputs_and_leaves_earlier_ones(landlock, tmp_path):
    for name in ("ring.tfs", "madx.ps", "new.str"):
        (tmp_path / name).write_text("kf = 9;")
    (tmp_path / "ring.madx").write_text(
        RING
        + """use, period=ring; twiss, file="ring.tfs"; plot, haxis=s, vaxis=betx;
        assign, echo="new.str", truncate; print, text="kf = 1.25;"; assign, echo=terminal;
        call, file="new.str"; save, sequence=ring, file="out/ring.seq";"""
    )
    before = files_in(tmp_path)
    assert read_lattice(tmp_path / "ring.madx").elements[0].k1 == 1.25
    assert files_in(tmp_path) == before


def test_strengths_from_a_table(landlock, tmp_path):
    (tmp_path / "k.tfs").write_text('@ TYPE %04s "USER"\n* KF KD\n$ %le %le\n 1.25 -1.1\n')
    found = read(
        tmp_path, 'readmytable, file="k.tfs", table=k; setvars, table=k; use, period=ring;'
    )
    assert found.elements[0].k1 == 1.25


@pytest.mark.fresh_readers
def test_script_runs_no_command_and_changes_no_file(landlock, tmp_path):
    (kept := tmp_path / "kept").write_text("as it was")
    made = tmp_path / "made"
    found = read(
        tmp_path,
        f"""use, period=ring; system, "touch {made}";
        do(it): macro = {{ it, "touch {made}"; }}; exec, do(system);
        twiss, file="{made}"; twiss, file="{kept}";
        to(nn): macro = {{ twiss, file="nn"; }}; exec, to(kept);
        copyfile, file="ring.madx", to="{made}"; renamefile, file="{kept}", to="{made}";
        removefile, file="{kept}"; removefile, file="kept";""",
    )
    assert sorted(tmp_path.iterdir()) == [kept, tmp_path / "ring.madx"]
    assert kept.read_text() == "as it was"
    assert any("SYSTEM commands are not run: touch" in remark for remark in found.remarks)
    assert not found.tunes_program


def test_magnets_stay_whole_and_the_omission_is_named(landlock, tmp_path):
    found = read(tmp_path, "use, period=ring; makethin, sequence=ring; use, period=ring;")
    assert found.elements[0].length == 0.3
    assert "MAKETHIN is left out" in found.remarks[0]
    assert not found.tunes_program


@pytest.mark.fresh_readers
def test_missing_file_is_refused_with_the_warnings_before_it(tmp_path):
    with pytest.raises(InputError, match=r"cannot open input file: absent.str.*unknown: qq"):
        read(tmp_path, 'qq, k1=1; option, -warn; call, file="absent.str";')


def test_no_other_line_stands_in_for_one_that_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match=r"no USE takes effect.*unknown sequence skipped: rnig"):
        read(tmp_path, "use, period=rnig;")


def test_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cpymad", None)
    with pytest.raises(InputError, match=r"MAD-X file, which needs the extra `all`"):
        madx.read_madx(tmp_path / "ring.madx", RING, None, False)


@pytest.mark.parametrize(
    ("script", "word"),
    [
        ('call, file="k.str"; use, period=ring; twiss; ! system', None),
        ('system, "true";', "SYSTEM"),
        ('sys\ntem, "true";', "SYSTEM"),
        ('call, file="unsafe.str";', "SYSTEM"),
        ('twiss, file="ring.tfs";', "FILE"),
        ('call, file="{folder}/k.str";', "CALL"),
        ("do: macro = { a = 1; }; exec, do;", "EXEC"),
    ],
)
def test_without_landlock_only_definitions_are_run(tmp_path, monkeypatch, script, word):
    (tmp_path / "k.str").write_text(strengths := "if (a == 0) { return; }\nkf = 9;")
    (tmp_path / "unsafe.str").write_text('system, "true";')
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path / "scratch")
    text = RING + script.replace("{folder}", str(tmp_path))
    arguments = tmp_path / "ring.madx", text, False, {"system", "call", "exec", "twiss", "use"}
    if word:
        with pytest.raises(InputError, match=f"has .*{word}.* Landlock"):
            ScriptCopy(*arguments)
    else:
        folder = ScriptCopy(*arguments).main_file.parent
        assert sorted(path.name for path in folder.iterdir()) == ["k.str", "pbba-main.madx"]
        assert (folder / "k.str").read_text() == strengths  # MAD-X returns only at a line's end
