"""What a method is: one record, with its name, what it moves and its plan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..guard import run_guarded
from ..measuring.run import Run
from ..recording import Plan


@dataclass(frozen=True)
class Options:
    """The options of `align` that a method's plan takes."""

    averages: int | None
    iterations: int | None
    keep_orbit: bool
    generator: Any
    buffer: Any


@dataclass(frozen=True)
class Method:
    """A method of `align`. What it needs of a machine and its forecast are in `planning.methods`.

    Attributes
    ----------
    plan
        Chooses what to move and when to read.
    steers
        Whether it moves correctors. If not, the gate does not let it.
    takes_generator
        Whether it can use a lab's waveform generators and fast BPM data.
    guard
        Checks, asks, runs the plan and restores.
    """

    name: str
    plan: Callable[[Run, Options], Plan[None]]
    steers: bool = True
    takes_generator: bool = False
    guard: Callable[..., Plan[str]] = run_guarded
