import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from support import simulated, small_ring

from pbba_bluesky import Errors, Fault, InputError


def test_vector_set_counts_beam_time_without_sleeping(ring):
    session = simulated(ring)
    quadrupoles = session.rig.quadrupoles
    wanted = quadrupoles.position * 1.01
    session.RE(bps.mv(quadrupoles, wanted))
    assert quadrupoles.position == pytest.approx(wanted)
    assert session.simulation.time == 6


def test_members_work_in_ordinary_plans(ring):
    session, events, descriptors = simulated(ring), [], []
    rig = session.rig
    plan = bp.rel_scan(
        [rig.bpms, rig.bpms["BPM3"], rig.quadrupoles], rig.hcorrectors["HC1"], 0, 1e-4, 3
    )
    session.RE(
        plan,
        {"event": lambda _, d: events.append(d), "descriptor": lambda _, d: descriptors.append(d)},
    )
    readings = [event["data"]["bpms_BPM3_x"] for event in events]
    assert abs(readings[2] - readings[0]) > 50e-6
    assert events[2]["data"]["bpms_x"][2] == pytest.approx(readings[2], abs=2e-6)
    assert descriptors[0]["configuration"]["bpms"]["data"]["bpms_names"][2] == "BPM3"
    assert descriptors[0]["data_keys"]["quadrupoles"]["units"] == "1/m^2"


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"QF1": 9.0}, "limits"),
        ({"QF1": np.nan}, "limits"),
        ([1.0], "12 values"),
        ({"QF": 1}, "Did"),
    ],
)
def test_bad_values_write_nothing(ring, value, message):
    session = simulated(ring)
    before = dict(session.simulation.settings)
    with pytest.raises(InputError, match=message):
        session.rig.quadrupoles.set(value)
    assert session.simulation.settings == before


def test_stuck_supply_times_out(ring):
    session = simulated(ring, faults=[Fault("stuck", "QF3")])
    with pytest.raises(FailedStatus) as failure:
        session.RE(bps.mv(session.rig.quadrupoles["QF3"], 1.3))
    assert "QF3 is at 80" in str(failure.value.__cause__)
    assert session.simulation.time == 30


def test_averaging(ring):
    bpms = simulated(ring, errors=Errors.only(bpm_noise=1e-6)).rig.bpms
    bpms.averages.put(100)
    bpms.trigger().wait()
    assert bpms.x.get().std() == pytest.approx(0.1e-6, rel=0.6)
    assert len(np.unique(bpms.collect(100, lambda: False)[:, 0, 0])) == 100


def test_ramp_goes_in_steps(tmp_path, monkeypatch):
    session = simulated(small_ring(tmp_path, "[moves]\nramp_steps = 4"))
    written, write = [], session.simulation.write
    monkeypatch.setattr(session.simulation, "write", lambda p, v: (written.extend(v), write(p, v)))
    session.rig.quadrupoles["QF1"].set(1.32 * 1.04).wait()
    assert written == pytest.approx([80.8, 81.6, 82.4, 83.2])
