"""The orbit on which offsets are given: the one that the lab's correction will make of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import Array, apply
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.planning.correction import NO_PENALTY, Correction

from .estimator import Estimator
from .model.bpms import linear_readings
from .parameters import LAST_IN_OFFSETS, named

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
            [dict(zip(*both)) for both in zip(machine.correctors, kicks.tolist())],
            reversed,
            machine.is_ring,
        )

    @classmethod
    def in_run(cls, estimator: Estimator, readings: Array, kicks: Array) -> "ReferenceOrbit":
        """With what the run has found of its BPMs and correctors."""
        machine = estimator.machine
        gains = np.hstack([estimator.part(name)[0] for name in ("bpm_gain", "corrector_gain")])
        backwards = [
            [name for name, gain in zip((*machine.bpms, *correctors), own) if gain < 0]
            for correctors, own in zip(machine.correctors, gains)
        ]
        readings = np.where(estimator.screening.good, readings, np.nan)
        return cls.of(machine, readings, estimator.setup.bpm_settings, kicks, backwards)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The fitted machine after the correction. All are changes from the run's first point.

    Attributes
    ----------
    on_centres, derivatives
        For each member, the displacement at its BPM once the beam is moved from this orbit onto
        the centre in parallel; and its derivatives by the parameters.
    doubt
        What the correctors that are not as described leave open of that displacement.
    errors
        What each BPM reads, less its target.
    kicks
        The correctors' settings.
    """

    on_centres: Array
    derivatives: Array
    doubt: Array
    errors: Array
    kicks: Array


def corrected(estimator: Estimator, centred: Array) -> Corrected:
    """Aim at the centres of the masked members, and hold the other paired BPMs where they were.

    A design without a correction has its offsets on the orbit through the masked centres, if any.
    """
    model, machine, design = estimator.model, estimator.machine, estimator.design
    steering, parts, lattice, values = (
        model.steering,
        model.parts,
        machine.lattice,
        estimator.values,
    )
    p, count = named(values, parts), len(design.members)
    centres = p["centre"].reshape(-1, 2).T
    derivatives = np.zeros((2, count, parts[LAST_IN_OFFSETS].stop))
    by_centre = derivatives[..., parts["centre"]].reshape(2, count, count, 2)  # a view
    for plane in range(2):
        by_centre[plane, ..., plane] = np.eye(count)
    if not (design.correction or centred.any()):
        no_errors = np.zeros(machine.reads.shape)
        return Corrected(centres, derivatives, 0 * centres, no_errors, 0 * estimator.setup.kicks)

    setting, aimed = design.correction or NO_PENALTY, np.array(design.magnets)[centred]
    magnet_of = {bpm: magnet for bpm, magnet in design.magnet_of.items() if magnet in aimed}
    held = {*design.held, *design.magnet_of} - {*magnet_of} if design.correction else set()
    gains, is_unknown = _corrector_gains(estimator)
    # Where the correction reaches every target, it does not matter what it believes of its kicks.
    sizes = np.abs(gains) if setting.is_regularised else np.ones(gains.shape)
    only = () if design.correction else design.correctors
    correction = Correction(machine, setting, magnet_of, held, sizes, only)
    watched, first_kicks = lattice.sites(correction.watched), estimator.setup.kicks * np.sign(gains)
    bpm_signs = np.sign(p["bpm_gain"]).reshape(2, -1)
    planes, members = np.nonzero(centred & machine.reads[steering.own])
    targets = np.zeros(machine.reads.shape)
    targets[planes, steering.bpm_of[planes, members]] = centres[planes, members]

    def errors_on(orbit: Array) -> Array:
        return linear_readings(p, (orbit[:, watched] - targets).ravel()).reshape(2, -1)

    def improved(orbit: Array, kicks: Array) -> Array:
        errors, total = errors_on(orbit) * bpm_signs, first_kicks + kicks / sizes
        return kicks + correction.step(errors[..., None], total[..., None])[..., 0]

    start = np.zeros(len(model.sites), complex)
    kicks, orbit, is_settled = model.settle(values, start, improved)
    bpms, magnets = lattice.sites(machine.bpms), lattice.sites(design.magnets)
    slope_terms = orbit[:, bpms][steering.own] - orbit[:, magnets]

    by_error, by_corrector = correction.levers(steering.at_bpms[steering.own] - steering.at_magnets)
    for plane in range(2):
        aims = centred & machine.reads[plane, steering.bpm_of[plane]]
        by_centre[plane, ..., plane] += by_error[plane][:, steering.bpm_of[plane]] * aims
        by_gain = by_corrector[plane] * kicks[plane] / gains[plane] * setting.is_regularised
        derivatives[plane, :, parts["corrector_gain"]].reshape(count, 2, -1)[:, plane] = by_gain
    optics, (x, y) = optics_of(machine), orbit[:, model.sites]
    by_kick = optics.response(bpms, model.sites)[steering.own]
    by_kick -= optics.response(magnets, model.sites)
    by_kick -= by_error @ optics.response(watched, model.sites)
    by_gradient = by_kick[..., None] * np.array([[-x, y], [y, x]]).swapaxes(1, 2)[:, None]
    derivatives[..., parts["gradient"]] = by_gradient.reshape(2, count, -1)

    # A penalty acts on the total kicks, and a truncated SVD only on their changes.
    counted = kicks / sizes + first_kicks * bool(setting.kick_penalty_m_per_rad)
    open_kicks = counted * (sizes - 1) * (sizes != sizes.clip(*_USUAL_GAINS))
    open_kicks += first_kicks * is_unknown * bool(setting.kick_penalty_m_per_rad)
    doubt = np.sqrt(apply(by_corrector**2, open_kicks**2) + slope_terms**2 * (not is_settled))
    return Corrected(centres + slope_terms, derivatives, doubt, errors_on(orbit), kicks / gains)


def _corrector_gains(estimator: Estimator) -> tuple[Array, Array]:
    """Return the gains once the machine is mended, and which correctors were never seen to work.

    Such a one may have been off from the start, whatever its setpoint says.
    """
    gains, errors = estimator.part("corrector_gain")
    given_up = estimator.points[-1].correctors_out & estimator.model.steering.usable
    is_dead = np.abs(gains) < 1 - _USUAL_GAINS[0]
    is_unknown = is_dead | (given_up & (errors > _SHOWN_GAIN * np.abs(gains) / 2))
    return np.where(is_unknown, 1, gains), is_unknown
