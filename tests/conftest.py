"""Fixtures. The environment is set first, because EPICS reads it once, on import."""

import os
import subprocess
import sys

import pytest
from support import free_port, small_ring, stop

os.environ |= {
    "EPICS_CA_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CA_SERVER_PORT": str(free_port()),
    "EPICS_CA_REPEATER_PORT": str(free_port()),
    "MPLBACKEND": "agg",
}
os.environ["EPICS_CAS_SERVER_PORT"] = os.environ["EPICS_CA_SERVER_PORT"]
os.environ["EPICS_CAS_BEACON_PORT"] = os.environ["EPICS_CA_REPEATER_PORT"]
for name in ("EPICS_CA_NAME_SERVERS", "PBBA_MACHINE", "PBBA_LIVE", "PBBA_YES"):
    os.environ.pop(name, None)


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PBBA_CATALOG", str(tmp_path / "catalog"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


@pytest.fixture
def ring(tmp_path):
    return small_ring(tmp_path)


@pytest.fixture
def unfiled(monkeypatch):
    """Keep journals but skip Tiled, which takes seconds a run and has tests of its own."""
    from pbba_bluesky.records.catalog import Catalog

    monkeypatch.setattr(Catalog, "file_journals", lambda self, rebuild=False: None)


@pytest.fixture
def pbba(capsys, unfiled):
    """Run the command in this process. Gives its exit status and all that it printed."""
    from pbba_bluesky.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def repeater():
    code = "from caproto.sync.repeater import run; run(host='127.0.0.1')"
    process = subprocess.Popen([sys.executable, "-c", code])
    yield
    stop(process)
