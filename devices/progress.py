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
        self.activity = ""
        self.assessments: dict[tuple[int, ...], Any] = {}
        self.listeners: list[Callable[[], None]] = []

    @contextmanager
    def measuring(self, run: Any, expected_s: float) -> Iterator[None]:
        """Mark the part of a run that comes before its restore."""
        self.assessments, self.expected_s, self.activity = {}, expected_s, ""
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

    def post_assessment(self, groups: list[int], assessment: Any) -> None:
        """Give what is now known of these groups' offsets."""
        self.assessments = self.assessments | {tuple(groups): assessment}
