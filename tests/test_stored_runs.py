"""Stored runs keep their values, and outlast damage, a full disk and a server that is down."""

import errno
import json
import logging
import os
import re
import shutil
import subprocess
import time
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import PBBA, ROOT, free_port, run, simulated

from pbba_bluesky import Fault, InputError, MachineError, analyse, compare, history, open_catalog
from pbba_bluesky.plans import align
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.journal import JournalWriter

STORED = ROOT / "tests/stored"
# The stored runs of formats 1 and 2, and the latest one.
FIRST = "ad288c01-ec16-4eb6-ba6e-8e6b56a6ec16"
SECOND = "1f36df39-2117-4092-807f-78fb9cec5845"
LATEST = "4dd83c83-fa2d-4ce8-86fc-d792814c5da8"
VALUES = ["x_um", "y_um", "x_err_um", "y_err_um"]
KEY = "0secret0"
needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


def copy_journals(catalog, *uids):
    """Copy stored journals into a catalog, and return their new paths."""
    catalog.journals.mkdir(parents=True, exist_ok=True)
    sources = (next(STORED.glob(f"*/journals/{uid}.jsonl")) for uid in uids)
    return [Path(shutil.copy(source, catalog.journals)) for source in sources]


def damage(journal, line_number, text="garbage"):
    lines = journal.read_text().splitlines()
    lines[line_number] = text
    journal.write_text("\n".join(lines) + "\n")


def cut_short(journal):
    journal.write_bytes(journal.read_bytes()[: journal.stat().st_size // 2])


def listed_runs(pbba, *options):
    status, output = pbba("runs", "--json", *options)
    assert status == 0
    return json.JSONDecoder().raw_decode(output)[0]


@pytest.mark.parametrize(("uid", "folder"), [(SECOND, "format2"), (LATEST, "format3")])
def test_every_way_to_a_stored_run_gives_the_values_that_it_recorded(pbba, ring, uid, folder):
    copy_journals(Catalog(), uid)
    written = STORED / folder / "offsets.csv"
    status, output = pbba("report", uid, "--out", "again")
    assert (status, "fitted" in output) == (0, False)
    tables = [
        pandas.read_csv("again/offsets.csv"),
        history("small", live=False),
        analyse(Catalog().documents(uid)).table(),
        simulated(ring, catalog=None).result(uid).table(),
    ]
    for table in tables:
        np.testing.assert_allclose(table[VALUES], pandas.read_csv(written)[VALUES], atol=1e-4)
    assert np.abs(compare(uid, written).difference).max() < 1e-9
    summary = json.loads(Path("again/summary.json").read_text())
    assert summary["fitted"] is False
    assert "reference" not in summary


def test_recorded_status_and_meaning_hold_against_a_fit_that_disagrees(pbba):
    (journal,) = copy_journals(Catalog(), SECOND)
    text = journal.read_text().replace('"centred": 0.0', '"centred": 1.0')
    journal.write_text(text.replace(r"\"QD6\", \"ok\"", r"\"QD6\", \"no response\""))
    result = analyse(Catalog().documents(SECOND))
    assert [row.status for row in result.rows] == ["ok", "no response"]
    assert (result.ok, result.definition, result.centred) == (False, "centres", ("QF1",))
    assert np.isfinite(result.rows[0].parallel).all()  # a resumed run takes this over
    assert pbba("report", SECOND, "--out", "again")[0] == 0
    assert "as the run recorded them" in Path("again/report.html").read_text()
    refitted = analyse(Catalog().documents(SECOND), refit=True)
    assert refitted.ok
    assert "fitted from the readings" in str(refitted)


def test_run_that_recorded_no_values_is_fitted_and_says_so(pbba):
    copy_journals(Catalog(), FIRST, LATEST)
    remarks = history("small", live=False).groupby("uid")["remark"].first()
    assert ("are fitted" in remarks[FIRST], remarks[LATEST]) == (True, "")
    assert f"{FIRST[:8]} are fitted" in str(compare(FIRST, LATEST))
    for _ in range(2):  # the second report is the kept copy
        assert "are fitted" in pbba("report", FIRST, "--out", "again")[1]
        assert "are fitted" in Path("again/report.html").read_text()
        assert json.loads(Path("again/summary.json").read_text())["fitted"]


@pytest.mark.parametrize(
    ("line_number", "text"),
    [
        (0, "garbage"),
        (0, '{"name": "start", "doc": {"uid": 7}}'),
        (4, '{"name": "event", "doc": {}}'),
        (8, "garbage"),
        (8, "[]"),
    ],
)
def test_damaged_journals_are_named_and_stop_nothing(pbba, line_number, text):
    first, second, latest = copy_journals(Catalog(), FIRST, SECOND, LATEST)
    for journal in (first, latest):
        damage(journal, line_number, text)
    shutil.copy(second, second.with_stem("a copy"))
    status, output = pbba("history", STORED / "format3/machine.toml", "--out", "out")
    assert status == 0
    assert all(name in output for name in (first.name, latest.name, "a copy"))
    assert SECOND in set(pandas.read_csv("out/history.csv")["uid"])
    assert SECOND in [row["uid"] for row in listed_runs(pbba)]
    status, output = pbba("report", FIRST)
    assert (status, first.name in output) == (2, True)


def test_event_that_lacks_a_value_is_named_as_damage():
    (journal,) = copy_journals(Catalog(), LATEST)
    journal.write_text(journal.read_text().replace('"purpose"', '"lost"'))
    with pytest.raises(InputError, match=f"Run {LATEST} is damaged"):
        analyse(Catalog().documents(LATEST))


def test_rebuild_keeps_an_index_that_holds_more_than_the_journals(pbba):
    (journal,) = copy_journals(Catalog(), LATEST)
    start, descriptor, event, *_, stop = journal.read_text().splitlines(keepends=True)
    whole = start + descriptor + event + stop  # a short run is quick to index
    journal.write_text(whole)
    Catalog().file_journals()
    for spoiled in (whole.removesuffix(stop), whole.replace(event, "garbage\n"), None):
        journal.write_text(spoiled) if spoiled else journal.unlink()
        status, output = pbba("runs", "--rebuild")
        assert (status, LATEST in output, "Nothing was rebuilt" in output) == (1, True, True)
    assert [row["ending"] for row in listed_runs(pbba)] == ["success"]
    journal.write_text(whole)
    assert pbba("runs", "--rebuild")[0] == 0


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve Tiled on loopback. Yield its URL, which holds the API key, and a client."""
    from tiled.client import from_uri
    from tiled.server import SimpleTiledServer

    monkeypatch.setenv("TILED_CACHE_DIR", str(tmp_path / "cache"))
    with SimpleTiledServer(tmp_path / "server", api_key=KEY) as running:
        yield running.uri, from_uri(running.uri)


def test_server_loses_no_run_and_its_key_is_never_shown(pbba, server, tmp_path, caplog):
    url, client = server
    (journal,) = copy_journals(Catalog(url), LATEST)
    client.create_container("notes")
    # This is what a sending that was cut off leaves.
    client.create_container(LATEST, metadata={"start": Catalog(url).documents(LATEST)[0][1]})
    caplog.set_level(logging.DEBUG, "httpx")
    status, printed = pbba("runs", "--rebuild", "--catalog", url)
    assert (status, "passed over: notes" in printed) == (0, True)
    assert list(open_catalog(url).v2) == [LATEST]

    for spoil, expected_status in ((cut_short, 0), (lambda path: damage(path, 4), 1)):
        spoil(journal)
        status, output = pbba("runs", "--rebuild", "--catalog", url)
        assert status == expected_status
        printed += output
    assert journal.name in printed

    status, output = pbba("report", "-1", "--catalog", url, "--out", "again")
    assert (status, "read from Tiled instead" in output) == (0, True)
    expected = pandas.read_csv(STORED / "format3/offsets.csv")[VALUES]
    assert pandas.read_csv("again/offsets.csv")[VALUES].equals(expected)
    journal.unlink()
    table = history("small", catalog=url, live=False)
    np.testing.assert_allclose(table[VALUES], expected, atol=1e-4)

    printed += output + pbba("report", "nonesuch", "--catalog", url)[1] + caplog.text
    assert KEY not in printed
    files = [*Path("again").iterdir(), *(tmp_path / "data").rglob("*")]
    assert not [path for path in files if path.is_file() and KEY.encode() in path.read_bytes()]
    assert client[LATEST].metadata["stop"]["exit_status"] == "success"


def test_outputs_need_no_server(pbba, ring):
    url = f"http://user:{KEY}@127.0.0.1:{free_port()}?api_key={KEY}"
    options = ("--model", "linear", "--magnets", "QF1", "--catalog", url, "--out", "out")
    output = pbba("align", ring, *options)[1]
    assert "cannot be used (ConnectError" in output
    files = sorted(Path("out").iterdir())
    assert [path.name for path in files] == ["offsets.csv", "report.html", "summary.json"]
    assert KEY not in output + "".join(path.read_text() for path in files)
    assert [row["bpms_ok"] for row in listed_runs(pbba, "--catalog", url)] == [1]
    assert pbba("report", "-1", "--catalog", url)[0] == 0


@pytest.mark.parametrize(
    "url",
    [
        f"htp://127.0.0.1?api_key={KEY}",
        f"127.0.0.1:1?api_key={KEY}",
        f"http://127.0.0.1:port?api_key={KEY}",
        f"http://[127.0.0.1?api_key={KEY}",
        f"http://127.0.0.1:1?api_key={KEY}%0A",
    ],
)
def test_mistyped_url_is_refused_without_its_key(pbba, capsys, url):
    with pytest.raises((InputError, MachineError)) as refusal:
        open_catalog(url)
    assert KEY not in "".join(traceback.format_exception(refusal.value))
    with pytest.raises(SystemExit):
        pbba("runs", url)
    assert KEY not in capsys.readouterr().err


def test_last_run_is_the_latest_after_the_clock_was_set_back(pbba, ring, monkeypatch):
    session = simulated(ring, catalog=None)
    first = run(session, align, "QF1")
    real_time = time.time
    monkeypatch.setattr(time, "time", lambda: real_time() - 3600)
    session.simulation.beam.imperfections.bpm_offsets[0, 0] += 60e-6
    second = run(session, align, "QF1")
    assert second.start["time"] < first.start["time"]
    assert Catalog().uid_of("-1") == second.uid
    assert [row["uid"] for row in listed_runs(pbba)] == [first.uid, second.uid]
    assert history("small", live=False)["uid"].tolist() == [first.uid, second.uid]
    for uid, moved in ((first.uid, []), (second.uid, ["BPM1"])):
        summary = json.loads(session.report(uid).with_name("summary.json").read_text())
        assert [line.split()[0] for line in summary["moved"]] == moved


@pytest.mark.parametrize("has_room_elsewhere", [True, False])
def test_run_that_restored_after_a_full_disk_is_known_to_have(
    pbba, ring, tmp_path, monkeypatch, has_room_elsewhere
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    write = JournalWriter.write

    def write_until_full(self, name, document):
        is_full = not (has_room_elsewhere and "rescued" in str(self._path))
        if is_full and "purpose" in document.get("data", ()):
            self._file.write(b'{"name": "ev')
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, document)

    monkeypatch.setattr(JournalWriter, "write", write_until_full)
    session = simulated(ring, catalog=None)
    with pytest.raises(MachineError, match="No space left"):
        session.RE(align(session.rig, "QF1"))
    (row,) = listed_runs(pbba)
    assert row["restored"] is True
    assert row["ending"].startswith("failed: The journal" if has_room_elsewhere else "was cut off")
    for rescued in tmp_path.glob("pbba-rescued-*"):  # as a restart of the computer may
        shutil.rmtree(rescued)
    documents = Catalog().documents(-1)
    assert analyse(documents).restored
    assert (len(documents) == len(session.recorder.runs[row["uid"]])) == has_room_elsewhere


def test_killed_run_is_restored_only_if_it_recorded_that(pbba):
    in_mid_run, in_final_fit = copy_journals(Catalog(), SECOND, LATEST)
    cut_short(in_mid_run)
    in_final_fit.write_text("".join(in_final_fit.read_text().splitlines(keepends=True)[:-3]))
    assert [(row["ending"], row["restored"]) for row in listed_runs(pbba)] == [
        ("was cut off", False),
        ("was cut off", True),
    ]


def test_table_that_cannot_be_written_whole_leaves_the_earlier_one(pbba, monkeypatch):
    def write_half(path, *_):
        path.write_text("bpm,x_um,y_um\nBPM1,-12")
        raise OSError(errno.ENOSPC, "No space left on device")

    copy_journals(Catalog(), LATEST)
    Path("out").mkdir()
    Path("out/offsets.csv").write_text("earlier")
    monkeypatch.setattr("pbba_bluesky.outputs.write_table", write_half)
    status, output = pbba("report", LATEST, "--out", "out")
    assert (status, "offsets.csv cannot be written: No space left" in output) == (1, True)
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


@needs_full_device
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_full_disk_under_standard_output_gives_one_message(unbuffered):
    with open("/dev/full", "w") as full:
        process = subprocess.run(
            [*PBBA, "runs"],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    (message,) = process.stderr.splitlines()
    assert process.returncode == 1
    assert message.startswith("pbba: standard output cannot be written: No space left")


@needs_full_device
def test_full_disk_under_both_streams_disturbs_no_run(pbba, ring):
    with (
        open("/dev/full", "w") as output,
        open("/dev/full", "w") as errors,
        redirect_stdout(output),
        redirect_stderr(errors),
    ):
        status = pbba("align", ring, "--model", "linear", "--magnets", "QF1", "--out", "out")[0]
    summary = json.loads(Path("out/summary.json").read_text())
    assert (status, summary["ok"], summary["restored"]) == (1, True, True)
    assert Path("out/report.html").exists()


def test_bow_tie_that_is_not_ok_gives_no_crossing(ring):
    session = simulated(ring, faults=[Fault("unpowered", "QF3")])
    result = run(session, align, "QF[13]", method="bowtie")
    assert [row.ok for row in result.rows] == [True, False]
    report = session.report(out="out")
    crossings = pandas.read_csv(report.with_name("offsets.csv"))["x_crossing_um"]
    assert crossings.notna().tolist() == [True, False]
    assert re.findall(r"(QF\d), x: (crossing|not ok)", report.read_text()) == [
        ("QF1", "crossing"),
        ("QF3", "not ok"),
    ]
