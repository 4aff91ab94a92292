"""Another program's readings, in SI units and in the order of a machine's devices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pbba_bluesky.arrays import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Orbits in the order taken. The first axis of each array runs over them.

    Attributes
    ----------
    orbits
        Planes by the machine's BPMs, in metres; NaN where there is no reading.
    modulation
        The relative change of strength of each of `machine.magnets`; exactly 0 for none.
    kicks
        Planes by the machine's knobs: the change of kick in rad; exactly 0 for none.
    scans
        A number that changes wherever the orbit may have changed for unknown reasons.
    sources
        Where each orbit stands, for error messages: a file, and its line or step.
    times
        In seconds, never falling; None if the files do not tell.
    began
        The Unix time of the first orbit; None if the files give no date.
    bpm_settings
        Planes by BPMs, and not by orbit: the offset settings in metres; NaN where not known.
    pairs
        The BPM of each magnet, as far as the files name it.
    """

    orbits: Array
    modulation: Array
    kicks: Array
    scans: Array
    sources: tuple[str, ...]
    times: Array | None
    began: float | None
    bpm_settings: Array
    pairs: Mapping[str, str] = field(default_factory=dict)
