"""The public signatures and command-line flags of the installed package.

At a release, keep them: python tests/public_api.py > tests/released/VERSION.json
"""

import argparse
import contextlib
import importlib
import inspect
import json

MODULES = ("", ".plans", ".devices", ".simulation.waveforms")
# What the public functions return, with the members that the reference documents.
RETURNED = {
    "session.Session": ("result", "report", "namespace", "db"),
    "estimation.result.Result": ("table", "ok", "limits", "readings"),
    "records.comparison.Comparison": ("table",),
    "checking.MachineCheck": ("ok", "as_dict"),
    "simulation.accelerator.VirtualAccelerator": ("inject", "refill"),
    "devices.MagnetGroup": ("set", "position", "limits"),
    "devices.BpmGroup": ("trigger",),
    "simulation.errors.Errors": ("only",),
}


def parameters(function):
    """Each as its name, its kind, and its default; a property has none."""
    if not callable(function):
        return []
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default)),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for suffix in MODULES:
        with contextlib.suppress(ModuleNotFoundError):
            module = importlib.import_module(f"pbba_bluesky{suffix}")
            own = [name for name in vars(module) if name.startswith("Simulated")]
            for name in getattr(module, "__all__", own):
                value = getattr(module, name)
                is_error = inspect.isclass(value) and issubclass(value, Exception)
                found[f"pbba_bluesky{suffix}.{name}"] = [] if is_error else parameters(value)
    for path, members in RETURNED.items():
        home, _, name = path.rpartition(".")
        with contextlib.suppress(ModuleNotFoundError):
            kind = getattr(importlib.import_module(f"pbba_bluesky.{home}"), name)
            found |= {
                f"{name}.{m}": parameters(getattr(kind, m)) for m in members if hasattr(kind, m)
            }
    return found


def flags():
    """By command, each flag or positional argument with its number of values and its choices."""
    from pbba_bluesky.cli.parser import build_parser

    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        found[command] = {
            name: [str(action.nargs), action.required, list(action.choices or ())]
            for action in parser._actions
            for name in action.option_strings or [str(positional.index(action))]
        }
    return found


if __name__ == "__main__":
    parts = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n }"
        for title, part in (("signatures", signatures()), ("flags", flags()))
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
