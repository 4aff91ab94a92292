"""Helpers that several test modules share."""

import contextlib
import io
import math
import os
import socket
import subprocess
import sys
import time
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from pbba_bluesky import load_machine
from pbba_bluesky.estimation.log import Log
from pbba_bluesky.machines.writer import channel_rows, write_channel_rows, write_channels
from pbba_bluesky.simulation.truth import true_offsets, twin_of

ROOT = Path(__file__).parents[1]
PBBA = [sys.executable, "-m", "pbba_bluesky"]
HEAD = 'name = "small"\ngeometry = "ring"\nenergy_gev = 1.0\nlattice = "lattice.csv"\n'
TABLE_HEADER = "name,kind,length_m,k1_per_m2,k2_per_m3,angle_rad,k3_per_m4"


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference file shared/{name} is not beside the checkout")
    return path


def lacking(reason):
    """Skip, except in CI, which must run everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def small_ring(folder, extra="", cells=6, geometry="ring", multipoles=False, corrector_gap=0.2):
    """A FODO lattice with a BPM and two correctors at every quadrupole.

    A `corrector_gap` of 1.2 m makes the steering nearly degenerate.
    """
    rows = [TABLE_HEADER]
    angle = math.pi / cells * (geometry == "ring")
    for i in range(1, 2 * cells + 1):
        name, k1 = (f"QF{i}", 1.32) if i % 2 else (f"QD{i}", -1.18)
        correctors = [f"HC{i},hcorrector,0,0", f"VC{i},vcorrector,0,0"]
        rows += [*correctors, f"D,drift,{corrector_gap},0", f"{name},quadrupole,0.3,{k1}"]
        rows += ["D,drift,0.1,0", f"BPM{i},bpm,0,0", "D,drift,0.1,0"]
        if multipoles:
            rows += [f"S{i},sextupole,0.1,0,{20 * k1}" if i % 2 else f"O{i},octupole,0.1,0,0,0,4e4"]
        rows += [f"B{i},dipole,1.6,0,0,{angle}", f"D,drift,{1.4 - corrector_gap:.2f},0"]
    folder.mkdir(exist_ok=True)
    (folder / "lattice.csv").write_text("\n".join(rows) + "\n")
    (folder / "small.toml").write_text(HEAD.replace("ring", geometry) + extra)
    return folder / "small.toml"


def paper_ring():
    """SPEAR3 with room for the paper's ±4 %, which shifts this lattice's tune by 0.041."""
    machine = load_machine("spear3")
    return replace(machine, limits=replace(machine.limits, max_tune_shift=0.05))


def with_channels(path, edit=lambda text: text):
    """Give a machine file a complete channel table, passed through `edit`."""
    table = path.with_name("channels.csv")
    write_channels(load_machine(path), table)
    table.write_text(edit(table.read_text()))
    path.write_text('channels = "channels.csv"\n' + path.read_text())
    return path


def with_rows(path, edit):
    """Give a machine file the table that `edit` makes of a complete one, as a list of dicts."""
    rows = channel_rows(load_machine(path).channels)[0]
    write_channel_rows(path.with_name("channels.csv"), edit(rows) or rows, {})
    path.write_text('channels = "channels.csv"\n' + path.read_text())
    return path


def edited(path, old, new):
    """With a change to the lattice of a machine file."""
    table = path.with_name("lattice.csv")
    table.write_text(table.read_text().replace(old, new))
    return path


def simulated(machine, model="linear", **options):
    from pbba_bluesky import open_session  # loads Ophyd, which must wait for conftest's settings

    options = {"catalog": False, "progress": False} | options
    return open_session(machine, model=model, **options)


def run(session, plan, *arguments, **options):
    """Run a plan to its end, check that it left nothing moved, and give its result."""
    before = dict(session.simulation.settings)
    session.RE(plan(session.rig, *arguments, **options))
    assert session.simulation.settings == before
    return session.result()


def wrongness(result):
    """Found minus true for the ok rows: in µm, and in error bars."""
    ok = [row.ok for row in result.rows]
    found, errors = np.array([(r.offset, r.error) for r in result.rows if r.ok]).transpose(1, 2, 0)
    difference = found - true_offsets(twin_of(result), result)[:, ok]
    return difference * 1e6, difference / errors


def assert_accurate(result, within_um=4.0):
    difference, pulls = wrongness(result)
    assert np.sqrt(np.nanmean(difference**2, axis=1)).max() < within_um
    assert np.nanmax(np.abs(pulls)) < 5
    assert np.isfinite(pulls).any(axis=0).all()


def log_with(log, points):
    """Return a new log of the same machine and design, with only these points."""
    return reduce(Log.with_point, points, Log.empty(log.model))


def not_ok(result):
    return {row.magnet: row.cause for row in result.rows if not row.ok}


def run_pbba_in_this_process(command, *, cwd=".", **_):
    """Stand in for `subprocess.run` of the `pbba` command, which spends seconds on its imports."""
    from pbba_bluesky.cli import main

    assert command[: len(PBBA)] == PBBA
    output, errors = io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
    ):
        status = main(command[len(PBBA) :])
    return subprocess.CompletedProcess(command, status, output.getvalue(), errors.getvalue())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
