"""The simulation's moving beam and imperfect supplies have the sizes that were asked for."""

from dataclasses import replace

import numpy as np
import pytest
from support import small_ring

from pbba_bluesky import Errors, InputError, load_machine, open_session
from pbba_bluesky.arrays import rms
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.errors import usual_errors
from pbba_bluesky.simulation.supplies import Supply


def series_of(machine, count, step=1.0, **errors):
    """Readings in µm: time by planes by BPMs."""
    accelerator = VirtualAccelerator(load_machine(machine), 1, Errors.only(**errors), "linear")
    pvs = [
        c.readback_pv for role in ("bpm_x", "bpm_y") for c in accelerator.machine.with_role(role)
    ]
    readings = []
    for _ in range(count):
        readings.append(accelerator.read(pvs)[0].reshape(2, -1) * 1e3)
        accelerator.sleep(step)
    return np.array(readings)


def test_jitter_is_beam_motion_and_not_bpm_noise():
    x = series_of("spear3", 300, jitter=2e-6)[:, 0]
    assert rms(x, None) == pytest.approx(2, rel=0.1)
    modes = np.linalg.svd(x, compute_uv=False) ** 2
    assert modes[:4].sum() > 0.8 * modes.sum()


def test_drift_walk_and_wave(ring):
    assert rms(series_of(ring, 2, 100, drift=30e-9)[1]) == pytest.approx([3, 3])
    walk = np.diff(series_of(ring, 400, 4, random_walk=0.1e-6), axis=0)
    assert rms(walk, None) == pytest.approx(0.2, rel=0.1)
    wave = series_of(ring, 40, wave=2e-6, wave_period=20)
    assert rms(wave, None) == pytest.approx(2)
    np.testing.assert_allclose(wave[:20], wave[20:], atol=1e-9)


def test_drifted_beam_gets_a_kick_from_the_smallest_modulation(ring):
    accelerator = VirtualAccelerator(load_machine(ring), 1, Errors.only(drift=20e-9), "linear")
    accelerator.sleep(3000)
    pv = accelerator.machine.magnets["QF3"].setpoint_pv
    start, before, shifts = accelerator.settings[pv], accelerator.readings_now(), []
    for share in (0.001, 0.01):
        accelerator.write([pv], [start * (1 + share)])
        shifts.append(rms(accelerator.readings_now() - before, None))
    assert shifts[1] / shifts[0] == pytest.approx(10, rel=0.1)


def test_launch_jitter_is_two_numbers_a_plane():
    y = series_of("lcls2-ltus", 200, launch_jitter=10e-6)[:, 1]
    assert rms(y, None) == pytest.approx(10, rel=0.15)
    assert np.linalg.matrix_rank(y, 1e-6) == 2
    with pytest.raises(InputError, match="for lines"):
        series_of("spear3", 1, launch_jitter=1e-6)


def test_spikes(ring):
    values = series_of(ring, 200, spike_rate=0.02)
    assert set(np.abs(values).round(6).ravel()) == {0, 50}
    assert (np.abs(values) > 1).mean() == pytest.approx(0.02, rel=0.3)


def test_series_is_replayed_forwards_and_backwards(ring, tmp_path):
    path = tmp_path / "series.csv"
    path.write_text("t_s,BPM2:x,BPM5:y,OTHER:x\n10,7,1,0\n11,8,1,0\n12,9,-2,0\n")
    values = series_of(ring, 6, series=path)
    assert values[:, 0, 1] == pytest.approx([0, 1, 2, 1, 0, 1], abs=1e-6)
    assert values[:, 1, 4] == pytest.approx([0, 0, -3, 0, 0, 0], abs=1e-6)
    for text, message in (("t_s,A:x\n0,1\n1,2\n", "no column"), ("t_s,BPM2:x\n1,1\n0,2\n", "rise")):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            series_of(ring, 1, series=path)


def test_supply_loses_on_turning_round_and_lags():
    supply = Supply(80.0, loop=0.0, step_loss=0.03, lag=0.7, ramp_gap=1.0)
    for time, current, field in ((0, 82, 82), (10, 80, 80.06), (10.2, 78, 78.12), (20, 77, 77.12)):
        supply.current = current
        supply.drive_field(time)
        assert supply.field == pytest.approx(field)
    assert supply.field_at(20.7) == pytest.approx(77.12 + np.exp(-1), abs=1e-4)


def test_readback_noise_is_a_share_of_the_tolerance(ring):
    accelerator = VirtualAccelerator(load_machine(ring), errors=Errors.only(readback_noise=0.2))
    channel = accelerator.machine.magnets["QF1"]
    values = [accelerator.read([channel.readback_pv])[0][0] for _ in range(300)]
    assert np.std(values) == pytest.approx(0.2 * channel.tolerance, rel=0.15)


def test_conditions_leave_the_other_draws_alone_and_keep_the_tunes():
    machine = load_machine("spear3")
    still, typical = (VirtualAccelerator(machine, 3, conditions=c) for c in (None, "typical"))
    assert still.settings == typical.settings
    rough = usual_errors(machine, "rough")
    retuned, left = (
        VirtualAccelerator(machine, 3, e) for e in (rough, replace(rough, retuned=False))
    )
    assert np.abs(retuned.beam.tune_error).max() < 0.2 * np.abs(left.beam.tune_error).max()


def test_bad_conditions_are_refused(tmp_path):
    path = small_ring(tmp_path)
    with pytest.raises(InputError, match="still, typical, rough"):
        open_session(path, catalog=False, conditions="wild")
    with pytest.raises(InputError, match="not both"):
        open_session(path, catalog=False, conditions="rough", errors=Errors())
