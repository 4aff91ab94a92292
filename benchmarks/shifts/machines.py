"""Small rings and lines, drawn from a seed, with the kinds of hardware that labs have."""

import math
from dataclasses import replace

import numpy as np

from pbba_bluesky.machines.channels import (
    CORRECTOR_ROLES,
    MOVER_ROLES,
    Channel,
    Select,
    made_up_channel,
)
from pbba_bluesky.machines.description import Beam, EnergyScan, Limits, Machine, Moves, Timing
from pbba_bluesky.machines.lattice import Element, Lattice, numbered
from pbba_bluesky.machines.roles import assign_channels
from pbba_bluesky.optics.linear import FOCUS, UnstableOptics, compute_optics
from pbba_bluesky.optics.maps import gradients_of

# A ring of weak bends stands for some cells of a multi-bend ring: little dispersion, a low
# momentum compaction, and strong sextupoles.
SHAPES = ("ring", "multi-bend ring", "line")
HARDWARE = ("supplies", "trims", "shunts")
LATER_HARDWARE = ("shared supplies", "movers")  # drawn apart, so that seeds keep their shifts
CURRENT, INTERLOCK, TUNES = "BEAM:CURRENT", "BEAM:INJECTING", ("BEAM:TUNE:X", "BEAM:TUNE:Y")
FEEDBACK = "BEAM:FEEDBACK"


def draw_machine(rng: np.random.Generator, shape: str, hardware: str) -> Machine:
    is_ring = shape != "line"
    lattice = _lattice(rng, shape)
    channels = [replace(c, where="the campaign") for c in assign_channels(lattice, {})[0]]
    quadrupoles = [channel for channel in channels if channel.role == "quadrupole"]
    if hardware in ("trims", "shunts"):
        channels += [_second_supply(channel, hardware) for channel in quadrupoles]
    if hardware == "shared supplies":
        channels += _shared_supplies(quadrupoles, int(rng.choice([1, 2, 3])))
    if hardware == "movers":
        channels = [c for c in channels if c.role not in CORRECTOR_ROLES]
        channels += _movers(lattice, quadrupoles, carry_bpms=rng.random() < 0.7)
    return Machine(
        "shift",
        "ring" if is_ring else "line",
        1.0,
        lattice,
        tuple(sorted(channels, key=lambda channel: lattice.index[channel.element])),
        limits=Limits(max_shunts_on=2 if hardware == "shunts" and len(quadrupoles) > 14 else None),
        timing=Timing(orbit_read_s=float(rng.choice([1.0, 1.0, 0.25]))),
        moves=Moves(ramp_steps=int(rng.choice([1, 1, 4]))),
        beam=Beam(
            CURRENT,
            50.0,
            (INTERLOCK,),
            max_wait_s=200.0,
            tune_pvs=TUNES if is_ring and rng.random() < 0.25 else (),
        ),
    )


def with_energy_scan(line: Machine) -> Machine:
    """Give a line an energy channel in MeV, and energies at which its strong lattice is stable."""
    energy = Channel("ENERGY", "energy", "E:SP", "E:RB", "", 1e-3, 500, 2000, 2, "the campaign")
    scan = EnergyScan((0.85, 1.3, 1.8), settle_s=20.0)
    return replace(line, channels=(*line.channels, energy), energy_scan=scan)


def _second_supply(main: Channel, hardware: str) -> Channel:
    names = {"setpoint_pv": f"{main.element}:TRIM:SP", "readback_pv": f"{main.element}:TRIM:RB"}
    if hardware == "shunts":
        return replace(main, role="shunt", scale=-2 * main.scale, low=0, high=1, **names)
    return replace(main, role="trim", scale=abs(main.scale) / 2, low=-10, high=10, **names)


def _shared_supplies(quadrupoles: list[Channel], count: int) -> list[Channel]:
    """Return trims that `count` supplies serve, each behind a relay."""
    trims = []
    for number, main in enumerate(quadrupoles):
        position, supply = divmod(number, count)
        names = {"setpoint_pv": f"SHARED{supply}:SP", "readback_pv": f"SHARED{supply}:RB"}
        select = Select(f"SHARED{supply}:SELECT", position + 1)
        trims.append(replace(_second_supply(main, "trims"), select=select, **names))
    return trims


def _movers(lattice: Lattice, quadrupoles: list[Channel], carry_bpms: bool) -> list[Channel]:
    return [
        replace(
            made_up_channel(lattice, magnet.element, role, number),
            carries=(f"BPM_{number}",) if carry_bpms else (),
            where=magnet.where,
        )
        for role in MOVER_ROLES
        for number, magnet in enumerate(quadrupoles, 1)
    ]


def _lattice(rng: np.random.Generator, shape: str) -> Lattice:
    """FODO cells with tunes that are clear of resonances, and about zero chromaticity."""
    cells, skipped = int(rng.integers(6, 9)), int(rng.choice([0, 0, 3]))
    cells -= 2 * (shape == "line")
    angle = math.pi / cells * {"ring": 1, "multi-bend ring": 0.3, "line": 0}[shape]
    while True:
        gradients = rng.uniform(1.1, 1.6), -rng.uniform(1.0, 1.4)
        lattice = _cells(cells, angle, gradients, np.zeros(2), skipped)
        if not angle:
            return lattice
        try:
            optics = compute_optics(lattice, True, gradients_of(lattice))
        except UnstableOptics:
            continue
        total, difference = optics.tunes.sum() % 1, np.diff(optics.tunes)[0] % 1
        if (
            optics.resonance_gaps.min() > 0.12
            and 0.1 < min(total, difference) < max(total, difference) < 0.9
        ):
            break
    rates = FOCUS * optics.beta * lattice.column("length")
    eta = optics.dispersion[0, : len(lattice)]
    families = [lattice.sites(lattice.matching(name)) for name in ("SF", "SD")]
    matrix = np.transpose([rates[:, own] @ eta[own] for own in families])
    return _cells(
        cells, angle, gradients, np.linalg.solve(matrix, rates @ lattice.column("k1")), skipped
    )


def _cells(
    cells: int, angle: float, gradients: tuple[float, float], k2: np.ndarray, skipped: int
) -> Lattice:
    """Every `skipped`th quadrupole has no corrector."""
    elements = []
    for half in range(2 * cells):
        kind = "FD"[half % 2]
        steers = not (skipped and half % skipped == skipped - 1)
        elements += [
            *[Element("K", "corrector")] * steers,
            Element("D", "drift", 0.3),
            Element(f"Q{kind}", "quadrupole", 0.3, float(gradients[half % 2])),
            Element("D", "drift", 0.1),
            Element("BPM", "bpm"),
            Element("D", "drift", 0.1),
            Element(f"S{kind}", "sextupole" if angle else "drift", 0.1, k2=float(k2[half % 2])),
            Element("B", "dipole" if angle else "drift", 1.6, angle=angle),
            Element("D", "drift", 1.1),
        ]
    return numbered(elements)
