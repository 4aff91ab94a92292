"""Sending a move or a reading through the RunEngine, and waiting for its outcome."""

import asyncio
from dataclasses import replace
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.utils import Msg, short_uid

from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.guarded import GuardedSupplies, Move, MoveOutcome, OrbitReadings
from pbba_bluesky.devices.supplies import Failures

from .recording import Plan


def finish(message: Msg) -> Plan[Any]:
    """Send a message that starts a device's job, wait until that has ended, and return its outcome.

    A plain `wait` that is interrupted makes the RunEngine print a traceback when the status ends.
    """
    group = short_uid()
    status = yield message._replace(kwargs={"group": group})

    async def done() -> None:
        while not status.done:
            await asyncio.sleep(0.005)

    while not status.done:
        yield from bps.wait_for([done])
    yield from bps.wait(group)
    return getattr(status, "outcome", None)


def move(supplies: GuardedSupplies, request: Move) -> Plan[MoveOutcome]:
    """Make a move, and return how it ended. Raise if the gate refuses it."""
    interruptions = supplies.interruptions
    outcome: MoveOutcome = yield from finish(Msg("set", supplies, request))
    if outcome.error is not None:
        raise outcome.error
    if supplies.interruptions != interruptions:  # a pause has moved the magnets since
        return replace(outcome, failed={}, was_cut_short=True)
    return outcome


def complete_move(supplies: GuardedSupplies, request: Move) -> Plan[Failures]:
    """Make a move that needs no beam, again after each pause. Return the supplies that failed."""
    while (outcome := (yield from move(supplies, request))).was_cut_short:
        pass
    return outcome.failed


def read_orbit(rig: Rig, count: int, *settle_s: float) -> Plan[OrbitReadings]:
    """Read the orbit `count` times. Under feedback, a settling time may come first."""
    readings: OrbitReadings = yield from finish(Msg("set", rig.orbit, count, *settle_s))
    return readings
