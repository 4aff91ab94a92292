"""Starts the lattice readers' processes by forking one that has already imported their libraries.

Each reader still has a process of its own, with its limits and its confinement. Only the start of
Python is spared, which takes far longer than reading a small lattice.
"""

import ctypes
import multiprocessing
import os
import subprocess
from types import SimpleNamespace

import pytest

from pbba_bluesky.machines.readers import isolation

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload([isolation.__name__, "at", "cpymad.libmadx", "pytest", "tfs"])


def serve_request(folder, log_path):
    os.chdir(folder)
    log = os.open(log_path, os.O_WRONLY)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    isolation.run_request()
    ctypes.CDLL(None).fflush(None)  # a forked process ends without writing out what MAD-X printed


def run_forked(command, *, cwd, stdout, timeout, **_):
    """Stand in for `subprocess.run` of a reader."""
    process = FORKS.Process(target=serve_request, args=(cwd, stdout.name))
    process.start()
    process.join(timeout)
    if process.is_alive():
        process.kill()
        process.join()
        raise subprocess.TimeoutExpired(command, timeout)


@pytest.fixture(autouse=True)
def forked_readers(request, monkeypatch):
    """Applies to each module that imports it, except to its tests marked `fresh_readers`."""
    if not request.node.get_closest_marker("fresh_readers"):
        stand_in = SimpleNamespace(**vars(subprocess) | {"run": run_forked})
        monkeypatch.setattr(isolation, "subprocess", stand_in)
