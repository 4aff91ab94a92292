"""The real Channel Access client against `pbba ioc`, on loopback."""

import json
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from support import PATIENCE_S, PBBA, ROOT, run, simulated, small_ring, stop, wait_until, with_rows

from pbba_bluesky import (
    InputError,
    MachineError,
    analyse,
    check_machine,
    compare,
    load_machine,
    open_session,
)
from pbba_bluesky.devices.controls.channel_access import ChannelAccess
from pbba_bluesky.devices.controls.router import Router
from pbba_bluesky.plans import align, restore
from pbba_bluesky.records.storage.catalog import Catalog

SPEED = 40
ONE_GROUP = "QF[159]"
PATIENT_PBBA = [sys.executable, ROOT / "tests/patient_pbba.py"]


class Ioc:
    program = PBBA
    timing = f"[timing]\nmove_timeout_s = {SPEED * PATIENCE_S}"

    def __init__(self, folder, *options):
        self.source, self.file = small_ring(folder, self.timing), folder / "ioc/machine.toml"
        self.command = [
            *self.program,
            "ioc",
            self.source,
            "--out",
            self.file.parent,
            "--model",
            "linear",
        ]
        self.command += ["--speed", str(SPEED), "--error", "bpm_noise=0.05e-6", *options]
        self.start()
        self.session = open_session(
            self.file, live=True, yes=True, progress=False, control=self.control()
        )
        self.supplies = self.session.rig.supplies
        wait_until(lambda: not self.session.rig.missing_pvs()[0])
        self.initial = self.setpoints()

    def start(self):
        self.process = subprocess.Popen(
            self.command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        assert "Serving" in self.process.stdout.readline()

    def control(self):
        return None

    def setpoints(self):
        return self.supplies.settings()[0]

    def is_steered_and_modulated(self):
        moved = self.setpoints() != self.initial
        return moved[self.supplies.is_magnet].any() and moved[~self.supplies.is_magnet].any()

    def is_restored(self):
        return (self.setpoints() == self.initial).all()

    def align_in_another_process(self, *options):
        command = [
            *PATIENT_PBBA,
            "align",
            self.file,
            "--live",
            "--yes",
            "--magnets",
            ONE_GROUP,
            "--iterations",
            "1000",
            "--out",
            "out",
            *options,
        ]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self.client = process
        wait_until(self.is_steered_and_modulated, period=0.1)  # each look costs the IOC time
        return process


class SteppedControl(Router):
    """The Channel Access client, for an IOC whose time passes only while this client sleeps."""

    def __init__(self, machine, process):
        super().__init__(machine)
        self._process, self._time = process, 0.0
        self.rejecting_pvs = []  # whose writes are not waited for
        self.is_virtual, self.poll_interval = True, machine.timing.orbit_read_s
        self.now, self.sleep = lambda: self._time, self._advance

    def write(self, pvs, values):
        super().write(pvs, values)
        is_rejected = np.isin(pvs, self.rejecting_pvs)
        wait_until(lambda: ((self.read(pvs)[0] == values) | is_rejected).all())
        self._advance(0)

    def _advance(self, seconds):
        self._time += seconds
        print(self._time, file=self._process.stdin, flush=True)
        assert "posted\n" in self._process.stdout


class SteppedIoc(Ioc):
    """An IOC that waits for its client, so that the computer's speed does not matter."""

    program = (sys.executable, ROOT / "tests/servers/stepped_ioc.py")
    timing = ""

    def control(self):
        return SteppedControl(load_machine(self.file), self.process)


@pytest.fixture
def serve(tmp_path, repeater, patient_reads):
    started = []

    def start(*options, kind=Ioc):
        started.append(kind(tmp_path, *options))
        return started[-1]

    yield start
    for ioc in started:
        for process in (getattr(ioc, "client", None), ioc.process):
            if process is not None and process.poll() is None:
                stop(process)


def test_live_run_finds_what_the_dry_run_finds_and_applies_it(serve, pbba, tmp_path):
    ioc = serve()
    status, output = pbba("align", ioc.file, "--live")
    assert (status, "--yes" in output, "This run will:" in output) == (2, True, True)
    assert pbba("align", ioc.file, "--live", "--yes", "--out", "a")[0] == 0
    assert ioc.is_restored()
    dry = run(simulated(ioc.source), align)
    comparison = compare(dry, "a/offsets.csv")
    assert len(comparison.bpms) == 12
    assert np.abs(comparison.difference / comparison.error).max() < 5

    pbba("align", ioc.file, "--model", "linear", "--out", "dry")
    assert "from a simulation" in pbba("apply", ioc.file, "dry/offsets.csv", "--live", "--yes")[1]
    assert pbba("apply", ioc.file, "a/offsets.csv", "--live", "--yes")[0] == 0
    ioc.session.RE(align(ioc.session.rig))
    assert np.abs([row.offset for row in ioc.session.result().rows]).max() < 12e-6


class IocWithOffsetsInNanometres(Ioc):
    def start(self):
        def edit(rows):
            return [row | {"offset_scale": -1e-9} if row["offset_pv"] else row for row in rows]

        with_rows(self.source, edit)
        super().start()


def test_rehearsal_takes_writes_to_integer_pvs(serve, pbba, tmp_path):
    ioc = serve(kind=IocWithOffsetsInNanometres)
    (tmp_path / "t.csv").write_text("bpm,x_um,y_um,x_setting_um,y_setting_um\nBPM3,200,-150,0,0")
    assert pbba("apply", ioc.file, "t.csv", "--live", "--yes")[0] == 0
    settings = ioc.session.rig.offsets.settings()[0]
    assert sorted(settings[settings != 0]) == [-200_000, 150_000]


def test_alignment_under_the_served_feedback(serve):
    errors = ("--error", "bpm_offset=20e-6", "--error", "magnet_shift=20e-6")
    # The kicks must be read within the period of their orbit, on a slow computer too.
    ioc = serve("--feedback", "--speed", "1", *errors, kind=SteppedIoc)
    ioc.session.RE(align(ioc.session.rig, ONE_GROUP, method="feedback", iterations=2, averages=8))
    result, is_magnet = ioc.session.result(), ioc.supplies.is_magnet
    assert (ioc.setpoints() == ioc.initial)[is_magnet].all()
    assert sum(row.ok for row in result.rows) >= 2, [row.status for row in result.rows]
    with pytest.raises(MachineError, match="FEEDBACK"):
        ioc.session.RE(align(ioc.session.rig))


def test_check_finds_the_period_of_served_bpms(serve):
    check = check_machine(serve("--speed", "4", kind=SteppedIoc).session.rig, seconds=5)
    assert check.timing["orbit_read_s"] == pytest.approx(0.25, rel=0.1)


def test_faults_over_channel_access(serve):
    faults = ["rejecting:QF3", "invalid:BPM6", "stale:BPM9", "gain:HC2"]
    options = (word for fault in faults for word in ("--fault", fault))
    ioc = serve("--speed", "1", *options, kind=SteppedIoc)
    ioc.session.rig.control.rejecting_pvs = [ioc.session.machine.magnets["QF3"].setpoint_pv]
    ioc.session.RE(align(ioc.session.rig))
    result = ioc.session.result()
    assert {row.magnet for row in result.rows if not row.ok} == {"QF3", "QD6", "QF9"}
    assert "QF3 did not take the setpoint" in " ".join(result.messages)
    assert "HC2 has a reversed sign" in " ".join(result.messages)
    assert ioc.is_restored()


def test_missing_pvs_and_wrong_units_are_named(serve, monkeypatch):
    ioc = serve()
    # All PVs that exist are connected by now, so the others need not be waited for.
    monkeypatch.setattr(ChannelAccess.connect, "__defaults__", (0.1,))
    table = ioc.file.with_name("channels.csv")
    clean = table.read_text()
    table.write_text(clean.replace("QF3:RB", "QF3:GONE").replace("VC1:SP", "VC1:LOST"))
    session = open_session(ioc.file, live=True, yes=True)
    with pytest.raises(MachineError, match=r"no connection to 2 PVs: .*VC1:LOST, .*QF3:GONE"):
        session.RE(align(session.rig))
    table.write_text(clean.replace(",5e-05,", ",0.05,"))  # mrad taken for rad
    session = open_session(ioc.file, live=True, yes=True)
    with pytest.raises(InputError, match=r"line 2: HC1 with scale 0\.05"):
        session.RE(align(session.rig))


@pytest.mark.parametrize(
    ("number", "method"), [(signal.SIGTERM, "pbba"), (signal.SIGINT, "harmonic")]
)
def test_signal_restores_the_machine(serve, tmp_path, number, method):
    ioc = serve()
    process = ioc.align_in_another_process("--method", method)
    with pytest.raises(MachineError, match="Another run holds"):
        ioc.session.RE(align(ioc.session.rig))
    for _ in range(3):  # an impatient operator
        process.send_signal(number)
        time.sleep(0.05)
    output = process.communicate(timeout=PATIENCE_S)[0]
    assert process.returncode == 1, output
    assert "Traceback" not in output
    assert ioc.is_restored()
    assert json.loads((tmp_path / "out/summary.json").read_text())["restored"]


def test_kill_9_then_restore(serve, pbba):
    ioc = serve()
    process = ioc.align_in_another_process()
    process.kill()
    process.wait()
    assert not ioc.is_restored()
    status, output = pbba("align", ioc.file, "--live", "--yes")
    assert (status, "pbba restore" in output) == (1, True)
    killed = analyse(Catalog().documents(-1))
    assert killed.restored is None
    assert killed.log.passes
    assert pbba("restore", ioc.file, "--live", "--yes")[0] == 0
    assert ioc.is_restored()
    assert pbba("align", ioc.file, "--live", "--yes", "--resume", killed.uid)[0] == 0


def test_ioc_restart_with_other_setpoints(serve):
    ioc = serve()

    def restart(message):
        if message.command == "checkpoint" and ioc.is_steered_and_modulated():
            ioc.session.RE.msg_hook = None
            ioc.process.kill()
            ioc.process.wait()
            ioc.command += ["--seed", "1"]
            wait_until(lambda: np.isnan(ioc.setpoints()).all())
            threading.Thread(target=ioc.start).start()

    ioc.session.RE.msg_hook = restart
    with pytest.raises(MachineError, match="an IOC has restarted"):
        ioc.session.RE(align(ioc.session.rig, ONE_GROUP))
    assert ioc.session.result().log.points
    assert not ioc.session.result().restored  # the new setpoints are not the run's to change
    assert "by someone else" in ioc.session.result().messages[-1]
    ioc.session.RE(restore(ioc.session.rig, overwrite=True))
    assert ioc.is_restored()
