"""Hardware as it is: curves, trims, shunts, skew coils, and supplies and BPMs with habits."""

import numpy as np
import pytest
from support import assert_accurate, edited, not_ok, run, shared, simulated, small_ring, with_rows

from pbba_bluesky import Errors, Fault, InputError, MachineError, check_machine, load_machine
from pbba_bluesky.machines.excitation import Conversion, read_curve
from pbba_bluesky.plans import align, restore


def written_values(session):
    """By PV, all that is written from now on."""
    log, write = {}, session.simulation.write

    def spy(pvs, values):
        for pv, value in zip(pvs, values):
            log.setdefault(pv, []).append(value)
        write(pvs, values)

    session.simulation.write = spy
    return log


def quadrupoles(rows):
    return [row for row in rows if row["role"] == "quadrupole"]


def saturating(path):
    currents = np.linspace(0, 120, 7)
    for name, strength in (("f", 1.32), ("d", -1.18)):
        points = (f"{i},{strength * np.tanh(i / 100) / np.tanh(0.8)}" for i in currents)
        path.with_name(f"{name}.csv").write_text("\n".join(["hardware,strength", *points]))

    def edit(rows):
        for row in quadrupoles(rows):
            row |= {"scale": "", "high": 200, "curve": row["element"][1].lower() + ".csv"}

    return with_rows(path, edit)


def test_modulation_follows_the_curve_and_stays_on_it(ring):
    session = simulated(saturating(ring))
    assert session.machine.magnets["QF1"].high == 120
    result = run(session, align)
    assert result.ok
    assert_accurate(result)
    assert result.fit.value_of("bpm_gain").mean() == pytest.approx(1, abs=0.03)
    session.rig.quadrupoles["QF1"].set(1.4).wait()
    assert session.simulation.state()[0][0] == pytest.approx(1.4, rel=1e-6)
    with pytest.raises(InputError, match="its limits are"):
        session.rig.quadrupoles["QF1"].set(1.8)


def test_real_curve_inverts(tmp_path):
    measured = np.genfromtxt(shared("measured/sirius_quadrupole_excitation.csv"), delimiter=",")
    points = measured[np.isfinite(measured[:, :2]).all(axis=1), :2]
    np.savetxt("c.csv", points, delimiter=",", header="hardware,strength", comments="")
    channel = type("Channel", (), {"scale": 1.0, "curve": read_curve(tmp_path / "c.csv")})
    conversion, currents = Conversion([channel]), np.linspace(*np.sort(points[:, 0])[[0, -1]], 50)
    assert conversion.to_hardware(conversion.to_si(currents[:, None]))[:, 0] == pytest.approx(
        currents, abs=1e-5
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("0,0\n1,2\n2,1", "line 4: the strength goes from 2 to 1"), ("0,0", "fewer than two")],
)
def test_bad_curve_is_named_with_its_row(ring, text, message):
    saturating(ring).with_name("f.csv").write_text("hardware,strength\n" + text)
    with pytest.raises(InputError, match=f"channels.csv, line 4: the curve of QF1.*{message}"):
        load_machine(ring)


@pytest.mark.parametrize("role", ["trim", "shunt"])
def test_trim_or_shunt_moves_and_the_family_supply_does_not(ring, role):
    def edit(rows):
        for row in quadrupoles(rows):
            name, family = row["element"], row["element"][:2]
            own = {"role": role, "setpoint_pv": f"{name}:T", "readback_pv": "", "tolerance": ""}
            sizes = {"scale": 0.004, "low": -5, "high": 5}
            if role == "shunt":
                sizes = {"scale": -2 * row["scale"], "low": "", "high": ""}
            rows += [row | own | sizes] * (name != "QD4")
            row |= {"setpoint_pv": f"{family}:SP", "readback_pv": f"{family}:RB"}

    ring.write_text(ring.read_text() + "[moves]\nramp_steps = 3")
    session = simulated(with_rows(ring, edit))
    log = written_values(session)
    result = run(session, align)
    assert list(not_ok(result)) == ["QD4"]
    assert_accurate(result, within_um=6)
    assert not {"QF:SP", "QD:SP"} & log.keys()
    assert set(log["QF1:T"]) == {0, 1} if role == "shunt" else np.abs(log["QF1:T"]).max() <= 5
    assert np.abs(result.design.tune_shifts).max() <= 0.04
    if role == "shunt":
        with pytest.raises(InputError, match="on/off shunts"):
            session.RE(align(session.rig, method="harmonic"))


def test_magnet_at_zero_strength(ring):
    def edit(rows):
        kept = [row for row in rows if row["role"] != "quadrupole" or row["element"] == "QC"]
        next(row for row in kept if row["element"] == "QC").update(scale=0.05, low=0, high=4)
        return kept

    session = simulated(
        with_rows(edited(ring, "D,drift,0.1,0\nBPM3", "QC,quadrupole,0.1,0\nBPM3"), edit),
        "tracking",
    )
    log = written_values(session)
    result = run(session, align)
    assert [(row.magnet, row.ok) for row in result.rows] == [("QC", True)]
    assert_accurate(result, within_um=8)
    assert 0 < max(log[session.machine.magnets["QC"].setpoint_pv]) <= 4


@pytest.mark.parametrize("model", ["linear", "tracking"])
def test_skew_coils_serve_bpms_without_an_upright_quadrupole(tmp_path, model):
    def edit(rows):
        coil = {"role": "skew_quadrupole", "scale": 0.02, "low": -5, "high": 5, "tolerance": ""}
        hosts = (row for row in rows if row["element"] in ("S1", "S5", "S7"))
        coils = [
            r | coil | {"setpoint_pv": r["element"] + ":SKEW", "readback_pv": ""} for r in hosts
        ]
        return [row for row in rows if row["element"] not in ("QF1", "QF5")] + coils

    path = with_rows(small_ring(tmp_path, multipoles=True), edit)
    result = run(simulated(path, model, errors=Errors(bpm_offset=100e-6)), align)
    magnets = {row.bpm: row.magnet for row in result.rows if row.ok}
    assert (magnets["BPM1"], magnets["BPM5"], magnets["BPM7"]) == ("skew:S1", "skew:S5", "QF7")
    assert len(magnets) == 12
    assert_accurate(result, within_um=6)


def test_must_be_takes_numbers_and_labels(tmp_path):
    path = small_ring(tmp_path, '[beam]\nmust_be = { "FOFB" = "Off", "PERMIT" = 1 }')
    session = simulated(path, faults=[Fault("interlock", "", 0, 5), Fault("interlock", "", 30, 60)])
    with pytest.raises(MachineError, match="FOFB is 'Interlocked', and must be 'Off'"):
        session.RE(align(session.rig))
    session.simulation.sleep(5)
    assert "Modulation is off" in run(session, align).messages[0]


@pytest.mark.parametrize(
    "errors",
    [
        Errors(readback_noise=0.67),
        Errors(bpm_deadband=0.5e-6),
        Errors(bpm_noise=0.6e-6, bpm_window=6),
    ],
    ids=["readback noise", "deadband", "long average"],
)
def test_habits_cost_nothing_and_the_bars_stay_true(tmp_path, errors):
    result = run(simulated(small_ring(tmp_path, cells=9), errors=errors), align)
    assert result.ok
    assert not result.messages
    assert_accurate(result)


def test_restore_minds_only_supplies_that_the_run_moved(ring, caplog):
    session = simulated(ring)
    simulation, read = session.simulation, session.simulation.read
    before, off = dict(simulation.settings), session.machine.magnets["QD4"].readback_pv
    supplies, moved = session.rig.supplies, session.machine.magnets["QF1"].setpoint_pv
    session.rig.restore_record.open(dict(zip(supplies.index, supplies.read()[0])))
    session.rig.restore_record.mark_moved({moved: (80.0, 83.0)})
    simulation.write([moved], [82.0])
    simulation.read = lambda pvs: (read(pvs)[0] + 0.05 * (np.array(pvs) == off), read(pvs)[1])
    session.RE(restore(session.rig))
    assert simulation.settings == before
    assert not session.rig.restore_record.pending()
    assert "QD4 has its saved setpoint, but its readback differs" in caplog.text


def test_missing_write_access_is_found_before_any_write(ring):
    session = simulated(ring, faults=[Fault("read_only", "VC7")])
    log = written_values(session)
    with pytest.raises(MachineError, match=r"no write access to .*VC7:SP"):
        session.RE(align(session.rig))
    assert not log


def test_check_names_faults_and_measures_the_beam(ring):
    errors = Errors(bpm_noise=0.5e-6, jitter=2e-6, drift=100e-9)
    faults = [Fault("stale", "BPM2"), Fault("disconnected", "HC3"), Fault("read_only", "QF5")]
    session = simulated(ring, errors=errors, faults=faults)
    session.simulation.write([session.machine.magnets["QF1"].setpoint_pv], [86.0])
    log = written_values(session)
    check = check_machine(session.rig, 120)
    assert {row.element for row in check.channels if row.faults} == {"BPM2", "HC3", "QF5", "QF1"}
    assert np.mean(check.jitter_um) == pytest.approx(2, rel=0.4)
    assert np.mean(check.drift_nm_per_s) == pytest.approx(100, rel=0.4)
    assert np.median([r.noise_um for r in check.channels if r.noise_um]) == pytest.approx(
        0.5, rel=0.4
    )
    assert not log
    assert "[timing]" in str(check)


def test_check_finds_a_long_average_and_forecasts_the_run(ring):
    session = simulated(ring, errors=Errors(bpm_noise=0.6e-6, bpm_window=5))
    assert check_machine(session.rig, 150).timing["orbit_read_s"] == pytest.approx(5, abs=1)
    session = simulated(ring, errors=Errors(bpm_noise=1e-6))
    check, result = check_machine(session.rig), run(session, align)
    assert check.ok
    assert 1 / 1.5 < check.expected_beam_time_s / result.beam_time < 1.5
