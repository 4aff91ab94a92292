"""`pbba ioc`, on a clock that its client advances.

Arguments: those of the `pbba` command. Each line of the input gives the time in seconds, and is
answered with a line once all PVs have been posted for that time.
"""

import queue
import sys
import threading

from pbba_bluesky.cli import main
from pbba_bluesky.simulation import ioc


class SteppedClock:
    """Stands in for the module `time`. The IOC asks it at the start of each round of posting."""

    def __init__(self):
        self.requests, self._time, self._owes_answer = queue.SimpleQueue(), 0.0, False

    def monotonic(self):
        if self._owes_answer:
            print("posted", flush=True)
        self._owes_answer = not self.requests.empty()
        if self._owes_answer:
            self._time = self.requests.get()
        return self._time


def take_requests():
    for line in sys.stdin:
        clock.requests.put(float(line))


ioc.time = clock = SteppedClock()
threading.Thread(target=take_requests, daemon=True).start()
sys.exit(main())
