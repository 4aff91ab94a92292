"""A MAD-X script in the scratch folder, where it finds its own files and may write its outputs."""

import contextlib
import os
import re
from pathlib import Path

from pbba_bluesky.exceptions import InputError, listing

from ..text import read_source
from .scratch import mirror_file

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)""", re.S)
_FILE_NAME = re.compile(
    r"(?P<input>\b(?:call|\w*read\w*|copyfile|renamefile)\b[^;]*?)?\b(?P<key>file|dir|echo)\s*=\s*"
    r"""(?P<name>"[^"]*"|'[^']*'|[^\s,;]+)""",
    re.I,
)
MAKETHIN = r"(?i)\bmakethin(?=[\s,]+(sequence|style|make\w+)\s*=)"
_RELATIVE_CALL = re.compile(r"""\bcall[\s,]+file\s*=\s*(["']?)(?!/)(?P<name>[\w./+-]+)\1\s*;""")
_LONGEST_LINE = 4000  # characters; MAD-X cuts a line of 20,000 bytes in two
# Without a file's name, these write nothing outside the working folder.
_SAFE_COMMANDS = {
    *("beam", "use", "sequence", "endsequence", "option", "select", "set", "title", "value"),
    *("seqedit", "install", "remove", "move", "replace", "cycle", "reflect", "flatten", "endedit"),
    *("extract", "return", "stop", "exit", "quit", "show", "twiss", "aperture", "beta0"),
    *("electron", "positron", "proton", "antiproton", "ion", "posmuon", "negmuon"),
}


class ScriptCopy:
    """Copies a script and the files that it names, as plain UTF-8.

    Names are only looked for in the text. MAD-X decides which of the files are run.
    """

    def __init__(self, path: Path, text: str, is_confined: bool, commands: set[str]) -> None:
        self.code = ""  # of all the files, in lower case and without comments
        self._is_confined, self._unsafe_commands = is_confined, commands - _SAFE_COMMANDS
        self._folders = [path.parent.resolve()]  # those that CHDIR may lead to
        self._copied: set[Path] = set()
        self.main_file = self._copy(path, text, self._folders[0] / "pbba-main.madx")

    def assigned_names(self) -> set[str]:
        return set(re.findall(r"(?<![\w.$])([\w.$]+)\s*:?=", self.code))

    def _copy(self, source: Path, text: str, place: Path) -> Path:
        """Mirror a script as `place`, with its inputs and room for its outputs. Return the copy."""
        self._copied.add(place)
        code = _COMMENT.sub(lambda match: match[1] or " ", text)
        for match in _FILE_NAME.finditer(code):
            name = match["name"].strip("\"'")
            for named in [Path(os.path.abspath(folder / name)) for folder in self._folders]:
                if match["key"].lower() == "dir":
                    self._folders += {named} - set(self._folders) if named.is_dir() else ()
                elif match["input"] and named not in self._copied:
                    self._copy_input(named if named.is_file() else source.parent / name, named)
                elif named not in self._copied:
                    with contextlib.suppress(OSError):  # then MAD-X says that it cannot write there
                        mirror_file(named, None, self._is_confined)
        self.code += code.lower() + "\n"
        text = text if self._is_confined else self._safe_without_landlock(source, code)
        return mirror_file(place, re.sub(MAKETHIN, "makethin_left_out", text), self._is_confined)

    def _copy_input(self, source: Path, place: Path) -> None:
        try:
            text = read_source(source)
        except InputError:  # MAD-X reports the file if it comes to need it
            return
        self._copy(source, text, place)

    def _safe_without_landlock(self, source: Path, code: str) -> str:
        """Return a script that is safe without the kernel's help, or raise an `InputError`.

        MAD-X must see the same words as this check. So the lines lose whatever it might take for a
        comment, and are checked as it joins them: without a space.
        """
        lines = [re.sub(r"!|/[/*]", " ", line).strip() for line in code.split("\n")]
        depth = len(self._folders[0].parents)
        rest = _RELATIVE_CALL.sub(
            lambda call: call[0] if call["name"].count("..") > depth else ";",
            "".join(lines).lower(),
        )
        unsafe = self._unsafe_commands.intersection(re.findall(r"[a-z][a-z\d_.]*", rest))
        unsafe |= set(re.findall(r"\bfile\b|file(?=\s*:?=)", rest))
        if max(map(len, lines)) > _LONGEST_LINE:
            unsafe.add("a very long line")
        if unsafe:
            raise InputError(
                f"{source} has {listing(sorted(map(str.upper, unsafe)))}, which MAD-X may run only "
                "on Linux with Landlock, where it can be kept from changing your files. Run the "
                "script yourself, end it with SAVE, BEAM, FILE=ring.seq; and give that file."
            )
        return "\n".join(lines)
