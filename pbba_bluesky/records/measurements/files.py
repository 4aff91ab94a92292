"""Finding the files of another program's readings, and joining what they hold."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES, Array
from pbba_bluesky.exceptions import InputError, listing
from pbba_bluesky.machines.channels import SAME_SETTING
from pbba_bluesky.machines.description import Machine
from pbba_bluesky.machines.readers.matlab import is_mat_file
from pbba_bluesky.machines.text import read_bytes

from .measurements import Measurements
from .quadcenter import read_quadcenter
from .readings_table import read_readings_table

logger = logging.getLogger(__name__)

_DATA_SUFFIXES = (".mat", ".csv", ".tsv", ".xlsx")  # of the files to try in a folder
_TABLE_COLUMNS = (
    "columns such as NAME:x_um and NAME:dk_over_k, or with the PVs of the channel table"
)


class _File(NamedTuple):
    path: Path
    content: Measurements


def read_measurements(machine: Machine, paths: Sequence[str | Path]) -> Measurements:
    """Read tables of readings, `quadcenter` files and folders of them, and join them.

    Each file begins a new scan. If all files have dates, they are put in the order of those.
    Times count from the first orbit.
    """
    if not paths:
        raise InputError("No file of readings is given. Name a table, a .mat file or a folder.")
    files = [file for path in paths for file in _files_at(machine, Path(path))]
    _refuse_repeated_files([file.path for file in files])
    if all(file.content.began is not None for file in files):
        files.sort(key=lambda file: file.content.began or 0.0)
    parts = [file.content for file in files]
    if not any(part.modulation.any() for part in parts):
        raise InputError(
            f"No magnet changes in {listing(map(str, paths), 3)}. Give the changes in columns "
            "such as NAME:dk_over_k, or under the PVs of the magnets' supplies."
        )
    return Measurements(
        orbits=np.concatenate([part.orbits for part in parts]),
        modulation=np.concatenate([part.modulation for part in parts]),
        kicks=np.concatenate([part.kicks for part in parts]),
        scans=_joined_scans(parts),
        sources=tuple(source for part in parts for source in part.sources),
        times=_joined_times(parts),
        began=parts[0].began,
        bpm_settings=_joined_bpm_settings(machine, files),
        pairs=_joined_pairs(files),
    )


def _files_at(machine: Machine, path: Path) -> list[_File]:
    """Read one file, or the files of readings in a folder."""
    if path.is_dir():
        if files := list(_files_in_folder(machine, path)):
            return files
        raise InputError(
            f"{path} holds no readings. It needs .mat files that quadcenter saved, or tables "
            f"with {_TABLE_COLUMNS}."
        )
    if content := _read_file(machine, path):
        return [_File(path, content)]
    if is_mat_file(path):
        raise InputError(f"{path} has no structure QMS. Give a file that quadcenter saved.")
    raise InputError(f"{path} is no table of readings. It needs a header with {_TABLE_COLUMNS}.")


def _files_in_folder(machine: Machine, folder: Path) -> Iterator[_File]:
    """Read a folder's files of readings in the order of their names, and pass over the others."""
    for path in sorted(folder.glob("[!.~]*")):  # without hidden files and spreadsheets' locks
        if path.suffix.lower() not in _DATA_SUFFIXES or not path.is_file():
            continue
        if content := _read_file(machine, path):
            yield _File(path, content)
        else:
            logger.info("%s holds no readings, and is passed over.", path)


def _read_file(machine: Machine, path: Path) -> Measurements | None:
    reader = read_quadcenter if is_mat_file(path) else read_readings_table
    return reader(machine, path)


def _refuse_repeated_files(paths: Sequence[Path]) -> None:
    """Raise an `InputError` for a file that is named twice, or is a copy of another."""
    seen: dict[bytes, Path] = {}
    for path in paths:
        digest = hashlib.sha256(read_bytes(path)).digest()
        if first := seen.get(digest):
            fault = "is given twice" if path.samefile(first) else f"is a copy of {first}"
            raise InputError(f"{path} {fault}. Give each measurement once.")
        seen[digest] = path


def _joined_scans(parts: Sequence[Measurements]) -> Array:
    """Number the scans of all files from 0."""
    begins = [np.append(True, np.diff(part.scans) != 0) for part in parts]
    return np.cumsum(np.concatenate(begins)) - 1


def _joined_times(parts: Sequence[Measurements]) -> Array | None:
    """Return the seconds since the first orbit, or None if a file has no times.

    A file without a date whose clock starts again is taken to follow the previous file directly.
    """
    are_dated = all(part.began is not None for part in parts)
    joined: list[Array] = []
    for part in parts:
        if (times := part.times) is None:
            return None
        if are_dated:
            times = times - times[0] + part.began
        if joined and (overlap := joined[-1][-1] - times[0]) > 0:
            if are_dated:
                raise InputError(
                    f"{part.sources[0]}: the time is {overlap:g} s before the end of another "
                    "file. Give each reading once, and check the files' dates."
                )
            times = times + overlap + np.ptp(times) / len(times)
        joined.append(times)
    return np.asarray(np.concatenate(joined) - joined[0][0])


def _joined_bpm_settings(machine: Machine, files: Sequence[_File]) -> Array:
    """Return the offset settings that any file gives. The files must agree on them."""
    known = np.full(machine.reads.shape, np.nan)
    for path, content in files:
        settings = content.bpm_settings
        for plane, bpm in np.argwhere(np.abs(settings - known) > SAME_SETTING):
            raise InputError(
                f"{path}: the offset setting of {machine.bpms[bpm]} in {PLANES[plane]} is "
                f"{settings[plane, bpm] / MICRO:g} µm, and {known[plane, bpm] / MICRO:g} µm in an "
                "earlier file. Analyse the readings before and after the change separately."
            )
        known = np.where(np.isnan(known), settings, known)
    return known


def _joined_pairs(files: Sequence[_File]) -> dict[str, str]:
    """Return each magnet's BPM, as the first file that has the magnet names it."""
    pairs: dict[str, str] = {}
    for path, content in files:
        for magnet, bpm in content.pairs.items():
            if (first := pairs.setdefault(magnet, bpm)) != bpm:
                logger.warning(
                    "%s pairs %s with %s. An earlier file's %s is used.", path, magnet, bpm, first
                )
    return pairs
