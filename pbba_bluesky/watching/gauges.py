"""How much of each limit a run uses, by its latest readings. Nothing here reads the machine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from pbba_bluesky.arrays import Array, largest
from pbba_bluesky.estimation.readings import Point
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.response import energy_response
from pbba_bluesky.plans.measuring.run import Run
from pbba_bluesky.records.report.verdict import current_in_words


@dataclass(frozen=True)
class Gauge:
    """The largest size of a quantity, and its limit, in one unit."""

    name: str
    value: float
    limit: float
    unit: str

    @property
    def fraction(self) -> float:
        return self.value / self.limit


def gauges(run: Run) -> Iterator[Gauge]:
    """Give a gauge for each limit, at the latest point or over the latest sweep of sine waves."""
    machine, points = run.rig.machine, _latest_points(run)
    limits = machine.limits
    orbit = largest([np.abs(run.log.orbit_change(point.orbit)) for point in points])
    yield Gauge("Orbit change", 1e3 * orbit, limits.max_orbit_change_mm, "mm")
    most = limits.max_modulation if run.design.order == 1 else limits.max_sextupole_modulation
    modulation = largest([np.abs(point.modulation) for point in points])
    yield Gauge("Change of strength", 100 * modulation, 100 * most, "%")
    kicks = np.array([point.kicks for point in points]) * run.corrector_limits.gains
    if run.setup.steers:
        kick = largest(np.abs(kicks) * ~machine.is_rf)
        yield Gauge("Change of kick", 1e3 * kick, limits.max_kick_change_mrad, "mrad")
    if machine.is_ring:
        yield Gauge("Tune shift", largest(np.abs(tune_shift(run))), limits.max_tune_shift, "")
    if machine.is_ring and run.setup.steers:
        energy = largest(np.abs(kicks[:, 0] @ energy_response(machine)))
        yield Gauge("Energy change", 100 * energy, 100 * limits.max_energy_change, "%")


def beam_facts(run: Run, start: Mapping[str, Any]) -> dict[str, str]:
    """Return the beam current and the tunes, as the run last read them."""
    machine, current = run.rig.machine, run.rig.permit.latest_current
    facts = {"Beam current": "not watched"}
    if machine.beam.current_pv:
        facts["Beam current"] = (
            current_in_words(current, start, machine) if np.isfinite(current) else "no reading"
        )
    if machine.is_ring:
        is_measured = bool(machine.beam.tune_pvs)
        x, y = (run.start.tunes if is_measured else optics_of(machine).tunes) + tune_shift(run)
        facts["Tunes, measured" if is_measured else "Tunes, by the model"] = f"{x:.4f} / {y:.4f}"
    return facts


def tune_shift(run: Run) -> Array:
    """Return the tunes' shift from the start: as measured, or else as the fitted model has it."""
    points = _latest_points(run)
    if run.rig.machine.beam.tune_pvs:
        return np.array(points[-1].tune_shift)
    model = run.tune_model
    worst = max(points, key=lambda point: largest(abs(model.by_member(point.modulation).sum(1))))
    return model.shift(dk_over_k=worst.modulation)[0]


def _latest_points(run: Run) -> Sequence[Point]:
    points = run.log.points
    return list(takewhile(lambda point: point.swept, reversed(points))) or points[-1:]
