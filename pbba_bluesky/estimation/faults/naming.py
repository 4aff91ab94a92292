"""Telling the user of the lasting faults that a fit allows for, so that they can be mended."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pbba_bluesky.arrays import PLANES
from pbba_bluesky.exceptions import listing

from ..fit import Fit
from ..log import Log
from ..model.section import Section
from ..section_fit import SectionFit
from .kinds import KINDS, THRESHOLD, THROUGHOUT, Outlier

_MOST_NAMES = 8


def reversed_bpms(log: Log) -> Iterator[tuple[str, str]]:
    """Give the name of each BPM that was found reversed in a plane, with a sentence on that."""
    for plane, bpm in np.argwhere(log.bpm_signs < 0).tolist():
        name = log.machine.bpms[bpm]
        yield name, f"{name} has a reversed sign in {PLANES[plane]}. The fit allows for that."


def faults_present_throughout(fit: Fit) -> list[str]:
    """Return a sentence for each kind of fault that was there throughout the run."""
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for part in fit.sections:
        for outlier in (each for each in part.found if each.point == THROUGHOUT):
            places[KINDS[outlier.kind].text][_device_of(outlier, part.section)] = None
        for name in _misplaced_bpms(part):
            places[KINDS["misplaced"].text][name] = None
    sentences = [
        f"The fit allows for {text}, at or near {listing(names, _MOST_NAMES)}."
        for text, names in places.items()
    ]
    if any("bpm_pickup" in part.blocks for part in fit.sections):
        sentences.append(
            "The BPMs' readings follow their magnets' supplies. The fit allows for that."
        )
    return sentences


def _misplaced_bpms(part: SectionFit) -> list[str]:
    """Return the BPMs that the fit has found clearly off their places along the beam."""
    distances, errors = part.misplacements
    members = part.section.members[np.abs(distances) > THRESHOLD * errors]
    return [part.section.model.design.members[member].bpm for member in members]


def _device_of(outlier: Outlier, section: Section) -> str:
    """Return the name of the BPM, corrector or magnet at which a fault acts."""
    model = section.model
    if outlier.is_of_a_bpm:
        return str(model.machine.bpms[section.bpms[outlier.place % len(section.bpms)]])
    if outlier.acts_on == "corrector":
        element = model.correctors.ravel()[section.correctors[outlier.place]]
    else:
        element = model.sites[section.sites[outlier.place // 2]]
    return str(model.machine.lattice.elements[element].name)
