"""A section's least-squares problem, linearised about a fit, and its solution."""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, single
from pbba_bluesky.parallel import shares, side_by_side
from pbba_bluesky.planning.design import NO_GROUP

from . import solver
from .model.section import Readings, State
from .noise.sources import Noise, Stretch
from .noise.stretches import Whitened, cut, stretch_of, white_residual
from .parameters import Named
from .section_fit import SectionFit


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a linearised problem.

    Attributes
    ----------
    noise
        That with which the residuals were whitened.
    pieces
        The problem over each stretch of points, with the residuals that are left.
    step
        From the fit's values to the optimum.
    covariance_factor
        Times its transpose, the covariance of the fitted values alone.
    """

    noise: Noise
    pieces: list[Whitened]
    step: Array
    covariance_factor: Array


def solve(fit: SectionFit, readings: Readings) -> Solution:
    """Linearise the model at a fit's values, and solve that problem with the fit's priors."""
    pieces, fitted = linearised(fit, fit.state, readings), fit.fitted_places
    earlier_rows, earlier_residuals = earlier_offsets(fit, readings)
    change, covariance_factor = solver.solve(
        [*(piece.flat for piece in pieces), (earlier_rows[:, fitted], earlier_residuals)],
        (fit.values - np.pad(fit.priors.means, (0, len(fit.outliers))))[fitted],
        fit.prior_variances[fitted],
    )
    step = np.zeros(len(fit.values))
    step[fitted] = change
    left = [piece.with_residual(piece.residual + piece.jacobian @ change) for piece in pieces]
    return Solution(fit.noise, left, step, covariance_factor)


def linearised(fit: SectionFit, whole: State, readings: Readings) -> list[Whitened]:
    """Return the whitened residuals and their jacobian, for each stretch of a state's points."""
    states = cut(whole)
    stretches = [stretch_of(fit.section, fit.parameters, state, readings) for state in states]
    measured = [pair for pair in zip(states, stretches) if len(pair[1].differences)]
    return side_by_side(lambda pair: _whitened(fit, pair[0], pair[1], readings), measured)


def _whitened(fit: SectionFit, state: State, stretch: Stretch, readings: Readings) -> Whitened:
    """Return the linearised problem over one stretch. The noise's modes are independent."""
    modes, whitening = fit.noise.modes, fit.noise.whitening(stretch)
    jacobian = np.empty((*whitening.shape[:2], len(fit.fitted_places)))

    def fill_in(some: slice) -> tuple[Named, Array]:
        columns, unused, by_reading = _derivatives(fit, state, readings, modes[:, some])
        jacobian[some] = single(whitening[some] @ stretch.differences) @ columns
        return unused, by_reading

    unused, by_reading = zip(*side_by_side(fill_in, shares(len(whitening))))
    return Whitened(
        state,
        stretch,
        whitening,
        jacobian,
        residual=white_residual(state, modes, whitening, stretch),
        by_reading=np.concatenate(by_reading),
        steers=np.count_nonzero(stretch.differences @ readings.schedule.kicks[state.numbers], 1)
        > 0,
        unused={name: np.concatenate([half[name] for half in unused]) for name in unused[0]},
    )


def _derivatives(
    fit: SectionFit, state: State, readings: Readings, modes: Array
) -> tuple[Array, Named, Array]:
    """Return the `modes`' derivatives by all that is fitted, by other blocks, and by readings."""
    section = fit.section
    by_block, by_reading = section.derivatives(fit.values, state, readings, modes)
    if not readings.rest:
        # The residual counts as noise here; or larger gains would pass for a better fit.
        seen = state.residual @ section.orbit.basis @ section.orbit.basis.T
        by_block["bpm_gain"] += single(modes.T[:, None]) * single(seen / fit.parameters["bpm_gain"])
    columns = [by_block.pop(name) for name in fit.blocks]
    if fit.outliers:
        columns.append(section.by_outliers(fit.outliers, state, readings, modes, by_reading))
    return np.concatenate(columns, axis=2, dtype=np.float32), by_block, by_reading


def earlier_offsets(fit: SectionFit, readings: Readings) -> tuple[Array, Array]:
    """Return the whitened jacobian and residuals of offsets taken over from an earlier run."""
    model, members = fit.section.model, fit.section.members
    earlier, error = model.setup.earlier[..., members]
    if np.isnan(earlier).all():
        return np.zeros((0, len(fit.values))), np.zeros(0)
    bpms, parallel = model.steering.bpm_of[:, members], fit.parallel_offsets
    first_readings = np.take_along_axis(readings.points[0].orbit, bpms, 1)
    residual = (first_readings + parallel.value - earlier) / error
    # A run under feedback adds to what the earlier one found; others measure it afresh.
    counts = (model.design.group_of[members] == NO_GROUP) | model.setup.under_feedback
    taken = counts & np.isin(bpms, fit.section.bpms) & np.isfinite(residual)
    rows = parallel.rows[taken] / error[taken][:, None]
    return np.pad(rows, ((0, 0), (0, len(fit.values) - rows.shape[1]))), residual[taken]


def centres_from(fit: SectionFit, readings: Readings, numbers: Array) -> tuple[Array, Array]:
    """Return the centres and their errors from these points alone, with all else as fitted."""
    count = 2 * len(fit.section.members)
    has_bpms = fit.section.orbit.basis.size > 0
    pieces = linearised(fit, fit.state_at(readings, numbers), readings) if has_bpms else []
    problem = [(jacobian[:, :count], residual) for jacobian, residual in (p.flat for p in pieces)]
    step, factor = solver.solve(problem, np.zeros(count), fit.priors.variances[:count])
    centres, errors = fit.values[:count] + step, np.linalg.norm(factor, axis=1)
    return centres.reshape(-1, 2).T, errors.reshape(-1, 2).T
