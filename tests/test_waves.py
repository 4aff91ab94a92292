"""The harmonic, AC, model and first-turn methods."""

import contextlib

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd.status import Status
from support import assert_accurate, not_ok, run, simulated, small_ring, with_channels

from pbba_bluesky import Errors, Fault, InputError, MachineError, analyse, open_session
from pbba_bluesky.planning.modulation import tune_shift
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.simulation.waveforms import SimulatedBuffer, SimulatedGenerator

LAGGING = Errors(bpm_noise=0.3e-6, jitter=0.5e-6, drift=10e-9, field_lag=0.5)


@pytest.fixture
def quick(tmp_path):
    return small_ring(tmp_path, "[timing]\norbit_read_s = 0.1")


def watch_shares(session, then=lambda: None):
    """The time and every quadrupole's modulation, after each write."""
    simulation, log, write = session.simulation, [], session.simulation.write

    def spy(pvs, values):
        write(pvs, values)
        log.append([simulation.time, *simulation.state()[0] / session.machine.strengths - 1])
        then()

    simulation.write = spy
    return log


def assert_within_limits(machine, log):
    times, shares = np.array(log)[:, 0], np.array(log)[:, 1:]
    assert 0 < np.abs(shares).max() <= 0.04
    assert (np.abs(np.diff(shares, axis=0)).max(axis=1) <= 0.02 * np.diff(times) + 1e-12).all()
    assert (
        max(np.abs(tune_shift(machine, dict(zip(machine.magnets, s)))).max() for s in shares) < 0.04
    )
    assert not shares[-1].any()


def test_harmonic_keeps_the_limits_fits_the_lag_and_reads_back(quick):
    session = simulated(quick, errors=LAGGING)
    log = watch_shares(session)
    result = run(session, align, method="harmonic")
    assert result.ok
    assert_accurate(result)
    assert_within_limits(session.machine, log)
    assert result.fit.field_lag("magnet")[0] == pytest.approx(0.5, abs=0.1)
    documents = session.recorder.runs[result.uid]
    assert any(name == "event_page" and len(doc["seq_num"]) > 50 for name, doc in documents)
    assert analyse(documents, refit=True).table().equals(result.table())


def test_a_field_that_still_lags_behind_one_sweep_does_not_spoil_the_next(quick):
    errors = Errors(bpm_noise=0.1e-6, field_lag=0.7)
    result = run(simulated(quick, errors=errors), align, method="harmonic", iterations=1)
    ends = [point for point in result.log.points if point.swept and point.swept.at_end]
    assert len(ends) >= 2
    assert result.fit.sections[0].noise.unexplained < 0.02


def test_fields_settle_after_spoilt_sweeps_and_shorter_ones_follow(quick):
    faults = [Fault("interlock", "", start, start + 1) for start in (6, 18)]
    result = run(simulated(quick, errors=LAGGING, faults=faults), align, method="harmonic")
    assert result.ok
    assert_accurate(result)
    baselines = [point for point in result.log.points if not point.swept]
    assert [point.epoch for point in baselines[:3]] == [0, 1, 2]
    assert baselines[1].beam_time > 6 + result.fit.machine.timing.quadrupole_settle_s


class Unreliable:
    """Late writes, dropped readings, and a clock of its own."""

    is_virtual, poll_interval = True, 0.025

    def __init__(self, simulation):
        self._simulation, self._rng, self._held = simulation, np.random.default_rng(1), {}
        self.connect, self.now, self.sleep = simulation.connect, simulation.now, simulation.sleep

    def write(self, pvs, values):
        self.sleep(0.4 * (self._rng.random() < 0.05))
        self._simulation.write(pvs, values)

    def read(self, pvs):
        values, stamps = self._simulation.read(pvs)
        if "POS" in pvs[0]:
            period = int(self.now() / 0.1)
            lost = np.random.default_rng(period).random(len(pvs)) < (
                1 if period % 17 == 3 else 0.03
            )
            values, stamps = self._held[len(pvs)] = np.where(
                lost, self._held.get(len(pvs), (values, stamps)), (values, stamps)
            )
        return values, 7e8 + stamps / 9


def test_harmonic_survives_a_poor_network(quick):
    dry = simulated(with_channels(quick), errors=LAGGING)
    expected, log = run(dry, align), watch_shares(dry)
    live = open_session(
        quick, live=True, control=Unreliable(dry.simulation), yes=True, progress=False
    )
    live.RE(align(live.rig, method="harmonic"))
    assert live.result().ok
    both = np.array(
        [[(row.offset, row.error) for row in r.rows] for r in (expected, live.result())]
    )
    assert np.abs(np.diff(both[:, :, 0], axis=0) / np.hypot(*both[:, :, 1])).max() < 5
    assert_within_limits(dry.machine, log)


@pytest.mark.parametrize(
    "fault", [Fault("interlock", "", 5, 9), Fault("stuck", "QF3"), Fault("stuck", "QF3", 4)]
)
def test_fault_in_mid_sweep(quick, fault):
    session = simulated(quick, errors=LAGGING, faults=[fault])
    before, log = dict(session.simulation.settings), watch_shares(session)
    with contextlib.suppress(MachineError):
        session.RE(align(session.rig, method="harmonic"))
    assert session.simulation.settings == before
    if fault.start == 4:
        assert "NOT RESTORED: QF3" in session.result().ending
    else:
        assert list(not_ok(session.result())) == [fault.device] * bool(fault.device)
        assert_accurate(session.result())
        assert_within_limits(session.machine, log)


@pytest.mark.parametrize("command", ["declare_stream", "kickoff", "complete", "collect"])
def test_pause_around_a_sweep(quick, command):
    session = simulated(quick)
    before = dict(session.simulation.settings)

    def pause(message):
        if message.command == command:
            session.RE.msg_hook = None
            session.RE.loop.create_task(session.RE._request_pause_coro())

    session.RE.msg_hook = pause
    with pytest.raises(RunEngineInterrupted):
        session.RE(align(session.rig, "QF[13]", method="harmonic"))
    assert session.simulation.settings == before
    session.RE.resume()
    result = analyse(session.recorder.runs[session.result().uid], refit=True)
    assert result.ok
    assert_accurate(result, within_um=8)


@pytest.mark.parametrize("devices", [False, True])
def test_ac_correctors(quick, devices):
    session = simulated(quick, errors=LAGGING)
    generator = SimulatedGenerator(session.simulation)
    pair = {"generator": generator, "buffer": SimulatedBuffer(generator)} if devices else {}
    result = run(session, align, method="ac", **pair)
    assert result.ok
    assert_accurate(result)
    assert result.fit.field_lag("corrector")[0] == pytest.approx(0.5, abs=0.15)


def test_ac_on_sextupoles(tmp_path):
    path = small_ring(tmp_path, "[timing]\norbit_read_s = 0.1", multipoles=True)
    session = simulated(path, "tracking", errors=Errors(bpm_offset=100e-6, bpm_noise=0.1e-6))
    result = run(session, align, "S[159]", method="ac")
    assert result.ok
    assert result.fit.sections[0].noise.unexplained < 0.1  # though the shifts are near the noise
    assert_accurate(result, within_um=20)


def test_model_moves_no_corrector_and_names_what_moved(ring):
    session = simulated(ring, catalog=None)
    simulation = session.simulation
    session.RE(align(session.rig, keep_orbit=True))
    session.RE(apply_offsets(session.rig, str(session.report(out="a").with_name("offsets.csv"))))
    simulation.beam.imperfections.bpm_offsets[1, 4] += 40e-6
    kicks, seen = simulation.state()[1], []
    watch_shares(session, lambda: seen.append((simulation.state()[1] == kicks).all()))
    result = run(session, align, method="model")
    assert all(seen)
    assert (result.ok, result.iterations) == (True, 1)
    assert result.messages[-1].startswith("Moved since the last applied run: BPM5 (")
    assert result.messages[-1].count("BPM") == 1


def test_model_does_not_take_a_dead_magnet_for_a_centred_one(ring):
    result = run(simulated(ring, faults=[Fault("unpowered", "QF3")]), align, method="model")
    assert list(not_ok(result)) == ["QF3"]
    assert_accurate(result, within_um=30)


def test_first_turn_up_to_the_loss(tmp_path):
    session = simulated(small_ring(tmp_path, cells=9), faults=[Fault("obstacle", "B13")])
    with pytest.raises(MachineError, match="beam current"):
        session.RE(align(session.rig))
    result = run(session, align, method="first-turn", precision_um=60)
    assert [row.bpm for row in result.rows if row.cause == "not reached"] == [
        f"BPM{i}" for i in range(14, 19)
    ]
    assert sum(row.ok for row in result.rows) >= 10
    assert f"{result.readings} shots" in str(result)
    assert_accurate(result, within_um=120)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ("[timing]\norbit_read_s = 5", {"method": "harmonic"}, "orbit_read_s is 5"),
        ("", {"method": "harmonic", "magnets": "S*"}, "for quadrupoles"),
        ("", {"method": "ac", "magnets": "O*"}, "quadrupoles and sextupoles"),
        ("", {"method": "model", "keep_orbit": True}, "without steering"),
        ("", {"method": "harmonik"}, "Did you mean harmonic"),
    ],
)
def test_what_a_machine_cannot_do_is_refused(tmp_path, extra, options, message):
    session = simulated(small_ring(tmp_path, extra, multipoles=True))
    log = watch_shares(session)
    with pytest.raises(InputError, match=message):
        session.RE(align(session.rig, **options))
    assert not log


def test_generator_is_stopped_when_the_permit_is_lost_in_mid_sweep(quick):
    session, stops = simulated(quick), []
    simulation = session.simulation

    class Generator(SimulatedGenerator):
        def stop(self, **options):
            super().stop()
            stops.append(simulation.active("low_current"))
            if not unending.done:
                unending.set_finished()

    class Buffer(SimulatedBuffer):
        def complete(self):
            """The first sweep loses the beam, and lasts until the generator is stopped."""
            finished = super().complete()
            if not stops:
                simulation.inject(Fault("low_current", "", simulation.time, simulation.time + 5))
            return finished if stops else unending

    unending, generator = Status(), Generator(simulation)
    result = run(session, align, "QF1", method="ac", generator=generator, buffer=Buffer(generator))
    assert stops[0]
    assert result.ok
