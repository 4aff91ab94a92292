"""Following a run: the question before it, the terminal, the live plot and the watch page."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from types import SimpleNamespace
from urllib.parse import urlsplit

import bluesky.plan_stubs as bps
import httpx
import pytest
from bluesky.utils import RunEngineInterrupted
from playwright.sync_api import expect
from support import run, simulated, small_ring, wait_until, with_channels

from pbba_bluesky import Fault, open_session, plans
from pbba_bluesky.cli import main
from pbba_bluesky.devices.progress import Progress
from pbba_bluesky.watching.plots import LivePlots
from pbba_bluesky.watching.server import WatchPage
from pbba_bluesky.watching.state import RunState, Timing


@pytest.fixture
def watched(ring):
    """A session with a watch page, and a function that starts a plan in another thread."""
    session = simulated(ring, watch=True, faults=[Fault("nan", "BPM4")])
    session.RE.context_managers = []  # Bluesky's handler of Ctrl-C needs the main thread
    with ThreadPoolExecutor(1) as thread:
        yield session, lambda plan: thread.submit(session.RE, plan)
        if session.RE.state != "idle":
            session.RE.abort()
    session.watch.close()


def endless(rig):
    def measure_steer_and_keep_modulating():
        yield from plans.correct_ios(rig, (yield from plans.measure_ios(rig)))
        while True:
            yield from plans.modulate(rig)
            yield from bps.sleep(0.2)

    plan = measure_steer_and_keep_modulating()
    return plans.guarded(rig, plan, groups=[["QF1", "QD4"]], md={"comment": "<b>owl</b>"})


def moved_kinds(session, before):
    settings = dict(session.simulation.settings)
    return {pv.split(":")[1] for pv in before if settings[pv] != before[pv]}


def test_page_pauses_resumes_stops_and_ends_in_each_runs_report(watched, page):
    session, start = watched
    before, requests = dict(session.simulation.settings), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(session.watch.url)
    expect(page.get_by_role("status")).to_contain_text("Waiting for a run")
    assert not page.locator("button:enabled").count()

    running = start(endless(session.rig))
    expect(page.locator("#bpms")).to_contain_text(re.compile(r"BPM1QF1-?\d+\.\d ± "))
    expect(page.locator("#bpms tr.open")).to_have_text(re.compile("^BPM4.*no valid reading"))
    expect(page.locator("#comment")).to_have_text("<b>owl</b>")
    expect(page.locator("#beam")).to_contain_text(re.compile(r"Beam current 200 mA.*Tunes", re.S))
    assert page.locator("meter").count() == 5
    steered = {"HCORRECTOR", "VCORRECTOR"}
    wait_until(lambda: moved_kinds(session, before) == {*steered, "QUADRUPOLE"})

    page.get_by_role("button", name="Pause").click()
    wait_until(lambda: moved_kinds(session, before) == steered)
    page.reload()  # a pause outlasts the page
    expect(page.get_by_role("status")).to_contain_text("Paused")
    assert moved_kinds(session, before) == steered
    page.get_by_role("button", name="Resume").click()
    wait_until(lambda: "QUADRUPOLE" in moved_kinds(session, before))

    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("status")).to_contain_text("Paused")
    page.get_by_role("button", name="Stop and restore").click()
    assert isinstance(running.exception(90), RunEngineInterrupted)
    assert session.simulation.settings == before
    verdict = page.frame_locator("iframe").locator(".verdict")
    expect(verdict).to_contain_text(re.compile("was stopped.*Every setpoint is back", re.S))

    start(plans.align(session.rig, "QF1")).result(90)
    expect(verdict).to_contain_text("1 of 1 BPMs ok")
    assert all(url.startswith((session.watch.url, "data:")) for url in requests)


def test_commands_come_only_from_the_page_and_only_for_the_run_that_it_shows(watched):
    session, start = watched
    address, before = urlsplit(session.watch.url), dict(session.simulation.settings)
    own = {"Origin": f"http://{address.netloc}"}
    running = start(endless(session.rig))
    with httpx.Client(base_url=session.watch.url, trust_env=False, timeout=90) as client:
        wait_until(lambda: "stop" in client.get("state").json()["commands"])
        stop = f"stop?run={client.get('state').json()['run']}"
        refusals = [
            client.post(stop),
            client.post(stop, headers={"Origin": "http://127.0.0.1:1"}),
            client.post(stop, headers={"Host": "other.test", "Origin": "http://other.test"}),
            client.post(f"http://{address.netloc}/{stop}", headers=own),
            client.get(stop, headers=own),
            client.post("stop?run=an-earlier-one", headers=own),
            client.post(stop.replace("stop", "halt"), headers=own),
        ]
        assert [reply.status_code for reply in refusals] == [403, 403, 400, 404, 405, 409, 409]
        assert (address.hostname, running.done()) == ("127.0.0.1", False)
        assert client.post(stop, headers=own).status_code == 204
    assert isinstance(running.exception(90), RunEngineInterrupted)
    assert session.simulation.settings == before


def test_browsers_that_ask_or_stall_leave_a_run_as_it_would_have_been(ring, watched):
    session, start = watched
    address = urlsplit(session.watch.url)
    with (
        socket.create_connection((address.hostname, address.port)) as stalled,
        httpx.Client(base_url=session.watch.url, trust_env=False, timeout=90) as client,
    ):
        stalled.sendall(f"GET {address.path}state HTTP/1.1\r\nHost: 127.0".encode())
        session.RE.subscribe(lambda *_: client.get("state").raise_for_status(), "descriptor")
        start(plans.align(session.rig, "QF1")).result(90)
    alone = run(simulated(ring, faults=[Fault("nan", "BPM4")]), plans.align, "QF1")
    assert session.result().rows[0].offset == alone.rows[0].offset


def test_command_hands_its_report_to_the_page_before_it_ends(ring, tmp_path, monkeypatch, capsys):
    served, close = [], WatchPage.close

    def look_and_close(watch):
        served.append((watch.url, httpx.get(f"{watch.url}report", trust_env=False).text))
        close(watch)

    monkeypatch.setattr(WatchPage, "close", look_and_close)
    assert main(["align", str(ring), "--magnets", "QF1", "--watch", "--out", "a"]) == 0
    ((url, report),) = served
    assert url in capsys.readouterr().out
    assert report == (tmp_path / "a/report.html").read_text()


def as_if_live(folder, progress):
    ring = with_channels(small_ring(folder))
    return open_session(ring, live=True, control=simulated(ring).simulation, progress=progress)


def assert_question_fits_the_run(lines, session):
    heading, magnets, correctors, beam, time = lines
    assert heading == "This run will:"
    assert re.search(r"2 quadrupoles by up to \d\.\d%: QF1, QF3$", magnets)
    assert "12 horizontal and 12 vertical correctors, each by at most 5 mrad" in correctors
    assert "orbit by at most 3 mm" in beam
    number, unit = re.search(r"about (\d+) (s|min), and then put everything back", time).groups()
    assert 0.6 < int(number) * {"s": 1, "min": 60}[unit] / session.result().beam_time < 1.5


def test_question_says_what_moves_how_far_and_how_long(tmp_path, capsys):
    session = as_if_live(tmp_path, progress=False)
    session.RE(plans.align(session.rig, "QF[13]", yes=True))
    assert_question_fits_the_run(capsys.readouterr().out.splitlines(), session)


@pytest.mark.parametrize("options", [{}, {"averages": 40}, {"iterations": 4}])
def test_time_left_follows_the_iterations_that_the_run_has_decided_on(ring, options):
    session, timings = simulated(ring), []
    state = RunState(session.rig.progress)
    session.RE.subscribe(state)
    state.progress.listeners.append(lambda: timings.append((len(state.iterations), state.timing)))
    total = run(session, plans.align, "QF[13]", **options).beam_time
    decided = 1 if "iterations" in options else len(state.iterations) - 1
    first = next(timing for iterations, timing in timings if iterations == decided)
    assert first.left == pytest.approx(total - first.elapsed, rel=0.35)


def test_time_left_leaves_out_pauses_and_takes_no_slow_stage_for_the_usual_one():
    progress = Progress()
    state = RunState(progress, start={"uid": "a"})
    clock = SimpleNamespace(elapsed=0.0, design=SimpleNamespace(stages=[[0], [1], [2], [3]]))
    with progress.measuring(clock, 400.0):
        progress.post_new_stage()
        clock.elapsed = 500.0
        progress.post_new_stage()
        assert state.timing == Timing(500, 300)
        progress.post_rest_of_stage(50)
        state.note_pause(True)
        clock.elapsed = 900.0
        assert state.timing == Timing(500, 250)
        state.note_pause(False)
        clock.elapsed = 920.0
        assert state.timing == Timing(520, 230)


def test_bow_tie_says_what_it_does_all_along_and_plots_each_magnet_apart(tmp_path, capsys):
    session, plots = as_if_live(tmp_path, progress=True), LivePlots()
    session.RE.subscribe(plots)
    session.RE(plans.bowtie(session.rig, "QF[13]", steps=3, yes=True))
    result, output = session.result(), capsys.readouterr().out
    assert result.restored
    assert_question_fits_the_run(output.splitlines()[:5], session)
    times = [int(time) for time in re.findall(r"(\d+) s: [A-Z]", output)] + [result.beam_time]
    assert max(later - earlier for earlier, later in pairwise(times)) < 30
    assert "Measuring the orbit shift of QF3 (2 of 2); about" in output
    assert not re.search("stage|planned time", output)
    plots._update()
    assert [len(line.get_xdata()) for line in plots.figure.axes[1].lines] == [1] * 4
