"""A value is `ok` only on evidence, on machines that are miswired, change, or are not ideal."""

import numpy as np
import pytest
from shifts.control_room import ControlRoom
from support import (
    assert_accurate,
    edited,
    log_with,
    not_ok,
    run,
    simulated,
    small_ring,
    with_channels,
    wrongness,
)

from pbba_bluesky import Errors, Fault, MachineError, load_machine, open_session
from pbba_bluesky.estimation import solver
from pbba_bluesky.estimation.conclusion import conclude
from pbba_bluesky.estimation.fit import fit_pass, initial_fit
from pbba_bluesky.estimation.noise.sources import SOURCES, Stretch
from pbba_bluesky.plans import align
from pbba_bluesky.simulation.accelerator import VirtualAccelerator
from pbba_bluesky.simulation.truth import orbit_through_centres, true_offsets, twin_of


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return load_machine(with_channels(small_ring(tmp_path_factory.mktemp("ring"), cells=9)))


@pytest.fixture(scope="module")
def healthy(machine):
    return run(simulated(machine), align)


def with_swapped(machine, one, other):
    """Align a machine on which two devices have each other's cables."""
    room = ControlRoom(VirtualAccelerator(machine, 0, None, "linear"))
    room.on_write = lambda values, write: write()
    devices = ([c for c in machine.channels if c.element == name] for name in (one, other))
    for a, b in zip(*devices):
        for pvs in ((a.setpoint_pv, b.setpoint_pv), (a.readback_pv, b.readback_pv)):
            room.aliases |= {pvs[0]: pvs[1], pvs[1]: pvs[0]} if all(pvs) else {}
    options = {"live": True, "yes": True, "catalog": "catalog", "progress": False}
    session = open_session(machine, control=room, **options)
    session.RE(align(session.rig))
    result = session.result()
    truth = true_offsets(VirtualAccelerator(machine, 0, None, "linear"), result).T
    for row, true in zip(result.rows, truth):
        assert not row.ok or (np.abs(row.offset - true) < 5 * np.array(row.error)).all(), row
    return result


def test_swapped_supplies_are_named_and_their_groups_are_measured_without_them(machine):
    result = with_swapped(machine, "QF3", "QF13")
    assert not_ok(result) == {"QF3": "its supply drives QF13", "QF13": "its supply drives QF3"}
    left_out = result.log.magnets_out_at(len(result.log.points) - 1)
    assert np.array(result.design.magnets)[left_out].tolist() == ["QF3", "QF13"]


def test_swapped_bpms_are_named(machine):
    assert not_ok(with_swapped(machine, "BPM3", "BPM12")) == {
        "QF3": "BPM is swapped with BPM12",
        "QD12": "BPM is swapped with BPM3",
    }


def test_a_dead_magnet_leaves_its_group_unproven_until_that_is_measured_without_it(machine):
    result = run(simulated(machine, faults=[Fault("unpowered", "QD4")]), align)
    assert list(not_ok(result)) == ["QD4"]
    design, log = result.design, result.log
    dead = design.magnets.index("QD4")
    until = next(number for number in range(len(log.points)) if log.magnets_out_at(number)[dead])
    earlier = not_ok(conclude(log_with(log, log.points[:until])))
    mates = design.shares(design.group_of[dead]).keys() - {"QD4"}
    assert {earlier[name] for name in mates} == {"not converged"}


@pytest.mark.parametrize("start", [25, 45])
def test_bpms_that_freeze_give_no_value(machine, start):
    session = simulated(machine, faults=[Fault("frozen", name, start) for name in machine.bpms])
    with pytest.raises(MachineError):
        session.RE(align(session.rig))
    assert not any(row.ok for row in session.result().rows)


@pytest.mark.parametrize("start", [15, 45])
def test_an_undulator_that_closes_gives_no_wrong_value(machine, start):
    sizes = {"kick": 2e-6, "gradient": 0.01}
    faults = [Fault(kind, "QF7", start, start + 10, size) for kind, size in sizes.items()]
    result = run(simulated(machine, faults=faults), align)
    assert len(not_ok(result)) <= 2
    assert_accurate(result)


def test_a_kick_that_comes_with_the_last_groups_step_does_not_pass_for_an_offset(machine, healthy):
    last = [point for point in healthy.log.points if point.label.side][-1]
    magnet = healthy.design.magnets[np.abs(last.modulation).argmax()]
    start = last.beam_time - last.count - 3
    result = run(simulated(machine, faults=[Fault("kick", magnet, start, start + 1, 3e-7)]), align)
    assert_accurate(result)


def on_spear3(seed, **options):
    return run(simulated("spear3", "tracking", seed=seed, **options), align)


def test_a_wave_that_keeps_step_with_the_passes_is_found():
    result = on_spear3(8, errors=Errors(wave=2e-6, wave_period=45))
    assert result.fit.sections[0].noise.period == pytest.approx(45, rel=0.1)
    assert not_ok(result) == {}
    assert_accurate(result)


def test_an_undulator_that_closes_in_the_second_pass_is_not_taken_for_crossed_supplies():
    sizes = {"kick": 2e-6, "gradient": 0.01}
    result = on_spear3(1, faults=[Fault(kind, "QF_07_2", 65, 75, sizes[kind]) for kind in sizes])
    assert {outlier.kind for outlier in result.fit.sections[0].found} == {"kick"}
    assert not_ok(result) == {}


def test_the_angle_of_a_magnet_does_not_take_up_what_a_large_steering_step_leaves():
    whole = on_spear3(4).fit
    early = fit_pass(initial_fit(log_with(whole.log, whole.log.points[:6])))
    assert early.sections[0].pulls["slope"].max() < 6
    assert np.abs(early.value_of("centre")[0] - whole.value_of("centre")[0]).max() < 150e-6


@pytest.mark.parametrize("seed", [0, 3])
def test_a_zigzag_that_spare_correctors_leave_is_not_taken_for_the_magnets_axes(tmp_path, seed):
    ring = small_ring(tmp_path, corrector_gap=0.3)
    for i in (3, 8):
        spare_bpm = f"D,drift,0.1,0\nSPARE{i},bpm,0,0\nD,drift,0.2,0"
        edited(ring, f"VC{i},vcorrector,0,0\nD,drift,0.3,0", f"VC{i},vcorrector,0,0\n{spare_bpm}")
        edited(ring, f"B{i},dipole", f"HX{i},hcorrector,0,0\nVX{i},vcorrector,0,0\nB{i},dipole")
    result = run(simulated(ring, seed=seed), align, precision_um=0.5)
    twin, design = twin_of(result), result.design
    orbit = orbit_through_centres(twin, design.magnets, [one.bpm for one in design.members])
    before, after = (twin.machine.lattice.sites([f"{n}3", f"{n}8"]) for n in ("SPARE", "BPM"))
    angles = (orbit[:, after] - orbit[:, before]) / 0.6
    slopes = result.fit.model.lasting_slopes[:, [2, 7]]  # as the rms position within 0.3 m
    assert np.abs(angles).max() > 500e-6
    assert slopes * np.sqrt(12) / 0.3 == pytest.approx(angles, abs=200e-6)
    assert np.abs(wrongness(result)[0]).max() < 2


def test_a_wave_whose_period_is_known_only_roughly_still_counts_as_noise(healthy):
    noise = healthy.fit.sections[0].noise
    times = np.arange(20) * 10.0
    stretch = Stretch(times, np.ones(20), np.zeros(20), np.diff(np.eye(20), axis=0), {})
    steps = stretch.differences @ np.sin(2 * np.pi * times / 45)
    variances = np.array([(kind == "wave") * 1e-9 for _, kind in SOURCES])
    sizes = []
    for periods in ((), (46.5,)):
        whitening = noise.with_variances(variances, periods).whitening(stretch)
        sizes.append(np.linalg.norm(whitening[-1] @ steps))
    assert sizes[1] < 0.03 * sizes[0]


def test_each_supplys_own_lag_is_found(machine):
    errors = Errors(field_lag=1.5, supply_spread=0.35, step_loss=0.03)
    result = run(simulated(machine, errors=errors), align)
    assert result.ok
    assert "corrector_own_lag" in result.fit.sections[0].blocks
    assert_accurate(result)


def test_nonlinear_bpms_are_fitted_only_where_the_machine_has_them(machine, healthy):
    errors = Errors(bpm_radius=5e-3, chamber_offset=0.4e-3)
    for result in (healthy, run(simulated(machine, errors=errors), align)):
        assert ("bpm_quadratic" in result.fit.sections[0].blocks) == (result is not healthy)
        assert result.ok
        assert_accurate(result)


def test_a_line_search_that_stalls_still_tells_how_far_the_optimum_is():
    step = np.ones(2)

    def cost(change):
        return 1 + 1e3 * change.sum(), change

    taken, whole = solver.line_search(cost, cost(0 * step), step, lambda change: change)
    assert not taken.any()
    assert (whole == step).all()
