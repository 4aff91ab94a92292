"""The kicks that the beam really got, from the corrector settings and the orbit together."""

import numpy as np
import scipy.linalg

from pbba_bluesky.arrays import Array, rms

from .fitting import BPM_GAIN_ERROR
from .gains import OPTICS_ERROR

_KICK_ERROR = 0.05


class KickEstimate:
    """For one point. Orbit tells best of patterns that it sees well, the settings of the rest."""

    def __init__(self, at_bpms: Array, settings: Array, change: Array, noise: Array) -> None:
        """`change` is the orbit from the start; NaN at BPMs that are out."""
        self._planes = []
        size = float(np.nan_to_num(rms(change, None)))
        for matrix, kicks, orbit, sigma in zip(at_bpms, settings, change, noise):
            good = np.isfinite(orbit)
            seen = matrix[good]
            stray = (OPTICS_ERROR * size) ** 2 * good.sum() / max(np.square(seen).sum(), 1e-300)
            prior = (_KICK_ERROR * kicks) ** 2 + stray
            own = 2 * sigma[good] ** 2 + BPM_GAIN_ERROR**2 * (orbit[good] ** 2 + size**2 / 10)
            factor = scipy.linalg.cho_factor(seen * prior @ seen.T + np.diag(own))
            self._planes.append((matrix, good, orbit[good], prior, factor))

    def kicks(self, expected: Array) -> Array:
        """`expected` are the settings times the gains."""
        result = expected.copy()
        for kicks, (matrix, good, orbit, prior, factor) in zip(result, self._planes):
            seen = matrix[good]
            kicks += prior * (scipy.linalg.cho_solve(factor, orbit - seen @ kicks) @ seen)
        return result

    def variance(self, functions: Array) -> Array:
        """Of linear functions of the kicks, given as rows for each plane."""
        result = []
        for rows, (matrix, good, _, prior, factor) in zip(functions, self._planes):
            shared = matrix[good] @ (rows * prior).T
            learned = (shared * scipy.linalg.cho_solve(factor, shared)).sum(axis=0)
            result.append(np.maximum(rows**2 @ prior - learned, 0))
        return np.array(result)
