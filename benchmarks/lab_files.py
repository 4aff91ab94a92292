"""Labs' configurations and Matlab Middle Layer files, against the folder's `expected.csv`.

Rows that count a channel table are checked from their cells. The others say in words what is right,
and each has a function here with those values.
"""

import argparse
import csv
import re
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.io import loadmat, savemat

from pbba_bluesky import calibrate, compare
from pbba_bluesky.machines.readers.matlab import variables_in


def pbba(folder: Path, *words: object) -> str:
    command = [sys.executable, "-m", "pbba_bluesky", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def channel_table(folder: Path, row: dict[str, str], out: Path) -> None:
    pbba(folder, *shlex.split(row["command"].replace("FILE", row["file"])), "--out", out)
    filled = [one for one in rows_of(out / "channels.csv") if one["readback_pv"]]
    counts = {role: int(n) for role, n in (item.split("=") for item in row["rows"].split())}
    assert Counter(one["role"] for one in filled) == counts
    assert re.search(row["a_row"], (out / "channels.csv").read_text("utf-8-sig"))


def response(folder: Path, row: dict[str, str], out: Path) -> None:
    table = folder.parent / "measured/spear3_orbit_response.csv"
    assert str(calibrate("spear3", folder / row["file"])) == str(calibrate("spear3", table))


def offsets(folder: Path, row: dict[str, str], out: Path) -> None:
    both = compare(folder / row["file"], folder.parent / "measured/spear3_bpm_offsets.csv")
    assert len(both.bpms) == 57
    assert np.abs(both.difference).max() <= 0.05e-6


def lattice_for(families: dict, path: Path) -> None:
    """Write a line that has an element of the right type at each ATIndex and Position."""
    places = {}
    for name, family in families.items():
        if name != "DCCT":
            indices, positions = family["AT"]["ATIndex"].ravel(), family["Position"].ravel()
            places |= {int(i): (name, s) for i, s in zip(indices, positions) if i not in places}
    ring, end = [], 0.0
    for index in range(1, max(places) + 1):
        name, start = places.get(index, ("DRIFT", end))
        following = places.get(index + 1, (None, start))[1]
        element = {"FamName": name, "Length": 0.0, "PassMethod": "IdentityPass", "Energy": 2.739e9}
        if name == "DRIFT" or following > start:
            element |= {"Length": max(following - end, 0.0), "PassMethod": "DriftPass"}
        if re.fullmatch(r"[QS]\d+|QT", name):
            fields = [0, 1e-4 * (name[0] == "Q" and name != "QT"), 1.0 * (name[0] == "S")]
            element |= {"PolynomB": fields, "PolynomA": np.zeros(3), "MaxOrder": 2.0}
            element |= {
                "Length": element["Length"] or 1e-8,
                "PassMethod": "StrMPoleSymplectic4Pass",
            }
        ring.append(element)
        end += element["Length"]
    savemat(path, {"THERING": np.array(ring, object)})


def accelerator_objects(folder: Path, row: dict[str, str], out: Path) -> None:
    lattice_for(variables_in(folder / row["file"])["AO"], out / "ring.mat")
    pbba(folder, "init", row["file"], "--lattice", out / "ring.mat", "--out", out)
    table = [one for one in rows_of(out / "channels.csv") if one["readback_pv"]]
    counts = Counter(one["role"] for one in table)
    roles = ("bpm_x", "bpm_y", "hcorrector", "vcorrector", "quadrupole")
    assert [counts[role] for role in roles] == [120, 120, 56, 56, 160], counts
    first = next(one for one in table if one["role"] == "bpm_x")
    assert (first["readback_pv"], float(first["scale"])) == ("tango://ANS-C01/DGsim/BPM.1/X", 0.001)


def exported(folder: Path, row: dict[str, str], out: Path) -> None:
    """Check the offsets, and that the devices are the lab's: by their PVs, or by its numbers."""
    pbba(folder, *shlex.split(row["command"].replace("FILE", row["file"])), "--out", out)
    by_pv = loadmat(out / "offsets.mat", simplify_cells=True)
    pbba(folder, "export", with_devices(folder, out), row["file"], "--format", "mat", "--out", out)
    by_number = loadmat(out / "offsets.mat", simplify_cells=True)
    for family, plane, values in (("BPMx", "X", [0.12, -0.04]), ("BPMy", "Y", [-0.08, 0.2])):
        assert np.allclose([by_pv[family]["Data"], by_number[family]["Data"]], values)
        assert "DeviceList" not in by_pv[family]
        assert by_pv[family]["ChannelNames"].tolist() == [f"BPMB1:{plane}", f"BPMA2:{plane}"]
        assert by_number[family]["DeviceList"].tolist() == [[1, 2], [1, 3]]


def with_devices(folder: Path, out: Path) -> Path:
    """Write the export's machine again, with its BPMs numbered from [1 1] in the channel table."""
    header, *lines = (folder / "export/channels.csv").read_text("utf-8-sig").splitlines()
    numbered = [f"{line},1 {1 + place // 2}" for place, line in enumerate(lines)]
    (out / "channels.csv").write_text("\n".join([f"{header},device", *numbered]))
    text = (folder / "export/machine.toml").read_text("utf-8-sig")
    (out / "machine.toml").write_text(text.replace('"../', f'"{folder.as_posix()}/'))
    return out / "machine.toml"


CHECKS = {
    "mml/GoldenBPMResp.mat": response,
    "mml/Spear3physdata.mat": offsets,
    "mml/soleil_AO.mat": accelerator_objects,
    "export/offsets.csv": exported,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, right = parser.parse_args().folder.resolve(), 0
    for row in (rows := rows_of(folder / "expected.csv")):
        with tempfile.TemporaryDirectory() as out:
            try:
                CHECKS.get(row["file"], channel_table)(folder, row, Path(out))
                right += 1
            except (AssertionError, ValueError) as error:
                print(f"{row['file']} is WRONG: {error}")
    print(f"{right} of {len(rows)} rows are right.")
    sys.exit(right < len(rows))
