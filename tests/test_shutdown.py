"""A live Python session that is told to end, or that ends while paused, puts the machine back."""

import json
import signal
import subprocess
import sys

import pytest
from support import PATIENCE_S, with_channels

from pbba_bluesky import analyse
from pbba_bluesky.records.storage.catalog import Catalog

# The machine is simulated within the script, and keeps its setpoints in a file.
SCRIPT = """
import json, os, signal, sys, time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted
from pbba_bluesky import load_machine, open_session
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.accelerator import VirtualAccelerator

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
path, state, ending = sys.argv[1:]
simulation = VirtualAccelerator(load_machine(path), model="linear")
before, write, pool = dict(simulation.settings), simulation.write, ThreadPoolExecutor(1)

def moved():
    return [pv for pv, value in before.items() if simulation.settings[pv] != value]

def write_and_save(pvs, values):
    pool.submit(write, pvs, values).result()  # as Tango and Ophyd do
    Path("moved.json").write_text(json.dumps(moved()))

simulation.write = write_and_save
session = open_session(path, live=True, yes=True, control=simulation, progress=False)
engine = session.RE
if state == "own engine":
    engine = RunEngine()
    engine.subscribe(session.recorder)

def interrupt(message):
    if message.command == "checkpoint" and len(moved()) > 24:
        engine.msg_hook = None
        if state == "paused":
            engine.loop.create_task(engine._request_pause_coro())
        else:
            os.kill(os.getpid(), getattr(signal, ending))

engine.msg_hook = interrupt
try:
    engine(align(session.rig, iterations=1000))
except RunEngineInterrupted:
    assert len(moved()) == 24
    if ending == "exit":
        raise
    os.kill(os.getpid(), getattr(signal, ending))
time.sleep(600)
"""


@pytest.mark.parametrize(
    ("state", "ending", "status"),
    [
        ("running", "SIGHUP", -signal.SIGHUP),
        ("own engine", "SIGTERM", -signal.SIGTERM),
        ("paused", "SIGTERM", -signal.SIGTERM),
        ("paused", "exit", 1),
    ],
)
def test_session_restores_before_its_process_ends(ring, tmp_path, state, ending, status):
    command = [sys.executable, "-c", SCRIPT, with_channels(ring), state, ending]
    process = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert process.returncode == status, process.stderr
    assert json.loads((tmp_path / "moved.json").read_text()) == []
    assert not list(tmp_path.glob("pbba-restore/*.json"))
    result = analyse(Catalog().documents(-1))
    assert (result.restored, result.ending) == (True, "was aborted")
