"""Making the moves that a user's plan asks of the rig's magnets, within a guarded run."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from bluesky.preprocessors import plan_mutator
from bluesky.utils import Msg, ensure_generator, single_gen
from ophyd.status import Status

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import MagnetGroup
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import MachineError, listing
from pbba_bluesky.planning.sharing import conflict

from .measuring.points import go_to
from .measuring.run import Run
from .measuring.steering import walk
from .measuring.watching import check_limits, measured_tune_shift
from .recording import Plan

_TRIAL_STEP = 0.1  # the part of a change of strength that is made first, to see what all would do
_ROUNDING = 1e-9


class _RequestedMoves:
    """Stands in for the rig's magnets, and collects what a plan sets them to."""

    name, parent = "requested_moves", None

    def __init__(self, relays: set[str]) -> None:
        self.setpoints: dict[str, float] = {}
        self._relays = relays

    def set(self, device: MagnetGroup, value: Any) -> Status:
        setpoints = device.setpoints_for(value)
        for pv in self._relays & setpoints.keys() & self.setpoints.keys():
            if setpoints[pv] != self.setpoints[pv]:
                raise MachineError(f"Two magnets behind {pv} cannot be on together. Move one.")
        self.setpoints |= setpoints
        status = Status()
        status.set_finished()
        return status


def with_guarded_moves(run: Run, plan: Plan[Any]) -> Plan[None]:
    """Run a user's plan, and pass its moves of the rig's magnets through the run's gate and limits.

    `set` messages in a row make one move, which ends before the plan's next message is sent. So
    the correctors of a bump go together, as `bps.mv` means them to.
    """
    requested = _RequestedMoves({relay.setpoint_pv for relay in run.rig.machine.relays})

    def make_requested_moves() -> Plan[None]:
        setpoints, requested.setpoints = requested.setpoints, {}
        if setpoints:
            yield from _move(run, setpoints)

    def after_requested_moves(message: Msg) -> Plan[Any]:
        yield from make_requested_moves()
        return (yield message)

    def redirect(message: Msg) -> tuple[Plan[Any] | None, None]:
        device = message.obj
        if message.command == "set" and isinstance(device, MagnetGroup):
            return single_gen(message._replace(obj=requested, args=(device, *message.args))), None
        if requested.setpoints and device is not requested:
            return after_requested_moves(message), None
        return None, None

    yield from plan_mutator(ensure_generator(plan), redirect)
    yield from make_requested_moves()


def _move(run: Run, setpoints: Mapping[str, float]) -> Plan[None]:
    """Go to these setpoints, by PV. Refuse a move that the plan or the limits do not allow."""
    supplies, start = run.rig.supplies, run.start.setpoints
    if unknown := setpoints.keys() - supplies.index.keys():
        raise MachineError(f"{listing(sorted(unknown))} is not of the machine of this run.")
    present = run.targets(run.modulation, run.kicks)
    wanted = np.array([setpoints.get(pv, now) for pv, now in zip(supplies.setpoint_pvs, present)])
    wanted = np.where(supplies.near(wanted, start, exact=True), start, wanted)
    moves = ~supplies.near(wanted, present, exact=True)
    _refuse_unused_supplies(run, moves)
    names = listing(map(supplies.label, np.flatnonzero(moves).tolist()))

    changes = dict(zip(run.rig.machine.magnets, run.setpoints.strength_changes(wanted)))
    modulation = np.array([changes[name] for name in run.design.magnets]) * ~run.log.magnets_out
    for name, channel in run.rig.machine.magnets.items():
        if (
            channel.select
            and changes[name]
            and name not in compress(run.design.magnets, modulation)
        ):
            raise _not_in_use(name)
    steered = np.isin(run.setpoints.corrector_supply, np.flatnonzero(moves))
    if steered.any():  # the modulation comes off meanwhile, so that the BPMs show the kicks alone
        kicks = np.where(steered, run.setpoints.kicks_from(wanted), run.kicks)
        yield from _steer(run, kicks, names)
    if moves.any() and (modulation != run.modulation).any():
        yield from _modulate(run, modulation, names)
    _refuse_unused_supplies(run, moves)  # one may have failed on the way


def _refuse_unused_supplies(run: Run, moves: Array) -> None:
    in_use = [
        *run.setpoints.magnet_supply[~run.log.magnets_out],
        *run.setpoints.relay[~run.log.magnets_out],
        *run.setpoints.corrector_supply[~run.log.correctors_out],
    ]
    if unused := np.setdiff1d(np.flatnonzero(moves), in_use).tolist():
        raise _not_in_use(listing(map(run.rig.supplies.label, unused)))


def _not_in_use(names: str) -> MachineError:
    return MachineError(
        f"The plan moves {names}, which this run does not use, or has left out. It uses the "
        "`magnets` and `correctors` given to `guarded`."
    )


def _steer(run: Run, kicks: Array, names: str) -> Plan[None]:
    """Go to these corrector settings, in steps that grow as the beam confirms them."""
    if run.corrector_limits.allows(kicks, run.tune_model):
        yield from walk(run, kicks, run.steering_averages)
    if not np.allclose(run.kicks, kicks, rtol=_ROUNDING, atol=_ROUNDING**2):
        raise MachineError(
            f"Moving {names} that far would not keep within [limits], on the kicks, the orbit, "
            "the tunes and the energy. Make a smaller move."
        )


def _modulate(run: Run, modulation: Array, names: str) -> Plan[None]:
    """Go to these relative changes of strength, after a trial step in that direction."""
    if modulation.any():
        _refuse_past_limits(run, modulation, names)
        on_meanwhile = compress(run.design.magnets, (modulation != 0) | (run.modulation != 0))
        if conflict(run.rig.machine, list(on_meanwhile)):
            yield from _go_to(run, run.modulation * (modulation != 0))
        before, orbit, tunes = run.modulation, run.rig.bpms.glance(), measured_tune_shift(run)
        yield from _go_to(run, before + _TRIAL_STEP * (modulation - before))
        orbit += (run.rig.bpms.glance() - orbit) / _TRIAL_STEP
        tunes += (measured_tune_shift(run) - tunes) / _TRIAL_STEP
        try:
            check_limits(run, orbit, tunes)
        except MachineError:
            raise _past_limits(names) from None
    yield from _go_to(run, modulation)
    check_limits(run, run.rig.bpms.glance(), measured_tune_shift(run))


def _refuse_past_limits(run: Run, modulation: Array, names: str) -> None:
    """Refuse a modulation that is too large, or that the fitted model says is not safe."""
    limits = run.modulation_limits
    largest = run.rig.machine.max_share(run.design.order) * limits.trusted * (1 + _ROUNDING)
    groups = np.unique(run.design.group_of[modulation != 0]).tolist()
    if ((np.abs(modulation) > largest) & ~limits.is_switched).any():
        raise _past_limits(names)
    if limits.load(modulation[None], groups, run.tune_model, run.modulation[None]) > 1:
        raise _past_limits(names)


def _past_limits(names: str) -> MachineError:
    return MachineError(
        f"Moving {names} that far would not keep within [limits], on the modulation, the orbit "
        "and the tunes. Make a smaller move."
    )


def _go_to(run: Run, modulation: Array) -> Plan[None]:
    """Set a modulation, however many tries that takes."""
    while not (
        yield from go_to(run, Label(), run.kicks, modulation=modulation * ~run.log.magnets_out)
    ):
        pass
