"""MAD-X files, which MAD-X itself runs as they are written."""

import os
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError, missing_extra

from ..lattice import MAX_ELEMENTS
from .beam_lines import chosen_line
from .found import Found, too_many
from .isolation import confine
from .mad_elements import add_mad_element
from .madx_scripts import MAKETHIN, ScriptCopy

# MAD-X's default of 1 GeV, changed by just enough to tell it from an energy that the file states.
_UNSTATED_ENERGY = 1.000000000123
# What a script may do that the lattice is taken without, by the words that show it.
_OMISSIONS = {
    MAKETHIN: "MAKETHIN is left out, so that the magnets stay whole",
    r"\b(ealign|efcomp|seterr)\b": "Errors that the file assigns to elements are left out",
    r"\buse\b[^;]*\brange\b": "The RANGE of USE is passed over",
}
# The strengths that TWISS passes over, in the types where those are not just KNL and KSL.
_ONLY_FOR_PTC = {"multipole": (), "sbend": ("knl", "ksl", "k1s"), "rbend": ("knl", "ksl", "k1s")}


def read_madx(path: Path, text: str, sequence: str | None, verify: bool) -> Found:
    """Run the file and return the lattice that it leaves. This needs a process of its own."""
    try:
        from cpymad import libmadx
    except ImportError:
        raise missing_extra(f"{path} is a MAD-X file, which") from None

    libmadx.start()
    predefined = set(libmadx.get_globals())
    commands = set(libmadx.get_defined_command_names()) - set(libmadx.get_base_type_names())
    script, found = ScriptCopy(path, text, confine(), commands), Found(path)
    os.chdir(script.main_file.parent)
    libmadx.input("option, -echo, -info, echosystem;")
    libmadx.input(f"beam, energy={_UNSTATED_ENERGY};")
    libmadx.input(f'call, file="{script.main_file.name}";')
    for variable in sorted(set(libmadx.get_globals()) - predefined - script.assigned_names()):
        if not (libmadx.get_var(variable).value or variable.startswith("__")):
            found.note("Variables that are never set count as 0", variable)
    with found.notes_in_errors():
        name = _use_sequence(libmadx, found, script, sequence)
        _add_elements(libmadx, found, name)
    beam = libmadx.get_sequence_beam(name)["data"]
    if abs(beam["energy"].value - _UNSTATED_ENERGY) > 1e-12:
        found.energy_gev = beam["energy"].value
    if beam["bv"].value < 0:
        found.note("BV = -1 is passed over: strengths are for a beam that runs forwards")
    omissions = [note for pattern, note in _OMISSIONS.items() if re.search(pattern, script.code)]
    for note in omissions:
        found.note(note)
    if verify and found.closes:
        for statement in ("option, -warn;", "delete, table=summ;", "twiss;"):
            libmadx.input(statement)  # after a STOP, MAD-X takes only one at a time
        if libmadx.table_exists("summ") and libmadx.get_table_row_count("summ"):
            x, y = (float(libmadx.get_table_column("summ", key)[0]) for key in ("q1", "q2"))
            found.tunes = (x, y) if x and y else None
            found.tunes_program = "" if omissions else "MAD-X"
    return found


def _use_sequence(libmadx: Any, found: Found, script: ScriptCopy, given: str | None) -> str:
    """Expand the chosen sequence anew, since commands such as SAVE spoil an earlier USE."""
    sequences = libmadx.get_sequence_names()
    expanded = [name for name in sequences if libmadx.is_sequence_expanded(name)]
    try:
        active = libmadx.get_active_sequence_name()
    except RuntimeError:
        active = None
    used = active or next(reversed(expanded), None)
    if not (given or used) and re.search(r"\buse\s*,", script.code):
        raise InputError(f"{found.path}: no USE takes effect. Correct it, or give --sequence.")
    lines = re.findall(r"([\w.$]+)\s*:\s*(?:line|sequence)\b", script.code)
    name = chosen_line(found, [n for n in sequences if n not in lines] + lines, given, used)
    libmadx.input(f"use, sequence={name};")
    if not libmadx.sequence_exists(name):
        raise InputError(f"{found.path}: MAD-X cannot make a sequence of {name}.")
    return name


def _add_elements(libmadx: Any, found: Found, sequence: str) -> None:
    @cache
    def defaults(keyword: str) -> dict[str, Any]:
        parameters = libmadx.get_defined_command(keyword)["data"]
        return {key: parameter.value for key, parameter in parameters.items()}

    if (count := libmadx.get_expanded_element_count(sequence)) > MAX_ELEMENTS:
        raise too_many(found.path)
    for index in range(1, count - 1):  # between the markers that MAD-X puts at the ends
        element = libmadx.get_expanded_element(sequence, index)
        keyword, name = element["base_type"], re.sub(r"(:\d+|\[\d+\])$", "", element["name"])
        values = {
            key: parameter.value
            for key, parameter in element["data"].items()
            if parameter.value != defaults(keyword).get(key) or (key == "k1s" and parameter.inform)
        }
        for key in _ONLY_FOR_PTC.get(keyword, ("knl", "ksl")):
            if np.any(values.pop(key, 0)):
                found.note(f"{key.upper()} is left out here, as MAD-X's TWISS leaves it out", name)
        add_mad_element(found, name, keyword, values | {"l": element["length"]})
