"""Real servers on loopback: EPICS base over Channel Access and PV Access, and Tango."""

import asyncio
import contextlib
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import (
    PATIENCE_S,
    free_port,
    run,
    simulated,
    small_ring,
    wait_until,
    with_channels,
    with_rows,
)

from pbba_bluesky import Errors, InputError, MachineError, check_machine, compare, open_session
from pbba_bluesky.devices.controls import channel_access, own_devices, pv_access
from pbba_bluesky.devices.controls.router import Router
from pbba_bluesky.plans import align, apply_offsets

QUICK = f"""
[timing]
quadrupole_settle_s = 0.08
corrector_settle_s = 0.08
orbit_read_s = 0.04
move_timeout_s = {PATIENCE_S}
[beam]
current_pv = "{{0}}CURRENT{{1}}"
"""


def quirky(prefix):
    """One waveform of all positions, and integer offsets in nm that are added."""

    def edit(rows):
        bpms = [row for row in rows if row["role"].startswith("bpm")]
        for number, row in enumerate(bpms):
            row |= {"readback_pv": f"ORBIT[{number}]", "offset_scale": -1e-9}
        for row in rows:
            row |= {k: prefix + v for k, v in row.items() if k.endswith("_pv") and v}

    return edit


@pytest.fixture
def serve(repeater, patient_reads, monkeypatch):
    """Start servers. They have every PV that a test asks for, so clients wait for each."""
    monkeypatch.setattr(channel_access.ChannelAccess.connect, "__defaults__", (PATIENCE_S,))
    monkeypatch.setattr(channel_access, "_FIELD_TIMEOUT", PATIENCE_S)
    for protocol in (own_devices, pv_access):
        monkeypatch.setattr(protocol, "CONNECT_TIMEOUT", PATIENCE_S)
    started = []

    def start(script, *arguments):
        command = [sys.executable, Path(__file__).parent / "servers" / script, *map(str, arguments)]
        started.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert any(line.startswith(b"Serving") for line in started[-1].stdout)

    yield start
    for process in started:
        process.kill()  # they keep nothing, and a Tango server does not end on SIGTERM
        process.wait()


def epics_ring(folder, prefix):
    """Tests need their own prefixes: Channel Access is slow to look again for a lost PV."""
    beam = QUICK.format(prefix, "") + f'must_be = {{ "{prefix}FOFB" = "Off" }}'
    return with_rows(small_ring(folder, beam), quirky(prefix))


def align_interrupt_and_apply(path, **options):
    session = open_session(path, live=True, yes=True, progress=False, **options)
    rig, supplies = session.rig, session.rig.supplies
    assert rig.missing_pvs() == ([], [])
    before = supplies.settings()[0]

    def interrupt(message):
        if (
            message.command == "checkpoint"
            and (supplies.settings()[0] != before)[~supplies.is_magnet].any()
        ):
            session.RE.msg_hook = None
            session.RE.loop.create_task(session.RE._abort_coro(""))

    session.RE.msg_hook = interrupt
    with pytest.raises(RunEngineInterrupted):
        session.RE(align(rig))
    assert (supplies.settings()[0] == before).all()

    session.RE(align(rig))
    result = session.result()
    assert result.ok, result.messages
    assert (supplies.settings()[0] == before).all()
    comparison = compare(run(simulated(path), align), result)
    assert np.abs(comparison.difference / comparison.error).max() < 5

    orbit = rig.bpms.glance()
    session.RE(apply_offsets(rig, str(session.report(out="out").with_name("offsets.csv"))))
    offsets = np.array([row.offset for row in result.rows]).T
    # The BPMs run free, so the latest reading may be from before the last write.
    wait_until(lambda: rig.bpms.glance() == pytest.approx(orbit - offsets, abs=1e-6))
    assert "SIM:" not in re.sub(r"^PV:.*", "", rig.bpms.describe()["bpms_x"]["source"])


@pytest.mark.parametrize("prefix", ["", "pva://"])
def test_epics_base(serve, tmp_path, prefix):
    """One record clamps what is written just above its setpoint, so the plan must keep below."""
    serve("epics_base.py", path := epics_ring(tmp_path, prefix), "SIM:QUADRUPOLE:1:QF1:SP=DRVH")
    align_interrupt_and_apply(path)


def test_tango(serve, tmp_path):
    path = tango_ring(tmp_path, port := free_port())[0]
    serve("tango_devices.py", path, port)
    align_interrupt_and_apply(path)


@pytest.mark.parametrize(("scheme", "prefix"), [("", "BI1:"), ("pva://", "BI2:")])
def test_interlock_without_labels_trips(serve, tmp_path, scheme, prefix):
    path = epics_ring(tmp_path, scheme + prefix)
    path.write_text(path.read_text() + f'\nmust_be_zero_pvs = ["{scheme}{prefix}VETO"]')
    serve("epics_base.py", path, f"{prefix}VETO=BI")
    session = open_session(path, live=True, yes=True, progress=False)
    with pytest.raises(MachineError, match="VETO is 1, and must be zero"):
        session.RE(align(session.rig))


def tango_ring(folder, port, extra=""):
    head, tail = f"tango://127.0.0.1:{port}/a/b/c/", "#dbase=no"

    def edit(rows):
        for row in rows:  # one attribute has a supply's write value and its read value
            row["readback_pv"] = row["setpoint_pv"] or row["readback_pv"]
            names = {k: v for k, v in row.items() if k.endswith("_pv") and v}
            row |= {key: head + name.replace(":", "_") + tail for key, name in names.items()}

    beam = QUICK.format(head, tail) + f'must_be = {{ "{head}PERMIT{tail}" = 1 }}\n{extra}'
    return with_rows(small_ring(folder, beam, cells=6), edit), f"{head}{{}}{tail}".format


def test_tango_restart_local_mode_and_types(serve, tmp_path):
    import tango

    path, name = tango_ring(
        tmp_path, port := free_port(), "[moves]\nramp_steps = 4\nramp_pause_s = 0"
    )
    serve("tango_devices.py", path, port)
    device = tango.DeviceProxy(f"tango://127.0.0.1:{port}/a/b/c#dbase=no")
    session = open_session(path, live=True, yes=True, progress=False)

    device.local = True
    with pytest.raises(MachineError, match=r"no write access to .*QF1"):
        session.RE(align(session.rig, "QF1"))
    device.local = False

    def restart(message):
        if message.command == "checkpoint" and session.rig.run.modulation.any():
            session.RE.msg_hook = None
            device.forget()

    session.RE.msg_hook = restart
    session.RE(align(session.rig, "QF1"))
    assert session.result().ok
    assert 76.7 < min(device.written_to_qf1) < max(device.written_to_qf1) < 83.3
    assert session.rig.quadrupoles["QF1"].position == pytest.approx(1.32, rel=1e-3)

    pvs = [name(attribute) for attribute in ("count", "switch", "mode", "CURRENT")]
    router = Router(SimpleNamespace(pvs=pvs, timing=session.machine.timing))
    traits = router.describe(pvs)
    assert [(own["integer"], own["writable"]) for own in traits] == [
        *[(True, None)] * 3,
        (False, False),
    ]
    router.write(pvs[:3], [41.7, 1.0, 2.0])
    assert router.read(pvs[:3])[0].tolist() == [42, 1, 2]
    assert router.read_text(pvs[2:3]) == ["FAST"]


def test_own_device_whose_setpoint_is_zero_or_that_refuses_once(ring):
    from ophyd import Signal

    simulation = simulated(with_channels(ring), errors=Errors.only(bpm_noise=0.1e-6)).simulation
    pv, refusals = (
        simulation.machine.with_role("hcorrector")[0].setpoint_pv,
        [PermissionError("local")],
    )

    class Supply(Signal):
        """Its readback is a little off its setpoint."""

        def get(self, **_):
            return simulation.settings[pv] + 0.02

        def get_setpoint(self, **_):
            return simulation.settings[pv]

        def put(self, value, **_):
            if refusals:
                raise refusals.pop()
            simulation.write([pv], [value])

    options = {"control": simulation, "devices": {pv: Supply(name="hc1")}, "progress": False}
    session = open_session(ring, live=True, yes=True, **options)
    with pytest.raises(MachineError, match=f"no write access to {pv}"):
        session.RE(align(session.rig, "QF3"))
    session.RE(align(session.rig, "QF3"))
    assert session.result().ok
    assert simulation.settings[pv] == 0


def test_own_ophyd_and_ophyd_async_devices(serve, tmp_path):
    from ophyd import EpicsSignal, EpicsSignalRO
    from ophyd_async.epics.core import epics_signal_r, epics_signal_rw

    serve("epics_base.py", path := epics_ring(tmp_path, "OWN:"))
    stem, table = "OWN:SIM:QUADRUPOLE:{}:{}:".format, path.with_name("channels.csv")
    first, second = stem(1, "QF1"), stem(2, "QD2")
    supply = EpicsSignal(first + "RB", write_pv=first + "SP", name="qf1")
    devices = {
        "one:SP": supply,
        "one:RB": supply,
        "two:SP": epics_signal_rw(float, f"pva://{second}SP", name="qd2"),
        "two:RB": epics_signal_r(float, f"pva://{second}RB", name="qd2_readback"),
        "positions": EpicsSignalRO("OWN:ORBIT", name="orbit"),
    }
    text = table.read_text().replace(first, "one:").replace(second, "two:")
    table.write_text(text.replace("OWN:ORBIT", "positions"))
    with pytest.raises(InputError, match="'one:SPP', which the channel table does not name"):
        open_session(path, live=True, devices={"one:SPP": supply})
    with contextlib.ExitStack() as stack:
        for device in (supply, devices["positions"]):
            stack.callback(device.destroy)
        align_interrupt_and_apply(path, devices=devices)


def router_for(names, devices=None):
    router = Router(SimpleNamespace(pvs=names, timing=SimpleNamespace(orbit_read_s=1)), devices)
    wait_until(lambda: not router.connect(names))
    return router


def test_polled_tango_attribute_is_read_afresh(serve, tmp_path):
    import tango
    from ophyd_async.tango.core import tango_signal_rw

    path, name = tango_ring(tmp_path, port := free_port())
    serve("tango_devices.py", path, port)
    device = tango.DeviceProxy(f"tango://127.0.0.1:{port}/a/b/c#dbase=no")
    device.poll_attribute("polled", 0)  # with no period, only the command fills the buffer
    device.poll()
    device.set_source(tango.DevSource.CACHE)
    names = [name("polled"), "signal"]
    router = router_for(names, {"signal": tango_signal_rw(float, names[0], name="signal")})
    device.polled = 2.0
    assert device.polled == 1
    assert router.read(names)[0].tolist() == router.read_setpoints(names).tolist() == [2, 2]


def test_first_use_of_a_device_waits_for_its_connection(serve, tmp_path):
    serve("epics_base.py", path := epics_ring(tmp_path, "FIRST:"))
    rig = open_session(path, live=True, yes=True, progress=False).rig
    assert np.isfinite(rig.quadrupoles.position).all()


def test_monitored_and_staged_signals_are_read_afresh(serve, tmp_path):
    import ophyd
    from ophyd_async.core import StandardReadable
    from ophyd_async.epics.core import epics_signal_r, epics_signal_rw

    from pbba_bluesky.devices.controls.own_devices import _own_loop

    setpoint, readback = (f"FRESH:SIM:QUADRUPOLE:1:QF1:{end}" for end in ("SP", "RB"))
    serve("epics_base.py", epics_ring(tmp_path, "FRESH:"), f"{setpoint}=MDEL", f"{readback}=MDEL")

    class Positioner(ophyd.PVPositionerPC):
        readback = ophyd.Component(ophyd.EpicsSignalRO, "RB", auto_monitor=True)
        setpoint = ophyd.Component(ophyd.EpicsSignal, "SP", auto_monitor=True)

    class Supply(StandardReadable):
        def __init__(self):
            with self.add_children_as_readables():
                self.current = epics_signal_r(float, f"pva://{readback}")
                self.demand = epics_signal_rw(float, f"pva://{setpoint}")
            super().__init__("supply")

        async def locate(self):
            return {"setpoint": await self.demand.get_value(), "readback": 0}

    async def stage(device):
        await device.stage()
        await device.read()

    # Two signals of one PV share a channel of pyepics, which cannot connect both at the same time.
    signal = ophyd.EpicsSignal(readback, setpoint, auto_monitor=True, name="signal")
    wait_until(lambda: signal.connected)
    devices = {
        "signal": signal,
        "positioner": Positioner(setpoint[:-2], name="positioner"),
        "async signal": epics_signal_rw(float, f"pva://{readback}", f"pva://{setpoint}", name="a"),
        "async device": Supply(),
    }
    names, direct = list(devices), router_for([setpoint, readback])
    wait_until(lambda: direct.read([readback])[0] == 80)
    router = router_for(names, devices)
    for name in ("async signal", "async device"):
        asyncio.run_coroutine_threadsafe(stage(devices[name]), _own_loop()).result()
    wait_until(lambda: devices["signal"].get() == devices["positioner"].setpoint.get() == 80)
    direct.write([setpoint], [81.0])
    wait_until(lambda: direct.read([readback])[0] == 81)
    assert devices["signal"].get() == 80
    assert router.read(names)[0].tolist() == router.read_setpoints(names).tolist() == [81] * 4
    for name in ("signal", "positioner"):
        devices[name].destroy()


def test_bad_rows_are_named_before_any_write(serve, tmp_path):
    path = epics_ring(tmp_path, "BAD:")
    locked, unset = "BAD:SIM:QUADRUPOLE:3:QF3:SP", "BAD:SIM:BPM_X:2:BPM2:OFFSET"
    serve("epics_base.py", path, f"{locked}=DISP", f"{unset}=UDF")
    session = open_session(path, live=True, yes=True, progress=False)
    with pytest.raises(MachineError, match=f"no write access to {locked}"):
        session.RE(align(session.rig))
    assert not session.recorder.runs
    (tmp_path / "t.csv").write_text("bpm,x_um,y_um,x_setting_um,y_setting_um\nBPM2,50,50,0,0\n")
    with pytest.raises(MachineError, match=rf"\(UDF\): {unset}"):
        session.RE(apply_offsets(session.rig, "t.csv"))

    table = path.with_name("channels.csv")
    table.write_text(table.read_text().replace("ORBIT[0]", "ORBIT[99]"))
    path.write_text(path.read_text().replace('"Off"', '"OFF"'))
    session = open_session(path, live=True, yes=True, progress=False)
    with pytest.raises(InputError, match=r"ORBIT\[99\] is past the end.*FOFB has no state 'OFF'"):
        session.RE(align(session.rig))
    check = check_machine(session.rig, seconds=1.5)
    assert {row.element for row in check.channels if row.faults} == {
        "BPM1",
        "BPM2",
        "QF3",
        "[beam]",
    }
