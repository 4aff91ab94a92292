"""Missing readings: whether to go without the orbits that have them, or without the BPM."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pbba_bluesky.arrays import PLANES, Array
from pbba_bluesky.exceptions import InputError
from pbba_bluesky.machines.description import Machine

from .measurements import Measurements

_MOST_LOST = 0.25  # of the orbits of any scan, for the sake of BPMs that miss a reading


def without_gaps(machine: Machine, measured: Measurements, is_unwanted: Array) -> Measurements:
    """Leave out the orbits in which a BPM that mostly works has no reading.

    The fit needs the same BPMs in all orbits, so a BPM whose gaps remain is left out as a whole.
    `is_unwanted` masks the BPMs that will be left out anyway.
    """
    is_missing = np.isnan(measured.orbits) & machine.reads
    has_gap = np.asarray(is_missing.any(axis=1) | is_unwanted)
    scans = np.unique(measured.scans, return_inverse=True)[1]
    is_lost = np.zeros(len(scans), bool)
    for bpm in np.argsort(has_gap.sum(axis=0), kind="stable"):
        with_this_bpm = is_lost | has_gap[:, bpm]
        if (np.bincount(scans, with_this_bpm) <= _MOST_LOST * np.bincount(scans)).all():
            is_lost = with_this_bpm
    kept = ~is_lost
    if is_missing[kept].any(axis=(0, 1)).all():
        missing = is_missing.sum(axis=2) * kept[:, None]
        row, plane = np.unravel_index(missing.argmax(), missing.shape)
        raise InputError(
            f"{measured.sources[row]}: {missing[row, plane]} BPMs have no usable reading in "
            f"{PLANES[plane]}, and no BPM has all of its readings. Every scan needs the orbit in "
            "both planes, without steering that is not recorded, such as quadcenter's CorrectOrbit."
        )
    return replace(
        measured,
        orbits=measured.orbits[kept],
        modulation=measured.modulation[kept],
        kicks=measured.kicks[kept],
        scans=measured.scans[kept],
        sources=tuple(compress(measured.sources, kept)),
        times=None if measured.times is None else measured.times[kept],
    )
