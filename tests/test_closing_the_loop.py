"""Applying a run by its uid, and a simulation that keeps what was applied to it."""

import json
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import run, simulated, small_ring

from pbba_bluesky import InputError
from pbba_bluesky.plans import align, apply_offsets, measure_ios_response
from pbba_bluesky.records.storage.catalog import Catalog


def offsets_in(folder):
    return pandas.read_csv(f"{folder}/offsets.csv")[["x_um", "y_um"]].to_numpy()


def test_second_dry_run_finds_zero_until_the_apply_is_undone(pbba, ring):
    options = ("--model", "linear", "--seed", 3, "--conditions", "typical")
    pbba("align", ring, *options, "--out", "first")
    status, output = pbba("apply", ring, -1)
    assert (status, "(seed 3) keeps the offsets applied to 12 BPMs" in output) == (0, True)
    assert "with its orbit corrected" in pbba("align", ring, *options, "--out", "second")[1]
    assert np.abs(offsets_in("second")).max() < 8 < np.abs(offsets_in("first")).mean()
    assert not simulated(ring, catalog=None, seed=4).rig.bpm_settings().any()

    for key, folder in ((-2, "of-run"), ("first/offsets.csv", "of-table")):
        assert pbba("export", ring, key, "--format", "caput", "--out", folder)[0] == 0
    assert Path("of-run/offsets.caput").read_text() == Path("of-table/offsets.caput").read_text()

    uid = json.loads(Path("first/summary.json").read_text())["uid"]
    assert "back on its first orbit" in pbba("apply", ring, uid[:8], "--undo")[1]
    kept, new = (simulated(ring, catalog=catalog, seed=3) for catalog in (None, False))
    assert kept.simulation.settings == new.simulation.settings


@pytest.mark.parametrize(
    ("extra", "magnets"), [("", "QF*"), ("[orbit_correction]\nkick_penalty_m_per_rad = 3.0", "Q*")]
)
def test_plan_chains_and_the_orbit_goes_where_the_run_said(tmp_path, extra, magnets):
    ring = small_ring(tmp_path, extra)
    session = simulated(ring, catalog=None)

    def align_and_apply():
        uid = yield from align(session.rig, magnets)
        yield from apply_offsets(session.rig, uid)

    first = session.result(session.RE(align_and_apply())[0])
    for source in (-1, first):
        session.RE(apply_offsets(session.rig, source))
    later = simulated(ring, catalog=None)
    assert later.simulation.settings == session.simulation.settings
    readings = later.rig.bpms.glance()[:, [later.machine.bpms.index(row.bpm) for row in first.rows]]
    predicted = np.transpose([row.distance for row in first.rows])  # with gains known to 5 %
    assert np.abs(readings - predicted).max() < 5e-6 + 0.1 * np.abs(predicted).max()
    assert np.abs([row.offset for row in run(later, align, magnets).rows]).max() < 10e-6


def test_counts_pass_over_the_runs_that_a_command_cannot_take(pbba, ring):
    session = simulated(ring, catalog=None)
    first = run(session, align, "QF1").uid
    session.RE(apply_offsets(session.rig, first))
    second = run(session, align, "QF1").uid
    response = run(session, measure_ios_response, "QF1").uid
    session.RE(apply_offsets(session.rig, first, undo=True))
    assert re.search(f"First: .*{first[:8]}.*\nSecond: .*{second[:8]}", pbba("compare", -2, -1)[1])
    status, output = pbba("compare", -3, -1)
    assert (status, "has 2 alignments" in output) == (2, True)
    assert f"Run {response}" in pbba("report", -1)[1]
    assert pbba("analyse", ring, -2)[0] == 0
    assert Catalog().starts()[-1]["analysis_of"] == first
    assert pbba("align", ring, "--model", "linear", "--response", -1)[0] == 0
    assert Catalog().starts()[-1]["plan_args"]["response"] == response


def test_what_has_no_offsets_is_refused_and_other_tables_are_only_previewed(pbba, ring):
    session = simulated(ring, catalog=None)
    for source, message in ((-1, "no alignment yet"), (None, "Give a table"), ("abc", "no run")):
        with pytest.raises(InputError, match=message):
            session.RE(apply_offsets(session.rig, source))
    assert "has 0 alignments of small" in pbba("apply", ring, -1)[1]
    Path("t.csv").write_text("bpm,x_um,y_um,x_setting_um,y_setting_um\nBPM1,50,60,10,10")
    assert "This was a preview" in pbba("apply", ring, "t.csv")[1]
    assert not simulated(ring, catalog=None).rig.bpm_settings().any()
