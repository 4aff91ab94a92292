"""The conventional method, one magnet at a time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO
from pbba_bluesky.devices import Rig
from pbba_bluesky.planning.planner import check_counts, check_positive, make_design
from pbba_bluesky.planning.timing import Pass

from ..guard import run_guarded
from ..measuring.fitting import assess_pass
from ..measuring.iteration import begin_stage, centres, quick_pass
from ..measuring.passes import measure_pass
from ..measuring.run import Run
from ..measuring.setup import Request
from ..measuring.steering import steer
from ..recording import Plan
from .record import Method


def bowtie(
    rig: Rig,
    magnets: str | Sequence[str] | None = None,
    *,
    steps: int = 5,
    span_um: float = 150.0,
    averages: int = 1,
    calibration: Any = None,
    resume: str | None = None,
    yes: bool = False,
    md: dict[str, Any] | None = None,
    **planning: Any,
) -> Plan[str]:
    """Scan the beam across each quadrupole in turn, and find where its modulation has no effect.

    One measurement finds the centre roughly. The scan then stays near it, in both planes at once,
    which keeps coupling and sextupoles out of the result.

    Parameters
    ----------
    steps
        The number of beam positions in the scan.
    span_um
        How far the scan goes to either side of the centre.

    The other options are as for `align`.
    """
    check_counts(3, steps=steps)
    check_counts(averages=averages)
    check_positive(span_um=span_um)
    arguments = {"steps": steps, "span_um": span_um, "averages": averages}
    planning = {"magnets": magnets, **planning}
    request = Request(
        "bowtie",
        METHOD,
        planning,
        arguments,
        calibration,
        resume=resume,
        passes_per_stage=lambda run: steps + 1,
    )

    def method(run: Run) -> Plan[None]:
        unknown = np.full((2, len(run.design.members)), np.nan)
        for stage in run.design.stages:
            yield from begin_stage(run, stage, unknown)
            plan = quick_pass(run, stage, averages)
            yield from measure_pass(run, plan, unknown)
            yield from assess_pass(run, stage)
            centre = centres(run, stage, unknown)
            for offset in np.linspace(-span_um, span_um, steps) * MICRO:
                yield from steer(run, stage, centre + offset, span_um * MICRO / 5)
                yield from measure_pass(
                    run, Pass(plan.groups, run.design.sides, averages), centre, "scan"
                )

    return (yield from run_guarded(rig, request, method, yes, md))


METHOD = Method(
    "bowtie",
    "Bow-tie alignment",
    own_plan=bowtie,
    options=("averages", "calibration", "resume"),
    highest_order=1,
    make_design=partial(make_design, one_by_one=True),
)
