"""Naming devices that have each other's cables, from what the fit could not explain without."""

from collections import defaultdict

import numpy as np

from .faults.bpms import swapped_partners
from .faults.kinds import Outlier
from .fit import Fit
from .parameters import USUAL_MODULATION
from .section_fit import SectionFit

_LEAST_STRAY = 0.1  # of the kick that a usual member gives in the same pass
_SAME_PLACE = 1.0  # m: the orbit hardly tells apart two kicks that are as close as this


def swapped_bpms(fit: Fit) -> dict[str, str]:
    """Return, for each BPM that reads the beam at another one, that BPM. Both must be out."""
    names, out = fit.machine.bpms, np.flatnonzero(fit.log.bpms_out)
    points = [fit.log.points[number] for number in fit.fitted]
    if len(out) < 2 or not points:
        return {}
    read = np.nan_to_num([point.orbit - fit.log.points[0].orbit for point in points])
    partners = swapped_partners(read, fit.by_channel(lambda part: part.state.readings), out)
    return {names[bpm]: names[partner] for bpm, partner in partners.items() if partner in out}


def large_strays(fit: Fit, part: SectionFit) -> list[Outlier]:
    """Return the stray kicks that matter beside the members' own. Less is the model's error."""
    section, state, sizes = part.section, part.state, part.outlier_sizes

    def is_large(stray: Outlier) -> bool:
        u = state.u[stray.course(fit.readings.schedule, state.numbers) != 0]
        of_members = section.magnets.per_modulation(part.parameters, u)[:, : len(section.members)]
        usual = np.median(np.abs(of_members)) * USUAL_MODULATION if u.size else np.inf
        return bool(abs(sizes[stray]) > _LEAST_STRAY * usual)

    return [outlier for outlier in part.found if outlier.kind == "stray" and is_large(outlier)]


def stray_magnets(fit: Fit) -> dict[int, set[str]]:
    """Return, by group, the magnets outside it that kicked the beam while it was modulated."""
    machine, strays = fit.machine, defaultdict(set)
    names = [name for name in machine.magnets if machine.order(name) == fit.design.order]
    for part in fit.sections:
        for outlier in large_strays(fit, part):
            site = fit.model.sites[part.section.sites[outlier.place // 2]]
            place = machine.lattice.positions([machine.lattice.elements[site].name])
            apart = np.abs(machine.lattice.positions(names) - place)
            if apart.min() <= _SAME_PLACE:
                strays[int(fit.design.group_of[outlier.source])].add(names[apart.argmin()])
    return strays


def driven_instead(fit: Fit, silent: list[str]) -> dict[str, str]:
    """Return, for each of the `silent` magnets, the one that its supply seems to drive."""
    group_of = dict(zip(fit.design.magnets, fit.design.group_of.tolist()))
    strays, driven = stray_magnets(fit), {}
    for name in silent:
        others = strays[group_of[name]] - {name}
        others = (others & set(silent)) or others
        if len(others) == 1:
            driven[name] = others.pop()
    # One supply that drives another silent magnet leaves little doubt about that magnet's supply.
    return {other: name for name, other in driven.items() if other in silent} | driven
