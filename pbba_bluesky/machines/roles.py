"""Which elements act as BPMs, correctors and magnets to align."""

import re
from collections.abc import Mapping, Sequence

from .channels import (
    BPM_ROLES,
    CORRECTOR_ROLES,
    ENERGY,
    MAGNET_ROLES,
    MOVER_ROLES,
    RF,
    ROLES,
    TRIM_ROLES,
    Channel,
    made_up_channel,
)
from .lattice import ORDERS, Lattice
from .settings import FORMAT

# A corrector of no stated plane acts in both, unless its name begins like one of these.
_PLANE_BY_NAME = {
    "hcorrector": re.compile(r"(COR_?|C)?[HX]", re.I),
    "vcorrector": re.compile(r"(COR_?|C)?[VY]", re.I),
}
# From format 4 on, these state no plane: names with both, as HVCOR, and names whose first word is
# a section and not a corrector, as H2_007A_CEB or HEBT_COR1.
_NO_PLANE = re.compile(r"(COR_?|C)?(HV|XY)|[HXVY](?!_?(C|K|ST))[A-Z\d]*[\W_].*[A-Z]", re.I)
_ONE_PLANE = {"bpm_x": "hmonitor", "bpm_y": "vmonitor"}


def assign_channels(
    lattice: Lattice,
    named: Mapping[str, set[str]],
    listed: Sequence[Channel] = (),
    file_format: int = FORMAT,
) -> tuple[tuple[Channel, ...], dict[str, str]]:
    """A channel for every element and role in use, and why other magnets are not in use.

    `named` holds the elements that the [elements] patterns match. They replace those of that
    type, but add to them in a machine file of format 1. For a role that has `listed` channels only
    those elements take part, so that a dry run rehearses the live run.
    """
    disabled = named.get("disabled", set())
    unavailable = dict.fromkeys(sorted(disabled), "disabled in the machine file")
    # A supply cannot move without all of its magnets.
    held = {c.setpoint_pv for c in listed if c.element in disabled and c.role in ORDERS}
    listed_magnets = {c.element for c in listed if c.role in MAGNET_ROLES}
    trimmed = {c.element for c in listed if c.role in TRIM_ROLES}
    # On a line that is steered by movers, no corrector is made up that the live run would lack.
    has_movers = any(channel.role in MOVER_ROLES for channel in listed)
    channels = []
    for role in ROLES:
        members = [n for n in _members(lattice, role, named, file_format) if n not in disabled]
        own = [channel for channel in listed if channel.role == role]
        if role in ORDERS:
            members = [name for name in members if name not in listed_magnets]
            if own or (listed_magnets and ORDERS[role] == 1 and (trimmed or role != "quadrupole")):
                unavailable |= dict.fromkeys(members, "no channel")
                members = []
        if not own and role != RF and not (has_movers and role in CORRECTOR_ROLES):
            own = [made_up_channel(lattice, name, role, n) for n, name in enumerate(members, 1)]
        for channel in own:
            if channel.setpoint_pv in held:
                if channel.element not in trimmed:
                    unavailable.setdefault(channel.element, "in series with a disabled magnet")
            elif disabled.isdisjoint({channel.element, channel.element.removeprefix("mover:")}):
                channels.append(channel)
    channels.sort(key=lambda c: len(lattice) if c.role == ENERGY else lattice.index[c.element])
    return tuple(channels), unavailable


def planes_read(lattice: Lattice, name: str, named: Mapping[str, set[str]]) -> tuple[str, ...]:
    """The roles that a BPM has."""
    only = [role for role, kind in _ONE_PLANE.items() if name in named.get(kind + "s", ())]
    only = only or [role for role, kind in _ONE_PLANE.items() if lattice[name].kind == kind]
    return tuple(only) or BPM_ROLES


def _members(
    lattice: Lattice, role: str, named: Mapping[str, set[str]], file_format: int
) -> list[str]:
    kind = "bpm" if role in BPM_ROLES else role
    chosen = named.get(kind + "s", set())
    retyped = set().union(*(named.get(other + "s", ()) for other in ORDERS if role in ORDERS))
    one_plane = named.get(f"{_ONE_PLANE.get(role)}s", set())

    def belongs(name: str, own_kind: str) -> bool:
        typed = own_kind in (kind, _ONE_PLANE.get(role)) and name not in retyped
        if name in chosen or name in one_plane or (typed and (file_format == 1 or not chosen)):
            return kind != "bpm" or role in planes_read(lattice, name, named)
        if chosen:
            return False
        if role in CORRECTOR_ROLES and own_kind == "corrector":
            if file_format >= 4 and _NO_PLANE.match(name):
                return True
            return not any(p.match(name) for other, p in _PLANE_BY_NAME.items() if other != role)
        marked = kind == "bpm" and own_kind == "marker" and "BPM" in name.upper()
        return marked and role in planes_read(lattice, name, named)

    return [element.name for element in lattice.elements if belongs(element.name, element.kind)]
