"""The profile in a real queue server, recording into a real Tiled server."""

import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, free_port, lacking, stop, wait_until

from pbba_bluesky import analyse, open_catalog

TILED = """
import sys, uvicorn
from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.catalog import in_memory
from tiled.config import Authentication
from tiled.media_type_registration import default_serialization_registry as registry
from tiled.server.app import build_app

registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
catalog = in_memory(
    writable_storage=[sys.argv[1] + "/arrays", f"sqlite:///{sys.argv[1]}/tables.db"],
    specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
)
app = build_app(catalog, authentication=Authentication(single_user_api_key="secret"))
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[2]), log_level="warning")
"""


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def start():
    processes = []
    yield lambda *command: processes.append(subprocess.Popen([str(word) for word in command]))
    for process in reversed(processes):
        stop(process)


def test_queued_alignment_runs_into_a_tiled_server(ring, tmp_path, monkeypatch, start):
    if not shutil.which("redis-server"):
        lacking("redis-server is not installed")
    from bluesky_queueserver.manager.comms import zmq_single_request

    redis, tiled, control = (free_port() for _ in range(3))
    url, address = f"http://127.0.0.1:{tiled}", f"tcp://127.0.0.1:{control}"
    monkeypatch.setenv("PBBA_MACHINE", str(ring))
    monkeypatch.setenv("PBBA_CATALOG", url)
    monkeypatch.setenv("TILED_API_KEY", "secret")
    monkeypatch.setenv("TILED_CACHE_DIR", str(tmp_path))
    startup = shutil.copytree(ROOT / "profile/startup", tmp_path / "startup")
    start("redis-server", "--bind", "127.0.0.1", "--port", redis, "--save", "")
    start(sys.executable, "-c", TILED, tmp_path, tiled)
    wait_until(lambda: listening(redis))
    start(
        Path(sys.executable).with_name("start-re-manager"),
        *("--startup-dir", startup, "--redis-addr", f"127.0.0.1:{redis}"),
        *("--zmq-control-addr", address, "--zmq-info-addr", f"tcp://127.0.0.1:{free_port()}"),
    )
    wait_until(lambda: listening(tiled) and listening(control))

    def ask(method, **parameters):
        return zmq_single_request(method, parameters, zmq_server_address=address)[0] or {}

    def settled(**expected):
        return lambda: (expected | {"manager_state": "idle"}).items() <= ask("status").items()

    wait_until(settled())
    assert ask("environment_open")["success"]
    try:
        wait_until(settled(worker_environment_exists=True))
        item = {
            "item_type": "plan",
            "name": "align",
            "args": ["rig"],
            "kwargs": {"magnets": ["QF*"], "precision_um": 3},
        }
        added = wait_until(
            lambda: ask("queue_item_add", item=item, user="test", user_group="primary")
        )
        assert added["success"], added["msg"]
        assert ask("queue_start")["success"]
        wait_until(settled(items_in_history=1))
        outcome = ask("history_get")["items"][0]["result"]
    finally:
        ask("environment_destroy")
        wait_until(settled(worker_environment_exists=False))
    assert outcome["exit_status"] == "completed", outcome["traceback"]
    shutil.rmtree(tmp_path / "data")  # read from the server, not from the journal
    result = analyse(open_catalog(url)[outcome["run_uids"][0]])
    assert result.ok
    assert len(result.rows) == 6
