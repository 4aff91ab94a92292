"""Making a line straight from its trajectories at several energies."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from support import TABLE_HEADER, assert_accurate, edited, run, simulated, with_rows

from pbba_bluesky import Errors, Fault, InputError, MachineError, analyse, open_session
from pbba_bluesky.arrays import MICRO, rms
from pbba_bluesky.estimation.straight_line.straightening import Straightening
from pbba_bluesky.machines.lattice import Element, Lattice
from pbba_bluesky.optics.energy import with_undulators_at
from pbba_bluesky.planning.energy_scan import off_line
from pbba_bluesky.plans import align, restore
from pbba_bluesky.simulation.truth import distance_from_line

ERRORS = Errors(
    magnet_shift=50e-6,
    bpm_offset=100e-6,
    bpm_gain=0.03,
    bpm_noise=0.5e-6,
    launch_jitter=3e-6,
    mover_backlash=2e-6,
)


def short_line(folder, movers=True, channel=True, energies="[5, 10]", extra="", every=1):
    """Ten cells at 10 GeV, with movers or with correctors in `every` so many cells."""
    lattice = [TABLE_HEADER]
    for cell in range(1, 11):
        lattice += ["D,drift,3.6,0", f"Q{cell},quadrupole,0.1,{1.5 * (-1) ** cell}"]
        lattice += [f"C{cell},corrector,0,0"] * ((cell - 1) % every == 0)
        lattice += ["D,drift,0.1,0", f"BPM{cell},bpm,0,0"]
    (folder / "lattice.csv").write_text("\n".join(lattice))
    (path := folder / "line.toml").write_text(
        'name = "line"\ngeometry = "line"\nenergy_gev = 10\nlattice = "lattice.csv"\n'
        f"[energy_scan]\nenergies_gev = {energies}\nsettle_s = 20\n{extra}"
    )

    def edit(rows):
        for row in (row for row in rows if movers and "corrector" in row["role"]):
            cell, role = row["element"][1:], "mover_x" if row["role"][0] == "h" else "mover_y"
            row |= {"element": f"Q{cell}", "role": role, "carries": f"BPM{cell}", "tolerance": ""}
            row |= {"scale": 1e-6, "low": -1000, "high": 1000}
        energy = {
            "element": "LINAC",
            "role": "energy",
            "setpoint_pv": "E:SP",
            "readback_pv": "E:RB",
        }
        return rows + [energy | {"scale": 1e-3, "low": 4000, "high": 11000}] * channel

    return with_rows(path, edit)


def distance_um(simulation):
    return rms(distance_from_line(simulation)).max() / MICRO


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    session = simulated(
        short_line(tmp_path_factory.mktemp("line")),
        "tracking",
        errors=replace(ERRORS, launch_jitter=10e-6),
    )
    before = rms(distance_from_line(session.simulation))
    session.RE(align(session.rig, method="energy", keep_orbit=True))
    return session, before


def test_movers_make_the_line_straight_and_the_energy_is_put_back(scanned):
    session, before = scanned
    result = session.result()
    assert result.ok and result.kept_orbit and result.iterations == 2
    assert before.min() > 20 * MICRO and distance_um(session.simulation) < 2
    assert rms(result.straightening.before) == pytest.approx(before, rel=0.05)
    assert session.simulation.settings["E:SP"] == 10000
    assert result.definition == "straight"
    assert_accurate(result, within_um=2)


def test_plan_forecasts_the_time_and_the_error(scanned, pbba, tmp_path):
    result = scanned[0].result()
    assert result.design.beam_time == pytest.approx(result.beam_time, rel=0.1)
    errors = rms(np.array([row.error for row in result.rows]), 0)
    assert result.design.expected_error == pytest.approx(errors, rel=0.3)
    status, output = pbba("plan", short_line(tmp_path), "--method", "energy")
    assert status == 0 and f"{result.design.beam_time:.0f} s for two rounds" in output
    assert "Choose --method energy" not in output


def test_error_bars_allow_for_drift_only_as_far_as_the_readings_show_it(scanned):
    for fit in scanned[0].result().straightening.planes:
        walks = fit.model.parts["walk"]
        assert (fit.priors.variances[walks] < 0.5 * fit.model.widths[walks] ** 2).all()


def test_outputs_have_the_movers_changes_and_the_record_gives_the_same_fit(scanned, tmp_path):
    session = scanned[0]
    assert "off the line" in session.report(out=tmp_path).read_text()
    with (tmp_path / "mover_changes.csv").open() as table:
        changes = {row["setpoint_pv"]: float(row["change_um"]) for row in csv.DictReader(table)}
    assert changes == pytest.approx(
        {pv: session.simulation.settings[pv] for pv in changes}, abs=1e-3
    )
    assert len(changes) == 20
    refitted = analyse(list(session.recorder.runs.values())[-1], refit=True)
    offsets = [[row.offset for row in each.rows] for each in (refitted, session.result())]
    assert np.allclose(*offsets, rtol=0, atol=1e-9)


def test_derivatives_agree_with_finite_differences(scanned):
    fit = scanned[0].result().straightening.planes[1]
    model, condition = fit.model, fit.model.at_point(len(fit.model.scan) - 5)
    assert condition.energy_gev == 5
    derivatives = fit.predict(condition).by_readings
    for name, part in model.parts.items():
        step = np.zeros(len(fit.values))
        step[part] = 1e-3 * model.widths[part] * np.cos(np.arange(part.stop - part.start))
        plus, minus = (
            replace(fit, values=fit.values + s).predict(condition) for s in (step, -step)
        )
        change = (plus.readings - minus.readings) / 2
        assert np.abs(derivatives @ step - change).max() <= 0.01 * np.abs(change).max(), name


@pytest.mark.parametrize(
    ("fault", "point", "size_um"),
    [("spike", 0, 6), ("spike", 3, 30), ("spike", 10, -300), ("jump", 3, 30), ("reversed", 0, 0)],
)
def test_faulty_bpm_does_not_spoil_the_others(scanned, fault, point, size_um):
    log, spoilt = scanned[0].result().log, []
    for number, each in enumerate(log.scan):
        orbit = each.point.orbit.copy()
        orbit[0, 4] += size_um * MICRO * (number == point if fault == "spike" else number >= point)
        orbit[0, 4] *= -1 if fault == "reversed" else 1
        spoilt.append(replace(each, point=replace(each.point, orbit=orbit)))
    rows = Straightening.of(replace(log, scan=tuple(spoilt))).rows()
    assert [row.bpm for row in rows if not row.ok] == ([] if fault == "spike" else ["BPM5"])
    for row, clean in zip(rows, scanned[0].result().rows):
        assert not row.ok or row.offset == pytest.approx(clean.offset, abs=1.5 * MICRO)


@pytest.mark.parametrize("fault", ["spike", "step", "kick"])
def test_fault_of_any_size_stays_within_the_bounds(scanned, fault):
    session = scanned[0]
    clean, log = session.result().straightening, session.result().log
    fit, before = clean.planes[0], np.array([row.offset[0] for row in session.result().rows])
    first = int(np.searchsorted(fit.model.visits, fit.model.visits[-1] - 1))
    patterns = np.zeros(fit.weights.shape)
    patterns[first : first + 1 if fault == "spike" else None, 4] = 1
    if fault == "kick":  # as from the fifth quadrupole, 1 m out of line
        for number in range(first, len(log.scan)):
            by_kicks = fit.predict(fit.model.at_point(number)).by_readings[
                :, fit.model.parts["kick"]
            ]
            patterns[number] = 0.15 * by_kicks[:, 4]
    places, largest_part = np.arange(10), 0
    for size in MICRO * np.array([0.5, 1, 2, 4, 16]):
        spoilt = [
            replace(
                each, point=replace(each.point, orbit=each.point.orbit + np.outer([size, 0], by))
            )
            for each, by in zip(log.scan, patterns)
        ]
        rows = Straightening.of(replace(log, scan=tuple(spoilt))).rows()
        ok = np.array([row.ok for row in rows])
        assert ok.sum() >= 9 and all(all(row.bound_fault) for row in rows if row.ok)
        offsets, errors, bounds = np.array([[r.offset, r.error, r.bound] for r in rows])[ok, :, 0].T
        biases = offsets - (before + (fault == "step") * size * patterns[-1])[ok]
        if fault == "kick":  # it turns the line too
            biases = off_line(places[ok]) @ biases
        largest_part = max(largest_part, (np.abs(biases) / (bounds - 3 * errors)).max())
    assert 0 < largest_part <= 1


def test_value_whose_bound_is_of_no_use_is_not_ok(scanned):
    result = scanned[0].result()
    # This BPM is not read at the end, so it may have stepped by any amount.
    spoilt = list(result.log.scan)
    orbit = spoilt[-1].point.orbit.copy()
    orbit[:, 4] = np.nan
    spoilt[-1] = replace(spoilt[-1], point=replace(spoilt[-1].point, orbit=orbit))
    rows = Straightening.of(replace(result.log, scan=tuple(spoilt))).rows()
    assert {row.bpm: row.status for row in rows if not row.ok} == {"BPM5": "too uncertain"}
    assert rows[4].bound_fault == ("a reading that steps",) * 2
    assert max(rows[4].error) < 2 * MICRO < 200 * MICRO < min(rows[4].bound)


def test_line_with_too_few_knobs_to_be_straight_still_gives_offsets(tmp_path):
    path = short_line(tmp_path, movers=False, every=3)
    session = simulated(path, errors=ERRORS)
    session.RE(align(session.rig, method="energy", iterations=2, averages=16, keep_orbit=True))
    assert session.result().ok and distance_um(session.simulation) > 6
    assert_accurate(session.result(), within_um=3)


def test_operator_is_asked_again_until_the_beam_shows_the_energy(tmp_path, monkeypatch):
    path = short_line(tmp_path, movers=False, channel=False)
    simulation, prompts = simulated(path, errors=ERRORS).simulation, []
    session = open_session(path, live=True, control=simulation, yes=True, progress=False)
    with pytest.raises(InputError, match="no terminal"):
        session.RE(align(session.rig, method="energy"))

    async def operator(message):
        prompts.append(prompt := message.kwargs["prompt"])
        if len(prompts) > 1:  # the first time, Enter is pressed too early
            simulation.set_beam_energy(float(prompt.split("Set the beam to ")[1].split()[0]))
        return ""

    session.RE.register_command("input", operator)
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    session.RE(align(session.rig, method="energy", averages=16, keep_orbit=True))
    assert "and should be at" in prompts[1] and "10 GeV" in prompts[-1]
    assert session.result().ok and distance_um(simulation) < 2
    assert simulation.beam.energy_ratio == 1


def test_energy_that_does_not_change_gives_no_value(tmp_path):
    session = simulated(short_line(tmp_path), faults=[Fault("unpowered", "LINAC")])
    found = dict(session.simulation.settings)
    with pytest.raises(MachineError, match=r"shows (9\.\d+|10\S*) GeV, and should be at"):
        session.RE(align(session.rig, method="energy"))
    assert session.simulation.settings == found
    assert not any(row.ok for row in session.result().rows)


@pytest.mark.parametrize("how", ["pause", "abort", "halt"])
def test_energy_comes_back_however_the_run_is_interrupted(tmp_path, how):
    session = simulated(short_line(tmp_path), errors=ERRORS)
    engine, simulation, found = session.RE, session.simulation, dict(session.simulation.settings)
    requests = {"pause": engine._request_pause_coro, "halt": engine._halt_coro}

    def interrupt(message):
        if simulation.settings["E:SP"] == 5000 and simulation.state()[1].any():
            engine.msg_hook = None
            engine.loop.create_task(requests.get(how, lambda: engine._abort_coro(""))())

    engine.msg_hook = interrupt
    with pytest.raises(RunEngineInterrupted):
        engine(align(session.rig, method="energy", averages=16))
    if how == "halt":
        engine(restore(session.rig))
    assert simulation.settings["E:SP"] == 10000
    if how == "pause":
        engine.resume()
        assert session.result().ok
    assert simulation.settings == found


def test_energy_at_which_the_orbit_would_pass_its_limit_is_not_set(tmp_path):
    session = simulated(short_line(tmp_path, extra="[limits]\nmax_orbit_change_mm = 0.2"))
    with pytest.raises(MachineError, match="might pass max_orbit_change_mm"):
        run(session, align, method="energy")
    assert {each.energy_gev for each in session.result().log.scan} == {10}


@pytest.mark.parametrize(
    ("energies", "options", "message"),
    [
        ("[10]", {}, "List them as energies_gev"),
        ("[3, 7]", {}, "3 GeV under .* takes only 4000 to 11000"),
        ('["5"]', {}, "Give a finite number"),
        ("[5]", {"magnets": "Q1"}, "takes no magnets"),
    ],
)
def test_what_cannot_be_scanned_is_refused(tmp_path, energies, options, message):
    with pytest.raises(InputError, match=message):
        run(simulated(short_line(tmp_path, energies=energies)), align, method="energy", **options)


def test_line_with_a_bend_is_refused(tmp_path):
    path = edited(short_line(tmp_path), "C5,corrector,0,0", "C5,corrector,0,0\nB,dipole,1,0,0,0.01")
    with pytest.raises(InputError, match="straight line of quadrupoles"):
        run(simulated(path), align, method="energy")


def test_undulators_focus_with_the_square_of_the_energy_ratio():
    def undulator(wave_number):
        matrix, phase = np.eye(5), 3 * wave_number
        matrix[0, 1] = 3
        matrix[2:4, 2:4] = [
            [np.cos(phase), np.sin(phase) / wave_number],
            [-wave_number * np.sin(phase), np.cos(phase)],
        ]
        return Element("U", "wiggler", 3, matrix=tuple(matrix.ravel()))

    scaled = with_undulators_at(Lattice([undulator(0.02)]), 3.0)
    assert scaled["U"].matrix == pytest.approx(undulator(0.06).matrix, abs=1e-9)
