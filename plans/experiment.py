"""The state of one guarded run: what is set, what has failed, and what has been learned."""

import logging
from collections import Counter

import numpy as np

from pbba_bluesky.arrays import Array, padded
from pbba_bluesky.core.estimator import Estimator
from pbba_bluesky.core.modulation import objection
from pbba_bluesky.core.points import Label, Point
from pbba_bluesky.core.response import allowed_correctors
from pbba_bluesky.core.result import Setup
from pbba_bluesky.core.stepper import Stepper
from pbba_bluesky.devices import Rig
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.machines.channels import CORRECTOR_ROLES

from .preflight import Start
from .recording import Plan, Stream

log = logging.getLogger(__name__)


class Experiment:
    def __init__(self, rig: Rig, start: Start, estimator: Estimator, setup: Setup) -> None:
        self.rig, self.start, self.estimator, self.setup = rig, start, estimator, setup
        self.design = estimator.design
        machine, mover = rig.machine, rig.supplies.mover
        correctors = [machine.with_role(role) for role in CORRECTOR_ROLES]
        self.magnet_supply = np.array(
            [mover.index[machine.magnets[name].setpoint_pv] for name in self.design.magnets]
        )
        self.corrector_supply = padded(
            [[mover.index[c.setpoint_pv] for c in plane] for plane in correctors], -1
        ).astype(int)
        self._scale = padded([[c.scale for c in plane] for plane in correctors], 1.0)
        ends = [
            (end - start.setpoints)[self.corrector_supply] * self._scale
            for end in (mover.low, mover.high)
        ]
        most = machine.limits.max_kick_change_mrad * 1e-3
        self.stepper = Stepper(estimator, *np.clip(np.sort(ends, axis=0), -most, most))
        self.kicks = np.zeros_like(start.kicks)  # the latest that were seen to arrive
        self.magnets_out = np.zeros(len(self.design.members), bool)
        self.correctors_out = ~allowed_correctors(machine, self.design.correctors)
        self.iteration = 0
        self.disturbances = 0
        self.setbacks: Counter[tuple[int, int]] = Counter()  # lost permits, by iteration and group
        self.unused_baseline: Point | None = None
        self.told: set[tuple[str, str]] = set()
        self.began = rig.now()
        names = {"bpms": list(machine.bpms), "magnets": list(self.design.magnets)}
        names |= dict(zip(("hcorrectors", "vcorrectors"), map(list, machine.correctors)))
        self.primary, self.readings = Stream("primary", names), Stream("readings", names)
        self.iterations, self._notes = Stream("iterations"), Stream("notes")

    @property
    def epoch(self) -> int:
        return self.disturbances + self.rig.supplies.interruptions

    @property
    def baseline(self) -> Point:
        """The latest orbit without modulation."""
        return self.estimator.baselines[-1]

    def shares(self, group: int) -> dict[str, float]:
        """The group's modulation, without the magnets that are out."""
        members = zip(self.design.members, self.magnets_out)
        return {m.magnet: m.share for m, out in members if m.group == group and not out}

    def steerable(self, stage: list[int], targets: Array) -> Array:
        """The stage's magnets that are still in use and have a target."""
        return self.design.in_stage(stage) & ~self.magnets_out & np.isfinite(targets).all(axis=0)

    def safe_size(self, group: int) -> float:
        """The multiple of `shares` to use: a group that has lost magnets may be out of balance."""
        shares = self.shares(group)
        if len(shares) == len(self.design.shares(group)):
            return 1.0
        for size in 0.8 ** np.arange(12):
            states = ({n: side * size * s for n, s in shares.items()} for side in self.design.sides)
            if not any(objection(self.rig.machine, state, cautious=True) for state in states):
                return float(size)
        raise MachineError(
            f"What is left of group {group + 1} cannot be modulated within the limits."
        )

    def targets(self, label: Label, kicks: Array) -> Array:
        """The setpoint of every supply for a point. Those not in use get their exact start."""
        targets = self.start.setpoints.copy()
        shares = np.array([member.share for member in self.design.members])
        on = (self.design.group_of == label.group) & ~self.magnets_out
        supplies = self.magnet_supply[on]
        targets[supplies] = targets[supplies] * (1 + label.side * shares[on])
        real = self.corrector_supply >= 0
        targets[self.corrector_supply[real]] += (kicks / self._scale)[real]
        mover = self.rig.supplies.mover
        return np.clip(targets, mover.low, mover.high)

    def note(self, device: str, text: str, status: str = "") -> Plan[None]:
        """Tell the user and the record, once. `status` becomes that of the device's row."""
        if (device, text) not in self.told:
            if all(text != known for _, known in self.told):
                log.warning("%s", text)
            self.told.add((device, text))
            yield from self._notes.emit(device=device, text=text, status=status)
