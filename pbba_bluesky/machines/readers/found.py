"""What a reader finds in a lattice file, and the lattice that follows from it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from pbba_bluesky.exceptions import InputError, listing

from ..lattice import MAX_ELEMENTS, Element, Lattice, numbered
from ..settings import FORMAT
from . import magnets, profiles
from .formats import TABLE
from .matrices import Acceleration, as_element


@dataclass(frozen=True)
class Original:
    """An element as its file has it. Labs' configurations refer to these by name or by number."""

    name: str
    index: int  # in `Found.elements`
    labels: dict[str, str] = field(default_factory=dict)  # attributes such as UUID


@dataclass
class Found:
    path: Path
    elements: list[Element] = field(default_factory=list)
    format: str = ""
    energy_gev: float | None = None
    periods: int = 1
    sequence: str | None = None  # the line that was chosen, in a format that can hold several
    length: float | None = None  # these two as the file or its own program states them
    tunes: tuple[float, float] | None = None
    tunes_program: str = ""  # the program that gave them, if it ran the whole file
    cavities: dict[int, Acceleration] = field(default_factory=dict)  # by index of the element
    # Elements that are given by their field in tesla, as functions of the energy in GeV.
    in_tesla: dict[int, Callable[[float], Element]] = field(default_factory=dict)
    originals: list[Original] = field(default_factory=list)  # where they differ from `elements`
    notes: dict[str, dict[str, None]] = field(default_factory=dict)  # what → the names concerned

    def add(self, element: Element) -> None:
        numbers = [value for value in vars(element).values() if isinstance(value, float)]
        if not all(map(math.isfinite, (*numbers, *element.matrix))):
            raise InputError(f"{self.path}: a value of {element.name} is not a number. Correct it.")
        if len(self.elements) >= MAX_ELEMENTS:
            raise too_many(self.path)
        self.elements.append(element)

    def note(self, what: str, name: str = "") -> None:
        """Say what was left out or assumed, and of what."""
        self.notes.setdefault(what, {})[name] = None

    @property
    def remarks(self) -> list[str]:
        """The notes as sentences, with the first few names of each."""
        return self.remarks_with(6)

    def remarks_with(self, most_names: int) -> list[str]:
        return [
            f"{what}: {listing(filter(None, names), most_names)}." if any(names) else f"{what}."
            for what, names in self.notes.items()
        ]

    @contextmanager
    def notes_in_errors(self) -> Iterator[None]:
        """Add the notes to a refusal, since what was left out is often its cause."""
        try:
            yield
        except InputError as error:
            raise InputError(" ".join([str(error), *self.remarks])) from None

    @property
    def closes(self) -> bool:
        """Whether it bends by one turn, as a ring does."""
        return abs(self.turns - 1) < 0.01

    @property
    def turns(self) -> float:
        """The horizontal bending of all periods together, in turns."""
        flat = sum(element.angle * math.cos(element.tilt) for element in self.elements)
        return abs(flat) * self.periods / (2 * math.pi)

    def lattice(self, ring: bool, energy_gev: float, file_format: int = FORMAT) -> Lattice:
        """Return all periods, with slices joined and names unique. A line's cavities accelerate.

        `file_format` is that of the machine file, whose channel table relies on these names.
        """
        return self.with_names(ring, energy_gev, file_format)[0]

    def with_names(
        self, ring: bool, energy_gev: float, file_format: int = FORMAT
    ) -> tuple[Lattice, list[str]]:
        """Return the lattice, and the name that each of `elements` has in it."""
        if not self.elements:
            raise InputError(f"{self.path} has no elements. Check that it is the right file.")
        elements, periods = list(self.elements), self.periods if ring else 1
        if len(elements) * periods > MAX_ELEMENTS:
            raise too_many(self.path)
        if not ring:
            self._accelerate(elements, energy_gev)
        places = list(range(len(elements)))
        if self.format != TABLE:
            elements, places = self._as_magnets(elements, file_format)
        lattice = numbered(elements * periods)
        return lattice, [lattice.elements[place].name for place in places]

    def _as_magnets(
        self, elements: list[Element], file_format: int
    ) -> tuple[list[Element], list[int]]:
        """Join slices and type the magnets. Also return the new index of each element."""
        elements, places = magnets.joined(elements, magnets.is_marker)
        if file_format < 3:
            return magnets.by_main_field(elements), places
        elements = [magnets.without_skew_tilt(element) for element in elements]
        if file_format >= 4:
            elements, moved = profiles.with_mean_strengths(
                magnets.with_straight_bends_as_magnets(elements), self.note
            )
            elements, joined = magnets.joined(elements, magnets.is_marker)
            places = [joined[moved[place]] for place in places]
        elements, moved = magnets.joined(magnets.by_main_field(elements), magnets.is_insert)
        if file_format >= 4:
            elements = profiles.with_dipole_lenses_as_multipoles(elements)
        for element in elements:
            if element.kind == "multipole" and any(getattr(element, k) for k in magnets.STRENGTHS):
                self.note(
                    "These short, weak fields count in the optics, but not as magnets",
                    element.name,
                )
        return elements, [moved[place] for place in places]

    def _accelerate(self, elements: list[Element], energy: float) -> None:
        """Give each cavity its matrix, and the elements after it the energy there, in place."""
        weakening, first = 1.0, energy
        for index, element in enumerate(elements):
            if cavity := self.cavities.get(index):
                if not energy + cavity.gain_gev > 0:
                    raise InputError(
                        f"{self.path}: {element.name} takes away more than the beam's "
                        f"{energy:g} GeV. Give the energy at the entrance of the line."
                    )
                matrix = cavity.matrix(element.length, energy)
                elements[index] = as_element(element.name, "cavity", element.length, matrix)
                weakening *= 1 if cavity.moves_reference else matrix[4, 4]
                energy += cavity.gain_gev
            elif index in self.in_tesla and energy != first:
                elements[index] = self.in_tesla[index](energy)
            elif weakening != 1:
                weaker = {name: getattr(element, name) * weakening for name in magnets.STRENGTHS}
                elements[index] = replace(element, **weaker)
                if element.matrix:
                    self.note("These matrices are those of the entrance's energy", element.name)
        if energy != first:
            meant = "that at the entrance" if weakening != 1 else "the energy in each magnet"
            self.note(
                f"Cavities take the beam from {first:g} to {energy:g} GeV; "
                f"strengths are for {meant}"
            )


def too_many(path: Path) -> InputError:
    return InputError(f"{path} has more than {MAX_ELEMENTS} elements, which is the limit.")
