"""Where a plan posts what it is doing, for displays to read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """The latest state of the run in progress. Posting to it never waits for a display.

    The rig only carries these values from the plans to the displays, so it does not know their
    types.

    Attributes
    ----------
    run
        The latest guarded run, which stays after its end; None before the first.
    is_measuring
        Whether that run is between its first reading and the start of its restore.
    expected_s
        How long it was planned to take; 0 if that is not known.
    stages_began
        When it began each stage so far, on its own clock.
    rest_of_stage
        When it last told how long its stage will still take, and that time; None if it has not.
    activity
        What it is doing now, in an operator's words.
    assessments
        The latest assessment of each set of groups that are steered together.
    listeners
        Functions that are called, in the plan's thread, each time that an activity is posted.
    """

    def __init__(self) -> None:
        self.run: Any = None
        self.is_measuring = False
        self.expected_s = 0.0
        self.stages_began: tuple[float, ...] = ()
        self.rest_of_stage: tuple[float, float] | None = None
        self.activity = ""
        self.assessments: dict[tuple[int, ...], Any] = {}
        self.listeners: list[Callable[[], None]] = []

    @contextmanager
    def measuring(self, run: Any, expected_s: float) -> Iterator[None]:
        """Mark the part of a run that comes before its restore."""
        self.assessments, self.expected_s, self.activity = {}, expected_s, ""
        self.stages_began, self.rest_of_stage = (), None
        self.run, self.is_measuring = run, True
        try:
            yield
        finally:  # no listener is called, since nothing may hold the restore up
            self.is_measuring, self.activity = False, "Putting the setpoints back"

    def post(self, activity: str) -> None:
        """Say what the run is doing from now on."""
        self.activity = activity
        for listener in self.listeners:
            listener()

    def post_new_stage(self) -> None:
        """Say that the run begins a stage: a set of groups that are steered together."""
        self.stages_began, self.rest_of_stage = (*self.stages_began, self.run.elapsed), None

    def post_rest_of_stage(self, seconds: float) -> None:
        """Say how long the present stage should take from now on."""
        self.rest_of_stage = self.run.elapsed, seconds

    def post_assessment(self, groups: list[int], assessment: Any) -> None:
        """Give what is now known of these groups' offsets."""
        self.assessments = self.assessments | {tuple(groups): assessment}
