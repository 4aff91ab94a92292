"""What the orbit shows, during a restore, of a corrector that has stopped moving the beam."""

import numpy as np
import pytest
from support import simulated, small_ring

from pbba_bluesky.devices.orbit_watch import OrbitWatch
from pbba_bluesky.optics.response import corrector_response

SUSPECT = 0


def watch_a_restore(folder, place_of_kick):
    """Take back the horizontal correctors that cancel a kick of 1.2 times the orbit's limit.

    The suspect's own setting is back already. Return the largest load, and for each corrector that
    was blamed, the kick that it was found to hold over the real one.
    """
    session = simulated(small_ring(folder))
    machine, supplies = session.machine, session.rig.supplies
    response = corrector_response(machine, machine.bpms)[0]
    limit = machine.limits.max_orbit_change_mm * 1e-3
    kick = 1.2 * limit / np.abs(response[:, place_of_kick]).max()
    channels = machine.knob_channels[0]
    places = [supplies.index[channel.setpoint_pv] for channel in channels]
    scales = np.array([channel.scale for channel in channels])
    others = np.setdiff1d(np.arange(len(places)), [SUSPECT, place_of_kick])
    cancelling = np.zeros(len(places))
    cancelling[others] = np.linalg.lstsq(response[:, others], -kick * response[:, place_of_kick])[0]
    found = supplies.settings()[0]
    start, reached = found.copy(), np.array([found, found])
    start[places] += cancelling / scales
    reached[1, places[SUSPECT]] += 2 * kick / scales[SUSPECT]
    values = start.copy()

    def orbit():
        x = response @ ((values - found)[places] * scales) + kick * response[:, place_of_kick]
        return np.array([x, 0 * x])

    watch = OrbitWatch(supplies)
    watch.orbit_change = orbit
    watch.mark_suspect(0, SUSPECT)
    for part in np.linspace(0, 1, watch.begin(found, start, found) + 1)[1:]:
        values[:] = start + part * (found - start)
        if blamed := watch.left_behind(values, restoring=True, given_up=[]):
            break
    shown = watch.settings_shown(values, reached)
    held = {places.index(i): (shown[i] - found[i]) * scales[0] / kick for i in blamed}
    return np.abs(orbit()).max() / limit, held


def test_kick_that_a_suspect_holds_is_measured_before_the_orbit_passes_its_limit(tmp_path):
    load, held = watch_a_restore(tmp_path, SUSPECT)
    assert load < 1
    assert held == {SUSPECT: pytest.approx(1, rel=0.01)}


@pytest.mark.parametrize(("held", "follows"), [(1, False), (0, True)])
def test_suspect_follows_again_only_if_its_kick_has_moved_to_its_setting(tmp_path, held, follows):
    session = simulated(small_ring(tmp_path))
    machine, supplies = session.machine, session.rig.supplies
    response = corrector_response(machine, machine.bpms)[0][:, SUSPECT]
    kick = 0.5 * machine.limits.max_orbit_change_mm * 1e-3 / np.abs(response).max()
    channel, found = machine.knob_channels[0][SUSPECT], supplies.settings()[0]
    place = supplies.index[channel.setpoint_pv]
    away = found + kick / channel.scale * (np.arange(len(found)) == place)
    watch, reached = OrbitWatch(supplies), np.sort([found, away], axis=0)
    watch.mark_suspect(0, SUSPECT)
    watch.begin(found, away, found)
    watch.orbit_change = lambda: np.array([held * kick * response, 0 * response])
    assert watch.suspects_that_follow(found, away, reached)[place] == follows
    # A field that has stayed where its setpoint is has shown nothing.
    assert not watch.suspects_that_follow(away, away, reached).any()


def test_suspect_is_not_blamed_for_a_kick_from_elsewhere(tmp_path):
    load, held = watch_a_restore(tmp_path, 4)
    assert (load, held) == (pytest.approx(1.2), {})
