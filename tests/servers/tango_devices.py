"""A simulated machine as the attributes of a Tango device, without a database.

Arguments: a machine file, and a port. The attribute `local` makes it refuse writes, and the command
`forget` clears the write values, as a restart does.
The command `poll` puts the value of the attribute `polled` into its polling buffer.
"""

import enum
import re
import sys
import time

from tango import AttrWriteType, TimedAttrData, Util
from tango.server import Device, attribute, command
from tango.test_context import MultiDeviceTestContext

from pbba_bluesky import Errors, load_machine
from pbba_bluesky.simulation.accelerator import VirtualAccelerator

machine, began = load_machine(sys.argv[1]), time.monotonic()
simulation = VirtualAccelerator(machine, 0, Errors(bpm_noise=0.05e-6, readback_noise=0.3), "linear")
latest, written_to_qf1 = {}, []
Mode = enum.IntEnum("Mode", ["OFF", "SLOW", "FAST"], start=0)
others = {"local": False, "count": 0, "switch": False, "mode": Mode.OFF, "polled": 1.0}


def attribute_for(pv):
    def read(self):
        if (now := time.monotonic() - began) > simulation.time + 0.01 or not latest:
            simulation.time = now
            latest.update(zip(machine.pvs, simulation.read(machine.pvs)[0]))
        return latest[pv]

    def write(self, value):
        if others["local"]:
            raise PermissionError("the supply is in local mode")
        written_to_qf1.extend([value] * ("QF1_SP" in pv))
        simulation.write([pv], [value])
        latest.clear()

    if pv in simulation.settings:
        return attribute(dtype=float, fget=read, fset=write, access=AttrWriteType.READ_WRITE)
    return attribute(dtype=float, fget=read)


def other_attribute(name):
    return attribute(
        dtype=type(others[name]),
        fget=lambda self: others[name],
        fset=lambda self, value: others.update({name: value}),
        access=AttrWriteType.READ_WRITE,
    )


def forget(self):
    for pv in simulation.settings:
        self.get_device_attr().get_w_attr_by_name(name_of(pv)).set_write_value(0.0)


def poll(self):
    value = others["polled"]
    Util.instance().fill_attr_polling_buffer(self, "polled", TimedAttrData(value, w_value=value))


def name_of(pv):
    return re.search(r"(\w+)#", pv)[1]


attributes = {name_of(pv): attribute_for(pv) for pv in machine.pvs}
attributes |= {name: other_attribute(name) for name in others} | {"forget": command(forget)}
attributes["poll"] = command(poll)
attributes["written_to_qf1"] = attribute(
    dtype=[float], max_dim_x=9999, fget=lambda _: written_to_qf1
)
devices = [{"class": type(Device)("Ring", (Device,), attributes), "devices": [{"name": "a/b/c"}]}]
with MultiDeviceTestContext(devices, host="127.0.0.1", port=int(sys.argv[2])):
    print("Serving", flush=True)
    sys.stdin.read()
