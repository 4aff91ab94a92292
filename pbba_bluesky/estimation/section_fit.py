"""The fitted parameters of one section, with their covariance, noise and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array

from .covariance import Covariance
from .faults.influence import Influence
from .faults.kinds import BARS_IN_A_BOUND, Outlier
from .gains import Gains
from .model import bpms as bpm_model
from .model.section import Readings, Section, State
from .noise.priors import Priors
from .noise.sources import Noise
from .parameters import BLOCKS, LARGEST_ERROR, Named, by_own_centres, named


@dataclass(frozen=True)
class ParallelOffsets:
    """The members' centres as readings parallel to the starting orbit, from the first reading."""

    value: Array
    rows: Array  # the derivatives by the parameters, as far as offsets depend on them


@dataclass(frozen=True, eq=False)
class SectionFit:
    """The result of `gauss_newton.fit_section`, and the starting point of the next such fit.

    Attributes
    ----------
    values
        The section's parameters, and then the outliers' sizes.
    covariance
        That of `values`.
    prior_variances
        Those of `values` that the last step used.
    blocks
        The names of the blocks of parameters that are fitted. The others stay at their means.
    found, outliers
        The outliers that the readings have shown, and the same with their companions.
    first_point
        The number of the first point that was fitted.
    has_seen_waves
        Whether any point of a sweep has been fitted, so that the fields' lag is known.
    offset_errors
        Those of the parallel offsets, for x and then y; None before the first step.
    last_step, from_slopes
        By plane and member: how far the last whole step would move each offset, and the part of
        its error that the beam's unknown angle in the magnet makes.
    misfit
        For each site, how far the residuals look like kicks there, as a multiple of the noise.
    influence
        What faults could do to the offsets; None if the fit was not tested for that.
    causes
        The offsets' summed variance, by source of noise.
    """

    section: Section
    noise: Noise
    priors: Priors
    values: Array
    covariance: Covariance
    prior_variances: Array
    blocks: tuple[str, ...]
    last_step: Array
    from_slopes: Array
    misfit: Array
    found: tuple[Outlier, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    first_point: int = 0
    has_seen_waves: bool = False
    offset_errors: Array | None = None
    white_residuals: Array = field(default_factory=lambda: np.zeros(0))
    causes: Mapping[tuple[str, str], float] = field(default_factory=dict)
    influence: Influence | None = None
    fitted_state: State | None = None

    @classmethod
    def from_priors(cls, section: Section) -> "SectionFit":
        """Return what is believed of a section before any reading."""
        priors, none = Priors.of(section), np.zeros((2, len(section.members)))
        blocks = tuple(name for name, block in BLOCKS.items() if not block.effect)
        fitted = np.r_[tuple(section.parts[name] for name in blocks)]
        return cls(
            section,
            Noise.at_start(section),
            priors,
            values=priors.means,
            covariance=Covariance.of(np.diag(priors.widths[fitted]), fitted, len(priors.means)),
            prior_variances=priors.variances,
            blocks=blocks,
            last_step=none,
            from_slopes=none,
            misfit=np.zeros(len(section.sites)),
        )

    @property
    def parameters(self) -> Named:
        """The values by block."""
        return named(self.values, self.section.parts)

    @property
    def outlier_sizes(self) -> dict[Outlier, float]:
        return dict(zip(self.outliers, self.values[len(self.section.index) :].tolist()))

    @property
    def pulls(self) -> Named:
        """How far each value is from its prior's mean, in the usual widths of its class."""
        return named(self.priors.pulls(self.values), self.section.parts)

    @property
    def state(self) -> State:
        """The model at the fitted points."""
        assert self.fitted_state is not None, "no point has been fitted"
        return self.fitted_state

    @property
    def is_hopeless(self) -> bool:
        """Whether another program's readings leave most magnets without a useful bound.

        No more readings will be taken, and a search for faults would only describe their noise.
        """
        errors = self.offset_errors if self.section.model.setup.is_imported else None
        if errors is None or not errors.size:
            return False
        return bool(BARS_IN_A_BOUND * np.median(errors) > LARGEST_ERROR)

    def state_at(self, readings: Readings, numbers: Array) -> State:
        """Return the model with these values, at any points."""
        return self.section.state(self.values, self.outliers, readings, numbers)

    @property
    def fitted_places(self) -> Array:
        """The places in `values` of the jacobian's columns."""
        places = np.arange(len(self.values))
        of_blocks = (places[self.section.parts[name]] for name in self.blocks)
        return np.concatenate([*of_blocks, places[len(self.section.index) :]])

    @property
    def member_places(self) -> Array:
        """For each member, the places in `values` of its gain and of its centre's x and y."""
        part = self.section.parts["modulation_gain"]
        return np.arange(part.stop - part.start)[:, None] * [1, 2, 2] + [part.start, 0, 1]

    @cached_property
    def gains(self) -> Gains:
        """What the fit says of each member's modulation gain."""
        places, section = self.member_places, self.section
        factor = self.covariance.rows(places)
        weights = np.linalg.inv(factor @ factor.swapaxes(1, 2))
        priors = self.priors.means[places], self.prior_variances[places]
        is_in_doubt = section.model.gain_doubts[section.members] > 0
        return Gains(self.values[places], weights, *priors, is_in_doubt)

    @property
    def appeared_kicks(self) -> Array:
        """The kicks that have appeared in mid-run by each point: points by sites by planes."""
        kicks = np.zeros((self.state.numbers[-1] + 1, 2 * len(self.section.sites)))
        for outlier, size in self.outlier_sizes.items():
            if outlier.kind == "kick":
                kicks[outlier.point :, outlier.place] += size
        return kicks.reshape(len(kicks), -1, 2)

    @cached_property
    def misplacements(self) -> Array:
        """How far along the beam each member's BPM is from its place, and the error of that.

        It is the sum of what was fitted for all BPMs at once, and for this one as an outlier.
        """
        section, count = self.section, len(self.section.bpms)
        rows = np.zeros((len(section.members), len(self.values)))
        rows[:, section.parts["bpm_position"]] = np.eye(len(section.members))
        for place, outlier in enumerate(self.outliers, len(section.index)):
            if outlier.acts_on == "position":
                is_own = (section.own_channels >= 0) & (
                    section.own_channels % count == outlier.place
                )
                rows[:, place] = is_own.any(axis=0)
        used = np.flatnonzero(rows.any(axis=0))
        errors = np.linalg.norm(rows[:, used] @ self.covariance.rows(used), axis=1)
        return np.array([rows @ self.values, errors])

    def residual_steps(self) -> Array:
        """Return the residual's changes from point to point, without what enters from outside."""
        basis = self.section.orbit.basis
        return np.asarray(np.diff(self.state.residual, axis=0) @ basis @ basis.T)

    @cached_property
    def parallel_offsets(self) -> ParallelOffsets:
        """What each member's BPM would read with the beam moved onto the fitted centre."""
        section = self.section
        in_machine = section.model.steering.bpm_of[:, section.members]
        bpms = (section.bpms == in_machine[..., None]).argmax(axis=2)
        centres = self.parameters["centre"].reshape(-1, 2).T
        by_centre = by_own_centres(section.parts, np.arange(len(section.members)))
        return ParallelOffsets(
            *bpm_model.as_read(self.values, section.parts, bpms, centres, by_centre)
        )

    def offsets_factor(self) -> Array:
        """Return a factor of the covariance of the parallel offsets, for x and then y."""
        rows = self.parallel_offsets.rows
        return self.covariance.propagated(rows.reshape(-1, rows.shape[2]), np.arange(rows.shape[2]))
