"""Machines whose lattice is known to keep a beam."""

from pathlib import Path

from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.loader import read_machine

from .linear import UnstableOptics, optics_of


def load_machine(machine: str | Path | Machine) -> Machine:
    """Read and check a machine, and return its design model.

    Parameters
    ----------
    machine
        A built-in name (`spear3`, `lcls2-ltus`, `undulator`), or the path of a machine file.
    """
    if not isinstance(machine, Machine):
        return read_machine(machine, check_optics)
    check_optics(machine, machine.name)
    return machine


def check_optics(machine: Machine, where: str) -> None:
    try:
        optics_of(machine)
    except UnstableOptics as error:
        raise InputError(
            f"{where}: the lattice is {error}. Check the strengths and their signs (k1 > 0 "
            'focuses in x), that the whole ring is there, or set geometry = "line".'
        ) from None
