"""SPEAR3 at SLAC: 18 double-bend cells, four of which match the two long straights.

The figures are those of the Matlab Middle Layer's `sp3v82` deck and device lists (SLAC;
G. Portmann, J. Corbett and others; github.com/atcollab/MML).

A cell is written as words: a number is a drift in metres, and FAMILY.n is the element
FAMILY_<cell>_<n>, and the Middle Layer's device [cell n]. Quadrupoles take their gradients in order
from the cell's list.
"""

from collections.abc import Iterator
from dataclasses import replace

from .channels import BPM_ROLES, CORRECTOR_ROLES, Channel
from .lattice import Element, Lattice, numbered

_ARC = """
    BPM.1 .12404125 QF.1 .19076525 HCM.1 VCM.1 .19081045 QD.1 .21690312 BEND.1 .20363267 SD.1
    .16558 VCM.2 .43639 SF.1 {before_qfc} QFC.1 .17381185 SF.2 .17084 HCM.3 .43113 SD.2
    {before_bend} BEND.2 .21690312 QD.2 .17710045 HCM.4 VCM.4 .20447525 QF.2 .12404125 BPM.6
"""
_STANDARD = _ARC.format(before_qfc=".110646 BPM.4 .06316585", before_bend=".20363267")
_CELL_12 = _ARC.format(before_qfc=".17381185", before_bend=".044418 BPM.5 .15921467")
_FROM_STRAIGHT = """
    BPM.1 .12406665 QDX.1 .19030525 HCM.1 VCM.1 .19273445 QFX.1 .2630397 QDY.1 .21584572 BDM.1
    .22254047 SDM.1 .2016 VCM.2 .97976828 SFM.1 .1106966 BPM.4 .06311325 QFY.1 .17380985 SFM.2
    .171 HCM.3 1.01037 SDM.2 .22254047 BDM.2 .46584572 QDZ.1 .18430525 HCM.4 VCM.4 .21230525
    QFZ.1 .12393965 BPM.7 4.551871
"""
_TO_STRAIGHT = """
    BPM.1 .12404125 QFZ.1 .19830525 HCM.1 VCM.1 .19830525 QDZ.1 .46584572 BDM.1 .22254047 SDM.1
    .202 VCM.2 .97937 SFM.1 .1106968 BPM.4 .06311305 QFY.1 .17380985 SFM.2 .16899852 HCM.3 1.01237
    SDM.2 .22254047 BDM.2 .21584572 QDY.1 .2630397 QFX.1 .19223445 HCM.4 VCM.4 .19080525 QDX.1
    .05622325 BPM.7
"""
_CHICANE = """
    .1381 CD.1 HCM.5 CD.2 2.3438 BPM.9 .043 CD.3 HCM.6 CD.4 .1055 Q9S.1 VCM.7 .2380398 Q9S.2
    .11973445 BPM.10 .11830505 Q9S.3 VCM.8 .12560545 CD.5 HCM.9 CD.6 .045 BPM.11 2.2922 CD.7
    HCM.10 CD.8 .0997
"""
_QFC = 1.7486419807
_ARC_K1 = (1.75313051068, -1.50351952252, _QFC, -1.50351952252, 1.75313051068)
_ARC_END_K1 = (1.79610720693, -1.94274487191, _QFC, -1.3745973934, 1.66855623587)
_WEST_K1 = (
    *(-1.35213758337, 1.78890129426, -1.22818709216),
    *(1.48149489015, -1.29255490633, 1.65213714935),
)
_CELL_9_K1 = (
    *(1.62391564364, -0.971446090856, 1.48766744751),
    *(-1.31636306652, 1.39371722588, -0.506202543201),
    *(1.40488999037, -1.9703094124, 1.42029371845),
)
_CELL_10_K1 = (
    *(-0.498609505069, 1.37521695577, -1.30448555006),
    *(1.47932642, -0.957755695355, 1.59630907778),
)
_SPECIAL_CELLS = {
    1: ("3.6792386" + _FROM_STRAIGHT, _WEST_K1),
    2: (_STANDARD + "2.811868", _ARC_END_K1),
    8: (_STANDARD + "4.5517694", _ARC_END_K1[::-1]),
    9: (_TO_STRAIGHT + _CHICANE, _CELL_9_K1),
    10: (_FROM_STRAIGHT, _CELL_10_K1),
    11: (_STANDARD + "2.811868", _ARC_END_K1),
    12: (_CELL_12 + "2.811868", _ARC_K1),
    17: (_STANDARD + "4.5517694", _ARC_END_K1[::-1]),
    18: (_TO_STRAIGHT + "3.747082", _WEST_K1[::-1]),
}
_QUADRUPOLE_LENGTHS = {
    "QD": 0.1634591,
    "QFC": 0.5123803,
    "QFY": 0.5123803,
    "QFX": 0.6105311,
    "Q9S.2": 0.6105311,
}
_SEXTUPOLES = {
    "SF": (0.21, 33.5552185001),
    "SD": (0.25, -40.6468135967),
    "SFM": (0.21, 15.0),
    "SDM": (0.21, -17.0),
}
_BENDS = {"BEND": (1.5048, 0.18479957), "BDM": (1.14329, 0.138599675894)}
_CHICANE_HALF_ANGLES = (0.001, 0.00241625, -0.00741625, 0.004)
_THIN = {"BPM": "bpm", "HCM": "hcorrector", "VCM": "vcorrector"}
_FAMILIES = dict(zip((*BPM_ROLES, *CORRECTOR_ROLES), ("BPMx", "BPMy", "HCM", "VCM")))


def lattice() -> Lattice:
    return numbered([element for cell in range(1, 19) for element in _cell(cell)])


def with_device(channel: Channel) -> Channel:
    """Return a BPM's or corrector's channel with its device in SPEAR3's Middle Layer."""
    if channel.role not in _FAMILIES:
        return channel
    _, cell, number = channel.element.split("_")
    return replace(channel, device=f"{_FAMILIES[channel.role]} {int(cell)} {number}")


def _cell(cell: int) -> Iterator[Element]:
    words, gradients = _SPECIAL_CELLS.get(cell, (_STANDARD + "2.811868", _ARC_K1))
    k1 = iter(gradients)
    for word in words.split():
        if not word[0].isalpha():
            yield Element("DRIFT", "drift", float(word))
            continue
        family, number = word.split(".")
        name = f"{family}_{cell:02}_{number}"
        if family in _THIN:
            yield Element(name, _THIN[family])
        elif family in _SEXTUPOLES:
            length, k2 = _SEXTUPOLES[family]
            yield Element(name, "sextupole", length, k2=k2)
        elif family in _BENDS:
            length, angle = _BENDS[family]
            edge = angle / 2
            yield Element(name, "dipole", length, -0.31537858, angle=angle, e1=edge, e2=edge)
        elif family == "CD":
            magnet, second_half = divmod(int(number) - 1, 2)
            angle = _CHICANE_HALF_ANGLES[magnet]
            e1, e2 = (0.0, angle) if second_half else (angle, 0.0)
            yield Element(name, "dipole", 0.055, angle=angle, e1=e1, e2=e2)
        else:
            length = _QUADRUPOLE_LENGTHS.get(word, _QUADRUPOLE_LENGTHS.get(family, 0.3533895))
            yield Element(name, "quadrupole", length, next(k1))
