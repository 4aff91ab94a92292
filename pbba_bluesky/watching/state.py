"""How far a run has come, from its documents and from what its plan posts."""

from dataclasses import dataclass, field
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
    _paused_at: float | None = None
    _paused_s: float = 0.0
    _expected_s: float = 0.0  # as the finished stages have corrected the forecast

    def __call__(self, name: str, document: Event) -> None:
        if name == "start" and "outcome" in document:
            self._earlier_run, self.iterations, self.notes = self.progress.run, [], []
            self._paused_at, self._paused_s, self._expected_s = None, 0.0, 0.0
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
        elapsed = self.run.elapsed if self._paused_at is None else self._paused_at
        elapsed -= self._paused_s
        expected = self._expected_s or self.progress.expected_s
        if not (expected and self.progress.is_measuring):
            return Timing(elapsed, None)
        return Timing(elapsed, expected - elapsed if expected - elapsed >= 1 else 0.0)

    def note_pause(self, is_paused: bool) -> None:
        """Stop or restart the clock of `timing`."""
        if self.run is None:
            return
        if is_paused and self._paused_at is None:
            self._paused_at = self.run.elapsed
        elif not is_paused and self._paused_at is not None:
            self._paused_s, self._paused_at = (
                self._paused_s + self.run.elapsed - self._paused_at,
                None,
            )

    def _note_event(self, data: Event) -> None:
        if "residual_x" in data:
            self.iterations = [*self.iterations, data]
            self._correct_forecast()
        elif "text" in data and data["text"] not in self.notes:
            self.notes = [*self.notes, data["text"]]

    def _correct_forecast(self) -> None:
        """At the first iteration of each stage, expect the rest to go like the stages before."""
        firsts = [events[0] for events in by_stage(self.iterations).values()]
        first, last = firsts[0], firsts[-1]
        if last is self.iterations[-1] and last["stage"] > first["stage"]:
            used = last["time_used"] - first["time_used"] - self._paused_s
            self._expected_s = max(used, 0) / (last["stage"] - first["stage"]) * last["stages"]


def by_stage(iterations: list[Event]) -> dict[int, list[Event]]:
    """Return the iterations of each stage, which is a set of groups that are steered together."""
    stages: dict[int, list[Event]] = {}
    for event in iterations:
        stages.setdefault(int(event["stage"]), []).append(event)
    return stages
