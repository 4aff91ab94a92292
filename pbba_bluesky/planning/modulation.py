"""Signs and sizes of a group's modulation, and the check of them on the modulated optics."""

from collections.abc import Container, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.excitation import Conversion
from pbba_bluesky.optics.linear import FOCUS, UnstableOptics, modulated_optics, optics_of

PATTERNS = ("balanced", "uniform", "alternating", "equal_gradient")
_SHRINK, _SIGN_TRIES = 0.87, 12
_LEAST_KEPT = 0.75  # of a modulation, when it is made smaller to cancel the tune shift
_MAX_BETA_BEAT = 0.6
# Real β differs from the model's by about this much, which upsets the cancellation of tune shifts.
BETA_ERROR = 0.1
# Of the tune limit, for one supply: stuck on one side, it is twice as far from the other.
_MOST_PER_SUPPLY = 0.45

Supply = Sequence[str]  # the magnets in series on it
Room = Mapping[str, tuple[float, float]]  # the lowest and highest share that a supply allows


def supply_room(
    machine: Machine,
    setpoints: Mapping[str, float] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
) -> dict[str, tuple[float, float]]:
    """Return how far each magnet can be changed, down and up, as parts of its full strength.

    `setpoints` and their `limits` are by PV. By default they are the lattice's and the table's.
    """
    channels = list(machine.magnets.values())
    strengths = machine.strengths if setpoints is None else machine.fields_at(setpoints)[0]
    if setpoints is None:
        setpoints = machine.setpoints_for(strengths, np.zeros((2, len(machine.channels))))
    limits = limits or {c.setpoint_pv: (c.low, c.high) for c in channels}
    hardware = [(setpoints[c.setpoint_pv], *limits[c.setpoint_pv]) for c in channels]
    now, *ends = Conversion(channels).to_si(np.reshape(hardware, (-1, 3)).T)
    full = machine.full_strengths(strengths)
    low, high = np.sort((ends - now) / np.where(full == 0, np.inf, full), axis=0)
    margin = (abs(machine.moves.signed_overshoot) + 1e-9) * ~are_switched(machine, machine.magnets)
    room = zip(np.minimum(low + margin, 0).tolist(), np.maximum(high - margin, 0).tolist())
    return dict(zip(machine.magnets, room))


def are_switched(machine: Machine, names: Iterable[str]) -> Array:
    """Which have a shunt, whose one step is all that they can make."""
    return np.array([machine.magnets[name].role == "shunt" for name in names], bool)


def tune_shift(machine: Machine, shares: Mapping[str, float]) -> Array:
    return modulated_optics(machine, shares).tunes - optics_of(machine).tunes


def sum_by_supply(machine: Machine, names: Sequence[str], values: Array) -> Array:
    """Add up the values of magnets in series, along the last axis."""
    supply = np.unique([machine.magnets[name].circuit for name in names], return_inverse=True)[1]
    return np.array([np.bincount(supply, row) for row in values])


def tune_extremes(shift: Array, doubt: Array, own: Array, stuck: Array) -> Array:
    """Return how far each tune may fall (row 0) and rise (row 1) if one supply is stuck.

    `own` is each supply's part of `shift`, and `stuck` stacks the parts that it may keep instead.
    """
    changes = (stuck - own).transpose(1, 0, 2).reshape(2, -1)
    worst = np.array([-changes.min(axis=1), changes.max(axis=1)]).clip(0)
    # The model's error in the stuck supply's part is much the same as in all the others'.
    return np.asarray(np.array([-shift, shift]) + np.hypot(worst, doubt))


def tunes_with_a_swap(rates: Array, modulation: Array, shift: Array) -> Array:
    """Return how far each tune may fall (row 0) and rise (row 1) if two supplies are swapped.

    `rates` are the tunes' shifts per relative change of each magnet, and `shift` that of them all.
    """
    by_swap = (rates[:, :, None] - rates[:, None]) * (modulation - modulation[:, None])
    return np.array([-shift - by_swap.min(axis=(1, 2)), shift + by_swap.max(axis=(1, 2))])


def tune_excursion(machine: Machine, shares: Mapping[str, float], sides: Sequence[int]) -> float:
    """Return the furthest that a tune moves on the way to these sides, if one supply sticks.

    A shunt cannot try a small step first, so it may also turn out to have another one's cable.
    """
    if not machine.is_ring:
        return 0.0
    each = tune_rates(machine, list(shares)) * np.array(list(shares.values()))
    own, doubt = (
        sum_by_supply(machine, list(shares), each),
        BETA_ERROR * np.linalg.norm(each, axis=1),
    )
    stuck = np.array([side * own for side in (0, *sides)])
    has_shunt = sum_by_supply(machine, list(shares), are_switched(machine, shares)[None]) > 0
    if has_shunt.any():
        stuck = np.concatenate([stuck, _extremes_of_other_shunts(machine, shares) * has_shunt])
    states = ({name: side * share for name, share in shares.items()} for side in sides)
    try:
        shifts = [tune_shift(machine, state) for state in states]
    except UnstableOptics:
        return np.inf
    return float(np.max([tune_extremes(t, doubt, s * own, stuck) for s, t in zip(sides, shifts)]))


def _extremes_of_other_shunts(machine: Machine, group: Container[str]) -> Array:
    """Return each tune's lowest and highest shift by one shunt outside a group: (2, 2, 1)."""
    others = [shift for name, shift in _shifts_of_shunts(machine).items() if name not in group]
    shifts = np.reshape(others, (-1, 2)).T
    return np.array([shifts.min(axis=1, initial=0), shifts.max(axis=1, initial=0)])[..., None]


@lru_cache(maxsize=8)
def _shifts_of_shunts(machine: Machine) -> dict[str, Array]:
    """Return the tunes' shift by each shunt, without those that are past the limit alone.

    Such a shunt is never used, and no smaller group would help.
    """
    names, room = [channel.element for channel in machine.with_role("shunt")], supply_room(machine)
    shifts = tune_rates(machine, names) * [sum(room[name]) for name in names]
    most = machine.limits.max_tune_shift / (1 + BETA_ERROR)
    return {name: shift for name, shift in zip(names, shifts.T) if np.abs(shift).max() <= most}


def objection(machine: Machine, shares: Mapping[str, float], cautious: bool = False) -> str:
    """Why the model forbids this modulation, or nothing. `cautious` leaves room for its errors."""
    nominal = optics_of(machine)
    states = [shares]
    if overshoot := machine.moves.signed_overshoot:
        states += [{name: s + overshoot for name, s in shares.items()}]
        states += [dict.fromkeys(shares, overshoot)]
    for state in states:
        try:
            optics = modulated_optics(machine, state)
        except UnstableOptics as error:
            return f"makes the optics {error}"
        if cautious and (optics.beta / nominal.beta).max() > 1 + _MAX_BETA_BEAT:
            return "disturbs the beta functions too much"
        if not machine.is_ring:
            continue
        shift = np.abs(optics.tunes - nominal.tunes)
        if cautious:
            each = tune_rates(machine, list(state)) * np.array(list(state.values()))
            shift += BETA_ERROR * np.linalg.norm(each, axis=1)
        if shift.max() > machine.limits.max_tune_shift:
            return (
                f"shifts the {PLANES[shift.argmax()]} tune by {shift.max():.3f}, "
                f"past max_tune_shift = {machine.limits.max_tune_shift:g}"
            )
        moved = np.array([nominal.tunes - optics.tunes, optics.tunes - nominal.tunes])
        if (moved > nominal.resonance_gaps / 2).any():
            return "takes a tune too near to an integer or half-integer"
    return ""


def check_shares(
    machine: Machine, shares: Mapping[str, float], sides: Sequence[int], room: Room
) -> None:
    """Refuse a modulation that is past any limit."""
    by_supply: dict[str, float] = {}
    for name, share in shares.items():
        most = machine.max_share(machine.order(name))
        if machine.magnets[name].role == "shunt":
            if not np.isclose(share, step := sum(room[name]), rtol=1e-6, atol=0):
                raise InputError(
                    f"{name} has a shunt, whose relative change is {step:+.6g}. Give that."
                )
        elif not 0 < abs(share) <= most * (1 + 1e-9):
            raise InputError(
                f"The modulation of {name} is {share:g}. Give a relative change, "
                f"not zero and at most {most:g}, or raise the limit in the machine file."
            )
        if not all(room[name][0] <= side * share <= room[name][1] for side in sides):
            raise InputError(f"{share:+.2%} takes {name} past its supply's limits. Use less.")
        if by_supply.setdefault(machine.magnets[name].circuit, share) != share:
            raise InputError(
                f"{name} is in series with other magnets. Give all the same modulation."
            )
    for side in sides:
        if why := objection(machine, {name: side * share for name, share in shares.items()}):
            raise InputError(
                f"Modulating {listing(shares, 3)} {why}. Use less, or the pattern 'balanced'."
            )


def choose_shares(
    machine: Machine,
    supplies: Sequence[Supply],
    pattern: str,
    largest: float,
    sides: Sequence[int],
    room: Room,
    shrink: bool = True,
) -> dict[str, float] | None:
    """Shares in the pattern, up to `largest`; if `shrink`, as large as is safe, or None."""
    names = [name for supply in supplies for name in supply]
    member = np.repeat(np.eye(len(supplies)), [len(supply) for supply in supplies], axis=0)
    order = machine.order(names[0])
    integrated, direction = machine.integrated(names)
    gradient = integrated @ member / member.sum(axis=0)
    down, up = np.abs([room[supply[0]] for supply in supplies]).T
    switched, steps = are_switched(machine, [supply[0] for supply in supplies]), up - down
    if len(sides) == 2:
        down = up = np.minimum(down, up)
    down, up = np.minimum(down, largest), np.minimum(up, largest)
    signs = np.ones(len(supplies)) if pattern == "uniform" else (-1.0) ** np.arange(len(supplies))
    sizes = np.full(len(supplies), largest)
    if pattern == "equal_gradient":
        signs *= np.sign(gradient)
        sizes *= np.abs(gradient).min() / np.abs(gradient)
    upright, skew = integrated * direction.real, integrated * direction.imag
    effects, beats = (
        rows(machine, names) * upright @ member for rows in (disturbance, _beta_beats)
    )
    rates = tune_rates(machine, names) @ member
    weight = np.abs(rates).max(axis=0) + 1e-300
    if skew.any():
        driven = _coupling(machine, names) * skew @ member
        effects, beats = np.vstack([effects, driven.real, driven.imag]), np.vstack([beats, driven])
        weight += np.abs(driven).max(axis=0) / (2 * np.pi)
    cap = _MOST_PER_SUPPLY * machine.limits.max_tune_shift if machine.is_ring and shrink else np.inf
    # The search for signs has many local optima. Large groups can do without the best.
    tries = _SIGN_TRIES * (order == 1 and len(supplies) <= 60)
    other_signs = np.random.default_rng(0).choice([-1.0, 1.0], (tries, len(supplies)))
    for _ in range(60):
        if pattern == "balanced":
            # Capping the effect, not the share, leaves weak magnets the larger share they need.
            sizes = np.minimum(np.maximum(down, up), cap / weight)
            sizes = np.where(switched, np.abs(steps), sizes)
            free = (np.minimum(down, up) >= sizes / 2) & ~switched
            starts = np.where(free, [signs, *other_signs], np.sign(up - down))
            found = np.array([balance_signs(effects * sizes, start, free) for start in starts])
            signs = found[np.abs(beats * sizes @ found.T).max(axis=0).argmin()]
        reach = np.minimum(sizes, np.where(signs > 0, up, down)) if shrink else sizes
        values = np.where(switched, steps, signs * reach)
        if not shrink:
            return dict(zip(names, (member @ values).tolist()))
        for trial in (values, _tunes_cancelled(rates, values, ~switched & (pattern == "balanced"))):
            shares = dict(zip(names, (member @ trial).tolist()))
            states = ({name: side * share for name, share in shares.items()} for side in sides)
            load = tune_excursion(machine, shares, sides) / machine.limits.max_tune_shift
            if load <= 1 and not any(objection(machine, state, cautious=True) for state in states):
                return shares
        if switched.all():
            break
        factor = max(_SHRINK, 0.98 / load) if load > 1 else _SHRINK
        cap, sizes = factor * (sizes * weight)[~switched].max(), factor * sizes
    return None


def _tunes_cancelled(rates: Array, values: Array, adjustable: Array) -> Array:
    """The modulations, with some a little smaller so that signs need not cancel the tunes alone."""
    result = values
    for _ in range(10):
        shift = rates @ result
        pushes = np.maximum(shift @ (rates * result), 0) * adjustable
        result = result * (1 - pushes * (shift @ shift) / (pushes @ pushes + 1e-300))
        result = values * np.clip(result / values, _LEAST_KEPT, 1)
    return result


def disturbance(machine: Machine, names: Sequence[str]) -> Array:
    """First-order tune shift and beta beat (rows) per integrated gradient in each magnet.

    The running sums along the group count too: supplies never move at quite the same instant.
    """
    optics = optics_of(machine)
    w = optics.floquet[:, machine.lattice.sites(names)]
    running = np.tril(np.ones((len(names), len(names)))) / np.sqrt(len(names))
    rows = []
    for plane in range(2):
        phase, beating = np.abs(w[plane]) ** 2, w[plane] ** 2
        rows += [running * beating.real, running * beating.imag]
        if machine.is_ring:
            resonance = 1 / abs(np.sin(2 * np.pi * optics.tunes[plane]))
            rows += [running * phase, 3 * phase, resonance * beating.real, resonance * beating.imag]
    return np.vstack(rows)


def _beta_beats(machine: Machine, names: Sequence[str]) -> Array:
    """The complex first-order beta beat behind each magnet, and the tune shifts, per gradient."""
    optics, rows = optics_of(machine), []
    for w, tune in zip(optics.floquet[:, machine.lattice.sites(names)], optics.tunes):
        closing = 1 / (np.exp(4j * np.pi * tune) - 1) if machine.is_ring else 0
        rows += [(np.tri(len(names)) + closing) * w**2, machine.is_ring * np.abs(w) ** 2]
    return np.vstack(rows)


def _coupling(machine: Machine, names: Sequence[str]) -> Array:
    """The driving terms of the sum and the difference resonance, per integrated skew gradient."""
    x, y = optics_of(machine).floquet[:, machine.lattice.sites(names)]
    return np.array([x * y, x * y.conj()])


def balance_signs(effects: Array, signs: Array, free: Array) -> Array:
    """Signs for the columns of `effects` that make their sum small, flipping only `free` ones."""
    overlap = effects.T @ effects
    signs = signs.copy()
    for _ in range(10 * len(signs)):
        pull = signs * (overlap @ signs)
        gain = np.where(free, pull - overlap.diagonal(), -np.inf)
        # Flipping two at once gets out of the traps that single flips fall into.
        both = gain[:, None] + gain - 2 * np.outer(signs, signs) * overlap
        np.fill_diagonal(both, gain)
        first, second = np.unravel_index(both.argmax(), both.shape)
        if both[first, second] <= 1e-9 * overlap.trace():
            break
        signs[list({first, second})] *= -1
    return signs


def tune_rates(machine: Machine, names: Sequence[str]) -> Array:
    """First-order tune shift per share of each magnet."""
    sites = machine.lattice.sites(names)
    gradient = np.prod(machine.integrated(names), axis=0).real
    gradient *= [machine.order(name) == 1 for name in names]
    return FOCUS * optics_of(machine).beta[:, sites] * gradient / (4 * np.pi)
