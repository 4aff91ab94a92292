"""The real time that a simulated machine waits for us, while its own clock stands still."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Adds up the real time between calls to a simulation, without that of the calls themselves.

    Attributes
    ----------
    until_last_write
        In seconds, from `restart` to the latest write. A live machine would have waited so long for
        our computing, on top of the beam time.
    """

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.until_last_write = self._total = 0.0
        self._since, self._depth = time.perf_counter(), 0

    @contextmanager
    def stopped(self, is_write: bool = False) -> Iterator[None]:
        """Do not count the time of one call to the simulation, or of the calls within it."""
        if not self._depth:
            self._total += time.perf_counter() - self._since
        if is_write:
            self.until_last_write = self._total
        self._depth += 1
        try:
            yield
        finally:
            self._since, self._depth = time.perf_counter(), self._depth - 1
