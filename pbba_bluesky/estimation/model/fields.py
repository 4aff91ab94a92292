"""The kicks that magnets give, beyond the design's linear optics.

Positions u = x + iy and fields are complex. A magnet whose centre is at c has the integrated field

    (δk − g·δ·K₁)·u + g·K₂/2·(d² − c²) + g·K₃/6·(d³ + c³) + m·Kₙ·dⁿ/n!        with d = u − c

for a gradient error δk, an energy change δ, the multipole gain g and a relative modulation m. The
terms in K₂ and K₃ have a c only in the sextupoles and octupoles that are being aligned. Elsewhere
their feed-down is part of δk. That includes a multipole whose quadrupole coil is modulated, or the
fit would move that coil's centre to explain errors of the optics.
"""

import math
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single

from ..parameters import Named


@dataclass(frozen=True)
class Magnets:
    """The field law of some sites. The last ones may be the slope moments of thick members."""

    k1: Array
    k2: Array
    k3: Array
    modulated: Array  # indices of sites
    strengths: Array  # Kₙ of those
    order: int

    def fields(
        self, u: Array, gradients: Array, centres: Array, modulation: Array | float, gain: float
    ) -> tuple[Array, Array]:
        """Return the field, and its derivative by u. `gain` scales K₂ and K₃."""
        c = np.zeros(len(self.k2), complex)
        c[self.modulated] = centres * (self.order > 1)
        d, n, k2, k3 = u - c, self.order, gain * self.k2, gain * self.k3
        field = gradients * u + (k2 / 2 + k3 / 6 * d) * d * d - (k2 / 2 - k3 / 6 * c) * c * c
        slope = gradients + (k2 + k3 / 2 * d) * d
        own = u[..., self.modulated] - centres
        change = modulation * self.strengths * own ** (n - 1) / math.factorial(n - 1)
        field[..., self.modulated] += change * own / n
        slope[..., self.modulated] += change
        return field, slope

    def focusing(self, p: Named, energy: Array) -> Array:
        """Return δk − g·δ·K₁ in every site, at each energy."""
        gradients = p["gradient"].view(complex)
        gradients = np.pad(gradients, (0, len(self.k1) - len(gradients)))
        return np.asarray(gradients - p["multipole_gain"] * np.outer(energy, self.k1))

    def per_modulation(self, p: Named, u: Array) -> Array:
        """Return the derivative of the modulated sites' fields by m."""
        distance = u[..., self.modulated] - centres_of(p)
        return np.asarray(self.strengths * distance**self.order / math.factorial(self.order))

    def derivatives(
        self, p: Named, u: Array, modulation: Array, energy: Array, by_field: Array
    ) -> tuple[dict[str, Array], Array]:
        """Turn derivatives by the fields into those by the magnets' parameters, and by each m."""
        c, own, gain = centres_of(p), self.modulated, p["multipole_gain"].item()
        count, sites = len(p["modulation_gain"]), slice(len(p["gradient"]) // 2)
        at_members = by_field[..., own]
        feeding = gain * (self.order > 1)
        slope = self.fields(u, np.zeros(len(self.k2)), c, modulation, feeding)[1][:, own]
        slope += feeding * c * (self.k2[own] - self.k3[own] * c / 2)
        by_centre = np.ascontiguousarray(at_members * single(-slope.conj())).view(np.float32)
        by_modulation = (at_members * single(self.per_modulation(p, u).conj())).real
        if len(own) > count:
            by_modulation = by_modulation[..., :count] + by_modulation[..., count:]
        per_gain = single(self.fields(u, -np.outer(energy, self.k1), c, 0.0, 1.0)[0].view(float))
        return {
            "centre": by_centre[..., : 2 * count],
            "slope": by_centre[..., 2 * count :],
            "gradient": (by_field[..., sites] * single(u[:, sites].conj())).view(np.float32),
            "multipole_gain": np.einsum("ktn,tn->kt", by_field.view(np.float32), per_gain)[
                ..., None
            ],
        }, by_modulation


def centres_of(p: Named) -> Array:
    """Return c for the modulated sites: the members' centres, then the slopes of their axes."""
    return np.concatenate([p["centre"], p["slope"]]).view(complex)
