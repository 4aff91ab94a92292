"""Taking a line's beam to another energy, through its channel or with the operator's help."""

import logging
import math
import sys

import bluesky.plan_stubs as bps

from pbba_bluesky.devices.guarded import Move
from pbba_bluesky.exceptions import InputError, MachineError, sentences

from ..moving import complete_move
from ..recording import Plan
from .run import Run

log = logging.getLogger(__name__)


def check_energy_can_be_set(run: Run) -> None:
    """Refuse a run that has neither a working energy channel, nor an operator to ask."""
    rig = run.rig
    if (supply := run.setpoints.energy_supply) is not None:
        if run.start.off_setpoint[supply]:
            raise MachineError(
                f"{rig.supplies.readback_pvs[supply]} is off the energy's setpoint. Check it, and "
                "the tolerance in its row. Nothing was written."
            )
    elif not (rig.simulation or (sys.stdin and sys.stdin.isatty())):
        raise InputError(
            "The channel table has no row with the role energy, and there is no terminal at which "
            "to ask the operator for each energy. Nothing was written."
        )


def set_energy(run: Run, energy_gev: float, complaint: str = "") -> Plan[None]:
    """Take the beam to an energy. `complaint` tells the operator why it is asked for again."""
    rig = run.rig
    run.note_energy(energy_gev)
    if run.setpoints.energy_supply is not None:
        # A linac may well be without beam while its energy changes.
        move = Move(run.targets(0, run.kicks), needs_beam=False)
        if failed := (yield from complete_move(run.supplies, move)):
            raise MachineError(f"The energy was not set. {sentences(failed.values(), 2)}")
    elif rig.simulation:
        rig.control.set_beam_energy(energy_gev)  # type: ignore[attr-defined]
    else:
        request = f"Set the beam to {energy_gev:g} GeV, and leave the line's magnets as they are."
        prompt = f"{complaint} {request} Press Enter once it is steady. ".lstrip()
        while (yield from bps.input_plan(prompt)) is None:  # a pause cut the question short
            pass


def give_energy_back(run: Run) -> None:
    """At a run's end, name an energy that only the operator, and not the gate, can put back."""
    rig, energy = run.rig, run.settings.energy_gev
    if run.setpoints.energy_supply is not None or math.isnan(energy):
        return
    if rig.simulation:
        rig.control.set_beam_energy(rig.machine.energy_gev)  # type: ignore[attr-defined]
    else:
        log.error(
            "The beam may still be at another energy. Set it back to %g GeV.",
            rig.machine.energy_gev,
        )
