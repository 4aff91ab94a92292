"""The command's standard output and error, which never end a run and never show an API key."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, TextIO

from pbba_bluesky.records.storage.server import without_keys


class GuardedStream:
    """A text stream that drops what it cannot write, in place of raising an error.

    A reader that leaves, as `head` does, is no failure. Anything else, such as a full disk, is told
    once on `report_to`.
    """

    def __init__(self, stream: TextIO, report_to: "GuardedStream | None" = None) -> None:
        self._stream, self._report_to = stream, report_to
        self.has_failed = False
        if hasattr(stream, "reconfigure"):  # a console that lacks µ must not end a run
            stream.reconfigure(errors="replace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(without_keys(text))
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            self._discard_further_output()
        except OSError as error:
            if self._report_to and not self.has_failed:
                self._report_to.write(
                    f"pbba: standard output cannot be written: {error.strerror}. "
                    "The command goes on, but what it prints there is lost.\n"
                )
            self.has_failed = True
            self._discard_further_output()

    def _discard_further_output(self) -> None:
        """Point the stream at the null device, so that Python's last flush does not fail too."""
        with contextlib.suppress(OSError), open(os.devnull, "w") as null:
            os.dup2(null.fileno(), self._stream.fileno())
