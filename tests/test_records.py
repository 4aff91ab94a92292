"""The catalog, its journals, and what is rebuilt from them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import run, simulated, small_ring
from tiled.queries import Key

from pbba_bluesky import (
    Errors,
    Fault,
    InputError,
    MachineError,
    analyse,
    compare,
    history,
    load_machine,
    open_catalog,
)
from pbba_bluesky.cli import main
from pbba_bluesky.plans import align
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.restore_record import FileRestoreRecord

STORED = Path(__file__).parent / "stored"


def test_catalog_from_another_process_and_after_moving_and_damage(ring, tmp_path):
    session = simulated(ring, catalog=tmp_path / "first", faults=[Fault("nan", "BPM3", 12)])
    result = run(session, align, "QF[13]", md={"shift": "owl"})
    expected = result.table()
    code = (
        "import pbba_bluesky as p; db = p.open_catalog('first');"
        "print(len(db[-1].table()), len(db(shift='owl')), len(db(shift='day')))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.split() == [str(len(result.log.points)), "1", "0"]

    assert open_catalog("first")[-1].stop["run_start"] == result.uid
    assert not Path("first/tiled").exists()  # which takes seconds to start
    assert list(open_catalog("first").v2) == [result.uid]

    shutil.move("first", "moved")
    db = open_catalog("moved")
    assert len(db.v2.search(Key("start.machine") == "small")) == 1
    documents = list(db.v2[result.uid].documents())
    assert analyse(documents, refit=True).table().equals(expected)
    keys = {doc["uid"]: doc["data_keys"].keys() for name, doc in documents if name == "descriptor"}
    events = [document for name, document in documents if name == "event"]
    assert events and all(event["data"].keys() == keys[event["descriptor"]] for event in events)
    wanted = ["orbit_y", "kick_changes_x", "bpm", "time"]
    found, from_journal = db.v2[result.uid]["primary"].read(wanted), db[-1].xarray()
    assert found["kick_changes_x"].dims == ("time", "hcorrector")  # although as long as "bpm"
    assert found["orbit_y"].sel(bpm="BPM5").equals(from_journal["orbit_y"].sel(bpm="BPM5"))

    shutil.move("moved/journals", "backup")  # Tiled alone is enough, too
    assert len(db[-1].table("results")) == 1
    assert main(["report", result.uid[:8], "--catalog", "moved", "--out", "again"]) == 0
    first = session.report(out="first-out").with_name("offsets.csv")
    assert Path("again/offsets.csv").read_text() == first.read_text()

    shutil.copytree("backup", "moved/journals", dirs_exist_ok=True)
    next(Path("moved/tiled/arrays", result.uid).rglob("zarr.json")).unlink()
    db = open_catalog("moved")
    assert list(db.v2) == [result.uid]
    assert analyse(db[-1], refit=True).table().equals(expected)
    assert len(list(Path("moved").glob("tiled.set-aside-*"))) == 2


def test_journal_cut_in_mid_line_gives_the_run_up_to_there(ring):
    result = run(simulated(ring, catalog=None), align)
    catalog = Catalog()
    journal = catalog.journals / f"{result.uid}.jsonl"
    content = journal.read_bytes()
    journal.write_bytes(content[: content.rindex(b'"purpose"')])
    cut = analyse(catalog.documents(-1))
    assert len(cut.log.points) == len(result.log.points) - 1
    assert history("small", live=False).equals(history("small", live=False))
    assert (cut.ok, cut.restored, catalog.ending(result.uid)) == (False, None, "was cut off")


def test_catalog_failure_does_not_fail_the_run(ring, monkeypatch):
    def broken(*_):
        raise RuntimeError("database is locked")

    monkeypatch.setattr("pbba_bluesky.records.storage.catalog.embedded_client", broken)
    session = simulated(ring, catalog=None)
    assert run(session, align).ok
    with pytest.raises(MachineError, match="database is locked"):
        open_catalog().v2.keys()
    assert analyse(open_catalog()[-1]).ok
    assert analyse(Catalog().documents(-1)).ok


def test_open_broker_finds_later_runs_past_a_damaged_journal(ring, caplog):
    session = simulated(ring, catalog=None)
    db = session.db
    uids = [run(session, align, "QF1").uid for _ in range(3)]
    journal = Catalog().journals / f"{uids[0]}.jsonl"
    journal.write_text(journal.read_text().replace('"descriptor": "', '"descriptor": "x'))
    assert db[-1].start["uid"] == uids[2]
    assert [header.start["uid"] for header in db(machine="small")] == uids[1:]
    assert f"{uids[0]}.jsonl cannot be filed" in caplog.text


def test_stock_tiled_writer_on_a_foreign_run_engine(tmp_path):
    from bluesky import RunEngine
    from bluesky_tiled_plugins import TiledWriter
    from tiled.catalog import in_memory
    from tiled.client import Context, from_context
    from tiled.server.app import build_app

    session, engine = simulated(small_ring(tmp_path, cells=9)), RunEngine()
    engine.subscribe(session.recorder)
    storage = [str(tmp_path / "arrays"), f"duckdb:///{tmp_path}/tables.db"]
    with Context.from_app(build_app(in_memory(writable_storage=storage))) as context:
        client = from_context(context)
        engine.subscribe(TiledWriter(client))
        (uid,) = engine(align(session.rig, "QF[13]", method="harmonic"))
        assert analyse(client[uid], refit=True).table().equals(session.result().table())


def test_run_holds_what_is_needed_to_repeat_it(ring):
    first = run(simulated(ring, seed=9), align, precision_um=3)
    recorded = json.loads(first.start["simulation"])
    again = simulated(
        first.fit.machine,
        recorded["model"],
        seed=recorded["seed"],
        errors=Errors(**recorded["errors"]),
    )
    assert run(again, align, **first.start["plan_args"]).rows[0].offset == first.rows[0].offset
    assert {"bluesky", "pbba-bluesky"} <= first.start["versions"].keys()


@pytest.mark.parametrize(
    "folder", sorted(path.parent for path in STORED.glob("*/journals")), ids=lambda path: path.name
)
def test_stored_records_still_open(tmp_path, folder):
    """The files in stored/ are never regenerated: they stand for what users already have."""
    shutil.copytree(folder, tmp_path / "old")
    machine = load_machine(tmp_path / "old/machine.toml")
    for journal in (folder / "journals").iterdir():
        result = analyse(Catalog(tmp_path / "old").documents(journal.stem), refit=True)
        comparison = compare(result, "old/offsets.csv")
        assert result.ok and (abs(comparison.difference) < 2 * comparison.error).all()
    assert main(["compare", "-1", "old/offsets.csv", "--catalog", "old"]) == 0
    comparison = compare(
        analyse(Catalog(tmp_path / "old").documents(-1), refit=True), "old/offsets.csv"
    )
    assert (abs(comparison.difference) < comparison.error).all()
    pending = FileRestoreRecord(tmp_path / "old/restore", machine).pending()
    assert pending["SIM:QUADRUPOLE:1:QF1:SP"] == 80


def test_newer_or_damaged_records_are_refused(ring, tmp_path):
    with pytest.raises(InputError, match="newer"):
        analyse([("start", {"uid": "u", "pbba_format": 4})])
    (tmp_path / "record.json").write_text("{")
    with pytest.raises(MachineError, match=r"record\.json cannot be read"):
        FileRestoreRecord(tmp_path, load_machine(ring)).pending()


def test_lock_holds_across_catalogs(ring, tmp_path):
    one, other = (FileRestoreRecord(tmp_path / name, load_machine(ring)) for name in "ab")
    with one.lock(), pytest.raises(MachineError, match="Another run holds small"), other.lock():
        pass
