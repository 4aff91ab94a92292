"""The methods of `align`. To add one, write its file and list its record here."""

from typing import Any

from pbba_bluesky.exceptions import InputError, nearest
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design
from pbba_bluesky.records.progress import counted

from . import ac, bowtie, energy, feedback, first_turn, harmonic, model, optimisers, stepped
from .record import Method

DEFAULT = stepped.METHOD
METHODS = {
    method.name: method
    for method in (
        DEFAULT,
        harmonic.METHOD,
        ac.METHOD,
        model.METHOD,
        feedback.METHOD,
        first_turn.METHOD,
        energy.METHOD,
        bowtie.METHOD,
        *optimisers.METHODS,
    )
}
_NEAR_ENOUGH = 1.1  # times the wanted precision


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(
            f"Method {name!r} is unknown.{nearest(name, METHODS)} Use {', '.join(METHODS)}."
        )
    return METHODS[name]


def compare_methods(machine: Machine, **options: Any) -> dict[str, Design | str]:
    """Return the design of each method that has a forecast, or why the machine cannot use it."""
    found: dict[str, Design | str] = {}
    for method in counted([one for one in METHODS.values() if one.forecast], "Planning methods"):
        try:
            found[method.name] = method.design_for(method.as_seen(machine), **options)
        except InputError as error:
            if method is DEFAULT:
                raise
            found[method.name] = str(error)
    return found


def best_method(designs: dict[str, Design | str]) -> str:
    """Return the one that keeps the most magnets, then meets the precision, then is quickest."""
    merits = {}
    for name, design in designs.items():
        if isinstance(design, Design) and (handicap := METHODS[name].handicap):
            shortfall = round(max(max(design.expected_error) / design.precision, _NEAR_ENOUGH), 1)
            merits[name] = len(design.omissions), shortfall, design.clock_time * handicap
    return min(merits, key=merits.__getitem__)
