"""Fixtures. The environment is set first, because EPICS reads it once, on import."""

import gc
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import PATIENCE_S, free_port, lacking, small_ring, stop

os.environ |= {
    "EPICS_CA_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CA_SERVER_PORT": str(free_port()),
    "EPICS_CA_REPEATER_PORT": str(free_port()),
    "EPICS_PVA_ADDR_LIST": "127.0.0.1",
    "EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_PVAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_PVA_SERVER_PORT": str(free_port()),
    "EPICS_PVA_BROADCAST_PORT": str(free_port()),
    "MPLBACKEND": "agg",
}
os.environ["EPICS_CAS_SERVER_PORT"] = os.environ["EPICS_CA_SERVER_PORT"]
os.environ["EPICS_CAS_BEACON_PORT"] = os.environ["EPICS_CA_REPEATER_PORT"]
for name in (
    "EPICS_CA_NAME_SERVERS",
    "EPICS_PVA_NAME_SERVERS",
    "TANGO_HOST",
    "PBBA_MACHINE",
    "PBBA_LIVE",
    "PBBA_YES",
):
    os.environ.pop(name, None)


def pytest_collection_finish():
    """Spare every later garbage collection the walk through all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000)


def outline_of(value, key=""):
    """Return a document's keys and types, with those values that its schema restricts."""
    if isinstance(value, dict):
        return tuple((name, outline_of(item, name)) for name, item in value.items())
    return repr(value) if key in ("dtype", "dtype_numpy", "shape") else type(value)


@pytest.fixture(autouse=True, scope="session")
def each_kind_of_document_is_validated_once():
    """Validating the same events and descriptors again and again takes a tenth of a small run."""
    from event_model import DocumentNames, schema_validators

    validators = [schema_validators[DocumentNames[name]] for name in ("event", "descriptor")]
    validate, valid = type(validators[0]).validate, set()

    def validate_once(validator, document):
        if not any(validator is repeated for repeated in validators):
            validate(validator, document)
        elif (outline := (id(validator), outline_of(document))) not in valid:
            validate(validator, document)
            valid.add(outline)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(validators[0]), "validate", validate_once)
        yield


@pytest.fixture(autouse=True, scope="session")
def without_work_that_no_test_can_see():
    """Skip the wait for the disk, and the stack that Bluesky formats for each stub.

    The first matters only in a power cut. The second only adds to a warning about an unused stub.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        patch.setattr("bluesky.utils.traceback", SimpleNamespace(format_stack=list))
        yield


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PBBA_CATALOG", str(tmp_path / "catalog"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


@pytest.fixture
def ring(tmp_path):
    return small_ring(tmp_path)


@pytest.fixture
def pbba(capsys):
    """Run the command in this process. Gives its exit status and all that it printed."""
    from pbba_bluesky.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def page():
    """A tab of a real browser, which fails the test on any error of a page's script."""
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium")):
        lacking("chromium is not installed")
    expect.set_options(timeout=90_000)
    with sync_playwright() as driver:
        tab, errors = driver.chromium.launch(executable_path=chromium).new_page(), []
        tab.set_default_timeout(90_000)
        tab.on("pageerror", errors.append)
        yield tab
    assert not errors


@pytest.fixture
def patient_reads(monkeypatch):
    """Wait for a server's answer however long a busy computer holds the server up."""
    for protocol in ("channel_access", "tango"):
        monkeypatch.setattr(f"pbba_bluesky.devices.controls.{protocol}.READ_TIMEOUT", PATIENCE_S)


@pytest.fixture(scope="session")
def repeater():
    code = "from caproto.sync.repeater import run; run(host='127.0.0.1')"
    process = subprocess.Popen([sys.executable, "-c", code])
    yield
    stop(process)
