"""The `pbba` command. Heavy libraries are imported only once a command is known to need them."""

import logging
import sys
from collections.abc import Sequence

from pbba_bluesky.exceptions import InputError, MachineError

from .parser import build_parser

DONE, FAILED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; gives its exit status."""
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks µ must not end a run
            stream.reconfigure(errors="replace")
    logger, handler = logging.getLogger("pbba_bluesky"), logging.StreamHandler()
    if sys.stderr.isatty():
        handler.setFormatter(logging.Formatter("\r\x1b[K%(message)s"))
    logger.addHandler(handler)
    try:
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
    return FAILED


def _run(command: str, arguments: object) -> bool:
    from . import offline

    if hasattr(offline, command):
        return bool(getattr(offline, command)(arguments))
    from . import running

    return bool(getattr(running, command)(arguments))
