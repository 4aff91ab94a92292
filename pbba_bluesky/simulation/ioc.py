"""The virtual accelerator as an EPICS IOC, in real time, for rehearsing live runs."""

import asyncio
import logging
import math
import os
import signal
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pbba_bluesky.machines.addresses import address_of

from .accelerator import VirtualAccelerator

_TICK = 0.01


def serve(accelerator: VirtualAccelerator, interface: str, ready: Callable[[int], None]) -> None:
    """Serve until SIGINT or SIGTERM. `ready` is called with the number of PVs."""
    if interface.startswith("127."):  # beacons would otherwise be broadcast
        os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = interface
        os.environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
        # Without a CA repeater nobody takes them, which is harmless.
        logging.getLogger("caproto.ctx").addFilter(lambda entry: "beacon" not in str(entry.msg))
    asyncio.run(_serve(accelerator, interface, ready))


class _Record:
    """One served name: a number, an enum, or a waveform that holds several of the table's PVs."""

    def __init__(self, accelerator: VirtualAccelerator, pvs: list[str]) -> None:
        import caproto

        traits = accelerator.describe(pvs)
        self._places = {pv: address_of(pv).element or 0 for pv in pvs}
        self._is_waveform, self._broken = address_of(pvs[0]).element is not None, False
        self._values = np.zeros(max(self._places.values()) + 1 + self._is_waveform)
        self._values[list(self._places.values())] = np.nan_to_num(accelerator.read(pvs)[0])
        self._labels, self._integer = traits[0]["labels"], all(own["integer"] for own in traits)
        record, kind = self, caproto.ChannelInteger if self._integer else caproto.ChannelDouble

        class Channel(caproto.ChannelEnum if self._labels else kind):  # type: ignore[misc]
            """Only settings take clients' writes, and a rejected one leaves the value as it was."""

            def check_access(self, hostname: str, username: str) -> Any:
                writable = any(own["writable"] for own in accelerator.describe(pvs))
                return caproto.AccessRights.READ | caproto.AccessRights.WRITE * writable

            async def verify_value(self, value: Any) -> Any:
                values = np.ravel(value)
                for pv, place in record._places.items():
                    if pv in accelerator.settings:
                        if place < len(values) and math.isfinite(values[place]):
                            accelerator.write([pv], [values[place]])
                        record._values[place] = accelerator.settings[pv]
                return record.value

        options = {"enum_strings": self._labels} if self._labels else {"units": traits[0]["unit"]}
        self.channel = Channel(value=self.value, **options)

    @property
    def value(self) -> Any:
        if self._labels:
            return self._labels[int(self._values[0])]
        values = self._values.astype("i4" if self._integer else float)
        return values if self._is_waveform else values[0].item()

    def take(self, pv: str, value: float, broken: bool) -> None:
        """A waveform has one alarm for all its elements, so a broken one is NaN instead."""
        self._broken = broken and not self._is_waveform
        if not self._broken:
            self._values[self._places[pv]] = math.nan if broken else value

    async def post(self) -> None:
        from caproto import AlarmSeverity, AlarmStatus

        if self._broken != (self.channel.severity == AlarmSeverity.INVALID_ALARM):
            await self.channel.alarm.write(
                status=AlarmStatus.READ if self._broken else AlarmStatus.NO_ALARM,
                severity=AlarmSeverity.INVALID_ALARM if self._broken else AlarmSeverity.NO_ALARM,
            )
        await self.channel.write(self.value, verify_value=False)


async def _serve(
    accelerator: VirtualAccelerator, interface: str, ready: Callable[[int], None]
) -> None:
    from caproto.asyncio.server import Context

    sampled = {channel.readback_pv for channel in accelerator.machine.bpm_channels}
    members: dict[str, list[str]] = {}
    for pv in accelerator.machine.pvs:
        members.setdefault(address_of(pv).name, []).append(pv)
    records = {name: _Record(accelerator, pvs) for name, pvs in members.items()}
    knobs = {c.setpoint_pv for own in accelerator.machine.knob_channels for c in own}
    by_clients = accelerator.settings.keys() - knobs  # an orbit feedback sets the knobs too
    published = [pv for pv in accelerator.machine.pvs if pv not in by_clients]

    class Server(Context):
        async def server_accept_loop(self, sock: socket.socket) -> None:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each read takes 40 ms
            await super().server_accept_loop(sock)

    async def publish(_: object) -> None:
        ready(len(records))
        began, shown = time.monotonic(), dict[str, object]()
        while True:
            await asyncio.sleep(_TICK)
            accelerator.time = time.monotonic() - began
            invalid, changed = accelerator.active("invalid", "disconnected"), set()
            for pv, value, stamp in zip(published, *map(list, accelerator.read(published))):
                broken = (pv in invalid or math.isnan(stamp)) and pv not in knobs
                value = accelerator.settings.get(pv, value)
                if shown.get(pv) != (news := broken or (stamp if pv in sampled else value,)):
                    shown[pv] = news
                    changed.add(record := records[address_of(pv).name])
                    record.take(pv, value, broken)
            for record in changed:
                await record.post()

    channels = {name: record.channel for name, record in records.items()}
    server = asyncio.ensure_future(Server(channels, [interface]).run(startup_hook=publish))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, server.cancel)
    await asyncio.wait([server])
    if not server.cancelled():
        server.result()
