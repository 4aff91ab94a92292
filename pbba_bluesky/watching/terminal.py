"""A run's progress on standard output: a bar on a terminal, and plain lines in a log."""

import contextlib
import logging
import math
import sys
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from pbba_bluesky.arrays import MICRO, PLANES

from .state import Event, RunState, by_stage

log = logging.getLogger(__name__)

_LINE_EVERY_S = 10.0  # in a log, on the run's clock
_BAR_WIDTH = 12


class TerminalProgress:
    """A RunEngine's callback, which shows what the run is doing and each iteration's outcome."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._bar: Live | None = None
        self._last_line_at = -math.inf
        self._has_failed = False
        state.progress.listeners.append(self.show_activity)

    def __call__(self, name: str, document: Event) -> None:
        if name == "start":
            self._last_line_at = -math.inf
        elif name == "stop":
            self.hide_bar()
        elif name == "event" and "residual_x" in document["data"] and self._state.is_open:
            with self._never_failing():
                print(iteration_in_words(self._state.iterations), flush=True)

    def show_activity(self) -> None:
        """Show the bar on a terminal. Elsewhere, print a line unless one has just been printed."""
        state = self._state
        if not state.is_open or state.run is None or self._bar:
            return
        with self._never_failing():
            if sys.stdout.isatty():
                self._show_bar()
            elif (timing := state.timing).elapsed >= self._last_line_at + _LINE_EVERY_S:
                self._last_line_at = timing.elapsed
                left = f"; {timing}" if timing.left else ""
                print(f"{timing.elapsed:5.0f} s: {state.progress.activity}{left}", flush=True)

    def hide_bar(self) -> None:
        """Give the terminal back, until the plan next posts an activity."""
        bar, self._bar = self._bar, None
        if bar:
            with self._never_failing():
                bar.stop()

    def _show_bar(self) -> None:
        self._bar = Live(
            console=Console(file=sys.stdout, force_jupyter=False, soft_wrap=True),
            get_renderable=self._bar_line,
            transient=True,
            redirect_stderr=sys.stderr.isatty(),
        )
        self._bar.start(refresh=True)

    def _bar_line(self) -> Table:
        timing = self._state.timing
        line = Table.grid(padding=(0, 1), expand=True)
        line.add_column(width=_BAR_WIDTH)
        line.add_column(ratio=1, no_wrap=True, overflow="ellipsis")
        line.add_column(no_wrap=True)
        bar = ProgressBar(1.0, timing.fraction or 0.0, _BAR_WIDTH, pulse=timing.fraction is None)
        line.add_row(bar, Text(self._state.progress.activity), Text(str(timing)))
        return line

    @contextlib.contextmanager
    def _never_failing(self) -> Iterator[None]:
        """Keep an error of the output, such as a full disk under a log, from failing the plan."""
        try:
            yield
        except (OSError, UnicodeError) as error:
            if not self._has_failed:
                cause = getattr(error, "strerror", error)
                log.warning("The progress cannot be printed: %s. The run goes on.", cause)
            self._has_failed = True


def iteration_in_words(iterations: list[Event]) -> str:
    """Return a line on the latest of a run's iterations."""
    event = iterations[-1]
    count = len(by_stage(iterations)[int(event["stage"])])
    heading = f"Iteration {count}"
    if event["stages"] > 1:
        heading += f" of group {event['stage']:.0f} of {event['stages']:.0f}"

    def both(key: str) -> str:
        return " / ".join(f"{event[f'{key}_{plane}'] / MICRO:.1f}" for plane in PLANES) + " µm"

    return (
        f"{heading}: beam {both('residual')} off the centres, "
        f"offsets known to {both('error')} (x / y, rms)"
    )
