"""The shell, pipes, Dask, the question before a write, and the report in a browser."""

import json
import shutil
import subprocess
import sys

import pexpect
import pytest
from bluesky.simulators import check_limits, summarize_plan
from support import PATIENCE_S, PBBA, lacking, run, simulated, with_channels

from pbba_bluesky import Fault, InputError, open_session, seed_study
from pbba_bluesky.plans import align


def test_shell_in_a_terminal(ring, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("PROMPT_TOOLKIT_NO_CPR", "1")
    shell = pexpect.spawn(
        PBBA[0],
        [*PBBA[1:], "shell", str(ring), "--model", "linear"],
        timeout=PATIENCE_S,
        encoding="utf-8",
    )
    try:
        shell.expect_exact("RE(align(rig))")
        for typed, expected in (
            ("%wa quadrupoles", r"QD12 +-1\.18"),
            ("check_limits(align(rig)); summarize_plan(align(rig))", r"quadrupoles_QF1 -> 1\."),
            ("quadrupoles", "<12 quadrupoles"),
        ):
            shell.expect(r"In \[")
            shell.sendline(typed)
            shell.expect(expected)
        shell.expect(r"In \[")
        for typed, completed in (("quadrupoles.QD1", "QD10"), ("bpms['BPM1", "BPM11")):
            shell.send(typed + "\t")
            shell.expect(completed)
            shell.sendcontrol("u")
    finally:
        shell.terminate(force=True)


@pytest.mark.parametrize("options", [{}, {"averages": 2, "iterations": 2}])
def test_the_summary_says_if_its_time_ignores_the_options(ring, capsys, options):
    control = simulated(with_channels(ring)).simulation
    session = open_session(ring, live=True, control=control)
    session.RE(align(session.rig, "QF1", yes=True, **options))
    warning = "(without your choice of averages and iterations)"
    assert (warning in capsys.readouterr().out) == bool(options)


def test_question_in_a_terminal(ring):
    code = f"""
from pbba_bluesky import MachineError, open_session, plans
control = open_session({str(with_channels(ring))!r}, model="linear", catalog=False).simulation
session = open_session({str(ring)!r}, live=True, control=control)
for _ in range(2):
    try:
        session.RE(plans.align(session.rig, "QF1"))
    except MachineError as error:
        print(error, control.time)
print(session.result())
"""
    program = pexpect.spawn(sys.executable, ["-c", code], timeout=PATIENCE_S, encoding="utf-8")
    try:
        for answer, expected in (("", "Nothing was written. 0.0"), ("y", r"about \d+ s left")):
            program.expect_exact("[y/N]")
            program.sendline(answer)
            program.expect(expected)
        program.expect("1 of 1 BPMs ok")
    finally:
        program.terminate(force=True)


def test_preview_moves_nothing_even_on_a_run_engine(ring, capsys):
    session = simulated(ring)
    before = dict(session.simulation.settings)
    summarize_plan(align(session.rig, "QF1"))
    assert "quadrupoles_QF1 -> 1.32\n" in capsys.readouterr().out
    check_limits(align(session.rig))
    with pytest.raises(InputError, match="RunEngine's replies"):
        session.RE(message for message in align(session.rig) if message.command != "read")
    assert session.simulation.settings == before


def test_dask_cluster(ring):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **options)
    with cluster, Client(cluster) as client:
        assert seed_study(ring, 2, model="linear", executor=client)["ok"].tolist() == [12, 12]


def test_json_and_a_reader_that_leaves(pbba, ring, capsys):
    from pbba_bluesky.cli import main

    def printed(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    for _ in range(2):
        pbba("align", ring, "--model", "linear")
    assert printed("plan", ring)["methods"]["harmonic"]["bpms"] == 12
    assert [row["ending"] for row in printed("runs")] == ["success"] * 2
    assert len(printed("compare", -1, -2)["bpms"]) == 12
    assert len(printed("history", ring)) == 24
    assert printed("check", ring, "--model", "linear")["ok"]
    process = subprocess.Popen([*PBBA, "runs"], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_report_in_a_browser(ring):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        lacking("chromium is not installed")
    session = simulated(ring, catalog=None)
    run(session, align)
    session.simulation.beam.imperfections.bpm_offsets[0, 8] += 60e-6
    session.simulation.inject(Fault("nan", "BPM4"))
    run(session, align)
    path, requests, errors = session.report(out="out").resolve(), [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(path.as_uri())
        leading = page.locator(".attention li").all_inner_texts()
        page.locator("circle").nth(1).hover()
        tip = page.locator("#tip").inner_text()
        page.get_by_role("button", name="x change (µm)").click()
        cells = page.locator("tbody td:nth-child(4)").all_inner_texts()
        page.get_by_role("searchbox").fill("qd1")
        filtered = page.locator("tbody tr:visible td:first-child").all_inner_texts()
        page.get_by_role("searchbox").fill("")
        page.get_by_role("checkbox").check()
        marked = page.locator("tbody tr:visible td:first-child").all_inner_texts()
        top = page.locator("table").evaluate("table => table.getBoundingClientRect().top + scrollY")
    assert (sorted(filtered), marked) == (["BPM10", "BPM12"], ["BPM4"])
    assert top < 720
    assert [text.split()[0] for text in leading] == ["BPM4", "BPM9"]
    assert tip.startswith("BPM2 (QD2): ")
    assert cells == [*sorted(cells[:-1], key=float), ""]
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not errors
