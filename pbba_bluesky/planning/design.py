"""What an alignment will do: pairs, groups, modulation and the way offsets are defined."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from textwrap import fill

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array, rms
from pbba_bluesky.exceptions import number_of
from pbba_bluesky.machines.description import OrbitCorrection

NO_GROUP = -1
ALL_GROUPS = -2  # of a point in which every group follows its own wave
# With fewer of a ring's pairs than this, the orbit through their centres is largely arbitrary.
MOST_PAIRS = 0.8
KNOWN_TO = 30 * MICRO  # how well a method without steering expects the offsets to be known
# What an offset can mean. Only runs of releases 0.1 and 0.2 have the last.
CORRECTED, PARALLEL, CENTRES = "corrected", "parallel", "centres"
STRAIGHT = "straight"
DEFINITIONS = {
    CORRECTED: "with the beam moved onto the centre, parallel to the corrected orbit",
    PARALLEL: "with the beam moved onto the centre, parallel to the starting orbit",
    STRAIGHT: "with the beam on one straight line, and the movers where they make it straight",
    CENTRES: "on the orbit through all measured centres",
}


@dataclass(frozen=True)
class Member:
    """A magnet in an alignment."""

    magnet: str
    bpm: str  # empty if the magnet only moves because it is in series with a chosen one
    group: int  # NO_GROUP if its centre is taken over from an earlier run
    share: float  # change of strength, as a share of the starting strength
    steered: bool = True
    bump: float = 0.0  # signed test displacement in metres, for sextupoles and higher
    other_bpm: str = ""  # reads the plane that `bpm` does not


@dataclass(frozen=True)
class Omission:
    """A magnet or BPM that is left out before any write."""

    magnet: str
    bpm: str
    reason: str


@dataclass(frozen=True)
class Outlook:
    """What a plan expects of the orbit correction, for quadrupoles with an rms `misalignment`."""

    misalignment: float
    distances: dict[str, list[float]]  # by BPM: how far the orbit stays from its magnet's centre
    changes: dict[str, list[float]]  # by other correction: how far the offsets would move, in rms


@dataclass(frozen=True, repr=False)
class Design:
    """The outcome of `plan_alignment`; print it for a summary.

    `definition` says what an offset means. The orbit `correction` in it aims at the members'
    centres, and keeps the `held` BPMs at their starting readings. A run that is `on_all_centres`
    steers the beam through the centres of most of a ring's pairs at once.
    """

    machine: str
    order: int
    members: tuple[Member, ...]
    omissions: tuple[Omission, ...]
    together: bool
    both_sides: bool
    precision: float
    correctors: tuple[str, ...] = ()  # the only ones to use; empty for all
    modes: int | None = None
    tune_shifts: list[list[float]] = field(default_factory=list)
    expected_error: list[float] = field(default_factory=list)
    expected_noise: float = 0.0
    beam_time: float = 0.0
    computing_time: float = 0.0  # for which a live machine waits besides
    either_side: bool = False  # whether a run may choose between one side and both, pass by pass
    error_per_noise: list[list[float]] = field(
        default_factory=list
    )  # by group; one reading, one side
    first_turn: bool = False  # whether the machine is a ring, taken as a line from injection
    on_all_centres: bool = False
    definition: str = PARALLEL
    correction: OrbitCorrection | None = None
    held: tuple[str, ...] = ()
    outlook: Outlook | None = None
    # Under feedback: the largest change of the orbit, until it is put back, and of a tune.
    seen_by_users: list[float] = field(default_factory=list)
    # Also under feedback: the groups of every second pass, each as a row of all members' shares.
    other_groups: list[list[float]] = field(default_factory=list)
    energies_gev: list[float] = field(default_factory=list)  # of an energy scan, in their order

    @property
    def clock_time(self) -> float:
        """The time to expect of a live run."""
        return self.beam_time + self.computing_time

    @cached_property
    def magnets(self) -> tuple[str, ...]:
        return tuple(member.magnet for member in self.members)

    @cached_property
    def group_of(self) -> Array:
        return np.array([member.group for member in self.members])

    @cached_property
    def steered(self) -> Array:
        return np.array([member.steered for member in self.members])

    @cached_property
    def paired(self) -> Array:
        return np.array([bool(member.bpm) for member in self.members])

    @cached_property
    def shares_by_group(self) -> Array:
        """A row of all members' shares for each group, and then for each of the `other_groups`."""
        first = (self.modulation(group, 1, np.array(False)) for group in self.groups)
        return np.array([*first, *self.other_groups])

    @property
    def groups(self) -> range:
        return range(int(self.group_of.max()) + 1)

    @property
    def sides(self) -> tuple[int, ...]:
        return (1, -1) if self.both_sides else (1,)

    @property
    def possible_sides(self) -> tuple[tuple[int, ...], ...]:
        return ((1,), (1, -1)) if self.either_side else (self.sides,)

    @property
    def stages(self) -> list[list[int]]:
        """The sets of groups that are steered together, in the order of work."""
        return [list(self.groups)] if self.together else [[group] for group in self.groups]

    @property
    def is_regularised(self) -> bool:
        """Whether the orbit of its offsets stays off the centres, to save kicks."""
        return bool(self.correction and self.correction.is_regularised)

    @property
    def magnet_of(self) -> dict[str, str]:
        """The magnet of each paired BPM."""
        return {bpm: m.magnet for m in self.members for bpm in (m.bpm, m.other_bpm) if bpm}

    def for_users(self) -> str:
        """Say what users would see of a run under feedback; nothing for other runs."""
        if not self.seen_by_users:
            return ""
        orbit, tune = self.seen_by_users
        return (
            f"Under feedback, users would see the tunes move by up to {tune:.4f}, and the orbit by "
            f"up to {orbit / MICRO:.0f} µm for some seconds after each step, if the offsets are "
            f"right to within {KNOWN_TO / MICRO:g} µm."
        )

    def held_beside(self, magnets: Collection[str]) -> list[str]:
        """The paired BPMs that its correction holds, if only these magnets have new offsets."""
        lost = [bpm for bpm, magnet in self.magnet_of.items() if magnet not in magnets]
        return [*self.held, *lost] if self.correction else []

    def in_stage(self, stage: list[int]) -> Array:
        """Which members the beam is steered for during a stage."""
        return self.steered & (self.together | np.isin(self.group_of, stage))

    def groups_in(self, iteration: int) -> Array:
        """Which rows of `shares_by_group` are the groups of this pass."""
        is_other = np.arange(len(self.shares_by_group)) >= len(self.groups)
        return np.asarray(is_other == (is_other.any() and iteration % 2 == 0))

    def shares(self, group: int) -> dict[str, float]:
        return {member.magnet: member.share for member in self.members if member.group == group}

    def modulation(self, group: int, side: float, left_out: Array) -> Array:
        """Every member's change, as a share of its strength, while a group is on."""
        shares = np.array([member.share for member in self.members])
        return np.asarray(side * shares * ((self.group_of == group) & ~left_out))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Design":
        values = json.loads(text)
        values["members"] = tuple(Member(**member) for member in values["members"])
        values["omissions"] = tuple(Omission(**omission) for omission in values["omissions"])
        if "reference" in values:  # as releases 0.1 and 0.2 called the definition
            values["definition"] = values.pop("reference")
            values["on_all_centres"] = values["together"] and values["definition"] == CENTRES
        for key, kind in (("correction", OrbitCorrection), ("outlook", Outlook)):
            values[key] = values.get(key) and kind(**values[key])
        return cls(**values | {key: tuple(values.get(key, ())) for key in ("correctors", "held")})

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.details()}"

    def summary(self) -> str:
        if self.energies_gev:
            return (
                f"{self.machine}: each round takes the beam to "
                f"{', '.join(f'{energy:g}' for energy in self.energies_gev[1:])} and back to "
                f"{self.energies_gev[0]:g} GeV, and then steers it onto a straight line.\n"
                f"{self._expected_error_in_words()} Expected beam time: {self.beam_time:.0f} s "
                "for two rounds. A line that drifts may need more.\n"
                f"An offset is the BPM's reading {DEFINITIONS[self.definition]}."
            )
        if not self.paired.any():
            return (
                f"{self.machine}: {len(self.members)} quadrupoles are scaled alike by "
                f"{'±' if self.both_sides else '−'}{abs(self.members[0].share):.2%}, and the beam "
                "is steered until that moves it least."
            )
        steering = "all together" if self.together else "group by group"
        sides = "both sides" if self.both_sides else "one side"
        sides = "one side or both" if self.either_side else sides
        lines = [
            f"{self.machine}: {number_of(len(self.magnet_of), 'BPM')} paired; "
            f"{number_of(len(self.groups), 'group')}, "
            f"modulated to {sides}{f', steered {steering}' * (not self.seen_by_users)}.",
            f"{self._expected_error_in_words()} "
            f"Expected beam time: {self.clock_time:.0f} s on the clock, of which about "
            f"{self.computing_time:.0f} s are computing on 2 cores.",
            f"An offset is the BPM's reading {DEFINITIONS[self.definition]}.",
        ]
        lines += filter(None, [self.for_users()])
        if self.other_groups:
            lines.append("Every second pass has other groups, with no larger modulation.")
        if outlook := self.outlook:
            distances = np.transpose([outlook.distances[bpm] for bpm in self.magnet_of])
            lines += [
                f"The lab's orbit correction is taken to have {self.correction}; "
                "[orbit_correction] sets that.",
                f"If the quadrupoles are {outlook.misalignment / MICRO:g} µm out of line, that "
                f"orbit stays {in_microns(rms(distances))} rms from the centres.",
                sensitivity_in_words(outlook.changes),
            ]
        return "\n".join(lines)

    def _expected_error_in_words(self) -> str:
        return (
            f"Expected error: {in_microns(self.expected_error)}, if a reading's noise is "
            f"{self.expected_noise / MICRO:g} µm and the jitter is typical."
        )

    def details(self) -> str:
        def distance(member: Member) -> str:
            if not (self.outlook and member.bpm and self.is_regularised):
                return ""
            own = [self.outlook.distances[bpm] for bpm in (member.bpm, member.other_bpm) if bpm]
            return f"; the orbit stays {in_microns(np.max(own, axis=0), 0)} off"

        lines = []
        for group, (x, y) in zip(self.groups, self.tune_shifts) if self.paired.any() else ():
            lines.append(f"\nGroup {group + 1}: tune shift {x:+.4f} (x), {y:+.4f} (y)")
            lines += [
                f"  {m.magnet:<16} {m.share:+7.2%}  {m.bpm or '(in series; gives no offset)'}"
                + f" {m.other_bpm}".rstrip()
                + distance(m)
                for m in self.members
                if m.group == group
            ]
        reasons: dict[str, list[str]] = {}
        for omission in self.omissions:
            reasons.setdefault(omission.reason, []).append(omission.magnet or omission.bpm)
        for why, names in reasons.items():
            text = f"Left out, {why}: {' '.join(names)}"
            lines.append("\n" + fill(text, 100, subsequent_indent="  ", break_on_hyphens=False))
        return "\n".join(lines)


def in_microns(both: Iterable[float], digits: int = 1) -> str:
    return ", ".join(f"{size / MICRO:.{digits}f} µm ({plane})" for size, plane in zip(both, PLANES))


def sensitivity_in_words(changes: Mapping[str, Iterable[float]]) -> str:
    parts = (f"{in_microns(both)} rms with {other}" for other, both in changes.items())
    return f"The offsets would differ by {', and by '.join(parts)}."
