"""A made-up undulator line of 32 cells, with quadrupoles on movers and no correctors.

Its figures are round numbers for a hard X-ray free-electron laser. Each cell has an undulator of
3.4 m, which is taken as a drift, and a quadrupole of 3 T integrated gradient at 13.6 GeV. The
quadrupole's mover carries the BPM behind it.
"""

from dataclasses import replace

from .channels import ENERGY, MOVER_ROLES, Channel, made_up_channel
from .lattice import Element, Lattice, numbered

ENERGY_GEV = 13.6
ENERGIES_GEV = (4.5, 7.0, 9.25, 13.6)  # of its energy scan
_CELLS = 32
_LENGTH, _K1 = 0.08, 0.825  # of a quadrupole, in m and 1/m²


def lattice() -> Lattice:
    elements = []
    for cell in range(1, _CELLS + 1):
        elements += [
            Element(f"UND{cell:02}", "drift", 3.4),
            Element("DRIFT", "drift", 0.2),
            Element(f"QU{cell:02}", "quadrupole", _LENGTH, _K1 if cell % 2 else -_K1),
            Element("DRIFT", "drift", 0.12),
            Element(f"BPM{cell:02}", "bpm"),
            Element("DRIFT", "drift", 0.2),
        ]
    return numbered(elements)


def channels(line: Lattice) -> list[Channel]:
    """Return the channels that no element's kind implies: the movers and the energy."""
    cells = list(enumerate(zip(line.matching("QU*"), line.matching("BPM*")), 1))
    movers = [
        replace(made_up_channel(line, magnet, role, number), carries=(bpm,))
        for role in MOVER_ROLES
        for number, (magnet, bpm) in cells
    ]
    pvs = "SIM:ENERGY:SP", "SIM:ENERGY:RB"
    return [*movers, Channel("ENERGY", ENERGY, *pvs, low=3.0, high=15.0, tolerance=0.03)]
