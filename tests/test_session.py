"""What a session shows, and what its plans take."""

import errno
import shutil

import pytest
from pandas.testing import assert_frame_equal
from support import ROOT, run, simulated

from pbba_bluesky import InputError, open_catalog, plan_alignment
from pbba_bluesky.plans import align, align_group
from pbba_bluesky.records.storage.archive import Archive
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.recorder import Recorder

STORED = ROOT / "tests/stored"


def test_run_ends_with_its_verdict_and_where_it_is(ring, tmp_path, capsys):
    session = simulated(ring, progress=True, catalog=tmp_path / "runs")
    result = run(session, align)
    *_, verdict, restored, place, way = capsys.readouterr().out.splitlines()
    assert (verdict, restored) == (str(result), "Every setpoint is back where it started.")
    assert place == f"Run {result.uid[:8]} is in {tmp_path / 'runs'}."
    assert "report()" in way


def test_plans_take_devices_and_members(ring):
    session = simulated(ring)
    rig, quadrupoles = session.rig, session.rig.quadrupoles
    assert len(plan_alignment(ring, quadrupoles).members) == 12
    result = run(
        session,
        align,
        [quadrupoles.QF1, "QD2"],
        pairs={quadrupoles["QF3"]: rig.bpms["BPM3"]},
        correctors=[rig.hcorrectors, rig.vcorrectors],
    )
    assert [row.magnet for row in result.rows if row.ok] == ["QF1", "QD2", "QF3"]
    assert result.start["plan_args"]["magnets"] == ["QF1", "QD2"]
    assert run(session, align_group, quadrupoles.QF5).ok
    assert run(session, align, quadrupoles.QF5, method="bowtie").has_bow_ties
    with pytest.raises(InputError, match="'rig' is neither a name"):
        session.RE(align(rig, rig))


def test_streams_are_indexed_only_when_tiled_is_asked_for_them(ring, tmp_path):
    session = simulated(ring, catalog=tmp_path / "runs")
    uids = [session.RE(align(session.rig, "QF1"), comment=text)[0] for text in ("one", "two")]
    (header,) = open_catalog(tmp_path / "runs")(comment="two")
    filed = tmp_path / "runs/tiled/filed"
    assert (header.start["uid"], header.stop["exit_status"]) == (uids[1], "success")
    table = header.table()
    assert len(table) == len(session.result().log.points)
    assert not list(filed.glob("*"))
    from_tiled = header.db.get_table(header)
    assert [path.name for path in filed.iterdir()] == uids[1:]
    assert_frame_equal(table, from_tiled, check_like=True, check_dtype=False, check_names=False)


def test_archive_gives_a_machines_runs_newest_first_past_a_damaged_one(tmp_path, caplog):
    shutil.copytree(STORED / "format2/journals", tmp_path / "catalog/journals")
    shutil.copytree(STORED / "format3/journals", tmp_path / "catalog/journals", dirs_exist_ok=True)
    (damaged,) = (tmp_path / "catalog/journals").glob("1f36df39*")
    damaged.write_text(damaged.read_text().replace('{"name": "event"', "garbage", 1))
    archive = Archive(Recorder(None, durable=False), Catalog())

    def uids(*arguments):
        return [documents[0][1]["uid"][:8] for documents in archive.runs_of(*arguments)]

    assert uids("small", '{"seed": 0}') == ["4dd83c83", "33061eb0"]
    assert damaged.name in caplog.text
    assert uids("small", '{"seed": 0}', "align") == ["4dd83c83", "33061eb0"]
    assert uids("small", '{"seed": 0}', "apply_offsets") == []
    assert uids("small", '{"seed": 1}') == uids("small", "") == uids("other", '{"seed": 0}') == []


def test_result_counts_only_the_sessions_own_runs(ring):
    earlier = run(simulated(ring, catalog=None, seed=1), align, "QF1")
    session = simulated(ring, catalog=None)
    with pytest.raises(InputError, match="no run yet"):
        session.result()
    uids = [run(session, align, "QF1").uid for _ in range(2)]
    assert [session.result(count).uid for count in (-2, -1)] == uids
    with pytest.raises(InputError, match="only 2 runs"):
        session.result(-3)
    assert session.result(earlier.uid[:8]).table().equals(earlier.table())


def test_progress_that_cannot_be_printed_fails_no_run(ring, monkeypatch, caplog):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pbba_bluesky.watching.terminal.print", fail, raising=False)
    assert run(simulated(ring, progress=True), align, "QF1").ok
    assert caplog.text.count("cannot be printed: No space left") == 1
