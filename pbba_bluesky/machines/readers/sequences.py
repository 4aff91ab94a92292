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
    """Its members and edits stay text until all of the file's variables are known."""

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
            layout.placed.sort(key=lambda one: round(layout.middle(one), 9))
        end = 0.0
        for one in layout.placed:
            start = layout.middle(one) - length_of(one.name) / 2
            if abs(start - end) > _SAME_PLACE:
                yield start - end
            yield one.name
            end = start + length_of(one.name)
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
        ends = (self.middle(one) + length_of(one.name) / 2 for one in self.placed)
        stated = sequence.attributes.get("l")
        self.length = number(stated) if stated else max(ends, default=0.0)

    def middle(self, one: _Placed) -> float:
        return one.position + (0.5 - self._reference) * self._length_of(one.name)

    def install(self, attributes: Texts) -> None:
        position = self._number(attributes.get("at", "0")) + self._origin(attributes)
        self.placed.append(_Placed(attributes.get("element", ""), position))

    def remove(self, attributes: Texts) -> None:
        name = self._find(attributes)[0].name
        self.placed = [one for one in self.placed if one.name != name]

    def move(self, attributes: Texts) -> None:
        origin = self._origin(attributes)
        for one in self._find(attributes):
            if "by" in attributes:
                one.position += self._number(attributes["by"])
            else:
                one.position = self._number(attributes.get("to", "0")) + origin

    def replace(self, attributes: Texts) -> None:
        for one in self._find(attributes):
            one.name = attributes.get("by", "")

    def cycle(self, attributes: Texts) -> None:
        first = self._find(attributes, "start")[0]
        index, start = self.placed.index(first), first.position
        start -= self._reference * self._length_of(first.name)
        for number, one in enumerate(self.placed):
            one.position += self.length * (number < index) - start
        self.placed = self.placed[index:] + self.placed[:index]

    def reflect(self, _: Texts) -> None:
        self.placed.reverse()
        for one in self.placed:
            one.position += self.length - 2 * self.middle(one)

    def _origin(self, attributes: Texts) -> float:
        ends = {"#s": 0.0, "#e": self.length}
        origin = attributes.get("from", "#s")
        return ends[origin] if origin in ends else self._find(attributes, "from")[0].position

    def _find(self, attributes: Texts, key: str = "element") -> list[_Placed]:
        name = attributes.get(key) or next((k for k, text in attributes.items() if not text), "")
        if name == "selected":
            raise ValueError("an edit of SELECTED elements is not carried out; name each element")
        if found := [one for one in self.placed if one.name == name]:
            return found
        raise ValueError(f"{name or key.upper()} is not in the sequence")
