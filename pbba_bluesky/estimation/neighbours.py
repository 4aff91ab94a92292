"""By how much an offset may change once the BPMs beside it are aligned too.

An offset includes the slope of the corrected orbit between magnet and BPM (see `reference`). That
orbit passes the BPMs without a new offset where the beam was. Once those are aligned, it passes
their magnets' centres instead, which changes the slope nearby. How far those centres are from the
beam is not known, so it is estimated from the BPMs that the run did measure.
"""

from dataclasses import dataclass

import numpy as np

from pbba_bluesky.arrays import MICRO, Array
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.planning.correction import Correction
from pbba_bluesky.planning.design import CORRECTED, KNOWN_TO

from .result import Result

_SEVERAL_BARS = 3.0
# The rms offset of BPMs that were never aligned, as SPEAR3 has stored it. It counts as much as
# this many measured values, which matters only where a run has measured few.
_USUAL_OFFSET, _PRIOR_WEIGHT = 400 * MICRO, 2
_NAMED_PART, _MOST_NAMED = 0.25, 3  # of the largest neighbour's effect; of such neighbours


@dataclass(frozen=True)
class Dependence:
    """What an `ok` offset owes to BPMs that its run has not aligned.

    Attributes
    ----------
    change
        The standard deviation of the change to expect once they are, in x and y, in metres.
    neighbours
        The BPMs that matter most, the strongest first.
    """

    bpm: str
    change: tuple[float, float]
    neighbours: tuple[str, ...]


def dependences(result: Result) -> list[Dependence]:
    """Return the `ok` offsets that may change by several error bars, the largest change first."""
    machine, design = result.fit.machine, result.design
    rows, held = [row for row in result.rows if row.ok], design.held_beside(result.centred)
    if not (rows and held and design.correction and result.definition == CORRECTED):
        return []
    centred = {bpm: magnet for bpm, magnet in design.magnet_of.items() if magnet in result.centred}
    slope_per_kick = corrector_response(machine, [row.bpm for row in rows]) - corrector_response(
        machine, [row.magnet for row in rows]
    )
    per_move = Correction(machine, design.correction, centred, held).levers(slope_per_kick)[0]
    effects = per_move * (_likely_moves(result) * np.isin(machine.bpms, held))[:, None]
    found = []
    for row, by_neighbour in zip(rows, effects.swapaxes(0, 1)):
        by_neighbour = by_neighbour * np.isfinite(row.offset)[:, None]
        x, y = change = np.linalg.norm(by_neighbour, axis=1)
        if (change > _SEVERAL_BARS * np.array(row.error)).any():
            names = _strongest(machine.bpms, np.linalg.norm(by_neighbour, axis=0))
            found.append(Dependence(row.bpm, (float(x), float(y)), names))
    return sorted(found, key=lambda dependence: -max(dependence.change))


def _likely_moves(result: Result) -> Array:
    """Return, for each plane and BPM, the rms by which aligning it would move the beam there.

    A BPM whose offset PV is set has been aligned before, and is taken to be as far off as the
    measured ones of its kind. Any other is taken to have a whole offset, like theirs.
    """
    rows = [row for row in result.rows if row.ok]
    offsets = np.array([row.offset for row in rows])
    settings = np.nan_to_num([row.setting for row in rows])
    if_aligned = _rms_with_prior(offsets[settings != 0], KNOWN_TO)
    if_never_aligned = _rms_with_prior(offsets + settings, _USUAL_OFFSET)
    is_aligned = np.nan_to_num(result.setup.bpm_settings) != 0
    readings = np.nan_to_num(result.log.points[0].orbit) * result.log.good_channels
    return np.asarray(np.hypot(np.where(is_aligned, if_aligned, if_never_aligned), readings))


def _rms_with_prior(values: Array, prior: float) -> float:
    known = values[np.isfinite(values)]
    total = np.square(known).sum() + _PRIOR_WEIGHT * prior**2
    return float(np.sqrt(total / (len(known) + _PRIOR_WEIGHT)))


def _strongest(names: tuple[str, ...], sizes: Array) -> tuple[str, ...]:
    order = np.argsort(-sizes)[:_MOST_NAMED]
    return tuple(names[i] for i in order if sizes[i] >= _NAMED_PART * sizes.max())
