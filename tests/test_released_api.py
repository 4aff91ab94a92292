"""A program written for the last release keeps working. Never regenerate released/."""

import json
from pathlib import Path

import public_api
import pytest

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
# What has been taken away since, each with a step in docs/upgrading.md.
REMOVED = {"pbba_bluesky.devices.Rig": ("ledger", "results")}
NOW_REQUIRED = {"pbba_bluesky.devices.Rig": ("restore_record", "archive"), "export": ("--format",)}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_signature_holds(release):
    today = public_api.signatures()
    for name, released in json.loads(release.read_text())["signatures"].items():
        now = {own: (kind, default) for own, kind, default in today[name]}
        positional = [own for own, (kind, _) in now.items() if kind.startswith("POSITIONAL")]
        for place, (own, kind, default) in enumerate(released):
            if kind.startswith("VAR"):
                assert kind in [kind for kind, _ in now.values()], name
                continue
            if own in REMOVED.get(name, ()):
                continue
            assert own in now, f"{name} has lost {own}"
            if own not in NOW_REQUIRED.get(name, ()):
                assert default in (None, now[own][1]), f"{name} has another default for {own}"
            if kind.startswith("POSITIONAL"):
                assert positional[place] == own, name
        needed = {own for own, (kind, value) in now.items() if not (value or "VAR" in kind)}
        assert needed <= {own for own, *_ in released}, f"{name} needs more than it did"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_flag_holds(release):
    today = public_api.flags()
    for command, released in json.loads(release.read_text())["flags"].items():
        for flag, (count, required, choices) in released.items():
            now = today[command][flag]
            may_be_required = required or flag in NOW_REQUIRED.get(command, ())
            assert now[0] == count and now[1] <= may_be_required, (command, flag)
            assert not now[2] or set(now[2]) >= set(choices) > set(), (command, flag)
        assert all(flag in released for flag, now in today[command].items() if now[1]), command
