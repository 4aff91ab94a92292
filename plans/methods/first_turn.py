"""The first-turn method: a ring without stored beam is a line from injection to the loss."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.machines.channels import BPM_ROLES
from pbba_bluesky.machines.description import Beam, Machine
from pbba_bluesky.planning.design import Omission
from pbba_bluesky.planning.forecast import stepped
from pbba_bluesky.planning.pairing import as_patterns, choose_pairs
from pbba_bluesky.planning.planner import make_design

from ..guard import locked_run
from ..measuring.run import Run
from ..measuring.setup import Request
from ..preview import first_pass_of
from ..recording import Plan
from ..safety.lock import exclusively
from ..safety.preflight import check_permit, confirm, refuse_assumed_values, refuse_if_unrestored
from .record import Method
from .stepped import step_groups

NOT_REACHED = "not reached"
_SHOTS, _FEWEST_BPMS = 12, 4
_NO_SIGNAL = 6.0  # times the first BPMs' scatter: what a BPM gives without beam
_STEADY = 5 * MICRO  # no single shots scatter less than this, and no stored orbit more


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


def on_first_turn(
    rig: Rig,
    request: Request,
    method: Callable[[Run], Plan[Any]],
    yes: bool,
    md: Mapping[str, Any] | None,
) -> Plan[str]:
    """`run_guarded`, on the part of the ring that the beam reaches.

    Where the control system has no switch, its BPMs must be set to the first turn beforehand.
    """
    line = as_line(rig.machine)
    select = getattr(rig.control, "select_first_turn", None)

    def rig_of(machine: Machine) -> Rig:
        other = rig.as_machine(machine)
        # A dry run stands for the ring before it stores beam.
        other.permit.must_be_empty = None if rig.simulation else rig.machine.beam
        return other

    def exclusive() -> Plan[str]:
        refuse_if_unrestored(rig)
        refuse_assumed_values(rig)
        rig.missing_pvs()
        check_permit(rig_of(line))
        if not (rig.simulation or rig.machine.beam.current_pv):
            _refuse_steady_orbit(rig)
        if select:
            yield from confirm(rig, "The BPMs will be switched to the first turn, and back.", yes)
            check_permit(rig_of(line))
        try:
            if select:
                select(True)
            beyond = line.bpms[_reach(rig) :]
            unread = [c for c in line.channels if c.role in BPM_ROLES and c.element in beyond]
            reached = replace(line, channels=tuple(c for c in line.channels if c not in unread))
            details = {"unread_channels": json.dumps([vars(c) for c in unread]), **(md or {})}
            own = _without(request, line, beyond)
            return (yield from locked_run(rig_of(reached), own, method, yes, details))
        finally:
            if select:
                select(False)

    return (yield from exclusively(rig, exclusive(), first_pass_of(rig_of(line), request)))


def _without(request: Request, line: Machine, beyond: tuple[str, ...]) -> Request:
    """The request, without the BPMs that the beam does not reach."""
    globs, pairs = request.planning.get("magnets"), request.planning.get("pairs") or {}
    wanted = choose_pairs(line, globs and as_patterns(globs), pairs)[1]
    omissions = tuple(Omission(m, bpm, NOT_REACHED) for m, bpm in wanted.items() if bpm in beyond)
    pairs = {magnet: bpm for magnet, bpm in pairs.items() if bpm not in beyond}
    planning = {**request.planning, "pairs": pairs or None}
    return replace(request, planning=planning, omissions=omissions)


def _refuse_steady_orbit(rig: Rig) -> None:
    """Without a current to read, the BPMs must show that no beam is stored."""
    shots = _shots(rig)
    if not rig.bpms.mostly_invalid(shots) and 0 < np.nanmedian(shots.std(axis=0)) < _STEADY:
        raise MachineError(
            "The BPMs show a steady orbit all round the ring, as of a stored beam, and first-turn "
            "is for a ring without one. Nothing was written. If no beam is stored, show that with "
            "a current_pv under [beam]."
        )


def _shots(rig: Rig) -> Array:
    shots = []
    for _ in range(_SHOTS):
        shots.append(rig.bpms.glance())
        rig.control.sleep(rig.machine.timing.orbit_read_s)
    return np.array(shots)


def _reach(rig: Rig) -> int:
    """The number of BPMs up to the last that sees beam. Past it they give NaN or noise."""
    shots = _shots(rig)
    sighted = (np.isfinite(shots).mean(axis=0) > 0.5).any(axis=0)
    spread = np.nan_to_num(np.fmax.reduce(shots) - np.fmin.reduce(shots)).max(axis=0)
    if sighted.any() and (usual := np.median(spread[sighted][:_FEWEST_BPMS])):
        sighted &= (spread > 0) & (spread < _NO_SIGNAL * usual)
    if sighted.sum() < _FEWEST_BPMS:
        raise MachineError(
            f"The beam reaches {sighted.sum()} BPMs, and first-turn needs {_FEWEST_BPMS}. "
            "Check that there are shots, and that the BPMs give first-turn data."
        )
    return int(np.flatnonzero(sighted)[-1]) + 1


METHOD = Method(
    "first-turn",
    "First-turn alignment",
    "no stored beam",
    step_groups,
    highest_order=1,
    as_seen=as_line,
    make_design=partial(make_design, first_turn=True),
    forecast=stepped,
    guard=on_first_turn,
)
