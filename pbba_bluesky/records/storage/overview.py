"""A line on each run of a catalog, from the ends of its journal and without any fit."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

from .cache import kept_outcome
from .catalog import Catalog
from .journal import CUT_OFF, is_marked_restored, last_event_with


def overview(catalog: Catalog, start: dict[str, Any]) -> dict[str, Any]:
    """Return a run's line. What is not known, or does not apply to its kind of run, is None."""
    uid = start["uid"]
    ending, statuses = catalog.ending(uid), _statuses(catalog, uid)
    restored = _was_restored(catalog.journal(uid), start, ending)
    failed = [magnet for magnet, status in statuses if status != "ok"]
    if ending == "success" and any(magnet in start.get("magnets", ()) for magnet in failed):
        ending = "partly failed" if len(failed) < len(statuses) else "failed"
    source = "simulated" if start.get("simulation") else "live"
    source = "imported" if start.get("method") == "imported" else source
    return {
        "uid": uid,
        "time": datetime.fromtimestamp(start["time"]).astimezone().isoformat(" ", "seconds"),
        "plan": start.get("plan_name", ""),
        "method": start.get("method", ""),
        "machine": start.get("machine", ""),
        "source": source if "machine" in start else "",
        "bpms_ok": len(statuses) - len(failed) if statuses else None,
        "bpms": len(statuses) or None,
        "restored": restored,
        "ending": ending,
        "comment": str(start.get("comment", "")),
    }


def _statuses(catalog: Catalog, uid: str) -> list[tuple[str, str]]:
    """Return the magnet and the status of each row of a run, or nothing if they need a fit."""
    event = last_event_with(catalog.journal(uid), "offset_rows") or kept_outcome(catalog, uid)
    if not event:
        return []
    try:
        return [(magnet, status) for _, magnet, status, *_ in json.loads(event["offset_rows"])]
    except (ValueError, LookupError, TypeError):
        catalog.warn(f"The results of run {uid} are damaged.")
        return []


def _was_restored(journal: Path, start: dict[str, Any], ending: str) -> bool | None:
    if ending == "running" or not journal.exists():
        return None
    if is_marked_restored(journal):
        return True
    restored = (last_event_with(journal, "restored", within=6) or {}).get("restored")
    if isinstance(restored, float | int):
        return bool(restored)
    return False if ending == CUT_OFF and "magnets" in start else None
