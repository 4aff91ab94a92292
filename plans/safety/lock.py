"""One run at a time on a machine."""

from bluesky.utils import Msg

from pbba_bluesky.devices import Rig

from ..recording import Plan, T
from .shutdown import aborted_at_shutdown, running_engine


def exclusively(rig: Rig, plan: Plan[T], preview: Plan[T]) -> Plan[T]:
    """Run a plan with the machine's lock, and with rewinding off: plans retake their own points.

    Where no RunEngine answers, as in `summarize_plan`, the `preview` is given instead.
    """
    rewindable = yield Msg("rewindable", None, None)
    if rewindable is None:
        return (yield from preview)
    engine = yield from running_engine()
    with rig.restore_record.lock(), aborted_at_shutdown(engine):
        try:
            yield Msg("rewindable", None, False)
            result = yield from plan
        except Exception:
            yield Msg("rewindable", None, rewindable)
            raise
    yield Msg("rewindable", None, rewindable)
    return result
