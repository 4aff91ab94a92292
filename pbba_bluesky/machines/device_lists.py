"""Matching the device lists in the Matlab Middle Layer's files with a machine's channels.

Labs number their devices freely, and with gaps. So a device never follows from an element's name.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

from pbba_bluesky.exceptions import InputError, listing

from .channels import Channel
from .device_names import Device, parse_device

logger = logging.getLogger(__name__)

HOW_TO_STATE_DEVICES = (
    "Give each row's device in the channel table's column `device`, as in `BPMx 1 4`; "
    "`pbba init` fills that in from the Middle Layer's AO."
)


def stated_devices(channels: Sequence[Channel]) -> dict[Device, Channel]:
    """Return the channels of one role by their devices; nothing if the table states none.

    Raise an `InputError` if only some have a device, or if two have the same.
    """
    if not any(channel.device for channel in channels):
        return {}
    by_device: dict[Device, Channel] = {}
    for channel in channels:
        if (device := parse_device(channel.device)) is None:
            raise InputError(
                f"{channel.where}: {channel.element} has no device, though other {channel.role} "
                "rows have one. Fill it in, or list the element under [elements] as disabled."
            )
        if (first := by_device.setdefault(device, channel)) is not channel:
            raise InputError(
                f"{channel.where}: {channel.element} is the device {device}, and so is "
                f"{first.element}. Correct one, or add their families, as in `HCM 1 4`."
            )
    return by_device


def match_devices(
    channels: Sequence[Channel], devices: Sequence[Device], path: Path
) -> dict[int, Channel]:
    """Return the channel for each position in a file's list of one family's `devices`.

    `channels` are those of one role, in beam order. They are matched by their column `device`.
    Without it they are matched in order, provided that there are as many as in the file.
    """
    stated = stated_devices(channels)
    if not stated:
        return _match_in_beam_order(channels, devices, path)
    family = devices[0].family
    candidates = {
        device._replace(family=family): channel
        for device, channel in stated.items()
        if device.family.lower() in ("", family.lower())
    }
    matches = {i: candidates[device] for i, device in enumerate(devices) if device in candidates}
    absent = [channel.element for device, channel in candidates.items() if device not in devices]
    # Either list may be a part of the other. Lists that merely overlap are numbered differently.
    if 2 * len(matches) < min(len(candidates), len(devices)):
        raise InputError(
            f"Only {len(matches)} of the {len(devices)} devices of {family} in {path} are in the "
            f"channel table, and the file lacks {listing(absent, 4)}. Check the column `device`, "
            "and that the file is of this machine."
        )
    if absent:
        logger.warning("%s has no %s for %s.", path, family, listing(absent))
    return matches


def _match_in_beam_order(
    channels: Sequence[Channel], devices: Sequence[Device], path: Path
) -> dict[int, Channel]:
    if len(channels) != len(devices):
        raise InputError(
            f"{path} lists {len(devices)} devices of {devices[0].family}, and the machine has "
            f"{len(channels)}, so they cannot be matched in beam order. {HOW_TO_STATE_DEVICES}"
        )
    logger.warning(
        "The channel table has no column `device`, so the %d devices in %s are matched in beam "
        "order: from %s as %s, to %s as %s.",
        *(len(devices), path, devices[0], channels[0].element, devices[-1], channels[-1].element),
    )
    return dict(enumerate(channels))
