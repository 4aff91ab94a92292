"""Parallel beam-based alignment (X. Huang's P-BBA) as Bluesky plans.

The public API is the names listed here and those of `pbba_bluesky.plans` and
`pbba_bluesky.devices`. They load on first use, which keeps `pbba --help` quick.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import Any

__path__ = extend_path(__path__, __name__)

_HOMES = {
    "ControlSystem": "devices.control",
    "Errors": "simulation.errors",
    "Fault": "simulation.faults",
    "InputError": "exceptions",
    "MachineError": "exceptions",
    "analyse": "records.analysis",
    "analyse_again": "analysing",
    "analyse_readings": "analysing",
    "calibrate": "records.tables.orbit_response",
    "check_machine": "checking",
    "compare": "records.comparison",
    "history": "records.history",
    "load_machine": "optics.stability",
    "open_catalog": "records.storage.broker",
    "open_session": "session",
    "plan_alignment": "planning.planner",
    "seed_study": "studies",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
