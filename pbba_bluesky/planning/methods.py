"""The methods of `align`: what each needs of a machine, and what to expect of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import InputError, listing, nearest
from pbba_bluesky.machines.description import Beam, Machine

from .design import Design
from .forecast import Forecast, stepped, white_error
from .modulation import are_switched
from .pairing import as_patterns, choose_pairs
from .planner import make_design
from .steering import Steering
from .timing import Pass, averages_for, corrector_step, first_averages, magnet_move
from .waves import (
    bump_waves,
    corrector_waves,
    magnet_waves,
    readings_in,
    readings_per_bump,
    shortest_sweep,
)

METHODS = {
    "pbba": "groups step, and the beam is steered",
    "harmonic": "all groups follow sine waves",
    "ac": "correctors follow sine waves",
    "model": "one pass and no steering, for known offsets",
    "first-turn": "no stored beam",
}
ONE_PASS_MARGIN = 0.5**0.5  # of the precision: half the variance is left for the model's errors
_SLOWEST_BPMS = 2.0  # seconds per reading, to follow a wave
_STEERING_STEPS = 2.5


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(
            f"Method {method!r} is unknown.{nearest(method, METHODS)} Use {', '.join(METHODS)}."
        )


def as_line(machine: Machine) -> Machine:
    """A ring as its first turn sees it. There is no stored current to wait for, and no tune."""
    if not machine.is_ring:
        raise InputError(
            f"first-turn is for a ring without stored beam, and {machine.name} is a line. "
            "Use the default method."
        )
    beam = replace(
        machine.beam, current_pv=Beam.current_pv, min_current=Beam.min_current, tune_pvs=()
    )
    return replace(machine, geometry="line", beam=beam)


def check_needs(
    machine: Machine, method: str, magnets: Sequence[str], both_sides: bool, fast_bpms: bool
) -> None:
    """Refuse a method that the machine or these magnets cannot support."""
    order, period = max(map(machine.order, magnets), default=1), machine.timing.orbit_read_s
    if order > {"pbba": 3, "ac": 2}.get(method, 1 if method in METHODS else 3):
        kinds = "quadrupoles and sextupoles" if method == "ac" else "quadrupoles"
        raise InputError(f"{method} is for {kinds}. Use the default method for other magnets.")
    if method in ("harmonic", "ac") and period > _SLOWEST_BPMS and not fast_bpms:
        raise InputError(
            f"{method} needs BPMs that follow a wave, and orbit_read_s is {period:g} s. "
            f"It takes {_SLOWEST_BPMS:g} s or less; use the default method."
        )
    if method != "harmonic":
        return
    if shunts := np.array(magnets)[are_switched(machine, magnets)].tolist():
        raise InputError(
            f"harmonic needs supplies that follow a sine wave, and {listing(shunts, 3)} "
            "have on/off shunts. Use ac or the default method, or choose other magnets."
        )
    if not both_sides or machine.moves.signed_overshoot:
        raise InputError(
            "harmonic swings each magnet to both sides, so it goes neither with one side nor "
            "with an approach under [moves]. Use ac or the default method."
        )


def design_for(
    machine: Machine,
    method: str,
    fast_bpms: bool = False,
    made: Design | None = None,
    **options: Any,
) -> Design:
    """`make_design`, refusing what the method cannot do. For first-turn, give `as_line(ring)`.

    `made` is the default method's design, which saves planning again where it serves.
    """
    magnets = options.get("magnets")
    order, pairs, _ = choose_pairs(
        machine, magnets and as_patterns(magnets), options.get("pairs") or {}
    )
    check_needs(machine, method, list(pairs), options.get("both_sides") is not False, fast_bpms)
    if method == "harmonic" or (method == "ac" and order > 1):
        options["both_sides"] = True
    if made and (
        method == "first-turn" or (options.get("both_sides") and len(made.possible_sides[-1]) == 1)
    ):
        made = None
    design = made or make_design(machine, **options, first_turn=method == "first-turn")
    if method not in _FORECASTS:
        return design
    expected = _FORECASTS[method](machine, design)
    return replace(design, expected_error=expected.error, beam_time=expected.seconds)


def compare_methods(machine: Machine, **options: Any) -> dict[str, Design | str]:
    """Each method's design, or why the machine does not support it."""
    default = make_design(machine, **options)
    found: dict[str, Design | str] = {}
    for method in METHODS:
        try:
            own = as_line(machine) if method == "first-turn" else machine
            found[method] = design_for(own, method, made=default, **options)
        except InputError as error:
            found[method] = str(error)
    return found


def best_method(designs: dict[str, Design | str]) -> str:
    """Of those for a stored beam and unknown offsets. Waves must be clearly better."""

    def merit(method: str) -> tuple[int, float, float]:
        design: Any = designs[method]
        shortfall = round(max(max(design.expected_error) / design.precision, 1.1), 1)
        return len(design.omissions), shortfall, design.beam_time * (1 if method == "pbba" else 1.2)

    return min((m for m in ("pbba", "harmonic", "ac") if isinstance(designs[m], Design)), key=merit)


def _white(design: Design, sides: tuple[int, ...], count: float) -> Array:
    return white_error(design, Pass(tuple(design.groups), sides, 1)) / math.sqrt(count)


def _start(machine: Machine, design: Design) -> float:
    return first_averages(machine, design) * machine.timing.orbit_read_s


def _steering(machine: Machine, design: Design) -> float:
    return (_STEERING_STEPS + 1) * corrector_step(machine) * len(design.stages)


def _readings_needed(design: Design) -> float:
    """At full modulation, on either side."""
    return max(4.0, 2 * float(_white(design, (1, -1), 1).max() / (0.9 * design.precision)) ** 2)


def _harmonic(machine: Machine, design: Design) -> Forecast:
    seconds, told, none = 0.0, [], np.zeros(len(design.members), bool)
    for stage in design.stages:
        shares = np.array([design.modulation(group, 1, none) for group in stage])
        for readings in (2, _readings_needed(design)):
            waves = magnet_waves(machine, design, shares, readings)
            seconds += waves.seconds
        told += [readings_in(machine, waves, shares)] * len(stage)
    error = _white(design, (1, -1), 0.5 / np.mean(np.reciprocal(told)))
    return Forecast(error.tolist(), _start(machine, design) + seconds + _steering(machine, design))


def _ac(machine: Machine, design: Design) -> Forecast:
    plain, period, members = stepped(machine, design), machine.timing.orbit_read_s, design.paired
    room = np.full(
        (2, max(map(len, machine.correctors))), machine.limits.max_kick_change_mrad * 1e-3
    )
    waves, worth = corrector_waves(machine, design, members, room), 1.0
    if design.order > 1:
        members, steering = design.in_stage([0]), Steering(machine, design)
        waves = bump_waves(machine, design, members, steering.matrix(members, steering.usable))
        worth = readings_per_bump(machine, design, waves, members)
    if not waves.kicks.any():
        raise InputError("ac needs correctors that move the beam in the chosen magnets.")
    least = shortest_sweep(machine, waves)
    sweep = max(least, plain.averages * worth * period)
    points = np.multiply((len(design.possible_sides[0]), len(plain.sides)), len(design.groups))
    seconds = points @ (np.array([least, sweep]) + magnet_move(machine)) + 2 * magnet_move(machine)
    error = _white(design, plain.sides, sweep / period / worth)
    return Forecast(error.tolist(), _start(machine, design) + seconds + _steering(machine, design))


def _model(machine: Machine, design: Design) -> Forecast:
    options = []
    for sides in design.possible_sides:
        for count in averages_for(machine, design):
            error = _white(design, sides, count)
            seconds = _start(machine, design) + Pass(tuple(design.groups), sides, count).seconds(
                machine
            )
            seconds += len(design.groups) * machine.timing.orbit_read_s
            shortfall = max(error.max(), ONE_PASS_MARGIN * design.precision)
            options.append((shortfall, seconds, error.tolist()))
    _, seconds, expected = min(options)
    return Forecast(expected, seconds)


_FORECASTS = {"harmonic": _harmonic, "ac": _ac, "model": _model}
