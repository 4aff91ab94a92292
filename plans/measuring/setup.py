"""From a plan's options and the machine as found, to the design and the priors of a run."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, largest, rms
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.calibration import (
    Calibration,
    fit_gains,
    known_gains,
    measured_orbit_response,
)
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.parameters import UNVOUCHED_GAIN
from pbba_bluesky.estimation.readings import (
    IOS_RESPONSE,
    METHOD_TRAITS,
    OFFSETS,
    ORBIT_RESPONSE,
    Outcome,
    Setup,
)
from pbba_bluesky.estimation.reference import ReferenceOrbit
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.channels import SAME_SETTING
from pbba_bluesky.planning.design import Design, Omission
from pbba_bluesky.planning.modulation import Room, check_shares, supply_room
from pbba_bluesky.planning.pairing import find_magnets, only_at_bpms, with_names
from pbba_bluesky.planning.planner import plan_alignment
from pbba_bluesky.records.applied import APPLY, AppliedOffsets
from pbba_bluesky.records.one_orbit import OffsetSet, both_planes, transfer
from pbba_bluesky.records.tables.orbit_response import calibrate

from ..methods.record import Method, Task
from ..safety.preflight import Start

_PLANNING = [name for name in inspect.signature(plan_alignment).parameters if name != "machine"]
_SAME_STRENGTH = 0.01
_SAME_ORBIT = 20 * MICRO


@dataclass(frozen=True)
class Request:
    """What a plan was asked for."""

    plan_name: str
    method: Method
    planning: Mapping[str, Any]  # for `plan_alignment`
    arguments: Mapping[str, Any] = field(default_factory=dict)  # the plan's own, for the record
    calibration: str | Path | Calibration | None = None
    response: str | None = None
    resume: str | None = None
    repeats: int = 0
    keep_orbit: bool = False
    fast_bpms: bool = False  # whether there is a buffer of readings quicker than orbit_read_s
    omissions: tuple[Omission, ...] = ()  # known before planning
    is_users_plan: bool = False  # which may move the magnets as it likes, within the limits
    # For a method without a forecast: given the run, roughly how many passes each stage takes.
    passes_per_stage: Callable[[Any], float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "planning", with_names(self.planning))

    @property
    def fixed_counts(self) -> list[str]:
        """The options given that set the run's length, of which a forecast knows nothing."""
        counts = {**self.arguments, "repeats": self.repeats}
        return [name for name in ("averages", "iterations", "repeats") if counts.get(name)]


def prepare(rig: Rig, start: Start, request: Request) -> Model:
    """Design a run, and return the model that its fit will use. Nothing is written."""
    machine, method = rig.machine, request.method
    options = {key: value for key, value in request.planning.items() if value is not None}
    for key in request.planning:
        if key not in _PLANNING:
            raise InputError(f"{request.plan_name} has no option {key}.{nearest(key, _PLANNING)}")
    earlier, known = None, {}
    if request.response:
        if options or request.resume or request.calibration:
            raise InputError(
                "A measured response fixes the magnets and groups. Give no other option with it."
            )
        measured = _stored_response(rig, start, request.response)
        design, known = measured.design, measured.fit.hardware
        both_sides = len(design.possible_sides[-1]) == 2
        method.check(machine, Task(design.magnets, both_sides, request.fast_bpms))
    else:
        if request.resume:
            earlier = _resumable(rig, start, request.resume)
            again = find_magnets(machine, options["magnets"]) if "magnets" in options else []
            if "bpms" in options:
                pairs = {row.magnet: row.bpm for row in earlier.rows}
                again += only_at_bpms(machine, pairs, options.pop("bpms"))
            options = _resumed_options(earlier, options, again, method.under_feedback)
            known = earlier.fit.hardware
            if method.under_feedback:  # the values that it adds to must be good, and still wanted
                rows = (row for row in earlier.rows if row.ok and row.magnet not in again)
                earlier = replace(earlier, rows=tuple(rows))
        design = method.design_for(machine, request.fast_bpms, **options, room=_room(rig, start))
        lost = {omission.magnet for omission in request.omissions}
        others = (omission for omission in design.omissions if omission.magnet not in lost)
        design = replace(design, omissions=(*others, *request.omissions))
        if request.calibration:
            known |= known_gains(machine, _calibration(rig, start, request.calibration))
    if design.order > 1 and rig.simulation and json.loads(rig.simulation())["model"] == "linear":
        raise InputError("The linear model has no sextupoles or octupoles. Use the tracking model.")
    if request.keep_orbit and len(design.stages) > 1:
        raise InputError(
            "The orbit cannot be kept: each group is steered in turn. Leave out keep_orbit."
        )
    found = start.strengths, start.kicks, start.bpm_settings, _carried(earlier, design, start)
    if unvouched := [name for name in design.magnets if name in machine.unvouched]:
        gains = dict.fromkeys(unvouched, (1.0, UNVOUCHED_GAIN)) | rig.proven_gains(unvouched)
        both = np.transpose([gains.get(name, (1.0, 0.0)) for name in design.magnets])
        known |= dict(zip(("modulation_gain", "modulation_gain_error"), both))
    applied = [] if method.steers else AppliedOffsets.of(rig.earlier_runs(APPLY)).rows()
    proven = tuple(row.magnet for row in applied)
    has_readback = dict(zip(rig.supplies.setpoint_pvs, rig.supplies.has_readback))
    blind = tuple(n for n in design.magnets if not has_readback[machine.magnets[n].setpoint_pv])
    traits: dict[str, Any] = {name: getattr(method, name) for name in METHOD_TRAITS}
    setup = Setup(method.name, *found, request.repeats, known, proven, blind, **traits)
    return Model(machine, design, setup)


def extreme_modulations(model: Model, request: Request) -> Array:
    """Return rows of relative changes of strength, between which a run's magnets must stay."""
    design = model.design
    planned = np.array([member.share for member in design.members]) * request.method.modulates
    rows = [side * planned for side in (0, *design.possible_sides[-1])]
    if request.is_users_plan:
        largest = np.full(len(planned), model.machine.max_share(design.order))
        rows += [largest, -largest]
    return np.array(rows)


def _stored(rig: Rig, start: Start, uid: str, outcome: Outcome, what: str) -> Result:
    """An earlier run, if it is of the right kind and of this machine in its present optics."""
    result = rig.archive.result(uid)
    then, now = result.fit.machine, rig.machine
    why = ""
    if result.setup.outcome != outcome or result.is_analysis:
        why = f"it is a run of {result.start['plan_name']}"
    elif then.fingerprint != now.fingerprint or list(then.magnets) != list(now.magnets):
        why = f"it is of {then.name} with another lattice, or other BPMs, magnets or correctors"
    elif result.simulated != bool(rig.simulation):
        why = f"it is of the {'simulated' if result.simulated else 'live'} machine"
    else:
        allowed = _SAME_STRENGTH * np.abs(now.full_strengths(start.strengths))
        changed = np.abs(start.strengths - result.setup.strengths) > allowed
        if changed.any():
            why = f"the strength of {list(now.magnets)[changed.argmax()]} has changed since"
    if why:
        raise InputError(f"Run {uid} does not fit as {what}: {why}. Measure anew.")
    return result


def _stored_response(rig: Rig, start: Start, uid: str) -> Result:
    result = _stored(rig, start, uid, IOS_RESPONSE, "the IOS response")
    design = result.design
    if not result.ok or result.log.magnets_out.any() or result.log.bpm_faults:
        raise InputError(f"Run {uid} did not measure the whole response. Measure it again.")
    for group in design.groups:
        check_shares(
            rig.machine, design.shares(group), design.possible_sides[-1], _room(rig, start)
        )
    return result


def _room(rig: Rig, start: Start) -> Room:
    """Return how far each magnet can be changed from its setpoint, within its PV's limits."""
    return supply_room(rig.machine, start.by_pv, rig.supplies.limits)


def _calibration(rig: Rig, start: Start, given: str | Path | Calibration) -> Calibration:
    if isinstance(given, Calibration):
        return given
    if Path(given).suffix or Path(given).exists():
        return calibrate(rig.machine, given)
    result = _stored(rig, start, str(given), ORBIT_RESPONSE, "the orbit response")
    return fit_gains(rig.machine, measured_orbit_response(result.fit))


def _resumable(rig: Rig, start: Start, uid: str) -> Result:
    result = _stored(rig, start, uid, OFFSETS, "the run to resume")
    fit, why = result.fit, ""
    if result.design.energies_gev:
        raise InputError(f"Run {uid} is an energy scan, which cannot be resumed. Start a new run.")
    if rig.simulation:
        then, now = (json.loads(text) for text in (result.start["simulation"], rig.simulation()))
        # A kind of error that an earlier release lacked had the size 0.
        errors_then = dict.fromkeys(now["errors"], 0.0) | then["errors"]
        if (then["seed"], errors_then) != (now["seed"], now["errors"]):
            why = f"it simulated other errors (seed {then['seed']})"
    if (np.abs(start.bpm_settings - result.setup.bpm_settings) > SAME_SETTING).any():
        why = "BPM offsets have been changed since"
    if result.assessment:
        moved = np.abs(start.orbit - fit.log.points[0].orbit)
        drift = np.where(fit.log.good_channels, moved, np.nan)
        noise = fit.reading_variance
        allowed = _SAME_ORBIT + 3 * np.sqrt(np.median(noise, axis=1))
        if (np.nanmedian(drift, axis=1) > allowed).any():
            why = f"the orbit has moved by {rms(drift, None) / MICRO:.0f} µm rms since"
    if why:
        raise InputError(f"Run {uid} cannot be resumed: {why}. Start a new run.")
    return result


def _resumed_options(
    earlier: Result, options: dict[str, Any], again: list[str], adds: bool
) -> dict[str, Any]:
    """Measure what is not `ok`, and the magnets named `again`; take the rest over.

    A run that `adds` to the earlier values goes on with all, until they are precise enough.
    """
    pairs = {row.magnet: row.bpm for row in earlier.rows}
    carried = [row.magnet for row in earlier.rows if row.ok and row.magnet not in again]
    wanted = options.get("precision_um", earlier.design.precision / MICRO) * MICRO
    if adds and not again and largest(earlier.rms_error) > wanted:
        carried, again = [], list(earlier.design.magnets)
    if not again and all(
        row.ok or row.magnet not in earlier.design.magnets for row in earlier.rows
    ):
        raise InputError(f"Run {earlier.uid} is complete. Name the magnets to measure again.")
    kept = {
        "precision_um": earlier.design.precision / MICRO,
        "correctors": earlier.design.correctors or None,
    }
    pairs |= options.get("pairs", {})
    return kept | options | {"magnets": [*pairs, *again], "pairs": pairs, "carried": carried}


def _carried(earlier: Result | None, design: Design, start: Start) -> Array:
    """An earlier run's centres as readings parallel to this run's starting orbit, with errors."""
    known = np.full((2, 2, len(design.members)), np.nan)
    if earlier is None or earlier.assessment is None:
        return known
    fit, rows = earlier.fit, [r for r in earlier.rows if np.isfinite(r.offset).any()]
    before = ReferenceOrbit.in_run(fit, fit.log.points[0].orbit, earlier.setup.kicks)
    now = ReferenceOrbit.in_run(fit, start.orbit, start.kicks)
    onto = transfer(OffsetSet("", rows, orbit=before), OffsetSet("", [], orbit=now), fit.machine)
    values = both_planes(rows, "parallel") + onto.shift
    both = np.array([values, np.hypot(both_planes(rows, "error"), onto.doubt)])
    places = {(row.magnet, row.bpm): i for i, row in enumerate(rows)}
    for new, member in enumerate(design.members):
        for bpm in (member.bpm, member.other_bpm):
            if (i := places.get((member.magnet, bpm))) is not None:
                known[..., new] = np.fmax(known[..., new], both[..., i])
    return known
