"""One plane's fit of an energy scan, as the test for faults sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array

from .. import solver
from ..faults.influence import Quantities
from ..faults.kinds import Outlier, Span
from ..faults.search import exact_test
from ..faults.statistics import Candidates
from .kinds import BLOCK_OF, OF_A_BPM, SCAN_KINDS
from .plane_fit import PlaneFit

_LEAST_LEFT = 1e-8  # of cᵀc: rounding hides whether the fit can take up more of a column than this


def with_influence(fit: PlaneFit) -> tuple[PlaneFit, tuple[Outlier, ...]]:
    """Return a solved fit with the influence of all candidates, and the further faults."""
    faults = fit.model.parts["fault"]
    quantities = Quantities.of(fit.offsets[1] @ fit.factor, fit.factor[faults], fit.values[faults])
    influence, new = exact_test(_Problem(fit), quantities, fit.model.faults, all_count=True)
    return replace(fit, influence=influence), new


@dataclass(frozen=True, eq=False)
class _Problem:
    """A `Testable` fit. A candidate's column is that of its parameter, times its course."""

    fit: PlaneFit

    kinds, planes, stretch_count = SCAN_KINDS, 1, 1

    def statistics(self, quantities: Array) -> Iterator[Candidates]:
        """Test all candidates. `quantities` holds a·R for each one whose leverages are wanted."""
        fit, schedule = self.fit, self.fit.model.schedule
        numbers, knobs = (np.arange(count) for count in schedule.kicks.shape)
        were_steered_to = np.asarray(np.diff(schedule.kicks, axis=0, prepend=0).any(axis=1))
        span = Span(knobs, schedule, numbers, were_steered_to, is_settled=True)
        # All of these are points by BPMs, and by parameters if they have a third axis.
        jacobian, absorbing, residual = (
            array.reshape(*fit.weights.shape, *array.shape[1:])
            for array in (fit.jacobian, fit.absorbing, fit.residual)
        )
        for name, kind in SCAN_KINDS.items():
            if not (occasions := kind.occasions(span)):
                continue
            points, sources = np.transpose(occasions)
            courses = kind.course(schedule, points[:, None], sources[:, None], numbers)
            patterns = jacobian[..., fit.model.parts[BLOCK_OF[kind.acts_on]]]
            weight = np.square(courses) @ np.square(patterns).sum(axis=1)
            gradient = courses @ np.einsum("tb,tbp->tp", residual, patterns)
            absorbed = np.tensordot(courses, patterns.swapaxes(1, 2) @ absorbing, 1)
            # The thresholds are not raised: each free launch spreads one spike over all BPMs.
            candidates = Candidates.of(name, points, sources, weight, gradient, kind.threshold)
            yield candidates.with_all_refitted(absorbed, absorbed @ quantities.T, _LEAST_LEFT)

    def can_join(self, candidates: Candidates) -> Array:
        return ~candidates.is_hidden

    def normal_equations(self, outliers: Sequence[Outlier]) -> tuple[Array, Array, Array]:
        """Return the outliers' normal matrix with all else refitted, each rᵀc and least s²."""
        fit = self.fit
        changed, courses = fit.model.effects_of(outliers)
        columns = fit.jacobian[:, changed] * courses.repeat(fit.weights.shape[1], axis=0)
        normal, pull = solver.further_columns([(fit.jacobian, fit.residual)], fit.factor, [columns])
        return normal, pull, _LEAST_LEFT * np.square(columns).sum(axis=0) + 1e-300

    def biases(self, candidates: Candidates, on_offsets: Array) -> Array:
        """Take out of the candidates' leverages what is no bias.

        A fault that has begun by the time of the offsets changes the true ones too. And a kick near
        the start passes for another launch, which merely gives another straight line.
        """
        fit, kind = self.fit, SCAN_KINDS[candidates.kind]
        if kind.shifts_offset:
            has_begun = candidates.points <= fit.model.last_at_own_energy
            on_true_offsets = fit.offsets[1][:, fit.model.parts[BLOCK_OF[kind.acts_on]]].T
            on_offsets = on_offsets - has_begun[:, None, None] * on_true_offsets
        return (
            on_offsets if kind.acts_on in OF_A_BPM else np.asarray(on_offsets @ fit.without_line.T)
        )
