"""What a user sees while a run goes on."""

import logging
import os
import queue
import sys
import threading
from typing import Any

from bluesky.utils import DuringTask

from pbba_bluesky.arrays import MICRO, PLANES

from .streams import array_in

log = logging.getLogger(__name__)


def has_display() -> bool:
    """Whether this is an interactive session that can show a figure."""
    if "ipykernel" in sys.modules and _shell() == "ZMQInteractiveShell":
        return True
    screen = sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    return bool(screen and _shell() == "TerminalInteractiveShell" and sys.stdin.isatty())


class ProgressLines:
    """A line per iteration; on a terminal, also the point in hand. A live run has the time left."""

    def __init__(self) -> None:
        self._expected = self._stage = self._used = 0.0
        self._has_failed = False

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        # An error in a callback would fail the plan, which a full disk under a log must not do.
        try:
            self._show(name, document)
        except OSError as error:
            if not self._has_failed:
                log.warning("The progress cannot be printed: %s. The run goes on.", error.strerror)
            self._has_failed = True

    def _show(self, name: str, document: dict[str, Any]) -> None:
        data = document.get("data", {}) if name == "event" else {}
        clear = "\r\x1b[K" if sys.stdout.isatty() else ""
        if name == "start":
            self._stage = 0.0
            self._expected = document.get("expected_beam_time_s", 0) * (
                not document.get("simulation")
            )
        elif "residual_x" in data:

            def both(key: str) -> str:
                return "/".join(f"{data[f'{key}_{plane}'] / MICRO:.2f}" for plane in PLANES) + " µm"

            if (
                self._expected and data["stage"] > self._stage > 0
            ):  # the rest will go like those done
                self._expected = self._used / self._stage * data["stages"]
            self._stage, self._used = data["stage"], data["time_used"]
            stage = f" (stage {data['stage']:.0f}/{data['stages']:.0f})" * (data["stages"] > 1)
            print(
                f"{clear}Iteration {data['number']:.0f}{stage} at {data['time_used']:.0f} s, x/y: "
                f"shift {both('ios')}, off centre {both('residual')}, error {both('error')}"
                + self._left(data["time_used"]),
                flush=True,
            )
        elif "purpose" in data and (clear or self._expected):
            doing = f"group {data['group'] + 1:.0f}" if data["group"] >= 0 else "all groups"
            line = f"  {data['beam_time']:.0f} s: {doing if data['side'] else 'orbit'}"
            print(
                clear + line + self._left(data["beam_time"]),
                end="\r" if clear else "\n",
                flush=True,
            )
        elif clear and (name == "stop" or "restored" in data):
            print(clear, end="", flush=True)

    def _left(self, used: float) -> str:
        if not self._expected:
            return ""
        left = self._expected - used
        return f"; about {left:.0f} s left" if left >= 1 else "; this is past the planned time"


class LivePlots(DuringTask):
    """Orbit and convergence as they come in.

    Documents arrive on the RunEngine's thread, and windows can be drawn only from the main one.
    So this is both a callback and what the main thread does while it waits for the plan.
    """

    def __init__(self) -> None:
        self._events: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._orbits: list[Any] = []
        self._iterations: list[dict[str, Any]] = []
        self._notebook_output: Any = None
        self._broken = False
        self.figure: Any = None

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name in ("start", "event"):
            self._events.put(document["data"] if name == "event" else None)

    def block(self, blocking_event: threading.Event) -> None:
        done = False
        while not done:
            done = blocking_event.wait(0.2)
            try:
                self._update()
            except Exception as error:  # a window must never take a run down with it
                self._broken = True
                print(f"Live plots are off: {error!r}", file=sys.stderr)

    def _update(self) -> None:
        changed = False
        while not self._events.empty():
            data = self._events.get()
            if data is None:
                self._orbits, self._iterations, self._notebook_output = [], [], None
            elif "purpose" in data and not data["side"]:
                self._orbits, changed = [*self._orbits[:1], array_in(data, "orbit")], True
            elif "residual_x" in data:
                self._iterations, changed = [*self._iterations, data], True
        if changed and self._orbits and not self._broken:
            self._draw()
        if self.figure is not None and not self._broken:
            self.figure.canvas.flush_events()

    def _draw(self) -> None:
        from matplotlib import pyplot
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        notebook = _shell() == "ZMQInteractiveShell"
        if notebook:
            self.figure = Figure(figsize=(8, 5), layout="constrained")
        elif self.figure is None or not pyplot.fignum_exists(self.figure.number):
            self.figure = pyplot.figure("Beam-based alignment", (8, 5), layout="constrained")
            if self.figure.canvas.required_interactive_framework:
                self.figure.show()
        self.figure.clear()
        orbit, residual = self.figure.subplots(2)
        numbers = [data["number"] for data in self._iterations]
        for change, plane in zip(self._orbits[-1] - self._orbits[0], PLANES):
            orbit.plot(change / MICRO, ".-", label=plane)
            residual.plot(numbers, [d[f"residual_{plane}"] / MICRO for d in self._iterations], "o-")
        orbit.set(xlabel="BPM number", ylabel="orbit change (µm)")
        orbit.legend(loc="upper right")
        residual.set(
            xlabel="iteration", ylabel="off centre, rms (µm)", yscale="log" if numbers else "linear"
        )
        residual.xaxis.set_major_locator(MaxNLocator(integer=True))
        if notebook:
            self._show_in_notebook()
        else:
            self.figure.canvas.draw_idle()

    def _show_in_notebook(self) -> None:
        import io

        from IPython.display import Image, display

        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=80)
        if self._notebook_output is None:
            self._notebook_output = display(Image(picture.getvalue()), display_id=True)
        else:
            self._notebook_output.update(Image(picture.getvalue()))


def _shell() -> str:
    ipython = sys.modules.get("IPython")
    return type(ipython.get_ipython()).__name__ if ipython else ""
