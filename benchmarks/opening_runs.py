"""The time that it takes to open a short stored run, in each way that the manual shows.

Each way starts a new Python. The times are of CPU, so other work on the computer hardly counts.
"""

import subprocess
import sys
import tempfile

MEASURE = """
import time

def timed(title, statement):
    began = time.process_time()
    exec(statement, globals())
    print(f"{time.process_time() - began:6.2f} s  {title or statement}", flush=True)
"""
RUN = """
from pbba_bluesky import open_session, plans
session = open_session("spear3", model="linear", catalog="runs", progress=False)
session.RE(plans.align(session.rig, "QF_0[2-4]_2"), comment="short")
"""
BY_HEADER = """
timed("importing databroker", "import databroker.v1")
timed("open_catalog", "from pbba_bluesky import open_catalog; db = open_catalog('runs')")
timed("", "(header,) = db(comment='short')")
timed("", "db[-1].table()")
timed("all streams of a header", "[header.xarray(name) for name in header.stream_names]")
"""
BY_TILED = """
from pbba_bluesky import open_catalog
db = open_catalog("runs")
timed("db.v2[-1], which starts Tiled", "run = db.v2[-1]")
timed("its stream primary, %s", "stream = run['primary']")
timed("reading that stream", "stream.read()")
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for code in (RUN, BY_HEADER, BY_TILED % "which indexes the run", BY_TILED % "later"):
            subprocess.run([sys.executable, "-c", MEASURE + code], cwd=folder, check=True)
