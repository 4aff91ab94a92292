"""Letting a simulated machine keep the offsets that were applied to it, as a real one does."""

import logging
from typing import Any

from bluesky import RunEngine

from .devices import Rig
from .exceptions import number_of
from .records.applied import APPLY, AppliedOffsets
from .simulation.accelerator import VirtualAccelerator
from .simulation.applied_offsets import settle_on_offsets

log = logging.getLogger(__name__)


def keep_applied_offsets(simulation: VirtualAccelerator, rig: Rig, engine: RunEngine) -> None:
    """Give a simulation the offsets that its catalog holds: now, and after each `apply_offsets`."""
    applying: set[str] = set()

    def follow(name: str, document: dict[str, Any]) -> None:
        if name == "start" and document.get("plan_name") == APPLY:
            applying.add(document["uid"])
        elif name == "stop" and document["run_start"] in applying and not document.get("reason"):
            _settle(simulation, _applied(rig))

    if offsets := _applied(rig):
        _settle(simulation, offsets)
    engine.subscribe(follow)


def _applied(rig: Rig) -> dict[tuple[str, str], float]:
    """Return the settings that were applied and not undone, by BPM and role."""
    latest = AppliedOffsets.of(rig.earlier_runs(APPLY)).latest
    return {key: offset.setting for key, offset in latest.items() if key[0] in rig.machine.bpms}


def _settle(simulation: VirtualAccelerator, offsets: dict[tuple[str, str], float]) -> None:
    """Put the offsets and the corrected orbit into the simulation, and say so."""
    is_corrected = settle_on_offsets(simulation, offsets)
    machine = f"The simulated {simulation.machine.name} (seed {simulation.seed})"
    if not offsets:
        log.warning("%s has no applied offsets now, and is back on its first orbit.", machine)
        return
    log.warning(
        "%s keeps the offsets applied to %s in this catalog, %s onto them. "
        "For a machine without them, undo that `apply`, or take another seed or catalog.",
        machine,
        number_of(len({bpm for bpm, _ in offsets}), "BPM"),
        "with its orbit corrected" if is_corrected else "but its orbit could NOT be corrected",
    )
