"""Applying offsets, and comparing runs."""

import re

import numpy as np
import pytest
from support import run, simulated, small_ring, with_rows

from pbba_bluesky import Errors, Fault, InputError, MachineError, compare, history
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.records.report.verdict import next_steps


def test_apply_measure_again_find_zero_and_undo(ring, capsys):
    session = simulated(ring, catalog=None, faults=[Fault("stuck", "QD4")])
    first = run(session, align)
    table = str(session.report(out="out").with_name("offsets.csv"))
    before = dict(session.simulation.settings)
    session.RE(apply_offsets(session.rig, table))
    assert "change/µm" in capsys.readouterr().out
    applied = dict(session.simulation.settings)
    assert sum(applied[pv] != before[pv] for pv in before if "BPM" in pv) == 2 * 11  # not QD4's
    session.RE(apply_offsets(session.rig, table))
    assert session.simulation.settings == applied

    second = run(session, align)
    assert np.abs([row.offset for row in second.rows if row.ok]).max() < 10e-6
    assert np.abs(compare(first, second).difference).max() < 10e-6
    over_time = history("small", "BPM1", live=False)
    assert list(over_time["uid"]) == [first.uid, second.uid]
    assert np.ptp(over_time["x_um"]) < 10

    session.RE(apply_offsets(session.rig, table, undo=True))
    assert session.simulation.settings == before


def test_offset_changed_in_between_is_refused(ring, tmp_path):
    session, table = simulated(ring), shifts_table(tmp_path)
    pv = session.rig.bpms.channels[2].offset_pv
    session.simulation.write([pv], [0.05])
    before = dict(session.simulation.settings)
    with pytest.raises(MachineError, match=pv):
        session.RE(apply_offsets(session.rig, table))
    assert session.simulation.settings == before


def test_offset_that_does_not_take_rolls_all_back(ring, tmp_path):
    session, table = simulated(ring), shifts_table(tmp_path)
    simulation, pv = session.simulation, session.rig.bpms.channels[2].offset_pv
    before, write = dict(simulation.settings), simulation.write
    simulation.write = lambda pvs, values: write(
        pvs, [0 if p == pv else v for p, v in zip(pvs, values)]
    )
    with pytest.raises(MachineError, match="BPM3 did not take"):
        session.RE(apply_offsets(session.rig, table))
    assert simulation.settings == before


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """A run's result and the text of its table, for the tests that only read them."""
    folder = tmp_path_factory.mktemp("reported")
    session = simulated(small_ring(folder))
    result = run(session, align)
    return result, session.report(out=folder / "out").with_name("offsets.csv").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x_setting_um", "other", "x_setting_um is missing"),
        (",small,", ",large,", "of large, not of small"),
        ("BPM2,", "BPM1,", "duplicate"),
        ("BPM2,", "BMP2,", "Did you mean BPM2"),
    ],
)
def test_bad_table_is_refused(reported, ring, tmp_path, old, new, message):
    session = simulated(ring)
    (tmp_path / "offsets.csv").write_text(reported[1].replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        session.RE(apply_offsets(session.rig, "offsets.csv"))


def test_comparison_with_a_table_in_millimetres(reported, tmp_path):
    result = reported[0]
    x, y = np.array(result.rows[0].offset) * 1e3
    (tmp_path / "qms.csv").write_text(f"bpm,x_mm,y_mm\nBPM1,{x + 0.05},{y}\nOTHER,0,0\n")
    comparison = compare(result, tmp_path / "qms.csv")
    assert comparison.table()["x_diff_um"].tolist() == pytest.approx([50])
    assert "error bars apart: BPM1" in str(comparison)


def shifts_table(tmp_path, size_um=200):
    rows = (f"BPM{i},{size_um + i},{-size_um},0,0" for i in range(1, 13))
    (tmp_path / "t.csv").write_text("\n".join(["bpm,x_um,y_um,x_setting_um,y_setting_um", *rows]))
    return "t.csv"


@pytest.mark.parametrize(
    ("fault", "size_um", "cause", "most_bpms"),
    [
        (Fault("offset_gain"), 200, "sign is wrong: set its offset_scale to -0.001", 1),
        (Fault("offset_gain", value=1e-6), 200, "hardly follows", 1),
        (Fault("offset_gain", value=10), 200, "would be about 0.01", 1),
        (Fault("offset_gain", "BPM7"), 200, "BPM7.*sign is wrong", 12),
        (Fault("offset_gain"), 1, "sign is wrong", 12),
        (Fault("offset_gain", "BPM7"), 0.2, "BPM7.*sign is wrong", 12),
    ],
)
def test_apply_that_the_beam_belies_is_undone(ring, tmp_path, fault, size_um, cause, most_bpms):
    session, written = simulated(ring, faults=[fault]), set()
    before, write = dict(session.simulation.settings), session.simulation.write
    session.simulation.write = lambda pvs, values: (written.update(pvs), write(pvs, values))
    with pytest.raises(MachineError, match=cause):
        session.RE(apply_offsets(session.rig, shifts_table(tmp_path, size_um)))
    assert session.simulation.settings == before
    assert 2 <= len(written) <= 2 * most_bpms


def test_apply_on_a_rough_beam_and_on_a_jittering_line(ring, tmp_path):
    line = small_ring(tmp_path / "line", geometry="line")
    for session in (
        simulated(ring, conditions="rough"),
        simulated(line, errors=Errors(bpm_offset=100e-6, launch_jitter=20e-6)),
    ):
        session.RE(apply_offsets(session.rig, shifts_table(tmp_path, 3)))
        assert session.rig.bpm_settings()[1] == pytest.approx(-3e-6)


def test_apply_without_beam_needs_an_earlier_proof(ring, tmp_path):
    def apply(*faults, machine=ring, catalog=None):
        session = simulated(machine, catalog=catalog, faults=faults)
        try:
            session.RE(apply_offsets(session.rig, shifts_table(tmp_path)))
        except MachineError:
            assert not session.rig.bpm_settings().any()
            raise
        assert session.rig.bpm_settings()[1] == pytest.approx(-200e-6)
        session.RE(apply_offsets(session.rig, shifts_table(tmp_path), undo=True))

    def reverse_offsets(rows):
        for row in (row for row in rows if row["offset_pv"]):
            row["offset_scale"] = -1e-3

    no_beam, refusal = Fault("low_current"), "no beam, and no earlier `apply`"
    with pytest.raises(MachineError, match=refusal):
        apply(no_beam)
    with pytest.raises(MachineError, match=r"no steady reading.* offsets of BPM4\."):
        apply(Fault("nan", "BPM4"))
    apply()
    apply(no_beam)
    apply(Fault("nan", "BPM4"))
    with pytest.raises(MachineError, match=refusal):
        apply(no_beam, machine=with_rows(small_ring(tmp_path / "other"), reverse_offsets))
    with pytest.raises(MachineError, match="sign is wrong"):
        apply(Fault("offset_gain"))
    with pytest.raises(MachineError, match=refusal):
        apply(no_beam)


def test_beam_lost_during_the_proof_puts_all_back(ring, tmp_path):
    session = simulated(ring, faults=[Fault("low_current", start=6)])
    with pytest.raises(MachineError, match=r"no beam.*All offsets are put back"):
        session.RE(apply_offsets(session.rig, shifts_table(tmp_path)))
    assert not session.rig.bpm_settings().any()


def test_model_method_compares_each_bpm_with_its_own_applied_value(ring, tmp_path):
    session = simulated(ring, errors=Errors(bpm_offset=50e-6, magnet_shift=0))
    simulation = session.simulation

    def align_and_apply(name, **options):
        run(session, align, **options)
        table = str(session.report(out=tmp_path / name).with_name("offsets.csv"))
        session.RE(apply_offsets(session.rig, table))
        return table

    def remarks():
        return "\n".join(run(session, align, method="model").messages)

    align_and_apply("most", magnets=["QF*", "QD[2468]", "QD10"])
    single = align_and_apply("single", magnets="QF3")
    simulation.beam.imperfections.bpm_offsets[0, 6] += 80e-6
    text = remarks()
    assert re.search(r"Moved since the last applied run: BPM7 \(-[78]\d µm in x[^)]*\)\.", text)
    assert "no applied offset to compare with for BPM12." in text
    assert "offset settings" not in text

    session.RE(apply_offsets(session.rig, single, undo=True))
    assert "no applied offset to compare with for BPM12." in remarks()

    pvs = [channel.offset_pv for channel in session.rig.bpms.channels]
    simulation.write(pvs, [0.0] * len(pvs))  # as after the restart of an IOC
    (reset,) = (line for line in remarks().splitlines() if "offset settings are not" in line)
    assert re.findall(r"BPM\d+", reset[reset.index(":") :]) == [f"BPM{i}" for i in range(1, 12)]


def test_one_pass_that_finds_no_offset_does_not_advise_applying_it(ring, tmp_path):
    session = simulated(ring, errors=Errors(bpm_offset=50e-6))

    def advice():
        return next_steps(session.result(), "offsets.csv", "")[0]

    session.RE(align(session.rig, keep_orbit=True))
    assert "pbba apply" in advice().command
    table = session.report(out=tmp_path / "first").with_name("offsets.csv")
    session.RE(apply_offsets(session.rig, str(table)))
    run(session, align, method="model")
    assert "nothing to apply" in advice().text
