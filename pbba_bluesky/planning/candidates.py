"""One way of grouping the magnets, worked out: what it leaves out, its errors and its time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pbba_bluesky.arrays import Array, rms
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.optics.response import ios_response

from .bumps import wanted_bump
from .design import NO_GROUP, Design, Member, Omission
from .forecast import stepped
from .grouping import prune
from .modulation import Supply, tune_shift
from .steering import unsteerable

# A magnet is degenerate if its error is this many times that of a typical magnet on its own.
_MAX_SPREAD = 100.0
_MAX_SPREAD_OF_SHOTS = 5.0  # with the noise of single shots, no averaging makes up for more

Sizer = Callable[[Sequence[Supply], Sequence[int]], dict[str, float] | None]


@dataclass(frozen=True)
class Candidates:
    """Turns groupings into designs. `blank` holds what all of them have in common."""

    machine: Machine
    blank: Design
    pairs: Mapping[str, str]
    carried: Sequence[str]  # paired magnets whose centres an earlier run found
    sizer: Sizer
    one_sided: Sequence[str]

    def design(
        self, groups: Sequence[Sequence[Supply]], both_sides: bool, together: bool, free: bool
    ) -> Design:
        """If `free`, a design that allows both sides may also use one."""
        sides = (1, -1) if both_sides else (1,)
        members = [Member(name, self.pairs[name], NO_GROUP, 0.0) for name in self.carried]
        why: dict[str, str] = {}
        reads = dict(zip(self.machine.bpms, self.machine.reads.T))
        spreads: list[Array] = []  # the rms of each group
        tunes: list[list[float]] = []
        for supplies in groups:
            shares, spread = self._screen(list(supplies), sides, together, why)
            own = []
            for name, share in shares.items():
                bpm = "" if name in why else self.pairs.get(name, "")
                members.append(Member(name, bpm, len(tunes), share, name not in why))
                own += [np.where(reads[bpm], spread[name], np.nan)] if bpm else []
            if shares:
                spreads.append(np.nan_to_num(rms(np.transpose(own))))
                tunes.append(tune_shift(self.machine, shares).tolist())
        omissions = [Omission(n, self.pairs[n], text) for n, text in why.items() if n in self.pairs]
        design = replace(
            self.blank,
            members=tuple(sorted(members, key=lambda m: self.machine.lattice.index[m.magnet])),
            omissions=(*self.blank.omissions, *omissions),
            together=together,
            both_sides=both_sides,
            either_side=both_sides and free,
            tune_shifts=tunes,
        )
        return self._with_forecast(design, np.array(spreads)) if spreads else design

    def _screen(
        self, supplies: list[Supply], sides: Sequence[int], together: bool, why: dict[str, str]
    ) -> tuple[dict[str, float], dict[str, Array]]:
        """Size a group and drop what is degenerate, adding the reasons to `why`."""
        if len(sides) == 2:
            why |= dict.fromkeys(self.one_sided, "its supply goes to one side only")
        if not together:
            names = [name for supply in supplies for name in supply]
            why |= unsteerable(self.machine, names, self.blank.correctors, self.pairs)
        while supplies := [s for s in supplies if any(n in self.pairs and n not in why for n in s)]:
            shares = self.sizer(supplies, sides)
            if shares is None:
                why |= {n: "no modulation is within the limits" for s in supplies for n in s}
                continue
            names = sorted(shares, key=self.machine.lattice.index.__getitem__)
            shares = {name: shares[name] for name in names}
            columns = ios_response(self.machine, shares, sides)
            typical = max(float(np.median(np.linalg.norm(columns, axis=1))), 1e-9)
            single = {supply[0] for supply in supplies if len(supply) == 1}
            removable = np.array([name in single for name in names], int)
            most = _MAX_SPREAD_OF_SHOTS if self.blank.first_turn else _MAX_SPREAD
            failed, spread = prune(columns, most / typical, removable)
            for index, twin in failed.items():
                why[names[index]] = (
                    "no BPM sees its kick well enough"
                    if twin is None
                    else f"cannot be told apart from {names[twin]}"
                )
            moved = [
                n for s in supplies if any(n in self.pairs and n not in why for n in s) for n in s
            ]
            if len(moved) == len(names):
                skew = np.abs(self.machine.integrated(names)[1].imag) > 0.7
                return shares, dict(zip(names, np.where(skew, spread[::-1], spread).T))
        return {}, {}

    def _with_forecast(self, design: Design, spread: Array) -> Design:
        """`spread` is each group's rms error per noise of an induced shift."""
        unit = spread * math.sqrt(2) * len(design.sides)
        if design.order > 1:
            unit /= 2 * design.order * wanted_bump(self.machine, design.order) ** (design.order - 1)
        design = replace(design, error_per_noise=unit.tolist())
        best = stepped(self.machine, design)
        return replace(
            design,
            expected_error=best.error,
            beam_time=best.seconds,
            both_sides=len(best.sides) == 2,
        )
