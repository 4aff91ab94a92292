"""A run's streams without some of its BPMs, magnets or passes."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.estimation.log import DeviceKind, Exclusion
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.exceptions import InputError, listing, nearest

from .log_streams import Streams, exclusion_event, recorded_exclusions
from .streams import from_point_event

logger = logging.getLogger(__name__)

_PASS = re.compile(r"(?:(?:pass|scan)[ :_=]?)?([0-9]+)", re.IGNORECASE)


def without(model: Model, streams: Streams, names: Sequence[str]) -> Streams:
    """Return the streams that make up a run's log, with exclusions in today's form.

    `names` are globs of BPMs and magnets, and numbers of passes. A magnet that was modulated
    together with others stays in the model, since its kick is in their readings, but gets no value.
    """
    points = [from_point_event(event, [], model.design) for event in streams["primary"]]
    pass_of = np.array([point.label.iteration for point in points])
    if model.setup.is_imported:
        pass_of = np.array([event["scan"] for event in streams["primary"]], int)
    devices, passes = _named(model, names, set(pass_of[1:].tolist()))
    is_modulated = np.array([point.modulation != 0 for point in points])
    for number in passes if model.setup.is_imported else ():  # their labels may be other numbers
        magnets = compress(model.design.magnets, is_modulated[pass_of == number].any(axis=0))
        logger.warning("Scan %d, of %s, is left out.", number, listing(magnets, 3))
    is_wanted = ~np.isin(model.design.magnets, devices)
    is_needless = is_modulated.any(axis=1) & ~(is_modulated & is_wanted).any(axis=1)
    is_kept = ~(np.isin(pass_of, passes) | is_needless)
    is_kept[0] = True  # the starting orbit
    result = _with_only(streams, is_kept)
    kept_before = np.append(0, np.cumsum(is_kept)).tolist()
    exclusions = [
        Exclusion(kind, device, reason, kept_before[min(events, len(points))])
        for kind, device, reason, events in recorded_exclusions(model, streams)
    ]
    for device in devices:
        kind: DeviceKind = "bpm" if device in model.machine.bpms else "magnet"
        exclusions.append(Exclusion(kind, device, Cause.LEFT_OUT, kept_before[-1]))
    result["exclusions"] = [exclusion_event(each, each.from_point) for each in exclusions]
    return result


def _named(
    model: Model, names: Sequence[str], numbers: Collection[int]
) -> tuple[list[str], list[int]]:
    """Return the devices and the passes that the user's words name."""
    known = [*model.machine.bpms, *model.design.magnets]
    word = "scan" if model.setup.is_imported else "pass"
    devices, passes = [], []
    for name in names:
        if matches := model.machine.lattice.matching(name, known):
            devices += matches
        elif not (number := _PASS.fullmatch(name.strip())):
            raise InputError(
                f"{name} cannot be left out: it is no BPM, no magnet of these readings, and no "
                f"{word} such as {word}:2.{nearest(name, known)}"
            )
        elif int(number[1]) not in numbers:
            raise InputError(
                f"These readings have no {word} {number[1]}. The last is {max(numbers, default=0)}."
            )
        else:
            passes.append(int(number[1]))
    return list(dict.fromkeys(devices)), passes


def _with_only(streams: Streams, is_kept: Array) -> Streams:
    """Return the masked points with their readings. A new epoch begins after each gap."""
    gaps_before = np.cumsum(is_kept & ~np.append(True, is_kept[:-1])).tolist()
    result: Streams = defaultdict(list, setup=streams["setup"])
    result["primary"] = [
        event | {"epoch": event["epoch"] + gaps}
        for event, gaps in compress(zip(streams["primary"], gaps_before), is_kept)
    ]
    new_numbers = {old + 1: new for new, old in enumerate(np.flatnonzero(is_kept).tolist(), 1)}
    for name in ("readings", "waves"):
        result[name] = [
            event | {"point": new_numbers[int(event["point"])]}
            for event in streams[name]
            if int(event["point"]) in new_numbers
        ]
    return result
