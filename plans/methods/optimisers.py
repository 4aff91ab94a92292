"""Beam-based optimisation of the induced shift."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.devices import Rig
from pbba_bluesky.estimation.shifts import induced_shifts
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.planning.optimisers import (
    OPTIMISERS,
    Optimiser,
    Scaled,
    curvature,
    optimiser_factory,
)
from pbba_bluesky.planning.planner import check_counts, check_positive

from ..guard import run_guarded
from ..measuring.computing import compute
from ..measuring.fitting import assess_pass, take_modulation_off
from ..measuring.iteration import IterationOptions, begin_stage, centres, converge, quick_pass
from ..measuring.passes import measure_pass
from ..measuring.run import Run
from ..measuring.setup import Request
from ..measuring.steering import steer
from ..recording import Plan, Stream
from .record import Method

_ONE_AXIS = (1, 2)  # bumps to both sides in x show a multipole's offsets in both planes
_SEARCH = Method(
    "optimise", "Beam-based optimisation", options=("averages", "calibration", "evaluations")
)


def optimise(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    optimiser: Any = "rcds",
    evaluations: int = 100,
    span_um: float = 1000.0,
    averages: int = 1,
    calibration: Any = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Let an optimiser search for the orbit with the least induced shift.

    There is a knob for each magnet and plane, which moves the beam in that magnet by up to
    ±`span_um`. The built-in optimisers turn combinations of them that all act alike. The fit of
    all points visited gives the centres, and ordinary iterations from there confirm them.

    Parameters
    ----------
    optimiser
        "nelder-mead", "rcds", "mggpo" (needs Xopt), or a function that takes the number of knobs
        and returns an object with `ask()` and `tell(point, values)`. Points run from −1 to 1, and
        are clipped to that; `values` is the rms shift in x and y, in µm.
    evaluations
        How many points to try for each set of magnets that is steered together.

    The other options are as for `align`.
    """
    check_counts(evaluations=evaluations, averages=averages)
    check_positive(span_um=span_um)
    factory = optimiser_factory(optimiser)
    arguments = {
        "optimiser": optimiser,
        "evaluations": evaluations,
        "span_um": span_um,
        "averages": averages,
    }
    request = Request(
        "optimise",
        _SEARCH,
        {"magnets": magnets, **planning},
        arguments,
        calibration,
        passes_per_stage=lambda run: evaluations + 2,
    )
    stream = Stream("evaluations")
    searches: list[Optimiser] = []

    def make_searches(run: Run) -> None:
        for stage in run.design.stages:
            search = factory(2 * int(run.design.in_stage(stage).sum()))
            if isinstance(optimiser, str):
                search = Scaled(search, curvature(run.rig.machine, run.design, stage) * span_um**2)
            searches.append(search)

    def ask(run: Run, search: Optimiser) -> Plan[Any]:
        """Return the next point, which some optimisers take seconds to find."""
        yield from take_modulation_off(run)
        return (yield from compute(run, cache(search.ask)))

    def evaluate(run: Run, stage: list[int], targets: Array) -> Plan[Array]:
        if run.design.order == 1:
            yield from steer(run, stage, targets, 0.01 * span_um * MICRO)
        yield from measure_pass(run, quick_pass(run, stage, averages), targets, "search", _ONE_AXIS)
        values = np.nan_to_num(rms(induced_shifts(run.log, run.iteration).reshape(2, -1)))
        yield from stream.emit(
            targets=targets,
            shift_x=values[0],
            shift_y=values[1],
            evaluated_at=run.elapsed,
        )
        return values

    def method(run: Run) -> Plan[None]:
        for stage, search in zip(run.design.stages, searches):
            members = run.design.in_stage(stage)
            best = np.full((2, len(members)), np.nan)
            yield from begin_stage(run, stage, best)
            for _ in range(evaluations):
                point = np.array((yield from ask(run, search)), float)
                if point.shape != (2 * members.sum(),) or not np.isfinite(point).all():
                    raise MachineError(f"The optimiser asked for {point}, which is no valid point.")
                point, targets = np.clip(point, -1, 1), np.full_like(best, np.nan)
                targets[:, members] = point.reshape(2, -1) * span_um * MICRO
                values = yield from evaluate(run, stage, targets)
                search.tell(point, values / MICRO)
            yield from assess_pass(run, stage)
            best = centres(run, stage, best)
            if run.design.order == 1:
                yield from steer(run, stage, best, 5 * run.design.precision)
            yield from converge(run, stage, best, IterationOptions())

    return (yield from run_guarded(rig, request, method, yes, md, make_searches))


METHODS = [
    replace(_SEARCH, name=name, own_plan=partial(optimise, optimiser=name)) for name in OPTIMISERS
]
