"""From a machine and the user's wishes to the design with the least beam time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.exceptions import InputError, listing, nearest
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.lattice import ORDERS
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.optics.stability import load_machine

from .bumps import with_bumps
from .candidates import Candidates
from .correction import usual_pairs, with_correction
from .design import MOST_PAIRS, Design, Omission
from .forecast import stepped, with_forecast
from .grouping import deal, supplies_of
from .modulation import (
    PATTERNS,
    Room,
    Supply,
    are_switched,
    check_shares,
    choose_shares,
    supply_room,
)
from .pairing import (
    BENDS,
    as_patterns,
    bends,
    choose_pairs,
    find_magnets,
    only_at_bpms,
    with_names,
    with_other_planes,
)
from .sharing import conflict, fewest_groups
from .steering import best_correctors, steerable_together

_DEFAULT_PRECISION_UM = {1: 2.0, 2: 4.0, 3: 10.0}
_FIRST_TURN_UM = (40.0, 100.0)  # the precision to aim for, and the noise of one shot
_EXTRA_GROUPS = 8
_LONG_LINE = 200  # supplies; with more, only every second number of groups is tried
_ONE_SIDE_HANDICAP = 1.3


def plan_alignment(
    machine: str | Path | Machine,
    magnets: str | Sequence[str] | None = None,
    *,
    pairs: Mapping[str, str] | None = None,
    groups: Sequence[str | Sequence[str]] | None = None,
    pattern: str | Mapping[str, float] = "balanced",
    modulation: float | None = None,
    both_sides: bool | None = None,
    precision_um: float | None = None,
    noise_um: float | None = None,
    correctors: int | str | Sequence[str] | None = None,
    modes: int | None = None,
    bpms: str | Sequence[str] | None = None,
) -> Design:
    """Choose pairs, groups, signs and sizes. Nothing is read from the machine or written to it.

    Parameters
    ----------
    machine
        A built-in name, a machine file or a loaded machine.
    magnets
        Globs of the magnets to align. By default, every quadrupole that has a BPM beside it. Here
        and below, the rig's devices and their members can stand in place of names.
    pairs
        The BPM for each named magnet, in place of the nearest.
    groups
        The globs of each group, in place of the planner's groups.
    pattern
        "balanced" (cancels tune shift and beta beat), "uniform", "alternating",
        "equal_gradient", or a mapping with each magnet's own relative change of strength.
    modulation
        The largest relative change of a strength, ΔK/K. If given it is used as it is, or refused.
        By default it is the largest that is safe.
    both_sides
        Modulate to + and −. By default, whichever takes less time for the noise that the run finds.
    precision_um
        The wanted rms error: 2 for quadrupoles, 4 for sextupoles, 10 for octupoles.
    noise_um
        The BPM noise per reading to plan for: 0.2 in a ring, 0.5 in a line. A run measures it.
    correctors
        Globs of the only correctors to use, or how many per plane to pick.
    modes
        The most singular values to keep in steering.
    bpms
        Globs. Only these BPMs are aligned, each to the magnet that it would get in a whole run.
    """
    wishes = with_names(locals())
    loaded = load_machine(wishes.pop("machine"))
    return with_forecast(loaded, make_design(loaded, **wishes), stepped)


def make_design(
    machine: Machine,
    magnets: str | Sequence[str] | None = None,
    *,
    pairs: Mapping[str, str] | None = None,
    groups: Sequence[str | Sequence[str]] | None = None,
    pattern: str | Mapping[str, float] = "balanced",
    modulation: float | None = None,
    both_sides: bool | None = None,
    precision_um: float | None = None,
    noise_um: float | None = None,
    correctors: int | str | Sequence[str] | None = None,
    modes: int | None = None,
    bpms: str | Sequence[str] | None = None,
    room: Room | None = None,
    carried: Sequence[str] = (),
    one_by_one: bool = False,
    first_turn: bool = False,
    together: bool = False,
    group_count: int | None = None,
) -> Design:
    """`plan_alignment`, within the supplies' `room`, and with `carried` centres already known.

    With `together`, all groups are measured on one orbit, though it may not reach all centres.
    """
    check_positive(modulation=modulation, precision_um=precision_um, noise_um=noise_um)
    check_counts(modes=modes)
    if isinstance(pattern, str) and pattern not in PATTERNS:
        raise InputError(f"Pattern {pattern!r} is unknown. Use one of {', '.join(PATTERNS)}.")
    globs = None if magnets is None else as_patterns(magnets)
    if globs is None and groups is not None:
        globs = [glob for group in groups for glob in as_patterns(group)]
    if globs is None and not isinstance(pattern, str):
        globs = list(pattern)
    order, paired, omissions = choose_pairs(machine, globs, pairs or {})
    if bpms is not None:
        paired, omissions = only_at_bpms(machine, paired, bpms), []
    room = room or supply_room(machine)
    for name, reason in immovable(machine, list(paired), room).items():
        omissions.append(Omission(name, paired.pop(name), reason))
    for supply in supplies_of(machine, list(paired)) if one_by_one else ():
        for name in supply if len(supply) > 1 else ():
            if name in paired:
                omissions.append(Omission(name, paired.pop(name), "in series; use parallel BBA"))
    supplies = supplies_of(machine, [name for name in paired if name not in carried])
    if not supplies:
        raise _nothing_left(machine, omissions)
    moved = [name for supply in supplies for name in supply]
    usual = (_DEFAULT_PRECISION_UM[order], 0.2 if machine.is_ring else 0.5)
    precision, noise = _FIRST_TURN_UM if first_turn else usual
    blank = Design(
        machine.name,
        order,
        members=(),
        omissions=tuple(omissions),
        together=False,
        both_sides=False,
        precision=(precision_um or precision) * MICRO,
        correctors=choose_correctors(machine, correctors, moved),
        modes=modes,
        expected_noise=(noise_um or noise) * MICRO,
        first_turn=first_turn,
    )

    def sizer(group: Sequence[Supply], sides: Sequence[int]) -> dict[str, float] | None:
        if not isinstance(pattern, str):
            shares = _own_shares(group, pattern)
        elif modulation is None:
            return choose_shares(machine, group, pattern, machine.max_share(order), sides, room)
        else:
            shares = choose_shares(machine, group, pattern, modulation, sides, room, False) or {}
        check_shares(machine, shares, sides, room)
        return shares

    known = [name for name in paired if name in carried and name not in moved]
    one_sided = [name for name in moved if 0 in room[name]]
    candidates = Candidates(machine, blank, paired, known, sizer, one_sided)
    reaches_all = order == 1 and not one_by_one and len(moved) <= (modes or math.inf)
    reaches_all = reaches_all and steerable_together(machine, (*moved, *known), blank.correctors)
    together |= reaches_all
    groupings: Iterable[Sequence[Sequence[Supply]]]
    if groups is not None:
        groupings = [_own_groups(machine, groups, supplies)]
    elif one_by_one:
        groupings = [[[supply] for supply in supplies]]
    else:
        # With three BPMs to a magnet, a wrong BPM stands out and errors of the optics stay small.
        fewest = (
            math.ceil(3 * len(moved) / machine.reads.sum(axis=1).min()) if machine.is_ring else 1
        )
        fewest = max(fewest, 1 if together else math.ceil(len(moved) / (modes or math.inf)))
        fewest = max(fewest, fewest_groups(machine, moved))
        step = 2 if len(supplies) > _LONG_LINE and not machine.is_ring else 1
        extras = range(step - 1, _EXTRA_GROUPS, step)
        counts = {min(fewest + extra, len(supplies)) for extra in extras}
        if are_switched(machine, moved).any():  # they keep to the limits only in small groups
            counts |= {min(round(fewest * 1.3**n), len(supplies)) for n in range(25)}
        counts = {min(group_count, len(supplies))} if group_count else counts
        groupings = (deal(machine, supplies, count) for count in sorted(counts))
    design = _best(candidates, groupings, both_sides, together)
    if not design.beam_time:
        raise _nothing_left(machine, design.omissions)
    design = with_other_planes(machine, design)
    if order > 1:
        return with_bumps(machine, design)
    most = design.paired.sum() >= MOST_PAIRS * len(set(usual_pairs(machine).values()))
    # An orbit correction cannot hold a magnet on its centre in a plane that its BPM does not read.
    most &= machine.reads[:, np.isin(machine.bpms, [m.bpm for m in design.members])].all()
    on_all_centres = bool(machine.is_ring and most and reaches_all)
    return with_correction(machine, replace(design, on_all_centres=on_all_centres))


def check_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
            raise InputError(f"{name} is {value!r}. Give a positive number.")


def check_counts(least: int = 1, **options: int | None) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, int | np.integer) and value >= least):
            raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def _best(
    candidates: Candidates,
    groupings: Iterable[Sequence[Sequence[Supply]]],
    both_sides: bool | None,
    together: bool,
) -> Design:
    """The design that leaves out the fewest magnets, then meets the precision, then is quickest."""

    def merit(design: Design) -> tuple[float, ...]:
        shortfall = max(design.expected_error, default=math.inf) / design.precision
        # A beam that moves, or is noisier than planned for, needs both sides.
        time = design.beam_time * (1 if design.either_side else _ONE_SIDE_HANDICAP)
        return (len(design.omissions), round(max(shortfall, 1), 1), time)

    designs: list[Design] = []
    refusal, choices = None, (False, True) if both_sides is None else (both_sides,)
    if both_sides is None and candidates.blank.first_turn and not candidates.one_sided:
        choices = (True,)  # with the noise of single shots, twice the shift always pays
    for grouping in groupings:
        before = min(map(merit, designs), default=None)
        for sides in choices:
            try:
                designs.append(candidates.design(grouping, sides, together, both_sides is None))
            except InputError as error:
                refusal = refusal or error
        complete = before is not None and before[0] == len(candidates.blank.omissions)
        if complete and before == min(map(merit, designs)):
            break
    if refusal and not designs:
        raise refusal
    return min(designs, key=merit)


def immovable(machine: Machine, names: Sequence[str], room: Room) -> dict[str, str]:
    """Magnets whose supply must stay, or whose readback could not show a modulation."""
    full = dict(zip(machine.magnets, machine.full_strengths()))
    left_alone = {
        main.setpoint_pv
        for main in machine.with_role(*ORDERS)
        if main != machine.magnets[main.element]
    }
    bending = {c.circuit: name for name, c in machine.magnets.items() if bends(machine, name)}
    reasons = {}
    for name in names:
        channel = machine.magnets[name]
        most = machine.max_share(machine.order(name)) if channel.role != "shunt" else math.inf
        reach = min(most, max(np.abs(room[name]))) * abs(full[name] / channel.scale)
        if channel.circuit in bending:
            reasons[name] = f"in series with {bending[channel.circuit]}, which {BENDS}"
        elif channel.setpoint_pv in left_alone:
            reasons[name] = "in series with a magnet that has a trim, and without one of its own"
        elif reach <= channel.tolerance or reach == 0:
            reasons[name] = "its supply's limits or tolerance leave no room to modulate"
    return reasons


def _own_shares(group: Sequence[Supply], pattern: Mapping[str, float]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for supply in group:
        given = [pattern[name] for name in supply if name in pattern]
        if not given:
            raise InputError(f"The pattern has no modulation for {supply[0]}. Add one.")
        shares |= {name: float(pattern.get(name, given[0])) for name in supply}
    return shares


def _own_groups(
    machine: Machine, groups: Sequence[str | Sequence[str]], supplies: Sequence[Supply]
) -> list[list[Supply]]:
    wanted = [set(find_magnets(machine, group)) for group in groups]
    for supply in supplies:
        if (count := sum(not names.isdisjoint(supply) for names in wanted)) != 1:
            raise InputError(
                f"The supply of {listing(supply)} is in {count} groups. Put it in exactly one."
            )
    chosen = [[s for s in supplies if not names.isdisjoint(s)] for names in wanted]
    for group in chosen:
        if reason := conflict(machine, [name for supply in group for name in supply]):
            raise InputError(f"{reason}, so they cannot be in one group. Split it.")
    return [group for group in chosen if group]


def choose_correctors(
    machine: Machine, wish: int | str | Sequence[str] | None, magnets: Sequence[str]
) -> tuple[str, ...]:
    if wish is None:
        return ()
    if isinstance(wish, int):
        check_counts(correctors=wish)
        picks = best_correctors(corrector_response(machine, magnets), wish)
        both = set(machine.correctors[0]) & set(machine.correctors[1])
        return tuple(
            f"{names[i]}:{plane}" if names[i] in both else names[i]
            for plane, names, own in zip(PLANES, machine.correctors, picks)
            for i in own
        )
    every = [name for names in machine.correctors for name in names]
    one_plane = {f"{n}:{plane}" for plane, names in zip(PLANES, machine.correctors) for n in names}
    chosen = []
    for glob in as_patterns(wish):
        if not (found := [glob] if glob in one_plane else machine.lattice.matching(glob, every)):
            raise InputError(f"{glob!r} matches no corrector.{nearest(glob, every)}")
        chosen += found
    return tuple(chosen)


def _nothing_left(machine: Machine, omissions: Sequence[Omission]) -> InputError:
    reasons = listing((f"{o.magnet} ({o.reason})" for o in omissions if o.magnet), 4)
    return InputError(
        f"No magnet of {machine.name} is left to align: {reasons or 'it has no quadrupoles'}. "
        "Choose others, name pairs, or raise max_pair_distance_m under [limits]."
    )
