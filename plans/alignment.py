"""Parallel beam-based alignment."""

from collections.abc import Sequence
from typing import Any

from pbba_bluesky.devices import Rig
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.planning.planner import check_counts

from .guard import run_guarded
from .measuring.setup import Request
from .methods.record import Options
from .methods.registry import method_named
from .recording import Plan


def align(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    method: str = "pbba",
    averages: int | None = None,
    iterations: int | None = None,
    repeats: int = 0,
    keep_orbit: bool = False,
    calibration: Any = None,
    response: str | None = None,
    resume: str | None = None,
    generator: Any = None,
    buffer: Any = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Find the offsets of all BPMs that have a chosen magnet beside them.

    Parameters
    ----------
    rig
        The machine's devices.
    magnets
        Quadrupoles, sextupoles or octupoles: as globs, or as the rig's devices or their members.
        By default, every quadrupole that has a BPM beside it.
    method
        "pbba" steps each group and steers. "harmonic" makes all groups follow sine waves, and "ac"
        makes correctors do so. "model" is one pass without steering. "feedback" is for user
        operation, with the orbit feedback on. "first-turn" is for a ring without stored beam.
        "energy" makes a line straight, from its trajectories at the energies of `[energy_scan]`.
        "bowtie", "nelder-mead", "rcds" and "mggpo" hand over to the plans `bowtie` and
        `optimise`, and take their options too.
    averages
        Readings per point. By default, as many as the wanted precision needs.
    iterations
        Run exactly this many, in place of stopping at the wanted precision.
    repeats
        Measure this many more times at the end (0, or at least 2), for error bars from scatter.
    keep_orbit
        Leave the beam steered through the centres, if the run's result is `ok`.
    calibration
        Gains to start from: an orbit response table, the uid of a `measure_orbit_response` run,
        or what `calibrate` gave.
    response
        The uid of a `measure_ios_response` run, whose fitted optics and gains this run starts from.
    resume
        The uid of an earlier run. Its `ok` offsets are taken over, except for `magnets`.
    generator, buffer
        For "ac": the lab's waveform generators and fast BPM data, in place of streamed setpoints.
        `pbba_bluesky.simulation.waveforms` has a simulated pair, and says what they must do.
    yes
        Do not ask before the first write to a live machine.
    md
        Metadata for the start document.
    **planning
        The options of `plan_alignment`, such as `groups`, `pattern` and `precision_um`.
    """
    check_counts(averages=averages, iterations=iterations)
    check_counts(2, repeats=repeats or None)
    chosen = method_named(method)
    options = Options(averages, iterations, keep_orbit, generator, buffer)
    given = vars(options) | {"calibration": calibration, "response": response, "resume": resume}
    given = {k: v for k, v in (given | {"repeats": repeats}).items() if v is not None and v != 0}
    for name in given.keys() - chosen.options:
        why = "" if chosen.steers else ", which measures without steering"
        raise InputError(f'{name} does not go with method="{method}"{why}.')
    if (generator is None) != (buffer is None):
        raise InputError("A generator and a buffer go together. Give both, or neither.")
    if chosen.own_plan:
        return (yield from chosen.own_plan(rig, magnets, yes=yes, md=md, **given, **planning))
    request = Request(
        "align",
        chosen,
        {"magnets": magnets, **planning},
        {"method": method, "averages": averages, "iterations": iterations},
        calibration,
        response,
        resume,
        repeats,
        keep_orbit,
        fast_bpms=buffer is not None,
    )
    guard, plan = chosen.guard or run_guarded, chosen.plan
    assert plan
    return (yield from guard(rig, request, lambda run: plan(run, options), yes, md))


def align_group(
    rig: Rig, magnets: str | Sequence[str], *, md: dict[str, Any] | None = None, **options: Any
) -> Plan[str]:
    """Align these magnets as one group, as in the paper. The options are those of `align`."""
    md = {"plan_name": "align_group", **(md or {})}
    return (yield from align(rig, groups=[magnets], md=md, **options))
