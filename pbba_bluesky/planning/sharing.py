"""Which magnets cannot be modulated at the same time, because of the hardware that they share."""

import math
from collections import Counter
from collections.abc import Collection, Sequence

from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine


def conflict(machine: Machine, magnets: Collection[str]) -> str:
    """Say why these magnets cannot be on together, or return an empty text."""
    users: dict[str, str] = {}
    for channel in (machine.magnets[name] for name in magnets):
        if channel.select is None:
            continue
        if (first := users.setdefault(channel.setpoint_pv, channel.element)) != channel.element:
            return f"{first} and {channel.element} share the supply {channel.setpoint_pv}"
    shunts, most = _with_shunts(machine, magnets), machine.limits.max_shunts_on
    if most is not None and len(shunts) > most:
        return f"{listing(shunts, 3)} have {len(shunts)} shunts, and max_shunts_on is {most}"
    return ""


def fewest_groups(machine: Machine, magnets: Sequence[str]) -> int:
    """Return the least number of groups in which these magnets can take turns."""
    channels = (machine.magnets[name] for name in magnets)
    turns = Counter(channel.setpoint_pv for channel in channels if channel.select)
    most = machine.limits.max_shunts_on or math.inf
    return max(1, math.ceil(len(_with_shunts(machine, magnets)) / most), *turns.values())


def require_all_at_once(machine: Machine, magnets: Collection[str], method: str) -> None:
    """Refuse a method that has all its magnets on together, if they must take turns."""
    if reason := conflict(machine, magnets):
        raise InputError(
            f"{method} modulates all its magnets at once, but {reason}. Use the default method of "
            "align, or choose other magnets."
        )


def _with_shunts(machine: Machine, magnets: Collection[str]) -> list[str]:
    return [name for name in magnets if machine.magnets[name].role == "shunt"]
