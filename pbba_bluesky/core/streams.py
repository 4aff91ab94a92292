"""How a run's set-up and points are laid out as events, in both directions."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from pbba_bluesky.machines.description import Machine

from .design import Design
from .estimator import Estimator
from .points import Label, Point
from .response import Response
from .result import Setup

FORMAT = 1  # of a run's documents; `pbba_format` in the start document


def setup_event(estimator: Estimator, setup: Setup) -> dict[str, Any]:
    matrices = {key: value for key, value in vars(estimator.response).items() if value is not None}
    return {
        "machine": estimator.machine.to_json(),
        "design": estimator.design.to_json(),
        **vars(setup),
        **matrices,
    }


def from_setup_event(data: Mapping[str, Any]) -> tuple[Estimator, Setup]:
    def arrays(*keys: str) -> dict[str, Any]:
        return {key: np.array(data[key], float) for key in keys if key in data}

    response = Response(
        **arrays(
            "ios", "at_bpms", "at_magnets", "bpm_gains", "corrector_gains", "knobs", "crosstalk"
        )
    )
    setup = Setup(
        data["method"],
        repeats=int(data["repeats"]),
        **arrays("strengths", "kicks", "bpm_settings", "earlier"),
    )
    machine, design = Machine.from_json(data["machine"]), Design.from_json(data["design"])
    return Estimator(machine, design, response), setup


def point_event(point: Point) -> dict[str, Any]:
    return {
        **asdict(point.label),
        "epoch": point.epoch,
        "count": point.count,
        "beam_time": point.beam_time,
        "orbit": point.orbit,
        "scatter": point.scatter,
        "kick_changes": point.kicks,
        "magnets_out": point.magnets_out,
        "correctors_out": point.correctors_out,
    }


def from_point_event(data: Mapping[str, Any]) -> Point:
    numbers = (int(data[key]) for key in ("iteration", "bump", "group"))
    return Point(
        Label(data["purpose"], *numbers, side=data["side"]),  # type: ignore[misc]
        int(data["epoch"]),
        np.array(data["orbit"], float),
        np.array(data["scatter"], float),
        int(data["count"]),
        np.array(data["kick_changes"], float),
        np.array(data["magnets_out"], float) > 0,
        np.array(data["correctors_out"], float) > 0,
        data["beam_time"],
    )
