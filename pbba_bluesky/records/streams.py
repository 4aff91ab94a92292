"""How a run's set-up and points are laid out as events, in both directions."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from pbba_bluesky.arrays import PLANES, Array, rms
from pbba_bluesky.estimation.assessment import Assessment
from pbba_bluesky.estimation.log import Log
from pbba_bluesky.estimation.model.machine import Model
from pbba_bluesky.estimation.parameters import HARDWARE
from pbba_bluesky.estimation.readings import Label, Point, Setup
from pbba_bluesky.estimation.rows import Row
from pbba_bluesky.machines.channels import Channel
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.planning.design import Design
from pbba_bluesky.planning.waves import Waves
from pbba_bluesky.raw_readings import FeedbackReadings, Sweep

from .earlier_methods import with_method_traits

FORMAT = 3  # of a run's documents; `pbba_format` in the start document
Event = Mapping[str, Any]
# Format 1 has two of the priors under other names, beside matrices that follow from the lattice.
_FORMAT_1_PRIORS = {"bpm_gains": "bpm_gain", "corrector_gains": "corrector_gain"}
_NAME_LISTS = ("proven", "without_readback")
_TUNE_KEYS = ("tune_shift_x", "tune_shift_y")
_REMEMBERED = ("modulation_gain", "modulation_gain_error")


def by_plane(values: Event) -> dict[str, Any]:
    """An array of both planes becomes NAME_x and NAME_y: Tiled's writer takes only one axis."""
    result: dict[str, Any] = {}
    for key, value in values.items():
        is_both = not isinstance(value, str) and np.ndim(value) == 2
        result |= {f"{key}_{p}": own for p, own in zip(PLANES, value)} if is_both else {key: value}
    return result


def array_in(data: Event, key: str) -> Array:
    """Its inverse. Format 1 has such arrays whole."""
    return np.array(data[key] if key in data else [data[f"{key}_{p}"] for p in PLANES], float)


def setup_event(model: Model) -> dict[str, Any]:
    values = dict(vars(model.setup))
    known = {f"known_{name}": np.ravel(prior) for name, prior in values.pop("known").items()}
    values |= {key: json.dumps(values[key]) for key in _NAME_LISTS}
    values["earlier"], values["earlier_error"] = values["earlier"]
    texts = {"machine": model.machine.to_json(), "design": model.design.to_json()}
    return texts | values | known


def from_setup_event(data: Event) -> Model:
    data = with_method_traits(data)
    names = {f"known_{name}": name for name in (*HARDWARE, *_REMEMBERED)} | _FORMAT_1_PRIORS
    found: dict[str, Any] = {key: tuple(json.loads(data.get(key, "[]"))) for key in _NAME_LISTS}
    found |= {key: array_in(data, key) for key in ("strengths", "kicks", "bpm_settings", "earlier")}
    if "earlier" not in data:
        found["earlier"] = np.array([found["earlier"], array_in(data, "earlier_error")])
    setup = Setup(
        data["method"],
        **found,
        repeats=int(data["repeats"]),
        title=data["title"],
        outcome=data["outcome"],
        steers=bool(data["steers"]),
        under_feedback=bool(data.get("under_feedback")),
        known={name: np.array(data[key], float) for key, name in names.items() if key in data},
    )
    return Model(Machine.from_json(data["machine"]), Design.from_json(data["design"]), setup)


def point_event(point: Point, log: Log) -> dict[str, Any]:
    """Return the event for the latest point of a log, or for a whole sweep."""
    tunes = dict(zip(_TUNE_KEYS, point.tune_shift)) if log.machine.beam.tune_pvs else {}
    x, y = rms(log.orbit_change(point.orbit))
    return {
        **asdict(point.label),
        "epoch": point.epoch,
        "count": point.count,
        "beam_time": point.beam_time,
        "orbit": point.orbit,
        "scatter": point.scatter,
        "kick_changes": point.kicks,
        "dk_over_k": point.modulation,
        "magnets_out": log.magnets_out,
        "correctors_out": log.correctors_out,
        "holding": point.holding,
        **tunes,
        "orbit_change_x": x,
        "orbit_change_y": y,
    }


def reading_events(point: Point) -> list[dict[str, Any]]:
    """An event for each reading. Under feedback, those while the orbit settled come first."""
    if (own := point.feedback) is None:
        return [{"bpm": orbit} for orbit in point.samples]
    parts = ((own.settling_orbits, own.settling_kicks, True), (point.samples, own.kicks, False))
    return [
        {"bpm": orbit, "feedback_kicks": kick, "settling": is_settling}
        for orbits, kicks, is_settling in parts
        for orbit, kick in zip(orbits, kicks)
    ]


def from_point_event(data: Event, readings: Sequence[Event], design: Design) -> Point:
    """`readings` are the point's events in the stream of that name."""
    orbit, scatter, kicks = (array_in(data, key) for key in ("orbit", "scatter", "kick_changes"))
    iteration, bump, group = (int(data[key]) for key in ("iteration", "bump", "group"))
    samples = np.array([(event["bpm_x"], event["bpm_y"]) for event in readings], float)
    feedback = None
    if readings and "settling" in readings[0]:
        settling = np.array([event["settling"] > 0 for event in readings])
        read = np.array([array_in(event, "feedback_kicks") for event in readings])
        feedback = FeedbackReadings(read[~settling], samples[settling], read[settling])
        samples = samples[~settling]
    if "dk_over_k" in data:
        modulation = array_in(data, "dk_over_k")
    else:  # before format 3, all magnets of a group had the same part of their planned size
        modulation = design.modulation(group, data["side"], array_in(data, "magnets_out") > 0)
    return Point(
        Label(data["purpose"], iteration, bump, group, data["side"]),
        int(data["epoch"]),
        data["beam_time"],
        modulation,
        kicks,
        orbit,
        scatter,
        int(data["count"]),
        samples.reshape(-1, *orbit.shape),
        array_in(data, "holding") > 0 if "holding_x" in data else np.zeros(orbit.shape, bool),
        feedback=feedback,
        tune_shift=(data.get(_TUNE_KEYS[0], np.nan), data.get(_TUNE_KEYS[1], np.nan)),
    )


def sweep_columns(sweep: Sweep | None, number: int) -> dict[str, list[Any]]:
    """A page of the `waves` stream; without a sweep, an empty one."""
    names = ("point", "read_at", "written_at", "wave_time", "bpm_x", "bpm_y", "stamp_x", "stamp_y")
    if sweep is None:
        return {name: [] for name in names}
    times = [
        np.full(len(sweep.read_at), float(number)),
        sweep.read_at,
        sweep.written_at,
        sweep.wave_time,
    ]
    arrays = [*sweep.readings.swapaxes(0, 1), *sweep.stamps.swapaxes(0, 1)]
    return dict(zip(names, [*(own.tolist() for own in times), *map(list, arrays)]))


def from_sweep_events(waves: str, events: Sequence[Event]) -> Sweep:
    """Of one point. A sweep that was cut short and begun again has left its rows before these."""
    starts = np.flatnonzero(np.diff([np.inf, *(event["wave_time"] for event in events)]) <= 0)
    names = ("read_at", "written_at", "wave_time", "bpm", "stamp")
    columns = (
        np.array([array_in(event, name) for event in events[starts[-1] :]]) for name in names
    )
    return Sweep(Waves.from_json(waves), *columns)


def results_event(
    rows: Sequence[Row],
    assessment: Assessment | None,
    gains: Mapping[Channel, tuple[float, float]] | None = None,
) -> dict[str, Any]:
    """The run's outcome, for lists and histories that cannot wait for a fit of every run."""
    return {
        "offset_rows": json.dumps([list(vars(row).values()) for row in rows]),
        "definition": assessment.definition if assessment else "",
        "reference_orbit": json.dumps(assessment and vars(assessment.orbit)),
        "proven_gains": json.dumps(
            [[*_wiring(channel), *both] for channel, both in (gains or {}).items()]
        ),
    }


def proven_gains_in(data: Event, channels: Sequence[Channel]) -> dict[str, tuple[float, float]]:
    """Return the gains and errors in a results event, for those supplies that are wired as then."""
    found = {tuple(row[:-2]): tuple(row[-2:]) for row in json.loads(data.get("proven_gains", "[]"))}
    return {c.element: found[_wiring(c)] for c in channels if _wiring(c) in found}


def _wiring(channel: Channel) -> tuple[str, str, float]:
    return channel.element, channel.setpoint_pv, channel.scale


def from_results_event(data: Event) -> list[Row]:
    """Return the rows that a results event holds. JSON has made lists of their pairs."""
    return [
        Row(*(tuple(cell) if isinstance(cell, list) else cell for cell in cells))  # type: ignore[arg-type]
        for cells in json.loads(data["offset_rows"])
    ]
