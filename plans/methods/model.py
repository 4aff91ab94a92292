"""The model method: one pass without steering, and the centres from the fitted kicks."""

from functools import partial

import numpy as np

from pbba_bluesky.estimation.next_pass import first_pass
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.forecast import (
    ERROR_FROM_AFAR,
    Forecast,
    error_of_readings,
    starting_time,
)
from pbba_bluesky.planning.timing import averages_for, confirming_pass

from ..measuring.fitting import assess_pass
from ..measuring.passes import measure_shifts
from ..measuring.run import Run
from ..recording import Plan
from .record import WITHOUT_STEERING, Method, Options

_MARGIN = 0.5**0.5  # of the precision: half the variance is left for the model's errors


def one_pass(run: Run, options: Options) -> Plan[None]:
    groups = list(run.design.groups)
    make_pass = partial(confirming_pass, run.design, groups)
    if options.averages:
        plan = make_pass(run.design.sides, options.averages)
    else:
        plan = first_pass(run.fit, make_pass, _MARGIN * run.design.precision)
    run.begin_pass()
    yield from measure_shifts(run, plan)
    yield from assess_pass(run, groups)


def forecast(machine: Machine, design: Design) -> Forecast:
    options = []
    for sides in design.possible_sides:
        for count in averages_for(machine, design):
            error = error_of_readings(design, sides, count)
            seconds = confirming_pass(design, design.groups, sides, count).seconds(machine)
            seconds += len(design.groups) * machine.timing.orbit_read_s
            options.append((max(error.max(), _MARGIN * design.precision), seconds, error.tolist()))
    _, seconds, expected = min(options)
    return Forecast(
        np.hypot(expected, ERROR_FROM_AFAR).tolist(),
        starting_time(machine, design) + seconds,
        [2 * len(design.groups) + 1],
    )


METHOD = Method(
    "model",
    "One-pass alignment",
    "one pass and no steering, for known offsets",
    one_pass,
    options=WITHOUT_STEERING,
    highest_order=1,
    forecast=forecast,
    steers=False,
)
