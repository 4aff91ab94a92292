"""The figures of what a run measured."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.estimation.calibration import measured_orbit_response
from pbba_bluesky.estimation.log import Log
from pbba_bluesky.estimation.passes import distances
from pbba_bluesky.estimation.readings import ORBIT_RESPONSE, TRAJECTORY, Point
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.estimation.shifts import induced_shifts, shifts_by_group
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import ios_singular_values

from ..one_orbit import both_planes
from .charts import Picture, picture
from .crowding import strips
from .fit_figures import fit_pictures
from .panels import ALONG, BLUE, COLOURS, GREY, ORANGE, RED, Panel, group_colour


def run_pictures(result: Result, truth: Array | None) -> list[Picture]:
    """All that apply to this run. `truth` holds the simulation's offsets for the result's rows."""
    if not result.log.points:
        return []
    parts = (
        _straightening(result),
        offsets_picture(
            result.fit.machine, result.rows, is_of_a_line=bool(result.design.energies_gev)
        ),
        *(_trajectory(result), _distances(result), _bow_ties(result)),
        *(_convergence(result), _search(result)),
        *(_shifts(result), _steering(result), fit_pictures(result), _orbit_response(result)),
        *(_singular_values(result), _found_against_true(result, truth)),
    )
    return [one for part in parts for one in part]


def offsets_picture(
    machine: Machine, rows: Sequence[Row], is_final: bool = True, is_of_a_line: bool = False
) -> Iterator[Picture]:
    """Give the figure of a run's offsets, if it has any. They may be those of a run in progress.

    `is_of_a_line` says that they are from an energy scan's straight line, and not from centres.
    """
    if not any(np.isfinite(row.offset).any() for row in rows):
        return
    panels = [Panel(ALONG, f"{plane} offset (µm)").guide("y") for plane in PLANES]
    others = (False, RED, "not ok") if is_final else (False, ORANGE, "not ok yet")
    for ok, colour, label in ((True, BLUE, "ok"), others):
        places, names, offsets, errors = _by_row(machine, rows, ok)
        for p, panel in enumerate(panels if np.isfinite(offsets).any() else ()):
            panel.add(places, offsets[p], colour, label, names, errors[p])
    target = "the straight line" if is_of_a_line else "its magnet's centre"
    caption = (
        f"What each BPM reads with the beam on {target}. Error bars are often smaller "
        "than the dot. Point at a dot for its name and value."
    )
    for panel in panels if is_final else ():
        panel.flags = list(zip(*_by_row(machine, rows, ok=False)[:2]))
    grid = [[strip] for panel in panels for strip in strips(panel)]
    yield picture("Offsets", caption, grid, 230 if len(grid) == 2 and is_final else 150)


def orbit_change_picture(log: Log, point: Point) -> Picture:
    """Return the figure of how far a point's orbit is from the run's first."""
    caption = "How far the beam is from where it started, at the latest reading."
    return picture("Orbit change", caption, [[_orbit_change_panel(log, point)]], 190)


def convergence_picture(
    stages: Sequence[Sequence[Array]], error: Array | None = None
) -> Iterator[Picture]:
    """Give the figure of the beam's distance from the centres, if a stage had several iterations.

    `stages` has, for each stage and iteration, the rms distances in x and y. `error` is that of
    the offsets.
    """
    if max(map(len, stages), default=0) < 2:
        return
    panels = [
        Panel("iteration", f"{p} off centre, rms (µm)", log=True, whole_x=True) for p in PLANES
    ]
    for p, panel in enumerate(panels):
        for number, sizes in enumerate(stages):
            colour, label = group_colour(number, len(stages))
            label = label if len(stages) > 1 else "beam to centres"
            numbers = np.arange(len(sizes)) + 1
            panel.add(numbers, [size[p] / MICRO for size in sizes], colour, label, style="both")
        if error is not None:
            ends = [1, max(map(len, stages))]
            panel.add(ends, [error[p] / MICRO] * 2, GREY, "error of the offsets", style="line")
    caption = "The beam's distance from the centres. It need only be small, and not zero."
    yield picture("Convergence", caption, [panels])


def _by_row(
    machine: Machine, rows: Sequence[Row], ok: bool
) -> tuple[Array, list[str], Array, Array]:
    """Return places, names, offsets and errors in µm, of the rows that are ok or of the others."""
    rows = [row for row in rows if row.ok == ok]
    names = [f"{row.bpm} ({row.magnet}{'' if ok else ', ' + row.verdict})" for row in rows]
    places = machine.lattice.positions(row.bpm for row in rows)
    return places, names, both_planes(rows, "offset") / MICRO, both_planes(rows, "error") / MICRO


def _orbit_change_panel(log: Log, point: Point) -> Panel:
    bpms, panel = log.machine.bpms, Panel(ALONG, "orbit change (µm)").guide("y")
    places = log.machine.lattice.positions(bpms)
    for plane, colour, change in zip(PLANES, COLOURS, log.orbit_change(point.orbit) / MICRO):
        panel.add(places, change, colour, plane, bpms, style="both")
    return panel


def _trajectory(result: Result) -> Iterator[Picture]:
    if (found := result.trajectory) is None:
        return
    bpms = result.fit.machine.bpms
    places = result.fit.machine.lattice.positions(bpms)
    for title, quantity, states, caption in (
        ("Shift", "shift", found.shifts[[0, -1]], "What scaling all quadrupoles does to the beam."),
        ("Trajectory", "reading", (found.before, found.after), "It holds the BPMs' offsets."),
    ):
        panels = [Panel(ALONG, f"{plane} {quantity} (µm)").guide("y") for plane in PLANES]
        for both, colour, label in zip(states, (GREY, BLUE), ("at the start", "as found")):
            for panel, values in zip(panels, both / MICRO):
                panel.add(places, values, colour, label, bpms, style="both")
        yield picture(title, caption, [[panel] for panel in panels])


def _straightening(result: Result) -> Iterator[Picture]:
    if (found := result.straightening) is None or not found.rounds:
        return
    machine, rows = result.fit.machine, []
    places = machine.lattice.positions(machine.bpms)
    for plane, before, after, errors in zip(
        PLANES, *np.divide([found.before, found.after, found.errors], MICRO)
    ):
        both, enlarged = (Panel(ALONG, f"{plane} off the line (µm)").guide("y") for _ in range(2))
        both.add(places, before, GREY, "before", machine.bpms, style="both")
        both.add(places, after, BLUE, "after", machine.bpms, style="both")
        rows.append([both, enlarged.add(places, after, BLUE, "", machine.bpms, errors)])
    caption = (
        "The beam's fitted distance from a straight line, at the line's own energy. On the right "
        "is the last trajectory alone, with its error bars."
    )
    yield picture("Trajectory", caption, rows)
    if machine.is_mover.any():
        panel, travels = Panel(ALONG, "change (µm)").guide("y"), found.kicks / machine.kick_per_unit
        for p, (plane, colour) in enumerate(zip(PLANES, COLOURS)):
            names = list(compress(machine.knobs[p], machine.is_mover[p]))
            moves = travels[p, machine.is_mover[p]] / MICRO
            panel.add(machine.lattice.positions(names), moves, colour, plane, names, style="sticks")
        yield picture("Movers", "The changes that make the trajectory straight.", [[panel]])


def _distances(result: Result) -> Iterator[Picture]:
    places, names, *_ = _by_row(result.fit.machine, result.rows, ok=True)
    if result.design.is_regularised and names:
        panel = Panel(ALONG, "beam − centre (µm)").guide("y")
        both = both_planes([row for row in result.rows if row.ok], "distance") / MICRO
        for plane, colour, own in zip(PLANES, COLOURS, both):
            panel.add(places, own, colour, plane, names)
        caption = (
            f"How far the beam will stay off, after a correction with {result.design.correction}."
        )
        yield picture("Corrected orbit", caption, [[panel]])


def _measured_passes(result: Result) -> list[dict[int, Array]]:
    """For each stage and iteration, the beam's rms distance from the centres."""
    if result.assessment is None or result.has_bow_ties:
        return []
    fit, design = result.fit, result.design
    measuring = {p.label.iteration for p in fit.log.points if p.label.purpose == "measure"}
    found = {number: d for number, d in distances(fit).items() if number in measuring}
    stages = (np.isin(design.group_of, stage) & fit.log.measurable for stage in design.stages)
    sizes = ({number: rms(d[:, members]) for number, d in found.items()} for members in stages)
    return [{n: size for n, size in stage.items() if np.isfinite(size).all()} for stage in sizes]


def _convergence(result: Result) -> Iterator[Picture]:
    stages = [list(sizes.values()) for sizes in _measured_passes(result)]
    return convergence_picture(stages, result.rms_error)


def _search(result: Result) -> Iterator[Picture]:
    fit = result.fit
    numbers = sorted({p.label.iteration for p in fit.log.points if p.label.purpose == "search"})
    if numbers:
        values = [np.hypot(*rms(induced_shifts(fit.log, n).reshape(2, -1))) for n in numbers]
        panel = Panel("evaluation", "induced shift, rms (µm)", log=True, whole_x=True)
        panel.add(numbers, np.divide(values, MICRO), label="x and y together")
        yield picture("Optimisation", "Every point that the optimiser tried.", [[panel]])


def _shifts(result: Result) -> Iterator[Picture]:
    log, first, last = result.log, dict[int, Array](), dict[int, Array]()
    for number in sorted({number for stage in _measured_passes(result) for number in stage}):
        groups, shifts = shifts_by_group(log, number)
        for group in set(groups):
            (last if group in first else first)[group] = shifts[:, np.equal(groups, group)]
    if not first:
        return
    bpms, rows = log.machine.bpms, list[list[Panel]]([[], []])
    places = log.machine.lattice.positions(bpms)
    for title, by_group in (("first measurement", first), ("last measurement", last)):
        for p, row in enumerate(rows if by_group else ()):
            row.append(Panel(ALONG, f"{PLANES[p]} shift (µm)", title))
            for group, shifts in sorted(by_group.items()):
                colour, label = group_colour(group, len(log.design.shares_by_group))
                names = [f"{bpm}, group {group + 1}" for bpm in bpms]
                for shift in shifts[p] / MICRO:
                    row[-1].add(places, shift, colour, label, names, style="line")
    caption = (
        "How the orbit moves when a group of magnets is modulated. It shrinks as the beam nears "
        "the centres, so note the scales."
    )
    yield picture("Induced orbit shift", caption, rows)


def _steering(result: Result) -> Iterator[Picture]:
    fit, machine = result.fit, result.fit.machine
    last, along = fit.log.baseline, machine.lattice.positions
    if not (last.kicks.any() and (result.rows or result.trajectory)) or result.setup.is_imported:
        return
    orbit = _orbit_change_panel(fit.log, last)
    kicks = Panel(ALONG, "kick change (µrad)").guide("y")
    for p, (plane, colour, names) in enumerate(zip(PLANES, COLOURS, machine.correctors)):
        kicks.add(
            along(names), last.kicks[p, : len(names)] / MICRO, colour, plane, names, style="sticks"
        )
    caption = "How far the run had steered the beam by its last measurement, and with what kicks."
    yield picture("Orbit and kicks", caption, [[orbit], [kicks]])


def _orbit_response(result: Result) -> Iterator[Picture]:
    if result.setup.outcome != ORBIT_RESPONSE:
        return
    fit, panels = result.fit, []
    measured = measured_orbit_response(fit)
    for p, correctors in enumerate(fit.machine.correctors):
        names = [f"{bpm} by {name}" for bpm in fit.machine.bpms for name in correctors]
        both = (fit.model.steering.at_bpms[p], measured[p, :, p])
        panels.append(Panel(f"{PLANES[p]}, model (m/rad)", "measured (m/rad)"))
        panels[-1].guide("y=x", label="as the model")
        panels[-1].add(
            *(values[:, : len(correctors)].ravel() for values in both),
            label="a BPM and a corrector",
            names=names,
        )
    caption = "The orbit per kick, before any gain is fitted."
    yield picture("Orbit response", caption, [panels], 340)


def _singular_values(result: Result) -> Iterator[Picture]:
    if result.has_bow_ties or result.setup.outcome in (ORBIT_RESPONSE, TRAJECTORY):
        return
    if result.design.energies_gev:  # which modulates no magnet
        return
    machine, design = result.fit.machine, result.design
    unit = ("m/rad", "1/rad", "1/(m rad)")[design.order - 1]
    panels = [
        Panel("mode", f"{p}, singular value ({unit})", log=True, whole_x=True) for p in PLANES
    ]
    for group in design.groups:
        colour, label = group_colour(group, len(design.shares_by_group))
        for panel, values in zip(
            panels, ios_singular_values(machine, design.shares(group), design.sides)
        ):
            panel.add(np.arange(len(values)) + 1, values, colour, label, style="both")
    caption = "How well the correctors can move the beam in each group's magnets, by the design. "
    yield picture("Singular values", caption + "A group of N magnets has N modes.", [panels])


def _bow_ties(result: Result) -> Iterator[Picture]:
    rows = []
    for row in {row.magnet: row for row in result.rows if row.magnet in result.bow_ties}.values():
        panels = []
        for tie, plane, crossing in zip(result.bow_ties[row.magnet], PLANES, result.crossing(row)):
            if not len(tie.readings):
                continue
            is_shown = np.isfinite(crossing)
            outcome = [f"crossing at {crossing / MICRO:.1f} µm"] * int(is_shown)
            title = f"{row.magnet}, {plane}: {', '.join(outcome + ['not ok'] * (not row.ok))}"
            panels.append(Panel(f"{row.bpm} reading (µm)", "shift (µm)", title))
            for shifts in tie.shifts.T / MICRO:
                panels[-1].add(
                    tie.readings / MICRO, shifts, label="the shift at one BPM", style="line"
                )
            if is_shown:
                panels[-1].guide("x", crossing / MICRO, "crossing")
        rows.append(panels)
    caption = (
        "How the orbit shifts with the beam at each position of the scan. The parallel offset "
        "differs from the crossing by the slope that the steering added between magnet and BPM."
    )
    yield from [picture("Bow-ties", caption, rows)] if rows else ()


def _found_against_true(result: Result, truth: Array | None) -> Iterator[Picture]:
    if truth is None:
        return
    places, names, found, errors = _by_row(result.fit.machine, result.rows, ok=True)
    true, rows = truth[:, [row.ok for row in result.rows]] / MICRO, []
    for p, plane in enumerate(PLANES):
        left, right = (
            Panel(f"true {plane} (µm)", f"found {plane} (µm)"),
            Panel(ALONG, f"{plane}, found − true (µm)"),
        )
        left.guide("y=x", label="found equals true")
        left.add(true[p], found[p], label="a BPM that is ok", names=names)
        right.guide("y").add(places, found[p] - true[p], names=names, errors=errors[p])
        rows.append([left, right])
    yield picture(
        "Found against true", "The truth is the simulation's, which the run never saw.", rows
    )
