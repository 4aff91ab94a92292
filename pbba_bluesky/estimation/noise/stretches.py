"""A run's points in stretches, each with the differences that the fit explains, made white."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pbba_bluesky.arrays import PLANES, Array

from ..model.section import Readings, Section, State
from ..parameters import Named
from .sources import Stretch

_MOST_POINTS = 40  # the cost of learning the noise grows as the cube of a stretch's length
_COUPLING = 0.1  # of a step's mean square orbit, the part whose errors show in the other plane


@dataclass(frozen=True, eq=False)
class Whitened:
    """The linearised problem over one stretch. Arrays run over modes, and then over time."""

    state: State
    stretch: Stretch
    whitening: Array
    jacobian: Array
    residual: Array
    by_reading: Array  # not whitened
    steers: Array  # the differences in which correctors move
    unused: Named  # the derivatives by the blocks that are not fitted; not whitened

    @property
    def flat(self) -> tuple[Array, Array]:
        """The jacobian and the residual, as the solver takes them."""
        return self.jacobian.reshape(self.residual.size, -1), self.residual.ravel()

    def with_residual(self, residual: Array) -> "Whitened":
        return replace(self, residual=residual)

    def with_residual_of(self, whole: State, modes: Array) -> "Whitened":
        """Return the same problem with the residual of another state, which covers its points."""
        start = int(self.state.numbers[0] - whole.numbers[0])
        state = whole.between(start, start + len(self.state.numbers))
        return self.with_residual(white_residual(state, modes, self.whitening, self.stretch))

    def white(self, columns: Array) -> Array:
        """Return other derivatives of the residual's modes, as further columns of the jacobian."""
        weights = self.whitening @ self.stretch.differences
        return np.reshape(weights @ columns, (self.residual.size, -1))


def cut(whole: State) -> list[State]:
    """Return the stretches' states. Each begins with the point at which the one before ends."""
    points = len(whole.numbers)
    cuts = np.linspace(0, points - 1, 1 + -(-points // _MOST_POINTS)).round().astype(int)
    return [whole.between(start, end + 1) for start, end in pairwise(cuts)]


def stretch_of(section: Section, p: Named, state: State, data: Readings) -> Stretch:
    """Return the times of the state's points, and how large each step between them is."""
    points, orbit = [data.points[number] for number in state.numbers], section.orbit
    epochs = np.array([point.epoch for point in points])
    steps = np.diff(np.eye(len(points)), axis=0)[np.diff(epochs) == 0]
    fields = np.zeros((len(steps), len(section.magnets.k2)), complex)
    fields[:, section.magnets.modulated] = (steps @ state.dk_over_k) * (
        np.maximum(steps, 0) @ section.magnets.per_modulation(p, state.u)
    )
    squares = {
        ("beam", "steering"): np.square(steps @ state.kicks) @ np.square(orbit.steered.T),
        ("beam", "modulation"): np.square(fields.view(float)) @ np.square(orbit.green.T),
        ("BPM", "steering"): np.square(steps @ state.b),
    }
    sizes = {}
    for (shape, kind), values in squares.items():
        planes = values.reshape(len(steps), 2, len(section.bpms)).mean(axis=2).T
        for plane, mixed in zip(PLANES, planes + _COUPLING * planes[::-1]):
            sizes[f"{shape} {plane}", kind] = np.diag(mixed)
    # What the model misses of a magnet's shift is in part the same at each step of that magnet.
    per_field = np.square(orbit.green).reshape(2, len(section.bpms), -1).mean(axis=1)
    for plane, mixed in zip(PLANES, per_field + _COUPLING * per_field[::-1]):
        sizes[f"beam {plane}", "pattern"] = fields.view(float) * mixed @ fields.view(float).T
    # A distorted orbit is longer, and so changes a ring's energy. A line's launch stays as it is.
    if section.model.machine.is_ring:
        sizes["entering", "steering"] = np.diag(np.square(steps @ state.b).mean(axis=1))
        sizes["entering", "modulation"] = sizes["beam x", "modulation"]
    times, counts = np.transpose([(point.beam_time, point.count) for point in points])
    interval = section.model.machine.timing.orbit_read_s
    spans = np.array([point.span(interval) for point in points])
    has_scans = data.points[-1].label.purpose == "scan" and data.points[-1].epoch > 0
    return Stretch(times, counts, spans, steps, sizes, epochs if has_scans else None)


def white_residual(state: State, modes: Array, whitening: Array, stretch: Stretch) -> Array:
    steps = (stretch.differences @ state.residual @ modes).T
    return np.asarray((whitening @ steps[..., None])[..., 0])
