"""The `pbba` command on the simulation, and the IPython profile."""

import csv
import html
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from support import ROOT

from pbba_bluesky.cli import main


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pbba_bluesky", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "align" in done.stdout
    assert not re.search(r"\| +(numpy|scipy|at|bluesky|ophyd|tiled|matplotlib)\b", done.stderr)


def test_plan_writes_nothing(pbba, tmp_path):
    status, output = pbba("plan", "spear3", "--magnets", "QF_02_*", "--pair", "QD_03_1=BPM_03_1")
    assert status == 0
    assert re.search(r"QD_03_1 .*BPM_03_1", output)
    assert "tune shift" in output
    assert "Expected beam time" in output
    assert not list(tmp_path.iterdir())


def test_align_report_runs_compare_history(pbba, ring, tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("used the network"))
    status, output = pbba("align", ring, "--out", "a")
    assert status == 0
    assert "Iteration 2" in output
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert summary["beam_time_s"] > 0
    table = (tmp_path / "a/offsets.csv").read_text()
    assert table.startswith("bpm,magnet,x_um,y_um,x_err_um,y_err_um,status,")
    page = (tmp_path / "a/report.html").read_text()
    assert page.count("<svg") == 9
    assert not re.search(r"(src|href)=.(?!data:)", page)
    assert page.index("12 of 12 BPMs ok") < page.index("<svg")

    assert pbba("report", summary["uid"], "--out", "b")[0] == 0
    assert (tmp_path / "b/offsets.csv").read_text() == table
    assert summary["uid"] in pbba("runs")[1]
    assert pbba("report", "nonesuch")[0] == 2
    assert pbba("apply", ring, "a/offsets.csv")[0] == 0
    assert "differ by 0.0 µm" in pbba("compare", summary["uid"], "a/offsets.csv", "--out", "c")[1]
    assert pbba("history", ring, "--out", "c")[0] == 0
    assert len(list((tmp_path / "c").iterdir())) == 4


def test_partly_failed_run_has_status_1_and_empty_cells(pbba, ring, tmp_path):
    status, output = pbba("align", ring, "--fault", "nan:BPM3@10", "--out", "a")
    assert status == 1
    assert "BPM3 gives no valid reading" in output
    row = list(csv.DictReader((tmp_path / "a/offsets.csv").read_text().splitlines()))[2]
    assert (row["x_um"], row["y_err_um"], row["status"]) == ("", "", "BPM fault")
    assert row["cause"] == "BPM gives no valid reading"


def test_names_stay_text(pbba, ring, tmp_path):
    table = ring.with_name("lattice.csv")
    name = "=1+<script>$\\frac$</script>"
    table.write_text(table.read_text().replace("BPM1,", f"{name},").replace("QF1,", "@Q.a/1,"))
    assert pbba("align", ring, "--method", "bowtie", "--magnets", "@*", "--out", "a")[0] == 0
    assert "<script>" not in (tmp_path / "a/report.html").read_text()
    assert f"\n'{name},'@Q.a/1," in (tmp_path / "a/offsets.csv").read_text()
    assert name in pbba("apply", ring, "a/offsets.csv")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["align", "spear"], "Did you mean spear3"),
        (["align", "spear3", "--live", "--yes"], "no channels"),
        (["align", "spear3", "--fault", "stuck:QF_7_2"], "Did you mean QF_"),
        (["align", "spear3", "--error", "noise=1"], "bpm_noise"),
        (["align", "spear3", "--method", "bowtie", "--repeats", "3"], "does not go with"),
        (["align", "spear3", "--model", "linear", "--averages", "0"], "at least 1"),
        (["apply", "spear3", "missing.csv"], "no such file"),
    ],
)
def test_bad_input(pbba, arguments, message):
    status, output = pbba(*arguments)
    assert status == 2
    assert message in output


def test_unwritable_catalog(pbba, ring, tmp_path):
    (tmp_path / "file").touch()
    status, output = pbba("align", ring, "--catalog", "file")
    assert status == 1
    assert "choose another catalog" in output


def test_profile_in_a_real_ipython(ring, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "profile/startup", tmp_path / "profile/startup")
    monkeypatch.setenv("PBBA_MACHINE", str(ring))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    typed = "RE(align(rig))\nprint('rows', len(db[-1].table()), len(result().table()))\nreport()\n"
    command = [sys.executable, "-m", "IPython", "--profile-dir=profile", "--simple-prompt"]
    done = subprocess.run(command, input=typed, capture_output=True, text=True, timeout=200)
    assert "RE(align(rig))" in done.stdout
    assert re.search(r"rows \d\d 12", done.stdout), done.stdout + done.stderr
    assert list(tmp_path.glob("pbba-results/*/report.html"))


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"pbba {version('pbba-bluesky')}\n"


def test_shell_completion(tmp_path):
    line = "pbba align spear3 --comm"
    asking = {"_ARGCOMPLETE": "1", "COMP_LINE": line, "COMP_POINT": str(len(line))}
    asking["_ARGCOMPLETE_STDOUT_FILENAME"] = str(tmp_path / "answer")
    subprocess.run([sys.executable, "-m", "pbba_bluesky"], env=os.environ | asking, check=True)
    assert (tmp_path / "answer").read_text().strip() == "--comment"


def test_json_comment_and_bpms_and_what_runs_then_shows(pbba, ring, capsys):
    options = ["--json", "--comment", "after <shutdown>", "--bpms", "BPM[2-5]"]
    assert main(["align", str(ring), *options, "--fault", "nan:BPM3@10"]) == 1
    summary = json.loads(capsys.readouterr().out)
    assert [row["bpm"] for row in summary["offsets"]] == ["BPM2", "BPM3", "BPM4", "BPM5"]
    assert "after &lt;shutdown&gt;" in Path(summary["report"]).read_text()
    assert pbba("align", ring, "--bpms", "BPM1")[0] == 0
    failed, good = pbba("runs")[1].splitlines()[1:]
    assert re.search(r"3 of 4 +yes +partly failed +after <shutdown>", failed)
    assert re.search(r"1 of 1 +yes +success", good)
    assert "Did you mean BPM" in pbba("align", ring, "--bpms", "BMP1")[1]


def test_command_in_the_report_works_as_it_stands(pbba, ring, tmp_path):
    assert pbba("align", ring, "--magnets", "QF1", "--out", "first place")[0] == 0
    assert pbba("report", "-1", "--out", "it's moved")[0] == 0
    shutil.rmtree(tmp_path / "first place")
    page = (tmp_path / "it's moved/report.html").read_text()
    words = shlex.split(html.unescape(re.search(r"<code>(.*?)</code>", page)[1]))
    assert words[:2] == ["pbba", "apply"]
    assert pbba(*words[1:])[0] == 0


def test_tables_take_nan_and_planes_named_h_and_v(pbba, ring, tmp_path):
    assert pbba("response", ring, "--orbit", "--model", "linear", "--out", "r")[0] == 0
    plain = (tmp_path / "r/orbit_response.csv").read_text()
    plain = re.sub(r"(?m)^(BPM2,x),[^,]*", r"\1,", plain)
    (tmp_path / "plain.csv").write_text(plain)
    varied = plain.replace(",,", ",NaN,").replace(",x,", ",H,").replace(",y,", ",V,")
    (tmp_path / "varied.csv").write_text(varied)
    assert pbba("calibrate", ring, "varied.csv") == pbba("calibrate", ring, "plain.csv")
    (tmp_path / "a.csv").write_text("bpm,x_um,y_um\nB1,1,\nB2,3,4")
    (tmp_path / "b.csv").write_text("bpm,H_um,V_um\nB1,1,NaN\nB2,3,4")
    assert "2 BPMs in common differ by 0.0 µm (x), 0.0" in pbba("compare", "a.csv", "b.csv")[1]
    (tmp_path / "c.csv").write_text("bpm,x_um,y_um\nB2,5,4")
    assert (
        "The one BPM in common differs by 2.0 µm (x), 0.0" in pbba("compare", "a.csv", "c.csv")[1]
    )
