"""The settings that a move passes through: ramp steps, an overshoot, and corrector increments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.machines.channels import MAGNET_ROLES

from .supplies import Supplies


@dataclass(frozen=True, eq=False)
class Waypoint:
    values: Array
    written: Array  # a mask of the supplies that move
    wait: float  # the least time before the next write, in seconds
    lag: Array  # how far each readback may still be behind
    is_last: bool


class Ramps:
    def __init__(self, supplies: Supplies) -> None:
        self._supplies, machine = supplies, supplies.machine
        self._settle = (
            machine.timing.quadrupole_settle_s * supplies.is_magnet
            + machine.timing.corrector_settle_s * supplies.is_corrector
            + machine.energy_scan.settle_s * supplies.is_energy
        )
        scales = np.abs([channel.scale or 1.0 for channel in supplies.channels])
        self._mover_overshoot = machine.moves.mover_overshoot_um * MICRO / scales
        # An overshoot is a part of the strength, which a trim's own setpoint does not tell.
        full = dict(zip(machine.magnets, zip(machine.full_strengths(), machine.at_rest)))
        self._full_strength = np.array(
            [
                full[c.element][0] / c.scale
                if c.role == "trim" or (c.role in MAGNET_ROLES and full[c.element][1])
                else np.nan
                for c in supplies.channels
            ]
        )

    def overshoot(self, targets: Array) -> Array:
        """Return by how much each supply passes its target to approach it from the right side.

        Movers always come from below, so that their backlash is the same after every move.
        """
        supplies = self._supplies
        full = np.where(np.isnan(self._full_strength), targets, self._full_strength)
        passes = supplies.is_magnet & ~supplies.is_switch
        of_magnets = full * supplies.machine.moves.signed_overshoot * passes
        return np.where(supplies.is_mover, -self._mover_overshoot, of_magnets)

    def path(
        self,
        start: Array,
        targets: Array,
        moving: Array,
        increments: int,
        dwells: tuple[float, float],
        rested: Array,
    ) -> Iterator[Waypoint]:
        """Give the waypoints of a move.

        Correctors go in so many `increments`, with `dwells` after the first and after the others.
        `rested` is the time for which each supply has been at its target already.
        """
        supplies = self._supplies
        moves, timing = supplies.machine.moves, supplies.machine.timing
        if moving.any() and supplies.is_relay[moving].all():  # a relay has no values in between
            yield Waypoint(targets, moving, timing.relay_settle_s, np.zeros(len(targets)), True)
            return
        beyond = targets + self.overshoot(targets)
        wrong_way = moving & ((targets - start) * (beyond - targets) > 0)
        legs = [(targets, moving)]
        if wrong_way.any():
            turn = np.where(wrong_way, np.clip(beyond, supplies.low, supplies.high), targets)
            legs = [(supplies.representable(turn), moving), (targets, wrong_way)]
        for end, written in legs:
            steps = max(moves.ramp_steps, increments) if written.any() else 1
            pause = moves.ramp_pause_s if moves.ramp_steps > 1 else timing.corrector_settle_s / 20
            pauses = [max(pause, dwells[step > 1] * (increments > 1)) for step in range(1, steps)]
            # Only correctors need the increments, so magnets may settle in the meantime.
            own_steps = np.where(supplies.is_magnet, moves.ramp_steps, steps)
            own_steps[supplies.is_energy] = 1  # the linac ramps it
            may_lag = supplies.is_magnet | supplies.is_energy | (steps >= 2 * increments)
            for step, pause in enumerate(pauses, 1):
                between = np.where(step < own_steps, start + (end - start) * step / own_steps, end)
                lag = np.abs(end - start) / own_steps * may_lag
                yield Waypoint(supplies.representable(between), written, pause, lag, False)
            early = rested + supplies.is_magnet * sum(pauses[moves.ramp_steps - 1 :])
            settle = (self._settle - early)[written].max(initial=0)
            yield Waypoint(end, written, float(settle), np.zeros(len(end)), end is targets)
            start, increments = end, 1
