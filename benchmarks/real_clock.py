"""Runs on a machine that keeps real time: how long it waits for us, and how soon we react."""

import argparse
import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted
from common import at_10_hz, hardware
from hard_machines import LARGE_OFFSETS, six_ebs_cells
from real_rings import EBS_ERRORS, ring
from scaling import fodo_ring

from pbba_bluesky import Errors, Fault, load_machine
from pbba_bluesky.devices.control import Worker
from pbba_bluesky.plans import align
from pbba_bluesky.session import Session
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.errors import CONDITIONS
from pbba_bluesky.studies import score

TYPICAL = CONDITIONS["typical"]
# By title, a function that gives the machine, its errors, its model and the method.
CASES: dict[str, Callable[[], tuple[Any, Errors | None, str, str]]] = {
    "SPEAR3, harmonic": lambda: (
        at_10_hz(load_machine("spear3")), Errors(**TYPICAL), "tracking", "harmonic"
    ),
    "SPEAR3, default": lambda: (load_machine("spear3"), Errors(), "tracking", "pbba"),
    "ESRF-EBS, harmonic": lambda: (
        at_10_hz(ring("ESRF-EBS")), replace(EBS_ERRORS, **TYPICAL), "tracking", "harmonic"
    ),
    "six cells": lambda: (six_ebs_cells(), LARGE_OFFSETS, "tracking", "pbba"),
    "1,000 BPMs": lambda: (fodo_ring(1000), None, "linear", "pbba"),
}  # fmt: skip
_DIP_S = 2.0


class RealTime:
    """A simulation as a control system on the real clock.

    A real beam needs no time to find its orbit. So the clock stands still while the simulation
    works for a move or a reading, and a plan that only watches gets the BPMs' latest readings.
    """

    is_virtual = False

    def __init__(self, simulation: VirtualAccelerator) -> None:
        self._simulation, self._lock = simulation, threading.RLock()
        self.poll_interval = min(simulation.machine.timing.orbit_read_s / 4, 0.1)  # as over EPICS
        self._began, self._in_a_job = time.monotonic(), threading.local()
        machine = simulation.machine
        self._first_bpm, self._orbit = machine.bpm_channels[0].readback_pv, None
        self._beam_pvs = {machine.beam.current_pv, self._first_bpm}
        self._found = {
            c.setpoint_pv: simulation.settings[c.setpoint_pv] for c in machine.magnets.values()
        }
        self.looks: list[float] = []  # at the beam's current or its orbit
        self.writes: list[float] = []
        self.ways_back: list[float] = []  # writes that take magnets towards their start
        self.busy_s = 0.0  # moving, reading and waiting for beam

    @property
    def is_modulated(self) -> bool:
        return any(self._simulation.settings[pv] != value for pv, value in self._found.items())

    def now(self) -> float:
        return time.monotonic() - self._began

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0))

    def connect(self, pvs: Sequence[str]) -> list[str]:
        return []

    def describe(self, pvs: Sequence[str]) -> list[dict[str, Any]]:
        return self._simulation.describe(pvs)

    def read(self, pvs: Sequence[str]) -> Any:
        with self._simulating():
            if not self._beam_pvs.isdisjoint(pvs):
                self.looks.append(self.now())
            if self._first_bpm not in pvs:
                return self._simulation.read(pvs)
            if self._orbit is None or getattr(self._in_a_job, "is_set", False):
                self._orbit = self._simulation.read(pvs)
            return self._orbit

    def write(self, pvs: Sequence[str], values: Sequence[float]) -> None:
        with self._simulating():
            self.writes.append(self.now())
            settings, found = self._simulation.settings, self._found
            changes = [
                (settings[pv] - found[pv], new - found[pv])
                for pv, new in zip(pvs, values)
                if pv in found
            ]
            if changes and all(abs(after) < abs(before) or not after for before, after in changes):
                self.ways_back.append(self.now())
            self._simulation.write(pvs, values)

    def timed(self, job: Callable[[], Any]) -> Callable[[], Any]:
        """Return a device's job with its time counted as the machine's own."""

        def run() -> Any:
            self._in_a_job.is_set, began = True, self.now()
            try:
                return job()
            finally:
                self.busy_s += self.now() - began

        return run

    @contextlib.contextmanager
    def _simulating(self) -> Iterator[None]:
        with self._lock:
            self._simulation.time = before = max(self.now(), self._simulation.time)
            yield
            if getattr(self._in_a_job, "is_set", False):
                self._began += self.now() - before


@contextlib.contextmanager
def real_time_session(title: str, seed: int) -> Iterator[tuple[Session, RealTime, str]]:
    machine, errors, model, method = CASES[title]()
    simulation = VirtualAccelerator(machine, seed, errors, model)
    control, start = RealTime(simulation), Worker.start
    session = Session(simulation.machine, simulation, None, RunEngine(), False, control)
    session.rig.shows_progress = False
    Worker.start = lambda worker, job: start(worker, control.timed(job))  # type: ignore[method-assign]
    try:
        yield session, control, method
    finally:
        Worker.start = start  # type: ignore[method-assign]


def waiting(title: str, seed: int) -> None:
    """Print how much of an undisturbed run the machine waits for computing, and goes unwatched."""
    with real_time_session(title, seed) as (session, control, method):
        session.RE(align(session.rig, method=method))
    figures = score(session.result())
    clock, looks = figures["beam_time_s"], np.array(control.looks)
    looks = looks[(looks >= control.writes[0]) & (looks <= control.writes[-1])]
    computing = clock - control.busy_s
    print(
        f"{title}, seed {seed}: {clock:.1f} s on the clock, of which {computing:.1f} s are "
        f"computing ({computing / control.busy_s:.1%} of the rest); "
        f"unwatched for at most {np.diff(looks).max():.2f} s; "
        f"{figures['ok']} of {figures['bpms']} ok, miss {figures['miss_x_um']:.2f} / "
        f"{figures['miss_y_um']:.2f} µm, pull {figures['pull_x']:.2f} / {figures['pull_y']:.2f}",
        flush=True,
    )


def reacting(title: str, seed: int, tries: int) -> None:
    """Print the longest time from a pause, or a lost permit, until the modulation starts to go."""
    delays: dict[str, list[float]] = {"pause": [], "lost permit": []}
    rng, has_ended = np.random.default_rng(seed), threading.Event()
    with real_time_session(title, seed) as (session, control, method):

        def disturb() -> None:
            for kind in islice(cycle(delays), tries):
                has_ended.wait(rng.uniform(2 * _DIP_S, 5 * _DIP_S))
                while not (control.is_modulated or has_ended.wait(rng.uniform(0.5, 3))):
                    pass
                if has_ended.is_set():
                    return
                began = control.now()
                if kind == "pause":
                    session.RE.request_pause()
                else:
                    session.simulation.inject(Fault("low_current", start=began, end=began + _DIP_S))
                while control.is_modulated and not has_ended.wait(0.01):
                    pass
                first = next((t for t in control.ways_back if t >= began), math.inf)
                delays[kind].append(first - began)

        thread = threading.Thread(target=disturb, daemon=True)
        thread.start()
        go_on = lambda: session.RE(align(session.rig, method=method))  # noqa: E731
        while True:
            try:
                go_on()
                break
            except RunEngineInterrupted:
                go_on = session.RE.resume
        has_ended.set()
        thread.join()
    longest = (
        f"{kind} {max(times):.2f} s in {len(times)}" for kind, times in delays.items() if times
    )
    print(f"{title}, seed {seed}: until the modulation goes, {', '.join(longest)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[4])
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the titles to run")
    parser.add_argument("--disturb", type=int, default=0, help="pause or dip the beam so often")
    arguments = parser.parse_args()
    logging.getLogger("pbba_bluesky").setLevel(logging.ERROR)
    print(hardware())
    for title in (title for title in CASES if title.startswith(tuple(arguments.only))):
        for seed in arguments.seeds:
            if arguments.disturb:
                reacting(title, seed, arguments.disturb)
            else:
                waiting(title, seed)
