"""What a method is: one record, with its name, its needs, its forecast and its plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pbba_bluesky.estimation.readings import OFFSETS, Outcome
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.forecast import Forecast, with_forecast
from pbba_bluesky.planning.pairing import as_patterns, choose_pairs
from pbba_bluesky.planning.planner import make_design

from ..measuring.run import Run
from ..recording import Plan

WITHOUT_STEERING = ("averages", "calibration", "response", "resume")
WITH_STEERING = (*WITHOUT_STEERING, "iterations", "repeats", "keep_orbit")
_KINDS = {1: "quadrupoles", 2: "quadrupoles and sextupoles"}


@dataclass(frozen=True)
class Options:
    """The options of `align` that a method's plan takes."""

    averages: int | None
    iterations: int | None
    keep_orbit: bool
    generator: Any
    buffer: Any


class Task(NamedTuple):
    """What a method is asked to do. `fast_bpms` says that a buffer gives quicker readings."""

    magnets: Sequence[str]
    both_sides: bool
    fast_bpms: bool


def feedback_caution(machine: Machine) -> list[str]:
    """Return a warning if nothing under [beam] shows that an orbit feedback is off."""
    if machine.beam.conditions:
        return []
    return ["Orbit feedback is NOT watched: [beam] has no must_be. Turn it off."]


@dataclass(frozen=True)
class Method:
    """All that tells one method from another. Nothing else asks for a method's name.

    Attributes
    ----------
    title, summary
        The heading of its report, and its line in `pbba plan`.
    plan
        Chooses what to move and when to read.
    own_plan
        In place of that, a public plan with options of its own, to which `align` hands over.
    options
        Those of `align` that it takes.
    highest_order, check_needs
        Of the magnets that it can align; and a function that refuses what else it cannot do.
    as_seen
        Returns the machine with the geometry, limits and timing that hold for this method.
    make_design
        Chooses the groups and their modulation, from the options of `plan_alignment`.
    forecast
        Returns the error and the beam time to expect, if they can be told beforehand.
    handicap
        `pbba plan` recommends the method whose time, times this, is least; never one without it.
    outcome
        What a run gives.
    modulates, steers
        Whether it moves magnets, and correctors. If not, the gate does not let it.
    under_feedback
        Whether an orbit feedback has the correctors, so that they are read with each orbit.
    cautions
        Returns a line on each thing that the method relies on, and cannot watch on this machine.
    guard
        In place of `run_guarded`, which checks, asks, runs the plan and restores.
    """

    name: str
    title: str
    summary: str = ""
    plan: Callable[[Run, Options], Plan[None]] | None = None
    own_plan: Callable[..., Plan[str]] | None = None
    options: tuple[str, ...] = WITH_STEERING
    highest_order: int = 3
    check_needs: Callable[[Machine, Task], None] = lambda machine, task: None
    as_seen: Callable[[Machine], Machine] = lambda machine: machine
    make_design: Callable[..., Design] = make_design
    forecast: Callable[[Machine, Design], Forecast] | None = None
    handicap: float | None = None
    outcome: Outcome = OFFSETS
    modulates: bool = True
    steers: bool = True
    under_feedback: bool = False
    cautions: Callable[[Machine], list[str]] = feedback_caution
    guard: Callable[..., Plan[str]] | None = None

    def check(self, machine: Machine, task: Task) -> None:
        """Refuse a task that the machine or these magnets cannot support."""
        if max(map(machine.order, task.magnets), default=1) > self.highest_order:
            raise InputError(
                f"{self.name} is for {_KINDS[self.highest_order]}. "
                "Use the default method of align for other magnets."
            )
        self.check_needs(machine, task)

    def design_for(self, machine: Machine, fast_bpms: bool = False, **options: Any) -> Design:
        """Return its design with its forecast. `machine` is as this method sees it."""
        globs = options.get("magnets")
        pairs = choose_pairs(machine, globs and as_patterns(globs), options.get("pairs") or {})[1]
        self.check(machine, Task(list(pairs), options.get("both_sides") is not False, fast_bpms))
        return self.with_forecast(machine, self.make_design(machine, **options))

    def with_forecast(self, machine: Machine, design: Design) -> Design:
        return with_forecast(machine, design, self.forecast) if self.forecast else design
