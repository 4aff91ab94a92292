"""What an offset means, and how runs with different reference orbits are compared."""

import json
from dataclasses import replace

import numpy as np
import pytest
from lab_loop import lab_loop, second_run
from support import TABLE_HEADER, assert_accurate, run, simulated, small_ring

from pbba_bluesky import Errors, Fault, InputError, compare, history, load_machine, plan_alignment
from pbba_bluesky.machines.description import Machine, OrbitCorrection
from pbba_bluesky.machines.writer import machine_file_text
from pbba_bluesky.plans import align, bowtie
from pbba_bluesky.simulation.truth import miss, twin_of

SPARSE = '[elements]\ndisabled = ["[HV]C[258]", "[HV]C11"]\n'
SPARSE_LINE = '[elements]\ndisabled = ["[HV]C[258]", "[HV]C11", "QD12"]\n'
CORRECTION = "[orbit_correction]\n"


@pytest.mark.parametrize(
    ("extra", "geometry", "words"),
    [
        ("", "ring", "no kick penalty"),
        (SPARSE, "ring", "a kick penalty of 1 m/rad"),
        (SPARSE_LINE, "line", "a kick penalty of 1 m/rad"),
        (CORRECTION + "kick_penalty_m_per_rad = 3", "ring", "a kick penalty of 3 m/rad"),
        (CORRECTION + "singular_values = [7, 8]", "ring", "7 (x) and 8 (y) singular values"),
    ],
)
def test_second_run_confirms_the_first(tmp_path, extra, geometry, words):
    session = simulated(small_ring(tmp_path, extra, geometry=geometry), yes=True)
    # At the default precision, the noise of two runs alone can reach 4 µm over so few BPMs.
    first, second = lab_loop(session, precision_um=1 if geometry == "ring" else None)
    assert words in str(first.design)
    assert_accurate(first, within_um=5)
    figures = second_run(first, second)
    assert figures["ok"][0] >= figures["ok"][1] - 1
    # Few BPMs see the magnets near the line's end, so their error bars are larger.
    assert figures["found"].max() < (4 if geometry == "ring" else 10)
    assert figures["pull"].max() < 1.6
    # The lab's orbit is the one that the offsets were given on, which the first was far from.
    assert figures["slope terms"].max() < 2
    assert np.std([np.subtract(r.offset, r.parallel) for r in first.rows if r.ok]) > 5e-6
    both = [(a.distance, b.distance) for a, b in zip(first.rows, second.rows) if a.ok and b.ok]
    assert np.abs(np.diff(both, axis=1)).max() < 15e-6
    assert np.nanmax(np.abs(compare(first, second).table()[["x_sigmas", "y_sigmas"]])) < 4


def doublets(ring):
    """With no corrector within a doublet, an error of one centre tilts the orbit in both."""
    rows = [TABLE_HEADER]
    for i in range(1, 7):
        cell = [f"KA{i},corrector,0,0", 0.2, f"A{i},bpm,0,0", 0.3, f"QF{i},quadrupole,0.3,2.2", 0.3]
        cell += [f"QD{i},quadrupole,0.3,-2.1", 0.3, f"Z{i},bpm,0,0", 0.2, f"KZ{i},corrector,0,0"]
        cell += [0.7, f"B{i},dipole,1.6,0,0,0.3", 0.7]
        rows += [row if isinstance(row, str) else f"D,drift,{row},0" for row in cell]
    ring.with_name("lattice.csv").write_text("\n".join(rows))
    return ring


@pytest.mark.parametrize("seed", [0, 1])
def test_an_aligned_ring_whose_orbit_magnifies_errors_reaches_the_precision(ring, seed):
    errors = Errors.only(bpm_offset=3e-6, bpm_noise=0.3e-6)
    result = run(simulated(doublets(ring), seed=seed, errors=errors), align)
    assert result.ok
    assert result.limits == []
    assert result.iterations == 3
    assert_accurate(result)


def test_lost_magnets_do_not_put_the_beam_off_the_others(ring):
    faults = [Fault("stuck", "QF3"), Fault("stuck", "QD8")]
    session = simulated(ring, faults=faults)
    session.RE(align(session.rig))
    result = session.result()
    assert sum(row.ok for row in result.rows) == 10
    assert np.abs(miss(twin_of(result), result)).max() < 8e-6


def test_unchanged_machine_has_a_flat_history_and_a_moved_bpm_is_named_alone(ring, tmp_path):
    session = simulated(ring, catalog=tmp_path / "catalog")

    def moved(*arguments):
        session.RE(align(session.rig, *arguments))
        path = session.report(out=tmp_path / "out").with_name("summary.json")
        return session.result(), json.loads(path.read_text())["moved"]

    whole, _ = moved()
    partial, named = moved(["QF3", "QD4", "QF9"])
    assert not named
    session.simulation.inject(Fault("stuck", "QF5"))
    assert not moved()[1]
    offsets = {row.bpm: row.offset for row in whole.rows}
    assert max(np.abs(np.subtract(r.offset, offsets[r.bpm])).max() for r in partial.rows) > 30e-6
    table = history("small", catalog=tmp_path / "catalog", live=False)
    assert table.groupby("bpm")[["x_um", "y_um"]].agg(np.ptp).max(axis=None) < 12
    assert "was put on the reference orbit" in str(compare(whole, partial))
    assert "error bars apart" not in str(compare(whole, partial))

    session.simulation.faults.clear()
    session.simulation.beam.imperfections.bpm_offsets[0, 4] += 25e-6
    assert [line.split()[0] for line in moved()[1]] == ["BPM5"]


def test_tables_are_compared_with_wider_bars_where_their_orbits_differ(ring):
    session = simulated(ring)
    whole = run(session, align)
    run(session, align, ["QF3", "QD4"]).table().to_csv("partial.csv", index=False)
    whole.table().to_csv("whole.csv", index=False)
    for first in (whole, "whole.csv"):
        assert "error bars are widened" in (text := str(compare(first, "partial.csv")))
        assert "error bars apart" not in text
        assert f"compare the runs instead: {whole.uid[:8]} and " in text


def test_bow_tie_is_compared_parallel_to_the_starting_orbit(ring, tmp_path):
    session = simulated(ring)
    whole, single = run(session, align), run(session, bowtie, "QF3")
    assert np.abs(compare(whole, single).difference).max() < 8e-6
    x, y = np.multiply(single.rows[0].parallel, 1e6)
    (tmp_path / "lab.csv").write_text(f"bpm,x_um,y_um,definition\nBPM3,{x},{y},parallel\n")
    comparison = compare(whole, "lab.csv")
    assert np.abs(comparison.difference).max() < 8e-6
    assert "parallel to the starting orbit" in str(comparison)


def test_resumed_run_allows_for_a_local_change_of_the_orbit(ring):
    session = simulated(ring)
    first = run(session, align)
    correctors = session.rig.vcorrectors
    response = first.fit.model.steering.at_bpms[1]
    response = response * session.simulation.beam.imperfections.corrector_gains[1]
    correctors.set(correctors.position + np.linalg.solve(response, 200e-6 * np.eye(12)[6])).wait()
    resumed = run(session, align, "QF1", resume=first.uid)
    assert_accurate(resumed)


def test_plan_and_report_show_what_the_correction_does(tmp_path):
    path = small_ring(tmp_path, SPARSE)
    plan = str(plan_alignment(path))
    session = simulated(path)
    result = run(session, align)
    page = session.report(out="out").read_text()
    for text in (plan, page):
        assert "with half the penalty" in text
        assert "with twice the penalty" in text
        assert "rms from the centres" in text
    expected = np.sqrt(np.mean(np.square(list(result.design.outlook.distances.values()))))
    found = np.sqrt(np.mean(np.square([row.distance for row in result.rows])))
    assert 0.5 < found / expected < 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kick_penalty_m_per_rad = -1", "positive number"),
        ('kick_penalty_m_per_rad = "1"', "without quotes"),
        ("singular_values = 8", "two counts"),
        ("singular_values = [8, 2.5]", "whole number"),
        ("singular_values = [8, 0]", "positive number"),
        ("singular_values = [13, 8]", "only 12 correctors"),
        ("singular_values = [8, 8]\nkick_penalty_m_per_rad = 1", "not both"),
    ],
)
def test_bad_orbit_correction_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"line .*{cause}"):
        load_machine(small_ring(tmp_path, CORRECTION + text))


@pytest.mark.parametrize(
    "setting", [OrbitCorrection(), OrbitCorrection(0.0), OrbitCorrection(None, (5, 6))]
)
def test_orbit_correction_survives_files_and_records(ring, setting):
    machine = replace(load_machine(ring), orbit_correction=setting)
    assert Machine.from_json(machine.to_json()).orbit_correction == setting
    text = machine_file_text(machine, "lattice.csv")
    ring.write_text(text.replace('channels = "channels.csv"', ""))
    assert load_machine(ring).orbit_correction == setting
