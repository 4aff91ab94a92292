"""All the devices of one machine, and what plans need beside them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ophyd import Device

from pbba_bluesky.arrays import Array
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales
from pbba_bluesky.machines.channels import SAME_SETTING, Channel
from pbba_bluesky.machines.description import Machine

from .bpms import BpmGroup
from .control import ControlSystem, values_of
from .guarded import GuardedOrbit
from .magnets import MagnetGroup
from .members import Group
from .permit import BeamPermit
from .progress import Progress
from .stores import Archive, RestoreRecord
from .supplies import Supplies

log = logging.getLogger(__name__)


class Rig(Device):
    """One machine, live or simulated: the first argument of every plan.

    `open_session` builds it.

    Attributes
    ----------
    machine
        The design model.
    quadrupoles, skew_quadrupoles, trims, shunts, sextupoles, octupoles : MagnetGroup
    hcorrectors, vcorrectors, movers_x, movers_y : MagnetGroup
    bpms : BpmGroup
    """

    def __init__(
        self,
        machine: Machine,
        control: ControlSystem,
        restore_record: RestoreRecord,
        *,
        archive: Archive,
        simulation: Callable[[], str] | None,
        ask_first: bool,
    ) -> None:
        super().__init__(name="rig")
        self.machine, self.restore_record, self.archive = machine, restore_record, archive
        self.simulation, self.ask_first = simulation, ask_first
        self.now = control.now
        self.control = control

        def group(role: str, name: str = "") -> MagnetGroup:
            name = name or f"{role}s"
            return MagnetGroup(
                control,
                machine,
                machine.with_role(role),
                name=name,
                labels={name},
                check_may_move=self._check_direct_move,
            )

        self.quadrupoles, self.sextupoles = group("quadrupole"), group("sextupole")
        self.octupoles, self.skew_quadrupoles = group("octupole"), group("skew_quadrupole")
        self.trims, self.shunts = group("trim"), group("shunt")
        self.hcorrectors, self.vcorrectors = group("hcorrector"), group("vcorrector")
        self.movers_x, self.movers_y = group("mover_x", "movers_x"), group("mover_y", "movers_y")
        self.bpms = BpmGroup(control, machine, name="bpms", labels={"bpms"})
        self.permit = BeamPermit(control, machine.beam)
        self.orbit = GuardedOrbit(control, self.bpms, self.permit)
        supplies = [channel for channel in machine.channels if channel.setpoint_pv]
        offsets = [
            replace(
                c,
                setpoint_pv=c.offset_pv,
                readback_pv=c.offset_pv,
                tolerance=SAME_SETTING / abs(c.offset_unit),
            )
            for c in self.bpms.channels
            if c.offset_pv
        ]
        self.supplies = Supplies(control, machine, supplies)
        self.offsets = Supplies(control, machine, offsets)
        self.shows_progress, self.progress = True, Progress()
        self.run: Any = None  # the guarded run in progress

    def _check_direct_move(self, channels: Sequence[Channel]) -> None:
        """Refuse a device's `set` on unconfirmed scales, or behind the back of a running plan."""
        if self.simulation is None:
            require_confirmed_scales(channels)
        if self.run is not None and not self.run.supplies.is_paused:
            raise MachineError(
                "A run is using the machine, and could not put this move back. Within `guarded`, "
                "make it with a plan stub such as `yield from bps.mv(…)`."
            )

    def missing_pvs(self) -> tuple[list[str], list[str]]:
        """Connect everything at once. The PVs not found: those a run needs, and those of BPMs."""
        try:
            missing = self.control.connect(list(self.machine.pvs))
        except OSError as error:
            raise MachineError(f"The control system cannot be reached: {error!r}.") from error
        of_bpms = {pv for c in self.bpms.channels for pv in (c.readback_pv, c.offset_pv)}
        return [pv for pv in missing if pv not in of_bpms], [pv for pv in missing if pv in of_bpms]

    def bpm_settings(self) -> Array:
        """Each BPM's offset setting in metres; NaN if it has none that can be read."""
        offsets = self.offsets
        defined = [not traits.get("undefined") for traits in offsets.describe()]
        values = dict(zip(offsets.setpoint_pvs, np.where(defined, offsets.settings()[0], np.nan)))
        return self.machine.by_bpm(
            [values.get(c.offset_pv, np.nan) * c.offset_unit for c in self.bpms.channels]
        )

    def earlier_runs(self, plan_name: str) -> Iterator[list[tuple[str, dict[str, Any]]]]:
        """Give the documents of this machine's runs of a plan, newest first."""
        simulation = self.simulation() if self.simulation else ""
        return self.archive.runs_of(self.machine.name, simulation, plan_name)

    def proven_gains(self, magnets: list[str]) -> dict[str, tuple[float, float]]:
        """Return the gain and its error that earlier runs found for these magnets' supplies."""
        if not magnets:
            return {}
        channels = [self.machine.magnets[name] for name in magnets]
        simulation = self.simulation() if self.simulation else ""
        return dict(self.archive.proven_gains(self.machine.name, simulation, channels))

    def tunes(self) -> Array:
        """Return the measured tunes; NaN where the machine file names no `tune_pvs`."""
        pvs = list(self.machine.beam.tune_pvs)
        return values_of(self.control, pvs)[0] if pvs else np.full(2, np.nan)

    def as_machine(self, machine: Machine) -> "Rig":
        """The same hardware under another description."""
        options: Any = {
            name: getattr(self, name) for name in ("archive", "simulation", "ask_first")
        }
        other = Rig(machine, self.control, self.restore_record, **options)
        other.shows_progress, other.progress = self.shows_progress, self.progress
        return other

    @property
    def groups(self) -> dict[str, Any]:
        return {name: group for name, group in vars(self).items() if isinstance(group, Group)}

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(vars(self).get(name), Group):
            log.warning(
                "Plans use the channel table, and not this rig.%s. To serve names from "
                "your own objects, give open_session(…, devices={name: object}).",
                name,
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        sizes = {name: len(group.names.get()) for name, group in self.groups.items()}
        parts = ", ".join(f"{size} {name}" for name, size in sizes.items() if size)
        return (
            f"<Rig of {self.machine.name}, {'simulated' if self.simulation else 'LIVE'}: {parts}>"
        )
