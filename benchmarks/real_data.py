"""Bow-tie campaigns of the UVX ring (LNLS), analysed beside the lab's own results."""

import argparse
import logging
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas
from common import hardware

from pbba_bluesky import analyse_readings

CLEAN_DAYS = ("2012-08-25", "2012-09-01")
PLANES = ("x", "y")


def analysed(folder: Path) -> tuple[pandas.DataFrame, float, float]:
    """Return a day's table with the lab's values beside ours, the time taken, and the memory."""
    logging.getLogger("pbba_bluesky").setLevel(logging.ERROR)
    began = time.perf_counter()
    result = analyse_readings(folder / "machine.toml", folder / "readings.csv", catalog=False)
    seconds = time.perf_counter() - began
    lab = pandas.read_csv(folder / "lab_results.csv")
    lab = lab.pivot_table("offset_um", "bpm", "plane", aggfunc="last").add_suffix("_lab_um")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    return result.table().set_index("bpm").join(lab), seconds, gigabytes


def both(table: pandas.DataFrame, column: str) -> np.ndarray:
    """Return a column for x and y, as planes by BPMs."""
    return table[[f"{plane}_{column}" for plane in PLANES]].to_numpy().T


def in_words(values: np.ndarray, digits: int = 1) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(np.square(values), axis=1))


def show_difference(title: str, table: pandas.DataFrame, others: list[pandas.DataFrame]) -> None:
    """Print how far a day's `ok` values, and the lab's at those BPMs, are from other days'."""
    is_ok = np.where(table["status"] == "ok", 1, np.nan)
    if np.isnan(is_ok).all():
        return
    ours, lab = (
        (both(table, column) - np.mean([both(other, column) for other in others], axis=0)) * is_ok
        for column in ("um", "lab_um")
    )
    variance = np.mean([both(other, "err_um") ** 2 for other in others], axis=0) / len(others)
    pulls = ours / np.sqrt(both(table, "err_um") ** 2 + variance)
    print(
        f"  {title}: {in_words(rms(ours))} µm rms with a pull of {in_words(rms(pulls), 2)}; "
        f"the lab's {in_words(rms(lab))} µm"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a folder for each day")
    days = sorted(path for path in parser.parse_args().folder.iterdir() if path.is_dir())
    print(hardware())
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = dict(zip((day.name for day in days), pool.map(analysed, days)))
    clean = {day: results[day][0] for day in CLEAN_DAYS}
    for day, (table, seconds, gigabytes) in results.items():
        apart = np.nanmedian(np.abs(both(table, "crossing_um") - both(table, "lab_um")), axis=1)
        print(
            f"{day}: {(table['status'] == 'ok').sum()} of {len(table)} ok in {seconds:.0f} s and "
            f"{gigabytes:.2f} GB; crossings {in_words(apart)} µm from the lab's (median)"
        )
        others = [other for name, other in clean.items() if name != day]
        show_difference("from the other clean days", table, others)
