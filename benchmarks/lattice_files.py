"""Labs' own lattice files: what `pbba init` reads in them, and a dry run of each.

Each folder has an `expected.csv` with the columns file, length_m, tune_x, tune_y and init_options.
"""

import argparse
import csv
import shlex
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import dry, over_seeds

from pbba_bluesky import InputError, calibrate, load_machine
from pbba_bluesky.arrays import MICRO
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.plans import align
from pbba_bluesky.studies import score_last_run

# Where a row's words give counts of the channel table's roles, or what `init` must say.
COUNTS = {
    "seqedit_install": {"quadrupole": 17, "bpm_x": 17},
    "one_plane_monitors": {"bpm_x": 8, "bpm_y": 8},
    "octupole_tiny_k1": {"quadrupole": 16, "octupole": 8},
    "sextupole_small_skew": {"sextupole": 8, "skew_quadrupole": 0},
    "cross_talk": {"quadrupole": 16},
    "split_around_octupole": {"quadrupole": 16, "octupole": 8},
    "gradient_profile": {"quadrupole": 16},
    "quadrupole_as_bend": {"quadrupole": 16},
    "steering_off": {"hcorrector": 8},
}
SAID = {"no_bpms": "no BPMs", "fodo": "SAD", "cell.pals": "PALS"}


def is_right(machine: Machine, row: dict[str, str], path: Path) -> bool:
    """The length to 1 mm; the tunes to a file's stated digits, or to pyAT's integration error."""
    tunes = [row["tune_x"], row["tune_y"]] if row["tune_x"] else []
    allowed = [max(0.6 * 10.0 ** -len(tune.partition(".")[2]), 2.5e-4) for tune in tunes]
    checks = [abs(machine.lattice.length - float(row["length_m"])) < 1e-3]
    checks += [abs(a - float(b)) <= c for a, b, c in zip(optics_of(machine).tunes, tunes, allowed)]
    checks += [len(machine.with_role(r)) == n for r, n in COUNTS.get(path.stem, {}).items()]
    if (response := path.with_name(f"{path.stem}_response.csv")).exists():
        checks.append(max(calibrate(machine, response).residual) < 1e-3)
    return all(checks)


def one_file(folder: Path, rows: list[dict[str, str]], dry_run: bool, number: int) -> bool:
    row = rows[number]
    options, path = shlex.split(row["init_options"]), folder / row["file"]
    options += ["--energy-gev", "2.5"] * (not row["energy_gev"] and "--energy-gev" not in options)
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "pbba_bluesky", "init", str(path)]
        began = time.perf_counter()
        done = subprocess.run([*command, "--out", out, *options], capture_output=True, text=True)
        line = f"{row['file']}: init {time.perf_counter() - began:.1f} s; "
        try:
            machine = load_machine(Path(out, "machine.toml"))
        except InputError as error:
            said = done.stdout + done.stderr
            right = SAID.get(path.stem, "\0") in said and "Traceback" not in said
            print(line + "WRONG: " * (not right) + (done.stderr.strip() or str(error)), flush=True)
            return right
    line += "WRONG: " * (not (right := is_right(machine, row, path)))
    line += f"length off by {abs(machine.lattice.length - float(row['length_m'])) * 1e3:.3f} mm"
    if row["tune_x"]:
        expected = [float(row["tune_x"]), float(row["tune_y"])]
        line += f", tunes by {np.abs(optics_of(machine).tunes - expected).max():.5f}"
    if dry_run:
        began, session = time.perf_counter(), dry(machine)
        session.RE(align(session.rig))
        result = session.result()
        figures, design = score_last_run(session), result.design
        line += (
            "; {ok} of {bpms} ok, miss {miss_x_um:.1f} / {miss_y_um:.1f} µm, pull {pull_x:.2f} / "
            "{pull_y:.2f}; error {error_x_um:.1f} / {error_y_um:.1f} µm in {clock_time_s:.0f} s"
        ).format(**figures)
        line += "; planned {:.1f} / {:.1f} µm in {:.0f} s".format(
            *np.divide(design.expected_error, MICRO), design.clock_time
        )
        shift = session.simulation.errors.magnet_shift / MICRO
        line += f"; shifts {shift:.3g} µm; all in {time.perf_counter() - began:.0f} s"
    print(line, flush=True)
    return right


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--dry-runs", action="store_true")
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the files' names")
    arguments = parser.parse_args()
    with (arguments.folder / "expected.csv").open(encoding="utf-8") as file:
        wanted = [r for r in csv.DictReader(file) if r["file"].startswith(tuple(arguments.only))]
    job = partial(one_file, arguments.folder.resolve(), wanted, arguments.dry_runs)
    right = sum(over_seeds(job, range(len(wanted))))
    print(f"{right} of {len(wanted)} rows are right.")
    sys.exit(right < len(wanted))
