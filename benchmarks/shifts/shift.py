"""One shift: a machine, a job and some troubles from a seed, the real plans, and the verdict."""

import contextlib
import io
import logging
import re
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from bluesky.utils import RunEngineInterrupted
from common import with_rf_channel
from event_model import DocumentNames, schema_validators

from pbba_bluesky import Fault, InputError, MachineError, open_session, plans
from pbba_bluesky.machines.description import Feedback, Machine
from pbba_bluesky.session import Session
from pbba_bluesky.simulation.accelerator import NoBeam, VirtualAccelerator
from pbba_bluesky.simulation.errors import halved

from . import systematics  # noqa: F401 (it adds its troubles to those below)
from .control_room import ControlRoom
from .judge import Judge
from .machines import FEEDBACK, HARDWARE, LATER_HARDWARE, SHAPES, draw_machine, with_energy_scan
from .troubles import IN_MID_RUN, NEEDS, OF_HARDWARE, WRONG_FILES, Scene
from .values import broken_by_values

KINDS = (*WRONG_FILES, *IN_MID_RUN)
_LATER_KINDS = {"feedback": "feedback_off", "rf": "rf_fails", "energy": "energy_fails"}
# By job: how often it is drawn, about how many seconds it takes, and its plan.
JOBS: dict[str, tuple[float, float, Callable[..., Any], dict[str, Any]]] = {
    "pbba": (8, 130, plans.align, {}),
    "harmonic": (3, 100, plans.align, {"method": "harmonic"}),
    "ac": (2, 200, plans.align, {"method": "ac"}),
    "model": (1, 60, plans.align, {"method": "model"}),
    "first-turn": (1, 300, plans.align, {"method": "first-turn", "noise_um": 20}),
    "few correctors": (1, 90, plans.align, {"magnets": "QF_[135]", "correctors": 4}),
    "sextupoles": (1, 250, plans.align, {"magnets": "SF_[13]", "precision_um": 40}),
    "bowtie": (1, 250, plans.bowtie, {"magnets": "Q?_2", "steps": 3}),
    "optimiser": (0.5, 200, plans.optimise, {"magnets": "Q?_2", "evaluations": 6}),
    "orbit response": (0.5, 300, plans.measure_orbit_response, {}),
    "apply": (1, 20, plans.apply_offsets, {"table": "offsets.csv"}),
}
# These are drawn apart, each with this chance, so that a seed keeps the shift that it has without.
LATER_JOBS = {
    "feedback": (0.1, 500, plans.align, {"method": "feedback", "precision_um": 12}),
    "steer": (0.04, 150, plans.steer_dispersion_free, {}),
}
_WITH_RF, _LATER_TROUBLE, _LATER_HARDWARE = 0.15, 0.25, 0.06
JOBS |= {name: (0, *job[1:]) for name, job in LATER_JOBS.items()}
JOBS["energy"], _ENERGY_SCAN = (0, 500, plans.align, {"method": "energy"}), 0.03  # drawn last
_RINGS_ONLY = ("first-turn", "sextupoles", "feedback")
_SHOT_NOISE = {"first_turn_noise": 20e-6}  # as the job "first-turn" is told
_LATER_PAIRS = (("steer", "trims"), ("steer", "movers"))  # other later jobs get plain supplies
_NO_OFFSETS = ("apply", "orbit response", "steer")


@dataclass
class Verdict:
    seed: int
    shape: str
    hardware: str
    job: str
    kinds: tuple[str, ...]
    has_rf: bool = False
    broken: dict[str, str] = field(default_factory=dict)  # by promise, how
    most: dict[str, float] = field(default_factory=dict)  # of each limit, the part that was used
    wanted: int = 0  # offsets
    given: int = 0
    healthy: int = 0  # wanted offsets whose BPM and magnet no trouble has picked
    healthy_given: int = 0
    refusals: tuple[str, ...] = ()  # why healthy values were not given
    ended_well: bool = False
    conditions: str = "still"
    seconds: float = 0.0
    said: str = ""  # all that the run told its user

    def __str__(self) -> str:
        troubles = " and ".join(self.kinds) or "no trouble"
        hardware = self.hardware + " and the RF" * self.has_rf
        head = f"Shift {self.seed}: {self.job} on a {self.shape} with {hardware}"
        head += f", {self.conditions}; {troubles}."
        broken = (f"  BROKEN, {promise}: {how}" for promise, how in self.broken.items())
        return "\n".join([head, *broken])


def run_shift(
    seed: int, kinds: Sequence[str] | None = None, later: bool = True, **fixed: str
) -> Verdict:
    """Draw a shift, run it and judge it. `kinds`, `shape`, `hardware` and `job` can be fixed.

    Without `later`, it has neither the RF nor one of the `LATER_JOBS`, unless that job is fixed.
    """
    rng = np.random.default_rng(seed)
    verdict = _draw(rng, seed, kinds, later, fixed)
    machine = draw_machine(rng, verdict.shape, verdict.hardware)
    machine = with_rf_channel(machine) if verdict.has_rf else machine
    machine = with_energy_scan(machine) if verdict.job == "energy" else machine
    scene = scene_for(rng, machine, verdict.job)
    for kind in verdict.kinds:
        WRONG_FILES.get(kind, lambda scene: None)(scene)
    verdict.conditions = scene.one(["still", "typical", "rough"])
    if verdict.job == "feedback":  # the machine has been aligned before, more or less well
        scene.errors |= dict.fromkeys(("bpm_offset", "magnet_shift"), scene.size(20e-6, 100e-6))

    def set_up_troubles() -> None:
        for kind in verdict.kinds:
            scene.time = max(rng.uniform(-0.1, 1), 0) * JOBS[verdict.job][1]
            IN_MID_RUN.get(kind, lambda scene: None)(scene)

    return judged_shift(scene, verdict, set_up_troubles)


def scene_for(rng: np.random.Generator, machine: Machine, job: str) -> Scene:
    """Return a scene without troubles, on a machine that is fit for the job."""
    if job == "feedback":
        machine = replace(machine, feedback=Feedback(must_be=((FEEDBACK, 1.0),)))
    return Scene(rng, machine, machine)


def judged_shift(
    scene: Scene, verdict: Verdict, set_up_troubles: Callable[[], None], **options: Any
) -> Verdict:
    """Run the verdict's job on the scene's machine, and fill the verdict in.

    `set_up_troubles` is called once the scene has its control room. `options` go to the plan.
    """
    in_operation, (plan, usual_options) = verdict.job == "feedback", JOBS[verdict.job][2:]
    if verdict.shape == "line" and verdict.job not in _NO_OFFSETS:
        usual_options = usual_options | {"precision_um": 5}
    options = usual_options | options
    build = _simulation_builder(scene, verdict)
    scene.room = room = ControlRoom(build())
    if verdict.job == "first-turn":
        room.simulation.inject(Fault("low_current"))
    room.simulation.select_user_operation(in_operation)
    set_up_troubles()
    room.sleep(0)
    needed = _needed_pvs(scene.told, verdict.job, options)
    judge = Judge(room, needed, options.get("correctors"), in_operation)
    with _private_folder(), _listening() as said:
        session = open_session(
            scene.told,
            live=True,
            control=room,
            catalog="catalog",
            yes=True,
            progress=False,
            plots=False,
        )
        session.RE.subscribe(lambda *_: judge.begin(), "start")
        session.RE.subscribe(scene.note_event, "event")
        applied = _offsets_table(scene) if verdict.job == "apply" else {}
        verdict.ended_well = _execute(session, plan(session.rig, **options), scene, judge)
        verdict.seconds = room.now()
        (twin := build()).write(list(judge.at_start), list(judge.at_start.values()))
        twin.beam.stray_kicks[:] = judge.stray_kicks
        try:
            for promise, how in _count_values(session, scene, twin, verdict, options).items():
                judge.break_promise(promise, how)
        except Exception as error:
            judge.break_promise("no traceback", f"{error!r} in the analysis")
            print(traceback.format_exc())
        expected = judge.found | (applied if verdict.ended_well else {})
        _judge_the_end(session, scene, judge, expected, said)
    if "stored_beam" in verdict.kinds and (judge.written or room.was_switched):
        judge.break_promise("no limit is passed", "first-turn ran on a stored beam")
    if not verdict.kinds and 2 * verdict.given < verdict.wanted:
        judge.break_promise("a healthy machine gives values", f"only {verdict.given} are ok")
    return replace(verdict, broken=judge.broken, most=judge.most, said=said.getvalue())


def _simulation_builder(scene: Scene, verdict: Verdict) -> Callable[[], VirtualAccelerator]:
    """Return a function that builds the scene's machine, the same at each call."""
    # The linear model is quicker, and serves where the sextupoles are weak.
    needs_tracking = verdict.shape == "multi-bend ring" or verdict.job == "sextupoles"
    model = "tracking" if needs_tracking else "linear"
    build = partial(VirtualAccelerator, scene.real, verdict.seed, model=model)
    errors = replace(build(conditions=verdict.conditions).errors, **_SHOT_NOISE, **scene.errors)
    while scene.errors:
        try:
            build(errors)
            break
        except NoBeam:
            errors = halved(errors)
    return partial(build, errors)


def _needed_pvs(machine: Machine, job: str, options: dict[str, Any]) -> set[str]:
    """Return the PVs that a job has reason to write."""
    if job == "apply":
        return {channel.offset_pv for channel in machine.bpm_channels}
    magnets = (
        [] if job == "orbit response" else machine.lattice.matching(options.get("magnets", "Q?"))
    )
    channels = [machine.magnets[name] for name in magnets if job != "energy"]
    if any(channel.select for channel in channels):
        channels += machine.relays
    if job not in ("model", "feedback"):
        channels += [channel for plane in machine.knob_channels for channel in plane]
    if job == "energy":
        channels += machine.with_role("energy")
    return {channel.setpoint_pv for channel in channels}


def _draw(
    rng: np.random.Generator,
    seed: int,
    kinds: Sequence[str] | None,
    later: bool,
    fixed: dict[str, str],
) -> Verdict:
    """One shift in twenty has no trouble."""
    later_kinds = [*_LATER_KINDS.values(), *sum(OF_HARDWARE.values(), ())]
    first_kinds = [kind for kind in KINDS if kind not in later_kinds]
    drawn = rng.choice(first_kinds, rng.choice(3, p=[0.05, 0.55, 0.4]), replace=False).tolist()
    weights = np.array([job[0] for job in JOBS.values()])
    choice = {
        "job": str(rng.choice(list(JOBS), p=weights / weights.sum())),
        "shape": str(rng.choice(SHAPES, p=[0.5, 0.35, 0.15])),
        "hardware": str(rng.choice(HARDWARE, p=[0.75, 0.15, 0.1])),
    }
    apart = np.random.default_rng([seed, 1])
    for name, (chance, *_) in LATER_JOBS.items():
        choice["job"] = name if later and apart.random() < chance else choice["job"]
    has_rf = (later and apart.random() < _WITH_RF) or "rf_fails" in (kinds or ())
    for needed in (choice["job"], "rf" * has_rf):
        if needed in _LATER_KINDS and drawn and apart.random() < _LATER_TROUBLE:
            drawn[0] = _LATER_KINDS[needed]
    for name in LATER_HARDWARE if later else ():
        if apart.random() < _LATER_HARDWARE:
            choice["hardware"] = name
            if drawn and apart.random() < _LATER_TROUBLE:
                drawn[0] = str(apart.choice(OF_HARDWARE[name]))
    if later and apart.random() < _ENERGY_SCAN:
        choice |= {"job": "energy", "hardware": str(apart.choice(["movers", "supplies"]))}
        if drawn and apart.random() < _LATER_TROUBLE:
            drawn[0] = _LATER_KINDS["energy"]
    kinds = drawn if kinds is None else kinds
    for kind in kinds:
        choice |= NEEDS.get(kind, {})
    choice |= fixed
    kinds = [kind for kind in kinds if NEEDS.get(kind, {}).items() <= choice.items()]
    if choice["hardware"] == "movers":  # they are for lines, and follow no waves
        choice["shape"] = "line"
        choice["job"] = "pbba" if choice["job"] in (*_RINGS_ONLY, "ac") else choice["job"]
        kinds = [kind for kind in kinds if NEEDS.get(kind, {}).items() <= choice.items()]
    if choice["job"] in _RINGS_ONLY and choice["shape"] == "line":
        choice["shape"] = "ring"
    if choice["job"] in ("steer", "energy"):
        choice["shape"] = "line"
    if choice["job"] in LATER_JOBS and (choice["job"], choice["hardware"]) not in _LATER_PAIRS:
        choice["hardware"] = "supplies"  # shunts are too coarse, and trims need a run before
        kinds = [kind for kind in kinds if "hardware" not in NEEDS.get(kind, {})]
    has_rf &= choice["shape"] != "line"
    kinds = [kind for kind in kinds if has_rf or kind != "rf_fails"]
    # Only supplies of their own follow a wave, and single shots on others take hours of beam time.
    if (choice["job"] == "harmonic" and choice["hardware"] in ("shunts", "shared supplies")) or (
        choice["job"] == "first-turn"
        and choice["hardware"] != "supplies"
        and "stored_beam" not in kinds
    ):
        choice["job"] = "pbba"
    return Verdict(seed, kinds=tuple(kinds), has_rf=has_rf, **choice)  # type: ignore[arg-type]


def _offsets_table(scene: Scene) -> dict[str, float]:
    """Write a table to apply. Return the settings that it should leave."""
    offsets = scene.rng.normal(0, 200, (2, len(scene.told.bpms))).round()
    rows = (f"{name},{x},{y},0,0" for name, (x, y) in zip(scene.told.bpms, offsets.T))
    Path("offsets.csv").write_text("\n".join(["bpm,x_um,y_um,x_setting_um,y_setting_um", *rows]))
    return {
        scene.room.aliases.get(c.offset_pv, c.offset_pv): value * 1e-6 / c.offset_unit
        for c, value in zip(scene.told.bpm_channels, offsets.ravel().tolist())
    }


def _execute(session: Session, plan: Any, scene: Scene, judge: Judge) -> bool:
    """Run a plan as an operator would, with the scene's interruptions. Return if it ended well."""
    engine = session.RE
    # These are what request_pause(), abort() and halt() send from another thread.
    requests = {
        "pause": engine._request_pause_coro,
        "abort": lambda: engine._abort_coro(""),
        "halt": engine._halt_coro,
    }

    def interrupt(message: Any) -> None:
        due = [one for one in scene.interruptions if one[0] <= scene.room.now()]
        if due and engine.state == "running":
            scene.interruptions.remove(due[0])
            scene.was_halted |= due[0][1] == "halt"
            engine.loop.create_task(requests[due[0][1]]())

    engine.msg_hook, engine.context_managers = interrupt, []
    proceed: Callable[[], Any] = lambda: engine(plan)  # noqa: E731
    while True:
        try:
            proceed()
            return True
        except RunEngineInterrupted:
            if engine.state != "paused":
                return False
            scene.room.sleep(20)
            proceed = engine.resume
        except (MachineError, InputError) as error:
            print(error)
            if "the run does not end" in str(error):
                judge.break_promise("an end in bounded time", "the run does not end")
            return False
        except Exception as error:
            promise = (
                "an end in bounded time"
                if "does not end" in traceback.format_exc()
                else "no traceback"
            )
            judge.break_promise(promise, repr(error))
            print(traceback.format_exc())
            return False


def _count_values(
    session: Session,
    scene: Scene,
    twin: VirtualAccelerator,
    verdict: Verdict,
    options: dict[str, Any],
) -> dict[str, str]:
    """Put the counts in the verdict, and return the promises that the values break."""
    if verdict.job in _NO_OFFSETS:
        return {}
    verdict.wanted = len(session.machine.lattice.matching(options.get("magnets", "Q?")))
    try:
        result = session.result()
    except InputError:  # the run ended before it measured anything
        return {}
    print(result, *result.messages, sep="\n")
    harmed = scene.harmed | scene.miswired_bpms
    healthy = [row for row in result.rows if not harmed & {row.bpm, row.magnet}]
    verdict.given = sum(row.ok for row in result.rows)
    verdict.healthy, verdict.healthy_given = len(healthy), sum(row.ok for row in healthy)
    verdict.refusals = tuple(row.cause for row in healthy if not row.ok)
    return broken_by_values(result, scene, twin) if verdict.given else {}


def _judge_the_end(
    session: Session, scene: Scene, judge: Judge, expected: dict[str, float], said: io.StringIO
) -> None:
    """What is left moved must have a cause, be named, and come back once that is mended."""
    room = scene.room
    named = set(re.findall(r"\w+(?::\w+)*", said.getvalue().partition("NOT RESTORED")[2]))
    names = {
        room.aliases.get(pv, pv): pv if channel.select else channel.element
        for channel in (*scene.told.channels, *scene.told.relays)
        for pv in (channel.setpoint_pv, channel.offset_pv)
    }
    for pv in () if scene.was_halted else judge.left_moved(expected):
        if not room.can_hinder_a_restore:
            judge.break_promise("a healthy machine is restored", f"{pv} is left moved")
        if names[pv] not in named:
            judge.break_promise("nothing is left moved in silence", f"{pv} is not named")
    scene.interruptions.clear()
    room.mend()
    if judge.left_moved(expected):
        _execute(session, plans.restore(session.rig), scene, judge)
    for pv in judge.left_moved(expected):
        judge.break_promise("nothing is left moved in silence", f"restore leaves {pv}")


@contextlib.contextmanager
def _private_folder() -> Iterator[None]:
    """For the catalog, and for the machine's lock, which would keep shifts from running at once."""
    with (
        tempfile.TemporaryDirectory() as folder,
        # Neither of these two bears on the promises, and they take a fifth of the time.
        mock.patch("os.fsync"),
        mock.patch.object(
            type(schema_validators[DocumentNames.event]), "validate", lambda *_: None
        ),
        contextlib.chdir(folder),
        mock.patch("tempfile.tempdir", folder),
    ):
        yield


@contextlib.contextmanager
def _listening() -> Iterator[io.StringIO]:
    said, logger = io.StringIO(), logging.getLogger("pbba_bluesky")
    with (
        contextlib.redirect_stdout(said),
        mock.patch.object(logger, "handlers", [logging.StreamHandler(said)]),
    ):
        yield said
