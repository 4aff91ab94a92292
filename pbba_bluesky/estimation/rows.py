"""One row of a run's table of offsets."""

from dataclasses import dataclass

import numpy as np

from .status import Status

_UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True)
class Row:
    """One BPM's outcome. Pairs are (x, y) in metres, and NaN where not known.

    Attributes
    ----------
    bpm, magnet
        The names of the BPM, and of the magnet that it was aligned to.
    status, ok
        "ok" or one of seven reasons why not, and the same as true or false.
    cause
        What went wrong, more exactly than the status says; empty if it is ok.
    offset, error
        What the BPM reads with the beam on the centre, and one standard deviation of that.
    bound, bound_fault
        How far the offset can be off if any one fault has gone unnoticed, and that fault.
    setting
        The BPM's offset PVs during the run.
    """

    bpm: str
    magnet: str
    status: str
    offset: tuple[float, float] = _UNKNOWN
    error: tuple[float, float] = _UNKNOWN
    setting: tuple[float, float] = _UNKNOWN  # the BPM's offset PVs during the run
    scatter: tuple[float, float] = _UNKNOWN  # between repeats
    parallel: tuple[float, float] = _UNKNOWN  # the offset parallel to the starting orbit
    distance: tuple[float, float] = _UNKNOWN  # of the corrected orbit from the centre
    bound: tuple[float, float] = _UNKNOWN
    bound_fault: tuple[str, str] = ("", "")
    cause: str = ""

    @property
    def verdict(self) -> str:
        """The most exact words for the outcome. Rows of earlier releases have no `cause`."""
        return self.cause or self.status

    @property
    def ok(self) -> bool:
        return self.status == Status.OK
