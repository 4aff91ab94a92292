"""The commands and their options."""

import argparse
from collections.abc import Callable, Iterator
from datetime import date
from typing import Any

ROLE_PATTERNS = (
    "hcorrectors",
    "vcorrectors",
    "bpms",
    "hmonitors",
    "vmonitors",
    "quadrupoles",
    "sextupoles",
    "disabled",
)

Parser = argparse.ArgumentParser


class _MethodNames:
    """They are looked up only when needed, since importing the plans takes a second."""

    def __iter__(self) -> Iterator[str]:
        from pbba_bluesky.plans.methods.registry import METHODS

        return iter(METHODS)


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"pbba {version('pbba-bluesky')}")
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        prog="pbba",
        description="Parallel beam-based alignment. Without --live, commands use a simulation.",
        epilog="Try: pbba align spear3. Exit status: 0 done, 1 (partly) failed, 2 bad input.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version, and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *option_sets: Callable[[Parser], None]) -> Any:
        # Abbreviations would stop working whenever an option is added.
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for add_options in option_sets:
            add_options(sub)
        return sub.add_argument

    add = command("init", "write a machine file and a channel table for a lattice")
    add(
        "source",
        metavar="SOURCE",
        help="a lattice (AT, MAD-X, MAD8, Elegant, Tracy, TFS, Xsuite or a table), "
        "a pytac data folder, a pyAML configuration, or the Matlab Middle Layer's AO",
    )
    add("--lattice", metavar="FILE", help="the lattice that goes with a pytac folder or an AO")
    add(
        "--fill",
        nargs="+",
        action="append",
        default=[],
        metavar=("ROLE", "COLUMN=PATTERN"),
        help="fill columns of the channel table, as in quadrupole 'setpoint_pv={element}:SP'; "
        "also {family}, {plane}, {PLANE}, {hv}, {HV}, {number} and {index}; can be repeated",
    )
    add("--out", metavar="DIR", default=".", help="where to write (default: here)")
    add("--geometry", choices=("ring", "line"), help="default: a ring if it bends by 360°")
    add("--energy-gev", type=float, help="if the file does not tell")
    add("--sequence", help="the line, sequence or MATLAB variable (default: the used one)")
    for key in ROLE_PATTERNS:
        add(
            f"--{key}",
            nargs="+",
            metavar="GLOB",
            help="these, in place of those of that type"
            if key != "disabled"
            else "never move or read these",
        )

    add = command("check", "read every channel and write nothing", _machine, _simulation, _json)
    add("--live", action="store_true", help="the real machine")
    add("--seconds", type=float, help="to watch the BPMs for (default: 20, or 20 readings)")

    add = command(
        "plan",
        "show pairs, groups, tune shifts, and each method's error and time",
        _machine,
        _planning,
        _json,
    )
    add("--method", metavar="NAME", help="show this method's groups (default: pbba)")

    add = command("align", "measure the BPM offsets", _machine, _planning, _measuring, _simulation)
    add(
        "--method",
        choices=_MethodNames(),
        metavar="NAME",
        default="pbba",
        help="%(choices)s; `pbba plan` compares them",
    )
    add("--averages", type=int, metavar="N", help="readings per point (default: as needed)")
    add("--iterations", type=int, metavar="N", help="exactly this many (default: as needed)")
    add("--repeats", type=int, metavar="N", help="more measurements, for error bars from scatter")
    add(
        "--evaluations", type=int, metavar="N", help="points for an optimiser to try (default: 100)"
    )
    add("--keep-orbit", action="store_true", default=None, help="leave the beam on the centres")
    add("--calibration", metavar="TABLE|UID", help="gains from an orbit response")
    add("--response", metavar="UID", help="a measured IOS response, to start the fit from")
    add("--resume", metavar="UID", help="finish that run, or merge a rerun of --magnets with it")

    add = command(
        "analyse",
        "fit another program's readings, or a stored run again",
        *(_machine, _catalog, _comment, _out, _json),
    )
    add(
        "sources",
        nargs="+",
        metavar="FILE|UID",
        help="tables of readings, quadcenter's .mat files or folders of them; or one run's uid",
    )
    add(
        "--without",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="leave out these BPMs or magnets (globs), or a pass or scan such as pass:2",
    )
    add("--lattice", metavar="FILE", help="use this lattice in place of the machine's")
    add("--pair", action="append", metavar="MAGNET=BPM", help="pair these; can be repeated")
    add(
        "--date",
        type=date.fromisoformat,
        metavar="YYYY-MM-DD",
        help="when the readings were taken, if the files do not tell",
    )

    add = command("steer", "dispersion-free steering of a line", _machine, _measuring, _simulation)
    add("--magnets", nargs="+", action="extend", metavar="GLOB", help="default: all quadrupoles")
    add("--modulation", type=float, metavar="DK/K", help="default: the most that is safe")
    add("--correctors", nargs="+", metavar="GLOB", help="use only these")
    add("--bpm-error-um", type=float, metavar="UM", help="of the BPMs' offsets (default: 100)")
    add("--averages", type=int, metavar="N", help="readings per point (default: as needed)")
    add("--iterations", type=int, metavar="N", help="exactly this many (default: as needed)")
    add("--keep-orbit", action="store_true", default=None, help="leave the beam on that trajectory")
    add("--calibration", metavar="TABLE|UID", help="gains from an orbit response")

    add = command(
        "apply", "write measured offsets to the BPMs", _machine, _offsets, _running, _comment
    )
    add("--undo", action="store_true", help="go back to the offsets at measuring time")

    add = command("export", "write measured offsets for other tools", _machine, _offsets, _catalog)
    add(
        "--format",
        nargs="+",
        choices=("mat", "caput", "sdds", "tfs"),
        required=True,
        help="mat, if the Matlab Middle Layer subtracts the offsets; or any of the others, which "
        "hold new settings of the offset PVs",
    )
    add("--out", metavar="DIR", help="default: beside the table, or under pbba-results/")

    command(
        "shell",
        "open IPython, with RE, db, devices and plans",
        _machine,
        _running,
        _watch,
        _simulation,
    )

    add = command("restore", "put back what an interrupted run left moved", _machine, _running)
    add("--overwrite", action="store_true", help="also supplies that someone else has set since")

    add = command(
        "response",
        "measure the IOS or orbit response",
        _machine,
        _planning,
        _measuring,
        _simulation,
    )
    add("--orbit", action="store_true", help="the orbit response, for --calibration")
    add("--knobs", choices=("combined", "correctors"), help="what to turn (default: combined)")
    add("--averages", type=int, metavar="N", help="readings per point")
    add("--calibration", metavar="TABLE|UID", help="gains from an orbit response, for the knobs")

    add = command("calibrate", "fit BPM and corrector gains to an orbit response", _machine)
    add(
        "table",
        metavar="TABLE",
        help="in mm per hardware unit, or the Middle Layer's response file",
    )

    add = command("runs", "list the catalog's runs", _catalog, _json)
    add("--rebuild", action="store_true", help="first rebuild the catalog from its journals")

    add = command("report", "rebuild a run's outputs from the catalog", _catalog, _out)
    add("uid", metavar="UID", help="a uid, its first letters, or -1 for the last measurement")

    add = command("compare", "compare two runs or offsets tables", _catalog, _out, _json)
    add("first", metavar="UID|TABLE", help="or -2 for the alignment before the last")
    add("second", metavar="UID|TABLE", help="or -1 for the last alignment")
    add(
        "--definition",
        choices=("crossing", "parallel", "corrected"),
        help="what another program's offsets are (default: crossing, against a run of bow-ties)",
    )

    add = command("history", "each BPM's offset over time", _machine, _catalog, _out, _json)
    add("--bpms", nargs="+", metavar="GLOB", default=["*"])
    add("--live", action="store_true", help="of the live runs, not the simulated ones")

    add = command("ioc", "serve the simulation as EPICS PVs", _machine, _simulation)
    add("--out", metavar="DIR", default="pbba-ioc", help="for its machine file (default: pbba-ioc)")
    add("--interface", default="127.0.0.1", help="the address to listen on (default: loopback)")
    add("--speed", type=float, default=1.0, help="shorten settling and reading by this factor")
    mode = commands.choices["ioc"].add_mutually_exclusive_group().add_argument
    mode("--first-turn", action="store_true", help="BPMs give the first turn, not the stored orbit")
    mode("--feedback", action="store_true", help="user operation: orbit feedback on, and top-up")
    return parser


def _machine(parser: Parser) -> None:
    parser.add_argument(
        "machine", metavar="MACHINE", help="spear3, lcls2-ltus, undulator, or a machine file"
    )


def _offsets(parser: Parser) -> None:
    parser.add_argument(
        "table",
        metavar="TABLE|UID",
        help="a run's offsets.csv, its uid, or -1 for this machine's last alignment",
    )


def _catalog(parser: Parser) -> None:
    parser.add_argument(
        "--catalog",
        metavar="DIR",
        help="runs and their journals, or a Tiled server's URL "
        "(default: $PBBA_CATALOG, or a folder in your data directory)",
    )


def _json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for other programs")


def _out(parser: Parser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", help="for the outputs (default: under pbba-results/)"
    )


def _running(parser: Parser) -> None:
    parser.add_argument("--live", action="store_true", help="use the real machine")
    parser.add_argument("--yes", action="store_true", help="do not ask before the first write")
    _catalog(parser)


def _watch(parser: Parser) -> None:
    parser.add_argument(
        "--watch", action="store_true", help="serve a page that shows the run, and can pause it"
    )


def _comment(parser: Parser) -> None:
    parser.add_argument("--comment", metavar="TEXT", help="a note for the run's record and report")


def _measuring(parser: Parser) -> None:
    for add_options in (_running, _watch, _comment, _out, _json):
        add_options(parser)


def _planning(parser: Parser) -> None:
    add = parser.add_argument_group("planning").add_argument
    add(
        "--magnets",
        nargs="+",
        action="extend",
        metavar="GLOB",
        help="default: all quadrupoles with a BPM",
    )
    add(
        "--bpms",
        nargs="+",
        action="extend",
        metavar="GLOB",
        help="only these BPMs, each with the magnet beside it",
    )
    add("--pair", action="append", metavar="MAGNET=BPM", help="pair these; can be repeated")
    add(
        "--group",
        action="append",
        nargs="+",
        metavar="GLOB",
        dest="groups",
        help="one group; can be repeated",
    )
    add(
        "--pattern",
        choices=("balanced", "uniform", "alternating", "equal_gradient"),
        help="the signs and sizes within a group (default: balanced, which cancels the tune shift)",
    )
    add(
        "--modulation",
        type=float,
        metavar="DK/K",
        help="the relative change of strength, such as 0.02 (default: the most that is safe)",
    )
    add("--both-sides", action=argparse.BooleanOptionalAction, help="default: whichever is quicker")
    add("--precision-um", type=float, metavar="UM", help="the wanted rms error (default: 2)")
    add("--noise-um", type=float, metavar="UM", help="the BPM noise per reading to plan for")
    add("--correctors", nargs="+", metavar="GLOB|N", help="use only these, or the best N per plane")
    add("--modes", type=int, metavar="N", help="the most singular values to steer with")


def _simulation(parser: Parser) -> None:
    add = parser.add_argument_group("simulation").add_argument
    add("--seed", type=int, help="of the errors and the noise (default: 0)")
    add("--model", choices=("tracking", "linear"), help="default: tracking")
    add("--conditions", choices=("still", "typical", "rough"), help="of the beam (default: still)")
    add("--series", metavar="TABLE", help="a recorded orbit, to replay as beam motion")
    add("--error", action="append", metavar="NAME=RMS", help="in SI units, such as bpm_noise=1e-6")
    add(
        "--fault",
        action="append",
        metavar="KIND[:DEVICE][@START[-END]]",
        help="such as stuck:QF_07_2@20",
    )
