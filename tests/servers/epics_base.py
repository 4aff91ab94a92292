"""A simulated machine behind real EPICS base records, over Channel Access and PV Access.

Arguments: a machine file, and NAME=FIELD to spoil a record: DISP, UDF, MDEL (its monitors hear of
no change) or DRVH (it takes at most 80.5). NAME=BI adds a `bi` without labels that reads 1.
"""

import asyncio
import sys
import threading
import time

import numpy as np
from softioc import asyncio_dispatcher, builder, softioc

from pbba_bluesky import Errors, load_machine
from pbba_bluesky.machines.addresses import address_of
from pbba_bluesky.simulation.accelerator import VirtualAccelerator

FIELDS = {"DISP": {"DISP": 1}, "MDEL": {"MDEL": 1e6}, "DRVH": {"DRVL": 0, "DRVH": 80.5}}
machine, spoilt = load_machine(sys.argv[1]), dict(word.split("=") for word in sys.argv[2:])
simulation = VirtualAccelerator(machine, 0, Errors(bpm_noise=0.05e-6), "linear")
dispatcher, inputs, members = asyncio_dispatcher.AsyncioDispatcher(), {}, {}
for pv in machine.pvs:
    members.setdefault(address_of(pv).name, []).append(pv)
for name in [name for name, field in spoilt.items() if field == "BI"]:
    builder.boolIn(name, initial_value=1)
    members.pop(name, None)
for name, pvs in members.items():
    traits = simulation.describe(pvs)[0]
    if pvs[0] in simulation.settings:
        options = {"initial_value": simulation.settings[pvs[0]]}
        options = {"initial_value": 0} if traits["integer"] else options
        options = {} if spoilt.get(name) == "UDF" else options | FIELDS.get(spoilt.get(name), {})
        make = builder.longOut if traits["integer"] else builder.aOut
        make(name, on_update=lambda value, pvs=pvs: simulation.write(pvs, [value]), **options)
    elif traits["labels"]:
        builder.mbbIn(name, "On", traits["labels"][0], initial_value=1)
    elif address_of(pvs[0]).element is None:
        inputs[name] = builder.aIn(name, **FIELDS.get(spoilt.get(name), {}))
    else:
        inputs[name] = builder.WaveformIn(name, np.zeros(len(pvs)))
builder.LoadDatabase()
softioc.iocInit(dispatcher)


async def publish():
    began, shown = time.monotonic(), {}
    while True:
        simulation.time = time.monotonic() - began
        values = dict(zip(machine.pvs, simulation.read(machine.pvs)[0]))
        for name, record in inputs.items():
            own = [values[pv] for pv in sorted(members[name], key=address_of)]
            if shown.get(name) != own:
                record.set(np.array(own) if len(own) > 1 else own[0])
                shown[name] = own
        has_published.set()
        await asyncio.sleep(0.01)


has_published = threading.Event()
dispatcher(publish)
has_published.wait()
print("Serving", flush=True)
sys.stdin.read()
