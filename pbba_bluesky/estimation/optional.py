"""Which of the optional blocks of parameters the readings call for, by Bayes factors."""

from collections.abc import Collection, Sequence

import numpy as np

from pbba_bluesky.arrays import Array

from . import solver
from .noise.stretches import Whitened
from .parameters import BLOCKS, Named

_DECISIVE = 5.0  # the logarithm of the Bayes factor from which a block is fitted


def called_for(
    pieces: Sequence[Whitened], covariance_factor: Array, widths: Named, only: Collection[str]
) -> list[str]:
    """Return the blocks that are not fitted yet, and should be: `only` of these effects, if any.

    `widths` are those of their priors.
    """
    problem, effects = [piece.flat for piece in pieces], set()
    unused = pieces[0].unused if pieces else ()
    for name in (name for name in unused if not only or BLOCKS[name].effect in only):
        columns = [piece.white(piece.unused[name]) for piece in pieces]
        # A block that cannot move the readings by their noise is not worth a test.
        if sum(np.square(white * widths[name]).sum() for white in columns) > 2 * _DECISIVE:
            more = solver.further_columns(problem, covariance_factor, columns)
            if solver.log_bayes_factor(*more, widths[name]) > _DECISIVE:
                effects.add(BLOCKS[name].effect)
    return [name for name, block in BLOCKS.items() if block.effect in effects]


def is_still_called_for(values: Array, covariance_factor: Array, prior_variances: Array) -> bool:
    """Return whether the readings are likelier with a fitted block than with it at zero.

    That Bayes factor is the ratio of the prior's density at zero to the posterior's.
    """
    scaled = covariance_factor / np.sqrt(prior_variances)[:, None]
    covariance, pulls = scaled @ scaled.T, values / np.sqrt(prior_variances)
    return bool(pulls @ np.linalg.solve(covariance, pulls) + np.linalg.slogdet(covariance)[1] > 0)
