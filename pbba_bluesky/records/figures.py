"""The figures of what a run measured."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.estimation.bowtie import bow_ties
from pbba_bluesky.estimation.calibration import measured_orbit_response
from pbba_bluesky.estimation.passes import distances
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.optics.response import ios_singular_values

from .charts import ALONG, BLUE, COLOURS, RED, Panel, Picture, picture
from .fit_figures import fit_pictures
from .one_orbit import both_planes


def run_pictures(result: Result, truth: Array | None) -> list[Picture]:
    """All that apply to this run. `truth` holds the simulation's offsets for the result's rows."""
    if not result.estimator.points:
        return []
    parts = (
        *(_offsets(result), _distances(result), _bow_ties(result)),
        *(_convergence(result), _search(result)),
        *(_shifts(result), _steering(result), fit_pictures(result), _orbit_response(result)),
        *(_singular_values(result), _found_against_true(result, truth)),
    )
    return [one for part in parts for one in part]


def _by_row(result: Result, ok: bool) -> tuple[Array, list[str], Array, Array]:
    """Places, names, offsets and errors in µm, of the rows that are ok or of the others."""
    rows = [row for row in result.rows if row.ok == ok]
    names = [f"{row.bpm} ({row.magnet}{'' if ok else ', ' + row.status})" for row in rows]
    places = result.estimator.machine.lattice.positions(row.bpm for row in rows)
    return places, names, both_planes(rows, "offset") / MICRO, both_planes(rows, "error") / MICRO


def _offsets(result: Result) -> Iterator[Picture]:
    if not any(np.isfinite(row.offset).any() for row in result.rows):
        return
    panels = [Panel(ALONG, f"{plane} offset (µm)").guide("y") for plane in PLANES]
    for ok, colour, label in ((True, BLUE, ""), (False, RED, "not ok")):
        places, names, offsets, errors = _by_row(result, ok)
        for p, panel in enumerate(panels if np.isfinite(offsets).any() else ()):
            panel.add(places, offsets[p], colour, label, names, errors[p])
    caption = "Error bars are one standard deviation, often smaller than the dot. "
    yield picture("Offsets", caption + "Point at a dot for its name.", [[p] for p in panels])


def _distances(result: Result) -> Iterator[Picture]:
    places, names, *_ = _by_row(result, ok=True)
    if result.design.is_regularised and names:
        panel = Panel(ALONG, "beam − centre (µm)").guide("y")
        both = both_planes([row for row in result.rows if row.ok], "distance") / MICRO
        for plane, colour, own in zip(PLANES, COLOURS, both):
            panel.add(places, own, colour, plane, names)
        caption = f"What an orbit correction with {result.design.correction} will leave."
        yield picture("Corrected orbit", caption, [[panel]])


def _measured_passes(result: Result) -> list[dict[int, Array]]:
    """For each stage and iteration, the beam's rms distance from the centres."""
    if result.offsets is None or result.setup.method == "bowtie":
        return []
    estimator, design = result.estimator, result.design
    measuring = {p.label.iteration for p in estimator.points if p.label.purpose == "measure"}
    found = {number: d for number, d in distances(estimator).items() if number in measuring}
    stages = (np.isin(design.group_of, stage) & estimator.registrable for stage in design.stages)
    sizes = ({number: rms(d[:, members]) for number, d in found.items()} for members in stages)
    return [{n: size for n, size in stage.items() if np.isfinite(size).all()} for stage in sizes]


def _convergence(result: Result) -> Iterator[Picture]:
    stages = _measured_passes(result)
    if max(map(len, stages), default=0) < 2:
        return
    panels = [
        Panel("iteration", f"{p} off centre, rms (µm)", log=True, whole_x=True) for p in PLANES
    ]
    for p, panel in enumerate(panels):
        for stage in stages:
            panel.add(list(stage), [size[p] / MICRO for size in stage.values()], style="both")
        panel.guide("y", result.rms_error[p] / MICRO)
    caption = (
        "The beam need only come near the centres: the fit allows for the rest. "
        "The grey line is the error of the offsets."
    )
    yield picture("Convergence", caption, [panels])


def _search(result: Result) -> Iterator[Picture]:
    estimator = result.estimator
    numbers = sorted({p.label.iteration for p in estimator.points if p.label.purpose == "search"})
    if numbers:
        values = [np.hypot(*rms(estimator.induced_shifts(n).reshape(2, -1))) for n in numbers]
        panel = Panel("evaluation", "induced shift, rms (µm)", log=True, whole_x=True)
        panel.add(numbers, np.divide(values, MICRO))
        yield picture("Optimisation", "Every point that the optimiser tried.", [[panel]])


def _shifts(result: Result) -> Iterator[Picture]:
    estimator, stages = result.estimator, [stage for stage in _measured_passes(result) if stage]
    firsts, lasts = {min(stage) for stage in stages}, {max(stage) for stage in stages}
    if not stages:
        return
    bpms, rows = estimator.machine.bpms, list[list[Panel]]([[], []])
    places = estimator.machine.lattice.positions(bpms)
    for title, numbers in (("first iteration", firsts), ("last iteration", lasts))[
        : 1 + (firsts != lasts)
    ]:
        shifts = np.hstack([estimator.induced_shifts(number) for number in sorted(numbers)])
        for row, plane, own in zip(rows, PLANES, shifts / MICRO):
            row.append(Panel(ALONG, f"{plane} shift (µm)", title))
            for shift, colour in zip(own, cycle(COLOURS)):
                row[-1].add(places, shift, colour, names=bpms, style="line")
    yield picture("Induced orbit shift", "A line per group. Note the scales.", rows)


def _steering(result: Result) -> Iterator[Picture]:
    estimator, machine = result.estimator, result.estimator.machine
    last, along = estimator.baseline, machine.lattice.positions
    if not last.kicks.any() or not result.rows:
        return
    orbit, kicks = Panel(ALONG, "orbit change (µm)"), Panel(ALONG, "kick change (µrad)").guide("y")
    for p, (plane, colour, names) in enumerate(zip(PLANES, COLOURS, machine.correctors)):
        change = estimator.orbit_change(last)[p] / MICRO
        orbit.add(along(machine.bpms), change, colour, plane, machine.bpms, style="both")
        kicks.add(
            along(names), last.kicks[p, : len(names)] / MICRO, colour, plane, names, style="sticks"
        )
    caption = "At the last measurement, from where the run began."
    yield picture("Orbit and kicks", caption, [[orbit], [kicks]])


def _orbit_response(result: Result) -> Iterator[Picture]:
    if result.setup.method != "orbit_response":
        return
    estimator, panels = result.estimator, []
    measured = measured_orbit_response(estimator)
    for p, correctors in enumerate(estimator.machine.correctors):
        names = [f"{bpm} by {name}" for bpm in estimator.machine.bpms for name in correctors]
        both = (estimator.model.steering.at_bpms[p], measured[p, :, p])
        panels.append(Panel(f"{PLANES[p]}, model (m/rad)", "measured (m/rad)").guide("y=x"))
        panels[-1].add(*(values[:, : len(correctors)].ravel() for values in both), names=names)
    caption = "A dot per BPM and corrector, before any gain is fitted."
    yield picture("Orbit response", caption, [panels], 340)


def _singular_values(result: Result) -> Iterator[Picture]:
    if result.setup.method in ("bowtie", "orbit_response"):
        return
    machine, design = result.estimator.machine, result.design
    unit = ("m/rad", "1/rad", "1/(m rad)")[design.order - 1]
    panels = [
        Panel("mode", f"{p}, singular value ({unit})", log=True, whole_x=True) for p in PLANES
    ]
    for group, colour in zip(design.groups, cycle(COLOURS)):
        for panel, values in zip(
            panels, ios_singular_values(machine, design.shares(group), design.sides)
        ):
            panel.add(
                np.arange(len(values)) + 1, values, colour, f"group {group + 1}", style="both"
            )
    caption = "Of the induced shift's response to the correctors, on the design's optics. "
    yield picture("Singular values", caption + "A group of N magnets has N modes.", [panels])


def _bow_ties(result: Result) -> Iterator[Picture]:
    estimator, rows = result.estimator, []
    for index, both in bow_ties(estimator).items() if result.setup.method == "bowtie" else ():
        member, row = result.design.members[index], []
        for tie, plane in zip(both, PLANES):
            title = f"{member.magnet}, {plane}: crossing at {tie.crossing / MICRO:.1f} µm"
            row.append(Panel(f"{member.bpm} reading (µm)", "shift (µm)", title))
            for shifts in tie.shifts.T / MICRO:
                row[-1].add(tie.readings / MICRO, shifts, style="line")
            row[-1].guide("x", tie.crossing / MICRO)
        rows.append(row)
    caption = (
        "A line per BPM that works. The parallel offset differs from the crossing by the "
        "slope that the steering added between magnet and BPM."
    )
    yield from [picture("Bow-ties", caption, rows)] if rows else ()


def _found_against_true(result: Result, truth: Array | None) -> Iterator[Picture]:
    if truth is None:
        return
    places, names, found, errors = _by_row(result, True)
    true, rows = truth[:, [row.ok for row in result.rows]] / MICRO, []
    for p, plane in enumerate(PLANES):
        left, right = (
            Panel(f"true {plane} (µm)", f"found {plane} (µm)"),
            Panel(ALONG, "found − true (µm)"),
        )
        left.guide("y=x").add(true[p], found[p], names=names)
        right.guide("y").add(places, found[p] - true[p], names=names, errors=errors[p])
        rows.append([left, right])
    yield picture(
        "Found against true", "The truth is the simulation's, which the run never saw.", rows
    )
