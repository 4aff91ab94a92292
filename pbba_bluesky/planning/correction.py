"""The lab's orbit correction, which gives an offset its meaning, on the design's optics.

It minimises |errors at the paired BPMs|² + penalty²·|total kicks|², or keeps some singular values.
Labs repeat alignment and correction until nothing changes. At a BPM with an offset, the error is
then the beam's distance from the magnet's centre.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pbba_bluesky.arrays import MICRO, Array, rms
from pbba_bluesky.machines.description import Machine, OrbitCorrection
from pbba_bluesky.optics.linear import FOCUS, optics_of
from pbba_bluesky.optics.response import allowed_correctors, corrector_response

from .design import CORRECTED, Design, Outlook
from .pairing import choose_pairs, other_planes
from .steering import steerable_together

NO_PENALTY, _USUAL_PENALTY = OrbitCorrection(0.0), OrbitCorrection(1.0)
_NO_RESPONSE = 1e-3  # m/rad: no correction uses a singular value below this
_MISALIGNMENT = 100 * MICRO  # the rms that a plan assumes of the quadrupoles


class Correction:
    """Arrays run over the planes, and then over all the machine's BPMs or correctors.

    Parameters
    ----------
    centred
        By BPM, the magnet whose centre the correction aims at.
    held
        The other BPMs that take part.
    gains
        Each corrector's real kick per the kick that the correction believes it makes.
    correctors
        The only ones to use; empty for all.
    """

    def __init__(
        self,
        machine: Machine,
        setting: OrbitCorrection,
        centred: Mapping[str, str],
        held: Collection[str],
        gains: Array | float = 1.0,
        correctors: tuple[str, ...] = (),
    ) -> None:
        bpms = frozenset([*centred, *held])
        self.watched = [centred.get(bpm, bpm) for bpm in machine.bpms]  # where its errors are
        self._at_watched = corrector_response(machine, self.watched)
        self.between = corrector_response(machine, machine.bpms) - self._at_watched
        usable = allowed_correctors(machine, correctors)
        self._per_error = np.zeros_like(self._at_watched.swapaxes(1, 2))
        self._per_kick = np.zeros((*usable.shape, usable.shape[1]))
        penalty, gains = (setting.kick_penalty_m_per_rad or 0) ** 2, gains * np.ones(usable.shape)
        for plane, (response, values, modes) in enumerate(_modes(machine, bpms, correctors)):
            count = (setting.singular_values or (None, None))[plane]
            modes = modes[:, values > _NO_RESPONSE][:, :count]
            modes = np.eye(usable.shape[1])[:, usable[plane]] if penalty else modes
            real = gains[plane, :, None] * modes
            normal = (response @ modes).T @ (self._at_watched[plane] @ real)
            inverse = real @ np.linalg.solve(normal + penalty * np.eye(len(normal)), modes.T)
            self._per_error[plane], self._per_kick[plane] = inverse @ response.T, penalty * inverse

    def step(self, errors: Array, kicks: Array) -> Array:
        """Return the real kicks that it adds. The last axis of all three runs over cases."""
        return np.asarray(-self._per_error @ errors - self._per_kick @ kicks)

    def levers(self, per_kick: Array) -> tuple[Array, Array]:
        """Split what depends on the kicks into a part by the errors, and one that they leave open.

        Between two orbits, `per_kick` times the kicks' difference equals the first times the
        errors' difference plus the second times the kicks' difference.
        """
        by_error = per_kick @ self._per_error
        return by_error, per_kick - by_error @ self._at_watched

    def errors_after(self, errors: Array, kicks: Array) -> Array:
        """Return the errors that it leaves."""
        return np.asarray(errors + self._at_watched @ self.step(errors, kicks))


def with_correction(machine: Machine, design: Design) -> Design:
    """Return a design of quadrupoles, with its offsets defined on the corrected orbit."""
    own = design.magnet_of
    usual = usual_pairs(machine).items()
    pairs = {bpm: magnet for bpm, magnet in usual if magnet not in own.values()} | own
    return replace(
        design,
        definition=CORRECTED,
        correction=setting_for(machine, pairs),
        held=tuple(bpm for bpm in pairs if bpm not in own),
        outlook=_outlook(machine, frozenset(pairs.items())),
    )


@lru_cache(maxsize=4)
def usual_pairs(machine: Machine) -> dict[str, str]:
    """Return, by BPM, the quadrupole that a whole run pairs it with."""
    pairs = choose_pairs(machine, None, {})[1]
    both = [*pairs.items(), *other_planes(machine, pairs).items()]
    return {bpm: magnet for magnet, bpm in both}


def setting_for(machine: Machine, pairs: Mapping[str, str]) -> OrbitCorrection:
    """Return what the machine file says, or else the default for these magnets by BPM."""
    if machine.orbit_correction != OrbitCorrection():
        return machine.orbit_correction
    magnets = tuple(name for name in machine.magnets if name in pairs.values())
    return NO_PENALTY if steerable_together(machine, magnets, ()) else _USUAL_PENALTY


def changes_with_others(
    machine: Machine,
    setting: OrbitCorrection,
    centred: Mapping[str, str],
    held: Collection[str],
    errors: Array,
    kicks: Array,
) -> dict[str, list[float]]:
    """Return how far the offsets would be from these, in rms, if the lab corrected otherwise.

    `errors` and `kicks` are those before any correction. Their cases add in quadrature.
    """
    own, changes = Correction(machine, setting, centred, held), {}
    counted = machine.reads & np.isin(machine.bpms, list(centred))
    for words, other in _others(machine, setting, frozenset([*centred, *held])).items():
        step = Correction(machine, other, centred, held).step(errors, kicks)
        sizes = np.linalg.norm(own.between @ (step - own.step(errors, kicks)), axis=2)
        changes[words] = np.nan_to_num(rms(np.where(counted, sizes, np.nan))).tolist()
    return changes


def _others(
    machine: Machine, setting: OrbitCorrection, bpms: frozenset[str]
) -> dict[str, OrbitCorrection]:
    factors = {"half": 0.5, "twice": 2.0}
    if penalty := setting.kick_penalty_m_per_rad:
        return {f"{word} the penalty": OrbitCorrection(f * penalty) for word, f in factors.items()}
    if not setting.singular_values:
        return {"a penalty of 1 m/rad": _USUAL_PENALTY}
    planes = [(own[1], n) for own, n in zip(_modes(machine, bpms, ()), setting.singular_values)]
    return {
        f"{word} the smallest singular value kept": OrbitCorrection(
            singular_values=tuple(int((s >= f * s[:count][-1]).sum()) for s, count in planes)
        )
        for word, f in factors.items()
    }


@lru_cache(maxsize=4)
def _outlook(machine: Machine, pairs: frozenset[tuple[str, str]]) -> Outlook:
    """For the whole machine once it is aligned, with each quadrupole shifted at random."""
    lattice, centred = machine.lattice, dict(pairs)
    setting = setting_for(machine, centred)
    correction = Correction(machine, setting, centred, ())
    focusing = lattice.column("k1") * lattice.column("length")
    shifted = np.union1d(np.flatnonzero(focusing), lattice.sites(centred.values())).astype(int)
    watched = lattice.sites(correction.watched)
    orbit = optics_of(machine).response(watched, shifted) * (FOCUS * focusing[shifted])[:, None]
    errors = _MISALIGNMENT * (orbit - (watched[:, None] == shifted))
    kicks = np.zeros((2, correction.between.shape[2], len(shifted)))
    left = np.linalg.norm(correction.errors_after(errors, kicks), axis=2) * machine.reads
    return Outlook(
        _MISALIGNMENT,
        {bpm: both for bpm, both in zip(machine.bpms, left.T.tolist()) if bpm in centred},
        changes_with_others(machine, setting, centred, (), errors, kicks),
    )


@lru_cache(maxsize=4)
def _modes(
    machine: Machine, bpms: frozenset[str], correctors: tuple[str, ...]
) -> list[tuple[Array, Array, Array]]:
    """For each plane: the response at these BPMs, its singular values, and their kicks."""
    used = machine.reads & np.isin(machine.bpms, list(bpms))
    responses = corrector_response(machine, machine.bpms) * used[..., None]
    responses *= allowed_correctors(machine, correctors)[:, None]
    _, values, right = np.linalg.svd(responses, full_matrices=False)
    return list(zip(responses, values, right.swapaxes(1, 2)))
