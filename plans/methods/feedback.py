"""Alignment in user operation, after R. Talman: the orbit feedback's kicks are the signal."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from pbba_bluesky.arrays import PLANES, Array, largest, rms
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.feedback import OrbitUnderFeedback
from pbba_bluesky.estimation.feedback_gains import feedback_gains
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import InputError, MachineError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import ios_response
from pbba_bluesky.planning.design import ALL_GROUPS, KNOWN_TO, Design
from pbba_bluesky.planning.forecast import (
    ERROR_FROM_AFAR,
    Forecast,
    error_of_readings,
    starting_time,
)
from pbba_bluesky.planning.modulation import (
    are_switched,
    supply_room,
    tune_rates,
    tune_shift,
    tunes_with_a_swap,
)
from pbba_bluesky.planning.planner import make_design
from pbba_bluesky.planning.regrouping import other_groups
from pbba_bluesky.planning.sharing import require_all_at_once
from pbba_bluesky.planning.timing import magnet_move

from ..guard import locked_run
from ..measuring.computing import compute
from ..measuring.fitting import assess_pass
from ..measuring.passes import first_use, size_together
from ..measuring.points import take_baseline, take_point
from ..measuring.run import Run
from ..measuring.setup import Request
from ..preview import first_pass_of
from ..recording import Plan
from ..safety.lock import exclusively
from .record import Method, Options, Task

_PRECISION_UM = 4.0
_AIM = 0.97  # of the wanted precision
_FEWEST_PASSES, _MOST_PASSES = 2, 20
_STALLED = 0.92  # the run ends if twice as many passes have not cut the error to this part
_READING_PER_MOVING = 2.5  # times; longer points would gain little, and suffer more from drift
_TUNE_PART = 0.75  # of the limit, for each group alone, which leaves room for a stuck supply
_SETBACKS = 1.3  # on the error: some steps shrink to keep the tunes, and drift must be fitted
_PEAK = 3.5  # the largest orbit at any BPM in a whole run, over its rms


def measure_under_feedback(run: Run, options: Options) -> Plan[None]:
    """Step all groups at once, pass after pass, until the offsets are precise enough."""
    groups, errors = list(run.design.groups), []
    for number in range(1, (options.iterations or _MOST_PASSES) + 1):
        run.begin_pass()
        count = options.averages or _averages(run.rig.machine)
        for planned in _modulations(run.design, run.iteration):
            yield from _measure(run, planned, count)
        yield from take_baseline(run, run.kicks, 1)  # no modulation stays on during the fit
        _check_that_the_feedback_acts(run)
        yield from _name_wrong_scales(run)
        assessment = yield from assess_pass(run, groups)
        members = run.log.measurable & ~assessment.evidence.dead
        errors.append(largest(rms(assessment.error[:, members])))
        is_done = errors[-1] <= _AIM * run.design.precision or _has_stalled(errors)
        if not members.any() or (number >= _FEWEST_PASSES and is_done and not options.iterations):
            return


def _has_stalled(errors: list[float]) -> bool:
    """Return whether the error, given after each pass, has stopped falling.

    One pass gains less than the error bars scatter, as the noise is learned. So the later half of
    the passes is held against the earlier, once that has enough of them to show the noise.
    """
    half = len(errors) // 2
    return half >= _FEWEST_PASSES and errors[-1] > _STALLED * errors[half - 1]


def _modulations(design: Design, iteration: int) -> Array:
    """Return all members' planned modulation at each point of a pass.

    The groups' sides are orthogonal columns of a Hadamard matrix. They are turned round each time
    that a grouping comes again, so that a drift does not look like any of them.
    """
    shares = design.shares_by_group[design.groups_in(iteration)]
    turn = (iteration + 1) // 2 if design.other_groups else iteration
    signs = hadamard(2 ** len(shares).bit_length())[:, 1 : len(shares) + 1] * (-1) ** turn
    return np.asarray((signs if len(design.possible_sides[-1]) == 2 else signs > 0) @ shares)


def _all_modulations(design: Design) -> Array:
    """Return the same for one pass in each grouping."""
    return np.vstack([_modulations(design, iteration) for iteration in (1, 2)])


def _averages(machine: Machine) -> int:
    return math.ceil(_READING_PER_MOVING * magnet_move(machine) / machine.timing.orbit_read_s)


def _measure(run: Run, planned: Array, count: int) -> Plan[None]:
    """Take one point with as much of this modulation as is safe, however many tries that takes."""
    label = Label("measure", run.iteration, group=ALL_GROUPS, side=1)
    shares = np.array([member.share or 1.0 for member in run.design.members])
    while True:
        if run.log.baseline.epoch != run.epoch:
            yield from take_baseline(run, run.kicks, 1)
        each = []
        for group in run.design.groups:
            size = yield from first_use(run, group)
            each.append(run.modulation_at(Label(group=group, side=size)))
        if not np.any(each):
            return
        modulation = planned * np.sum(each, axis=0) / shares
        modulation = yield from compute(run, partial(_safe_part, run, modulation))
        if (yield from take_point(run, label, run.kicks, count, modulation)):
            return


def _safe_part(run: Run, modulation: Array) -> Array:
    """Return as much of a modulation as keeps the tunes safe with a supply on the wrong side."""
    safe = modulation * size_together(run, modulation[None], np.array([modulation, -modulation]))
    # Measured tunes show a swap of two supplies at the first small step. The orbit need not: the
    # beam may be near both centres.
    return safe if run.rig.machine.beam.tune_pvs else safe * _part_safe_from_a_swap(run, safe)


def _part_safe_from_a_swap(run: Run, modulation: Array) -> float:
    """Return the part of a modulation that keeps the tunes safe if any two swap supplies."""
    tunes = run.tune_model
    at_rest, (modulated, doubt) = tunes.shift()[0], tunes.shift(dk_over_k=modulation)
    rates = tunes.by_member(np.ones(len(modulation)))
    change = tunes_with_a_swap(rates, modulation, modulated - at_rest) + doubt
    room = tunes.room - np.array([-at_rest, at_rest])
    return float(np.clip(room / np.maximum(change, 1e-300), 0, 1).min())


def _check_that_the_feedback_acts(run: Run) -> None:
    kicks = np.vstack([point.feedback.kicks for point in run.log.points if point.feedback])
    if not np.ptp(kicks, axis=0).any():
        raise MachineError(
            "No corrector of the channel table has moved. The orbit feedback is off, or it has "
            "correctors of its own: switch it on, or put those into the table."
        )


def _name_wrong_scales(run: Run) -> Plan[None]:
    found = yield from compute(run, lambda: feedback_gains(run.fit))
    texts = {}
    if found.planes_disagree:
        texts[""] = (
            "The BPMs show the feedback's kicks much larger in one plane than in the other. "
            "Check the scales of the correctors and the BPMs."
        )
    for plane, knob in np.argwhere(np.isfinite(found.corrector_gains)):
        name, gain = run.rig.machine.knobs[plane][knob], found.corrector_gains[plane, knob]
        texts[name] = (
            f"The feedback uses {name} as if its gain were about {gain:+.1f} in {PLANES[plane]}. "
            "Check its scale and the cables near it."
        )
    for name, text in texts.items():
        yield from run.recording.note(text, name, topic="gain")


def cautions(machine: Machine) -> list[str]:
    """Return a line on each condition of user operation that the machine file does not name."""
    lines = []
    if not machine.feedback.must_be:
        lines.append("The feedback's state is NOT watched: [feedback] has no must_be.")
    if not machine.beam.conditions:
        lines.append("Injections are NOT watched: [beam] names no PV for them.")
    return lines


def in_user_operation(machine: Machine) -> Machine:
    """Return the machine with the limits, the conditions and the settling time of [feedback]."""
    own, beam = machine.feedback, machine.beam
    limits = replace(
        machine.limits,
        max_modulation=min(own.max_modulation, machine.limits.max_modulation),
        max_tune_shift=min(own.max_tune_shift, machine.limits.max_tune_shift),
        max_orbit_change_mm=min(own.max_orbit_change_um / 1000, machine.limits.max_orbit_change_mm),
    )
    beam = replace(
        beam,
        must_be_zero_pvs=tuple(pv for pv in beam.must_be_zero_pvs if pv not in dict(own.must_be)),
        must_be=tuple(one for one in beam.must_be if one[0] not in dict(own.must_be)),
    )
    timing = machine.timing
    timing = replace(timing, quadrupole_settle_s=timing.quadrupole_settle_s + own.settle_s)
    return replace(machine, limits=limits, beam=beam, timing=timing)


def check_needs(machine: Machine, task: Task) -> None:
    require_all_at_once(machine, task.magnets, "feedback")
    most, room = machine.limits.max_modulation, supply_room(machine)
    if machine.max_share(1) <= 0:
        raise InputError("The overshoot under [moves] uses up max_modulation under [feedback].")
    shunts = np.array(task.magnets)[are_switched(machine, task.magnets)].tolist()
    if large := [name for name in shunts if np.ptp(room[name]) > most]:
        raise InputError(
            f"The shunts of {listing(large, 3)} switch more than max_modulation under [feedback], "
            f"which is {most:g}. Choose other magnets, or another method."
        )


def design_for_users(machine: Machine, **options: Any) -> Design:
    """Since nothing steers, no magnet is left out for being hard to steer.

    One group fewer than a power of two fills a Hadamard matrix.
    """
    limits = replace(machine.limits, max_tune_shift=machine.limits.max_tune_shift * _TUNE_PART)
    options.setdefault("precision_um", _PRECISION_UM)
    cautious = replace(machine, limits=limits)
    design = make_design(
        cautious, **options, together=True, group_count=3 if machine.is_ring else 7
    )
    design = replace(design, other_groups=other_groups(cautious, design))
    # Offsets lie evenly within ±KNOWN_TO. In a step, magnets go from one side to the other.
    shifts = [ios_response(machine, design.shares(group), (1, -1)) for group in design.groups]
    size = np.linalg.norm(np.dstack(shifts), axis=2).max() * KNOWN_TO / math.sqrt(3)
    tunes = [
        tune_shift(machine, dict(zip(design.magnets, state))) for state in _all_modulations(design)
    ]
    most = min(largest(np.abs(tunes)), machine.limits.max_tune_shift)
    return replace(design, on_all_centres=False, seen_by_users=[float(_PEAK * size), most])


def forecast(machine: Machine, design: Design) -> Forecast:
    sides, points = design.possible_sides[-1], len(_modulations(design, 1))
    count, setbacks = _averages(machine), _SETBACKS
    if machine.is_ring and not machine.beam.tune_pvs:
        setbacks *= max(1.0, _tune_load_with_a_swap(machine, design))
    for passes in range(_FEWEST_PASSES, _MOST_PASSES + 1):
        noise = error_of_readings(design, sides, passes * points * count / 2)
        error = np.hypot(setbacks * noise, ERROR_FROM_AFAR)
        if error.max() <= _AIM * design.precision:
            break
    period, move = machine.timing.orbit_read_s, magnet_move(machine)
    seconds = passes * (points * (move + count * period) + move + period)
    fitted_points = [number * (points + 1) for number in range(1, passes + 1)]
    return Forecast(error.tolist(), seconds + starting_time(machine, design) + move, fitted_points)


def _tune_load_with_a_swap(machine: Machine, design: Design) -> float:
    """Return the part of the tune limit that a planned step uses if two supplies are swapped."""
    rates = tune_rates(machine, design.magnets)
    changes = [
        tunes_with_a_swap(rates, state, rates @ state).max() for state in _all_modulations(design)
    ]
    return float(np.mean(changes) / machine.limits.max_tune_shift)


def with_feedback_on(
    rig: Rig,
    request: Request,
    method: Callable[[Run], Plan[Any]],
    yes: bool,
    md: Mapping[str, Any] | None,
) -> Plan[str]:
    """`run_guarded`, with the permit and the readings of user operation."""
    own = rig.as_machine(in_user_operation(rig.machine))
    orbit = own.orbit = OrbitUnderFeedback(own.control, own.machine, own.bpms)
    own.permit = orbit.permit
    # A dry run stands for the machine in user operation.
    select = rig.simulation and getattr(rig.control, "select_user_operation", None)

    def check(run: Run) -> None:
        orbit.good_bpms = lambda: run.log.good_channels
        if run.modulation_limits.unproven.all():
            raise InputError(
                "The gains of these trims or coils are not known, and only steering can show "
                "them. Align once with the default method and this catalog first."
            )

    def exclusive() -> Plan[str]:
        try:
            if select:
                select(True)
            own.missing_pvs()
            orbit.permit.await_quiet()
            return (yield from locked_run(own, request, method, yes, md, check))
        finally:
            if select:
                select(False)

    return (yield from exclusively(rig, exclusive(), first_pass_of(own, request)))


METHOD = Method(
    "feedback",
    "Alignment under orbit feedback",
    "in user operation, with the orbit feedback on",
    measure_under_feedback,
    options=("averages", "iterations", "calibration", "resume"),
    highest_order=1,
    check_needs=check_needs,
    as_seen=in_user_operation,
    make_design=design_for_users,
    forecast=forecast,
    steers=False,
    under_feedback=True,
    cautions=cautions,
    guard=with_feedback_on,
)
