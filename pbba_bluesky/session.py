"""One call that gives a working session: RunEngine, devices and catalog."""

import logging
import threading
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from bluesky import RunEngine

import pbba_bluesky.plans as plans

from .devices import Rig
from .devices.control import ControlSystem, check_control
from .devices.controls.router import Router
from .estimation.result import Result
from .exceptions import InputError, MachineError
from .kept_offsets import keep_applied_offsets
from .machines.description import Machine
from .optics.stability import load_machine
from .plans.safety.shutdown import restore_before_the_process_ends
from .records.progress import working
from .records.report.verdict import verdict
from .records.storage.archive import Archive
from .records.storage.catalog import Catalog
from .records.storage.recorder import Recorder
from .records.storage.restore_record import FileRestoreRecord, MemoryRestoreRecord
from .simulation.accelerator import VirtualAccelerator
from .simulation.errors import Errors
from .simulation.faults import Fault
from .watching.plots import LivePlots, has_display
from .watching.state import RunState
from .watching.terminal import TerminalProgress

log = logging.getLogger(__name__)

_GREETING = """\
{name}, {mode}. Runs go to {catalog}.
  plan_alignment(machine)     see pairs, groups and beam time; writes nothing
  RE(align(rig))              align every BPM that has a quadrupole beside it
  result().table()            the last run's offsets; db[-1].table() has its readings
  report()                    write offsets.csv and report.html
  %wa quadrupoles             where the magnets are; quadrupoles.<TAB> completes their names
  align?                      options, here and for bowtie, optimise, apply_offsets, restore"""

_WHERE = """\
Run {uid} is in {place}.
result() has its values, and report() writes its tables and report.html."""


class Session:
    """What `open_session` returns.

    Attributes
    ----------
    RE : bluesky.RunEngine
    rig : pbba_bluesky.devices.Rig
    machine
        The design model.
    simulation
        The virtual accelerator, with `inject(fault)` and `refill()`; None on a live machine.
    db : databroker.Broker
    watch
        With `watch=True`, the page's server, with its `url` and `close()`; otherwise None.
    """

    def __init__(
        self,
        machine: Machine,
        simulation: VirtualAccelerator | None,
        catalog: Catalog | None,
        engine: RunEngine,
        ask_first: bool,
        control: ControlSystem,
    ) -> None:
        self.machine, self.simulation, self.RE, self._catalog = machine, simulation, engine, catalog
        self.recorder = Recorder(catalog, durable=simulation is None)
        self._archive = Archive(self.recorder, catalog)
        self.announces_results = self.ends_watch_page = False
        self.watch: Any = None
        engine.subscribe(self.recorder)
        if simulation:
            engine.subscribe(lambda name, document: simulation.stopwatch.restart(), "start")
        restore_record: MemoryRestoreRecord | FileRestoreRecord = MemoryRestoreRecord(machine.name)
        if simulation is None and catalog is not None:
            restore_record = FileRestoreRecord(catalog.restore_records, machine)
        self.rig = Rig(
            machine,
            control,
            restore_record,
            archive=self._archive,
            simulation=simulation.description if simulation else None,
            ask_first=ask_first,
        )

    @cached_property
    def db(self) -> Any:
        if self._catalog is None:
            raise InputError("This session keeps no catalog. Open one with catalog=FOLDER.")
        from .records.storage.broker import open_catalog

        return open_catalog(self._catalog.location)

    def result(self, uid: str | int = -1) -> Result:
        """Return the result of this session's last run, of its run -2 and so on, or of any uid."""
        return self._archive.result(uid)

    def report(self, uid: str | int = -1, out: str | Path | None = None) -> Path:
        """Write `offsets.csv`, `summary.json` and `report.html`; gives the report's path."""
        from .outputs import write_outputs

        return write_outputs(self.result(uid), out, self._catalog)

    def namespace(self) -> dict[str, Any]:
        """The names that an interactive session or a queue server should have."""
        from .planning.planner import plan_alignment

        return {
            **{name: getattr(self, name) for name in ("RE", "rig", "machine", "result", "report")},
            **self.rig.groups,
            **{name: getattr(plans, name) for name in plans.__all__},
            **self._db_if_usable(),
            "plan_alignment": plan_alignment,
            "session": self,
        }

    def _db_if_usable(self) -> dict[str, Any]:
        """Return `db` by name, unless the catalog cannot be opened: runs need no server."""
        try:
            return {"db": self.db} if self._catalog else {}
        except MachineError as error:
            log.warning("%s There is no `db`; use `session.db` once that is mended.", error)
            return {}

    def announce(self, name: str, document: dict[str, Any]) -> None:
        """A RunEngine's callback, which ends each measurement with its verdict."""
        if name != "stop" or not self.announces_results:
            return
        try:
            result = self.result(document["run_start"])
        except InputError:  # the plan was another kind, or ended before it measured anything
            return
        place = self._catalog or "this session's memory"
        try:
            print(*verdict(result), _WHERE.format(uid=result.uid[:8], place=place), sep="\n")
        except OSError as error:  # an error in a callback would fail the plan
            log.warning("The verdict cannot be printed: %s.", error.strerror)

    def end_watch_page(self, name: str, document: dict[str, Any]) -> None:
        """A RunEngine's callback, which gives the watch page each measurement's report."""
        if name != "stop" or not self.ends_watch_page:
            return
        from .outputs import report_page

        try:
            self.watch.end_with(report_page(self.result(document["run_start"]), self._catalog))
        except InputError:  # the plan was another kind, or ended before it measured anything
            self.watch.end_without_report()
        except Exception as error:  # an error in a callback would fail the plan
            log.warning("The watch page cannot show the report: %r.", error)

    def __repr__(self) -> str:
        mode = f"simulated with seed {self.simulation.seed}" if self.simulation else "LIVE"
        catalog = self._catalog or "memory only"
        return _GREETING.format(name=self.machine.name, mode=mode, catalog=catalog)


def open_session(
    machine: str | Path | Machine = "spear3",
    *,
    live: bool = False,
    catalog: str | Path | Literal[False] | None = None,
    yes: bool = False,
    seed: int = 0,
    errors: Errors | None = None,
    model: str = "tracking",
    faults: Iterable[Fault] = (),
    progress: bool = True,
    plots: bool | None = None,
    conditions: str | None = None,
    control: ControlSystem | None = None,
    devices: Mapping[str, Any] | None = None,
    watch: bool = False,
) -> Session:
    """Build the RunEngine, the devices and the catalog for a machine.

    Parameters
    ----------
    machine
        A built-in name, a machine file or a loaded machine.
    live
        Use the real PVs. Otherwise the machine is simulated.
    catalog
        A folder or a Tiled server's URL, as for `open_catalog`. False keeps simulated runs in
        memory only. A simulation starts with the offsets that were applied to its seed in the
        catalog, and with its orbit corrected onto them.
    yes
        Never ask before writing to the live machine, as a queue server needs.
    seed, errors, model, faults
        Of the simulation: the seed of its errors and noise, an `Errors` with their sizes,
        "tracking" or "linear", and a list of `Fault`.
    progress
        Show a progress bar and a line per iteration, and the verdict at the end of each run.
    plots
        Show live plots; by default, where there is a display.
    conditions
        In place of `errors`: "still" (the default), "typical" or "rough".
    control
        With `live`, a control system of your own: see `ControlSystem`.
    devices
        With `live`, Ophyd or ophyd-async signals and positioners, by the names of the channel
        table that they serve.
    watch
        Serve a page that follows each run and can pause or stop it, and print its address.
    """
    machine = load_machine(machine)
    simulation = None
    if live:
        if catalog is False:
            raise InputError("Every live run is recorded, so a live session needs a catalog.")
        if errors or faults or conditions:
            raise InputError(
                "Errors, conditions and faults are for the simulation, not a live machine."
            )
        if control is not None:
            check_control(control)
        machine = machine.wired()
        if control is None or devices:
            control = Router(machine, devices, control)
        if threading.current_thread() is threading.main_thread():  # only that one gets signals
            restore_before_the_process_ends()
    elif control is not None or devices:
        raise InputError("control= and devices= are for a real machine. Add live=True.")
    else:
        with working("Building the simulation", progress):
            simulation = VirtualAccelerator(machine, seed, errors, model, faults, conditions)
        machine, control = simulation.machine, simulation
    live_plots = LivePlots() if (has_display() if plots is None else plots) else None
    engine = RunEngine(during_task=live_plots)
    store = None if catalog is False else Catalog(catalog)
    state = RunState()
    terminal = TerminalProgress(state) if progress else None
    _subscribe_displays(engine, state, terminal, live_plots)
    session = Session(machine, simulation, store, engine, live and not yes, control)
    if simulation and store:
        keep_applied_offsets(simulation, session.rig, engine)
    session.rig.progress = state.progress
    session.rig.shows_progress = session.announces_results = progress
    engine.subscribe(session.announce)
    if watch:
        from .watching.server import WatchPage

        session.watch, session.ends_watch_page = WatchPage(engine, state, machine.name, live), True
        engine.subscribe(session.end_watch_page)
        print(f"Watch the run at {session.watch.url}", flush=True)
    # Bluesky logs a traceback for every failed plan, and then raises the same error.
    logging.getLogger("bluesky").addHandler(logging.NullHandler())
    return session


def _subscribe_displays(
    engine: RunEngine, state: RunState, terminal: TerminalProgress | None, plots: LivePlots | None
) -> None:
    """Let the displays follow an engine. They come first, so the bar is gone when others print."""

    def follow_pauses(new: str, old: str) -> None:
        if "paused" in (new, old):
            state.note_pause(new == "paused")
        if terminal and new in ("paused", "idle", "panicked"):
            terminal.hide_bar()

    engine.state_hook = follow_pauses
    for callback in filter(None, (state, terminal, plots)):
        engine.subscribe(callback)
