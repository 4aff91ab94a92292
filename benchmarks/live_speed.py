"""What a live run spends on reading BPMs. Needs `.[benchmark]`."""

import os
import socket
import subprocess
import sys
import time

import numpy as np

CHANNELS = 1000
IOC = f"""
import sys
from softioc import asyncio_dispatcher, builder, softioc
for number in range({CHANNELS}):
    builder.aIn(f"BPM:{{number}}", initial_value=number)
builder.WaveformIn("ORBIT", [0.5] * {CHANNELS})
builder.LoadDatabase()
softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
print("Serving", flush=True)
sys.stdin.read()
"""


def keep_to_loopback() -> None:
    with socket.socket() as first, socket.socket() as second:
        for probe, name in ((first, "CA_SERVER"), (second, "PVA_BROADCAST")):
            probe.bind(("127.0.0.1", 0))
            os.environ[f"EPICS_{name}_PORT"] = str(probe.getsockname()[1])
    for name in ("CA", "CAS_INTF", "CAS_BEACON", "PVA", "PVAS_INTF", "PVAS_BEACON"):
        os.environ[f"EPICS_{name}_ADDR_LIST"] = "127.0.0.1"
    for name in ("CA_AUTO", "CAS_AUTO_BEACON", "PVA_AUTO", "PVAS_AUTO_BEACON"):
        os.environ[f"EPICS_{name}_ADDR_LIST"] = "NO"


def reading(title: str, pattern: str) -> None:
    from dataclasses import replace

    from pbba_bluesky import load_machine
    from pbba_bluesky.devices.controls.router import Router
    from pbba_bluesky.machines.channels import Channel

    pvs = [pattern.format(number) for number in range(CHANNELS)]
    channels = tuple(Channel("BPM", "bpm_x", readback_pv=pv) for pv in pvs)
    router, times = Router(replace(load_machine("spear3"), channels=channels)), []
    if router.connect(pvs):
        raise SystemExit(f"{title}: not all PVs connect.")
    for _ in range(20):
        began = time.perf_counter()
        values = router.read(pvs)[0]
        times.append(time.perf_counter() - began)
    print(f"{title}: {np.isfinite(values).sum()} channels in {np.median(times):.3f} s", flush=True)


if __name__ == "__main__":
    keep_to_loopback()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", IOC], **pipes) as ioc:
        try:
            next(line for line in ioc.stdout if line.startswith(b"Serving"))
            reading("Channel Access", "BPM:{}")
            reading("Channel Access, one waveform", "ORBIT[{}]")
            reading("PV Access", "pva://BPM:{}")
            reading("PV Access, one waveform", "pva://ORBIT[{}]")
        finally:
            ioc.terminate()
