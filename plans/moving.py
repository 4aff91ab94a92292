"""Sending a move or a reading through the RunEngine, and waiting for its outcome."""

import asyncio

import bluesky.plan_stubs as bps
from bluesky.utils import Msg, short_uid

from pbba_bluesky.devices.gate import Failures
from pbba_bluesky.devices.guarded import GuardedSupplies, Move

from .recording import Plan


def finish(message: Msg) -> Plan[None]:
    """Send a `set` or `trigger`, and wait until it is done or interrupted.

    A plain `wait` that is interrupted makes the RunEngine print a traceback when the status ends.
    """
    group = short_uid()
    status = yield message._replace(kwargs={"group": group})

    async def done() -> None:
        while not status.done:
            await asyncio.sleep(0.005)

    if not status.done:
        yield from bps.wait_for([done])
    yield from bps.wait(group)


def move(supplies: GuardedSupplies, request: Move) -> Plan[Failures | None]:
    """Return the supplies that failed, or None if the move was cut short."""
    yield from finish(Msg("set", supplies, request))
    if supplies.error is not None:
        raise supplies.error
    return supplies.failed


def complete_move(supplies: GuardedSupplies, request: Move) -> Plan[Failures]:
    """Make a move that needs no beam, again after each pause. Return the supplies that failed."""
    while (failed := (yield from move(supplies, request))) is None:
        pass
    return failed
