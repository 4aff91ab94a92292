# PYTHON_ARGCOMPLETE_OK
"""The `pbba` command. Heavy libraries are imported only once a command is known to need them."""

import contextlib
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from pbba_bluesky.exceptions import InputError, MachineError

from .console import GuardedStream
from .parser import build_parser

DONE, FAILED, BAD_INPUT = 0, 1, 2
_HOMES = {
    "describing": ("init", "plan", "calibrate"),
    "browsing": ("runs", "report", "compare", "history"),
    "analysing": ("analyse",),
    "applying": ("apply",),
    "exporting": ("export",),
    "serving": ("ioc",),
    "interactive": ("shell",),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = build_parser()
    if "_ARGCOMPLETE" in os.environ:  # a shell asks for completions
        import_module("argcomplete").autocomplete(parser)
    errors = GuardedStream(sys.stderr)
    output = GuardedStream(sys.stdout, report_to=errors)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            status = _run(parser.parse_args(argv))
        finally:
            output.flush()
            errors.flush()
    return FAILED if status == DONE and output.has_failed else status


def _run(arguments: Namespace) -> int:
    """Run a parsed command, with its log and its errors shown. Return its exit status."""
    logger, handler = logging.getLogger("pbba_bluesky"), logging.StreamHandler()
    if sys.stderr.isatty():
        handler.setFormatter(logging.Formatter("\r\x1b[K%(message)s"))
    logger.addHandler(handler)
    command = arguments.command
    home = next((module for module, names in _HOMES.items() if command in names), "running")
    try:
        succeeded = getattr(import_module(f"{__name__}.{home}"), command)(arguments)
        return DONE if succeeded else FAILED
    except InputError as error:
        print(f"pbba: {error}", file=sys.stderr)
        return BAD_INPUT
    except (MachineError, OSError) as error:
        print(f"pbba: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("pbba: interrupted.", file=sys.stderr)
    finally:
        logger.removeHandler(handler)
    return FAILED
