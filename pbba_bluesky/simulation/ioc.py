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


async def _serve(
    accelerator: VirtualAccelerator, interface: str, ready: Callable[[int], None]
) -> None:
    from caproto import AlarmSeverity, AlarmStatus, ChannelDouble
    from caproto.asyncio.server import Context

    machine = accelerator.machine
    sampled = {channel.readback_pv for channel in machine.with_role("bpm_x", "bpm_y")}
    names = list(
        dict.fromkeys(
            [
                pv
                for c in machine.channels
                for pv in (c.setpoint_pv, c.readback_pv, c.offset_pv)
                if pv
            ]
            + [machine.beam.current_pv, *machine.beam.must_be_zero_pvs]
        )
    )

    class Channel(ChannelDouble):
        """Only settings take clients' writes, and a rejected one leaves the value as it was."""

        def __init__(self, pv: str, value: float) -> None:
            super().__init__(value=value, precision=6)
            self.pv = pv

        async def verify_value(self, value: Any) -> Any:
            if self.pv in accelerator.settings and math.isfinite(value):
                accelerator.write([self.pv], [value])
            return accelerator.settings.get(self.pv, self.value)

    class Server(Context):
        async def server_accept_loop(self, sock: socket.socket) -> None:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each read takes 40 ms
            await super().server_accept_loop(sock)

    values, stamps = accelerator.read(names)
    channels = {pv: Channel(pv, value) for pv, value in zip(names, values.tolist())}
    shown = dict(zip(names, stamps.tolist()))
    published = [pv for pv in names if pv not in accelerator.settings]

    async def publish(_: object) -> None:
        ready(len(names))
        began = time.monotonic()
        while True:
            await asyncio.sleep(_TICK)
            accelerator.time = time.monotonic() - began
            values, stamps = accelerator.read(published)
            invalid = accelerator.active("invalid", "disconnected")
            for pv, value, stamp in zip(published, values.tolist(), stamps.tolist()):
                channel = channels[pv]
                broken = pv in invalid or math.isnan(stamp)
                if broken != (channel.severity == AlarmSeverity.INVALID_ALARM):
                    await channel.alarm.write(
                        status=AlarmStatus.READ if broken else AlarmStatus.NO_ALARM,
                        severity=AlarmSeverity.INVALID_ALARM if broken else AlarmSeverity.NO_ALARM,
                    )
                if not math.isnan(stamp) and (
                    stamp != shown[pv] if pv in sampled else value != channel.value
                ):
                    shown[pv] = stamp
                    await channel.write(channel.value if broken else value, verify_value=False)

    server = asyncio.ensure_future(Server(channels, [interface]).run(startup_hook=publish))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, server.cancel)
    await asyncio.wait([server])
    if not server.cancelled():
        server.result()
