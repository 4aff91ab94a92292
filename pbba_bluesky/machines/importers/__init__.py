"""Channel tables from the configuration that a lab already has, a file per kind."""

import re
from pathlib import Path

from ..readers.formats import PALS
from ..readers.matlab import is_mat_file, read_variables
from ..text import read_bytes
from .configuration import Configuration
from .middle_layer import AcceleratorObjects, families_in
from .pyaml import PyamlFile
from .pytac import PytacFolder

__all__ = ["Configuration", "configuration_in"]


def configuration_in(path: Path) -> Configuration | None:
    """Return the lab's configuration in a file or folder, or None if it is only a lattice."""
    if path.is_dir():
        return PytacFolder(path)
    if is_mat_file(path):
        variables = read_variables(path)
        families = families_in(variables)
        return AcceleratorObjects(path, families, variables) if families else None
    content = read_bytes(path)
    is_pyaml = re.search(rb"""(type|class)["']?\s*:\s*["']?pyaml\.""", content)
    is_yaml = path.suffix.lower() in (".yaml", ".yml") and not re.search(PALS.encode(), content)
    return PyamlFile(path) if is_pyaml or is_yaml else None
