"""Dry runs of the real rings that pyAT ships, with no more than [elements] patterns added."""

import argparse
import tempfile
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from common import at_10_hz, summarise

from pbba_bluesky import Errors, load_machine, seed_study
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.scaffold import scaffold
from pbba_bluesky.simulation.errors import CONDITIONS

# File, and the patterns for the horizontal and vertical correctors.
RINGS = {
    "ESRF-EBS": ("hmba.mat", ["S[HDF]*"], ["S[HDF]*"]),
    "ESRF": ("esrf.m", ["S[0-9]*"], ["S[0-9]*"]),
    "SOLEIL": ("soleil.m", ["COR"], ["COR"]),
    "Australian Synchrotron": ("australian_synchrotron.m", ["SF*"], ["SD*"]),
    "ThomX": ("thomx.m", [], []),
}
# Its sextupoles turn larger errors into tune errors that the simulation does not retune.
EBS_ERRORS = Errors(magnet_shift=20e-6, magnet_roll=50e-6, gradient=2e-4, bpm_offset=30e-6)


def ring(name: str) -> Machine:
    file, *planes = RINGS[name]
    patterns = {key: globs for key, globs in zip(("hcorrectors", "vcorrectors"), planes) if globs}
    with tempfile.TemporaryDirectory() as folder:
        scaffold(Path(str(files("machine_data") / file)), Path(folder), None, None, None, patterns)
        return load_machine(Path(folder, "machine.toml"))


def harmonic_on_ebs(seeds: int) -> None:
    """Align with typical motion, and BPMs at 10 Hz."""
    machine, errors = at_10_hz(ring("ESRF-EBS")), replace(EBS_ERRORS, **CONDITIONS["typical"])
    summarise("ESRF-EBS, harmonic", seed_study(machine, seeds, errors=errors, method="harmonic"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="half as many for default errors")
    parser.add_argument("--harmonic", action="store_true", help="only that method, on ESRF-EBS")
    arguments = parser.parse_args()
    seeds = arguments.seeds
    if arguments.harmonic:
        raise SystemExit(harmonic_on_ebs(seeds))
    summarise("ESRF-EBS, stated errors", seed_study(ring("ESRF-EBS"), seeds, errors=EBS_ERRORS))
    for name in RINGS:
        summarise(name, seed_study(ring(name), max(seeds // 2, 1)))
