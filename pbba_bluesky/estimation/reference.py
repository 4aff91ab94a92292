"""The orbit on which offsets are given: the one that the lab's correction will make of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.planning.correction import NO_PENALTY, Correction

from .fit import Fit
from .model.bpms import linear_readings
from .parameters import by_own_centres, named

Names = list[list[str]]  # by plane
# Beyond these gains, a corrector's scale is wrong, and the lab's correction may well know it.
_USUAL_GAINS = (0.75, 1.3)
_SHOWN_GAIN = 0.1  # the relative error within which a corrector is known to have worked


@dataclass(frozen=True)
class ReferenceOrbit:
    """An orbit in terms that two runs share. All is by name.

    Attributes
    ----------
    readings
        In x and y, with the BPM's offset setting added; NaN if it has failed.
    kicks
        For each plane, the correctors' settings in rad.
    reversed
        For each plane, the BPMs and correctors that were found to have the wrong sign.
    is_closed
        False for a line's trajectory, and for a ring's first turn.
    """

    readings: Mapping[str, list[float]]
    kicks: list[dict[str, float]]
    reversed: Names
    is_closed: bool

    @classmethod
    def of(
        cls, machine: Machine, readings: Array, settings: Array, kicks: Array, reversed: Names
    ) -> "ReferenceOrbit":
        """`settings` are the BPMs' offset settings."""
        return cls(
            dict(zip(machine.bpms, (readings + np.nan_to_num(settings)).T.tolist())),
            [dict(zip(*both)) for both in zip(machine.knobs, kicks.tolist())],
            reversed,
            machine.is_ring,
        )

    @classmethod
    def in_run(cls, fit: Fit, readings: Array, kicks: Array) -> "ReferenceOrbit":
        """With what the run has found of its BPMs and correctors."""
        machine = fit.machine
        gains = np.hstack([fit.value_of(name) for name in ("bpm_gain", "corrector_gain")])
        backwards = [
            [name for name, gain in zip((*machine.bpms, *correctors), own) if gain < 0]
            for correctors, own in zip(machine.knobs, gains)
        ]
        readings = np.where(fit.log.good_channels, readings, np.nan)
        return cls.of(machine, readings, fit.setup.bpm_settings, kicks, backwards)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The fitted machine after the correction. All are changes from the run's first point.

    Attributes
    ----------
    on_centres, derivatives
        For each member, the displacement at its BPM once the beam is moved from this orbit onto
        the centre in parallel; and a function that gives its derivatives by the parameters, for
        the members with some numbers. For all at once they would fill the memory on a large ring.
    doubt
        What the correctors that are not as described leave open of that displacement.
    slopes
        The beam's slope in each member.
    residual_orbit
        What each BPM reads, less its target.
    kicks
        The correctors' settings.
    """

    on_centres: Array
    derivatives: Callable[[Array], Array]
    doubt: Array
    slopes: Array
    residual_orbit: Array
    kicks: Array


def predict_corrected_orbit(fit: Fit, centred: Array) -> Corrected:
    """Predict the orbit that the lab's correction will make once it aims at the masked centres.

    The other paired BPMs are held where they were. With o for that orbit and c for a centre, the
    beam on the centre is displaced at the BPM by c + o(BPM) − o(magnet).

    A design without a correction has its offsets on the orbit through the masked centres, if any.
    """
    machine, design, steering = fit.machine, fit.design, fit.model.steering
    centres, aims = fit.value_of("centre"), centred & machine.reads[steering.own]
    if not (design.correction or centred.any()):
        unmoved, no_errors = partial(by_own_centres, fit.model.parts), np.zeros(machine.reads.shape)
        return Corrected(centres, unmoved, 0 * centres, 0 * centres, no_errors, 0 * fit.setup.kicks)

    setting, aimed = design.correction or NO_PENALTY, np.array(design.magnets)[centred]
    magnet_of = {bpm: magnet for bpm, magnet in design.magnet_of.items() if magnet in aimed}
    gains, is_unknown = _corrector_gains(fit)
    # Where the correction reaches every target, it does not matter what it believes of its kicks.
    sizes = np.abs(gains) if setting.is_regularised else np.ones(gains.shape)
    only = () if design.correction else design.correctors
    correction = Correction(machine, setting, magnet_of, design.held_beside(aimed), sizes, only)
    first_kicks = fit.setup.kicks * np.sign(gains)
    kicks, orbit, errors, is_settled = _settled(fit, correction, aims, first_kicks, sizes)
    bpms, magnets = machine.lattice.sites(machine.bpms), machine.lattice.sites(design.magnets)
    slope_terms = orbit[:, bpms][steering.own] - orbit[:, magnets]

    by_error, by_corrector = correction.levers(steering.at_bpms[steering.own] - steering.at_magnets)
    by_gain = by_corrector * (kicks / gains * setting.is_regularised)[:, None]
    rows = _derivatives(fit, correction, orbit, aims, by_error, by_gain)
    # A penalty acts on the total kicks, and a truncated SVD only on their changes.
    counted = first_kicks * bool(setting.kick_penalty_m_per_rad)
    is_off_scale = sizes != sizes.clip(*_USUAL_GAINS)
    open_kicks = (counted + kicks / sizes) * (sizes - 1) * is_off_scale
    open_kicks += _doubt_of_starting_kicks(counted, is_unknown)
    doubt = np.sqrt(apply(by_corrector**2, open_kicks**2) + slope_terms**2 * (not is_settled))
    at_bpms = orbit[:, bpms].ravel()
    slopes = fit.by_member(
        lambda part: part.section.slopes_in_members(at_bpms, kicks.ravel()).reshape(-1, 2).T
    )
    return Corrected(centres + slope_terms, rows, doubt, slopes, errors, kicks / gains)


def _settled(
    fit: Fit, correction: Correction, aims: Array, first_kicks: Array, sizes: Array
) -> tuple[Array, Array, Array, bool]:
    """Return the real kicks, the orbit and the BPMs' errors at which the correction comes to rest.

    The last value says whether it does. `aims` masks the centres that count, by plane.
    """
    model, machine, values = fit.model, fit.machine, fit.values
    p, watched = named(values, model.parts), machine.lattice.sites(correction.watched)
    (planes, members), targets = np.nonzero(aims), np.zeros(machine.reads.shape)
    targets[planes, model.steering.bpm_of[planes, members]] = fit.value_of("centre")[aims]
    bpm_signs = np.sign(p["bpm_gain"]).reshape(2, -1)

    def errors_on(orbit: Array) -> Array:
        return linear_readings(p, (orbit[:, watched] - targets).ravel()).reshape(2, -1)

    def improved(orbit: Array, kicks: Array) -> Array:
        errors, total = errors_on(orbit) * bpm_signs, first_kicks + kicks / sizes
        return kicks + correction.step(errors[..., None], total[..., None])[..., 0]

    start = np.zeros(len(model.sites), complex)
    kicks, orbit, is_settled = model.settle(values, start, improved, straightens=True)
    return kicks, orbit, errors_on(orbit), is_settled


def _derivatives(
    fit: Fit, correction: Correction, orbit: Array, aims: Array, by_error: Array, by_gain: Array
) -> Callable[[Array], Array]:
    """Return the function for what the corrected orbit owes to the centres, gains and gradients."""
    model, machine = fit.model, fit.machine
    steering, parts, count = model.steering, model.parts, aims.shape[1]
    optics, sites = optics_of(machine), machine.lattice.sites
    at_watched = optics.response(sites(correction.watched), model.sites)
    bpms, magnets = sites(machine.bpms)[steering.bpm_of], sites(fit.design.magnets)
    x, y = orbit[:, model.sites]
    kicks_per_gradient = np.array([[-x, y], [y, x]]).swapaxes(1, 2)[:, None]

    def of_members(members: Array) -> Array:
        rows, levers = by_own_centres(parts, members), by_error[:, members]
        by_kick = -optics.response(magnets[members], model.sites) - levers @ at_watched
        for plane, in_plane in enumerate(rows):
            by_centre = levers[plane][:, steering.bpm_of[plane]] * aims[plane]
            in_plane[:, plane : 2 * count : 2] += by_centre
            first = parts["corrector_gain"].start + plane * by_gain.shape[2]
            in_plane[:, first : first + by_gain.shape[2]] = by_gain[plane, members]
            by_kick[plane] += optics.between(bpms[plane, members], model.sites, plane, plane)
        by_gradient = by_kick[..., None] * kicks_per_gradient
        rows[..., parts["gradient"]] = by_gradient.reshape(2, len(members), -1)
        return rows

    return of_members


def _doubt_of_starting_kicks(kicks: Array, is_unknown: Array) -> Array:
    """Return how far each unknown corrector's real kick may have been from its setpoint's.

    It may have been off from the start, or have had the setpoint of another unknown one.
    """
    possible = np.append(kicks[is_unknown], 0)
    return np.asarray(np.abs(kicks[..., None] - possible).max(axis=2) * is_unknown)


def _corrector_gains(fit: Fit) -> tuple[Array, Array]:
    """Return the gains once the machine is mended, and which were never seen to kick as set."""
    gains, errors = fit.value_of("corrector_gain"), fit.error_of("corrector_gain")
    given_up = fit.log.correctors_out & fit.model.steering.usable
    is_unknown = np.abs(gains) < 1 - _USUAL_GAINS[0]
    is_unknown |= given_up & (errors > _SHOWN_GAIN * np.abs(gains) / 2)
    for part in fit.sections:
        for crossed in (outlier for outlier in part.found if outlier.acts_on == "corrector"):
            is_unknown.flat[[part.section.correctors[crossed.place], crossed.source]] = True
    return np.where(is_unknown, 1, gains), is_unknown
