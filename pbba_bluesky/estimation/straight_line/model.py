"""The trajectories of a line in one plane, at any energy.

    x = launch + r · G · (kick + drift · t + knobs)         r = E₀ / E
    reading = gain · (x − the BPM's shift by its mover) + offset + roll · the other plane's reading

G is the response to kicks at that energy, and x is taken from the lattice's axis. A quadrupole that
is out of line has a `kick`, which also takes in any stray field beside it.

An *event* changes one parameter with some course in time, by a size that is fitted: a knob's slip
in a move, a quadrupole's random motion, or a fault that the test has found.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.optics.energy import optics_at
from pbba_bluesky.optics.linear import FOCUS, Optics
from pbba_bluesky.optics.maps import gradients_of
from pbba_bluesky.optics.movers import shifts_per_kick
from pbba_bluesky.planning.energy_scan import MISALIGNMENT

from ..faults.kinds import Outlier
from ..log import Log
from ..model.schedule import Schedule
from ..parameters import BLOCKS, GRADIENT, REPEATABILITY, named, parts_of
from .kinds import BLOCK_OF, SCAN_KINDS

# The widths of the priors that the fit of modulated magnets does not have.
_DRIFT = 1e-9  # m/s, of a quadrupole: some µm in an hour
_WALK = 0.02 * MICRO  # m/√s, of a quadrupole: the orbit then wanders by a µm in two minutes
_BPM_OFFSET = 500 * MICRO  # it matters only until a second energy has been measured
_LAUNCH = (1e-3, 1e-4)  # m and rad: as good as free
_ENERGY = 0.03  # relative; it also stands for an error that all gradients share
_BACKLASH = 2 * MICRO  # which a mover may lose in its first move
_MOVER_REPEATS_TO = 0.3 * MICRO
LEARNED = ("drift", "backlash", "slip", "walk")  # the blocks whose widths the readings revise


@dataclass(frozen=True, eq=False)
class Condition:
    """The state of the line for which a trajectory is wanted."""

    point: int  # whose settings, time and events hold
    energy_gev: float
    visit: int | None  # whose error of the energy holds
    launches: Array  # the weight of each point's launch
    is_as_read: bool = False  # whether faults that pass, such as a spike, count too


class Prediction(NamedTuple):
    """Positions at the `observers` and the BPMs' readings, each with its derivatives."""

    positions: Array
    by_positions: Array
    readings: Array
    by_readings: Array
    positions_per_setting: Array  # of each knob


class PlaneModel:
    """One plane of a log's scan. One vector holds all parameters; `parts` names its slices.

    Attributes
    ----------
    sources, observers
        Indices in the lattice: of all that kicks; and of the BPMs, followed by the sources.
    visits
        For each point, the number of its stay at one energy.
    last_at_own_energy
        The number of the point at which the offsets hold.
    means, widths
        Of the priors.
    """

    def __init__(self, log: Log, plane: int, faults: Sequence[Outlier] = ()) -> None:
        machine, self.plane, self.scan = log.machine, plane, log.scan
        self.machine, lattice, knob_count = machine, machine.lattice, len(machine.knobs[plane])
        k1 = lattice.column("k1").copy()
        is_quadrupole = np.array([kind == "quadrupole" for kind in machine.kinds.values()], bool)
        k1[lattice.sites(machine.magnets)[is_quadrupole]] = log.setup.strengths[is_quadrupole]
        self.gradients = gradients_of(lattice, k1)
        knob_sites, bpm_sites = lattice.sites(machine.knobs[plane]), lattice.sites(machine.bpms)
        self.sources = np.union1d(np.flatnonzero(k1), knob_sites)
        self.observers = np.concatenate([bpm_sites, self.sources])
        self._focusing = (FOCUS[plane] * self.gradients.real * lattice.column("length"))[
            self.sources
        ]

        self._is_mover = machine.is_mover[plane, :knob_count]
        shifts = shifts_per_kick(machine)[plane, :, :knob_count]
        coils = (self.sources[:, None] == knob_sites) & ~self._is_mover
        self.knob_kicks = coils + self._focusing[:, None] * shifts[self.sources]
        self.knob_bpm_shifts = shifts[bpm_sites]
        self._settings = np.array([each.point.kicks[plane, :knob_count] for each in self.scan])
        self.visits = (
            np.cumsum(np.diff([each.energy_gev for each in self.scan], prepend=0) != 0) - 1
        )

        other_plane = np.nan_to_num([each.point.orbit[1 - plane] for each in self.scan])
        self._other_plane = (other_plane - other_plane[-1]) * log.good_channels[1 - plane]
        self._times = np.array([each.point.beam_time for each in self.scan])
        self._times -= self._times[-1]
        self.last_at_own_energy = max(
            number for number, each in enumerate(self.scan) if each.energy_gev == machine.energy_gev
        )
        no_magnets = np.zeros((len(self.scan), 0))
        self.schedule = Schedule(no_magnets, no_magnets, 0 * self.visits, self._settings)

        self.faults = tuple(faults)
        events = {
            "backlash": self._slips(_BACKLASH, in_first_move=True),
            "slip": self._slips(_MOVER_REPEATS_TO, in_first_move=False),
            "walk": self._walks(),
            "fault": {fault: SCAN_KINDS[fault.kind].widest for fault in faults},
        }
        priors = self._priors(log, coils * log.setup.kicks[plane, :knob_count])
        priors |= {name: (0.0, np.array([*widths.values()])) for name, widths in events.items()}
        self.parts = parts_of({name: len(widths) for name, (_, widths) in priors.items()})
        self.means = np.concatenate([np.broadcast_to(m, len(w)) for m, w in priors.values()])
        self.widths = np.concatenate([widths for _, widths in priors.values()])
        self._events = slice(self.parts["backlash"].start, None)
        all_events = [event for widths in events.values() for event in widths]
        self._changed, self._courses = self.effects_of(all_events)
        self._lasts = np.array([SCAN_KINDS[event.kind].shifts_offset for event in all_events], bool)

    def effects_of(self, events: Sequence[Outlier]) -> tuple[Array, Array]:
        """Return the parameter that each event changes, and their courses as points by events."""
        numbers = np.arange(len(self.scan))
        changed, courses = np.zeros(len(events), int), np.zeros((len(numbers), len(events)))
        for column, event in enumerate(events):
            kind = SCAN_KINDS[event.kind]
            changed[column] = self.parts[BLOCK_OF[kind.acts_on]].start + event.place
            courses[:, column] = kind.course(self.schedule, event.point, event.source, numbers)
        return changed, courses

    def at_point(self, number: int) -> Condition:
        """Return the condition under which a point of the scan was taken."""
        launches = np.eye(len(self.scan))[number]
        visit = int(self.visits[number])
        return Condition(number, self.scan[number].energy_gev, visit, launches, is_as_read=True)

    def with_mean_launch(self, number: int) -> Condition:
        """Return a point's condition, with the mean launch of its stay at that energy."""
        counts = np.array([each.point.count for each in self.scan], float)
        counts *= self.visits == self.visits[number]
        visit = int(self.visits[number])
        return Condition(number, self.scan[number].energy_gev, visit, counts / counts.sum())

    def optics(self, values: Array, condition: Condition) -> tuple[float, Optics]:
        """Return E₀ / E and the optics, which are the same for all points of a visit."""
        p, gradients = named(values, self.parts), self.gradients.copy()
        error = 0.0 if condition.visit is None else p["energy"][condition.visit]
        ratio = self.machine.energy_gev / condition.energy_gev * float(np.exp(-error))
        gradients[self.sources] *= 1 + p["gradient"]
        return ratio, optics_at(self.machine.lattice, gradients, ratio)

    def predict(
        self, values: Array, condition: Condition, ratio: float, optics: Optics
    ) -> Prediction:
        """Return the trajectory under a condition, whose ratio and optics are given."""
        parts, plane, bpms = self.parts, self.plane, len(self.machine.bpms)
        courses = self._courses[condition.point] * (self._lasts | condition.is_as_read)
        changes = np.bincount(self._changed, values[self._events] * courses, len(values))
        p = named(values + changes, parts)
        green = ratio * optics.between(self.observers, self.sources, plane, plane)
        by_launch = optics.rows[plane, self.observers, 2 * plane : 2 * plane + 2]
        settings, time = self._settings[condition.point], self._times[condition.point]

        knobs = p["knob_gain"] * settings + p["knob"]
        kicks = p["kick"] + p["drift"] * time + self.knob_kicks @ knobs
        positions = by_launch @ (condition.launches @ p["launch"].reshape(-1, 2)) + green @ kicks
        focusing = -self._focusing * positions[bpms:]
        by_positions = np.zeros((len(positions), len(values)))
        by_positions[:, parts["kick"]], by_positions[:, parts["drift"]] = green, green * time
        by_positions[:, parts["gradient"]] = green * focusing
        by_positions[:, parts["knob"]] = by_knobs = green @ self.knob_kicks
        by_positions[:, parts["knob_gain"]] = by_knobs * settings
        by_positions[:, parts["launch"]] = np.kron(condition.launches, by_launch)
        if condition.visit is not None:
            all_kicks = kicks + focusing * (1 + p["gradient"])
            by_positions[:, parts["energy"].start + condition.visit] = -green @ all_kicks

        gains, other_plane = p["bpm_gain"], self._other_plane[condition.point]
        in_bpms = positions[:bpms] - self.knob_bpm_shifts @ knobs
        by_readings = by_positions[:bpms].copy()
        by_readings[:, parts["knob_gain"]] -= self.knob_bpm_shifts * settings
        by_readings[:, parts["knob"]] -= self.knob_bpm_shifts
        by_readings *= gains[:, None]
        by_readings[:, parts["offset"]] = np.eye(bpms)
        by_readings[:, parts["bpm_gain"]] = np.diag(in_bpms)
        by_readings[:, parts["bpm_roll"]] = np.diag(other_plane)
        readings = gains * in_bpms + p["offset"] + p["bpm_roll"] * other_plane
        for derivatives in (by_positions, by_readings):
            derivatives[:, self._events] = derivatives[:, self._changed] * courses
        return Prediction(positions, by_positions, readings, by_readings, by_knobs * p["knob_gain"])

    def _slips(self, travel: float, in_first_move: bool) -> dict[Outlier, float]:
        """Return an event and its width for each knob's first move, or for its later ones.

        No knob does exactly as it is told, and a mover may miss by this `travel` besides.
        """
        kick_per_metre = np.abs(self.machine.kick_per_unit[self.plane, : len(self._is_mover)])
        steps = np.diff(self._settings, axis=0, prepend=0)
        widths = np.hypot(travel * kick_per_metre * self._is_mover, REPEATABILITY * steps)
        is_first = (steps != 0).cumsum(axis=0) == 1
        moves = np.argwhere((steps != 0) & (is_first == in_first_move)).tolist()
        return {Outlier("slip", point, knob): float(widths[point, knob]) for point, knob in moves}

    def _walks(self) -> dict[Outlier, float]:
        """Return an event and its width for each source's random motion between two energies."""
        starts = np.flatnonzero(np.diff(self.visits, prepend=-1))
        widths = _WALK * np.abs(self._focusing).max() * np.sqrt(np.diff(self._times[starts]))
        return {
            Outlier("kick", point, source): width
            for point, width in zip(starts[1:].tolist(), widths.tolist())
            for source in range(len(self.sources))
        }

    def _priors(self, log: Log, starting_kicks: Array) -> dict[str, tuple[Array | float, Array]]:
        """Return each block's means and widths. `starting_kicks` are the correctors', by source."""
        bpms, knobs = np.ones(len(self.machine.bpms)), np.ones(len(self._is_mover))
        knob_gains = log.model.expected("corrector_gain")[self.plane, : len(knobs)]
        known_kicks, gain_error = starting_kicks @ knob_gains, BLOCKS["corrector_gain"].width
        kick_errors = np.hypot(MISALIGNMENT * self._focusing, np.multiply(gain_error, known_kicks))
        least = MISALIGNMENT * np.abs(self._focusing).max() * REPEATABILITY
        return {
            "offset": (0.0, _BPM_OFFSET * bpms),
            "bpm_gain": (
                log.model.expected("bpm_gain")[self.plane],
                BLOCKS["bpm_gain"].width * bpms,
            ),
            "bpm_roll": (0.0, BLOCKS["bpm_roll"].width * bpms),
            "kick": (known_kicks, np.hypot(kick_errors, least)),
            "drift": (0.0, np.full(len(self.sources), _DRIFT * np.abs(self._focusing).max())),
            "gradient": (0.0, np.full(len(self.sources), GRADIENT)),
            "knob": (0.0, 0 * knobs),  # how far each is off its setting; only events change that
            "knob_gain": (knob_gains, gain_error * knobs),
            "energy": (0.0, np.full(self.visits[-1] + 1, _ENERGY)),
            "launch": (0.0, np.tile(_LAUNCH, len(self.scan))),
        }
