"""pyAML's YAML and JSON files, with the files that they include.

pyAML's own file loader lets YAML's tags call any Python function. Building its devices imports
every module that a file names, and needs the control system's plug-ins.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

from pbba_bluesky.exceptions import InputError, missing_extra

from ..text import read_source

_REFERENCE = re.compile(r"\$\{(\w+):([^}]*)\}")
_SUFFIXES = (".yaml", ".yml", ".json")
_MOST_FILES = 2000
# These name a lattice, or the results of measurements, and no part of the configuration.
_DATA_KEYS = ("lattice", "response_matrix")


class IncludingFile:
    """All paths count from the top file's folder, as in pyAML."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, 0
        self.content = self._load(path)

    def _load(self, path: Path) -> Any:
        self._files += 1
        if self._files > _MOST_FILES:
            raise InputError(f"{self._path} includes files without end. Check its includes.")
        parse = _from_json if path.suffix.lower() == ".json" else _from_yaml
        try:
            return self._expanded(parse(path, read_source(path)), set())
        except RecursionError:
            raise InputError(f"{path} includes itself. Check its includes.") from None

    def _expanded(self, value: Any, done: set[int]) -> Any:
        """Work in place, so that what an alias repeats is looked at once."""
        if isinstance(value, dict | list) and id(value) in done:
            return value
        done.add(id(value))
        if isinstance(value, dict):
            for key, item in value.items():
                is_data = key in _DATA_KEYS and isinstance(item, str)
                value[key] = self._resolved(item) if is_data else self._expanded(item, done)
        elif isinstance(value, list):
            items = [(item, self._expanded(item, done)) for item in value]
            value.clear()
            for item, new in items:  # an included list is spliced into the list around it
                value += new if isinstance(item, str) and isinstance(new, list) else [new]
        elif isinstance(value, str):
            reference = _REFERENCE.fullmatch(value)
            is_path = value.startswith("file:") or (reference and reference[1] == "path")
            value = self._resolved(value)
            if value.endswith(_SUFFIXES) and not is_path:
                return self._load(self._path.parent / value)
        return value

    def _resolved(self, text: str) -> str:
        def replaced(reference: re.Match[str]) -> str:
            if reference[1] == "env" and reference[2] not in os.environ:
                raise InputError(f"{self._path} needs the variable {reference[2]}. Set it.")
            return os.environ[reference[2]] if reference[1] == "env" else reference[2]

        return _REFERENCE.sub(replaced, text.removeprefix("file:"))


def _from_json(path: Path, text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} cannot be read as JSON: {error}.") from None


def _from_yaml(path: Path, text: str) -> Any:
    try:
        import yaml
    except ImportError:
        raise missing_extra("A pyAML configuration") from None
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise InputError(f"{path} cannot be read as YAML: {error}.") from None


def type_of(entry: Any) -> str:
    """Return the module that `type` names, or that of the class that `class` names."""
    if not isinstance(entry, dict):
        return ""
    return str(entry["type"]) if "type" in entry else str(entry.get("class", "")).rpartition(".")[0]
