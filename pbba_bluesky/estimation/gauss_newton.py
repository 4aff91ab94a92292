"""The weighted least-squares fit of one section, with priors, by Gauss–Newton steps.

The noise is frozen within a step. Between steps, the residuals revise the noise, the widths of the
priors, the list of outliers, and which optional blocks are fitted. No function here changes the
`SectionFit` that it is given. An *outlier* is anything that the steady model lacks, from one wild
reading to a kick that appears and stays: see `faults/kinds.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbba_bluesky.arrays import Array

from . import optional, solver
from .covariance import Covariance
from .faults.bpms import BPM_GAINS, faulty_bpms
from .faults.kinds import KINDS, THROUGHOUT, Outlier, Surroundings
from .faults.search import is_still_needed
from .faults.testing import misfit, quick_search, run_exact_test
from .linearisation import Solution, earlier_offsets, solve
from .model.fields import centres_of
from .model.section import Readings, State
from .noise.learning import variance_by_source, with_fast_noise, with_slow_noise
from .parameters import BLOCKS, HARDWARE, PICKUP, UNLIKE_LAGS, named
from .section_fit import SectionFit
from .shared_gains import with_shared_gains
from .status import Cause

_ROUGH_BLOCKS = ("centre", "magnet_filters")
_MOST_MISS = 1.5  # the mean square of the whitened residuals between two points that noise explains
_OUTLIER_ROUNDS = 3  # in one step
_SETTLED_ROUNDS = 2  # of faults that join a converged fit; any further ones widen the error bars
_MANY_OUTLIERS = 40  # at one time
# These are looked for in new points at once, before they can pass for noise or for outliers.
_EARLY_EFFECTS = (UNLIKE_LAGS, PICKUP)
_ENOUGH_STEPS = 6  # to judge BPMs by, even if the fit has not converged
_TRY_BLOCKS_AT = 4  # the step at which optional blocks are tried, if the fit has not converged
_Solutions = tuple[Solution, Solution]  # of a step: at the linear optimum, and as it was taken


def fit_section(
    start: SectionFit, readings: Readings, first: int
) -> tuple[SectionFit, dict[int, Cause]]:
    """Fit the points from number `first` on. Return the fit, and the faults found, by BPM."""
    fit = _prepared(start, readings, first)
    if not fit.section.orbit.basis.size:  # all its BPMs have failed
        return fit, {}
    fit = _with_rough_centres(fit, start, readings)
    gives_values = _gives_values(fit, readings)  # until then, the full test can wait

    def take_step(fit: SectionFit, step: int) -> solver.Step[SectionFit, _Solutions]:
        fit = with_fast_noise(replace(fit, influence=None), fit.state, readings)
        has_new_points = not step and start.offset_errors is not None
        fit, optimum, solution, has_converged = _step(fit, readings, has_new_points)
        fit = with_slow_noise(fit, solution)
        has_converged &= step > 0
        if solver.has_steps_to_spare(step) and (has_converged or step == _TRY_BLOCKS_AT):
            blocks = fit.blocks
            fit = replace(fit, blocks=blocks + _new_blocks(fit, solution))
            fit = _without_needless_blocks(fit, blocks, readings)
            has_converged &= fit.blocks == blocks
        is_futile = not solution.step.any() or (fit.is_hopeless and step >= _ENOUGH_STEPS)
        return solver.Step(fit, (optimum, solution), has_converged, is_futile)

    def look_for_faults(fit: SectionFit, both: _Solutions) -> tuple[SectionFit, SectionFit | None]:
        if gives_values:
            fit, new = run_exact_test(fit, readings, both[0])
        else:
            new = quick_search(fit, readings, both[0], is_settled=True)
        return fit, _with_outliers(fit, fit.found + new, readings) if new else None

    last, step = solver.iterate(fit, take_step, look_for_faults, _SETTLED_ROUNDS)
    fit, (optimum, solution), has_converged, _ = last
    if gives_values and fit.influence is None:
        fit = run_exact_test(fit, readings, optimum)[0]
    fit = _with_diagnostics(fit, solution)
    can_judge_bpms = (has_converged or step >= _ENOUGH_STEPS) and not fit.is_hopeless
    return _find_faulty_bpms(fit, readings) if can_judge_bpms else (fit, {})


def update_section(
    start: SectionFit, readings: Readings, first: int
) -> tuple[SectionFit, dict[int, Cause]]:
    """Update a fit as far as steering needs it, for the gains. Also return the faults by BPM.

    One step does that if the known noise and priors explain the points. Otherwise a second allows
    for what the first has missed.
    """
    fit = _prepared(start, readings, first)
    if not fit.section.orbit.basis.size:
        return fit, {}
    if fit.noise.basis is not fit.section.orbit.basis:  # a BPM has been excluded
        fit = with_fast_noise(fit, fit.state, readings)
    fit = _with_rough_centres(fit, start, readings)
    has_new_points = start.offset_errors is not None
    fit, _, solution, is_as_expected = _step(fit, readings, has_new_points, tolerance=np.inf)
    misses = [np.square(piece.residual).mean(axis=0).max() for piece in solution.pieces]
    if is_as_expected and max(misses, default=0) < _MOST_MISS:
        return fit, {}
    fit, _, _, has_converged = _step(with_slow_noise(fit, solution), readings, False)
    return _find_faulty_bpms(fit, readings) if has_converged else (fit, {})


def _gives_values(fit: SectionFit, readings: Readings) -> bool:
    """Return whether values can come of these readings. With steering, that takes two passes."""
    passes = len(set(readings.schedule.began.tolist()) - {0})
    return passes > 1 or not fit.section.model.setup.steers


def _prepared(fit: SectionFit, readings: Readings, first: int) -> SectionFit:
    """Return the starting point for a fit of the points from number `first` on.

    Of earlier points, the gains and optics stay as priors, and the outliers go. If waves are new,
    the noise allows for their unknown lag.
    """
    fit = _with_signs(fit, readings)
    priors = fit.priors
    if first > fit.first_point:  # what the points before taught of the machine is not lost
        for part in (fit.section.parts[name] for name in HARDWARE):
            priors = priors.with_part(part, fit.values[part], priors.widths[part])
    state = fit.state_at(readings, np.arange(first, len(readings.points)))
    fit = replace(fit, priors=priors, first_point=first, fitted_state=state, influence=None)
    kept = [each for each in fit.found if each.point > first or each.point == THROUGHOUT]
    fit = _with_outliers(fit, kept, readings)
    waves = [point.swept for point in readings.points[first:] if point.swept]
    if waves and not fit.has_seen_waves:
        noise = fit.noise.with_unknown_lag(
            correctors_swing=any(wave.kicks.any() for wave in waves),
            magnets_swing=any(wave.modulation.any() for wave in waves),
        )
        fit = replace(fit, noise=noise, has_seen_waves=True)
    return fit


def _with_signs(fit: SectionFit, readings: Readings) -> SectionFit:
    """Restart the gain of each channel that has been found reversed since the fit was made."""
    part, expected = fit.section.parts["bpm_gain"], readings.expected_gains[fit.section.channels]
    is_reversed = fit.priors.means[part] * expected < 0
    values, means = fit.values.copy(), np.where(is_reversed, expected, fit.priors.means[part])
    values[part] = np.where(is_reversed, expected, values[part])
    priors = fit.priors.with_part(part, means, fit.priors.widths[part])
    return replace(fit, values=values, priors=priors)


def _with_rough_centres(fit: SectionFit, start: SectionFit, readings: Readings) -> SectionFit:
    """Give a first value to the lag behind waves, and to centres that `start` had not measured.

    A shift is the product of a lagging field and the distance from a centre. A step on all
    parameters from zero would miss both by far, and that miss would pass for noise and outliers.
    """
    modulation = readings.modulation.settings[:, fit.section.members] != 0
    fitted_until = 0 if start.fitted_state is None else start.state.numbers[-1] + 1
    is_new = modulation.any(axis=0) & ~modulation[:fitted_until].any(axis=0)
    if not (fit.has_seen_waves and fit.section.magnets.order == 1 and is_new.any()):
        return fit
    for _ in range(2):  # the lag shows only once the centres are roughly known
        rough, solution = _solved(replace(fit, blocks=_ROUGH_BLOCKS), readings)
        (solution, state), _ = _line_search(rough, solution, readings)
        fit = replace(fit, values=fit.values + solution.step, fitted_state=state)
    return with_slow_noise(fit, solution)


def _step(
    fit: SectionFit, readings: Readings, has_new_points: bool, tolerance: float = solver.CONVERGED
) -> tuple[SectionFit, Solution, Solution, bool]:
    """Take one Gauss–Newton step, and revise the priors' widths and the list of outliers.

    Returns
    -------
    fit
    optimum, solution
        The linearised problem at its optimum, and with the step taken and its true residuals.
    has_converged
        Whether the offsets have moved by less than `tolerance` error bars, and nothing was revised
        much.
    """
    fit, solution = _solved(fit, readings)
    if has_new_points and (blocks := _new_blocks(fit, solution, _EARLY_EFFECTS)):
        fit, solution = _solved(replace(fit, blocks=fit.blocks + blocks), readings)
    # A spike must not get to pass for noise, or for a gain.
    found_before = fit.found
    for _ in range(_OUTLIER_ROUNDS - 1):
        if not (new := quick_search(fit, readings, solution)):
            break
        # So many are more likely one effect that the model still lacks, such as nonlinear BPMs.
        if len(new) > _MANY_OUTLIERS and (blocks := _new_blocks(fit, solution)):
            fit, solution = _solved(replace(fit, blocks=fit.blocks + blocks), readings)
            break
        fit, solution = _solved(_with_outliers(fit, fit.found + new, readings), readings)
    has_new_outliers = fit.found != found_before

    optimum = solution
    (solution, state), whole_step = _line_search(fit, optimum, readings)
    fit, offsets_moved = _with_offset_errors(fit, whole_step)
    values, count = fit.values + solution.step, len(fit.section.index)
    priors, has_widened = with_shared_gains(fit, values), True
    if priors is fit.priors:  # else the values have yet to follow their new means
        priors, has_widened = priors.revised(values[:count], fit.covariance.variances[:count])
    fit = replace(fit, values=values, priors=priors, fitted_state=state)
    needed = tuple(outlier for outlier in fit.found if _is_needed(fit, outlier, readings))
    has_changed = has_widened or has_new_outliers or needed != fit.found
    has_converged = not (has_changed or offsets_moved > tolerance)
    return _with_outliers(fit, needed, readings), optimum, solution, has_converged


def _solved(fit: SectionFit, readings: Readings) -> tuple[SectionFit, Solution]:
    """Solve the problem that is linearised at a fit. Return the fit with its new covariance."""
    fit = _with_axis_angle_priors(fit)
    widths = [KINDS[outlier.kind].widest for outlier in fit.outliers]
    fit = replace(fit, prior_variances=np.append(fit.priors.variances, np.square(widths)))
    solution = solve(fit, readings)
    covariance = Covariance.of(solution.covariance_factor, fit.fitted_places, len(fit.values))
    return replace(fit, covariance=covariance), solution


def _line_search(
    fit: SectionFit, solution: Solution, readings: Readings
) -> tuple[tuple[Solution, State], Array]:
    """Shorten a solution's step until the cost hardly rises, with the BPMs' gains within bounds.

    Returns
    -------
    solution, state
        The solution with the step that is taken and its true residuals, and the model there.
    whole_step
        The step before it was shortened.
    """
    means = np.pad(fit.priors.means, (0, len(fit.outliers)))
    gains, expected_gains = (
        fit.section.parts["bpm_gain"],
        readings.expected_gains[fit.section.channels],
    )
    earlier_rows, earlier_residuals = earlier_offsets(fit, readings)

    def cost_at(step: Array, state: State) -> tuple[float, tuple[Solution, State]]:
        pieces = [piece.with_residual_of(state, fit.noise.modes) for piece in solution.pieces]
        residuals = [earlier_residuals + earlier_rows @ step, *(piece.residual for piece in pieces)]
        of_priors = ((fit.values + step - means) ** 2 / fit.prior_variances).sum()
        total = sum(np.square(residual).sum() for residual in residuals) + of_priors
        return float(total), (replace(solution, pieces=pieces, step=step), state)

    def cost(step: Array) -> tuple[float, tuple[Solution, State]]:
        values, numbers = fit.values + step, fit.state.numbers
        return cost_at(step, fit.section.state(values, fit.outliers, readings, numbers))

    def bounded(step: Array) -> Array:
        ratios = np.clip((fit.values + step)[gains] / expected_gains, *BPM_GAINS)
        step[gains] = ratios * expected_gains - fit.values[gains]
        return step

    return solver.line_search(cost, cost_at(0 * solution.step, fit.state), solution.step, bounded)


def _with_offset_errors(fit: SectionFit, whole_step: Array) -> tuple[SectionFit, float]:
    """Measure the convergence, by carrying the covariance and a step over to the offsets.

    Return the fit with their errors, and by how many error bars the offsets or their errors have
    moved, in rms.
    """
    rows = fit.parallel_offsets.rows
    errors = np.linalg.norm(fit.offsets_factor(), axis=1)
    last_step = np.abs(rows @ whole_step[: rows.shape[2]])
    moved = solver.change_in_error_bars(last_step.ravel(), errors, fit.offset_errors)
    return replace(fit, offset_errors=errors, last_step=last_step), moved


def _with_diagnostics(fit: SectionFit, solution: Solution) -> SectionFit:
    """Add what the last step of a fit shows of its residuals, and of the causes of its errors."""
    factor, slopes = fit.offsets_factor(), fit.section.parts["slope"]
    with_slopes = fit.covariance.rows(slopes) @ factor.T
    reported = fit.section.reported[: len(factor)].reshape(-1, 2).T.ravel()
    return replace(
        fit,
        from_slopes=np.sqrt(1 / fit.prior_variances[slopes] @ with_slopes**2).reshape(2, -1),
        causes=variance_by_source(solution, solution.covariance_factor @ factor[reported].T),
        white_residuals=np.concatenate([[], *(p.residual.ravel() for p in solution.pieces)]),
        misfit=misfit(fit, solution),
    )


def _with_axis_angle_priors(fit: SectionFit) -> SectionFit:
    """Update the prior on each magnet's axis angle from the beam's angle in it.

    A beam through all centres runs along the magnets' axes, as far as those are in line.
    """
    section, count, state = fit.section, len(fit.section.members), fit.state
    part, sites = section.parts["slope"], section.magnets.modulated
    if part.start == part.stop:
        return fit
    positions, lasting = np.zeros(2 * count, complex), np.zeros(2 * count)
    if section.model.design.on_all_centres:
        positions = state.u[np.tile(state.last_modulated, 2), sites]
        lasting = np.abs(section.model.lasting_slopes[:, section.members].T.ravel())
    distance = np.abs(positions - centres_of(fit.parameters))[:count]
    wave = np.hypot(BLOCKS["slope"].width, np.median(distance))
    per_reading = np.linalg.norm(section.orbit.interpolation[2 * sites[count] :], axis=1)
    means, widths = positions[count:].view(float), np.maximum(wave * per_reading, lasting)
    return replace(fit, priors=fit.priors.with_part(part, means, widths))


def _new_blocks(fit: SectionFit, solution: Solution, only: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the optional blocks that the readings call for: `only` of these effects, if any."""
    widths = named(fit.priors.widths, fit.section.parts)
    return tuple(optional.called_for(solution.pieces, solution.covariance_factor, widths, only))


def _without_needless_blocks(
    fit: SectionFit, names: Sequence[str], readings: Readings
) -> SectionFit:
    """Stop fitting any of these blocks that stood in for what the fit has explained since."""
    for name in (name for name in names if BLOCKS[name].resembles_offsets):
        part = fit.section.parts[name]
        fitted = fit.values[part], fit.covariance.rows(part), fit.prior_variances[part]
        if not optional.is_still_called_for(*fitted):
            values = fit.values.copy()
            values[part] = fit.priors.means[part]
            fit = replace(fit, values=values, blocks=tuple(b for b in fit.blocks if b != name))
            fit = replace(fit, fitted_state=fit.state_at(readings, fit.state.numbers))
    return fit


def _with_outliers(fit: SectionFit, found: Sequence[Outlier], readings: Readings) -> SectionFit:
    """Replace the list of outliers. New outliers get an amplitude of zero."""
    companions = (_companions(fit, outlier, readings) for outlier in found)
    fitted = tuple(dict.fromkeys(outlier for group in companions for outlier in group))
    if fitted == fit.outliers:
        return replace(fit, found=tuple(found))
    count = len(fit.section.index)
    old_places = {outlier: place for place, outlier in enumerate(fit.outliers, count)}
    places = [*range(count), *(old_places.get(outlier, -1) for outlier in fitted)]
    values, has_lost_some = np.append(fit.values, 0)[places], set(fit.outliers) - set(fitted)
    covariance = fit.covariance.reordered(places)
    fit = replace(fit, found=tuple(found), outliers=fitted, values=values, covariance=covariance)
    return (
        replace(fit, fitted_state=fit.state_at(readings, fit.state.numbers))
        if has_lost_some
        else fit
    )


def _companions(fit: SectionFit, outlier: Outlier, readings: Readings) -> list[Outlier]:
    """Return an outlier with all else that its likely cause would do in the fitted points.

    An undulator that closes, for example, kicks in both planes and over several points.
    """
    if (companions := KINDS[outlier.kind].companions) is None:
        return [outlier]
    points = readings.points
    numbers = range(fit.first_point + 1, len(points))
    # Nothing would hold a kick that began across a disturbance, where no difference is fitted.
    fitted = {number for number in numbers if points[number].epoch == points[number - 1].epoch}
    return companions(outlier, Surroundings(readings.schedule, fitted, len(fit.section.bpms)))


def _is_needed(fit: SectionFit, outlier: Outlier, readings: Readings) -> bool:
    """Return whether an outlier and its companions are still significant."""
    count = len(fit.section.index)
    places = [count + fit.outliers.index(each) for each in _companions(fit, outlier, readings)]
    return is_still_needed(fit.values[places], fit.covariance.rows(places))


def _find_faulty_bpms(fit: SectionFit, readings: Readings) -> tuple[SectionFit, dict[int, Cause]]:
    """Find the BPMs that the fit shows to be faulty, by their number in the machine.

    Return them, and the fit without the outliers that stood for their faults.
    """
    section, count = fit.section, len(fit.section.bpms)
    faults = faulty_bpms(fit, readings, is_first_pass=not _gives_values(fit, readings))
    others = [each for each in fit.found if not (each.is_of_a_bpm and each.place % count in faults)]
    by_number = {int(section.bpms[bpm]): reason for bpm, reason in faults.items()}
    return _with_outliers(fit, others, readings), by_number
