"""The orbit in one section of a machine, on the design's optics.

The Green's functions G take the fields φ to the BPMs (b) and to the magnets (u). The beam also
moves by itself, so its position in the magnets is taken from the readings themselves:

    u = W·b + L·φ        residual = b − G_b·φ

W interpolates between the BPMs, and L = G_u − W·G_b is the small rest. The residual is then the
beam's own motion on the design's optics, whatever is modulated, plus the BPMs' noise.
"""

from copy import copy

import numpy as np
from scipy.linalg import null_space

from pbba_bluesky.arrays import Array, single
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.movers import carried_response
from pbba_bluesky.optics.response import knob_sites

# Positions between BPMs follow the readings, except for kicks that move a BPM by less than this.
_READING_PER_KICK = 0.3  # m/rad
_FREE = 1e3  # m/rad: the weight that leaves an entering wave as good as free
_ROUNDING = 1e-9


class Orbit:
    """The responses of a section. Complex values lie in real arrays as pairs.

    Attributes
    ----------
    green, steered, entering
        What the channels show per field, per corrector's kick, and per wave from elsewhere.
    interpolation, rest, steered_rest
        W, and L for fields and for kicks.
    basis
        Of the patterns in the readings that the fit looks at.
    """

    def __init__(
        self, machine: Machine, bpms: Array, sites: Array, planes: Array, knobs: Array
    ) -> None:
        """`sites` index the lattice, or past its end slope moments. `knobs` go with `planes`."""
        kickers = knob_sites(machine)[planes, knobs]
        optics, count = optics_of(machine), len(bpms)
        observers = np.concatenate([machine.lattice.sites(machine.bpms)[bpms], sites])
        self._whole_sites = int((sites < len(machine.lattice)).sum())

        def rows(values: Array, energy: Array) -> Array:
            """Stack the channels, then x and y in each site, and last the energy."""
            at_sites = values[:, count:].swapaxes(0, 1).reshape(-1, values.shape[-1])
            return np.vstack([*values[:, :count], at_sites, energy])

        green = optics.coupled_response(observers, sites).swapaxes(2, 3) * [-1, 1]
        self._green = rows(
            green.reshape(2, len(observers), -1),
            (optics.energy_per_kick[:, sites].T * [-1, 1]).ravel(),
        )
        steered = optics.coupled_response(observers, kickers)[..., planes, np.arange(len(planes))]
        carried = carried_response(machine, observers)[planes, :, knobs]
        steered[planes, :, np.arange(len(planes))] += carried
        self._steered = rows(steered, optics.energy_per_kick[planes, kickers])
        self._is_open = count < len(machine.bpms) and (machine.is_ring or bpms[0] > 0)
        waves = optics.rows[:, observers]
        if machine.is_ring:  # past the lattice's end, a wave has gone round once
            length = len(machine.lattice)
            turn = np.eye(4) - np.linalg.inv(np.eye(4) + optics.closing)
            wrapped = observers % length < (observers[count // 2] + length // 2) % length
            waves = np.where(wrapped[:, None], waves @ turn, waves)
            waves = waves[..., : 4 * self._is_open]
        # Waves that are orthogonal at the BPMs have nearly independent amplitudes.
        waves = waves @ np.linalg.pinv(np.linalg.qr(np.vstack(list(waves[:, :count])), mode="r"))
        entering = rows(
            np.dstack([waves, optics.dispersion[:, observers]]), np.eye(waves.shape[2] + 1)[-1]
        )
        sizes = np.linalg.norm(entering[: 2 * count], axis=0)
        self._entering = entering[:, sizes > _ROUNDING] / sizes[sizes > _ROUNDING] * np.sqrt(count)
        self.green, self.steered, self.entering = (
            matrix[: 2 * count] for matrix in (self._green, self._steered, self._entering)
        )
        self._use_channels(machine.reads[:, bpms].ravel())

    @property
    def kicked(self) -> Array:
        """The columns of `green` for kicks in magnets, without the slope moments."""
        return self.green[:, : 2 * self._whole_sites]

    def with_channels(self, good: Array) -> "Orbit":
        """Return the same responses, with an interpolation between the `good` channels alone."""
        orbit = copy(self)
        orbit._use_channels(good)
        return orbit

    def _use_channels(self, good: Array) -> None:
        self.good, count = good, len(good)
        sources = np.hstack(
            [self._green[:, : 2 * self._whole_sites], _FREE * self._entering, self._steered]
        )
        seen = sources[:count] * good[:, None]
        smoothed = seen @ seen.T + _READING_PER_KICK**2 * np.eye(count)
        fill, w = np.split(np.linalg.solve(smoothed, seen @ sources.T).T, [count])
        self._fill = np.hstack([fill, self.steered - fill @ self.steered])[~good]
        rest = self._green[count:] - w @ self.green
        steered = self._steered[count:] - w @ self.steered
        self.interpolation, self.rest, self.steered_rest = w[:-1], rest[:-1], steered[:-1]
        self._energy = np.concatenate([w[-1], steered[-1]])
        self.basis = np.eye(count)[:, good]
        if self._is_open:
            self.basis = self.basis @ null_space(self.entering[good].T, _ROUNDING)
        seen = self.basis.T @ np.hstack([self.kicked, _FREE * self.entering])
        smoothed = seen @ seen.T + _READING_PER_KICK**2 * np.eye(len(seen))
        self._kicks = self.basis @ np.linalg.solve(smoothed, seen[:, : self.kicked.shape[1]])

    def filled(self, readings: Array, kicks: Array) -> Array:
        """Interpolate the channels that are out: a rolled BPM sees a plane that it lacks."""
        result = readings.copy()
        result[:, ~self.good] = np.hstack([readings, kicks]) @ self._fill.T
        return result

    def energy(self, b: Array, kicks: Array) -> Array:
        """Return its relative change."""
        return np.asarray(np.hstack([b, kicks]) @ self._energy)

    def residual(self, b: Array, fields: Array, kicks: Array) -> Array:
        return np.asarray(b - fields.view(float) @ self.green.T - kicks @ self.steered.T)

    def kicks_behind(self, residuals: Array) -> Array:
        """Return the smallest kicks in the magnets that would explain each row of residuals."""
        return np.asarray(residuals @ self._kicks)

    def derivatives(self, patterns: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """Return those of the residual's `patterns` by the fields, by b and by the kicks.

        `slopes` are the fields' derivatives by u, at each point. A Gauss–Newton step needs its
        derivatives only roughly, so they are in single precision from here on.
        """
        green = single(np.ascontiguousarray(-patterns.T @ self.green).view(complex)[:, None])
        slopes = single(slopes.conj())

        def times(left: Array, right: Array) -> Array:
            flat = left.view(np.float32).reshape(-1, len(right))
            return np.reshape(flat @ single(right), (*left.shape[:2], right.shape[1]))

        # A field moves the beam in the other magnets, whose fields then change too.
        by_field = green + times(green * slopes, self.rest).view(np.complex64)
        by_u = by_field * slopes
        by_b = single(patterns.T[:, None]) + times(by_u, self.interpolation)
        by_kick = times(by_u, self.steered_rest) - single(patterns.T @ self.steered)[:, None]
        return by_field, by_b, by_kick
