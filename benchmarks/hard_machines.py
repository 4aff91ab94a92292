"""`align` on machines that change in mid-run, or whose supplies and BPMs are far from ideal."""

import argparse
from dataclasses import replace
from typing import Any

from common import summarise
from real_rings import EBS_ERRORS, ring

from pbba_bluesky import Errors, Fault, seed_study
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import Lattice


def six_ebs_cells() -> Machine:
    """Six of the 32 cells of ESRF-EBS, closed on themselves."""
    whole = ring("ESRF-EBS")
    lattice = Lattice(whole.lattice.elements[: len(whole.lattice) * 6 // 32])
    channels = tuple(channel for channel in whole.channels if channel.element in lattice.index)
    return replace(whole, lattice=lattice, channels=channels)


# Of the first eight seeds, only 1 and 4 keep a beam on an orbit that is so far off the centres.
LARGE_OFFSETS = replace(EBS_ERRORS, bpm_offset=0.6e-3)


def undulator(start: float) -> list[Fault]:
    sizes = {"kick": 2e-6, "gradient": 0.01}
    return [Fault(kind, "QF_07_2", start, start + 10, size) for kind, size in sizes.items()]


def cases() -> dict[str, dict[str, Any]]:
    """By title, the arguments of a seed study; the machine is SPEAR3 unless they name another."""
    lagging = Errors(field_lag=0.7, supply_spread=0.35)
    return {
        **{f"undulator closes at {t} s": {"faults": undulator(t)} for t in (15, 40, 65)},
        "unlike lags": {"errors": lagging},
        "unlike lags and hysteresis": {"errors": replace(lagging, step_loss=0.03, hysteresis=5e-4)},
        "nonlinear BPMs": {
            "machine": six_ebs_cells(),
            "errors": replace(EBS_ERRORS, bpm_radius=5e-3, chamber_offset=0.4e-3),
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the titles to run")
    arguments = parser.parse_args()
    for title, case in cases().items():
        if title.startswith(tuple(arguments.only)):
            summarise(title, seed_study(**{"machine": "spear3", "seeds": arguments.seeds} | case))
