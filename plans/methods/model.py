"""The model method: one pass without steering, and the centres from the fitted kicks."""

from pbba_bluesky.estimation.next_pass import first_pass
from pbba_bluesky.planning.methods import ONE_PASS_MARGIN
from pbba_bluesky.planning.timing import Pass

from ..measuring.iteration import fit_pass
from ..measuring.passes import measure_shifts
from ..measuring.run import Run
from ..recording import Plan
from .record import Method, Options


def one_pass(run: Run, options: Options) -> Plan[None]:
    groups = list(run.design.groups)
    plan = Pass(tuple(groups), run.design.sides, options.averages or 1)
    if not options.averages:
        plan = first_pass(run.estimator, groups, ONE_PASS_MARGIN * run.design.precision)
    run.iteration += 1
    yield from measure_shifts(run, plan)
    yield from fit_pass(run, groups)


METHOD = Method("model", one_pass, steers=False)
