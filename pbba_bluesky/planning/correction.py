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
from pbba_bluesky.optics.movers import carry_no_bpm
from pbba_bluesky.optics.response import allowed_correctors, corrector_response
from pbba_bluesky.parallel import product, side_by_side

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
        self._machine, self._penalty = machine, (setting.kick_penalty_m_per_rad or 0) ** 2
        usable = _usable(machine, correctors)
        gains, responses = gains * np.ones(usable.shape), _responses(machine, bpms, correctors)

        def with_penalty(plane: int) -> Array:
            normal = responses[plane].T @ (self._at_watched[plane] * gains[plane] * usable[plane])
            normal[np.diag_indices(len(normal))] += self._penalty
            return np.asarray((gains * usable)[plane, :, None] * np.linalg.inv(normal))

        def by_modes(plane: int) -> Array:
            values, modes = all_modes[plane]
            modes = modes[:, values > _NO_RESPONSE][
                :, : (setting.singular_values or (None, None))[plane]
            ]
            real = gains[plane, :, None] * modes
            normal = (responses[plane] @ modes).T @ (self._at_watched[plane] @ real)
            return np.asarray(real @ np.linalg.solve(normal, modes.T))

        all_modes = [] if self._penalty else _modes(machine, bpms, correctors)
        self._inverse = np.array(
            side_by_side(with_penalty if self._penalty else by_modes, range(2))
        )
        self._responses = responses

    @property
    def between(self) -> Array:
        """What each corrector's kick does at each BPM, less where that BPM's error is taken."""
        return corrector_response(self._machine, self._machine.bpms) - self._at_watched

    def step(self, errors: Array, kicks: Array) -> Array:
        """Return the real kicks that it adds. The last axis of all three runs over cases."""
        multiply = product if errors.shape[2] > 1 else np.matmul
        pull = multiply(self._responses.swapaxes(1, 2), errors) + self._penalty * kicks
        return np.asarray(-multiply(self._inverse, pull))

    def levers(self, per_kick: Array) -> tuple[Array, Array]:
        """Split what depends on the kicks into a part by the errors, and one that they leave open.

        Between two orbits, `per_kick` times the kicks' difference equals the first times the
        errors' difference plus the second times the kicks' difference.
        """
        by_error = product(product(per_kick, self._inverse), self._responses.swapaxes(1, 2))
        return by_error, per_kick - product(by_error, self._at_watched)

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
    reaches_all = not carry_no_bpm(machine).any() and steerable_together(machine, magnets, ())
    return NO_PENALTY if reaches_all else _USUAL_PENALTY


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
    own_step, between = own.step(errors, kicks), own.between
    for words, other in _others(machine, setting, frozenset([*centred, *held])).items():
        step = Correction(machine, other, centred, held).step(errors, kicks)
        sizes = np.linalg.norm(product(between, step - own_step), axis=2)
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
    planes = [(modes[0], n) for modes, n in zip(_modes(machine, bpms, ()), setting.singular_values)]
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
    kicks = np.zeros((2, machine.is_rf.shape[1], len(shifted)))
    left = np.linalg.norm(correction.errors_after(errors, kicks), axis=2) * machine.reads
    return Outlook(
        _MISALIGNMENT,
        {bpm: both for bpm, both in zip(machine.bpms, left.T.tolist()) if bpm in centred},
        changes_with_others(machine, setting, centred, (), errors, kicks),
    )


def _usable(machine: Machine, correctors: tuple[str, ...]) -> Array:
    """Return a mask of the knobs that a correction uses."""
    return np.asarray(allowed_correctors(machine, correctors) & ~carry_no_bpm(machine))


def _responses(machine: Machine, bpms: frozenset[str], correctors: tuple[str, ...]) -> Array:
    """Return the design's response of these BPMs to these correctors, with zeros for all others."""
    used = machine.reads & np.isin(machine.bpms, list(bpms))
    responses = corrector_response(machine, machine.bpms) * used[..., None]
    responses *= _usable(machine, correctors)[:, None]
    return responses


@lru_cache(maxsize=4)
def _modes(
    machine: Machine, bpms: frozenset[str], correctors: tuple[str, ...]
) -> list[tuple[Array, Array]]:
    """Return, for each plane, the singular values of that response, and their kicks as columns."""

    def of_plane(response: Array) -> tuple[Array, Array]:
        _, values, right = np.linalg.svd(response, full_matrices=False)
        return values, right.T

    return side_by_side(of_plane, _responses(machine, bpms, correctors))
