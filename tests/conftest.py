"""Fixtures. The environment is set first, because EPICS reads it once, on import."""

import copy
import gc
import os
import pickle
import shutil
import subprocess
import sys
from functools import cache
from importlib import metadata
from types import SimpleNamespace

import pytest
from support import PATIENCE_S, free_port, lacking, small_ring, stop

from pbba_bluesky import parallel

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
    """Skip the wait for the disk, the stack that Bluesky formats for a stub, and repeated look-ups.

    The first matters only in a power cut. The second only adds to a warning about an unused stub.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        patch.setattr("bluesky.utils.traceback", SimpleNamespace(format_stack=list))
        patch.setattr(metadata, "version", cache(metadata.version))
        yield


@pytest.fixture(autouse=True, scope="session")
def each_design_is_made_once():
    """Most runs are on the same few machines, and choosing their groups takes a tenth of a run."""
    from pbba_bluesky.plans.methods.record import Method

    design_for, designs = Method.design_for, {}

    def design_once(method, machine, *arguments, **options):
        key = method, machine.to_json(), pickle.dumps((arguments, options))
        if key not in designs:
            designs[key] = design_for(method, machine, *arguments, **options)
        return copy.deepcopy(designs[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Method, "design_for", design_once)
        yield


@pytest.fixture(autouse=True, scope="session")
def without_threads_side_by_side():
    """Compute in one thread, since other tests use the other cores. Gives the check it replaces."""
    is_in_a_worker = parallel._is_in_a_worker
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "_is_in_a_worker", lambda: True)
        yield is_in_a_worker


@pytest.fixture
def threads_side_by_side(without_threads_side_by_side, monkeypatch):
    """Compute on all cores, as outside the tests."""
    monkeypatch.setattr(parallel, "_is_in_a_worker", without_threads_side_by_side)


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
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as driver:
        tab, errors = driver.chromium.launch(executable_path=chromium).new_page(), []
        tab.set_default_timeout(1000 * PATIENCE_S)
        tab.on("pageerror", errors.append)
        yield tab
    assert not errors


@pytest.fixture
def patient_reads(monkeypatch):
    """Wait for a server's answer however long a busy computer holds the server up."""
    from pbba_bluesky.devices.controls import channel_access, own_devices, pv_access, tango

    for protocol in (channel_access, pv_access, tango):
        monkeypatch.setattr(protocol, "READ_TIMEOUT", PATIENCE_S)
    for ask in (pv_access.PvAccess._ask, own_devices.OwnDevices._each):
        monkeypatch.setattr(ask, "__defaults__", (PATIENCE_S,))


@pytest.fixture(scope="session")
def repeater():
    code = "from caproto.sync.repeater import run; run(host='127.0.0.1')"
    process = subprocess.Popen([sys.executable, "-c", code])
    yield
    stop(process)
