"""The test by which a lab judges offsets: align, apply, correct the orbit, and align again."""

import argparse
import contextlib
import csv
import io
import shlex
import tempfile
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import dry, over_seeds
from real_rings import EBS_ERRORS, RINGS, ring

from pbba_bluesky import load_machine
from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.cli import main
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.machines.description import Machine, OrbitCorrection
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.session import Session
from pbba_bluesky.studies import score

MACHINES = ("spear3", "lcls2-ltus", "ESRF-EBS", "SOLEIL")
FILES = ("I04.mat", "sls.madx", "spear3_double_beta_symm.mad")
_FIRST = {"first run's miss": "miss_{}_um", "its pull": "pull_{}"}
_STEPS, _DAMPING, _AVERAGES = 25, 0.4, 9


def correct_orbit(
    session: Session, setting: OrbitCorrection, zeroed: Collection[str], held: Collection[str]
) -> None:
    """Correct the orbit as [orbit_correction] describes it, from the BPMs and the design alone."""
    machine, rig = session.machine, session.rig
    used = machine.reads & np.isin(machine.bpms, [*zeroed, *held])
    averages = rig.bpms.averages.get()
    rig.bpms.averages.put(_AVERAGES)

    def orbit() -> Array:
        rig.bpms.trigger().wait()
        return np.nan_to_num([rig.bpms.x.get(), rig.bpms.y.get()])

    targets = np.where(np.isin(machine.bpms, list(zeroed)), 0, orbit())
    responses = corrector_response(machine, machine.bpms) * used[..., None]
    penalty = (setting.kick_penalty_m_per_rad or 0) ** 2
    counts, planes = setting.singular_values or (None, None), []
    for group, response, count in zip((rig.hcorrectors, rig.vcorrectors), responses, counts):
        response = response[:, : len(group.position)]
        left, values, right = np.linalg.svd(response, full_matrices=False)
        kept = np.flatnonzero(values > 1e-3)[:count]
        inverse = right[kept].T * (values / (values**2 + penalty))[kept] @ left[:, kept].T
        leak = (np.eye(len(inverse)) - inverse @ response) * bool(penalty)
        planes.append((group, inverse, leak))
    for _ in range(_STEPS):
        for (group, inverse, leak), errors in zip(planes, orbit() - targets):
            kicks = np.array(group.position)
            group.set(kicks - _DAMPING * (inverse @ errors + leak @ kicks)).wait()
    rig.bpms.averages.put(averages)


def lab_loop(session: Session, **options: Any) -> tuple[Result, Result]:
    """Return the results of the first run and of the second."""
    session.RE(align(session.rig, **options))
    first = session.result()
    with tempfile.TemporaryDirectory() as folder:
        first.table().to_csv(table := Path(folder, "offsets.csv"), index=False)
        session.RE(apply_offsets(session.rig, str(table)))
    applied = [row.bpm for row in first.rows if row.ok]
    correct_orbit(
        session, first.design.correction, applied, first.design.held_beside(first.centred)
    )
    session.RE(align(session.rig, **options))
    return first, session.result()


def second_run(first: Result, second: Result) -> dict[str, Array]:
    """Return what the second run finds, in µm, at the BPMs that are `ok` in both."""
    earlier = {row.bpm: row for row in first.rows if row.ok}
    rows = [row for row in second.rows if row.ok and row.bpm in earlier]
    found = np.transpose([row.offset for row in rows])
    bars = np.transpose([np.hypot(row.error, earlier[row.bpm].error) for row in rows])
    left = np.transpose([np.subtract(row.parallel, row.offset) for row in rows])
    return {
        "ok": np.array([len(rows), len(first.rows)]),
        "found": rms(found) / MICRO,
        "pull": rms(found / bars),
        "slope terms": rms(left) / MICRO,
        "distance": rms(np.transpose([row.distance for row in rows])) / MICRO,
    }


def show(title: str, machine: Machine, runs: list[dict[str, Array]]) -> None:
    parts = [
        "{} {:.2f} / {:.2f}".format(name, *rms(np.transpose([run[name] for run in runs])))
        for name in runs[0]
        if name != "ok"
    ]
    counts = "{} of {} ok in both".format(*sum(run["ok"] for run in runs))
    correctors = "{} / {} correctors".format(*map(len, machine.correctors))
    print(f"{title}: {correctors}; {counts}; {'; '.join(parts)}", flush=True)


def machine_named(name: str, lattices: Path | None) -> Machine:
    if name in RINGS:
        return ring(name)
    if name in MACHINES or not lattices:
        return load_machine(name)
    with (lattices / "expected.csv").open(encoding="utf-8") as file:
        options = next(r["init_options"] for r in csv.DictReader(file) if r["file"] == name)
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        main(["init", str(lattices / name), "--out", out, *shlex.split(options)])
        return load_machine(Path(out, "machine.toml"))


def one_loop(machine: Machine, options: dict[str, Any], seed: int) -> dict[str, Array]:
    with contextlib.redirect_stdout(io.StringIO()):
        first, second = lab_loop(dry(machine, seed=seed, yes=True, **options))
    figures = score(first)
    truth = {n: np.array([figures[key.format(p)] for p in "xy"]) for n, key in _FIRST.items()}
    return second_run(first, second) | truth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--lattices", type=Path, help="a folder as for lattice_files.py")
    parser.add_argument("--only", nargs="+", help="the machines or files to run")
    arguments = parser.parse_args()
    for name in arguments.only or (*MACHINES, *FILES * bool(arguments.lattices)):
        machine = machine_named(name, arguments.lattices)
        job = partial(one_loop, machine, {"errors": EBS_ERRORS} if name == "ESRF-EBS" else {})
        show(name, machine, over_seeds(job, range(arguments.seeds)))
