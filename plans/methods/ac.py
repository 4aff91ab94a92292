"""AC correctors: correctors follow sine waves in both planes, while each group steps."""

from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import Msg, short_uid

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices.sweeper import Sweeper, SweepOutcome
from pbba_bluesky.estimation.readings import Label
from pbba_bluesky.exceptions import InputError, MachineError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import allowed_correctors
from pbba_bluesky.planning.bumps import displacement
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.forecast import (
    Forecast,
    error_of_readings,
    starting_time,
    steering_time,
    stepped,
)
from pbba_bluesky.planning.planner import make_design
from pbba_bluesky.planning.steering import Steering
from pbba_bluesky.planning.timing import Pass, magnet_move
from pbba_bluesky.planning.waves import (
    Waves,
    bump_waves,
    check_bpms_follow,
    corrector_waves,
    readings_per_bump,
    shortest_sweep,
)
from pbba_bluesky.raw_readings import Sweep

from ..measuring.computing import compute
from ..measuring.iteration import IterationOptions, align_stages
from ..measuring.passes import first_use
from ..measuring.points import take_baseline
from ..measuring.run import Run
from ..measuring.steering import steer
from ..measuring.sweeps import stream, take_sweep
from ..measuring.watching import watch_until
from ..recording import Plan
from .record import WITH_STEERING, Method, Options, Task

_SHORTEST_GENERATED, _ROWS = 1.5, 80  # seconds of a generator's sweep; rows kept of a fast buffer


@dataclass(frozen=True)
class SweptCorrectors:
    """Without a generator and a buffer, the waves are streamed as setpoints."""

    generator: Any = None
    buffer: Any = None

    def measure(self, run: Run, plan: Pass, around: Array) -> Plan[None]:
        run.begin_pass()
        if run.design.order > 1:  # the waves take the place of the bumps
            if not any(point.swept for point in run.log.points[run.stage_began :]):
                # Waves may be only as large as steps have proven safe, so one bump is stepped.
                bump = displacement(run.design, 1) + displacement(run.design, 3)
                there = np.nan_to_num(around) + bump
                yield from steer(run, list(plan.groups), there, np.abs(bump).max() / 2)
                around = np.nan_to_num(around)
            yield from steer(run, list(plan.groups), around, 5 * run.design.precision)
        play = stream if self.generator is None else self._generate
        for group in plan.groups:
            sides = list(plan.sides_of(group))
            while sides:
                if run.log.baseline.epoch != run.epoch:
                    yield from take_baseline(run, run.kicks, plan.averages)
                    sides = list(plan.sides_of(group))
                if not (size := (yield from first_use(run, group))):
                    break
                label = Label("measure", run.iteration, 0, group, sides[0] * size)
                waves = yield from compute(run, partial(self._waves, run, plan, label))
                if (yield from take_sweep(run, label, waves, play)):
                    sides.pop(0)

    def _waves(self, run: Run, plan: Pass, label: Label) -> Waves:
        """Return the largest safe waves for a group."""
        machine, design = run.rig.machine, run.design
        limits, group = run.corrector_limits, label.group
        # The same waves serve a whole stage, so that their correctors are soon well known.
        members, usable = design.in_stage([group]) & ~run.log.magnets_out, ~run.log.correctors_out
        room = (
            np.minimum(run.kicks - limits.ranges[0], limits.ranges[1] - run.kicks).clip(0) * usable
        )
        if design.order == 1:
            waves = corrector_waves(machine, design, members, room)
        else:
            waves = bump_waves(machine, design, members, limits.matrix(members, usable))
        if not waves.kicks.any():
            raise MachineError(f"No corrector has room to move the beam in group {group + 1}.")
        worth = readings_per_bump(machine, design, waves, members) if design.order > 1 else 1
        if design.order > 1:
            waves = replace(waves, kicks=waves.kicks / limits.gains)
        waves = replace(
            waves, kicks=limits.allowed_swing(waves, room, run.tune_model) * waves.kicks
        )
        # A sweep that was spoilt is shortened, so that it fits between regular injections.
        seconds = (
            plan.averages
            * worth
            * machine.timing.orbit_read_s
            / 2 ** run.disturbances.setbacks(label)
        )
        if self.generator is not None:
            return replace(waves, seconds=max(seconds, _SHORTEST_GENERATED), taper=0.0)
        return replace(waves, seconds=max(seconds, shortest_sweep(machine, waves)))

    def _generate(self, run: Run, sweeper: Sweeper) -> Plan[SweepOutcome]:
        """Have the generator play a sweep, and take its readings from the buffer."""
        rig, request, waves = run.rig, sweeper.request, sweeper.request.waves
        table = []
        for levels, frequency in zip(np.eye(len(waves.frequencies)), waves.frequencies.tolist()):
            swing = (request.setpoints(levels) - request.setpoints(-levels)) / 2
            pvs = rig.supplies.setpoint_pvs
            table += [
                {"pv": pv, "amplitude": amplitude, "frequency": frequency}
                for pv, amplitude in zip(pvs, swing.tolist())
                if amplitude
            ]
        try:
            yield from bps.prepare(
                self.generator, {"seconds": waves.seconds, "waves": table}, wait=True
            )
            yield from bps.prepare(self.buffer, waves.seconds, wait=True)
            began, lost_permit = run.elapsed, ""
            for device in (self.buffer, self.generator):
                yield from bps.kickoff(device, wait=True)
            for device in (self.buffer, self.generator):
                lost_permit = (yield from self._complete(run, device)) or lost_permit
            data = yield from bps.read(self.buffer)
        finally:
            self.generator.stop()
        if data is None:  # a pause has cut the read short
            return SweepOutcome(lost_permit=lost_permit)
        sweep = _decimated(waves, data, began, len(rig.machine.bpms))
        return SweepOutcome(sweep, is_whole=True, lost_permit=lost_permit)

    def _complete(self, run: Run, device: Any) -> Plan[str]:
        """Wait for a device to complete. If the permit is lost, stop the waves and say why."""
        group, problem, ended = short_uid(), "", Future[None]()
        if (status := (yield Msg("complete", device, group=group))) is not None:
            status.add_callback(lambda _: ended.set_result(None))
            if problem := (yield from watch_until(run, ended)):
                self.generator.stop()
        yield from bps.wait(group)
        return problem


def sweep_correctors(run: Run, options: Options) -> Plan[None]:
    measure = SweptCorrectors(options.generator, options.buffer).measure
    iteration = IterationOptions(measure, options.averages, options.iterations)
    return align_stages(run, iteration, options.keep_orbit)


def check_needs(machine: Machine, task: Task) -> None:
    if machine.is_mover.any():
        raise InputError(
            f"ac steers with sine waves, and {machine.name} has movers, which cannot follow those. "
            "Use the default method."
        )
    if not task.fast_bpms:
        check_bpms_follow(machine, "ac")


def design_for_waves(machine: Machine, **options: Any) -> Design:
    """A multipole's wave stands for its bumps only if it is modulated to both sides."""
    design = make_design(machine, **options)
    options["both_sides"] = True
    return make_design(machine, **options) if design.order > 1 else design


def forecast(machine: Machine, design: Design) -> Forecast:
    plain, period, members = stepped(machine, design), machine.timing.orbit_read_s, design.paired
    room = allowed_correctors(machine) * machine.limits.max_kick_change_mrad * 1e-3
    waves, worth = corrector_waves(machine, design, members, room), 1.0
    if design.order > 1:
        members, steering = design.in_stage([0]), Steering(machine, design)
        waves = bump_waves(machine, design, members, steering.matrix(members, steering.usable))
        worth = readings_per_bump(machine, design, waves, members)
    if not waves.kicks.any():
        raise InputError("ac needs correctors that move the beam in the chosen magnets.")
    least = shortest_sweep(machine, waves)
    sweep = max(least, plain.averages * worth * period)
    points = np.multiply((len(design.possible_sides[0]), len(plain.sides)), len(design.groups))
    seconds = points @ (np.array([least, sweep]) + magnet_move(machine)) + 2 * magnet_move(machine)
    error = error_of_readings(design, plain.sides, sweep / period / worth)
    trips = 3 if design.order > 1 else 1  # one bump is stepped, there and back
    seconds += starting_time(machine, design) + trips * steering_time(machine, design)
    return Forecast(error.tolist(), seconds, (np.cumsum(points) * waves.point_count).tolist())


METHOD = Method(
    "ac",
    "Alignment with AC correctors",
    "correctors follow sine waves",
    sweep_correctors,
    options=(*WITH_STEERING, "generator", "buffer"),
    highest_order=2,
    check_needs=check_needs,
    make_design=design_for_waves,
    forecast=forecast,
    handicap=1.2,
)


def _decimated(waves: Waves, data: dict[str, Any], began: float, bpms: int) -> Sweep:
    found = {
        key.rpartition("_")[2]: np.array(reading["value"], float) for key, reading in data.items()
    }
    shapes = [found.get(key, np.zeros(0)).shape for key in ("times", "x", "y")]
    count = shapes[0][0] if len(shapes[0]) == 1 else 0
    if count < 4 * waves.half_periods.max() or shapes[1:] != [(count, bpms)] * 2:
        raise MachineError(
            f"The buffer's times, x and y have the shapes {shapes}. It must give a row of {bpms} "
            f"BPMs for each time, and at least {4 * waves.half_periods.max()} times."
        )
    parts = np.array_split(np.arange(count), min(count, _ROWS))
    times, x, y = (
        np.array([found[k][rows].mean(axis=0) for rows in parts]) for k in ("times", "x", "y")
    )
    # As if each row's level had been written halfway from the row before.
    following = np.append(times[1:], 2 * times[-1] - times[-2])
    readings = np.stack([x, y], axis=1)
    stamps = np.broadcast_to(times[:, None, None], readings.shape).copy()
    return Sweep(waves, began + times, began + (times + following) / 2, following, readings, stamps)
