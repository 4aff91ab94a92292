"""Tunes from Elegant and Xsuite, where they are installed, to check our readers of their files."""

import json
import os
import re
import shutil
import subprocess
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from pbba_bluesky.exceptions import InputError

from .formats import ELEGANT, XSUITE
from .found import Found
from .isolation import MOST_SECONDS, confine, in_own_process
from .scratch import mirror_file


def add_program_tunes(found: Found, text: str, energy_gev: float) -> None:
    """Have the format's program work out a ring's tunes, and make a note if it cannot."""
    if found.format == ELEGANT and shutil.which("elegant"):
        program_tunes: Callable[..., tuple[float, float]] = elegant_tunes
    elif found.format == XSUITE and find_spec("xsuite"):
        program_tunes = xsuite_tunes
    else:
        return
    try:
        found.tunes = in_own_process(program_tunes, found.path, text, found.sequence, energy_gev)
        found.tunes_program = found.format
    except InputError as error:
        found.note(f"{found.format} could not check the tunes ({error})")


def elegant_tunes(path: Path, text: str, line: str, energy_gev: float) -> tuple[float, float]:
    program = shutil.which("elegant") or "elegant"
    if not confine(program, *Path("/").glob("lib*/ld-linux*")):
        raise InputError("a file can make it run commands, and this system has no Landlock")
    lattice = mirror_file(path.parent.resolve() / "pbba-main.lte", text, True)
    lattice.with_suffix(".ele").write_text(
        f'&run_setup lattice="{lattice.name}", use_beamline="{line}", '
        f"p_central_mev={energy_gev * 1e3} &end\n&twiss_output &end\n"
    )
    run = subprocess.run(
        [program, "pbba-main.ele"],
        cwd=lattice.parent,
        # Elegant does not start without this, and conda-forge's comes with no definitions.
        env={"RPN_DEFNS": os.devnull} | os.environ,
        capture_output=True,
        timeout=MOST_SECONDS / 2,
    )
    tunes = re.findall(rb"^ *[xy]: +\S+ +\S+ +(\S+)", run.stdout, re.M)  # after beta and alpha
    if len(tunes) != 2:
        output = (run.stdout + run.stderr).decode(errors="replace").strip()
        raise InputError(" ".join(" ".join(output.splitlines()[-3:]).split())[:200])
    return float(tunes[0]), float(tunes[1])


def xsuite_tunes(_: Path, text: str, name: str | None, energy_gev: float) -> tuple[float, float]:
    import xtrack

    confine()

    def without_expressions(item: dict[str, object]) -> dict[str, object]:
        """Drop the expressions, which Xsuite would run as Python. The values are stored too."""
        return {key: value for key, value in item.items() if key != "_var_manager"}

    content = json.loads(text, object_hook=without_expressions)
    loaded = xtrack.load(string=json.dumps(content), format="json")
    line = loaded.lines[name] if name else loaded
    if line.particle_ref is None:
        line.particle_ref = xtrack.Particles(
            mass0=xtrack.ELECTRON_MASS_EV, energy0=energy_gev * 1e9
        )
    twiss = line.twiss4d()
    return float(twiss.qx), float(twiss.qy)
