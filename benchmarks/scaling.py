"""Computing time and memory of planning and a dry run on the linear model, against ring size."""

import argparse
import math
import resource
import subprocess
import sys
import time

import numpy as np
from common import dry, with_rf_channel
from scipy.optimize import fsolve

from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import Element, numbered
from pbba_bluesky.machines.roles import assign_channels
from pbba_bluesky.optics.linear import compute_optics
from pbba_bluesky.optics.maps import gradients_of
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.errors import CONDITIONS
from pbba_bluesky.studies import score_last_run

CASES = ("100", "200", "500", "500 rf", "1000")


def fodo_ring(bpms: int) -> Machine:
    """A BPM and two correctors at every quadrupole; about 90° a cell."""

    def cell(gradients: np.ndarray) -> list[Element]:
        return [
            element
            for k1 in gradients
            for element in (
                Element("C", "corrector"),
                Element("D", "drift", 0.2),
                Element("Q", "quadrupole", 0.4, float(k1)),
                Element("D", "drift", 0.1),
                Element("BPM", "bpm"),
                Element("B", "dipole", 4.0, angle=2 * math.pi / bpms),
                Element("D", "drift", 0.3),
            )
        ]

    def phase_error(gradients: np.ndarray) -> np.ndarray:
        lattice = numbered(cell(gradients))
        tunes = compute_optics(lattice, True, gradients_of(lattice)).tunes * bpms / 2
        return tunes - (bpms // 8 + np.array([0.2, -0.7]))

    lattice = numbered(cell(fsolve(phase_error, [0.7, -0.7])) * (bpms // 2))
    return Machine(f"fodo{bpms}", "ring", 3.0, lattice, assign_channels(lattice, {})[0])


def measure(bpms: int, has_rf: bool, conditions: str | None, seed: int) -> None:
    machine = with_rf_channel(fodo_ring(bpms)) if has_rf else fodo_ring(bpms)
    began = time.perf_counter()
    session = dry(machine, model="linear", conditions=conditions, seed=seed)
    simulation, energies = session.simulation, []

    def note_energy(*_: object) -> None:
        simulation.orbit()
        energies.append(simulation.beam.energy)

    note_energy()
    session.RE(align(session.rig), {"event": note_energy})
    ran = time.perf_counter()
    session.result()
    analysed = time.perf_counter()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    figures = score_last_run(session)
    print(
        f"{bpms} BPMs{', with rf' * has_rf}: plan and run {ran - began:.1f} s, "
        f"analysis {analysed - ran:.1f} s, "
        f"{memory:.2f} GB; {figures['ok']} ok, miss {figures['miss_x_um']:.1f} / "
        f"{figures['miss_y_um']:.1f} µm, pull {figures['pull_x']:.2f} / {figures['pull_y']:.2f}, "
        f"{figures['clock_time_s']:.0f} s on the clock, {figures['computing_s']:.0f} s computing, "
        f"largest energy change {np.abs(np.subtract(energies, energies[0])).max():.5f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bpms", type=int, nargs="?", help="only the ring with so many")
    parser.add_argument("rf", nargs="?", choices=["rf"], help="let the steering use the RF")
    parser.add_argument("--conditions", choices=CONDITIONS)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.bpms:
        for seed in range(arguments.seeds):
            measure(arguments.bpms, bool(arguments.rf), arguments.conditions, seed)
    else:
        for case in CASES:  # a process each, so that peak memory is its own
            subprocess.run([sys.executable, __file__, *case.split(), *sys.argv[1:]], check=True)
