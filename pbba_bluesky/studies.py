"""The same alignment on many simulated machines."""

import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .arrays import MICRO, PLANES, largest, rms
from .estimation.result import Result
from .exceptions import InputError, MachineError
from .machines.description import Machine
from .optics.stability import load_machine
from .plans import align
from .session import Session, open_session
from .simulation.accelerator import NoBeam
from .simulation.errors import Errors
from .simulation.faults import Fault
from .simulation.truth import miss, twin_of


def seed_study(
    machine: str | Path | Machine,
    seeds: int | Iterable[int] = 10,
    *,
    errors: Errors | None = None,
    conditions: str | None = None,
    model: str = "tracking",
    faults: Iterable[Fault] = (),
    plan: Callable[..., Any] = align,
    executor: Any = None,
    **options: Any,
) -> Any:
    """Run a plan on one simulated machine per seed. Gives a pandas DataFrame, a row per seed.

    The *miss* is the rms distance of the beam from the centres once it is put on the `ok` offsets,
    and the *pull* is the rms of miss over error bar. A seed that fails has its reason in `failure`.
    `clock_time_s` is the beam time plus `computing_s`, for which a live machine would have waited.

    Parameters
    ----------
    machine
        A built-in name, a machine file or a loaded machine.
    seeds
        The seeds, or how many, from 0.
    errors, conditions, model, faults
        As for `open_session`.
    executor
        Any `concurrent.futures` executor, or a Dask client; by default, local processes. A script
        that uses those needs the usual `if __name__ == "__main__":`.
    **options
        For the plan.
    """
    import pandas

    machine = load_machine(machine)
    numbers = list(range(seeds) if isinstance(seeds, int) else seeds)
    if not numbers:
        raise InputError("There are no seeds. Give at least one.")

    def run_on(pool: Executor) -> Any:
        simulation = {
            "errors": errors,
            "conditions": conditions,
            "model": model,
            "faults": [*faults],
        }
        jobs = [pool.submit(_one_seed, machine, s, simulation, plan, options) for s in numbers]
        return pandas.DataFrame([job.result() for job in jobs]).set_index("seed")

    if executor is not None:
        return run_on(executor.get_executor() if hasattr(executor, "get_executor") else executor)
    # A forked child would inherit the RunEngine's threads in mid-flight.
    workers = min(len(numbers), multiprocessing.cpu_count())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        return run_on(pool)


def _one_seed(
    machine: Machine,
    seed: int,
    simulation: dict[str, Any],
    plan: Callable[..., Any],
    options: dict[str, Any],
) -> dict[str, Any]:
    with threadpool_limits(1):  # the seeds already fill the cores
        try:
            session = open_session(
                machine,
                catalog=False,
                seed=seed,
                progress=False,
                plots=False,
                **simulation,
            )
        except NoBeam as error:
            return {"seed": seed, "failure": str(error)}
        session.RE.context_managers = []  # signal handlers work only in a main thread
        try:
            session.RE(plan(session.rig, **options))
        except MachineError as error:
            if not session.recorder.runs:
                return {"seed": seed, "failure": str(error)}
        return {"seed": seed, **score_last_run(session)}


def score_last_run(session: Session) -> dict[str, Any]:
    """Return the `score` of a simulated session's last run, with its time on the clock."""
    assert session.simulation
    figures, computing = score(session.result()), session.simulation.stopwatch.until_last_write
    return figures | {"computing_s": computing, "clock_time_s": figures["beam_time_s"] + computing}


def score(result: Result) -> dict[str, Any]:
    """Return how a simulated run did, against the truth."""
    distance = miss(twin_of(result), result)
    bars = np.array([row.error for row in result.rows if row.ok]).reshape(-1, 2).T
    figures = {
        "miss_{}_um": distance / MICRO,
        "error_{}_um": bars / MICRO,
        "pull_{}": distance / bars,
    }
    return {
        "bpms": len(result.rows),
        "ok": bars.shape[1],
        **{
            name.format(p): float(v)
            for name, both in figures.items()
            for p, v in zip(PLANES, rms(both))
        },
        "worst_pull": largest(np.abs(distance / bars)),
        "iterations": result.iterations,
        "beam_time_s": result.beam_time,
        "move_time_s": result.move_time,
        "failure": result.ending,
    }
