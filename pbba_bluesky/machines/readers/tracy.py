"""Tracy lattice files, whose angles are in degrees.

Tracy is no Python package, and pyAT's reader is, in its own words, not complete.
"""

import math
import re
from pathlib import Path
from typing import Any

from .attributes import Attributes, harmless_in
from .beam_lines import expand_line
from .definitions import Definitions, reported_at
from .expressions import CONSTANTS, evaluate, split_list
from .found import Found
from .mad_elements import KEYWORDS, Values

_AS_IN_MAD = {
    **{word: word for word in ("drift", "marker", "multipole", "solenoid", "wiggler")},
    **{word: word for word in ("quadrupole", "sextupole", "octupole", "insertion", "fieldmap")},
    "bending": "sbend",
    "cavity": "rfcavity",
    "corrector": "kicker",
    "beam position monitor": "monitor",
}
_ORDERS = {"sbend": 1, "quadrupole": 1, "sextupole": 2, "octupole": 3}
# From the lattice parser of Tracy 2 and 3.
_HARMLESS = {
    "*": "n method dbname",
    "sbend quadrupole sextupole octupole multipole": "hom",  # which is read as a list
    "multipole": "gap",
    "kicker": "horizontal vertical",
    "rfcavity": "frequency voltage harnum phi",  # Tracy is for rings
    "wiggler": "lambda",
}


def read_tracy(path: Path, text: str, sequence: str | None) -> Found:
    definitions = Definitions(path, text)
    found, variables = definitions.found, dict(CONSTANTS)

    def number(expression: str) -> float:
        def value_of(name: str) -> float:
            owner, _, attribute = name.partition(".")
            if attribute and owner in definitions.elements:
                return number(definitions.elements[owner][1].get(attribute, "0"))
            if attribute == "l" and owner in definitions.lines:
                members = expand_line(path, definitions.lines, owner)
                return sum(value_of(f"{member}.l") for member, _ in members)
            if name not in variables:
                raise ValueError(f"{name} is not defined")
            return variables[name]

        return evaluate(expression, value_of)

    def translate(name: str, keyword: str, texts: dict[str, str]) -> tuple[str, Values]:
        own = Attributes(texts, lambda text: number(text or "0"))
        if keyword not in KEYWORDS:
            return keyword, {"l": own["l"]}
        terms = [number(item) for item in split_list(texts.get("hom", "").strip("()"))]
        values = _in_mad_terms(keyword, own, terms)
        own.note_unread(found, name, harmless_in(_HARMLESS, keyword))
        plane = "".join(word[0] for word in ("horizontal", "vertical") if word in texts)
        return (plane if len(plane) == 1 else "") + keyword, values

    code = re.sub(r"\{[^}]*\}", lambda comment: "\n" * comment[0].count("\n"), text.lower())
    line = 1
    for raw in code.split(";"):
        where = f"{path}, line {line + raw[: -len(raw.lstrip()) or None].count(chr(10))}"
        line, statement = line + raw.count("\n"), " ".join(raw.split())
        parts = re.fullmatch(r"(\w+) ?([:=]) ?([^,]*)(.*)", statement)
        with reported_at(where):
            if statement == "end":
                break
            if parts is None:
                if statement not in ("", "define lattice"):
                    found.note("These statements are passed over", statement[:30])
            elif parts[2] == "=":
                variables[parts[1]] = number(parts[3] + parts[4])
            elif symmetry := re.search(r"symmetry ?=(.*)", parts[4]):
                definitions.used, found.periods = parts[3].strip(), max(1, int(number(symmetry[1])))
            elif (word := parts[3].strip()) in _AS_IN_MAD or "=" in parts[4]:
                # A multipole may bend, and has faces then.
                bends = word == "multipole" and re.search(r"\bt ?=", parts[4])
                keyword = "sbend" if bends else _AS_IN_MAD.get(word, word)
                definitions.define(where, parts[1], keyword, parts[4])
            else:
                definitions.lines[parts[1]] = (
                    "(" + re.sub(r"\binv ?\(", "-(", parts[3] + parts[4]) + ")"
                )
    found.energy_gev = variables.get("energy")
    found.length = variables.get("circumference") or variables.get("c")
    return definitions.build(sequence, translate, swaps_faces=True)


def _in_mad_terms(keyword: str, own: Attributes, terms: list[float]) -> Values:
    """Tracy's strength of order n is MAD's over n!, and is integrated if the magnet is thin."""
    length = own["l"]
    values: dict[str, Any] = {"l": length, "tilt": math.radians(own["roll"])}
    if keyword == "solenoid":
        return values | {"ks": own["bobrho"]}
    if keyword == "wiggler":
        return values | {"curvature": own["bobrhov"] or own["bobrho"]}
    if keyword not in (*_ORDERS, "multipole"):
        return values
    fields = {int(n) - 1: (b, a) for n, b, a in zip(terms[::3], terms[1::3], terms[2::3])}
    if order := _ORDERS.get(keyword):
        fields.setdefault(order, (own["k"] or own[f"b_{order + 1}"], 0.0))
    values |= {
        name: [fields.get(n, (0, 0))[part] * math.factorial(n) * (length or 1) for n in range(15)]
        for part, name in enumerate(("knl", "ksl"))
    }
    if keyword == "sbend":
        values |= {f"e{end}": math.radians(own[f"t{end}"]) for end in "12"}
        values |= {"hgap": own["gap"] / 2, "fint": 0.5}
    return values | {"angle": math.radians(own["t"])}
