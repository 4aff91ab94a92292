"""The Accelerator Toolbox's files, through pyAT."""

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbba_bluesky.exceptions import InputError, listing

from .at_elements import add_at_element
from .expressions import restricted_eval
from .formats import AT
from .found import Found, Original
from .matlab import variables_in

_USUAL_NAMES = ("RING", "THERING", "ring", "RINGData.Lattice")
_SAVE = "In MATLAB, run it and save the lattice: save('ring.mat', 'THERING')"
_NUMPY_NAMES = ("array", "uint8", "int32", "uint32", "int64", "float64", "inf", "nan", "pi")


def read_at(
    path: Path, text: str | None, energy_gev: float | None, variable: str | None, verify: bool
) -> Found:
    """Read an AT file, in a process of its own since this patches pyAT. A .mat has no `text`."""
    found = Found(path, format=AT)
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        ring = _load(found, text, energy_gev, variable)
    if skipped := [
        str(c.message) for c in complaints if re.search("skipped|Unknown class", str(c.message))
    ]:
        raise InputError(f"{path}: pyAT cannot read all of it ({listing(skipped, 3)}) {_SAVE}")
    found.periods = int(ring.periodicity)
    warnings.simplefilter("ignore")
    voltages = [getattr(e, "Voltage", 0.0) * (e.PassMethod != "IdentityPass") for e in ring]
    ring.disable_6d()
    for element, voltage in zip(ring, voltages):
        add_at_element(found, element, voltage, ring.energy)
        labels = {key: str(v) for key, v in vars(element).items() if isinstance(v, str | int)}
        found.originals.append(Original(element.FamName, len(found.elements) - 1, labels))
    if verify and found.closes:
        with contextlib.suppress(Exception):  # it lacks some pass methods that are read here
            x, y = ring.get_tune()[:2]
            found.tunes = (float(x), float(y)) if math.isfinite(x + y) else None
            found.tunes_program = "pyAT"
    return found


def _load(found: Found, text: str | None, energy_gev: float | None, variable: str | None) -> Any:
    """Return pyAT's lattice, at the energy that is given, else the file's own, else 1 GeV."""
    import at
    from at.load import matfile, reprfile

    matfile.eval = reprfile.eval = _eval_data  # type: ignore[attr-defined,unused-ignore]
    matfile.element_from_dict = partial(_element_from, matfile.element_from_dict)
    load = _mat_loader(found, variable) if text is None else _text_loader(found.path, text)
    try:
        ring = load()
    except at.AtError as error:
        if "energy" not in str(error).lower():
            raise
        ring = None
    if ring is not None and ring.energy > 0:
        found.energy_gev = ring.energy / 1e9
    else:
        ring = load(energy=1e9)
    ring.energy = (energy_gev or found.energy_gev or 1.0) * 1e9
    return ring


def _element_from(build: Callable[..., Any], attributes: dict[str, Any], **options: Any) -> Any:
    """Build an element as pyAT does, also if it lacks what the class that pyAT guesses needs."""
    import at

    try:
        return build(dict(attributes), **options)
    except TypeError:
        if "Frequency" in attributes:
            return build({"Energy": 0.0, "HarmNumber": 1, "Voltage": 0.0} | attributes, **options)
        return at.Element(
            attributes["FamName"], **{k: v for k, v in attributes.items() if k != "FamName"}
        )


def _text_loader(path: Path, text: str) -> Callable[..., Any]:
    import at

    is_repr = path.suffix.lower() == ".repr" or re.search(r"^(Drift|Quadrupole)\(", text, re.M)
    suffix = ".json" if '"atjson"' in text else ".repr" if is_repr else ".m"
    loadable = Path("lattice" + suffix)
    text = "\n".join(line for line in text.split("\n") if line.strip())  # pyAT evaluates each line
    if is_repr and not text.lstrip().startswith("{"):
        text = "{}\n" + text  # pyAT takes the first line for the lattice's parameters
    loadable.write_text(_element_list(path, text) if suffix == ".m" else text, "utf-8")
    return partial(at.load_lattice, loadable)


def _mat_loader(found: Found, given: str | None) -> Callable[..., Any]:
    import at

    variables = variables_in(found.path)
    lattices = dict(lattices_in(variables))
    if given and given not in lattices:
        raise InputError(f"{found.path} has no lattice {given}. It has {listing(lattices)}.")
    if not lattices:
        raise InputError(f"{found.path} holds no AT lattice. {_SAVE}")
    usual = [name for name in (given, *_USUAL_NAMES) if name in lattices]
    found.sequence = (usual or sorted(lattices, key=lambda name: -len(lattices[name])))[0]
    if len(lattices) > 1 and not usual:
        found.note(f"Of {listing(lattices)}, the longest is taken; --sequence names another")
    if "FitParameters" in variables and found.sequence.startswith("RINGData"):
        found.note("This LOCO file's lattice is taken as it was before the fit")
    with contextlib.suppress(LookupError, TypeError, ValueError):  # AT 1 keeps the energy there
        found.energy_gev = variables["GLOBVAL"]["E0"].item() / 1e9
    elements = [
        {key: _for_pyat(value) for key, value in element.items()}
        for element in lattices[found.sequence]
    ]
    return partial(at.load_var, elements)


def lattices_in(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each cell array of elements, also from within structures such as LOCO's RINGData."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from lattices_in(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and all(map(_is_element, value)):
            yield prefix + name, value


def _is_element(value: Any) -> bool:
    return isinstance(value, dict) and "PassMethod" in value


def _for_pyat(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.item() if value.size == 1 else value.squeeze()
    return value


def _element_list(path: Path, text: str) -> str:
    """Return the list that `atwritem` writes, laid out as pyAT expects it. Refuse a script."""
    lines = [line.strip() for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith("%")]
    first = next((n for n, line in enumerate(lines) if re.match(r"at\w+\(", line)), 0)
    last = next((n for n, line in enumerate(lines) if line.startswith("}")), 0)
    is_list = 0 < first < last and "{" in lines[first - 1] and first <= 2
    # atwritem adds small functions of its own at the end, for what has no constructor.
    after = "".join(lines[last + 1 : last + 2])
    if not is_list or not re.match(r"$|end\b|function\b", after):
        raise InputError(f"{path} is a MATLAB script, which only MATLAB can run. {_SAVE}")
    return "\n".join(["function", "{", *lines[first:last], "};"])


def _eval_data(text: str, _: Any = None, classes: Any = None) -> Any:
    """Stand in for pyAT's `eval`, taking only numbers, texts, arrays and AT's element classes."""
    import at

    names = {name: getattr(np, name) for name in _NUMPY_NAMES}
    names |= {"Inf": math.inf, "NaN": math.nan, "Particle": at.Particle, **(classes or {})}
    try:
        return restricted_eval(re.sub(r"\bnp\.(?=\w+\()", "", text), names)  # as in np.float64(0)
    except SyntaxError:
        raise InputError(
            f"{text.strip()[:60]!r} is code, and a lattice file may hold only data. {_SAVE}"
        ) from None
