"""What the watch page shows of a run's measurements, as HTML."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.assessment import Assessment
from pbba_bluesky.estimation.parameters import LARGEST_ERROR
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.status import Status
from pbba_bluesky.plans.measuring.run import Run
from pbba_bluesky.records.report.charts import Picture
from pbba_bluesky.records.report.figures import (
    convergence_picture,
    offsets_picture,
    orbit_change_picture,
)
from pbba_bluesky.records.report.page import render

from .gauges import beam_facts, gauges
from .state import RunState, by_stage

_WAITING = "not measured yet"
# A healthy run has these for a while, so only the other reasons are marked.
_PASSING = (_WAITING, Status.NOT_CONVERGED, Status.TOO_UNCERTAIN)


def version_of(state: RunState) -> str:
    """Return a text that changes whenever `parts_of` would give something new."""
    if (run := state.run) is None or not run.log.points:
        return ""
    counts = len(run.log.points), len(run.log.exclusions), len(state.iterations), len(state.notes)
    return f"{state.start['uid']} {counts} {run.rig.permit.latest_current:.4g}"


def parts_of(state: RunState) -> str:
    """Return the HTML of the figures, the gauges, the notes and the table."""
    run = copy.copy(state.run)  # which stays as it is now, and keeps our caches from the plan
    rows = list(rows_so_far(run, state.progress.assessments))
    return render(
        "watching/parts.html",
        pictures=list(_pictures(run, rows, state)),
        facts=beam_facts(run, state.start),
        gauges=list(gauges(run)),
        notes=state.notes,
        rows=[_cells(row) for row in rows],
        good=sum(row.ok for row in rows),
    )


def rows_so_far(run: Run, assessments: Mapping[tuple[int, ...], Assessment]) -> Iterator[Row]:
    """Give a row for each paired BPM, from the latest assessment of its magnet's group."""
    machine = run.rig.machine
    by_group = {group: found for groups, found in assessments.items() for group in groups}
    for number, member in enumerate(run.design.members):
        for bpm in filter(None, (member.bpm, member.other_bpm)):
            fault = run.log.bpm_faults.get(bpm) or run.log.magnet_faults.get(member.magnet)
            if fault or (found := by_group.get(member.group)) is None:
                yield Row(bpm, member.magnet, str(fault or _WAITING))
                continue
            error = np.hypot(found.error, found.systematic_error)[:, number]
            is_shown = machine.reads[:, machine.bpms.index(bpm)] & (error <= LARGEST_ERROR)
            offset, error = np.where(is_shown, [found.offset[:, number], error], np.nan)
            status = str(found.verdicts[number]) or Status.OK.value
            yield Row(bpm, member.magnet, status, tuple(offset), tuple(error))


def _pictures(run: Run, rows: list[Row], state: RunState) -> Iterator[Picture]:
    yield orbit_change_picture(run.log, run.log.points[-1])
    yield from offsets_picture(run.rig.machine, rows, is_final=False)
    distances = [
        [np.array([event[f"residual_{plane}"] for plane in PLANES]) for event in events]
        for events in by_stage(state.iterations).values()
    ]
    yield from convergence_picture(distances)


def _cells(row: Row) -> dict[str, Any]:
    values = [
        f"{offset / MICRO:z.1f} ± {error / MICRO:.1f}" if np.isfinite(offset) else ""
        for offset, error in zip(row.offset, row.error)
    ]
    kind = "" if row.ok else "waiting" if row.status in _PASSING else "open"
    return {"bpm": row.bpm, "magnet": row.magnet, "xy": values, "status": row.status, "kind": kind}
