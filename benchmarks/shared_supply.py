"""SPEAR3 with one trim supply for all its quadrupoles, behind a relay."""

import contextlib
from dataclasses import replace

import numpy as np
from bluesky.utils import RunEngineInterrupted
from common import dry, over_seeds, seeds_and_workers, summarise

from pbba_bluesky import load_machine
from pbba_bluesky.machines.channels import Channel, Select
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.plans import align, restore
from pbba_bluesky.studies import score_last_run

INTERRUPTIONS = 12  # for each seed


def with_shared_supply(machine: Machine) -> Machine:
    """Give all quadrupoles one trim supply of ±10 A, which makes ±6 % of each."""
    trims = [
        Channel(
            *(main.element, "trim", "TRIM:SP", "TRIM:RB", "", abs(main.scale) / 2, -10, 10, 0.002),
            select=Select("TRIM:SELECT", number),
        )
        for number, main in enumerate(machine.with_role("quadrupole"), 1)
    ]
    channels = sorted([*machine.channels, *trims], key=lambda c: machine.lattice.index[c.element])
    return replace(machine, channels=tuple(channels))


def two_runs(seed: int) -> list[dict[str, float]]:
    """Score a first run, which must prove the trims' scales, and a second, which knows them."""
    session, scores = dry(with_shared_supply(load_machine("spear3")), seed=seed), []
    for _ in range(2):
        session.simulation.stopwatch.restart()
        session.RE(align(session.rig))
        scores.append(score_last_run(session))
    assert not session.simulation.switched_under_current
    return scores


def interrupted_runs(seed: int) -> tuple[int, int]:
    """Abort or halt runs at random messages. Count switchings under current, and setpoints left."""
    session = dry(with_shared_supply(load_machine("spear3")), seed=seed, model="linear")
    engine, simulation, rng = session.RE, session.simulation, np.random.default_rng(seed)
    found, left_moved = dict(simulation.settings), 0
    for number in range(INTERRUPTIONS):
        countdown = iter(range(rng.integers(20, 600), -(10**9), -1))
        request = engine._halt_coro if number % 2 else lambda: engine._abort_coro("")
        engine.msg_hook = lambda _: next(countdown) or engine.loop.create_task(request())  # noqa: B023
        with contextlib.suppress(RunEngineInterrupted):
            engine(align(session.rig))
        engine.msg_hook = None
        if session.rig.restore_record.pending():
            engine(restore(session.rig))
        left_moved += simulation.settings != found
    return len(simulation.switched_under_current), left_moved


if __name__ == "__main__":
    seeds, workers = seeds_and_workers(__doc__, 2)
    first, second = zip(*over_seeds(two_runs, seeds, workers))
    summarise("A first run", first)
    summarise("A later run", second)
    switched, left = np.sum(over_seeds(interrupted_runs, seeds, workers), axis=0)
    print(
        f"In {INTERRUPTIONS * len(seeds)} interrupted runs the relay switched under current "
        f"{switched} times, and {left} runs left a setpoint moved."
    )
