"""Array conventions. Where an array covers both planes, the plane is its first axis."""

from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PLANES = ("x", "y")
MICRO = 1e-6
# By SI unit, the decimals that tables such as Bluesky's LiveTable must print. Its default is 3.
DECIMALS = {"m": 8, "rad": 8, "1/m^2": 6, "1/m^3": 4, "1/m^4": 2, "s": 1, "": 6}


def rms(values: Array, axis: int | None = -1) -> Array:
    """Root mean square of the finite entries; NaN where there are none."""
    known = np.isfinite(values)
    count = known.sum(axis)
    total = np.square(np.where(known, values, 0.0)).sum(axis)
    return np.sqrt(total / np.where(count > 0, count, np.nan))


def robust_sigma(deviations: Array) -> float:
    """Return the standard deviation of Gaussian deviations from zero, ignoring a few wild ones."""
    return float(np.median(np.abs(deviations)) / NormalDist().inv_cdf(0.75))


def largest(values: Any) -> float:
    """Of sizes, passing over NaN; 0 if there are none."""
    return float(np.fmax.reduce(np.ravel(values), initial=0.0))


def apply(matrices: Array, vectors: Array) -> Array:
    """Each plane's matrix times that plane's vector."""
    return (matrices @ vectors[..., None])[..., 0]


def single(values: Array) -> Array:
    """Return real or complex values in single precision, in which products are twice as fast."""
    return np.asarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)


def padded(rows: tuple[Any, Any] | list[Any], fill: float = 0.0) -> Array:
    """Both planes' corrector values as one array; the plane with fewer is filled up."""
    result = np.full((2, max(len(row) for row in rows)), fill)
    for plane, row in enumerate(rows):
        result[plane, : len(row)] = row
    return result
