"""An offset that will change once its neighbours are aligned says so, with a size and the names."""

import json

import numpy as np
import pytest
from support import run, simulated

from pbba_bluesky import Fault
from pbba_bluesky.arrays import rms
from pbba_bluesky.estimation.neighbours import dependences
from pbba_bluesky.plans import align, apply_offsets
from pbba_bluesky.records.report.verdict import verdict


def test_partial_and_faulty_runs_foresee_their_difference_from_a_whole_one(ring):
    session = simulated(ring)
    whole, single = run(session, align), run(session, align, "QF3")
    report = session.report(out="out")
    beside_fault = run(simulated(ring, faults=[Fault("nan", "BPM4")]), align)
    assert not dependences(whole)
    assert "neighbours" not in "".join(verdict(whole))
    # Each change is the size given, times the failed BPM's real offset over the others' rms.
    final, first = ({row.bpm: row.offset for row in each.rows} for each in (whole, beside_fault))
    move = np.abs(final["BPM4"] - whole.log.points[0].orbit[:, 3])
    usual = rms(np.array(list(first.values())), None)
    foreseen = {each.bpm: each.change for each in dependences(beside_fault)}
    assert {"BPM3", "BPM5"} <= foreseen.keys()
    for bpm, size in foreseen.items():
        change = np.abs(np.subtract(first[bpm], final[bpm]))
        assert change == pytest.approx(size * move / usual, rel=0.15, abs=4e-6)
    assert {each.neighbours for each in dependences(beside_fault)} == {("BPM4",)}

    (found,) = dependences(single)
    assert found.neighbours[0] == "BPM4"
    assert 10e-6 < max(found.change) < 100e-6  # some 400 µm over 3.6 m, times 0.25 m
    for text in ("\n".join(verdict(single)), report.read_text()):
        assert f"BPM3 may change by about {found.change[0] * 1e6:.0f} µm (x)" in text
    summary = json.loads(report.with_name("summary.json").read_text())
    assert summary["depends_on_neighbours"]["BPM3"]["neighbours"][0] == "BPM4"


def test_neighbours_that_were_aligned_before_count_for_little(ring):
    session = simulated(ring, catalog=None)
    session.RE(apply_offsets(session.rig, run(session, align)))
    assert all(max(each.change) < 5e-6 for each in dependences(run(session, align, "QF3")))
