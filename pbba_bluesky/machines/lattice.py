"""A lattice as a plain sequence of elements."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from pbba_bluesky.arrays import Array

MAX_ELEMENTS = 200_000
ORDERS = {"quadrupole": 1, "sextupole": 2, "octupole": 3, "skew_quadrupole": 1}
FIELDS = dict(zip(ORDERS, ("k1", "k2", "k3", "k1s")))  # the strength of each kind of magnet
KINDS = (
    *("drift", "dipole", "marker", *ORDERS, "multipole"),
    *("bpm", "hmonitor", "vmonitor", "hcorrector", "vcorrector", "corrector"),
    *("matrix", "wiggler", "solenoid", "cavity", "rf"),
)

COLUMNS = {
    "length": "length_m",
    "k1": "k1_per_m2",
    "k1s": "k1s_per_m2",
    "k2": "k2_per_m3",
    "k3": "k3_per_m4",
    "angle": "angle_rad",
    "e1": "e1_rad",
    "e2": "e2_rad",
    "tilt": "tilt_rad",
    "fringe1": "fringe1_m",
    "fringe2": "fringe2_m",
}


@dataclass(frozen=True)
class Element:
    """One element, in SI units with MAD's signs: k1 > 0 focuses in x."""

    name: str
    kind: str
    length: float = 0.0
    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    angle: float = 0.0
    e1: float = 0.0
    e2: float = 0.0
    tilt: float = 0.0
    fringe1: float = 0.0  # a dipole's full gap times its fringe integral, at the entrance
    fringe2: float = 0.0
    family: str = ""  # the name in the user's file, if repeats had to be numbered
    inside: bool = (
        False  # a BPM, corrector or skew coil that sits within the magnet listed before it
    )
    k1s: float = 0.0
    matrix: tuple[float, ...] = ()  # 5 × 5 by rows, for (x, x′, y, y′, δ); it stands for all else

    def strength(self, kind: str) -> float:
        return float(getattr(self, FIELDS[kind]))


class Lattice:
    """Elements in beam order, with unique names."""

    def __init__(self, elements: Iterable[Element]) -> None:
        self.elements = tuple(elements)
        self.index = {element.name: i for i, element in enumerate(self.elements)}
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, name: str) -> Element:
        return self.elements[self.index[name]]

    def column(self, field: str) -> Array:
        """One field of all elements, read-only."""
        if field not in self._columns:
            values = np.array([getattr(element, field) for element in self.elements], float)
            values.flags.writeable = False
            self._columns[field] = values
        return self._columns[field]

    @cached_property
    def matrices(self) -> dict[int, Array]:
        """Of the elements that have one, by index."""
        return {i: np.reshape(e.matrix, (5, 5)) for i, e in enumerate(self.elements) if e.matrix}

    @cached_property
    def rf_sites(self) -> Array:
        """The index of the element that stands for a ring's RF frequency, if it has one."""
        return np.flatnonzero([element.kind == "rf" for element in self.elements])

    @cached_property
    def ends(self) -> Array:
        return np.cumsum(self.column("length"))

    @property
    def length(self) -> float:
        return float(self.ends[-1])

    @cached_property
    def _hosts(self) -> Array:
        own = np.where(self.column("inside") > 0, 0, np.arange(len(self)))
        return np.maximum.accumulate(own)

    def sites(self, names: Iterable[str]) -> Array:
        """For each name, the index of the element over which it senses or kicks the beam."""
        return self._hosts[np.array([self.index[name] for name in names], int)]

    def host(self, name: str) -> Element:
        """The element itself, or the magnet that it is inside."""
        return self.elements[self._hosts[self.index[name]]]

    def positions(self, names: Iterable[str]) -> Array:
        """Distance of each element's middle from the start."""
        return (self.ends - self.column("length") / 2)[self.sites(names)]

    def matching(self, pattern: str, among: Iterable[str] | None = None) -> list[str]:
        """Names whose own or family name fits a glob. Case counts only if that finds any."""
        elements = self.elements if among is None else [self[name] for name in among]
        for fold in (str, str.casefold):
            glob = fold(pattern)
            found = [
                element.name
                for element in elements
                if any(
                    name and (name == glob or fnmatchcase(name, glob))
                    for name in (fold(element.name), fold(element.family))
                )
            ]
            if found:
                break
        return found


def with_inserts(lattice: Lattice, hosts: Collection[str], prefix: str, kind: str) -> Lattice:
    """Put an element of this kind inside each of the `hosts`, named as the host with a prefix."""
    elements = []
    for element in lattice.elements:
        elements.append(element)
        if element.name in hosts:
            elements.append(Element(prefix + element.name, kind, inside=True))
    return Lattice(elements)


def numbered(elements: Sequence[Element]) -> Lattice:
    """Give repeats of a name the endings _1, _2, … in beam order."""
    total = Counter(element.name for element in elements)
    taken = {name for name, count in total.items() if count == 1}
    seen: Counter[str] = Counter()
    result = []
    for element in elements:
        if total[element.name] > 1:
            seen[element.name] += 1
            name = f"{element.name}_{seen[element.name]}"
            while name in taken:
                name += "_"
            taken.add(name)
            element = replace(element, name=name, family=element.name)
        result.append(element)
    return Lattice(result)
