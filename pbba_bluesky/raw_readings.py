"""What the devices hand to the analysis beside plain orbits. Neither of the two knows the other."""

from dataclasses import dataclass

from .arrays import Array
from .planning.waves import Waves


@dataclass(frozen=True, eq=False)
class FeedbackReadings:
    """What is read with a point's orbits while an orbit feedback is on. Time is the first axis."""

    kicks: Array  # the feedback's, at each reading
    # The readings from the move until it had settled; none if an injection came in between.
    settling_orbits: Array
    settling_kicks: Array


@dataclass(frozen=True, eq=False)
class Sweep:
    """One stretch of sine waves, with a row for each update of the BPMs.

    After each update, the waves' next values were written.
    """

    waves: Waves
    read_at: Array  # on our clock, from the start of the run
    written_at: Array
    wave_time: Array  # of the values written; it waits for a late write
    readings: Array  # (rows, 2, M)
    stamps: Array  # on the IOCs' clocks; they only tell new readings from old ones
