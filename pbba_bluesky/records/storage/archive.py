"""The runs that a session knows: its own in memory, and those of its catalog."""

import json
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from pbba_bluesky.estimation.conclusion import Conclusion
from pbba_bluesky.estimation.readings import OFFSETS
from pbba_bluesky.estimation.result import Result
from pbba_bluesky.exceptions import InputError, MachineError, number_of
from pbba_bluesky.machines.channels import Channel

from ..analysis import result_of, split_streams
from ..streams import proven_gains_in
from .catalog import Catalog
from .counting import is_count, is_measurement
from .journal import Document, last_event_with
from .recorder import Recorder

log = logging.getLogger(__name__)


class Archive:
    def __init__(self, recorder: Recorder, catalog: Catalog | None) -> None:
        self._recorder, self._catalog = recorder, catalog
        self._concluded: dict[str, Conclusion] = {}
        self._analysed: tuple[object, Any] = (None, None)

    def remember(self, uid: str, conclusion: Conclusion) -> None:
        self._concluded = {uid: conclusion}

    def result(self, uid: str | int = -1) -> Result:
        """Return the result of a run, by its uid or counted back from this session's last."""
        runs = self._recorder.runs
        key = (
            self._own_uid(uid, self._recorder.uids)
            if isinstance(uid, int) and uid < 0
            else str(uid)
        )
        if key not in runs:
            return result_of(self._documents(key))
        if self._analysed[0] != (key, len(runs[key])):
            self._analysed = (key, len(runs[key])), result_of(runs[key], self._concluded.get(key))
        return self._analysed[1]

    def offsets_result(self, uid: str | int) -> Result:
        """Return the same, but count back only over this session's runs that measure offsets."""
        if not is_count(uid):
            return self.result(uid)
        measuring = {start["uid"] for start in self._starts() if is_measurement(start, OFFSETS)}
        uids = [own for own in self._recorder.uids if own in measuring]
        return self.result(self._own_uid(int(uid), uids, "alignment"))

    def _own_uid(self, from_end: int, uids: list[str], kind: str = "run") -> str:
        if -from_end > len(uids):
            made = f"only {number_of(len(uids), kind)}" if uids else f"no {kind} yet"
            raise InputError(
                f"This session has made {made}. For an earlier run, give its uid: "
                "`pbba runs` lists them."
            )
        return uids[from_end]

    def runs_of(
        self, machine: str, simulation: str, plan_name: str | None = None
    ) -> Iterator[list[Document]]:
        """Yield the documents of each run of a machine, newest first.

        A run that cannot be read is named in the log, and passed over.

        Parameters
        ----------
        machine
            The machine's name.
        simulation
            Empty for the live machine. Otherwise the simulation's description, as in a start
            document; the runs with the same seed are taken.
        plan_name
            Take only the runs of this plan.
        """
        for start in self._starts():
            if is_of(start, machine, simulation) and plan_name in (None, start.get("plan_name")):
                try:
                    documents = self._documents(start["uid"])
                except (InputError, MachineError) as error:
                    log.warning("Run %s is passed over: %s", start["uid"], error)
                else:
                    yield documents

    def proven_gains(
        self, machine: str, simulation: str, channels: Sequence[Channel]
    ) -> dict[str, tuple[float, float]]:
        """Return the latest gain and error that a run has shown for each of these supplies."""
        gains: dict[str, tuple[float, float]] = {}
        for start in self._starts():
            names = {channel.element for channel in channels} - gains.keys()
            if is_of(start, machine, simulation) and not names.isdisjoint(start.get("magnets", ())):
                gains = proven_gains_in(self._results(start["uid"]), channels) | gains
        return gains

    def _results(self, uid: str) -> dict[str, Any]:
        """The event that ends a run that went well; a long journal is not read for it."""
        if self._catalog and (path := self._catalog.journals / f"{uid}.jsonl").exists():
            return last_event_with(path, "proven_gains") or {}
        return next(iter(split_streams(self._documents(uid))[1]["results"]), {})

    def _starts(self) -> Iterator[dict[str, Any]]:
        """Newest first."""
        if self._catalog is not None:
            yield from reversed(self._catalog.starts())
        else:
            yield from (documents[0][1] for documents in reversed(self._recorder.runs.values()))

    def _documents(self, uid: str) -> list[Document]:
        if uid in self._recorder.runs:
            return self._recorder.runs[uid]
        if self._catalog is None:
            raise InputError(f"This session has no run {uid}, and keeps no catalog.")
        return self._catalog.documents(uid)


def is_of(start: dict[str, Any], machine: str, simulation: str) -> bool:
    """Return whether a run was on this live machine, or on its simulation with the same seed."""
    if "pbba_format" not in start or start.get("machine") != machine:
        return False
    try:
        return _seed(start.get("simulation", "")) == _seed(simulation)
    except (ValueError, LookupError, TypeError):
        log.warning("Run %s is passed over: its start document is damaged.", start["uid"])
        return False


def _seed(simulation: str) -> int | None:
    return json.loads(simulation)["seed"] if simulation else None
