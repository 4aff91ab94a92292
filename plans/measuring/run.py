"""The state of one guarded run: what is set, what has failed, and what has been learned."""

import logging
from collections import Counter

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.guarded import GuardedSupplies
from pbba_bluesky.devices.sweeper import Sweeper
from pbba_bluesky.estimation.estimator import Estimator
from pbba_bluesky.estimation.readings import Label, Point
from pbba_bluesky.estimation.result import Conclusion
from pbba_bluesky.planning.design import NO_GROUP

from ..recording import Plan, Stream
from ..safety.corrector_limits import CorrectorLimits
from ..safety.following import Following
from ..safety.modulation_limits import ModulationLimits
from ..safety.preflight import Start
from ..safety.tunes import TuneModel
from .setpoints import Setpoints

log = logging.getLogger(__name__)

# Points in a fit between two corrector steps, and after a pass. The final analysis fits them all.
_MOST_FITTED, _MOST_FITTED_AFTER_A_PASS = 120, 400
_FIT_STEPS = 2  # between two corrector steps


class Run:
    """`modulations` has a row for each extreme to which the confirmed plan takes the magnets."""

    def __init__(self, rig: Rig, start: Start, estimator: Estimator, modulations: Array) -> None:
        self.rig, self.start, self.estimator = rig, start, estimator
        machine, self.design, self.setup = rig.machine, estimator.design, estimator.setup
        self.setpoints = Setpoints(machine, self.design, rig.supplies, start)
        self.magnets_out = np.zeros(len(self.design.members), bool)
        self.correctors_out = ~estimator.model.steering.usable
        self.modulation_limits = ModulationLimits(
            estimator, rig.supplies.has_readback[self.setpoints.magnet_supply]
        )
        self.corrector_limits = CorrectorLimits(
            estimator, self.setpoints.kick_limits, self.modulation_limits.planned_load
        )
        self.following = Following(estimator)
        allowed = self.setpoints.extremes(modulations, self.setup.steers & ~self.correctors_out)
        allowed[:, start.off_setpoint] = np.nan
        self.supplies_in_use = allowed[0] < allowed[1]
        # The feedback's knobs are not the run's to watch, nor to put back.
        is_theirs = rig.supplies.is_corrector & self.setup.under_feedback
        found = np.where(is_theirs, np.nan, start.setpoints)
        self.gate = Gate(
            rig.supplies, found, allowed, start.readback_bias, rig.restore_record.mark_moved
        )
        self.gate.unwatched |= start.off_setpoint
        self.supplies = GuardedSupplies(self.gate, rig.permit)
        self.sweeper, self.sweeps_declared = Sweeper(rig, self.supplies), False
        self.stage_began = 0  # the number of its first point
        self.kicks = np.zeros_like(start.kicks)  # the latest that were seen to arrive
        self.modulation = np.zeros(len(self.design.members))  # likewise
        # The setpoints of supplies that stay away from their start, and what that is to members.
        self._held, self.held_modulation = np.full(len(start.setpoints), np.nan), self.modulation
        self.measured_tunes = np.full(2, np.nan)  # their shift at the latest baseline
        # The fit learns how one step settles. Another, with other ramps, would settle otherwise.
        self.has_hurried = False
        self.iteration = 0
        self.disturbances = 0
        self.setbacks: Counter[tuple[int, ...]] = Counter()  # lost permits, by `Label.place`
        self.unused_baseline: Point | None = None
        self.told: set[tuple[str, str]] = set()
        self.faults: dict[str, str] = {}  # statuses by device
        self.conclusion: Conclusion | None = None  # the final fit, once it is made
        self.began = rig.now()
        self.recorded = 0  # events in the primary stream
        names = {"bpms": list(machine.bpms), "magnets": list(self.design.magnets)}
        names |= dict(zip(("hcorrectors", "vcorrectors"), map(list, machine.knobs)))
        self.primary, self.readings = Stream("primary", names), Stream("readings", names)
        self.iterations, self.notes = Stream("iterations"), Stream("notes")
        self._tunes: tuple[object, TuneModel] | None = None

    @property
    def epoch(self) -> int:
        return self.disturbances + self.supplies.interruptions

    @property
    def steering_averages(self) -> int:
        """Readings that show where a step went.

        One is too noisy for that on the first turn, and for the small steps of user operation.
        """
        return 16 if self.design.first_turn else 4 if self.setup.under_feedback else 1

    @property
    def expected_corrector_gains(self) -> Array:
        """Each corrector's kick per setting before any fit: 1, or what a calibration found."""
        model = self.estimator.model
        return np.asarray(model.means[model.parts["corrector_gain"]].reshape(2, -1))

    @property
    def tunes(self) -> TuneModel:
        """The model of the tunes, for the latest baseline and the latest fit."""
        estimator = self.estimator
        key = (
            estimator.baseline,
            estimator.values.tobytes(),
            self._held.tobytes(),
            self.kicks.tobytes(),
        )
        if self._tunes is None or self._tunes[0] != key:
            gains, others = self.corrector_limits.gains, self.setpoints.gradients_from(self._held)
            since = (self.kicks - estimator.baseline.kicks) * gains
            self._tunes = key, TuneModel(estimator, gains, others, self.measured_tunes, since)
        return self._tunes[1]

    def refit(self, after_a_pass: bool = False) -> None:
        """Bring the fit, and the limits that rest on it, up to date with this stage's points."""
        estimator = self.estimator
        most = _MOST_FITTED_AFTER_A_PASS if after_a_pass else _MOST_FITTED
        first = max(self.stage_began, len(estimator.points) - most)
        if after_a_pass:
            estimator.fit_pass(first)
        elif estimator.fitted.stop < len(estimator.points):
            estimator.refit(first, _FIT_STEPS)
        else:
            return
        if estimator.screening.good.any():
            self.modulation_limits.learn()
        self.gate.orbit_watch.gains = self.corrector_limits.gains

    def targets(self, modulation: Array | float, kicks: Array) -> Array:
        """Return the setpoint of every supply."""
        return np.where(np.isnan(self._held), self.setpoints.at(modulation, kicks), self._held)

    def hold(self, setpoints: Array) -> None:
        """Note that supplies stay at these values, stuck or set by others. NaN changes nothing."""
        self._held = np.where(np.isnan(setpoints), self._held, setpoints)
        is_held = np.append(np.isfinite(self._held), False)[self.setpoints.corrector_supply]
        self.kicks = np.where(is_held, self.setpoints.kicks_from(self._held), self.kicks)
        changes = dict(zip(self.rig.machine.magnets, self.setpoints.strength_changes(self._held)))
        self.held_modulation = np.array([changes[name] for name in self.design.magnets])

    def has_magnets(self, group: int) -> bool:
        """Whether any of the group's magnets is still modulated."""
        return bool(((self.design.group_of == group) & ~self.magnets_out).any())

    def steerable(self, stage: list[int], targets: Array) -> Array:
        """Return a mask of the stage's magnets that are still in use and have a target."""
        return self.design.in_stage(stage) & ~self.magnets_out & np.isfinite(targets).all(axis=0)

    def modulation_at(self, label: Label) -> Array:
        """Return every member's relative change of setting for a point."""
        if label.group <= NO_GROUP or not label.side:
            return np.zeros(len(self.design.members))
        return self.modulation_limits.at_size(label.group, label.side, self.magnets_out)

    def note(self, device: str, text: str, status: str = "") -> Plan[None]:
        """Tell the user and the record, once. `status` becomes that of the device's row."""
        if (device, text) not in self.told:
            if all(text != known for _, known in self.told):
                log.warning("%s", text)
            self.told.add((device, text))
            self.faults |= {device: status} if status else {}
            yield from self.notes.emit(device=device, text=text, status=status)
