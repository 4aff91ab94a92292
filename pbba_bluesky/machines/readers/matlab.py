"""MATLAB's .mat files as plain dictionaries, lists, texts and arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from ..text import read_bytes
from .isolation import in_own_process


def is_mat_file(path: Path) -> bool:
    return path.suffix.lower() == ".mat" or read_bytes(path).startswith(b"MATLAB")


def read_variables(path: Path) -> dict[str, Any]:
    """Like `variables_in`, within the limits of time and memory that all readers have."""
    read_bytes(path)
    return dict(in_own_process(variables_in, path))


def variables_in(path: Path) -> dict[str, Any]:
    """Return the variables by name.

    A structure becomes a dictionary, and a function handle its name. Cell arrays, arrays of
    structures and the rows of a character matrix become flat lists. Numbers keep both axes.
    """
    import scipy.io

    try:
        content = scipy.io.loadmat(path, appendmat=False)
    except NotImplementedError:  # version 7.3, which is HDF5
        import h5py

        with h5py.File(path, "r") as file:
            return {name: _from_hdf5(file[name]) for name in file if not name.startswith("#")}
    return {name: _plain(value) for name, value in content.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.kind == "U":
        rows = [str(row).rstrip(" \0") for row in value.ravel()] or [""]
        return rows if len(rows) > 1 else rows[0]
    if names := value.dtype.names:
        items = [{name: _plain(item[name]) for name in names} for item in np.asarray(value).flat]
        if "function_handle" in names:
            return items[0]["function_handle"]["function"]
        return items[0] if len(items) == 1 else items
    return [_plain(item) for item in value.flat] if value.dtype.kind == "O" else np.asarray(value)


def _from_hdf5(node: Any) -> Any:
    if hasattr(node, "keys"):
        fields = {name: _from_hdf5(node[name]) for name in node}
        if "function_handle" in fields:
            return fields["function_handle"]["function"]
        # The fields of an array of structures are lists that have no class of their own.
        if fields and not any("MATLAB_class" in node[name].attrs for name in node):
            return [dict(zip(fields, values)) for values in zip(*fields.values())]
        return fields
    is_text = node.attrs.get("MATLAB_class") == b"char"
    if node.attrs.get("MATLAB_empty"):
        return "" if is_text else np.zeros((0, 0))
    data = np.atleast_2d(node[()]).T
    if is_text:
        rows = ["".join(map(chr, row)).rstrip(" \0") for row in data]
        return rows if len(rows) > 1 else rows[0]
    return [_from_hdf5(node.file[item]) for item in data.flat] if data.dtype.kind == "O" else data
