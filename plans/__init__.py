"""Bluesky plans. Each takes a `Rig` first, and leaves the machine as it found it."""

from .alignment import align, align_group
from .applying import apply_offsets
from .guard import guarded
from .methods.bowtie import bowtie
from .methods.dispersion_free import steer_dispersion_free
from .methods.optimisers import optimise
from .methods.responses import measure_ios_response, measure_orbit_response
from .safety.restore_plan import restore
from .stubs import bump, correct_ios, measure_ios, modulate

__all__ = [
    "align",
    "align_group",
    "apply_offsets",
    "bowtie",
    "bump",
    "correct_ios",
    "guarded",
    "measure_ios",
    "measure_ios_response",
    "measure_orbit_response",
    "modulate",
    "optimise",
    "restore",
    "steer_dispersion_free",
]
