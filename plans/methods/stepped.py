"""Huang's method as in the paper: each group steps, and the beam is steered."""

from pbba_bluesky.planning.forecast import stepped

from ..measuring.iteration import IterationOptions, align_stages
from ..measuring.passes import measure_pass
from ..measuring.run import Run
from ..recording import Plan
from .record import Method, Options


def step_groups(run: Run, options: Options) -> Plan[None]:
    iteration = IterationOptions(measure_pass, options.averages, options.iterations)
    return align_stages(run, iteration, options.keep_orbit)


METHOD = Method(
    "pbba",
    "Parallel beam-based alignment",
    "groups step, and the beam is steered",
    step_groups,
    forecast=stepped,
    handicap=1.0,
)
