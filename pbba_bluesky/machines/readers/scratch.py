"""A mirror of the user's folders inside the scratch folder, which is the working folder.

A program that runs in the mirror finds every file by its relative name, and changes none of them.
"""

import contextlib
import re
from pathlib import Path

# What MAD-X writes under names of its own. A link to an earlier output would be in its way.
_DEFAULT_OUTPUTS = re.compile(r".*\.e?ps|fort\.\d+|internal_mag_pot\.txt|sectormap|track.*")


def mirror_file(path: Path, text: str | None, link_others: bool) -> Path:
    """Return the place of an absolute path in the mirror: with this text, or free for an output.

    Links to the other files are safe only in a process that cannot write through them.
    """
    place = _mirror_folder(path.parent, link_others) / path.name
    place.unlink(missing_ok=True)
    if text is not None:
        place.write_text(text, "utf-8")
    return place


def _mirror_folder(folder: Path, link_others: bool) -> Path:
    is_root = folder == folder.parent
    place = Path("root") if is_root else _mirror_folder(folder.parent, link_others) / folder.name
    if place.is_symlink() or not place.exists():
        place.unlink(missing_ok=True)
        place.mkdir()
        with contextlib.suppress(OSError):  # the folder may not exist, or not be listed
            for entry in folder.iterdir() if link_others else ():
                if not _DEFAULT_OUTPUTS.fullmatch(entry.name) or entry.is_dir():
                    (place / entry.name).symlink_to(entry)
    return place
