"""How far a run has come, from its documents and from what its plan posts."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low
from typing import Any

from pbba_bluesky.devices.progress import Progress
from pbba_bluesky.exceptions import duration_in_words

Event = dict[str, Any]


@dataclass(frozen=True)
class Timing:
    """A run's time so far, and what is likely to be left, in seconds.

    `left` is None if there is no forecast, and 0 once the run has taken longer than forecast.
    """

    elapsed: float
    left: float | None

    @property
    def fraction(self) -> float | None:
        """The part of the run that is done; None if that is not known."""
        return self.elapsed / (self.elapsed + self.left) if self.left else None

    def __str__(self) -> str:
        if self.left is None:
            return f"{duration_in_words(self.elapsed)} so far"
        if self.left:
            return f"about {duration_in_words(self.left)} left"
        return f"{duration_in_words(self.elapsed)}, longer than planned"


@dataclass(eq=False)
class RunState:
    """A RunEngine's callback, which keeps what displays need of the latest run that measures.

    Attributes
    ----------
    start
        That run's start document; empty before the first run.
    is_open
        Whether it has not ended yet.
    iterations, notes
        The events of its stream `iterations`, and the texts of its notes.
    """

    progress: Progress = field(default_factory=Progress)
    start: Event = field(default_factory=dict)
    is_open: bool = False
    iterations: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _earlier_run: Any = None
    _pauses: tuple[tuple[float, float], ...] = ()  # from and until, on the run's clock

    def __call__(self, name: str, document: Event) -> None:
        if name == "start" and "outcome" in document:
            self._earlier_run, self.iterations, self.notes = self.progress.run, [], []
            self._pauses = ()
            self.start, self.is_open = document, True
        elif name == "stop" and document["run_start"] == self.start.get("uid"):
            self.is_open = False
        elif name == "event" and self.is_open:
            self._note_event(document["data"])

    @property
    def run(self) -> Any:
        """The latest run; None until it begins to measure."""
        run = self.progress.run
        return run if self.start and run is not self._earlier_run else None

    @property
    def is_measuring(self) -> bool:
        return self.is_open and self.progress.is_measuring

    @property
    def timing(self) -> Timing:
        """The time that the run has used, without its pauses, and the time left."""
        if self.run is None:
            return Timing(0.0, None)
        elapsed = self._without_pauses(self.run.elapsed)
        if not (self.progress.expected_s and self.progress.is_measuring):
            return Timing(elapsed, None)
        left = self._time_left(elapsed)
        return Timing(elapsed, left if left >= 1 else 0.0)

    def note_pause(self, is_paused: bool) -> None:
        """Stop or restart the clock of `timing`."""
        if self.run is None:
            return
        now = self.run.elapsed
        self._pauses = tuple((began, min(ended, now)) for began, ended in self._pauses)
        if is_paused:
            self._pauses += ((now, math.inf),)

    def _without_pauses(self, time: float) -> float:
        return time - sum(min(ended, time) - began for began, ended in self._pauses if began < time)

    def _time_left(self, elapsed: float) -> float:
        """Return what is left of this stage, as the plan last told, plus the stages to come.

        A stage is expected to take the median of the forecast and of the finished stages, so one
        that met a fault does not count for all the others.
        """
        progress = self.progress
        stages = len(self.run.design.stages) if progress.stages_began else 1
        began = [self._without_pauses(time) for time in progress.stages_began] or [0.0]
        finished = [later - earlier for earlier, later in pairwise(began)]
        usual = median_low([progress.expected_s / stages, *finished])
        stage_ends = began[-1] + usual
        if rest := progress.rest_of_stage:
            stage_ends = self._without_pauses(rest[0]) + rest[1]
        return max(stage_ends - elapsed, 0.0) + (stages - len(began)) * usual

    def _note_event(self, data: Event) -> None:
        if "residual_x" in data:
            self.iterations = [*self.iterations, data]
        elif "text" in data and data["text"] not in self.notes:
            self.notes = [*self.notes, data["text"]]


def by_stage(iterations: list[Event]) -> dict[int, list[Event]]:
    """Return the iterations of each stage, which is a set of groups that are steered together."""
    stages: dict[int, list[Event]] = {}
    for event in iterations:
        stages.setdefault(int(event["stage"]), []).append(event)
    return stages
