"""MAD's sequences, which place elements by position, and the commands that edit them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from .definitions import reported_at

EDITS = ("install", "remove", "move", "replace", "cycle", "reflect")
_REFERENCE_POINTS = {"entry": 0.0, "exit": 1.0}  # as parts of an element's length; else its middle
_SAME_PLACE = 1e-9

Texts = Mapping[str, str]


@dataclass
class _Placed:
    name: str
    position: float  # of its reference point


@dataclass
class Sequence:
    """A sequence as it is written. It stays text until all of the file's variables are known."""

    where: str
    attributes: Texts
    members: list[tuple[str, Texts]] = field(default_factory=list)
    edits: list[tuple[str, str, Texts]] = field(default_factory=list)  # where, command, attributes

    def in_order(
        self, number: Callable[[str], float], length_of: Callable[[str], float]
    ) -> Iterator[str | float]:
        """Yield the members of the equivalent line: names, and the lengths of the gaps."""
        layout = _Layout(self, number, length_of)
        for where, command, attributes in self.edits:
            with reported_at(where):
                getattr(layout, command)(attributes)
            layout.placed.sort(key=lambda member: round(layout.middle(member), 9))
        end = 0.0
        for member in layout.placed:
            start = layout.middle(member) - length_of(member.name) / 2
            if abs(start - end) > _SAME_PLACE:
                yield start - end
            yield member.name
            end = start + length_of(member.name)
        if abs(layout.length - end) > _SAME_PLACE:
            yield layout.length - end


class _Layout:
    """A sequence with its positions worked out. It has a method for each command of SEQEDIT."""

    def __init__(
        self,
        sequence: Sequence,
        number: Callable[[str], float],
        length_of: Callable[[str], float],
    ) -> None:
        self._number, self._length_of = number, length_of
        self._reference = _REFERENCE_POINTS.get(sequence.attributes.get("refer", ""), 0.5)
        placings, known = dict(reversed(sequence.members)), {"#s": 0.0}

        def position(placing: Texts) -> float:
            if (origin := placing.get("from", "#s")) not in known:
                if origin not in placings:
                    raise ValueError(f"FROM names {origin}, which is not in the sequence")
                known[origin] = position(placings[origin])
            return number(placing.get("at", "0")) + known[origin]

        self.placed = []
        for name, placing in sequence.members:
            self.placed.append(_Placed(name, position(placing)))
            known[name] = self.placed[-1].position
        ends = (self.middle(member) + length_of(member.name) / 2 for member in self.placed)
        stated = sequence.attributes.get("l")
        self.length = number(stated) if stated else max(ends, default=0.0)

    def middle(self, member: _Placed) -> float:
        return member.position + (0.5 - self._reference) * self._length_of(member.name)

    def install(self, attributes: Texts) -> None:
        position = self._number(attributes.get("at", "0")) + self._origin(attributes)
        self.placed.append(_Placed(attributes.get("element", ""), position))

    def remove(self, attributes: Texts) -> None:
        name = self._find(attributes)[0].name
        self.placed = [member for member in self.placed if member.name != name]

    def move(self, attributes: Texts) -> None:
        origin = self._origin(attributes)
        for member in self._find(attributes):
            if "by" in attributes:
                member.position += self._number(attributes["by"])
            else:
                member.position = self._number(attributes.get("to", "0")) + origin

    def replace(self, attributes: Texts) -> None:
        for member in self._find(attributes):
            member.name = attributes.get("by", "")

    def cycle(self, attributes: Texts) -> None:
        first = self._find(attributes, "start")[0]
        index, start = self.placed.index(first), first.position
        start -= self._reference * self._length_of(first.name)
        for number, member in enumerate(self.placed):
            member.position += self.length * (number < index) - start
        self.placed = self.placed[index:] + self.placed[:index]

    def reflect(self, _: Texts) -> None:
        self.placed.reverse()
        for member in self.placed:
            member.position += self.length - 2 * self.middle(member)

    def _origin(self, attributes: Texts) -> float:
        ends = {"#s": 0.0, "#e": self.length}
        origin = attributes.get("from", "#s")
        return ends[origin] if origin in ends else self._find(attributes, "from")[0].position

    def _find(self, attributes: Texts, key: str = "element") -> list[_Placed]:
        name = attributes.get(key) or next((k for k, text in attributes.items() if not text), "")
        if name == "selected":
            raise ValueError("an edit of SELECTED elements is not carried out; name each element")
        if found := [member for member in self.placed if member.name == name]:
            return found
        raise ValueError(f"{name or key.upper()} is not in the sequence")
