"""The command that opens IPython on a session."""

from argparse import Namespace
from typing import Any

from pbba_bluesky.optics.stability import load_machine
from pbba_bluesky.shell import start

from . import options


def shell(arguments: Namespace) -> bool:
    from IPython.terminal.ipapp import TerminalIPythonApp

    machine = load_machine(arguments.machine)
    given: dict[str, Any] = options.given(arguments, "live", "yes", "catalog", "watch")
    given |= options.simulation(arguments, machine)
    application: Any = TerminalIPythonApp.instance()
    application.initialize(["--no-banner"])
    start(application.shell.user_ns, machine, **given)
    application.start()
    return True
