"""The wall time of the commands that are used daily, with imports. Each is the best of three.

Machine files that are given as arguments have their `pbba plan` timed too.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

PBBA = [sys.executable, "-m", "pbba_bluesky"]
BARE = """
from pbba_bluesky import open_session, plans
session = open_session("spear3", catalog=False)
session.RE(plans.align(session.rig))
print(session.result())
"""


def seconds(title: str, command: list[str], folder: str) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    print(f"{title}: {min(times):.1f} s", flush=True)
    return min(times)


def fill(journals: Path, count: int) -> None:
    """With copies of one run."""
    first = next(journals.glob("*.jsonl"))
    text = first.read_text()
    for _ in range(count - len(list(journals.glob("*.jsonl")))):
        uid = str(uuid.uuid4())
        (journals / f"{uid}.jsonl").write_text(text.replace(first.stem, uid))


if __name__ == "__main__":
    folder, catalog = tempfile.mkdtemp(), ["--catalog", "catalog"]
    try:
        bare = seconds("in Python, no catalog or report", [sys.executable, "-c", BARE], folder)
        whole = seconds("pbba align spear3", [*PBBA, "align", "spear3", *catalog], folder)
        print(f"ratio: {whole / bare:.2f}")
        seconds("pbba report", [*PBBA, "report", "-1", *catalog], folder)
        first = ["sh", "-c", 'rm -rf catalog/reports; "$@"', "sh", *PBBA, "report", "-1", *catalog]
        seconds("pbba report, of a run that has had none", first, folder)
        fill(Path(folder, "catalog", "journals"), 1000)
        seconds("pbba runs, 1,000 runs", [*PBBA, "runs", *catalog], folder)
        seconds("pbba history, 1,000 runs", [*PBBA, "history", "spear3", *catalog], folder)
        for machine in sys.argv[1:]:
            seconds(f"pbba plan {machine}", [*PBBA, "plan", str(Path(machine).resolve())], folder)
    finally:
        shutil.rmtree(folder)
