"""Faults in mid-run: the machine ends as it began, and no wrong number is ok."""

import errno
import itertools

import numpy as np
import pytest
from support import assert_accurate, not_ok, run, simulated, small_ring, with_channels

from pbba_bluesky import Errors, Fault, InputError, MachineError, load_machine
from pbba_bluesky.estimation.status import Cause
from pbba_bluesky.plans import align, restore
from pbba_bluesky.records.storage.journal import JournalWriter


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """A ring with enough BPMs for the fit to tell which one is wrong."""
    return load_machine(small_ring(tmp_path_factory.mktemp("ring"), cells=9))


def watch_writes(session):
    """After each write: the time, the strengths, the kicks, and the largest orbit change."""
    simulation, log = session.simulation, []
    write, start = simulation.write, simulation.readings(simulation.orbit())

    def spy(pvs, values):
        write(pvs, values)
        change = np.abs(simulation.readings(simulation.orbit()) - start).max()
        log.append((simulation.time, *simulation.state(), change))

    simulation.write = spy
    return log


# "nan", "invalid" and "disconnected" all reach the plan as NaN, so they take turns.
@pytest.mark.parametrize(
    ("kind", "start"),
    [
        ("nan", 0),
        ("invalid", 45),
        ("disconnected", 0),
        ("disconnected", 45),
        *itertools.product(["frozen", "stale", "noisy"], [0, 45]),
    ],
)
def test_failed_bpm_is_left_out(ring, machine, kind, start):
    large = kind in ("frozen", "noisy") and start  # these get into the fit before they are found
    result = run(simulated(machine if large else ring, faults=[Fault(kind, "BPM5", start)]), align)
    assert list(not_ok(result)) == ["QF5"]
    assert any("BPM5" in message for message in result.messages)
    assert np.isnan(next(row for row in result.rows if not row.ok).offset).all()
    assert_accurate(result)


@pytest.mark.parametrize(
    ("fault", "magnet", "cause"),
    [
        (Fault("stuck", "QF7"), "QF7", Cause.SUPPLY_FAULT),
        (Fault("rejecting", "QF7", 30), "QF7", Cause.SUPPLY_FAULT),
        (Fault("unpowered", "QF7"), "QF7", Cause.NO_RESPONSE),
        (Fault("gain", "BPM5", value=0.2), "QF5", Cause.BPM_DISAGREES),
    ],
)
def test_failed_magnet_or_bpm_costs_only_its_own_offset(machine, fault, magnet, cause):
    result = run(simulated(machine, "tracking", seed=2, faults=[fault]), align)
    assert not_ok(result) == {magnet: cause}
    assert not result.ok
    assert_accurate(result)


@pytest.mark.parametrize(
    ("kind", "corrector"), [("stuck", "VC3"), ("rejecting", "VC3"), ("unpowered", "VCM_03_1")]
)
def test_failed_corrector_is_named_and_the_run_goes_on(machine, kind, corrector):
    machine = machine if corrector in machine.correctors[1] else "spear3"
    result = run(simulated(machine, faults=[Fault(kind, corrector)]), align)
    assert any(corrector in message for message in result.messages)
    assert len(not_ok(result)) <= 3
    assert_accurate(result)


@pytest.mark.parametrize("spoil", ["coarse", "spikes"])
def test_coarse_or_spiky_readings_cost_no_bpm(machine, spoil):
    session = simulated(machine, errors=Errors(bpm_noise=0.2e-6 * (spoil == "spikes")))
    readings, rng = session.simulation.beam.readings, np.random.default_rng(0)

    def spoilt(orbit):
        values = readings(orbit)
        spikes = 50e-6 * (rng.random(values.shape) < 0.003)
        return values.round(6) if spoil == "coarse" else values + spikes

    session.simulation.beam.readings = spoilt
    result = run(session, align)
    assert result.ok
    assert_accurate(result)


def test_hysteresis_is_not_taken_for_wrong_gains(machine):
    result = run(simulated(machine, errors=Errors(hysteresis=1e-3)), align)
    assert result.ok
    assert not result.messages


def test_wrong_corrector_gains_are_found_by_small_steps_and_cannot_hide_behind_each_other():
    neighbours = {"HCM_09_5": -1.4, "HCM_09_6": -1.1, "HCM_09_9": 0.4, "HCM_09_10": -0.35}
    alone = {"HCM_14_1": -1, "VCM_05_2": 3, "VCM_11_4": 0.4}
    session = simulated("spear3", seed=16, errors=Errors(corrector_gains=neighbours | alone))
    log = watch_writes(session)
    result = run(session, align)
    assert result.ok
    assert_accurate(result)
    assert all(name in " ".join(result.messages) for name in ["HCM_09_5", *alone])
    assert max(entry[3] for entry in log) < 3e-3


def test_tripped_supply_stops_the_run_and_keeps_the_record_open(ring):
    session = simulated(ring, faults=[Fault("tripped", "QF3", 30, 500)])
    before = dict(session.simulation.settings)
    with pytest.raises(MachineError, match="NOT RESTORED: QF3 is at 0"):
        session.RE(align(session.rig))
    assert session.simulation.settings == before
    assert session.result().restored is False
    session.simulation.sleep(500)
    session.RE(restore(session.rig))
    assert not session.rig.restore_record.pending()


@pytest.mark.parametrize(
    ("kind", "start"),
    [("low_current", 8), ("interlock", 17), ("low_current", 29), ("interlock", 50)],
)
def test_modulation_comes_off_while_the_permit_is_lost(ring, kind, start):
    session = simulated(ring, faults=[Fault(kind, "", start, start + 100)])
    strengths = session.simulation.state()[0]
    log = watch_writes(session)
    result = run(session, align)
    assert not [entry for entry in log if start + 1 < entry[0] < start + 100]
    assert ([entry for entry in log if entry[0] <= start + 1][-1][1] == strengths).all()
    assert not [p for p in result.log.points if start <= p.beam_time < start + 100]
    assert result.ok
    assert_accurate(result)


def test_waiting_for_beam_has_a_limit(tmp_path):
    path = small_ring(tmp_path, "[beam]\nmax_wait_s = 40")
    session = simulated(path, faults=[Fault("low_current", start=45)])
    before = dict(session.simulation.settings)
    with pytest.raises(MachineError, match="After 40 s, still the beam current SIM:CURRENT"):
        session.RE(align(session.rig))
    assert session.simulation.settings == before


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (Fault("interlock"), "SIM:FEEDBACK:ON"),
        (Fault("low_current"), "SIM:CURRENT"),
        (Fault("disconnected", "VC2"), "VC2:SP, .*VC2:RB"),
    ],
)
def test_unfit_machine_is_refused_before_any_write(ring, fault, named):
    session = simulated(ring, faults=[fault])
    log = watch_writes(session)
    with pytest.raises(MachineError, match=named):
        session.RE(align(session.rig))
    assert not log


def test_wrong_scale_is_refused(ring):
    session = simulated(with_channels(ring))
    session.simulation.write([session.machine.magnets["QF3"].setpoint_pv], [40.0])
    with pytest.raises(InputError, match=r"channels.csv, line \d+: QF3 with scale"):
        session.RE(align(session.rig))


@pytest.mark.parametrize("limit", ["max_orbit_change_mm = 0.7", "max_kick_change_mrad = 0.25"])
def test_steps_keep_to_the_limits(tmp_path, limit):
    session = simulated(small_ring(tmp_path, f"[limits]\n{limit}"))
    limits, kicks = session.machine.limits, session.simulation.state()[1]
    log = watch_writes(session)
    result = run(session, align)
    assert max(entry[3] for entry in log) <= limits.max_orbit_change_mm * 1e-3
    assert max(np.abs(e[2] - kicks).max() for e in log) <= limits.max_kick_change_mrad * 1.000001e-3
    assert Cause.STEERING_PAST_LIMITS in not_ok(result).values()
    assert_accurate(result)


@pytest.mark.parametrize("after", [0, 2, 30])
def test_full_disk_restores_the_machine_and_loses_nothing(ring, monkeypatch, tmp_path, after):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    write, count = JournalWriter.write, iter(range(10**6))

    def write_until_full(self, name, document):
        if "rescued" not in str(self._path) and next(count) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, document)

    monkeypatch.setattr(JournalWriter, "write", write_until_full)
    session = simulated(ring, catalog=tmp_path / "catalog")
    before = dict(session.simulation.settings)
    with pytest.raises(MachineError, match="No space left"):
        session.RE(align(session.rig))
    assert session.simulation.settings == before
    rescued = [path.read_text() for path in tmp_path.glob("pbba-rescued-*/journals/*.jsonl")]
    assert [text.count("\n") > after for text in rescued] == [True] * bool(after)


def test_run_goes_on_when_a_whole_section_of_bpms_is_dead(tmp_path, monkeypatch):
    """The sections are made small, so that a small ring has one without any working BPM."""
    for name, count in (("_MOST_BPMS", 20), ("_CORE", 8), ("_OVERLAP", 3)):
        monkeypatch.setattr(f"pbba_bluesky.estimation.model.section.{name}", count)
    faults = [Fault("nan", f"BPM{number}") for number in range(6, 20)]
    result = run(simulated(small_ring(tmp_path, cells=16), faults=faults), align)
    assert not result.fit.sections[1].section.orbit.good.any()
    assert sum(row.ok for row in result.rows) >= 14
    assert_accurate(result, within_um=8)
