"""The commands about a machine's description. Each gives whether it succeeded."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.planning.design import JSON_REFERENCES, Design
from pbba_bluesky.planning.methods import METHODS, best_method, compare_methods
from pbba_bluesky.planning.planner import check_positive
from pbba_bluesky.records.layout import aligned
from pbba_bluesky.records.progress import working

from . import options
from .parser import ROLE_PATTERNS


def init(arguments: Namespace) -> bool:
    from pbba_bluesky.scaffold import scaffold

    check_positive(energy_gev=arguments.energy_gev)
    lines = working("Reading the lattice")(scaffold)(
        Path(arguments.source),
        Path(arguments.out),
        arguments.geometry,
        arguments.energy_gev,
        arguments.sequence,
        options.given(arguments, *ROLE_PATTERNS),
        arguments.lattice and Path(arguments.lattice),
        arguments.fill,
    )
    print("\n".join(lines))
    return True


def plan(arguments: Namespace) -> bool:
    with working("Planning"):
        designs = compare_methods(load_machine(arguments.machine), **options.planning(arguments))
    default: Any = designs["pbba"]
    best, methods = best_method(designs), {name: _forecast(own) for name, own in designs.items()}
    if arguments.json:
        lists = {
            name: list(map(asdict, getattr(default, name))) for name in ("members", "omissions")
        }
        figures = {
            "machine": default.machine,
            **methods["pbba"],
            "reference": JSON_REFERENCES[default.definition],
            "definition": default.definition,
            "orbit_correction": default.correction and asdict(default.correction),
        }
        more = {"recommended": best, "methods": methods, "tune_shifts": default.tune_shifts}
        print(json.dumps(figures | more | lists, indent=1))
        return True
    rows = [
        (name, own["bpms"], *own["expected_error_um"], round(own["beam_time_s"]), METHODS[name])
        if "bpms" in own
        else (name, None, None, None, None, own["refused"])
        for name, own in methods.items()
    ]
    table = aligned(("--method", "BPMs", "x/µm", "y/µm", "time/s", ""), rows, 1)
    print(f"{default.summary()}\n\n{table}\nChoose --method {best}.\n{default.details()}")
    return True


def _forecast(design: Design | str) -> dict[str, Any]:
    if isinstance(design, str):
        return {"refused": design}
    return {
        "bpms": sum(bool(member.bpm) + bool(member.other_bpm) for member in design.members),
        "expected_error_um": [error / MICRO for error in design.expected_error],
        "beam_time_s": design.beam_time,
    }


def calibrate(arguments: Namespace) -> bool:
    from pbba_bluesky.records import orbit_response

    print(orbit_response.calibrate(arguments.machine, arguments.table))
    return True
