# PYTHON_ARGCOMPLETE_OK
"""The `pbba` command. Heavy libraries are imported only once a command is known to need them."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TextIO

from pbba_bluesky.exceptions import InputError, MachineError

from .parser import build_parser

DONE, FAILED, BAD_INPUT = 0, 1, 2
_HOMES = {
    "describing": ("init", "plan", "calibrate"),
    "browsing": ("runs", "report", "compare", "history"),
    "exporting": ("export",),
    "serving": ("ioc",),
    "interactive": ("shell",),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; gives its exit status."""
    parser = build_parser()
    if "_ARGCOMPLETE" in os.environ:  # a shell asks for completions
        import_module("argcomplete").autocomplete(parser)
    arguments = parser.parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks µ must not end a run
            stream.reconfigure(errors="replace")
    logger, handler = logging.getLogger("pbba_bluesky"), logging.StreamHandler()
    if sys.stderr.isatty():
        handler.setFormatter(logging.Formatter("\r\x1b[K%(message)s"))
    logger.addHandler(handler)
    output = _Pipe(sys.stdout)
    try:
        with contextlib.redirect_stdout(output):
            return DONE if _run(arguments.command, arguments) else FAILED
    except InputError as error:
        print(f"pbba: {error}", file=sys.stderr)
        return BAD_INPUT
    except (MachineError, OSError) as error:
        print(f"pbba: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("pbba: interrupted.", file=sys.stderr)
    finally:
        logger.removeHandler(handler)
        output.flush()
    return FAILED


def _run(command: str, arguments: object) -> bool:
    home = next((module for module, names in _HOMES.items() if command in names), "running")
    return bool(getattr(import_module(f"{__name__}.{home}"), command)(arguments))


class _Pipe:
    """Standard output, whose reader may leave. That must neither end a run nor show as an error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._try(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._try(self._stream.flush)

    def _try(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
