"""What the benchmarks share."""

import argparse
import logging
import os
import platform
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from threadpoolctl import threadpool_limits

from pbba_bluesky import Errors, load_machine, open_session, plan_alignment
from pbba_bluesky.machines.channels import Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.loader import with_rf
from pbba_bluesky.session import Session
from pbba_bluesky.simulation.truth import orbit_through_centres


def dry(machine: Any, **options: Any) -> Session:
    return open_session(machine, **{"catalog": False, "progress": False, "plots": False} | options)


@cache
def hardware() -> str:
    """Name the computer, on which the times on the clock depend."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def clock_time(session: Session) -> float:
    """Return the last run's beam time, plus the computing that a live machine would wait for."""
    return session.result().beam_time + session.simulation.stopwatch.until_last_write


def with_limits(machine: Any, **limits: float) -> Machine:
    loaded = load_machine(machine)
    return replace(loaded, limits=replace(loaded.limits, **limits))


def at_10_hz(machine: Machine) -> Machine:
    return replace(machine, timing=replace(machine.timing, orbit_read_s=0.1))


def with_rf_channel(machine: Machine) -> Machine:
    """The ring with a row for its RF frequency of 500 MHz, in kHz."""
    channel = Channel("RF", "rf", "RF:SP", "RF:RB", "", 1e3, 499_900, 500_100, 1e-3, "benchmark")
    lattice, channels = with_rf(machine.lattice, [*machine.channels, channel])
    return replace(machine, lattice=lattice, channels=tuple(channels))


def known_offsets(errors: Errors, seed: int) -> Errors:
    """SPEAR3 once aligned, with each BPM then drifted by up to 30 µm."""
    first = dry("spear3", seed=seed, errors=Errors(bpm_offset=0))
    simulation, pairs = first.simulation, plan_alignment("spear3").members
    magnets, bpms = [pair.magnet for pair in pairs], [pair.bpm for pair in pairs]
    orbit = orbit_through_centres(simulation, magnets, bpms)
    centres = simulation.readings(orbit) / simulation.beam.imperfections.bpm_gains
    offsets = centres + np.random.default_rng(seed).uniform(-30e-6, 30e-6, centres.shape)
    return replace(
        errors, bpm_offsets=dict(zip(first.machine.bpms, map(tuple, offsets.T.tolist())))
    )


def seeds_and_workers(description: str | None, count: int) -> tuple[range, int | None]:
    """Read from the command line which seeds to run, and in how many processes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=count)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    return range(arguments.first, arguments.first + arguments.seeds), arguments.workers


def over_seeds(
    job: Callable[[int], Any], seeds: Iterable[int], workers: int | None = None
) -> list[Any]:
    with ProcessPoolExecutor(
        workers, mp_context=get_context("spawn"), initializer=_quiet_worker
    ) as pool:
        return list(pool.map(job, seeds))


def summarise(title: str, rows: Any) -> None:
    """One line for a seed study: rms over all seeds, with the worst seed in brackets."""
    table = pandas.DataFrame(rows)

    def both(name: str, worst: bool = False) -> str:
        columns = table[[name.format(plane) for plane in "xy"]]
        text = "{:.2f} / {:.2f}".format(*np.sqrt((columns**2).mean()))
        return text + (" [{:.2f} / {:.2f}]".format(*columns.max()) if worst else "")

    names = ("clock_time_s", "computing_s", "move_time_s")
    times = (f"{table[name].mean():.0f} [{table[name].max():.0f}] s" for name in names)
    print(
        f"{title}: {len(table)} seeds, {table['ok'].sum():.0f} of {table['bpms'].sum():.0f} ok "
        f"[{table['ok'].min():.0f}]; "
        f"miss {both('miss_{}_um', True)} µm; pull {both('pull_{}')} "
        f"[{table['worst_pull'].max():.1f}]; "
        "on the clock {}, of which computing {} and moves {}".format(*times),
        f"({hardware()})",
        *(f"\n  failed: {text}" for text in table["failure"] if text),
        flush=True,
    )


def _quiet_worker() -> None:
    threadpool_limits(1)
    logging.getLogger("pbba_bluesky").setLevel(logging.ERROR)
