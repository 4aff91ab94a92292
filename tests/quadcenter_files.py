"""Files as the Matlab Middle Layer's `quadcenter` saves them, and a machine that they fit."""

from datetime import datetime, timedelta

import numpy as np
from scipy.io import savemat
from support import with_rows

FAMILIES = {"bpm_x": "BPMx", "bpm_y": "BPMy", "hcorrector": "HCM", "vcorrector": "VCM"}


def device_of(element):
    """Return [sector, number] for an element of `small_ring`: two to a sector."""
    count = int("".join(filter(str.isdigit, element))) - 1
    return [1 + count // 2, 1 + count % 2]


def with_devices(path, edit=lambda rows: rows):
    """Give the file of a `small_ring` a channel table with devices, passed through `edit`."""

    def named(rows):
        for row in rows:
            family = FAMILIES.get(row["role"], row["element"].rstrip("0123456789"))
            row["device"] = "{} {} {}".format(family, *device_of(row["element"]))
        return edit(rows)

    return with_rows(path, named)


def quadrupole_levels(method, steps):
    """Return the quadrupole's change in units of QuadDelta, as x0, x1 and x2 by steps."""
    if method == "sweep":
        return np.arange(steps) + np.array([[0], [0], [1]])
    return np.outer({"bipolar": [0, 1, -1], "unipolar": [0, 0, 1]}[method], np.ones(steps))


def write_qms(
    path,
    machine,
    orbits_mm,
    *,
    magnet="QF1",
    bpm="BPM1",
    correctors=("HC3",),
    plane=0,
    method="bipolar",
    quad_delta=0.8,
    corr_delta=2.0,
    began=datetime(2024, 3, 1, 14, 30),
    seconds=60,
    **fields,
):
    """Write one scan of a machine that `with_devices` made. `fields` replace those of QMS.

    `orbits_mm` has the axes (x0, x1 and x2; steps; planes; BPMs). The correctors go from
    −`corr_delta` to +`corr_delta`, and the magnet follows `quadrupole_levels`, both in amperes.
    A field that is None is left out.
    """
    bpms = np.array([device_of(name) for name in machine.bpms], float)
    qms = {
        "QuadFamily": magnet.rstrip("0123456789"),
        "QuadDev": np.array([device_of(magnet)], float),
        "QuadDelta": quad_delta,
        "QuadPlane": plane + 1.0,
        "ModulationMethod": method,
        "NumberOfPoints": float(np.shape(orbits_mm)[1]),
        "CorrFamily": ("HCM", "VCM")[plane],
        "CorrDevList": np.array([device_of(name) for name in correctors], float),
        "CorrDelta": np.reshape(corr_delta, (-1, 1)),
        "CorrectOrbit": "no",
        "BPMFamily": ("BPMx", "BPMy")[plane],
        "BPMDev": np.array([device_of(bpm)], float),
        "BPMDevList": bpms,
        "BPMStatus": np.ones((len(bpms), 1)),
        "Orbit0": {
            "FamilyName": "BPMx",
            "DeviceList": bpms,
            "Units": "Hardware",
            "UnitsString": "mm",
            "TimeStamp": np.array(began.timetuple()[:6], float),
        },
        "TimeStamp": np.array((began + timedelta(seconds=seconds)).timetuple()[:6], float),
        "CreatedBy": "quadcenter",
    }
    for number, by_step in enumerate(np.asarray(orbits_mm)):
        qms |= {f"x{number}": by_step[:, 0].T, f"y{number}": by_step[:, 1].T}
    savemat(path, {"QMS": {k: v for k, v in (qms | fields).items() if v is not None}})
    return path
