"""What a run tells the operator: before its first write, and at each move."""

from collections import Counter
from textwrap import fill

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import duration_in_words, listing, number_of
from pbba_bluesky.planning.bumps import BUMPS
from pbba_bluesky.planning.design import ALL_GROUPS
from pbba_bluesky.planning.timing import Pass, corrector_step, magnet_move

from .measuring.run import Run
from .measuring.setup import Request

_STEPS_PER_PASS = 1.5  # corrector steps that it takes to steer the beam between two passes
USUAL_PASSES = 2  # of a stage
_MOST_NAMES = 6


def expected_seconds(run: Run, request: Request) -> float:
    """Return how long a run should take on its machine's clock; 0 if that cannot be told."""
    design, machine = run.design, run.rig.machine
    if request.is_users_plan:
        return 0.0
    if request.method.forecast:
        return design.beam_time if run.rig.control.is_virtual else design.clock_time
    averages = request.arguments.get("averages") or 1
    if not request.method.modulates:
        step = corrector_step(machine) + (averages - 1) * machine.timing.orbit_read_s
        return float(2 * _steering_knobs(run).sum() * step)
    if request.passes_per_stage is None:
        return 0.0
    one_of_each = sum(
        Pass(tuple(stage), design.possible_sides[0], averages).seconds(machine)
        + _STEPS_PER_PASS * corrector_step(machine)
        for stage in design.stages
    )
    return request.passes_per_stage(run) * one_of_each


def announce_passes(run: Run, passes: list[Pass]) -> None:
    """Tell the displays that the stage should end after these passes, and the way back."""
    design, machine = run.design, run.rig.machine
    bumps = len(BUMPS) if design.order > 1 else 1
    steering = _STEPS_PER_PASS * corrector_step(machine)
    seconds = sum(bumps * (plan.seconds(machine) + steering) for plan in passes)
    if not run.rig.control.is_virtual:
        seconds += len(passes) * design.computing_time / (USUAL_PASSES * len(design.stages))
    run.rig.progress.post_rest_of_stage(seconds + magnet_move(machine) + steering)


def what_will_move(run: Run, request: Request) -> str:
    """Return the text that goes with the question: what will move, how far, and for how long."""
    limits, items = run.rig.machine.limits, []
    if request.method.modulates:
        items.append(_magnets_in_words(run, request))
    if run.design.energies_gev:
        items.append(_energies_in_words(run))
    if run.setup.steers:
        items += _knobs_in_words(run)
    beam = f"move the orbit by at most {limits.max_orbit_change_mm:g} mm"
    if run.rig.machine.is_ring:
        beam += f", and the tunes by at most {limits.max_tune_shift:g}"
    items += [beam, _time_in_words(run, request)]
    lines = [fill(item, 100, initial_indent="  - ", subsequent_indent="    ") for item in items]
    return "\n".join(["This run will:", *lines])


def cautions(run: Run, request: Request) -> list[str]:
    """Return a line on each thing that a run relies on, and cannot watch on this machine."""
    machine, lines = run.rig.machine, []
    if not (machine.beam.current_pv or run.design.first_turn):
        lines.append("The beam current is NOT watched: [beam] names no current_pv.")
    return lines + request.method.cautions(machine)


def move_in_words(run: Run, label: Label, kicks: Array) -> str:
    """Return what a move to this label and these kicks is for."""
    if label.side:
        return f"Measuring the orbit shift of {_group_in_words(run, label.group)}"
    if (kicks != run.kicks).any():
        return "Steering the beam" if kicks.any() else "Steering the beam back"
    if run.modulation.any():
        return "Taking the modulation off"
    return "Reading the orbit" if run.log.points else "Reading the starting orbit"


def _group_in_words(run: Run, group: int) -> str:
    design = run.design
    if group == ALL_GROUPS or len(design.groups) == 1 < len(design.members):
        return f"all {len(design.members)} magnets" if design.members[1:] else design.magnets[0]
    magnets, place = list(design.shares(group)), f"{group + 1} of {len(design.groups)}"
    if len(magnets) != 1:
        return f"group {place}"
    return f"{magnets[0]} ({place})" if len(design.groups) > 1 else magnets[0]


def _magnets_in_words(run: Run, request: Request) -> str:
    design, machine = run.design, run.rig.machine
    members = [member for member in design.members if member.share]
    largest = max((abs(member.share) for member in members), default=0.0)
    if request.is_users_plan:
        largest = machine.max_share(design.order)
    kinds = Counter(machine.kinds[member.magnet].replace("_", " ") for member in members)
    counts = " and ".join(number_of(count, kind) for kind, count in kinds.items())
    names = listing((member.magnet for member in members), _MOST_NAMES)
    return f"change the strength of {counts} by up to {largest:.1%}: {names}"


def _steering_knobs(run: Run) -> Array:
    """Return a mask of the correctors that the run may move."""
    return np.asarray(~run.log.correctors_out & ~run.rig.machine.is_rf)


def _energies_in_words(run: Run) -> str:
    energies = ", ".join(f"{energy:g}" for energy in run.design.energies_gev)
    verb = "set" if run.rig.machine.energy_channel else "ask you to set"
    return f"{verb} the beam's energy to each of {energies} GeV, in each round"


def _knobs_in_words(run: Run) -> list[str]:
    """Return an item on the correctors, and one on the movers, as far as the run has any."""
    machine, knobs, items = run.rig.machine, _steering_knobs(run), []
    horizontal, vertical = (knobs & ~machine.is_mover).sum(axis=1)
    if horizontal or vertical:
        items.append(
            f"steer with {horizontal} horizontal and {number_of(vertical, 'vertical corrector')}, "
            f"each by at most {machine.limits.max_kick_change_mrad:g} mrad"
        )
        if (machine.is_rf & ~run.log.correctors_out).any():
            items[-1] += ", and with the RF frequency"
    if movers := int((knobs & machine.is_mover).sum()):
        travel = machine.limits.max_mover_travel_mm
        items.append(f"drive {number_of(movers, 'mover')}, each by at most {travel:g} mm")
    return items


def _time_in_words(run: Run, request: Request) -> str:
    ending = "put everything back"
    if request.keep_orbit:
        knobs = "movers" if run.rig.machine.is_mover.any() else "correctors"
        modulated = "energy" if run.design.energies_gev else "magnets"
        ending = f"put the {modulated} back, and LEAVE the {knobs} steered"
    if not (seconds := expected_seconds(run, request)):
        return f"go on until your plan ends, and then {ending}"
    caveat = ""
    if request.method.forecast and request.fixed_counts:
        caveat = f" (without your choice of {' and '.join(request.fixed_counts)})"
    elif not request.method.forecast and request.arguments.get("averages", 1) is None:
        caveat = " (or several times that, if noise calls for more readings)"
    return f"take about {duration_in_words(seconds)}{caveat}, and then {ending}"
