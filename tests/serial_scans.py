"""Another program's bow-tie campaign on a simulated machine, written as a table of readings."""

import csv

import numpy as np

from pbba_bluesky.optics.response import corrector_response

STEPS = np.linspace(-1, 1, 5)


def scan_campaign(simulation, pairs, share=0.02, swing=1e-3, disturb=lambda row, orbit: orbit):
    """Return the rows of a scan of each magnet in each plane, with its most effective corrector.

    `pairs` has the BPM of each magnet. `disturb` may change an orbit, which is in metres.
    """
    machine, rows = simulation.machine, []
    start = dict(simulation.settings)
    strengths, kicks = machine.fields_at(start)
    readbacks = [channel.readback_pv for channel in machine.bpm_channels]
    scales = np.array([channel.scale for channel in machine.bpm_channels])
    scans = [(plane, magnet) for plane in range(2) for magnet in pairs]
    for scan, (plane, magnet) in enumerate(scans, 1):
        response = corrector_response(machine, [pairs[magnet]])[plane, 0]
        corrector = np.abs(response).argmax()
        for kick in STEPS * swing / response[corrector]:
            for modulation in (0, share):
                now = strengths.copy(), kicks.copy()
                now[0][list(machine.magnets).index(magnet)] *= 1 + modulation
                now[1][plane, corrector] += kick
                settings = machine.setpoints_for(*now)
                simulation.write(list(settings), list(settings.values()))
                simulation.sleep(8)
                row = {"scan": scan, "time_s": simulation.now(), f"{magnet}:dk_over_k": modulation}
                row[f"{machine.correctors[plane][corrector]}:{'xy'[plane]}_urad"] = kick * 1e6
                orbit = disturb(row, machine.by_bpm(simulation.read(readbacks)[0] * scales))
                for name, values in zip("xy", orbit * 1e6):
                    row |= {f"{bpm}:{name}_um": value for bpm, value in zip(machine.bpms, values)}
                rows.append(row)
    simulation.write(list(settings), [start[pv] for pv in settings])
    return rows


def write_rows(path, rows):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list({column: None for row in rows for column in row}))
        writer.writeheader()
        writer.writerows(rows)
    return path
