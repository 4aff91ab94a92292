"""The priors of one section's parameters, and how the readings revise their widths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array

from ..model.section import Section
from ..parameters import BLOCKS
from .variances import Variances

_FIXED, _HEAVY_TAILED = 0, 1  # the classes that keep their scale; each learned block has its own
_SCALES = (0.3, 30.0)  # how far the readings may narrow and widen the priors of a class
_TAILS = 4  # degrees of freedom: about one device in a hundred is five widths off
_FIRST_RELEASE = 3  # before so many steps, any parameter may pull hard
_MUCH_WIDER = 3  # in variance
_NEVER_ZERO = 1e-30


@dataclass(frozen=True, eq=False)
class Priors:
    """The means and widths of a section's parameters.

    Attributes
    ----------
    spread
        The factors on the variances that the readings have called for.
    scale_range
        How far the readings may narrow and widen the priors of a class.
    can_be_wild
        A mask of the parameters that may be released from their class.
    """

    means: Array
    widths: Array
    spread: Variances
    scale_range: tuple[float, float]
    can_be_wild: Array
    revisions: int = 0

    @classmethod
    def of(cls, section: Section) -> "Priors":
        """Return the priors as `parameters.py` lists them."""
        model, parts = section.model, section.parts
        classes, can_be_wild = np.zeros(len(section.index), int), np.ones(len(section.index), bool)
        for number, (name, block) in enumerate(BLOCKS.items(), _HEAVY_TAILED + 1):
            kinds = {"fixed": _FIXED, "heavy-tailed": _HEAVY_TAILED}
            classes[parts[name]] = kinds.get(block.prior, number)
            can_be_wild[parts[name]] = block.prior != "bounded"
        classes[parts["gradient"]][1::2] = number + 1  # skew errors have their own scale
        classes[parts["modulation_gain"]][model.gain_doubts[section.members] > 0] = _FIXED
        scale_range = _SCALES
        # Noise in the kicks read would pass for a wild parameter, or for a wide spread of them.
        if model.setup.under_feedback:
            classes[classes == _HEAVY_TAILED], can_be_wild[:] = _FIXED, False
            scale_range = _SCALES[0], 1.0
        spread = Variances(classes, np.ones(number + 2), tails=_TAILS, inertia=_TAILS)
        means, widths = model.means[section.index], model.widths[section.index]
        return cls(means, widths, spread, scale_range, can_be_wild)

    @classmethod
    def with_learned(
        cls, means: Array, widths: Array, parts: Sequence[slice], scale_range: tuple[float, float]
    ) -> "Priors":
        """Return priors that keep their widths, but for these parts, each with a learned scale."""
        classes = np.full(len(means), _FIXED)
        for number, part in enumerate(parts, _HEAVY_TAILED + 1):
            classes[part] = number
        scales = np.ones(_HEAVY_TAILED + 1 + len(parts))
        spread = Variances(classes, scales, tails=_TAILS, inertia=_TAILS)
        return cls(means, widths, spread, scale_range, np.zeros(len(means), bool))

    @property
    def variances(self) -> Array:
        return np.asarray(self.widths**2 * self.spread.each + _NEVER_ZERO)

    def pulls(self, values: Array) -> Array:
        """Return how far each value is from its mean, in the usual widths of its class."""
        usual = self.widths**2 * self.spread.scales[self.spread.classes] + _NEVER_ZERO
        return np.asarray(np.abs(values[: len(usual)] - self.means) / np.sqrt(usual))

    def with_part(self, part: slice, means: Array, widths: Array) -> "Priors":
        """Return the priors with other means and widths for one block."""
        priors = replace(self, means=self.means.copy(), widths=self.widths.copy())
        priors.means[part], priors.widths[part] = means, widths
        return priors

    def revised(self, values: Array, variances_left: Array) -> tuple["Priors", bool]:
        """Learn from fitted values and their variances. Also return whether a width grew much."""
        variances = self.variances
        learned = (self.spread.classes != _FIXED) & (variances_left > 0)
        found = learned * (values - self.means) ** 2 / variances
        expected = learned * (1 - variances_left / variances)
        has_scale = np.arange(len(self.spread.scales))[:, None] > _HEAVY_TAILED
        least, most = np.where(has_scale, np.square(self.scale_range), 1).T
        spread = self.spread.revised(found, expected, least, most)
        if self.revisions + 1 >= _FIRST_RELEASE:
            spread = spread.with_one_released(found * self.can_be_wild, expected)
        has_widened = not (spread.each < _MUCH_WIDER * self.spread.each).all()
        return replace(self, spread=spread, revisions=self.revisions + 1), has_widened
