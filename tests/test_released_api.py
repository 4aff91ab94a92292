"""A program written for any release keeps working. The files in released/ are never regenerated."""

import contextlib
import json
from pathlib import Path

import public_api
import pytest
from support import simulated

from pbba_bluesky.devices import Rig
from pbba_bluesky.plans import align, restore

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
# Parameters that were renamed. The old name is still taken as a keyword.
RENAMED = {("pbba_bluesky.devices.Rig", "ledger"): "restore_record"}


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
            assert own in now, f"{name} has lost {own}"
            assert default in (None, now[own][1]), f"{name} has another default for {own}"
            if kind.startswith("POSITIONAL"):
                assert positional[place] == RENAMED.get((name, own), own), name
        needed = {own for own, (kind, value) in now.items() if not (value or "VAR" in kind)}
        assert needed <= {own for own, *_ in released}, f"{name} needs more than it did"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_flag_holds(release):
    today = public_api.flags()
    for command, released in json.loads(release.read_text())["flags"].items():
        for flag, (count, required, choices) in released.items():
            now = today[command][flag]
            assert now[0] == count and now[1] <= required, (command, flag)
            assert not now[2] or set(now[2]) >= set(choices) > set(), (command, flag)
        assert all(flag in released for flag, now in today[command].items() if now[1]), command


class Ledger:
    """A program's own, as for 0.1."""

    def __init__(self):
        self.saved, self.opened = {}, 0

    def hold(self):
        return contextlib.nullcontext()

    def pending(self):
        return self.saved

    def open(self, setpoints):
        self.saved, self.opened = dict(setpoints), self.opened + 1

    def close(self):
        self.saved = {}


class Record(Ledger):
    """A program's own, as for 0.2."""

    lock, pvs = Ledger.hold, frozenset()

    def moved(self):
        return set(self.pvs)

    def mark_moved(self, pvs):
        self.pvs |= set(pvs)


@pytest.mark.parametrize("call", ["0.1", "0.1, positional", "0.2"])
def test_rig_is_built_as_in_either_release(ring, call):
    session = simulated(ring)
    both, before = (session.machine, session.simulation), dict(session.simulation.settings)
    options = {"simulation": session.simulation.description, "ask_first": False}
    own = Record() if call == "0.2" else Ledger()
    rig = {
        "0.1": lambda: Rig(*both, ledger=own, results=session.result, **options),
        "0.1, positional": lambda: Rig(*both, own, results=session.result, **options),
        "0.2": lambda: Rig(*both, restore_record=own, archive=session.rig.archive, **options),
    }[call]()
    (uid,) = session.RE(align(rig, "QF1"))
    assert rig.results(uid).ok
    assert (rig.ledger, own.opened, own.saved) == (own, 1, {})
    pv = session.machine.magnets["QF1"].setpoint_pv
    own.open({pv: 80.0})
    session.simulation.write([pv], [82.0])
    session.RE(restore(Rig(*both, own, results=session.result, **options)))
    assert session.simulation.settings == before
