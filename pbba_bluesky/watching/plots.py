"""The live plot of a Python session, in a window or in a notebook."""

import os
import queue
import sys
import threading
from typing import Any

from bluesky.utils import DuringTask

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.records.streams import array_in

from .state import by_stage


def has_display() -> bool:
    """Whether this is an interactive session that can show a figure."""
    if "ipykernel" in sys.modules and _shell() == "ZMQInteractiveShell":
        return True
    screen = sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    return bool(screen and _shell() == "TerminalInteractiveShell" and sys.stdin.isatty())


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
        for change, plane in zip(self._orbits[-1] - self._orbits[0], PLANES):
            (line,) = orbit.plot(change / MICRO, ".-", label=plane)
            # Each stage starts far from its own centres, so one line for all would be a sawtooth.
            stages = list(by_stage(self._iterations).values())
            for events in stages:
                sizes = [event[f"residual_{plane}"] / MICRO for event in events]
                style = {"color": line.get_color(), "alpha": 1 if events is stages[-1] else 0.25}
                residual.plot(range(1, len(sizes) + 1), sizes, "o-", **style)
        orbit.set(xlabel="BPM number", ylabel="orbit change (µm)")
        orbit.legend(loc="upper right")
        residual.set(
            xlabel="iteration" + ("; pale lines are earlier groups" if len(stages) > 1 else ""),
            ylabel="off centre, rms (µm)",
            yscale="log" if stages else "linear",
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
