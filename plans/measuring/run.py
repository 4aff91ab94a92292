"""The state of one guarded run. Other modules assign none of its attributes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.devices import Rig
from pbba_bluesky.devices.gate import Gate
from pbba_bluesky.devices.guarded import GuardedSupplies
from pbba_bluesky.estimation.fit import Fit, initial_fit
from pbba_bluesky.estimation.log import DeviceKind, Exclusion, Log
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.readings import Label, Point, ScanPoint
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.exceptions import MachineError
from pbba_bluesky.planning.design import NO_GROUP

from ..recording import Plan
from ..safety.corrector_limits import CorrectorLimits
from ..safety.following import Following
from ..safety.modulation_limits import ModulationLimits
from ..safety.orbit import corrector_gains
from ..safety.preflight import Start
from ..safety.tunes import TuneModel
from .recording import Recording
from .setpoints import Setpoints, Settings

_MOST_DISTURBANCES = 300  # of a whole run, which so has an end whatever goes wrong


class Disturbances:
    """Counts the times that a fault, or a lost permit, has come between two points."""

    def __init__(self) -> None:
        self.count = 0
        self._setbacks: Counter[tuple[int, ...]] = Counter()

    def add(self) -> None:
        """Count a disturbance, and end the run if there have been too many."""
        self.count += 1
        if self.count > _MOST_DISTURBANCES:
            raise MachineError(f"The run was disturbed {_MOST_DISTURBANCES} times, and gives up.")

    def setbacks(self, label: Label) -> int:
        """Return how often a lost permit has spoilt this measurement."""
        return self._setbacks[label.place]

    def add_setback(self, label: Label) -> None:
        self._setbacks[label.place] += 1

    def clear_setbacks(self, label: Label) -> None:
        del self._setbacks[label.place]


class Run:
    """What the steps of a method share: the hardware, its limits, the log and the latest fit.

    Parameters
    ----------
    start
        The machine as it was found.
    modulations
        A row for each extreme to which the confirmed plan takes the magnets.
    """

    def __init__(self, rig: Rig, start: Start, model: Model, modulations: Array) -> None:
        self.rig, self.start, self.design, self.setup = rig, start, model.design, model.setup
        self.setpoints = Setpoints(rig.machine, self.design, rig.supplies, start)
        self.recording, self.disturbances = Recording(model), Disturbances()
        self._fit = initial_fit(Log.empty(model))
        self._settings = Settings.at_start(self.design, start)
        self._iteration = self._stage_began = 0
        self._began = rig.now()
        self._settings_at_last_point: Settings | None = None
        self._has_skipped_settling = False
        self._tune_model: tuple[object, TuneModel] | None = None  # with what it was made for

        has_readback = rig.supplies.has_readback[self.setpoints.magnet_supply]
        self.modulation_limits = ModulationLimits(lambda: self._fit, has_readback)
        self.corrector_limits = CorrectorLimits(
            lambda: self._fit, self.setpoints.kick_limits, self.modulation_limits.planned_load
        )
        self.following = Following()
        self.gate = self._gate_for(modulations)
        self.supplies = GuardedSupplies(self.gate, rig.permit)

    # What has been measured and fitted.

    @property
    def fit(self) -> Fit:
        """The latest fit. Its log is up to date, and may have points that are not yet fitted."""
        return self._fit

    @property
    def log(self) -> Log:
        return self._fit.log

    def append(self, points: Sequence[Point]) -> None:
        """Add points to the log. From the first one on, corrector moves are watched on the BPMs."""
        log, is_first = self.log, not self.log.points
        for point in points:
            log = log.with_point(point)
        self._fit, self._settings_at_last_point = self._fit.with_log(log), self._settings
        if is_first:
            watch = self.gate.orbit_watch
            watch.noise = self.corrector_limits.noise
            watch.orbit_change = lambda: self.log.orbit_change(self.rig.bpms.glance())

    def add_to_scan(self, *points: ScanPoint) -> Plan[None]:
        """Add trajectories of an energy scan to the log, and record them."""
        for point in points:
            self._fit = self._fit.with_log(replace(self.log, scan=(*self.log.scan, point)))
            yield from self.recording.scan_point(point, self.log)

    def exclude(self, kind: DeviceKind, names: Iterable[str], reason: Cause) -> Plan[None]:
        """Stop using these devices, and record that."""
        exclusions = (Exclusion(kind, name, reason, len(self.log.points)) for name in names)
        self._fit = self._fit.with_log(self.log.with_exclusions(exclusions))
        yield from self.recording.exclusions(self.log)

    def adopt(self, fit: Fit) -> Plan[None]:
        """Take over a new fit with its log, which may exclude more BPMs, and update the limits."""
        self._fit = fit
        if fit.log.good_channels.any():
            self.modulation_limits.learn()
        self.gate.orbit_watch.gains = self.corrector_limits.gains
        yield from self.recording.exclusions(self.log)

    # How far the run has come.

    @property
    def iteration(self) -> int:
        """The number of the latest pass, from 1."""
        return self._iteration

    @property
    def stage_began(self) -> int:
        """The number of the first point that counts for the groups which are being aligned."""
        return self._stage_began

    @property
    def epoch(self) -> int:
        """Rises with every disturbance and pause. The fit uses no difference across epochs."""
        return self.disturbances.count + self.supplies.interruptions

    @property
    def began(self) -> float:
        """The run's start, on the control system's clock."""
        return self._began

    @property
    def elapsed(self) -> float:
        return self.rig.now() - self._began

    def start_clock(self) -> None:
        self._began = self.rig.now()

    def begin_pass(self) -> None:
        self._iteration += 1

    def fit_from_here(self) -> None:
        """Leave earlier points out of the run's fits: they were for another stage's groups."""
        self._stage_began = len(self.log.points) - 1

    # What is set.

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def kicks(self) -> Array:
        return self._settings.kicks

    @property
    def modulation(self) -> Array:
        return self._settings.modulation

    @property
    def reusable_baseline(self) -> Point | None:
        """The latest point, if it has no modulation and nothing has been moved since."""
        if self._settings is self._settings_at_last_point and not self.log.points[-1].label.side:
            return self.log.points[-1]
        return None

    @property
    def has_skipped_settling(self) -> bool:
        """Whether a corrector step was not waited for. The fit allows for one such step a run."""
        return self._has_skipped_settling

    def note_move(self, modulation: Array, kicks: Array) -> None:
        """Note the modulation that has been written, and the kicks that were seen to arrive."""
        self._settings = replace(self._settings, modulation=modulation, kicks=kicks)

    def note_energy(self, energy_gev: float) -> None:
        """Note the energy that all moves keep from now on; NaN for the one that was found."""
        self._settings = replace(self._settings, energy_gev=energy_gev)

    def note_held(self, setpoints: Array) -> None:
        """Note that supplies stay at these values, stuck or set by others. NaN changes nothing."""
        self._settings = self.setpoints.holding(self._settings, setpoints)

    def skip_corrector_settling(self) -> None:
        """Let the next move go on without waiting for the fields of the latest corrector step."""
        self.gate.skip_settling(self.rig.supplies.is_corrector)
        self._has_skipped_settling = True

    def targets(self, modulation: Array | float, kicks: Array) -> Array:
        """Return the setpoint of every supply for a modulation and kicks."""
        held, energy_gev = self._settings.held, self._settings.energy_gev
        return np.where(np.isnan(held), self.setpoints.at(modulation, kicks, energy_gev), held)

    # What follows from all that.

    @property
    def tune_model(self) -> TuneModel:
        """The model of the tunes, for the latest baseline, fit and settings."""
        fit, settings, cached = self._fit, self._settings, self._tune_model
        key = (
            fit.log.baseline,
            fit.values.tobytes(),
            settings.held.tobytes(),
            settings.kicks.tobytes(),
        )
        if cached is None or cached[0] != key:
            gains, others = corrector_gains(fit), self.setpoints.gradients_from(settings.held)
            since = (settings.kicks - fit.log.baseline.kicks) * gains
            self._tune_model = cached = key, TuneModel(fit, gains, others, since, self.start.tunes)
        return cached[1]

    @property
    def steering_averages(self) -> int:
        """The number of readings that show where a step went.

        One is too noisy for that on the first turn, and for the small steps of user operation.
        """
        return 16 if self.design.first_turn else 4 if self.setup.under_feedback else 1

    def has_magnets(self, group: int) -> bool:
        """Return whether any of the group's magnets is still modulated."""
        return bool(((self.design.group_of == group) & ~self.log.magnets_out).any())

    def modulation_at(self, label: Label) -> Array:
        """Return every member's relative change of setting for a point."""
        if label.group <= NO_GROUP or not label.side:
            return np.zeros(len(self.design.members))
        return self.modulation_limits.at_size(label.group, label.side)

    def _gate_for(self, modulations: Array) -> Gate:
        """Return a gate that allows these modulations, and steering if the method steers."""
        rig, start = self.rig, self.start
        allowed = self.setpoints.extremes(modulations, self.setup.steers & ~self.log.correctors_out)
        allowed[:, start.off_setpoint] = np.nan
        # The feedback's knobs are not the run's to watch, nor to put back.
        is_feedbacks = rig.supplies.is_corrector & self.setup.under_feedback
        found = np.where(is_feedbacks, np.nan, start.setpoints)
        gate = Gate(
            rig.supplies, found, allowed, start.readback_bias, rig.restore_record.mark_moved
        )
        gate.stop_watching(start.off_setpoint)
        return gate
