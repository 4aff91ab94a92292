"""Which elements act as BPMs, correctors and magnets to align."""

import re
from collections.abc import Mapping, Sequence

from .channels import BPM_ROLES, CORRECTOR_ROLES, ROLES, Channel, made_up_channel
from .lattice import ORDERS, Lattice

# A corrector of no stated plane acts in both, unless its name begins like one of these.
_PLANE_BY_NAME = {
    "hcorrector": re.compile(r"C?[HX]", re.I),
    "vcorrector": re.compile(r"C?[VY]", re.I),
}


def assign_channels(
    lattice: Lattice, named: Mapping[str, set[str]], listed: Sequence[Channel] = ()
) -> tuple[tuple[Channel, ...], dict[str, str]]:
    """A channel for every element and role in use, and why other magnets are not in use.

    `named` holds the elements that the [elements] patterns match. For a role that has `listed`
    channels only those elements take part, so that a dry run rehearses the live run.
    """
    disabled = named.get("disabled", set())
    unavailable = dict.fromkeys(sorted(disabled), "disabled in the machine file")
    # A supply cannot move without all of its magnets.
    held = {c.setpoint_pv for c in listed if c.element in disabled and c.role in ORDERS}
    listed_magnets = {c.element for c in listed if c.role in ORDERS}
    channels = []
    for role in ROLES:
        members = [name for name in _members(lattice, role, named) if name not in disabled]
        own = [channel for channel in listed if channel.role == role]
        if role in ORDERS:
            members = [name for name in members if name not in listed_magnets]
            unavailable |= dict.fromkeys(members if own else [], "no channel")
        if not own:
            own = [made_up_channel(lattice[name], role, n) for n, name in enumerate(members, 1)]
        for channel in own:
            if channel.setpoint_pv in held:
                unavailable.setdefault(channel.element, "in series with a disabled magnet")
            elif channel.element not in disabled:
                channels.append(channel)
    channels.sort(key=lambda channel: lattice.index[channel.element])
    return tuple(channels), unavailable


def _members(lattice: Lattice, role: str, named: Mapping[str, set[str]]) -> list[str]:
    kind = "bpm" if role in BPM_ROLES else role
    chosen = named.get(kind + "s", set())
    retyped = set().union(*(named.get(other + "s", ()) for other in ORDERS if role in ORDERS))

    def belongs(name: str, own_kind: str) -> bool:
        if name in chosen or (own_kind == kind and name not in retyped):
            return True
        if chosen:
            return False
        if role in CORRECTOR_ROLES and own_kind == "corrector":
            return not any(p.match(name) for other, p in _PLANE_BY_NAME.items() if other != role)
        return kind == "bpm" and own_kind == "marker" and "BPM" in name.upper()

    return [element.name for element in lattice.elements if belongs(element.name, element.kind)]
