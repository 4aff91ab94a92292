"""The kinds of fault that an energy scan is tested for: a table like that of `faults/kinds.py`.

Each fault changes one parameter of the scan's model, with some course in time. Its place is a BPM,
a source of kicks or a knob. Here `shifts_offset` marks all that last, as these may change
the true offsets.
"""

from dataclasses import replace

from ..faults.kinds import KINDS, NO_SOURCE, THROUGHOUT, Kind, Occasions, Span
from ..status import Cause


def _every_trajectory(span: Span) -> Occasions:
    """Return all points. The first is one too, since a scan's readings count as they are."""
    return [(number, NO_SOURCE) for number in span.numbers.tolist()]


def _throughout(_: Span) -> Occasions:
    return [(THROUGHOUT, NO_SOURCE)]


_FROM_A_POINT_ON, _LATER_POINTS = KINDS["step"].course, KINDS["step"].occasions
SCAN_KINDS = {
    "spike": replace(KINDS["spike"], occasions=_every_trajectory),
    "step": KINDS["step"],
    "kick": replace(KINDS["kick"], occasions=_LATER_POINTS, companions=None, shifts_offset=True),
    "slip": Kind(
        "a mover or corrector that slips", "corrector", _FROM_A_POINT_ON, _LATER_POINTS,
        plausible=KINDS["kick"].plausible, shifts_offset=True,
    ),
    "BPM gain": Kind(
        "a BPM with a wrong gain", "bpm_gain", _FROM_A_POINT_ON, _throughout,
        plausible=1, shifts_offset=True, widest=1,
    ),
    "knob gain": Kind(
        "a mover or corrector with a wrong gain", "knob_gain", _FROM_A_POINT_ON, _throughout,
        plausible=1, shifts_offset=True, widest=1,
    ),
}  # fmt: skip

# The block of the model's parameters in which a fault acts.
BLOCK_OF = {
    "reading": "offset",
    "kick": "kick",
    "corrector": "knob",
    "bpm_gain": "bpm_gain",
    "knob_gain": "knob_gain",
}
OF_A_BPM = ("reading", "bpm_gain")
# The kinds that cost a BPM its value, with the cause that its row then names.
BPM_FAULTS = {"step": Cause.BPM_JUMPED, "BPM gain": Cause.BPM_DISAGREES}
