"""The design of dispersion-free steering: one group of all quadrupoles, scaled alike."""

from collections.abc import Sequence

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine

from .design import Design, Member, Omission
from .grouping import supplies_of
from .modulation import Room, are_switched, check_shares, objection, supply_room
from .pairing import BENDS, bends, find_magnets
from .planner import choose_correctors, immovable
from .sharing import require_all_at_once

_SHRINK = 0.9
_LEAST_ROOM = 0.25  # of the modulation: a supply with less is left out, and holds no others back


def scaled_alike(
    machine: Machine,
    magnets: str | Sequence[str] | None = None,
    *,
    modulation: float | None = None,
    correctors: str | Sequence[str] | None = None,
    room: Room | None = None,
) -> Design:
    """Return the design with the largest safe change, or with `modulation` if that is given."""
    resting = dict(zip(machine.magnets, machine.at_rest))
    named = find_magnets(machine, magnets or "*")
    named = [name for name in named if machine.kinds[name] == "quadrupole" and not resting[name]]
    room, most = room or supply_room(machine), machine.max_share(1)
    why = {
        name: "its supply cannot be lowered"
        for name in named
        if -room[name][0] < _LEAST_ROOM * most
    }
    why |= immovable(machine, named, room)
    why |= {name: f"it {BENDS}" for name in named if bends(machine, name)}
    why |= dict.fromkeys(np.array(named)[are_switched(machine, named)].tolist(), "it has a shunt")
    moved = {n for own in supplies_of(machine, [n for n in named if n not in why]) for n in own}
    if not (names := [name for name in machine.magnets if name in moved]):
        reasons = listing((f"{name} ({reason})" for name, reason in why.items()), 4)
        raise InputError(
            f"No quadrupole of {machine.name} can be scaled: {reasons or 'it has none'}."
        )
    require_all_at_once(machine, names, "Dispersion-free steering")
    down, up = np.abs([room[name] for name in names]).min(axis=0)
    sides = (1, -1) if up >= min(down, modulation or most) / 2 else (1,)
    size = modulation or min(most, down, up if len(sides) == 2 else most)
    while not modulation and any(
        objection(machine, dict.fromkeys(names, -side * size), cautious=True) for side in sides
    ):
        size *= _SHRINK
    check_shares(machine, dict.fromkeys(names, -size), sides, room)
    return Design(
        machine.name,
        order=1,
        members=tuple(Member(name, "", 0, -float(size)) for name in names),
        omissions=tuple(Omission(name, "", why[name]) for name in why if name not in moved),
        together=True,
        both_sides=len(sides) == 2,
        precision=2 * MICRO,
        correctors=choose_correctors(machine, correctors, names),
        tune_shifts=[[0.0, 0.0]],
        expected_noise=0.5 * MICRO,
    )
