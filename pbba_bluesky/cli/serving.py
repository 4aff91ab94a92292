"""The command that serves the simulation as an IOC."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.writer import machine_file_text, write_channels, write_element_table
from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.planning.planner import check_positive
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.ioc import serve
from pbba_bluesky.simulation.states import with_beam_channels

from . import options

_IOC_MARK = "# Written by `pbba ioc`, which overwrites it: this machine is a simulation.\n"


def ioc(arguments: Namespace) -> bool:
    check_positive(speed=arguments.speed)
    machine = load_machine(arguments.machine)
    names = ("quadrupole_settle_s", "corrector_settle_s", "relay_settle_s", "orbit_read_s")
    quicker = {name: getattr(machine.timing, name) / arguments.speed for name in names}
    timeout = machine.timing.move_timeout_s
    quicker["move_timeout_s"] = max(timeout / arguments.speed, min(timeout, 3.0))
    rate = min(machine.limits.max_modulation_rate * arguments.speed, 1.0)
    # With its own name and PVs, a rehearsal cannot reach the real machine or be applied to it.
    machine = replace(
        with_beam_channels(machine).with_pv_prefix("PBBA:"),
        name=f"{machine.name}-rehearsal",
        timing=replace(machine.timing, **quicker),
        limits=replace(machine.limits, max_modulation_rate=rate),
    )
    # The simulation is built from the table's scales, so here even the assumed ones are true.
    machine = replace(machine, channels=tuple(replace(c, assumed=()) for c in machine.channels))
    settle = machine.feedback.settle_s / arguments.speed
    machine = replace(machine, feedback=replace(machine.feedback, settle_s=settle))
    scan = replace(machine.energy_scan, settle_s=machine.energy_scan.settle_s / arguments.speed)
    machine = replace(machine, energy_scan=scan)
    accelerator = VirtualAccelerator(machine, **options.simulation(arguments, machine))
    accelerator.speed = arguments.speed
    if arguments.first_turn:
        accelerator.select_first_turn(True)
    accelerator.select_user_operation(arguments.feedback)
    path = Path(arguments.out, "machine.toml")
    ours = path.is_file() and path.read_bytes().startswith(_IOC_MARK.encode())
    tables = [path.with_name(name) for name in ("lattice.csv", "channels.csv")]
    if not ours and any(file.exists() for file in (path, *tables)):
        raise InputError(f"{path.parent} holds another machine's files. Give another --out folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_element_table(accelerator.machine, tables[0])
    write_channels(accelerator.machine, tables[1])
    path.write_text(_IOC_MARK + machine_file_text(accelerator.machine, tables[0].name), "utf-8")

    def ready(count: int) -> None:
        port = os.environ.get("EPICS_CA_SERVER_PORT")
        print(
            f"Serving {count} PVs of {machine.name} on {arguments.interface}. To use them:\n"
            f"  export EPICS_CA_ADDR_LIST={arguments.interface} EPICS_CA_AUTO_ADDR_LIST=NO"
            f"{f' EPICS_CA_SERVER_PORT={port}' if port else ''}\n"
            f"  pbba align {path} --live{' --method feedback' * arguments.feedback}",
            flush=True,
        )

    serve(accelerator, arguments.interface, ready)
    return True
