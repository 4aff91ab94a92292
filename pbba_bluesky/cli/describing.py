"""The commands about a machine's description. Each gives whether it succeeded."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.planner import check_positive
from pbba_bluesky.records.progress import working
from pbba_bluesky.records.tables.layout import aligned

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
    from pbba_bluesky.plans.methods.registry import DEFAULT, METHODS, best_method, compare_methods

    machine = working("Reading the machine")(load_machine)(arguments.machine)
    designs = compare_methods(machine, **options.planning(arguments))
    if (shown := arguments.method or DEFAULT.name) not in designs:
        raise InputError(f"--method {shown} has no forecast. Use one of {', '.join(designs)}.")
    if isinstance(default := designs[shown], str):
        raise InputError(default)
    best, methods = best_method(designs), {name: _forecast(own) for name, own in designs.items()}
    if arguments.json:
        lists = {
            name: list(map(asdict, getattr(default, name))) for name in ("members", "omissions")
        }
        figures = {
            "machine": default.machine,
            **methods[shown],
            "definition": default.definition,
            "orbit_correction": default.correction and asdict(default.correction),
        }
        more = {"recommended": best, "methods": methods, "tune_shifts": default.tune_shifts}
        print(json.dumps(figures | more | lists, indent=1))
        return True
    rows = [
        (
            name,
            own["bpms"],
            *own["expected_error_um"],
            round(own["clock_time_s"]),
            METHODS[name].summary,
        )
        if "bpms" in own
        else (name, None, None, None, None, own["refused"])
        for name, own in methods.items()
    ]
    table = aligned(("--method", "BPMs", "x/µm", "y/µm", "time/s", ""), rows, 1)
    others = (own for own in designs.values() if isinstance(own, Design) and own is not default)
    advice = [f"Choose --method {best}.", *filter(None, (own.for_users() for own in others))]
    print(default.summary(), "", table, *advice, default.details(), sep="\n")
    return True


def _forecast(design: Design | str) -> dict[str, Any]:
    if isinstance(design, str):
        return {"refused": design}
    seen = zip(("largest_orbit_change_um", "largest_tune_shift"), design.seen_by_users, (MICRO, 1))
    return {
        "bpms": sum(bool(member.bpm) + bool(member.other_bpm) for member in design.members),
        "expected_error_um": [error / MICRO for error in design.expected_error],
        "beam_time_s": design.beam_time,
        "clock_time_s": design.clock_time,
        **{key: value / unit for key, value, unit in seen},
    }


def calibrate(arguments: Namespace) -> bool:
    from pbba_bluesky.records.tables import orbit_response

    print(orbit_response.calibrate(arguments.machine, arguments.table))
    return True
