"""Operators with catalogs of their own share a machine's lock and its restore record."""

import json
import shutil
import stat
from pathlib import Path

import pytest
from bluesky.utils import RunEngineInterrupted
from support import simulated, with_channels, with_rows

from pbba_bluesky import InputError, MachineError, check_machine, open_session
from pbba_bluesky.plans import align, apply_offsets, restore
from pbba_bluesky.records.storage.catalog import default_folder

QF1, QD2 = "SIM:QUADRUPOLE:1:QF1:SP", "SIM:QUADRUPOLE:2:QD2:SP"


@pytest.fixture
def simulation(ring):
    return simulated(with_channels(ring)).simulation


def operator(machine_file, simulation, catalog):
    options = {"control": simulation, "catalog": catalog, "progress": False}
    return open_session(machine_file, live=True, yes=True, **options)


def interrupt_run(session, simulation, request):
    """Start a run, and send its RunEngine a request once magnets and correctors have moved."""
    before = dict(simulation.settings)

    def interrupt(message):
        if sum(simulation.settings[pv] != value for pv, value in before.items()) > 24:
            session.RE.msg_hook = None
            session.RE.loop.create_task(request())

    session.RE.msg_hook = interrupt
    with pytest.raises(RunEngineInterrupted):
        session.RE(align(session.rig))


@pytest.mark.parametrize("shared", ["machine file", "catalog"])
def test_another_operator_finds_what_a_killed_run_left(ring, simulation, tmp_path, shared):
    before, first = dict(simulation.settings), operator(ring, simulation, "a")
    second = operator(ring, simulation, "b")
    if shared == "catalog":
        (copy := tmp_path / "copy").mkdir()
        for name in (ring.name, "lattice.csv", "channels.csv"):
            shutil.copy(name, copy)
        second = operator(copy / ring.name, simulation, "a")
    interrupt_run(first, simulation, first.RE._halt_coro)
    left = dict(simulation.settings)
    with pytest.raises(MachineError, match=r"did not put its setpoints back. It was begun by \S+@"):
        second.RE(align(second.rig))
    check = check_machine(second.rig)
    named = {row.pv for row in check.channels if "pbba restore" in "".join(row.faults)}
    assert named >= {pv for pv in left if left[pv] != before[pv]}
    assert simulation.settings == left != before
    second.RE(restore(second.rig))
    assert simulation.settings == before
    assert not first.rig.restore_record.pending()


def test_lock_holds_across_catalogs_and_hosts(ring, simulation, tmp_path, monkeypatch):
    first, second = operator(ring, simulation, "a"), operator(ring, simulation, "b")
    interrupt_run(first, simulation, first.RE._request_pause_coro)
    (other_host := tmp_path / "tmp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(other_host))
    for plan in (align, restore):
        with pytest.raises(MachineError, match="Another run holds small"):
            second.RE(plan(second.rig))
    first.RE.abort()


@pytest.mark.parametrize(("file_mode", "folder_mode"), [(0o644, 0o777), (0o640, 0o770)])
def test_records_are_open_to_those_who_read_the_machine_file(
    ring, simulation, file_mode, folder_mode
):
    ring.chmod(file_mode)
    operator(ring, simulation, "a").rig.restore_record.open({QF1: 80.0})
    (record,) = Path("pbba-restore").glob("*.json")
    assert stat.S_IMODE(record.parent.stat().st_mode) == folder_mode
    assert stat.S_IMODE(record.stat().st_mode) == 0o666


def old_record(folder, time, setpoints, moved):
    folder.mkdir(parents=True)
    content = {"format": 3, "machine": "small", "time": time, "setpoints": setpoints}
    (folder / "record.json").write_text(json.dumps(content | {"moved": moved}))


def test_records_that_earlier_releases_left_in_catalogs_are_restored_as_one(ring, simulation):
    """The second run took the first one's modulation for its start, and was killed too."""
    old_record(default_folder() / "restore", 1, {QF1: 80, QD2: 80}, {QF1: [83, 83]})
    old_record(Path("b/restore"), 2, {QF1: 83, QD2: 80}, {QF1: [86, 86], QD2: [77, 77]})
    simulation.write([QF1, QD2], [86.0, 77.0])
    session = operator(ring, simulation, "b")
    session.RE(restore(session.rig))
    assert (simulation.settings[QF1], simulation.settings[QD2]) == (80, 80)
    assert not session.rig.restore_record.pending()


def test_run_needs_the_shared_folder_and_a_restore_does_not(ring, simulation):
    Path("pbba-restore").write_text("This is in the folder's way.")
    before, session = dict(simulation.settings), operator(ring, simulation, "a")
    with pytest.raises(MachineError, match=r"cannot be saved in .*pbba-restore"):
        session.RE(align(session.rig))
    assert simulation.settings == before
    old_record(Path("a/restore"), 1, {QF1: 80}, {QF1: [83, 83]})
    simulation.write([QF1], [83.0])
    session.RE(restore(session.rig))
    assert simulation.settings == before


def test_nothing_is_written_on_values_that_init_only_assumed(ring):
    def assume(rows):
        for row in rows:
            row["assumed"] = "scale" if row["element"] in ("HC1", "BPM1") else ""

    simulation, written = simulated(with_rows(ring, assume)).simulation, []
    simulation.write = lambda pvs, values: written.extend(pvs)
    session = operator(ring, simulation, "a")
    Path("t.csv").write_text("bpm,x_um,y_um,x_setting_um,y_setting_um\nBPM1,50,50,0,0\n")
    rig = session.rig
    for plan in (align(rig), align(rig, method="first-turn"), apply_offsets(rig, "t.csv")):
        with pytest.raises(InputError, match="only assumed"):
            session.RE(plan)
    with pytest.raises(InputError, match="only assumed"):
        rig.hcorrectors["HC1"].set(1e-5)
    assert not written
    assert {row.element for row in check_machine(rig).channels if row.faults} == {"HC1", "BPM1"}
