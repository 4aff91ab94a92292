"""Ophyd devices. The same classes serve the simulation and EPICS; `open_session` builds them."""

from .bpms import BpmGroup
from .magnets import MagnetGroup
from .rig import Rig

__all__ = ["BpmGroup", "MagnetGroup", "Rig"]
