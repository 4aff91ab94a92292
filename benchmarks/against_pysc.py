"""pySC's bow-tie on our simulated SPEAR3 in commissioning, beside `align`. Needs `.[benchmark]`."""

import argparse
import logging
import time
from functools import partial
from typing import Any

import numpy as np
from common import dry, over_seeds
from pySC.apps import measure_bba
from pySC.apps.bba import BBAAnalysis, BBAData
from pySC.apps.interface import AbstractInterface

from pbba_bluesky import Errors, plan_alignment
from pbba_bluesky.arrays import MICRO, Array, apply, rms
from pbba_bluesky.estimation.bowtie import bow_ties
from pbba_bluesky.estimation.shifts import shifts_in
from pbba_bluesky.optics.linear import optics_of
from pbba_bluesky.optics.response import corrector_response
from pbba_bluesky.plans import align, bowtie
from pbba_bluesky.simulation.truth import miss_after_correction
from pbba_bluesky.studies import score_last_run

logging.getLogger().setLevel(logging.WARNING)  # importing pySC turns on every library's log

MODES: dict[str, dict[str, Any]] = {
    "default": {},
    "leanest": {"n_corr_steps": 3, "bipolar": False, "skip_cycle": True, "plane": "HV"},
}
ORBIT_STEP, INDUCED_SHIFT = 0.3e-3, 20e-6  # pySC sizes its steps from these


class Interface(AbstractInterface):
    """pySC's view of a session: integrated strengths, with our devices' timing."""

    rig: Any

    def get_orbit(self) -> tuple[Array, Array]:
        self.rig.bpms.trigger().wait()
        return self.rig.bpms.x.get(), self.rig.bpms.y.get()

    def get(self, name: str) -> float:
        device, length = self._device(name)
        return device.locate()["setpoint"] * length

    def set(self, name: str, value: float) -> None:
        device, length = self._device(name)
        device.set(value / length).wait()

    def _device(self, name: str) -> tuple[Any, float]:
        element = self.rig.machine.lattice[name]
        return getattr(self.rig, element.kind + "s")[name], element.length or 1.0


def configuration(machine: Any, magnet: str, bpm: str) -> dict[str, Any]:
    """The corrector with the most effect, and a gradient step that gives the wanted shift."""
    number, lattice = machine.bpms.index(bpm), machine.lattice
    steering = np.abs(corrector_response(machine, [bpm])[:, 0])
    shift = np.abs(
        optics_of(machine).response(lattice.sites(machine.bpms), lattice.sites([magnet]))
    )
    config = {"QUAD": magnet, "number": number, "magnet_type": "normal_quadrupole"}
    for plane, letter in enumerate("HV"):
        config[f"{letter}CORR"] = machine.correctors[plane][steering[plane].argmax()]
        config[f"{letter}CORR_delta"] = ORBIT_STEP / steering[plane].max()
        config[f"QUAD_dk_{letter}"] = INDUCED_SHIFT / shift[plane].max() / ORBIT_STEP
    return config


def two_passes(mode: str, seed: int) -> list[list[float]]:
    """After each pass: miss (x, y), quoted error (x, y), beam time and computing time so far."""
    session = dry("spear3", seed=seed, errors=Errors())
    machine, rig, simulation = session.machine, session.rig, session.simulation
    pairs = {member.magnet: member.bpm for member in plan_alignment(machine).members}
    bpms = [machine.bpms.index(bpm) for bpm in pairs.values()]
    inverse = np.linalg.pinv(corrector_response(machine, list(pairs.values())))
    interface, rows, computing = Interface(rig=rig), [], 0.0
    for _ in range(2):
        began, found = time.perf_counter(), []
        for magnet, bpm in pairs.items():
            config = configuration(machine, magnet, bpm)
            *_, (_, done) = measure_bba(interface, bpm, config, skip_save=True, **MODES[mode])
            if mode == "leanest":
                both = BBAAnalysis.analyze(done.HV_data)
                found.append([both.offset, both.offset_error])
            else:
                planes = [BBAAnalysis.analyze(data) for data in (done.H_data, done.V_data)]
                found.append([[p.offset for p in planes], [p.offset_error for p in planes]])
        computing += time.perf_counter() - began
        offsets, errors = np.array(found).transpose(1, 2, 0)
        miss = rms(miss_after_correction(simulation, pairs, offsets))
        rows.append([*miss / MICRO, *rms(errors) / MICRO, simulation.time, computing])
        for _ in range(8):  # correct the orbit onto the offsets
            step = 0.7 * apply(inverse, offsets - np.array(interface.get_orbit())[:, bpms])
            for group, kicks in zip((rig.hcorrectors, rig.vcorrectors), step):
                group.set(group.position + kicks[: len(group.position)]).wait()
    return rows


def ours(seed: int) -> list[float]:
    session = dry("spear3", seed=seed, errors=Errors())
    session.RE(align(session.rig))
    figures = score_last_run(session)
    names = ("miss_x_um", "miss_y_um", "error_x_um", "error_y_um", "beam_time_s", "computing_s")
    return [figures[name] for name in names]


def same_readings(seed: int) -> Array:
    """Our bow-tie's crossings minus those that pySC finds in the same readings, in µm."""
    session = dry("spear3", seed=seed, errors=Errors())
    session.RE(bowtie(session.rig, "Q*_0[3-4]_*", both_sides=False))
    fit, differences = session.result().fit, []
    for member, ties in bow_ties(fit).items():
        group = fit.design.group_of[member]
        scan = [
            s
            for s in shifts_in(fit.log.points)
            if (s.label.group, s.label.purpose) == (group, "scan")
        ]
        raw = {}
        for plane, letter in enumerate("xy"):
            raw[f"raw_bpm_{letter}_center"] = [list(s.baseline.orbit[plane]) for s in scan]
            raw[f"raw_bpm_{letter}_up"] = [list((s.baseline.orbit + s.value)[plane]) for s in scan]
        names = {
            "quadrupole": "q",
            "bpm": "b",
            "corrector": "c",
            "bpm_number": fit.model.steering.bpm_of[0][member],
        }
        data = BBAData(
            plane="HV",
            dk0l=1,
            dk1l=1,
            n0=len(scan),
            shots_per_orbit=1,
            bipolar=False,
            **names,
            **raw,
        )
        differences.append(
            np.subtract([tie.crossing for tie in ties], BBAAnalysis.analyze(data).offset)
        )
    return np.array(differences).T / MICRO


def show(title: str, rows: Array) -> None:
    figures = (*rms(rows[:, :4].T), *rows[:, 4:].mean(axis=0))
    text = (
        "miss {:.1f} / {:.1f} µm, quoted {:.1f} / {:.1f} µm, beam time {:.0f} s, computing {:.1f} s"
    )
    print(
        f"{title:24}",
        text.format(*figures),
        f"({sum(figures[-2:]):.0f} s on the clock)",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    show("align", np.array(over_seeds(ours, seeds)))
    difference = rms(np.hstack(over_seeds(same_readings, seeds)))
    print(
        "Our bow-tie's crossings differ from pySC's by {:.2f} / {:.2f} µm rms".format(*difference)
    )
    for name in MODES:
        both_passes = np.array(over_seeds(partial(two_passes, name), seeds))
        for number in range(2):
            show(f"pySC {name}, pass {number + 1}", both_passes[:, number])
