"""Telling a lattice file's format from its content."""

import re
from pathlib import Path

from pbba_bluesky.exceptions import InputError

AT, MADX, MAD8, ELEGANT, TRACY = "AT", "MAD-X", "MAD8", "Elegant", "Tracy"
TFS, XSUITE, TABLE = "TFS", "Xsuite", "an element table"

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_START = r"^[ \t]*"
PALS = r"""\bPALS["']?\s*:|\bkind["']?\s*:\s*["']?BeamLine\b"""
# Formats that are not read: the suffixes and the text that give each away, and how to convert it.
_OTHERS = {
    "a PALS file": ((), PALS, "Export it for MAD-X, or write an element table from it."),
    "a SAD file": (
        (".sad",),
        _START + r"(drift|quad|bend|sext|mark|moni|line)[ \t]+[\w.$]+[ \t]*=[ \t]*\(",
        "Convert it with SAD2XS to an Xsuite line, or with Bmad's sad_to_bmad and then, in Tao, "
        "`write madx ring.madx`.",
    ),
    "a Bmad file": (
        (".bmad",),
        _START + r"(parameter|beginning|particle_start|bmad_com)[ \t]*\[|\bb[12]_gradient\b"
        r"|:[ \t]*(overlay|group)[ \t]*=[ \t]*\{|,[ \t]*superimpose\b",
        "In Tao, export it with `write madx ring.madx`.",
    ),
    "an OPA file": (
        (".opa",),
        r"\bnper[ \t]*=|\{[^}\n]{0,200}\.opa\b|\bax[ \t]*=[^;]{0,40}\bay[ \t]*=",
        "In OPA, export it for MAD-X, Elegant or Tracy.",
    ),
    "an OPAL file": (
        (),
        r"\belemedge[ \t]*=",
        "Give the MAD-X file that it was made from, or write an element table.",
    ),
    "a BDSIM file": ((".gmad",), r"\bl[ \t]*=[ \t]*[\d.]+\*[cm]?m\b", "Give its MAD-X TFS table."),
    "a MAD-NG script": (
        (".lua",),
        _START + r"local\b.{0,200}\bin[ \t]+MAD\b",
        "Run it, and write its twiss table as TFS, with the strengths' columns.",
    ),
    "a Zgoubi file": ((), _START + r"'(OBJET|MCOBJET)'", "Write an element table from it."),
    "a TraceWin file": (
        (),
        _START + r"(drift|quad)[ \t]+[\d.]+[ \t]+-?[\d.]+",
        "Write an element table from it.",
    ),
    "an SDDS file": ((".sdds", ".twi"), r"\ASDDS\d", "Give Elegant's lattice file, the .lte."),
    "a Python script": (
        (".py",),
        r"^(import \w|from [\w.]+ import )",
        "Run it, and save the lattice with pyAT's ring.save('ring.mat') or Xsuite's to_json.",
    ),
    "Elegant's command file": (
        (),
        _START + r"&run_setup\b",
        "Give the .lte file that its run_setup names.",
    ),
}
_ONLY_IN_ELEGANT = (
    r":[ \t]*(kquad|kquse|ksext|koct|cs(rcs)?bend|ccbend|e?(csr|lsc)drift|edrift|e[hv]kick|ekicker"
    r"|watch|malign|maxamp|charge|rfcw|ematrix|cwiggler|sreffects)\b"
    r"|\b(n_kicks|n_slices|change_p0|use_bn|fse|steering)[ \t]*=|^[ \t]*(%.*\bsto\b|#include)"
    r"|:[ \t]*rfca\b.{0,200}\bphase[ \t]*="
)


def format_of(path: Path, text: str) -> str:
    """Return the format of a text file, or refuse it with a way to convert it."""

    def has(pattern: str, within: str = text) -> bool:
        return re.search(pattern, within, re.I | re.M) is not None

    suffix, code = path.suffix.lower(), re.sub(r"(!|//).*", "", text)
    if has(r"^\*[ \t]+\w") and has(r"^\$[ \t]+%"):
        return TFS
    if suffix in _TABLE_SUFFIXES or has(r"^[^:=!\n]{0,400}\bk1[_ ]per[_ ]m2\b", text[:10_000]):
        return TABLE
    if (suffix == ".json" or has(r'\A\s*\{\s*"')) and not has(PALS):
        return AT if '"atjson"' in text else XSUITE
    if suffix in (".m", ".repr") or has(r"^[ \t]*at\w+\('|^(Drift|Quadrupole)\('"):
        return AT
    if has(_START + r"define\s+lattice\b|:[ \t]*beam position monitor\b", code):
        return TRACY
    for what, (suffixes, pattern, way_out) in _OTHERS.items():
        if suffix in suffixes or has(pattern, code):
            raise InputError(f"{path} is {what}, which is not read. {way_out}")
    if has(r":[ \t]*bending\b|\bcell[ \t]*:[^;]{0,200}symmetry", code):
        return TRACY
    if suffix in (".lte", ".ele") or has(_ONLY_IN_ELEGANT, code):
        return ELEGANT
    definitions = sum(":" in line for line in code.splitlines())
    # Both allow semicolons. MAD8 needs an ampersand to continue a line, and MAD-X passes it over.
    needs_ampersands = has(r"&[ \t]*$", code) and suffix != ".madx" and "->" not in code
    ends_statements = code.count(";") > (0 if suffix in (".madx", ".seq") else definitions / 2)
    if ends_statements and not needs_ampersands:
        return MADX
    if definitions or has(_START + r"call\b", code):
        return MAD8
    if suffix == ".txt":
        return TABLE
    raise InputError(
        f"{path} is in no format that is known: AT, MAD-X, MAD8, Elegant, Tracy, TFS, "
        "Xsuite JSON, or an element table (.csv or .xlsx)."
    )
